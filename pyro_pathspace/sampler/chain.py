"""One Markov chain: where it is, how it moves, and what its last iteration did."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..reference.potential import Potential
from .transition import Move, Outcome, State, transition
from .u_turn import until_u_turn

Gibbs = Callable[[np.ndarray], np.ndarray]


@dataclass
class Tally:
    """What one iteration did. Acceptance is that of the last move, which moves the paths."""

    transitions: int = 0
    accepted: int = 0
    accept_prob: float = 0.0
    evaluations: int = 0
    diverged: bool = False


@dataclass
class Chain:
    """An iteration is ``sweeps`` rounds of the user's Gibbs draw and each move in turn."""

    potential: Potential
    state: State
    moves: list[Move]
    rng: np.random.Generator
    gibbs: Gibbs | None = None
    sweeps: int = 1

    def __post_init__(self) -> None:
        self.tally = Tally()

    def iterate(self, times: int = 1) -> None:
        self.tally = Tally()
        for _ in range(times * self.sweeps):
            self.sweep()

    def sweep(self) -> None:
        self.draw_held()
        for k, move in enumerate(self.moves):
            if move.share == 1 or self.rng.random() < move.share:
                self.advance(k)

    def draw_held(self) -> None:
        if self.gibbs is not None:
            self.place(self.gibbs(self.state.x), "the values from gibbs_fn")

    def advance(self, k: int) -> Outcome:
        make = until_u_turn if self.moves[k].doublings else transition
        self.state, outcome = make(self.potential, self.state, self.moves[k], self.rng)
        tally = self.tally
        tally.evaluations += outcome.evaluations * self.potential.cost
        tally.diverged |= outcome.diverged
        if k == len(self.moves) - 1:
            tally.transitions += 1
            tally.accepted += outcome.accepted
            tally.accept_prob += outcome.accept_prob
        return outcome

    def place(self, x: np.ndarray, origin: str) -> None:
        state = state_for(self.potential, x, self.rng)
        self.tally.evaluations += self.potential.cost
        if not state.is_valid:
            raise ValueError(f"The model's log density or its gradient is not finite at {origin}.")
        if not state.is_at(x):
            raise ValueError(
                f"The fitted reference cannot represent {origin}: they are too far from what "
                "warm-up saw. Run a longer warm-up, or use reference='prior'."
            )
        self.state = state


def state_for(potential: Potential, x: np.ndarray, rng: np.random.Generator) -> State:
    q = potential.locate(x)
    q[potential.unused] = rng.standard_normal(len(potential.unused))
    return State.at(potential, q)
