"""The guided reference: the model's own dynamics at every θ, and a Gaussian for the data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils._pytree import tree_flatten, tree_unflatten

from ..posterior.guided_model import GuidedModel, Point
from ..posterior.guided_walk import Surrogates
from ..posterior.target import Target
from ..reference.fit import HALF_WIDTH, Prober
from ..reference.metric_fit import rescale, straighten
from ..reference.parameters import Metric
from ..reference.path_fit import Score, score
from ..reference.potential import Potential, Reference
from ..sampler.chain import Gibbs, state_for
from ..sampler.options import Budget
from ..sampler.transition import State
from .guided_search import Search
from .kind import (
    SKEW,
    Findings,
    Outset,
    Place,
    Refit,
    Stored,
    Values,
    Window,
    at_most,
    stored_skew,
    typical_point,
)
from .surrogates import about, measured, recentred_effects, responding, with_effects_of
from .trial import CLEARLY_BETTER, speed_of

_FEW_STEPS = 8  # a fit that gives half an independent draw in so many needs no rival
_STALE = 0.4  # the log of the factor by which an effect's coordinate is too wide or narrow
_DRAWS = 8  # of the paths, that a surrogate is averaged over


def _pairs(prober: Prober) -> np.ndarray:
    """The rows of a few antithetic pairs of probes."""
    return np.arange(len(prober.probes)).reshape(2, -1)[:, : _DRAWS // 2].ravel()


def _valid(found: Score) -> list[np.ndarray]:
    return [x for x, energy in zip(found.points, found.energies, strict=True) if energy < np.inf]


class Guided:
    name = "guided"
    gibbs: Gibbs | None = None
    is_native = True

    def __init__(self, model: GuidedModel, target: Target) -> None:
        self._model, self._target, self.layout = model, target, model.layout
        self.prober = Prober(model.layout, model.density, model.draw_size)
        self.budget = Budget.of(model.layout.size, model.density)
        self._search = Search(model, self.prober, self.budget.gradient)

    def _potential(self, surrogates: Surrogates, metric: Metric) -> Potential:
        self._model.use(surrogates)
        return self.prober.potential(Reference(metric))

    def compile_ahead(self) -> None:
        self.prober.trace_ahead(self.prober.unfitted)

    def search(self, outset: Outset, rng: np.random.Generator) -> tuple[Place, Findings]:
        model, (starts, may_move, report) = self._model, outset
        self.prober.draw_probes(min(self.budget.probe_pairs, 4), rng)
        if not may_move:
            point = model.point_of(self._target.values_at(starts[0]), model.blank, rng)
            mode = self._search.near(point)
            fit = self._fitted(mode.surrogates, mode.metric, [point], 6)
            return self._place(*fit, point, rng), Findings()
        thetas = np.array([*map(model.parameters_of, starts)])
        best, *others = self._search.modes(thetas, rng, report)
        findings = Findings(best.is_settled, self._search.rival(best, others))
        potential = self._potential(self._averaged(best.surrogates, best.metric), best.metric)
        centre = np.pad(best.metric.centre, (0, self.layout.size - self.layout.parameters))
        state = state_for(potential, typical_point(potential, rng, centre), rng)
        return Place(potential, state), findings

    def _averaged(self, surrogates: Surrogates, metric: Metric) -> Surrogates:
        """Fitted over draws of the paths, rather than at their mode; kept if that is no worse."""
        model, prober, theta = self._model, self.prober, metric.centre
        probes = prober.path_probes[_pairs(prober)]
        current = score(self._potential(surrogates, metric), probes)
        for _ in range(2):
            draws = [model.solve(surrogates, x)[1].paths for x in _valid(current)]
            tried = measured(model, surrogates, theta, draws)
            found = score(self._potential(tried, metric), probes)
            if found.is_clearly_worse_than(current):
                break
            surrogates, current = tried, found
        widths = HALF_WIDTH * metric.spreads(prober.groups)
        xs = _valid(current)
        model.use(responding(model, surrogates, theta, widths, xs[:: max(len(xs) // 2, 1)]))
        return model.surrogates

    def _place(self, surrogates: Surrogates, metric: Metric, point: Point, rng: Any) -> Place:
        potential = self._potential(surrogates, metric)
        return Place(
            potential, state_for(potential, self._model.coordinates(surrogates, point), rng)
        )

    def _fitted(
        self, surrogates: Surrogates, metric: Metric, points: Sequence[Point], rounds: int = 1
    ) -> tuple[Surrogates, Metric]:
        """With the metric matched to the curvature at some of the chain's own points."""
        xs = np.array([self._model.coordinates(surrogates, point) for point in points])
        centre = np.where(
            self._model.starts, xs[:, : self.layout.parameters].mean(0), metric.centre
        )
        metric = metric.without_swell()._replace(centre=centre)
        for _ in range(rounds):
            potential = self._potential(surrogates, metric)
            qs = np.array([potential.locate(x) for x in xs])
            old, metric = metric, rescale(self.prober, Reference(metric), qs).metric
            if (metric.spreads(self.prober.groups) < 2 * old.spreads(self.prober.groups)).all():
                break
        return surrogates, metric

    def _best_fit(
        self,
        old: Surrogates,
        metric: Metric,
        points: Sequence[Point],
        window: Window,
        rng: Any,
        rounds: int,
    ) -> tuple[Surrogates, Metric]:
        """Fresh surrogates. If they are poor, a trial may prefer the old ones, or none at all."""
        model, prober = self._model, self.prober
        prober.draw_probes(self.budget.probe_pairs, rng)
        centre = np.where(model.starts, 0.0, np.mean(window.parameters, 0))
        metric, few = metric._replace(centre=centre), at_most(_DRAWS, points)

        def widened(fit: tuple[Surrogates, Metric]) -> tuple[Surrogates, Metric]:
            return fit[0], window.widened(prober, Reference(fit[1]), 0.7).metric

        def candidates() -> Iterator[tuple[Surrogates, Metric]]:
            wide = window.widened(prober, Reference(metric.without_swell()), 1.0).metric
            new = self._averaged(measured(model, about(old, points), centre), wide)
            new, fitted = widened(self._fitted(new, wide, few, rounds))
            model.use(new)
            if window.is_last or self.budget.repeats > 1:  # it takes many gradients
                fitted = straighten(prober, Reference(fitted), model.starts).metric
            yield new, fitted
            yield widened(self._fitted(old, metric, few, rounds))
            yield self._fitted(
                about(model.blank, points)._replace(effects=old.effects), metric, few, 3
            )

        seed, best, record = rng.integers(2**62), (old, metric), -1.0
        for candidate in candidates():
            trial_rng = np.random.default_rng(seed)
            places = [self._place(*candidate, point, trial_rng) for point in few]
            speed = speed_of(places[0].potential, [p.state for p in places], trial_rng, record)[0]
            if speed > CLEARLY_BETTER * record:
                best, record = candidate, speed
            if record * self.budget.transition(_FEW_STEPS) > 0.5:
                break
        return best

    def refit(self, place: Place, window: Window, rng: np.random.Generator) -> Refit:
        here, *points = (self._model.point_at(s.x) for s in (place.state, *window.states))
        old, metric = self._model.surrogates, place.potential.reference.metric
        centre = np.where(self._model.starts, 0.0, np.mean(window.parameters, 0))
        new, _, stretch = recentred_effects(self._model, old, centre)
        if np.abs(np.log(stretch)).max(initial=0) > _STALE:
            moved = partial(with_effects_of, self._model, old, new)
            here, *points = (point._replace(theta=moved(point.theta)) for point in (here, *points))
            window = replace(window, parameters=[*map(moved, window.parameters)])
            spreads = np.where(stretch == 1, metric.spreads(self.prober.groups), 1.0)
            old, metric = new, Metric.diagonal(self.prober.groups, centre, spreads)
        best = self._best_fit(old, metric, points, window, rng, 3)
        few = at_most(len(window.few()), points)
        return Refit(
            self._place(*best, here, rng),
            lambda: [self._place(*best, point, rng).state for point in few],
            window.parameters,
        )

    def taking_over(
        self, draws: Sequence[Values], window: Window, rng: np.random.Generator
    ) -> list[Place]:
        """The ``window`` is in the target's own coordinates."""
        model, count = self._model, self.layout.parameters
        points = [model.point_of(values, model.blank, rng) for values in draws]
        first = rng.standard_normal((len(window.parameters), count))
        own = Window(
            window.total,
            [*np.where(model.starts, first, window.parameters)],
            is_last=window.is_last,
        )
        spreads = np.std(own.parameters, 0) + 1e-12
        metric = Metric.diagonal(self.prober.groups, np.mean(own.parameters, 0), spreads)
        best = self._best_fit(model.blank, metric, points, own, rng, 6)
        return [self._place(*best, point, rng) for point in points]

    def sharpened(self, reference: Reference) -> Reference:
        return straighten(self.prober, reference, self._model.starts)

    def is_fitted(self, potential: Potential) -> bool:
        return any(guide.precision.any() for guide in self._model.surrogates.paths.values())

    def hides_a_tail(self, potential: Potential, rng: np.random.Generator) -> bool:
        return False

    def confirmed(self, place: Place) -> Place:
        if not self._model.agrees_with_the_model(place.state.x):
            raise RuntimeError(
                "Compiled and eager values differ after warm-up, so the model depends on something "
                "that a trace cannot see, such as a global variable. Pass jit_compile=False."
            )
        return place

    def draw(self, state: State) -> np.ndarray:
        return state.out[2 * self.layout.size :]

    def draws(self, trail: np.ndarray) -> np.ndarray:
        return trail[:, self.layout.size :]

    def values_at(self, x: np.ndarray) -> dict[str, torch.Tensor]:
        return self._model.values_at(x)

    def locate(self, values: Values) -> np.ndarray:
        model = self._model
        point = model.point_of(values, model.surrogates, np.random.default_rng(0))
        return model.coordinates(model.surrogates, point)

    def stored(self, potential: Potential) -> Stored:
        *metric, skew = potential.reference.metric
        leaves = tree_flatten((metric, self._model.surrogates))[0]
        return {}, {SKEW: skew} | {f"reference.{k}": leaf for k, leaf in enumerate(leaves)}

    def restored(self, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Potential:
        tree = tree_flatten((Metric._fields[:-1], self._model.blank))[1]
        leaves = [arrays[f"reference.{k}"] for k in range(tree.num_leaves)]
        metric, surrogates = tree_unflatten(leaves, tree)
        skew = stored_skew(arrays, self.prober)
        return self._potential(surrogates, Metric._make([*metric, skew]))
