"""Stages that tune a chain's moves. Each yields after every iteration."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..reference.parameters import Groups
from ..sampler.chain import Chain
from ..sampler.integrator import angle_of
from ..sampler.options import Budget, some_of, watched
from ..sampler.transition import Move, State, transition
from ..sampler.tuning import LengthTuner, Settings, StepSizeTuner, worst

_MOST_SWEEPS, _NEARLY_BEST = 24, 0.82
_SLOWEST_DRAW = 0.3  # autocorrelation; past it a default run has too few effective draws
_LONGEST_DRAW = 25_000  # microseconds


def find_first_steps(chain: Chain, all_settings: Sequence[Settings]) -> None:
    for k, settings in enumerate(all_settings):
        angle = settings.widest_angle
        while settings.step_size is None and angle > 1e-8:
            move = replace(settings.move(chain.moves[k], angle), num_steps=1, retries=False)
            outcomes = [
                transition(chain.potential, chain.state, move, chain.rng)[1] for _ in range(3)
            ]
            if np.mean([outcome.accept_prob for outcome in outcomes]) > settings.target_accept_prob:
                break
            angle *= 0.6
        chain.moves[k] = settings.move(chain.moves[k], angle)


def tune_steps(
    chain: Chain, all_settings: Sequence[Settings], repeats: int, count: int, most_steps: int
) -> Iterator[None]:
    tuners = [
        StepSizeTuner(angle_of(move.step_size), s.target_accept_prob, s.widest_angle)
        for move, s in zip(chain.moves, all_settings, strict=True)
    ]
    for _ in range(count):
        for _ in range(repeats):
            chain.draw_held()
            for k, (tuner, settings) in enumerate(zip(tuners, all_settings, strict=True)):
                if settings.tunes_step:
                    chain.moves[k] = settings.move(chain.moves[k], tuner.angle, most_steps)
                tuner.update(chain.advance(k).accept_prob)
        yield
    for k, (tuner, settings) in enumerate(zip(tuners, all_settings, strict=True)):
        if settings.tunes_step:
            chain.moves[k] = settings.move(chain.moves[k], tuner.settled_angle)


def _watcher(
    chain: Chain, move: Move, is_fitted: bool
) -> tuple[Callable[[State], np.ndarray], np.ndarray]:
    """What a move's progress is judged by, and which of those values are shared parameters."""
    layout = chain.potential.layout
    if is_fitted and move.start >= layout.parameters:
        # The path's own spread is partly the parameters', which this move cannot change.
        cuts = some_of(np.arange(move.start, move.stop))
        return lambda state: np.add.reduceat(state.q, cuts), np.zeros(len(cuts), bool)
    seen = watched(layout)
    inside = seen[(seen >= move.start) & (seen < move.stop)]
    inside = inside if len(inside) else np.array([move.start])
    return lambda state: state.x[inside], np.isin(inside, Groups.of(layout).shared)


def tune_lengths(
    chain: Chain, all_settings: Sequence[Settings], repeats: int, count: int, is_fitted: bool
) -> Iterator[None]:
    watchers = [_watcher(chain, move, is_fitted) for move in chain.moves]
    costs = [move.num_steps + 1 for move in chain.moves]
    tuners = {
        k: LengthTuner(
            chain.moves[k], settings, count * repeats, sum(costs) - costs[k] + 2, watchers[k][1]
        )
        for k, settings in enumerate(all_settings)
        if settings.num_steps is None
    }
    for _ in range(count):
        for _ in range(repeats):
            chain.draw_held()
            for k, (watch, _) in enumerate(watchers):
                before = chain.state
                if k in tuners:
                    chain.moves[k] = tuners[k].current
                chain.advance(k)
                if k in tuners:
                    tuners[k].record(watch(before), watch(chain.state))
        yield
    for k, tuner in tuners.items():
        chain.moves[k] = tuner.best()


def best_sweeps(
    chain: Chain, budget: Budget, draws: np.ndarray, times: np.ndarray, is_shared: np.ndarray
) -> int:
    """Several go into a draw where one is cheaper than handing it over, or is too little."""
    # Geyer's estimate is noisy on so short a run; the first lag alone misses slow tails.
    decorrelation = 0.5 * (np.diff(draws[0], axis=0) ** 2).mean(0) / draws[0].var(0)
    time = worst(np.sqrt(times * (2 / decorrelation - 1).clip(0)), is_shared)
    sweep = sum(budget.transition(m.num_steps * chain.potential.cost) for m in chain.moves)
    counts = np.arange(1, _MOST_SWEEPS + 1)
    left = max((time - 1) / (time + 1), 0.0) ** counts
    speeds = (1 - left) / (1 + left) / (budget.handover + counts * sweep)
    # The gain is overstated: a second sweep undoes the first one's negative correlation.
    fastest = int(counts[np.argmax(speeds >= _NEARLY_BEST * speeds.max())])
    slowest = worst(times, is_shared)
    left = max((slowest - 1) / (slowest + 1), 0.0) ** counts
    enough = min(1 + int((left > _SLOWEST_DRAW).sum()), _MOST_SWEEPS, int(_LONGEST_DRAW / sweep))
    return max(fastest, enough)
