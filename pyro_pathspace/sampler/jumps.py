"""Moves on a path with several modes, each of which has a reference of its own.

A path belongs to the mode whose reference it is nearest to. An ordinary move is made about that
reference, and may not leave the mode. A jump whitens the path by that reference, and colours it by
another's at the same θ; the jump back undoes it, provided the path lands in that other mode.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import compress

import numpy as np

from ..compiler import Function
from ..reference.potential import Potential, Reference
from .integrator import acceptance
from .transition import Move, Outcome, State

_REMEMBERED = 500
Transition = Callable[[Function, State, Move, np.random.Generator], tuple[State, Outcome]]


class Jumps:
    """The ``references`` share one metric. States come and go in the coordinates of ``own``."""

    def __init__(self, own: Potential, references: Sequence[Reference]) -> None:
        self.own, self.references = own, list(references)
        self._modes = [Potential(own.layout, own.density, each) for each in references]
        self.evaluations = 3 * own.cost
        """Of the model in a jump, roughly."""
        self.chances: deque[float] = deque(maxlen=_REMEMBERED)
        """Of the latest jumps' being accepted."""

    def centres(self) -> np.ndarray:
        return np.array([State.at(mode, np.zeros(mode.input_size)).x for mode in self._modes])

    def still_needed(self, xs: Iterable[np.ndarray]) -> Jumps | None:
        """Given a chain without jumps: the modes that it keeps coming back to count as one."""
        labels = np.array([self._nearest(x)[0] for x in xs])
        arrivals = labels[np.flatnonzero(np.diff(labels, prepend=-1))]
        is_kept = np.bincount(arrivals, minlength=len(self._modes)) < 2
        is_kept[np.bincount(labels).argmax()] = True
        kept = [*compress(self.references, is_kept)]
        return Jumps(self.own, kept) if len(kept) > 1 else None

    def _nearest(self, x: np.ndarray) -> tuple[int, np.ndarray]:
        whitened = [mode.locate(x) for mode in self._modes]
        number = int(np.nan_to_num([r @ r for r in whitened], nan=np.inf).argmin())
        return number, whitened[number]

    def _in_its_mode(self, state: State) -> tuple[int, State]:
        number, q = self._nearest(state.x)
        q[self.own.unused] = state.q[self.own.unused]
        return number, State.at(self._modes[number], q)

    def _landed(self, potential: Function, there: State, number: int) -> State | None:
        """None unless it lies in that mode."""
        if not there.is_valid or self._nearest(there.x)[0] != number:
            return None
        q = self.own.locate(there.x)
        q[self.own.unused] = there.q[self.own.unused]
        state = State.at(potential, q)
        return state if state.is_valid and state.is_at(there.x) else None

    def within_mode(
        self, make: Transition, state: State, move: Move, rng: np.random.Generator
    ) -> tuple[State, Outcome]:
        number, here = self._in_its_mode(state)
        there, outcome = make(self._modes[number], here, move, rng)
        landed = self._landed(self.own, there, number) if outcome.accepted else None
        return landed or state, outcome._replace(
            accepted=landed is not None, evaluations=outcome.evaluations + 2
        )

    def jump(self, potential: Function, state: State, rng: np.random.Generator) -> State:
        """The target's ``potential`` is ``own``, unless it has been tempered."""
        (source, here), count = self._in_its_mode(state), len(self._modes)
        goal = (source + int(rng.integers(1, count))) % count
        there = State.at(self._modes[goal], here.q)
        if (landed := self._landed(potential, there, goal)) is None:
            self.chances.append(0.0)
            return state
        error = there.psi - here.psi
        if potential is not self.own:
            error += (landed.psi - self.own(landed.q)[0]) - (state.psi - self.own(state.q)[0])
        self.chances.append(acceptance(error))
        return landed if rng.random() < self.chances[-1] else state
