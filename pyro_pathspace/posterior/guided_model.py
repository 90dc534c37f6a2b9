"""A model compiled in guided coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import constraints
from torch.utils._pytree import tree_map

from ..compiler import Unsupported
from ..modelling.brownian import BrownianPathPrior, PathDistribution
from ..modelling.coordinates import noise_for
from ..modelling.diffusion import Diffusion
from ..modelling.reparam import start_law
from .backend import Pick
from .evaluation import evaluating
from .guided_walk import (
    EffectSurrogate,
    FromEffects,
    FromSolution,
    GivenPaths,
    GuidedWalk,
    PathSurrogate,
    Surrogates,
)
from .site import gaussian_parts
from .slots import Key, Slot, arrange
from .spans import Spans, find_spans
from .target import Target, gradients
from .tree_function import TreeFunction

_MOST_FEATURES = 64
_FEW = 4  # a longer vector of reals is taken to move the data's level, and not their precision
_WIDEST, _LARGEST = 10, 10_000_000  # states or noises; and nodes times their cube
Arrays = dict[str, np.ndarray]


class Solution(NamedTuple):
    """What the model gives at a flat vector, besides Φ."""

    gradient: Any
    draw: Any
    """The values to hand out."""
    log_det: Any
    """Added to Φ, it leaves the energy of the driving noise, the parameters and the data."""
    scored: Any
    """The log density of every site but the paths."""
    paths: dict[str, Any]
    noises: dict[str, Any]
    effects: dict[str, tuple[Any, ...]]
    """Of each random effect: its unconstrained value, and its prior's mean and precision."""


class Point(NamedTuple):
    """A state of the chain that does not depend on how the paths are guided."""

    theta: Any
    paths: dict[str, Any]
    noises: dict[str, Any]


class DataTerms(NamedTuple):
    terms: dict[str, Any]
    pulls: dict[str, Any]
    """The gradient in each path."""


def can_be_guided(target: Target) -> bool:
    """Whether every path is a Diffusion that can be solved from Brownian noise alone."""
    sites = target.example.sites
    paths = [sites[n] for n in target.latent_names if isinstance(sites[n].law, PathDistribution)]
    is_plain = not (target.plan.gibbs_sites or target.plan.summed or target.plan.unused)
    return bool(paths and is_plain and target.has_gradient) and all(
        isinstance(site.law, Diffusion)
        and site.law.observed is None
        and site.law.hurst is None
        and len(site.law.mesh) > 2
        and (width := max(site.law.state_dim or 1, site.law.noise_dim or 1)) <= _WIDEST
        and site.value.numel() * width**2 <= _LARGEST
        and not site.is_weighted
        and site.msg["infer"].get("coordinates", "auto") in ("auto", "driving_noise")
        for site in paths
    )


def _with_totals(blank: PathSurrogate, spans: Spans) -> PathSurrogate:
    def wider(values: np.ndarray, axes: int = 1) -> np.ndarray:
        return np.pad(values, [(0, 0)] * (values.ndim - axes) + [(0, spans.width)] * axes)

    vectors = {name: wider(getattr(blank, name)) for name in ("pull", "growth", "part", "shift")}
    return blank._replace(precision=wider(blank.precision, 2), totals=spans.totals(), **vectors)


class GuidedModel:
    """The parameters have the places that they have in the ``target``'s flat vector.

    Raises ``Unsupported`` if it cannot be compiled, as there is no eager form worth running.
    """

    def __init__(self, target: Target, draw: Pick, points: Sequence[np.ndarray]) -> None:
        self._target, self._draw = target, draw
        sites = target.example.sites
        self.laws = {
            n: sites[n].law for n in target.latent_names if hasattr(sites[n].law, "scheme")
        }
        slots = {key: self._noise_slot(key[0], slot) for key, slot in target.plan.slots.items()}
        slots, self.layout = arrange(slots)
        self._plan = replace(target.plan, slots=slots)
        self.starts, self.levels = np.zeros((2, self.layout.parameters), bool)
        """The coordinates of first states given the data; and those of blocks of coefficients."""
        for (name, part), slot in slots.items():
            if part == "start":
                self.starts[slot.span] = gaussian_parts(start_law(self.laws[name])) is not None
            elif slot.prior is None and slot.size > _FEW:
                self.levels[slot.span] = sites[name].law.support is constraints.real
        self.levels[self.layout.local] = False
        self.effects = {name: slots[name, "value"].span for name in target.plan.effects}
        self.features, self.blank = self._inspect()
        """The positions in θ that each surrogate moves with; and surrogates that say nothing."""

        self._rerun = partial(target.potential_at, points[0])
        xs = [self._padded(self.parameters_of(point)) for point in points]
        paths = self.blank.paths
        self._example = Point(xs[0], *({n: s[k] for n, s in paths.items()} for k in (0, 1)))
        joined = self._joined(xs[0], self._example.paths, self._nudges({}))
        self._data = TreeFunction(
            self._read_data, joined, self.blank._replace(paths={}), self._rerun
        )
        self.spans = self._find_spans()
        paths = {
            n: _with_totals(s, self.spans[n]) if n in self.spans else s for n, s in paths.items()
        }
        self.blank = self.blank._replace(paths=paths)
        self._solve = TreeFunction(self._read_solution, xs[0], self.blank, self._rerun)
        coordinates = self._read_coordinates, self._joined(*self._example), self.blank
        self._inverse = TreeFunction(*coordinates, self._rerun, runs_seldom=True)
        self.density = self._solve.native
        self.draw_size = self._solve.spans[1].stop - self.layout.size
        if not all(map(self.agrees_with_the_model, xs)):
            raise Unsupported("compiled and eager values differ")

    def _noise_slot(self, name: str, slot: Slot) -> Slot:
        if slot.prior is None:
            return replace(slot)
        law = self.laws[name]
        prior = BrownianPathPrior(law.mesh, state_dim=law.noise_width)
        prior = prior.expand(law.batch_shape)
        return Slot("path", prior.shape(), prior, plate=slot.plate)

    def _inspect(self) -> tuple[Arrays, Surrogates]:
        """Finds the observed terms, and the parameters that they depend on directly."""
        target, slots = self._target, self._plan.slots
        pieces = self._pieces(torch.tensor(target.flatten(target.example)), paths=False)
        paths = {
            n: law.time_first(target.example.sites[n].value.detach())
            for n, law in self.laws.items()
        }
        used = np.zeros(self.layout.parameters, bool)
        with evaluating():
            sites = self._run(
                GivenPaths, Surrogates({}, {}, {}, None), pieces, paths=paths
            ).sites.values()
            terms = {
                s.name: s.log_prob()
                for s in sites
                if s.msg["is_observed"] and not s.is_deterministic
            }
            total = sum((term.sum() for term in terms.values()), torch.zeros(()))
            if total.requires_grad and pieces:
                found = torch.autograd.grad(total, [*pieces.values()], allow_unused=True)
                for key, gradient in zip(pieces, found, strict=True):
                    used[slots[key].span] = gradient is not None
        features = {name: self._features_for(law, used) for name, law in self.laws.items()}
        blank = {}
        for name, law in self.laws.items():
            path, origin = paths[name].numpy().copy(), np.zeros(features[name].shape)
            noise = np.zeros((len(path) - 1, *law.batch_shape, law.noise_width or 1))
            precision = np.zeros((*path.shape, path.shape[-1]))
            growth, part, shift = np.zeros((3, len(origin), *path.shape))
            scales = (~self.is_level(features[name])).sum()
            responses = growth[:scales], part[:scales], shift
            blank[name] = PathSurrogate(path, noise, precision, 0 * path, *responses, origin)
        effects = {
            n: EffectSurrogate(*np.zeros((2, *slots[n, "value"].shape))) for n in self.effects
        }
        window = {name: np.ones(term.shape) for name, term in terms.items()}
        return features, Surrogates(blank, effects, window, np.ones(()))

    def _find_spans(self) -> dict[str, Spans]:
        theta, paths = (
            self.parameters_of(self._target.flatten(self._target.example)),
            self._example.paths,
        )

        def pulls(window: Arrays, nudges: Arrays) -> Arrays:
            return self.data(self.blank._replace(window=window), theta, paths, nudges).pulls

        with np.errstate(all="ignore"):
            found = {n: find_spans(pulls, self.blank.window, n, path) for n, path in paths.items()}
        return {n: s for n, s in found.items() if s and s.width + paths[n].shape[-1] <= _WIDEST}

    def is_level(self, features: np.ndarray) -> np.ndarray:
        return np.asarray(self.levels[features].any(tuple(range(1, features.ndim))))

    def _features_for(self, law: Diffusion, used: np.ndarray) -> np.ndarray:
        """``(features, *batch)``, levels last. A member's own parameters move only its own path."""
        local, batch = self.layout.local, tuple(law.batch_shape)
        shared = np.setdiff1d(np.flatnonzero(used), local)
        index = np.broadcast_to(shared.reshape(-1, *[1] * len(batch)), (len(shared), *batch))
        if batch == local.shape[:1]:
            index = np.concatenate([index, local.T[used[local].any(0)]])
        return index[np.argsort(self.is_level(index), kind="stable")][:_MOST_FEATURES]

    def _pieces(self, x: torch.Tensor, paths: bool) -> dict[Key, torch.Tensor]:
        slots = ((key, s) for key, s in self._plan.slots.items() if paths or s.prior is None)
        return {key: x[slot.span].detach().requires_grad_() for key, slot in slots}

    def _run(self, kind: Any, surrogates: Surrogates, pieces: Any, **given: Any) -> Any:
        features = tree_map(torch.from_numpy, vars(self).get("features", {}))
        walk = kind(self._plan, surrogates, features, pieces)
        vars(walk).update(given, found={})
        return self._target.run(walk)

    def _padded(self, x: np.ndarray) -> np.ndarray:
        return (
            x if len(x) == self.layout.size else np.append(x, np.zeros(self.layout.size - len(x)))
        )

    def _joined(self, theta: np.ndarray, *trees: Arrays) -> np.ndarray:
        arrays = [tree[name].ravel() for tree in trees for name in self.laws]
        return np.concatenate([theta[: self.layout.parameters], *arrays])

    def _split(self, joined: torch.Tensor, *like: Arrays) -> list[dict[str, torch.Tensor]]:
        sizes = [tree[name].size for tree in like for name in self.laws]
        parts = iter(joined[self.layout.parameters :].split(sizes))
        return [{name: next(parts).view(tree[name].shape) for name in self.laws} for tree in like]

    def _nudges(self, given: Arrays) -> Arrays:
        paths = self._example.paths.items()
        return {name: np.broadcast_to(given.get(name, 0.0), path.shape) for name, path in paths}

    def _read_solution(self, x: torch.Tensor, surrogates: Surrogates) -> Any:
        pieces = self._pieces(x, paths=True)
        walk = self._run(GuidedWalk, surrogates, pieces)
        phi = walk.potential()
        # See modelling.guided._finite. Any force that is a function of position keeps HMC exact.
        slopes = zip(pieces, gradients(phi, [*pieces.values()]), strict=True)
        forces = [
            g if key[0] in self.laws and key[1] == "value" else g.where(g == g, 0.0)
            for key, g in slopes
        ]
        return phi, Solution(
            torch.cat(forces),
            torch.cat([values.double().reshape(-1) for values in self._draw(walk)]),
            walk.log_det,
            self._scored(walk.sites),
            {name: law.time_first(walk.sites[name].value) for name, law in self.laws.items()},
            {name: walk.coordinates[name].increments for name in self.laws},
            walk.effects,
        )

    def _read_data(self, joined: torch.Tensor, surrogates: Surrogates) -> Any:
        paths, nudges = self._split(joined, self._example.paths, self._example.paths)
        nudges = {name: nudge.detach().requires_grad_() for name, nudge in nudges.items()}
        pieces = {key: piece.detach() for key, piece in self._pieces(joined, paths=False).items()}
        walk = self._run(GivenPaths, surrogates, pieces, paths=paths, nudges=nudges)
        terms = walk.observed_terms()
        total = sum(
            (walk.weigh(walk.sites[n], term).sum() for n, term in terms.items()), torch.zeros(())
        )
        pulls = gradients(total, [*nudges.values()])
        return total, DataTerms(terms, dict(zip(nudges, pulls, strict=True)))

    def _read_coordinates(self, joined: torch.Tensor, surrogates: Surrogates) -> Any:
        paths, noises = self._split(joined, self._example.paths, self._example.noises)
        pieces = {key: piece.detach() for key, piece in self._pieces(joined, paths=False).items()}
        found = self._run(FromSolution, surrogates, pieces, paths=paths, noises=noises).found
        return torch.zeros(()), self._flat(pieces | found)

    def _flat(self, parts: Mapping[Key, torch.Tensor]) -> torch.Tensor:
        slots = ((key, slot) for key, slot in self._plan.slots.items() if key in parts)
        return torch.cat(
            [torch.zeros(0), *(s.as_stored(parts[key]).reshape(-1) for key, s in slots)]
        )

    @property
    def surrogates(self) -> Surrogates:
        """Those under which ``density`` is now evaluated."""
        return self._solve.settings  # type: ignore[no-any-return]

    def use(self, surrogates: Surrogates) -> None:
        self._solve.use(surrogates)

    @property
    def calls(self) -> tuple[int, int]:
        """Of ``solve`` and of ``data``, so far."""
        return self._solve.calls, self._data.calls

    def solve(self, surrogates: Surrogates, x: np.ndarray) -> tuple[float, Solution]:
        """``x`` may hold the parameters alone, for the paths' means."""
        return self._solve(self._padded(x), surrogates)

    def data(
        self, surrogates: Surrogates, theta: np.ndarray, paths: Arrays, nudges: Arrays
    ) -> DataTerms:
        joined = self._joined(theta, paths, self._nudges(nudges))
        return self._data(joined, surrogates._replace(paths={}))[1]  # type: ignore[no-any-return]

    def point_at(self, x: np.ndarray) -> Point:
        solution = self.solve(self.surrogates, x)[1]
        return Point(x[: self.layout.parameters], solution.paths, solution.noises)

    def coordinates(self, surrogates: Surrogates, point: Point) -> np.ndarray:
        """The flat vector of a point, under surrogates that differ only for the paths."""
        return self._inverse(self._joined(*point), surrogates)[1]  # type: ignore[no-any-return]

    def parameters_of(self, x: np.ndarray) -> np.ndarray:
        """From the target's flat vector, with random effects and first states at their means."""
        theta = np.where(self.starts, 0.0, x[: self.layout.parameters])
        for span in self.effects.values():
            theta[span] = 0.0
        return theta

    def point_of(
        self, values: Mapping[str, torch.Tensor], surrogates: Surrogates, rng: Any
    ) -> Point:
        """From the latent sites' values. Noise that they do not determine is drawn afresh."""
        pieces = self._pieces(torch.tensor(self._target.locate(values)), paths=False)
        paths = {name: law.time_first(values[name].double()) for name, law in self.laws.items()}
        noises = {}
        with evaluating():
            walk = self._run(
                FromEffects, tree_map(torch.from_numpy, surrogates), pieces, paths=paths
            )
            for name, path in paths.items():
                law = walk.sites[name].law
                fresh = torch.from_numpy(rng.standard_normal(self._example.noises[name].shape))
                noises[name] = noise_for(law, path, fresh * law.clock(path)[1].sqrt())
            point = Point(self._flat(pieces | walk.found), paths, noises)
        return tree_map(lambda tensor: tensor.detach().numpy().copy(), point)  # type: ignore[no-any-return]

    def values_at(self, x: np.ndarray) -> dict[str, torch.Tensor]:
        """The latent sites in the model's units."""
        paths, surrogates = tree_map(torch.from_numpy, (self.point_at(x).paths, self.surrogates))
        with evaluating(), torch.no_grad():
            walk = self._run(
                GivenPaths, surrogates, self._pieces(torch.tensor(x), False), paths=paths
            )
        return {name: walk.sites[name].value.detach() for name in self._target.latent_names}

    def agrees_with_the_model(self, x: np.ndarray) -> bool:
        """Whether, run eagerly, it takes the same steps and gives the same densities."""
        phi, solution = self.solve(self.surrogates, x)
        if not math.isfinite(phi):
            return True
        sites = self._target.replay(self.values_at(x))
        paths, noises = tree_map(torch.from_numpy, (solution.paths, solution.noises))
        with evaluating(), torch.no_grad():
            pairs = [(self._scored(sites).numpy(), solution.scored, 1.0)]
            for name, path in paths.items():
                law = sites[name].law
                working = law.scheme.to_working(path)
                after = law.scheme.step(
                    working[:-1], *law.clock(path), noises[name], *law.given(path)
                )
                pairs.append((after.numpy(), working[1:].numpy(), float(working.abs().mean())))
        return all(np.allclose(a, b, 1e-7, 1e-7 * size) for a, b, size in pairs)

    def _scored(self, sites: Mapping[str, Any]) -> torch.Tensor:
        terms = (site.log_prob().sum() for name, site in sites.items() if name not in self.laws)
        return sum(terms, torch.zeros(()))
