"""One Metropolis–Hastings transition of a block of coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..compiler import Function
from .integrator import TRAJECTORY, acceptance, trajectory
from .numba_support import compiled

_DIVERGENCE = 1000.0  # as in Pyro's HMC
MAX_STEPS = 256
_JITTER = 0.2
_FINER = 4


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
        return bool(np.abs(self.x - x).max() <= 1e-6 * (1 + np.abs(x).max()))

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


def transition(
    potential: Function, state: State, move: Move, rng: np.random.Generator
) -> tuple[State, Outcome]:
    h, v = step_size(move, rng), rng.standard_normal(move.stop - move.start)
    first = propose(potential, state, v, move, h, move.num_steps)
    accept_prob = acceptance(first.error)
    if _accepts(accept_prob, rng):
        return first.state, Outcome(accept_prob, True, False, first.evaluations)
    if not (move.retries and rng.random() < _wish_to_retry(accept_prob)):
        return state, Outcome(accept_prob, False, first.diverged(move), first.evaluations)

    # Delayed rejection (Modi, Barnett & Carpenter): the same velocity with finer steps. Detailed
    # balance needs the chance that the reverse move would have failed and been retried too.
    second = propose(potential, state, v, move, h / _FINER, move.num_steps * _FINER)
    evaluations, odds = first.evaluations + second.evaluations, 0.0
    if not second.diverged(move):
        ghost = propose(potential, second.state, -second.v, move, h, move.num_steps)
        there, here = (_chance_of_retry(acceptance(p.error)) for p in (ghost, first))
        odds = acceptance(second.error - math.log(there / here)) if there > 0 else 0.0
        evaluations += ghost.evaluations
    outcome = Outcome(accept_prob, _accepts(odds, rng), second.diverged(move), evaluations)
    return second.state if outcome.accepted else state, outcome


def step_size(move: Move, rng: np.random.Generator) -> float:
    return move.step_size * (1 + _JITTER * (2 * rng.random() - 1) if move.jitter else 1)


def _accepts(probability: float, rng: np.random.Generator) -> bool:
    return rng.random() < probability


def _wish_to_retry(accept_prob: float) -> float:
    """Only a hopeless proposal is worth the cost: it means the step is too long for this region."""
    return (1 - accept_prob) ** 20


def _chance_of_retry(accept_prob: float) -> float:
    return (1 - accept_prob) * _wish_to_retry(accept_prob)


class Proposal(NamedTuple):
    state: State
    v: np.ndarray
    error: float
    evaluations: int

    def diverged(self, move: Move) -> bool:
        return not math.isfinite(self.error) or (move.kicks and self.error > _DIVERGENCE)


def propose(
    potential: Function, state: State, v: np.ndarray, move: Move, h: float, steps: int
) -> Proposal:
    q, v, out = state.q.copy(), v.copy(), np.empty_like(state.out)
    addresses = potential.address, potential.work_address
    psi, change, evaluations = compiled(trajectory, TRAJECTORY)(
        *addresses, q, v, state.out, out, move.start, h, steps, move.kicks
    )
    potential.raise_pending()
    error = psi - state.psi + change
    # Far out, rounding can give a density any value. This is fair, as the reverse is refused too.
    is_spurious = move.retries and error < -_DIVERGENCE
    return Proposal(State(q, psi, out), v, math.inf if is_spurious else error, evaluations)
