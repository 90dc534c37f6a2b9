"""Stages that tune a chain's moves. Each yields after every iteration."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..reference.parameters import Groups
from ..sampler.chain import Chain
from ..sampler.integrator import angle_of
from ..sampler.native import transition
from ..sampler.options import Budget, some_of, watched
from ..sampler.transition import Move, State
from ..sampler.tuning import LengthTuner, Settings, StepSizeTuner, decorrelations, efficiency

_UNCOUNTED = 1.25  # a joint move's draws are antithetic, which efficiency gives no credit for
_GIBBS_TIME = 0.15  # beside a faster joint move: steps of other sizes get through other funnels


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
    chain: Chain,
    all_settings: Sequence[Settings],
    repeats: Callable[[], int],
    count: int,
    most_steps: int,
) -> Iterator[None]:
    tuners = [
        StepSizeTuner(angle_of(move.step_size), s.target_accept_prob, s.widest_angle)
        for move, s in zip(chain.moves, all_settings, strict=True)
    ]
    for _ in range(count):
        for _ in range(repeats()):
            chain.begin_sweep()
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


class Trip(NamedTuple):
    """One transition, by the values that are watched."""

    move: Move
    ends: tuple[np.ndarray, np.ndarray]
    evaluations: int


def tune_lengths(
    chain: Chain, all_settings: Sequence[Settings], repeats: int, count: int, is_fitted: bool
) -> Generator[None, None, list[Trip]]:
    watchers = [_watcher(chain, move, is_fitted) for move in chain.moves]
    costs = [move.num_steps + 1 for move in chain.moves]
    # A joint move does without the other two, and they without it.
    others = [sum(costs[:2]) - cost if k < 2 else 0 for k, cost in enumerate(costs)]
    tuners = {
        k: LengthTuner(chain.moves[k], settings, count * repeats, others[k] + 2, watchers[k][1])
        for k, settings in enumerate(all_settings)
        if settings.num_steps is None
    }
    seen, trips = watched(chain.potential.layout), []
    for _ in range(count):
        for _ in range(repeats):
            chain.begin_sweep()
            for k, (watch, _) in enumerate(watchers):
                before = chain.state
                if k in tuners:
                    chain.moves[k] = tuners[k].current
                spent = chain.advance(k).evaluations
                trips.append(Trip(chain.moves[k], (before.x[seen], chain.state.x[seen]), spent))
                if k in tuners:
                    tuners[k].record(watch(before), watch(chain.state), spent)
        yield
    for k, tuner in tuners.items():
        chain.moves[k] = tuner.best()
    return trips


def best_mixture(chain: Chain, budget: Budget, trips: Sequence[Trip], is_slow: bool) -> list[Move]:
    """Of a Gibbs sweep and a joint move: the sweep alone, if it was fast, and the faster."""
    layout = chain.potential.layout
    *gibbs, joint = sorted(chain.moves, key=lambda move: move.start < layout.parameters < move.stop)
    own = [[trip for trip in trips if trip.move == move] for move in (*gibbs, joint)]
    if not all(own):
        return chain.moves
    everything = np.array([trip.ends for trip in trips])
    reach = [decorrelations(np.array([trip.ends for trip in some]), everything) for some in own]
    *costs, joint_cost = (
        budget.transition(chain.potential.cost * np.mean([t.evaluations for t in some]))
        for some in own
    )
    is_shared = np.isin(watched(layout), Groups.of(layout).shared)
    speed = efficiency(np.sum(reach[:-1], 0), is_shared) / sum(costs)
    if not is_slow and speed > _UNCOUNTED * efficiency(reach[-1], is_shared) / joint_cost:
        return gibbs
    share = min(float(_GIBBS_TIME * joint_cost / sum(costs)), 1.0)
    return [*(replace(move, share=share) for move in gibbs), joint]
