"""Looks for the posterior's main mode, and notes any other that comes close."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .climb import climb
from .fit import Fitter
from .path_fit import Paths, Score
from .potential import Reference

# Powers of the data's and the dynamics' densities on the way to the posterior. The first route
# follows the drift until the data take over; the second joins up the data and then adds the drift.
_ROUTES: tuple[tuple[tuple[float, float], ...], ...] = (
    ((0.0, 1.0), (0.003, 1.0), (0.03, 1.0), (0.2, 1.0)),
    ((1.0, 0.0), (1.0, 0.003), (1.0, 0.03), (1.0, 0.2)),
)
_MOST_RESTARTS, _PATIENCE = 60, 24
_APART = 5.0  # standard deviations, at some node
_CLOSE = 3.0  # nats


class Mode(NamedTuple):
    paths: Paths
    score: Score

    def separation(self, other: Mode) -> np.ndarray:
        here, there = self.score.points, other.score.points
        return np.asarray(
            (there.mean(0) - here.mean(0)) / np.sqrt(here.var(0) + there.var(0) + 1e-200)
        )


class Rival(NamedTuple):
    """Another mode, by the entry of a state's outputs that best tells it from the chosen one."""

    entry: int
    here: float
    there: float

    def is_nearer(self, x: np.ndarray) -> bool:
        """``x`` is the flat vector, and whatever the potential carries after it."""
        return bool(abs(x[self.entry] - self.there) < abs(x[self.entry] - self.here))


class Found(NamedTuple):
    reference: Reference
    settled: bool
    rival: Rival | None


def find_posterior(
    fitter: Fitter,
    starts: Sequence[np.ndarray],
    rng: np.random.Generator,
    may_go_on: Callable[[], bool],
) -> Found | None:
    """Alternates a search over the paths' modes with a climb in θ, while it ``may_go_on``."""
    values = [fitter.start(x, 4)[1] for x in starts] if len(starts) > 1 else [0.0]
    reference, value = fitter.start(starts[int(np.argmin(values))], 40)
    if value == math.inf:
        return None
    settled, rival = False, None
    for attempt in range(4):
        try:
            modes = _modes(fitter, reference, rng, attempt > 0 or fitter.layout.parameters == 0)
        finally:  # a failed search is survived, so it must not leave the model tempered
            fitter.temper(1.0, 1.0)
        best = min(modes, key=lambda mode: mode.score.value)
        rival = _rival(best, modes)
        is_new = best.score.value < modes[0].score.value - 0.5 and _are_apart(best, modes[0])
        if attempt and not is_new:
            break
        reference, settled = climb(fitter, Reference(reference.metric, best.paths), may_go_on)
        if fitter.layout.parameters == 0 or not may_go_on():
            break
    return Found(reference, settled, rival)


def _are_apart(first: Mode, second: Mode) -> bool:
    return bool(np.abs(first.separation(second)).max(initial=0) > _APART)


def _modes(
    fitter: Fitter, reference: Reference, rng: np.random.Generator, thorough: bool
) -> list[Mode]:
    """The current fit first. Random restarts are tried only once the routes have disagreed."""
    theta, paths = reference.metric.centre, fitter.paths

    def arrive(start: Paths, route: Sequence[tuple[float, float]] = ()) -> Mode:
        for heat in route:
            fitter.temper(*heat)
            start = paths.settle(theta, start, 5, afresh=True, enough=1.0)[0]
        fitter.temper(1.0, 1.0)
        return Mode(*paths.settle(theta, start, 30, afresh=True, enough=0.2))

    modes = [arrive(reference.paths)]
    if not reference.paths:
        return modes
    for route in _ROUTES:
        modes.append(arrive(paths.narrowed(paths.prior, 2.0), route))
    valid = [mode for mode in modes if mode.score.value < math.inf]
    if thorough and any(_are_apart(valid[0], mode) for mode in valid[1:]):
        best = min(valid, key=lambda mode: mode.score.value)
        fruitless = 0
        for restart in range(_MOST_RESTARTS):
            # Some start from a route's end, which may be a poor fit in a better basin.
            origin = best if restart % 5 < 2 else valid[restart % len(valid)]
            route = _ROUTES[restart % 2][1 + restart // 2 % 2 :]
            fitter.temper(*route[0])
            loose = paths.settle(theta, origin.paths, 5, afresh=True, enough=1.0)[0]
            drawn = paths.around(
                paths.draw(theta, loose, 1.5 * rng.standard_normal(fitter.layout.size)), loose
            )
            modes.append(arrive(paths.narrowed(drawn, 1.0), route[2:]))
            is_better = modes[-1].score.value < best.score.value - 1 and _are_apart(best, modes[-1])
            best, fruitless = (modes[-1], 0) if is_better else (best, fruitless + 1)
            if fruitless == _PATIENCE:
                break
    return modes


def _rival(best: Mode, modes: Sequence[Mode]) -> Rival | None:
    for mode in modes:
        if mode.score.value < best.score.value + _CLOSE and _are_apart(best, mode):
            index = int(np.abs(best.separation(mode)).argmax())
            return Rival(index, *(float(m.score.points[:, index].mean()) for m in (best, mode)))
    return None
