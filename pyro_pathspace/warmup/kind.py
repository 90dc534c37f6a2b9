"""What warm-up and the kernel need from a kind of reference."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from ..layout import Layout
from ..reference.fit import Prober
from ..reference.modes import Rival
from ..reference.parameters import widen_to
from ..reference.potential import Potential, Reference
from ..sampler.chain import Gibbs
from ..sampler.options import Budget
from ..sampler.transition import State

Values = Mapping[str, torch.Tensor]


class Place(NamedTuple):
    """A reference, and where the chain is under it."""

    potential: Potential
    state: State


class Findings(NamedTuple):
    """Of the search."""

    settled: bool = True
    rival: Rival | None = None


@dataclass
class Window:
    """What is kept of the draws since the last refit."""

    total: np.ndarray
    parameters: list[np.ndarray] = field(default_factory=list)
    states: list[State] = field(default_factory=list)

    def mean(self) -> np.ndarray:
        return self.total / len(self.parameters)

    def widened(self, prober: Prober, reference: Reference, weight: float) -> Reference:
        if prober.layout.parameters == prober.layout.discrete:
            return reference
        draws = np.array(self.parameters)[:, prober.groups.shared]
        return reference._replace(metric=widen_to(reference.metric, draws, weight))


class Kind(Protocol):
    """A model compiled in some coordinates, and a way to fit a reference to it.

    It serves one chain at a time: a ``Place`` that it gives outdates those before.
    """

    name: str
    layout: Layout
    gibbs: Gibbs | None

    @property
    def budget(self) -> Budget: ...

    @property
    def is_native(self) -> bool: ...

    def search(
        self, starts: Sequence[np.ndarray], may_move: bool, rng: np.random.Generator
    ) -> tuple[Place, Findings]:
        """``starts`` are flat vectors of the target. Unless it ``may_move``, it keeps the first."""

    def refit(self, place: Place, window: Window, rng: np.random.Generator) -> tuple[Place, bool]:
        """Also says whether another kind might do better."""

    def is_fitted(self, potential: Potential) -> bool:
        """False if the paths have kept their prior as the reference."""

    def hides_a_tail(self, potential: Potential, rng: np.random.Generator) -> bool: ...

    def confirmed(self, place: Place) -> Place:
        """Compares native code with the model once more."""

    def draw(self, state: State) -> np.ndarray:
        """The values to hand out."""

    def values_at(self, x: np.ndarray) -> dict[str, torch.Tensor]: ...

    def locate(self, values: Values) -> np.ndarray: ...

    def stored(self, potential: Potential) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Facts and arrays, for a checkpoint."""

    def restored(self, facts: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Potential: ...


def typical_point(
    potential: Potential, rng: np.random.Generator, otherwise: np.ndarray
) -> np.ndarray:
    """A rough path drawn from the reference: the smooth mean is not typical of the posterior."""
    size = potential.layout.size
    level = potential(np.zeros(size))[0]
    for shrink in (1.0, 1.0, 0.5, 0.2, 0.0):
        q = shrink * rng.standard_normal(size) * (np.arange(size) >= potential.layout.discrete)
        state = State.at(potential, q)
        if state.is_valid and state.psi < level + 10 + 0.5 * size:
            return state.x
    return otherwise
