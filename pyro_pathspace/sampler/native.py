"""Runs the sampler's routines as native code."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..compiler import Function, batches
from ..compiler.batches import link_to
from ..compiler.routine import compile_routines
from .dice import box_muller, dice_of
from .transition import TALLIED, Move, Outcome, State, follow, iterations

NO_TRAIL = np.empty(0)


@functools.cache
def routines() -> dict[Any, Callable[..., Any]]:
    wanted = follow, iterations
    return dict(zip(wanted, compile_routines(*wanted), strict=True))


def compile_ahead() -> None:
    """Every chain needs these, and LLVM can make them while the model is read."""
    batches.routines()
    routines()
    box_muller()


def blank_like(like: State) -> State:
    return State(np.empty(len(like.q)), 0.0, np.empty(len(like.out)))


class Proposal(NamedTuple):
    state: State
    v: np.ndarray
    error: float
    evaluations: int


def propose(
    potential: Function, state: State, v: np.ndarray, move: Move, h: float, steps: int
) -> Proposal:
    end, v = blank_like(state), v.copy()
    psi, error, evaluations = routines()[follow](link_to(potential), state, v, end, move, h, steps)
    potential.raise_pending()
    return Proposal(State(end.q, psi, end.out), v, error, evaluations)


def iterate(
    potential: Function,
    state: State,
    moves: Sequence[Move],
    rng: np.random.Generator,
    sweeps: int = 1,
    count: int = 1,
    trail: np.ndarray = NO_TRAIL,
) -> tuple[State, np.ndarray]:
    """The state after ``count`` iterations, and a row of tallies for each."""
    end, tallies = blank_like(state), np.zeros((count, TALLIED))
    spare = np.empty(4 * len(state.q) + 2 * len(state.out))
    psi, has_moved = routines()[iterations](
        link_to(potential), state, moves, sweeps, dice_of(rng), end, spare, tallies, trail, count
    )
    potential.raise_pending()
    return State(end.q, psi, end.out) if has_moved else state, tallies


def transition(
    potential: Function, state: State, move: Move, rng: np.random.Generator
) -> tuple[State, Outcome]:
    """Makes the move, whatever its share."""
    always = move if move.share == 1 else replace(move, share=1.0)
    state, tallies = iterate(potential, state, (always,), rng)
    _, accepted, accept_prob, evaluations, diverged = tallies[0].tolist()
    return state, Outcome(accept_prob, bool(accepted), bool(diverged), int(evaluations))
