"""Finds the posterior's main mode through the driving noise, on a growing window of the data.

A fit to the first few observations is easy, and puts the path near enough for the next few. The
paths move by Gauss–Newton steps, and the parameters by Newton's method on Laplace's approximation
to their marginal density. A scale and a path are never optimised together: that is degenerate.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..posterior.guided_model import GuidedModel, Point
from ..posterior.guided_walk import Surrogates
from ..reference.fit import Prober
from ..reference.metric_fit import CURVATURE_FLOOR, mean_curvature
from ..reference.modes import Rival
from ..reference.parameters import Metric, newton_step, rewhiten
from ..reference.path_fit import Score, line_search, score
from ..reference.potential import Reference
from .kind import Report
from .surrogates import about, measured, recentred_effects, responding

_SHARES = (1.0, 0.5, 0.2, 0.05, 0.01)  # of a Gauss–Newton step, in the order tried
_BUDGET, _LEAST_GRADIENTS = 1.5e6, 1000  # microseconds; but always so many gradients
_MOST_WINDOWS, _FEWEST_WINDOWS, _MOST_ROUNDS = 40, 6, 40
_SAME_MODE, _CLOSE = 0.5, 3.0  # nats
_APART = 8.0  # standard deviations, of which the probes give only a rough idea
_CALL = 40  # microseconds, for a call from Python
_FIRST_SPREAD = 0.1
_REFRESH = 4  # steps of the parameters, between fits of how the surrogates move with them
_SETTLED = 0.05  # nats


class Mode(NamedTuple):
    metric: Metric
    surrogates: Surrogates
    energy: float
    """Minus the log marginal density of the parameters at the metric's centre."""
    is_settled: bool = False
    trust: float = 1.0
    """How far the next step may go, in units of the usual limit."""


class Search:
    def __init__(self, model: GuidedModel, prober: Prober, gradient: float) -> None:
        """``gradient`` is the modelled time of one, in microseconds."""
        self._model, self._prober, self._gradient = model, prober, gradient
        self._has_parameters = not model.starts.all()

    def spent(self) -> float:
        """Modelled microseconds, so far."""
        solves, data = self._model.calls
        return float((solves + self._prober.calls) * (self._gradient + _CALL) + data * 2 * _CALL)

    def modes(self, thetas: np.ndarray, rng: np.random.Generator, report: Report) -> list[Mode]:
        """Best first. Starts are tried until they agree on the best, or the budget is spent."""
        allowed, began = max(_BUDGET, _LEAST_GRADIENTS * self._gradient), self.spent()
        count = int(np.clip(allowed / 200 / self._gradient, _FEWEST_WINDOWS, _MOST_WINDOWS))
        # Each is a median of prior draws, which has about half the prior's spread.
        dispersed, modes = 2 * thetas - np.median(thetas, 0), []

        def until(limit: float) -> Callable[[], bool]:
            def may_go_on() -> bool:
                report((self.spent() - began) / (2 * allowed))  # the last start may finish
                return self.spent() < limit

            return may_go_on

        for k, theta in enumerate([thetas[0], *dispersed[1:]]):
            mode = self._drawn(theta, rng)
            mode = mode if k % 3 == 1 else self.grow(mode, count, until(math.inf))
            modes.append(self.climb(mode, _MOST_ROUNDS, until(self.spent() + allowed)))
            modes.sort(key=lambda mode: mode.energy)
            agreeing = sum(mode.energy < modes[0].energy + _SAME_MODE for mode in modes)
            spent = self.spent() - began
            # Agreement ends the search only once it is no longer next to free.
            is_sure = (agreeing == len(modes) >= 2 or agreeing >= 3) and spent > allowed / 10
            if modes[0].energy < math.inf and (is_sure or spent > allowed):
                break
        return modes

    def rival(self, best: Mode, others: Sequence[Mode]) -> Rival | None:
        """Another mode that is about as probable, by the value handed out that differs most."""
        close = [m for m in others if m.is_settled and m.energy < best.energy + _CLOSE]
        if not close:
            return None
        model, prober = self._model, self._prober
        model.use(best.surrogates)
        potential, size = prober.potential(Reference(best.metric)), model.layout.size
        draws = np.array([potential(probe)[1][2 * size :] for probe in prober.probes])
        here = model.solve(best.surrogates, best.metric.centre)[1].draw
        spread = np.sqrt(np.nanmean((draws - here) ** 2, 0)) + 1e-9 * np.abs(here) + 1e-300
        for mode in close:
            there = model.solve(mode.surrogates, mode.metric.centre)[1].draw
            distance = np.nan_to_num(np.abs(there - here) / spread)
            if distance[k := int(distance.argmax())] > _APART:
                return Rival(size + k, float(here[k]), float(there[k]))
        return None

    def _first_metric(self, theta: np.ndarray) -> Metric:
        starts = self._model.starts
        spreads = np.where(starts, 1.0, _FIRST_SPREAD)
        return Metric.diagonal(self._prober.groups, np.where(starts, 0.0, theta), spreads)

    def near(self, point: Point) -> Mode:
        surrogates = measured(self._model, about(self._model.blank, [point]), point.theta)
        return Mode(self._first_metric(point.theta), surrogates, math.inf)

    def _drawn(self, theta: np.ndarray, rng: np.random.Generator) -> Mode:
        """With paths from their prior; calmer ones, if those explode."""
        model, metric, count = self._model, self._first_metric(theta), len(theta)
        model.use(model.blank)
        potential = self._prober.potential(Reference(metric))
        q = rng.standard_normal(model.layout.size)
        q[:count] *= model.starts
        for roughness in (1.0, 0.3, 0.0):
            x = potential(roughness * q)[1][len(q) : 2 * len(q)]
            energy, solution = model.solve(model.blank, x)
            if math.isfinite(energy):
                return Mode(metric, about(model.blank, [solution]), energy)
        return Mode(metric, model.blank, math.inf)

    def windows(self, mode: Mode, count: int) -> Iterator[dict[str, Any]]:
        """The terms that depend on no node past each of ``count`` places, evenly spaced."""
        model, whole = self._model, self._model.blank
        paths = {name: surrogate.path for name, surrogate in whole.paths.items()}
        terms, size = model.data(whole, mode.metric.centre, paths, {}).terms, 0
        for k in range(1, count):
            nudges = {}
            for name, path in paths.items():
                is_later = np.arange(len(path)) > k * (len(path) - 1) // count
                wobble = np.cos(np.arange(path.size)).reshape(path.shape)
                nudges[name] = (1e-3 * (np.abs(path) + path.std(0)) * wobble).T * is_later
            moved = model.data(
                whole, mode.metric.centre, paths, {n: x.T for n, x in nudges.items()}
            ).terms
            window = {name: np.asarray(1.0 * (moved[name] == terms[name])) for name in terms}
            if size < (size := sum(int(inside.sum()) for inside in window.values())):
                yield window

    def grow(self, mode: Mode, count: int, may_go_on: Callable[[], bool]) -> Mode:
        """Through ``count`` windows. The parameters are refitted as the window grows by half."""
        due = 0.0
        for k, window in enumerate(self.windows(mode, count), 1):
            mode = self.settle(mode._replace(surrogates=mode.surrogates._replace(window=window)), 3)
            if k >= due:
                mode, due = self.climb(mode, 3, may_go_on), 1.5 * k
        return mode._replace(surrogates=mode.surrogates._replace(window=self._model.blank.window))

    def settle(self, mode: Mode, rounds: int) -> Mode:
        """Moves the nominal paths to their mode, at fixed parameters."""
        model, theta = self._model, mode.metric.centre
        surrogates = measured(model, mode.surrogates, theta)
        phi, solution = model.solve(surrogates._replace(share=np.zeros(())), theta)
        energy = np.nan_to_num(phi + solution.log_det, nan=math.inf)
        for _ in range(rounds):
            for share in _SHARES:
                phi, solution = model.solve(surrogates._replace(share=np.array(share)), theta)
                if self._is_credible(energy + 1e-9 * abs(energy), phi + solution.log_det):
                    break
            else:
                break
            gain, energy = energy - (phi + solution.log_det), phi + solution.log_det
            surrogates = measured(model, about(surrogates, [solution]), theta)
            if gain < _SETTLED:
                break
        phi = model.solve(surrogates, theta)[0]
        return mode._replace(surrogates=surrogates, energy=phi if math.isfinite(phi) else math.inf)

    def _is_credible(self, before: float, after: float) -> bool:
        """An improvement, and not so vast that it can only come from rounding."""
        return before > after > -10 * (abs(before) + self._model.layout.size)

    def climb(self, mode: Mode, rounds: int, may_go_on: Callable[[], bool]) -> Mode:
        if not self._has_parameters:
            return self.settle(mode, 3 * rounds)._replace(is_settled=True)
        age = _REFRESH
        for _ in range(rounds):
            mode = self.settle(mode, 5)
            if mode.energy == math.inf or not may_go_on():
                break
            if age >= _REFRESH:
                mode, age = self._responding(mode), 0
            before = mode.metric.spreads(self._prober.groups)
            mode, gain = self._step_parameters(mode)
            growth = np.log(mode.metric.spreads(self._prober.groups) / before)
            is_still = gain < _SETTLED * (2 + 0.1 * len(before)) and growth.max() < 0.7
            if is_still and age == 0:
                return self.settle(mode, 5)._replace(is_settled=True)
            age = _REFRESH if is_still else age + 1
        return self.settle(mode, 5)._replace(is_settled=False)

    def _responding(self, mode: Mode) -> Mode:
        model, groups, metric = self._model, self._prober.groups, mode.metric
        widths = np.minimum(metric.spreads(groups), 0.5)
        surrogates = responding(model, mode.surrogates, metric.centre, widths)
        if not model.effects:
            return mode._replace(surrogates=surrogates)
        surrogates, theta, stretch = recentred_effects(model, surrogates, metric.centre)
        metric = Metric.diagonal(groups, theta, metric.spreads(groups) * stretch)
        surrogates = responding(model, measured(model, surrogates, theta), theta, widths)
        return mode._replace(metric=metric, surrogates=surrogates)

    def _step_parameters(self, mode: Mode) -> tuple[Mode, float]:
        model, prober, count = self._model, self._prober, self._model.layout.parameters
        model.use(mode.surrogates)
        potential, centre = (
            prober.potential(Reference(mode.metric)),
            np.zeros((1, model.layout.size)),
        )
        curvature, first = mean_curvature(prober, potential, centre), score(potential, centre)
        if curvature is None or first.value == math.inf:
            return mode, 0.0
        step = np.zeros(model.layout.size)
        step[:count] = newton_step(
            prober.groups, curvature, first.gradient[:count], CURVATURE_FLOOR
        )
        metric = rewhiten(mode.metric, curvature, CURVATURE_FLOOR)
        # The surrogates are extrapolated, so no parameter may go far until such steps have paid.
        reach = mode.trust * np.maximum(metric.spreads(prober.groups), 1.0)
        for span in model.effects.values():
            reach[span] += 2 * np.abs(metric.centre[span]).max()
        change = potential(step)[1][model.layout.size :][:count] - metric.centre
        longest = float((reach / np.abs(change)).min())
        is_cut, step, longest = longest < 1, step * min(longest, 1.0), max(longest, 1.0)

        def at(length: float) -> Score:
            found = score(potential, centre, length * step)
            is_sound = length <= longest and self._is_credible(first.value, found.value)
            return found if is_sound else found._replace(energies=np.array([math.inf]))

        length, found = line_search(at, first, -0.5 * step @ first.gradient)
        trust = 2 * mode.trust if is_cut and length >= 1 else 1.0
        x = found.points[0]
        surrogates = about(mode.surrogates, [model.solve(mode.surrogates, x)[1]])
        theta = np.where(model.starts, 0.0, x[:count])
        metric = metric._replace(centre=theta)
        return Mode(metric, surrogates, mode.energy, trust=trust), first.value - found.value
