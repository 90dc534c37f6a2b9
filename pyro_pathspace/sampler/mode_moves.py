"""Moves on a path with several modes, each of which has a reference of its own. All are routines.

A path belongs to the mode whose reference it is nearest to. An ordinary move is made about that
reference, and may not leave the mode. A jump whitens the path by that reference, and colours it by
another's at the same θ; the jump back undoes it, provided the path lands in that other mode.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..compiler.batches import Link
from ..compiler.records import call_at
from .dice import Dice, uniform
from .integrator import acceptance
from .transition import (
    SAME_POINT,
    TALLIED,
    Move,
    Outcome,
    State,
    add_to_tally,
    attempt,
    is_made,
)

JUMPING = 0.75  # the chance in each sweep
IN_A_JUMP, TO_STAY_IN_MODE = 3, 2  # evaluations of a potential
ROOMS = 5  # states that ``spare`` must be able to hold


class Chart(NamedTuple):
    """One reference's coordinates."""

    potential: Link
    inverse: Link


class Atlas(NamedTuple):
    """States come and go in the coordinates of ``own``."""

    own: Chart
    modes: Sequence[Chart]
    is_unused: np.ndarray


def _room(spare: np.ndarray, like: State, number: int) -> State:
    size, whole = len(like.q), len(like.q) + len(like.out)
    start = number * whole
    return State(spare[start : start + size], 0.0, spare[start + size : start + whole])


def _value(function: Link, given: np.ndarray, out: np.ndarray) -> float:
    return call_at(function.address, given, out, function.work)


def _squared(vector: np.ndarray) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += vector[i] * vector[i]
    return total


def _are_valid_at_one_point(first: State, second: State) -> bool:
    size, nought, gap, level = len(first.q), 0.0 * (first.psi + second.psi), 0.0, 0.0
    for i in range(2 * size):
        nought += 0.0 * (first.out[i] + second.out[i])
    for i in range(size):
        x, change = first.out[size + i], first.out[size + i] - second.out[size + i]
        gap, level = max(gap, change * change), max(level, x * x)
    return nought == 0 and gap <= (SAME_POINT * (1 + level**0.5)) ** 2


def nearest(atlas: Atlas, x: np.ndarray, spare: np.ndarray) -> int:
    """``spare`` is as long as a ``q``."""
    best, least = 0, math.inf
    for k in range(len(atlas.modes)):
        _value(atlas.modes[k].inverse, x, spare)
        distance = _squared(spare)
        if distance < least:
            best, least = k, distance
    return best


def _carry(chart: Chart, is_unused: np.ndarray, state: State, into: State) -> float:
    """Puts the same point in the chart's coordinates, and gives Ψ there."""
    size = len(state.q)
    _value(chart.inverse, state.out[size : 2 * size], into.q)
    for i in range(size):
        into.q[i] = state.q[i] if is_unused[i] > 0 else into.q[i]
    return _value(chart.potential, into.q, into.out)


def _mode_of(atlas: Atlas, state: State, spare: np.ndarray) -> int:
    return nearest(atlas, state.out[len(state.q) : 2 * len(state.q)], spare)


def enter(atlas: Atlas, state: State, into: State) -> tuple[int, float]:
    """The state's mode, and Ψ in that mode's coordinates."""
    number = _mode_of(atlas, state, into.q)
    return number, _carry(atlas.modes[number], atlas.is_unused, state, into)


def leave(atlas: Atlas, target: Link, there: State, number: int, into: State) -> float:
    """Back from a mode's coordinates. The target's Ψ, or NaN unless it lies in that mode."""
    if _mode_of(atlas, there, into.q) == number:
        psi = _carry(Chart(target, atlas.own.inverse), atlas.is_unused, there, into)
        if _are_valid_at_one_point(there, State(into.q, psi, into.out)):
            return psi
    return math.nan


def _another(source: int, count: int, dice: Dice) -> int:
    left = uniform(dice) * (count - 1)
    while left >= 0:
        source, left = source + 1 if source + 1 < count else 0, left - 1
    return source


def jump(
    atlas: Atlas,
    target: Link,
    is_tempered: bool,
    state: State,
    dice: Dice,
    into: State,
    spare: np.ndarray,
) -> tuple[float, Outcome]:
    """The proposal is left in ``into``. Unless it ``is_tempered``, the target is ``own``."""
    here = _room(spare, state, 0)
    source, before = enter(atlas, state, here)
    goal = _another(source, len(atlas.modes), dice)
    after = _value(atlas.modes[goal].potential, here.q, here.out)
    psi = leave(atlas, target, State(here.q, after, here.out), goal, into)
    error = after - before if math.isfinite(psi) else math.inf
    if is_tempered and math.isfinite(psi):
        error += psi - _value(atlas.own.potential, into.q, here.out)
        error -= state.psi - _value(atlas.own.potential, state.q, here.out)
    chance = acceptance(error)
    return psi, Outcome(chance, uniform(dice) < chance, False, IN_A_JUMP)


def _within_mode(
    atlas: Atlas, state: State, move: Move, dice: Dice, into: State, spare: np.ndarray
) -> tuple[float, Outcome]:
    here, there = _room(spare, state, 0), _room(spare, state, 1)
    number, psi = enter(atlas, state, here)
    here, rest = State(here.q, psi, here.out), spare[2 * (len(state.q) + len(state.out)) :]
    psi, outcome = attempt(atlas.modes[number].potential, here, move, dice, there, rest)
    there = State(there.q, psi, there.out)
    psi = leave(atlas, atlas.own.potential, there, number, into) if outcome.accepted else math.nan
    evaluations = outcome.evaluations + TO_STAY_IN_MODE
    return psi, Outcome(outcome.accept_prob, math.isfinite(psi), outcome.diverged, evaluations)


def _settle(state: State, into: State, psi: float, outcome: Outcome) -> State:
    if not outcome.accepted:
        return state
    state.q[:] = into.q
    state.out[:] = into.out
    return State(state.q, psi, state.out)


def iterations(
    atlas: Atlas,
    state: State,
    moves: Sequence[Move],
    sweeps: int,
    dice: Dice,
    spare: np.ndarray,
    tallies: np.ndarray,
    trail: np.ndarray,
    count: int,
) -> float:
    """As ``transition.iterations``, but it changes the state's own arrays, and gives the last Ψ."""
    size, last, width = len(state.q), len(moves) - 1, len(state.out) - len(state.q)
    into, rest = _room(spare, state, 0), spare[size + len(state.out) :]
    for number in range(count):
        tally = tallies[number * TALLIED :]
        for _ in range(sweeps):
            if uniform(dice) < JUMPING:
                psi, outcome = jump(atlas, atlas.own.potential, False, state, dice, into, rest)
            else:
                psi, outcome = attempt(atlas.own.potential, state, moves[last], dice, into, rest)
            state = _settle(state, into, psi, outcome)
            add_to_tally(tally, Outcome(0.0, False, False, outcome.evaluations), False)
            for k in range(len(moves)):
                if is_made(moves[k], dice):
                    psi, outcome = _within_mode(atlas, state, moves[k], dice, into, rest)
                    state = _settle(state, into, psi, outcome)
                    add_to_tally(tally, outcome, k == last)
        if len(trail):
            trail[number * width : (number + 1) * width] = state.out[size:]
    return state.psi
