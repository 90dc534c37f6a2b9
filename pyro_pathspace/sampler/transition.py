"""Metropolis–Hastings transitions of a block of coordinates. The functions here are routines."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..compiler import Function
from ..compiler.batches import Link
from .dice import Dice, fill_with_normals, uniform
from .integrator import acceptance, trajectory

_DIVERGENCE = 1000.0  # as in Pyro's HMC
MAX_STEPS = 256
_JITTER = 0.2
_FINER = 4
SAME_POINT = 1e-6  # the rounding that a change of coordinates may bring
TALLIED = 5  # numbers for each iteration, in the order of chain.Tally


class State(NamedTuple):
    """A position with its evaluation. The arrays are never changed."""

    q: np.ndarray
    psi: float
    out: np.ndarray
    """The gradient of Ψ, then the model's own flat vector, then whatever else it carries."""

    @classmethod
    def at(cls, potential: Function, q: np.ndarray) -> State:
        psi, out = potential(q)
        potential.raise_pending()
        return cls(q, psi, out)

    @property
    def gradient(self) -> np.ndarray:
        return self.out[: len(self.q)]

    @property
    def x(self) -> np.ndarray:
        return self.out[len(self.q) : 2 * len(self.q)]

    def is_at(self, x: np.ndarray) -> bool:
        return bool(np.abs(self.x - x).max() <= SAME_POINT * (1 + np.abs(x).max()))

    @property
    def is_valid(self) -> bool:
        return math.isfinite(self.psi) and bool(np.isfinite(self.out[: 2 * len(self.q)]).all())


@dataclass(frozen=True)
class Move:
    """HMC on ``q[start:stop]``. One step is MALA; one step without kicks is pCN."""

    start: int
    stop: int
    step_size: float
    num_steps: int
    kicks: bool = True
    jitter: bool = False
    """Fixed trajectories resonate, so a tuned step varies a little from one to the next."""
    retries: bool = False
    """Whether a hopeless proposal is tried again with finer steps, as funnels need."""
    most_steps: int = MAX_STEPS
    """That tuning may give it."""
    doublings: int = 0
    """If any, the trajectory doubles up to so many times, and stops at a U-turn."""
    share: float = 1.0
    """The chance that a sweep makes this move."""


class Outcome(NamedTuple):
    accept_prob: float
    accepted: bool
    diverged: bool
    evaluations: int


class End(NamedTuple):
    """Of a trajectory."""

    psi: float
    error: float
    evaluations: int


def follow(
    potential: Link, state: State, v: np.ndarray, into: State, move: Move, h: float, steps: int
) -> End:
    """Changes ``v``, and the arrays of ``into``."""
    into.q[:] = state.q
    psi, change, evaluations = trajectory(
        potential, into.q, v, state.out, into.out, move.start, h, steps, move.kicks
    )
    error = psi - state.psi + change
    # Far out, rounding can give a density any value. This is fair, as the reverse is refused too.
    return End(psi, math.inf if move.retries and error < -_DIVERGENCE else error, evaluations)


def has_diverged(error: float, move: Move) -> bool:
    return not math.isfinite(error) or (move.kicks and error > _DIVERGENCE)


def jittered(move: Move, chance: float) -> float:
    return move.step_size * (1 + _JITTER * (2 * chance - 1))


def _accepts(probability: float, dice: Dice) -> bool:
    return uniform(dice) < probability


def _wish_to_retry(accept_prob: float) -> float:
    """Only a hopeless proposal is worth the cost: it means the step is too long for this region."""
    return (1 - accept_prob) ** 20


def _chance_of_retry(accept_prob: float) -> float:
    return (1 - accept_prob) * _wish_to_retry(accept_prob)


def attempt(
    potential: Link, state: State, move: Move, dice: Dice, into: State, spare: np.ndarray
) -> tuple[float, Outcome]:
    """Leaves the proposal in ``into``, and gives its Ψ. ``spare`` holds ``3 q`` and ``out``."""
    size, count = len(state.q), move.stop - move.start
    drawn, v = spare[:count], spare[size : size + count]
    h = jittered(move, uniform(dice)) if move.jitter else move.step_size
    fill_with_normals(dice, drawn, v)
    v[:] = drawn
    first = follow(potential, state, v, into, move, h, move.num_steps)
    accept_prob = acceptance(first.error)
    if _accepts(accept_prob, dice):
        return first.psi, Outcome(accept_prob, True, False, first.evaluations)
    if not (move.retries and uniform(dice) < _wish_to_retry(accept_prob)):
        diverged = has_diverged(first.error, move)
        return first.psi, Outcome(accept_prob, False, diverged, first.evaluations)

    # Delayed rejection (Modi, Barnett & Carpenter): the same velocity with finer steps. Detailed
    # balance needs the chance that the reverse move would have failed and been retried too.
    second = follow(potential, state, drawn, into, move, h / _FINER, move.num_steps * _FINER)
    evaluations, odds = first.evaluations + second.evaluations, 0.0
    diverged = has_diverged(second.error, move)
    if not diverged:
        for i in range(count):
            v[i] = -drawn[i]
        reached = State(into.q, second.psi, into.out)
        ghostly = State(spare[2 * size : 3 * size], 0.0, spare[3 * size :])
        ghost = follow(potential, reached, v, ghostly, move, h, move.num_steps)
        there, here = _chance_of_retry(acceptance(ghost.error)), _chance_of_retry(accept_prob)
        odds = acceptance(second.error - math.log(there / here)) if there > 0 else 0.0
        evaluations += ghost.evaluations
    return second.psi, Outcome(accept_prob, _accepts(odds, dice), diverged, evaluations)


def is_made(move: Move, dice: Dice) -> bool:
    return move.share == 1 or uniform(dice) < move.share


def add_to_tally(tally: np.ndarray, outcome: Outcome, is_last: bool) -> None:
    if is_last:
        tally[0] += 1
        tally[1] += outcome.accepted
        tally[2] += outcome.accept_prob
    tally[3] += outcome.evaluations
    tally[4] += outcome.diverged


def iterations(
    potential: Link,
    state: State,
    moves: Sequence[Move],
    sweeps: int,
    dice: Dice,
    result: State,
    spare: np.ndarray,
    tallies: np.ndarray,
    trail: np.ndarray,
    count: int,
) -> tuple[float, bool]:
    """Gives the last Ψ, and whether the chain has moved, to ``result``.

    Each iteration adds to a row of ``tallies``, and fills one of ``trail``, if that has any, with
    what follows the gradient. ``spare`` has room for ``4 q`` and ``2 out``.
    """
    size, whole = len(state.q), len(state.q) + len(state.out)
    into, other = result, State(spare[:size], 0.0, spare[size:whole])
    moved, is_in_result, width = False, False, whole - 2 * size
    for number in range(count):
        tally = tallies[number * TALLIED :]
        for _ in range(sweeps):
            for k in range(len(moves)):
                if is_made(moves[k], dice):
                    psi, outcome = attempt(potential, state, moves[k], dice, into, spare[whole:])
                    if outcome.accepted:
                        state, into, other = State(into.q, psi, into.out), other, into
                        moved, is_in_result = True, not is_in_result
                    add_to_tally(tally, outcome, k == len(moves) - 1)
        if len(trail):
            trail[number * width : (number + 1) * width] = state.out[size:]
    if moved and not is_in_result:
        result.q[:] = state.q
        result.out[:] = state.out
    return state.psi, moved
