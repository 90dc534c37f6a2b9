"""Backward passes that turn curvature into a Markov factor, in time linear in the mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from ..compiler import NativeFunction, Tracer
from ..compiler.loops import scan
from ..precision import default_dtype
from ..small_matrices import cholesky, diagonal, matmul, solve_lower_matrix

Tensors = Sequence[torch.Tensor]


class Compiled:
    """A torch function of several arrays, compiled on its first call and for those shapes."""

    def __init__(self, function: Callable[..., Tensors]) -> None:
        self._function = function
        self._native: NativeFunction | None = None

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        if self._native is None:
            tracer = Tracer(np.zeros(1))
            held = [tracer.parameter(str(k), np.array(a, np.float64)) for k, a in enumerate(arrays)]
            with default_dtype(torch.float64), tracer.recording():
                outputs, nothing = self._function(*held), torch.zeros(())
            self._shapes = [tuple(output.shape) for output in outputs]
            self._native = tracer.compile(nothing, outputs)
        for place, array in zip(self._native.parameters.values(), arrays, strict=True):
            place[...] = array
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        parts = np.split(self._native(np.zeros(1))[1], ends[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=True)]


def _inverse(lower: torch.Tensor) -> torch.Tensor:
    """The inverse of ``lower lowerᵀ``."""
    half = solve_lower_matrix(lower, torch.eye(lower.shape[-1]).expand(lower.shape))
    return matmul(half.mT, half)


def _scale_and_shear(covariance: torch.Tensor) -> Tensors:
    root = cholesky(covariance)
    scale = diagonal(root)
    return scale.log(), (root / scale.unsqueeze(-1)).tril(-1)


def tridiagonal(diagonals: torch.Tensor, links: torch.Tensor, least: torch.Tensor) -> Tensors:
    """Factor, log scale and shear for a precision with ``links[t]`` at row ``t``, column ``t - 1``.

    No pivot falls below ``least``, so where curvature is negative a step is at most as wide as
    the Brownian one.
    """

    def step(
        passed: torch.Tensor, own: torch.Tensor, link: torch.Tensor, floor: torch.Tensor
    ) -> torch.Tensor:
        if own.shape[-1] == 1:
            return link * link / torch.maximum(own - passed, floor.unsqueeze(-1))
        half = solve_lower_matrix(cholesky(own - passed, floor), link)
        return matmul(half.mT, half)

    backward = [values.flip(0) for values in (diagonals, links, least)]
    passed = scan(step, torch.zeros_like(links[0]), backward)[:-1].flip(0)
    covariance = _inverse(cholesky(diagonals - passed, least))
    return -matmul(covariance, links), *_scale_and_shear(covariance)


def riccati(
    of_state: torch.Tensor, of_noise: torch.Tensor, data: torch.Tensor, steps: torch.Tensor
) -> Tensors:
    """Feedback gain, log scale and shear of the noise, by a backward Kalman pass.

    ``of_state`` and ``of_noise`` are the steps' Jacobians, and ``data`` the data's curvature at
    the node where each step ends.
    """
    prior = torch.eye(of_noise.shape[-1]) / steps.unsqueeze(-1)

    def noise_law(
        ahead: torch.Tensor, a: torch.Tensor, b: torch.Tensor, own: torch.Tensor
    ) -> Tensors:
        reach = matmul(b.mT, ahead)
        return _inverse(cholesky(own + matmul(reach, b))), matmul(reach, a)

    def step(later: torch.Tensor, here: torch.Tensor, *linear: torch.Tensor) -> torch.Tensor:
        ahead, (a, b, own) = later + here, linear
        covariance, cross = noise_law(ahead, a, b, own)
        gain = -matmul(covariance, cross)
        closed = a + matmul(b, gain)  # Joseph's form, which rounding cannot make indefinite
        return matmul(closed.mT, matmul(ahead, closed)) + matmul(gain.mT, matmul(own, gain))

    backward = [values.flip(0) for values in (data, of_state, of_noise, prior)]
    later = scan(step, torch.zeros_like(data[0]), backward)[:-1].flip(0)
    covariance, cross = noise_law(later + data, of_state, of_noise, prior)
    return -matmul(covariance, cross) / steps.unsqueeze(-1), *_scale_and_shear(covariance)
