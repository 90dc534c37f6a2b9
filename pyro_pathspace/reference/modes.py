"""Looks for the posterior's main mode, and notes any other that comes close."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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
_CLOSE, _WORTH_A_JUMP = 3.0, 8.0  # nats, at one θ; a mode may gain at others
_MOST_MODES = 5


class Mode(NamedTuple):
    paths: Paths
    score: Score

    def separation(self, other: Mode) -> np.ndarray:
        change = other.score.points.mean(0) - self.score.points.mean(0)
        return np.asarray(change / np.sqrt(self.variance() + other.variance() + 1e-200))

    def variance(self) -> np.ndarray:
        """That of a few probes may be next to nothing by chance, but one step's is a floor."""
        steps = [np.exp(2 * markov.log_scale).T.ravel() for markov in self.paths]
        floor, found = np.concatenate([np.zeros(0), *steps]), self.score.points.var(0)
        return np.maximum(found, np.pad(floor, (len(found) - len(floor), 0)))


class Rival(NamedTuple):
    """Another mode, by the entry of a state's outputs that best tells it from the chosen one."""

    entry: int
    here: float
    there: float

    def is_nearer(self, x: np.ndarray) -> bool:
        """``x`` is the flat vector, and whatever the potential carries after it."""
        return bool(abs(x[self.entry] - self.there) < abs(x[self.entry] - self.here))


OUT_OF_SIGHT = Rival(0, 0.0, 0.0)
"""One that was found in other coordinates. The chain is never nearer to it."""


class Found(NamedTuple):
    reference: Reference
    settled: bool
    rival: Rival | None
    centres: np.ndarray | None
    """The flat vector at each mode, if there are several that are worth a jump."""


def find_posterior(
    fitter: Fitter,
    starts: Sequence[np.ndarray],
    rng: np.random.Generator,
    may_go_on: Callable[[], bool],
    spot_checks: int,
) -> Found | None:
    """Alternates a search over the paths' modes with a climb in θ, while it ``may_go_on``."""
    values = [fitter.start(x, 4)[1] for x in starts] if len(starts) > 1 else [0.0]
    reference, value = fitter.start(starts[int(np.argmin(values))], 40)
    if value == math.inf:
        return None
    settled = False
    for attempt in range(4):
        is_thorough = attempt > 0 or fitter.layout.parameters == 0
        with _untempered_after(fitter):
            modes = _modes(fitter, reference, rng, is_thorough, spot_checks)
        best = min(modes, key=lambda mode: mode.score.value)
        is_new = best.score.value < modes[0].score.value - 0.5 and _are_apart(best, modes[0])
        modes = _distinct(modes)
        if attempt and not is_new:
            break
        reference, settled = climb(fitter, Reference(reference.metric, best.paths), may_go_on)
        if fitter.layout.parameters == 0 or not may_go_on():
            break
    return Found(reference, settled, _rival(modes), _centres(modes))


def find_centres(
    fitter: Fitter, reference: Reference, rng: np.random.Generator, spot_checks: int
) -> np.ndarray | None:
    """Of the paths' modes, with the parameters held where they are."""
    with _untempered_after(fitter):
        return _centres(_distinct(_modes(fitter, reference, rng, True, spot_checks)))


@contextmanager
def _untempered_after(fitter: Fitter) -> Iterator[None]:
    """A failed search is survived, so it must not leave the model tempered."""
    try:
        yield
    finally:
        fitter.temper(1.0, 1.0)


def _centres(modes: Sequence[Mode]) -> np.ndarray | None:
    return np.array([mode.score.points.mean(0) for mode in modes]) if len(modes) > 1 else None


def _are_apart(first: Mode, second: Mode) -> bool:
    return bool(np.abs(first.separation(second)).max(initial=0) > _APART)


def _modes(
    fitter: Fitter, reference: Reference, rng: np.random.Generator, thorough: bool, spot_checks: int
) -> list[Mode]:
    """The current fit first. Many restarts are tried only once the first few have disagreed."""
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
    for check in range(spot_checks * thorough):
        # Both routes follow the drift. These start from the first fit's negative, or at random.
        q = rng.standard_normal(fitter.layout.size)
        x = paths.draw(theta, paths.prior, q) if check else -modes[0].score.points.mean(0)
        start = paths.narrowed(paths.around(x), 2.0)
        modes.append(arrive(start, _ROUTES[0][2:] if check else ()))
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


def _distinct(modes: Sequence[Mode]) -> list[Mode]:
    """The most probable few, in order."""
    best, *others = sorted(modes, key=lambda mode: mode.score.value)
    kept = [best]
    for mode in others:
        is_probable = mode.score.value < best.score.value + _WORTH_A_JUMP
        if is_probable and all(_are_apart(other, mode) for other in kept):
            kept.append(mode)
    return kept[:_MOST_MODES]


def _rival(modes: Sequence[Mode]) -> Rival | None:
    if len(modes) < 2 or modes[1].score.value > modes[0].score.value + _CLOSE:
        return None
    index = int(np.abs(modes[0].separation(modes[1])).argmax())
    return Rival(index, *(float(mode.score.points[:, index].mean()) for mode in modes[:2]))
