"""A Gaussian for the paths that is fitted at a few θ, and interpolated between them.

It is the cheapest reference, and the only one for pinned paths and fractional noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..posterior.backend import Backend, Pick, density, site_values
from ..posterior.target import Target
from ..reference.climb import follow
from ..reference.fit import Fitter
from ..reference.gaussian import brownian, regroup, still
from ..reference.metric_fit import first_scales, rescale, straighten
from ..reference.modes import find_posterior
from ..reference.moving_fit import fit_moving
from ..reference.parameters import Metric
from ..reference.potential import Potential, Reference
from ..reference.tails import is_walled, refitted_everywhere
from ..reference.transport import Features
from ..sampler.chain import Gibbs, state_for
from ..sampler.options import Budget, Options
from ..sampler.transition import State
from .kind import Findings, Place, Values, Window, typical_point
from .trial import most_helpful

_SEARCH_BUDGET, _LEAST_CALLS = 1e6, 5000  # microseconds; potentials
MakeGibbs = Callable[[Backend, list[np.ndarray]], Gibbs]


class Interpolated:
    """Traces at the first of ``points``, and compares with the model at all of them."""

    name = "interpolated"

    def __init__(
        self,
        target: Target,
        options: Options,
        jit_compile: bool | None,
        pick: Pick,
        make_gibbs: MakeGibbs | None,
        points: Sequence[np.ndarray],
    ) -> None:
        self._target, self._options, self._pick, self._make_gibbs = (
            target,
            options,
            pick,
            make_gibbs,
        )
        self.layout, self._backend = regroup(target.layout), Backend(target, jit_compile)
        self._compile(list(points))
        self.was_native = self.is_native

    def _compile(self, points: list[np.ndarray]) -> None:
        backend, make_gibbs = self._backend, self._make_gibbs
        function = backend.build(density(self._target), points)
        self._draw = backend.build(site_values(self._target, self._pick), points)
        self.gibbs = None if make_gibbs is None else make_gibbs(backend, points)
        self.fitter = Fitter(self.layout, function, backend.temper, points[0])

    @property
    def is_native(self) -> bool:
        return self._backend.is_native

    @property
    def budget(self) -> Budget:
        each = 0.024 if self.fitter.paths.has_solve else 0.012
        return Budget(self.layout.size, (2 if self.is_native else 2000) + each * self.layout.size)

    def _unfitted(self) -> Reference:
        zeros = np.zeros(self.layout.parameters)
        return Reference(Metric.diagonal(self.fitter.groups, zeros, zeros + 1))

    def _placed(self, reference: Reference, x: np.ndarray, rng: np.random.Generator) -> Place:
        potential = self.fitter.potential(reference)
        return Place(potential, state_for(potential, x, rng))

    def unfitted(self, x: np.ndarray, rng: np.random.Generator) -> Place:
        return self._placed(self._unfitted(), x, rng)

    def search(
        self, starts: Sequence[np.ndarray], may_move: bool, rng: np.random.Generator
    ) -> tuple[Place, Findings]:
        fitter, x, findings = self.fitter, starts[0], Findings()
        fitter.draw_probes(min(self.budget.probe_pairs, 4), rng)
        if may_move:
            found = find_posterior(
                fitter, starts, rng, max(_SEARCH_BUDGET / self.budget.gradient, _LEAST_CALLS)
            )
            if found is None:
                return self.unfitted(x, rng), findings
            reference, findings = found.reference, Findings(found.settled, found.rival)
        else:
            reference, value = fitter.start(x, 40)
            if value == math.inf:
                return self.unfitted(x, rng), findings
            reference = first_scales(fitter, reference)
        reference = rescale(fitter, fit_moving(fitter, reference, 10))
        x = typical_point(fitter.potential(reference), rng, x) if may_move else x
        if not self._options.fitted and reference.paths:
            reference = self._under_the_prior(reference, [x])
        return self._placed(reference, x, rng), findings

    def _under_the_prior(self, reference: Reference, xs: Sequence[np.ndarray]) -> Reference:
        """The Brownian reference, with the curvature in θ given the paths as its metric."""
        reference = Reference(reference.metric.without_swell())
        for _ in range(2):
            potential = self.fitter.potential(reference)
            reference = rescale(self.fitter, reference, np.array([potential.locate(x) for x in xs]))
        return reference

    def refit(self, place: Place, window: Window, rng: np.random.Generator) -> tuple[Place, bool]:
        fitter, layout, old = self.fitter, self.layout, place.potential.reference
        mean, xs = window.mean(), [state.x for state in window.states[:8]]
        mean[: layout.discrete] = place.state.x[: layout.discrete]
        fitter.draw_probes(self.budget.probe_pairs, rng)
        if not self._options.fitted and layout.blocks:
            centred = Reference(old.metric._replace(centre=mean[: layout.parameters]))
            new = self._under_the_prior(centred, xs)
            new = window.widened(fitter, new, 0.5) if self._options.joint else new
            return self._placed(new, place.state.x, rng), False

        followed = follow(fitter, window.widened(fitter, old, 1.0), mean)
        new = straighten(fitter, window.widened(fitter, followed, 0.7))
        local, opens_a_tail = refitted_everywhere(fitter, new)

        def candidates() -> Iterator[Reference]:
            yield new
            if local is not None:
                yield local
            if new.responses:
                yield new._replace(
                    features=new.features._replace(corrected=not new.features.corrected)
                )
            yield old
            if new.paths:
                yield self._under_the_prior(new, xs)

        if local is not None and (opens_a_tail or old.features.refactored):
            best = local
        else:
            best = most_helpful(candidates(), fitter, self.budget, window.states, rng)
        is_poor = new.features.corrected or best.features.corrected or not best.paths
        return self._placed(best, place.state.x, rng), is_poor

    def is_fitted(self, potential: Potential) -> bool:
        return bool(potential.reference.paths)

    def hides_a_tail(self, potential: Potential, rng: np.random.Generator) -> bool:
        self.fitter.draw_probes(min(self.budget.probe_pairs, 4), rng)
        return is_walled(self.fitter, potential.reference)

    def confirmed(self, place: Place) -> Place:
        if self._backend.still_agrees(place.state.x):
            return place
        self._compile([place.state.x])
        potential = self.fitter.potential(place.potential.reference)
        return Place(potential, State.at(potential, place.state.q))

    def draw(self, state: State) -> np.ndarray:
        return self._draw(state.x)[1]

    def values_at(self, x: np.ndarray) -> dict[str, torch.Tensor]:
        return self._target.values_at(x)

    def locate(self, values: Values) -> np.ndarray:
        return self._target.locate(values)

    def stored(self, potential: Potential) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        reference = potential.reference
        facts = {
            "fitted": bool(reference.paths),
            "responds": bool(reference.responses),
            "features": reference.features._asdict(),
        }
        return facts, {f"reference{name}": values for name, values in reference.arrays().items()}

    def restored(self, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Potential:
        paths = tuple(map(brownian, self.layout.blocks)) if facts["fitted"] else ()
        responses = tuple(still(markov, 0) for markov in paths) if facts["responds"] else ()
        given: dict[str, Any] = {
            k: tuple(v) if isinstance(v, list) else v for k, v in facts["features"].items()
        }
        outline = Reference(self._unfitted().metric, paths, responses, Features(**given))
        own = {name.removeprefix("reference"): values for name, values in arrays.items()}
        return self.fitter.potential(outline.with_arrays(own))
