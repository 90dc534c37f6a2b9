"""One Markov chain: where it is, how it moves, and what its last iteration did."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from operator import add

import numpy as np

from ..reference.potential import Potential
from .jumps import Jumps
from .mode_moves import JUMPING
from .native import NO_TRAIL, iterate, transition
from .options import Budget
from .transition import Move, Outcome, State
from .u_turn import until_u_turn

Gibbs = Callable[[np.ndarray], np.ndarray]
_BATCH = 20_000  # microseconds of native code
_WITH_JUMPS = 4  # more gradients in a sweep; and the inverses take one for each mode


@dataclass
class Tally:
    """What one iteration did. Acceptance is that of the last move, which moves the paths."""

    transitions: int = 0
    accepted: int = 0
    accept_prob: float = 0.0
    evaluations: int = 0
    diverged: bool = False

    def __add__(self, other: Tally) -> Tally:
        *counts, diverged = map(add, vars(self).values(), vars(other).values())
        return Tally(*counts, diverged=bool(diverged))  # type: ignore[misc]


@dataclass
class Chain:
    """An iteration is ``sweeps`` rounds of the user's Gibbs draw, a jump, and each move."""

    potential: Potential
    state: State
    moves: list[Move]
    rng: np.random.Generator
    gibbs: Gibbs | None = None
    sweeps: int = 1
    jumps: Jumps | None = None

    def __post_init__(self) -> None:
        self.tally = Tally()

    @property
    def _loops_natively(self) -> bool:
        is_tempered = self.jumps is not None and self.potential is not self.jumps.own
        return not (self.gibbs or is_tempered or any(move.doublings for move in self.moves))

    @property
    def needs_no_python(self) -> bool:
        """Within ``iterate``, which may then run on any thread."""
        return self._loops_natively and self.potential.is_native

    def iterate(self, sweeps: int, count: int = 1, trail: np.ndarray = NO_TRAIL) -> list[Tally]:
        """Iterations of so many sweeps. Each fills a row of any ``trail`` with its flat vector,
        and what the potential carries after that."""
        if self._loops_natively:
            run = self.jumps.iterate if self.jumps else partial(iterate, self.potential)
            self.state, rows = run(self.state, self.moves, self.rng, sweeps, count, trail)
            cost = self.potential.cost
            return [
                Tally(int(transitions), int(accepted), accept_prob, int(calls) * cost, lost > 0)
                for transitions, accepted, accept_prob, calls, lost in rows.tolist()
            ]
        tallies = [Tally() for _ in range(count)]
        for number, self.tally in enumerate(tallies):
            for _ in range(sweeps):
                self._sweep()
            if trail.size:
                trail[number] = self.state.out[len(self.state.q) :]
        return tallies

    def batches(self, sweeps: int, count: int) -> Iterator[tuple[np.ndarray, list[Tally]]]:
        """So many iterations, as trails with their tallies. No batch takes long, or much room."""
        most = max(int(_BATCH / self.microseconds(sweeps)), 1)
        for done in range(0, count, most):
            trail = self.new_trail(min(most, count - done))
            yield trail, self.iterate(sweeps, len(trail), trail)

    def microseconds(self, sweeps: int) -> float:
        """Modelled, and at most."""
        steps = sum(move.share * move.num_steps * 2**move.doublings for move in self.moves)
        budget = Budget.of(len(self.state.q), self.potential)
        return sweeps * (budget.transition(steps) + self.overhead)

    @property
    def overhead(self) -> float:
        """Of a sweep, in microseconds."""
        if self.jumps is None:
            return 0.0
        gradient = Budget.of(len(self.state.q), self.potential).gradient
        return (_WITH_JUMPS + len(self.jumps.references)) * gradient

    def new_trail(self, count: int) -> np.ndarray:
        return np.empty((count, len(self.state.out) - len(self.state.q)))

    def _sweep(self) -> None:
        self.begin_sweep()
        for k, move in enumerate(self.moves):
            if move.share == 1 or self.rng.random() < move.share:
                self.advance(k)

    def begin_sweep(self) -> None:
        if self.gibbs is not None:
            self.place(self.gibbs(self.state.x), "the values from gibbs_fn")
        if self.jumps is None:
            return
        if self.rng.random() < JUMPING:
            self.state, outcome = self.jumps.jump(self.potential, self.state, self.rng)
        else:  # a move that may cross a low pass; in a distant mode its failure means nothing
            self.state, outcome = transition(self.potential, self.state, self.moves[-1], self.rng)
        self.tally.evaluations += outcome.evaluations * self.potential.cost

    def advance(self, k: int) -> Outcome:
        make = until_u_turn if self.moves[k].doublings else transition
        if self.jumps is not None and self.potential is self.jumps.own:
            self.state, outcome = self.jumps.within_mode(make, self.state, self.moves[k], self.rng)
        else:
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
