"""Holds a reference for each of a path's modes, and runs the moves among them as native code."""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import compress
from typing import Any

import numpy as np

from ..compiler import Function
from ..compiler.batches import link_to
from ..compiler.routine import compile_routines
from ..reference.potential import Potential, Reference
from .dice import dice_of
from .mode_moves import (
    ROOMS,
    TO_STAY_IN_MODE,
    Atlas,
    Chart,
    enter,
    iterations,
    jump,
    leave,
    nearest,
)
from .native import blank_like
from .transition import TALLIED, Move, Outcome, State

_REMEMBERED = 500
Transition = Callable[[Function, State, Move, np.random.Generator], tuple[State, Outcome]]


@functools.cache
def routines() -> dict[Any, Callable[..., Any]]:
    wanted = nearest, enter, leave, jump, iterations
    return dict(zip(wanted, compile_routines(*wanted), strict=True))


def _chart(potential: Potential) -> Chart:
    return Chart(link_to(potential), link_to(potential.inverse))


def _spare_for(state: State) -> np.ndarray:
    return np.empty(ROOMS * (len(state.q) + len(state.out)))


class Jumps:
    """The ``references`` share one metric. States come and go in the coordinates of ``own``."""

    def __init__(self, own: Potential, references: Sequence[Reference]) -> None:
        self.own, self.references = own, list(references)
        self._modes = [Potential(own.layout, own.density, each) for each in references]
        self._is_unused = 1.0 * np.isin(np.arange(own.input_size), own.unused)
        self.chances: deque[float] = deque(maxlen=_REMEMBERED)
        """Of the latest jumps' being accepted, when they were made one by one."""

    @property
    def atlas(self) -> Atlas:
        return Atlas(_chart(self.own), [*map(_chart, self._modes)], self._is_unused)

    def _run(self, routine: Callable[..., Any], *arguments: Any) -> Any:
        found = routines()[routine](self.atlas, *arguments)
        self.own.raise_pending()
        return found

    def centres(self) -> np.ndarray:
        return np.array([State.at(mode, np.zeros(mode.input_size)).x for mode in self._modes])

    def still_needed(self, xs: Iterable[np.ndarray]) -> Jumps | None:
        """Given a chain without jumps: the modes that it keeps coming back to count as one."""
        labels = np.ravel([self._run(nearest, x, np.empty(len(x))) for x in xs])
        arrivals = labels[np.flatnonzero(np.diff(labels, prepend=-1))]
        is_kept = np.bincount(arrivals, minlength=len(self._modes)) < 2
        is_kept[np.bincount(labels).argmax()] = True
        kept = [*compress(self.references, is_kept)]
        return Jumps(self.own, kept) if len(kept) > 1 else None

    def within_mode(
        self, make: Transition, state: State, move: Move, rng: np.random.Generator
    ) -> tuple[State, Outcome]:
        here, landed = blank_like(state), blank_like(state)
        number, psi = self._run(enter, state, here)
        there, outcome = make(self._modes[number], here._replace(psi=psi), move, rng)
        (psi,) = (
            self._run(leave, link_to(self.own), there, number, landed)
            if outcome.accepted
            else (math.nan,)
        )
        outcome = outcome._replace(
            accepted=math.isfinite(psi), evaluations=outcome.evaluations + TO_STAY_IN_MODE
        )
        return landed._replace(psi=psi) if outcome.accepted else state, outcome

    def jump(
        self, potential: Function, state: State, rng: np.random.Generator
    ) -> tuple[State, Outcome]:
        """The target's ``potential`` is ``own``, unless it has been tempered."""
        target, landed = (link_to(potential), potential is not self.own), blank_like(state)
        psi, *found = self._run(jump, *target, state, dice_of(rng), landed, _spare_for(state))
        self.chances.append((outcome := Outcome(*found)).accept_prob)
        return landed._replace(psi=psi) if outcome.accepted else state, outcome

    def iterate(
        self,
        state: State,
        moves: Sequence[Move],
        rng: np.random.Generator,
        sweeps: int,
        count: int,
        trail: np.ndarray,
    ) -> tuple[State, np.ndarray]:
        """As ``native.iterate``."""
        end, tallies = (
            State(state.q.copy(), state.psi, state.out.copy()),
            np.zeros((count, TALLIED)),
        )
        (psi,) = self._run(
            iterations, end, moves, sweeps, dice_of(rng), _spare_for(state), tallies, trail, count
        )
        return end._replace(psi=psi), tallies
