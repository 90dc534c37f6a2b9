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
_JITTER = 0.2


class State(NamedTuple):
    """A position with its evaluation. The arrays are never changed."""

    q: np.ndarray
    psi: float
    out: np.ndarray
    """The gradient of Ψ, then the model's own flat vector."""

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
        return self.out[len(self.q) :]

    @property
    def is_valid(self) -> bool:
        return math.isfinite(self.psi) and bool(np.isfinite(self.out).all())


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


class Outcome(NamedTuple):
    accept_prob: float
    accepted: bool
    diverged: bool
    evaluations: int


def transition(
    potential: Function, state: State, move: Move, rng: np.random.Generator
) -> tuple[State, Outcome]:
    h = move.step_size * (1 + _JITTER * (2 * rng.random() - 1) if move.jitter else 1)
    q, v, out = state.q.copy(), rng.standard_normal(move.stop - move.start), np.empty_like(state.out)
    psi, change, evaluations = compiled(trajectory, TRAJECTORY)(
        potential.address,
        potential.work_address,
        q,
        v,
        state.out,
        out,
        move.start,
        h,
        move.num_steps,
        move.kicks,
    )
    potential.raise_pending()
    error = psi - state.psi + change
    accept_prob = acceptance(error)
    accepted = rng.random() < accept_prob
    diverged = not math.isfinite(error) or (move.kicks and error > _DIVERGENCE)
    outcome = Outcome(accept_prob, accepted, diverged, evaluations)
    return State(q, psi, out) if accepted else state, outcome
