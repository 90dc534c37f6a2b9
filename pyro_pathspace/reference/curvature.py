"""Measures the model's curvature along a path from differences of its gradient."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..compiler import Function
from ..layout import Guide, PathBlock
from .factorise import Compiled, banded, combs, riccati
from .gaussian import Markov, is_free, part_of

_PROBE = 1e-5  # in units of the reference's step


class Banded:
    """The Brownian precision plus the model's Hessian, folded into a block-tridiagonal band."""

    def __init__(self, block: PathBlock, density: Function) -> None:
        self._block, self._density = block, density
        self._factorise = Compiled(partial(banded, block))
        self._combs, self._free_count = combs(block), np.maximum(is_free(block).sum(0), 1)

    def fit(self, current: Markov, points: Sequence[np.ndarray]) -> Markov:
        def gradient(shift: np.ndarray | float) -> np.ndarray:
            return part_of(sum(self._density(x + shift)[1] for x in points), self._block)  # type: ignore[arg-type]

        size = _PROBE * np.exp(current.log_scale.sum(0) / self._free_count)
        products, base, shift = np.empty(self._combs.shape), gradient(0.0), np.zeros(len(points[0]))
        for comb, column in np.ndindex(products.shape[:2]):
            part_of(shift, self._block)[...] = size * self._combs[comb, column]
            products[comb, column] = (gradient(shift) - base) / (
                len(points) * size[:, column, None]
            )
        factor, log_scale, shear = self._factorise(products)
        return current._replace(factor=factor, log_scale=log_scale, shear=shear)


class Solve(NamedTuple):
    """A solve from driving noise, opened up. Arrays are time-first, with one axis of series."""

    states: np.ndarray
    noise: np.ndarray
    """The increments that drove it, steering included."""
    of_state: np.ndarray
    of_noise: np.ndarray
    data_gradient: np.ndarray


class Steering(Protocol):
    """The model's side of a steered block."""

    def open(self, x: np.ndarray, nudge: np.ndarray | float = 0.0) -> Sequence[np.ndarray]:
        """The fields of a ``Solve``."""

    def feedback(self) -> Guide: ...

    def steer(self, guide: Guide) -> None: ...


class Guided:
    """The counterpart for driving noise: a linear feedback, and the noise's spread under it."""

    def __init__(self, block: PathBlock, steering: Steering) -> None:
        self._block, self.steering = block, steering
        self._riccati = Compiled(riccati)

    def fit(self, current: Markov, points: Sequence[np.ndarray]) -> Markov:
        """Also leaves the best gain in ``self.gain``, for the caller to adopt or not."""
        solves = [Solve(*self.steering.open(x)) for x in points]
        states = np.array([solve.states for solve in solves])
        size = _PROBE * states.std(0).mean(0) + 1e-8 * np.abs(states).mean((0, 1)) + 1e-100
        data = np.zeros((*states.shape[1:], states.shape[-1]))
        for column, unit in enumerate(np.eye(states.shape[-1])):
            for x, solve in zip(points, solves, strict=True):
                change = (
                    Solve(*self.steering.open(x, size * unit)).data_gradient - solve.data_gradient
                )
                data[..., column] += change / size[:, column, None] / len(points)
        of_state, of_noise = (np.mean([solve[k] for solve in solves], 0) for k in (2, 3))
        steps = self._block.steps.T[..., None]
        self.gain, *factor = self._riccati(of_state, of_noise, _positive_part(data[1:]), steps)
        log_scale, shear = (np.concatenate([np.zeros_like(f[:1]), f]) for f in factor)
        return current._replace(log_scale=log_scale, shear=shear)

    def adopt_gain(self, markov: Markov, centre: np.ndarray) -> Markov:
        """Steers towards the path at ``centre``, which stays where it is."""
        solve = Solve(*self.steering.open(centre))
        tilt = self.steering.feedback().tilt
        tilt[1] = centre[: tilt.shape[1]]
        self.steering.steer(Guide(self.gain, solve.states[:-1], tilt))
        return markov._replace(mean=np.concatenate([markov.mean[:1], solve.noise.cumsum(0)]))


def _positive_part(matrices: np.ndarray) -> np.ndarray:
    matrices = np.nan_to_num(0.5 * (matrices + matrices.swapaxes(-1, -2)), posinf=0, neginf=0)
    observed = matrices.any((-1, -2))
    values, vectors = np.linalg.eigh(matrices[observed])
    matrices[observed] = (vectors * np.maximum(values, 0)[..., None, :]) @ vectors.swapaxes(-1, -2)
    return matrices
