"""One Euler–Maruyama step of an SDE.

States here are always vectors with time leading, ``(T, *batch, d)`` or one step of that.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch.distributions import Transform

from ..compiler.solve import gradient_of_sum
from ..small_matrices import cholesky, diagonal, matmul, matvec, solve_lower
from .callbacks import Coefficient
from .lamperti import is_image


@dataclass(frozen=True, eq=False)
class Scheme:
    """The Euler step is taken in the *working* space: the state, or its Lamperti image."""

    drift: Coefficient
    scale: Coefficient
    is_vector: bool
    noise_dim: int | None
    lamperti: Transform | None

    @property
    def is_matrix(self) -> bool:
        return self.noise_dim is not None

    def _as_given(self, v: torch.Tensor) -> torch.Tensor:
        return v if self.is_vector else v.squeeze(-1)

    def _as_vector(self, v: torch.Tensor) -> torch.Tensor:
        return v if self.is_vector else v.unsqueeze(-1)

    def drift_at(self, t: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        t, v = self._as_given(t), self._as_given(v)
        return self._as_vector(self.drift.broadcast(t, v, v.shape))

    def scale_at(self, t: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        t, v = self._as_given(t), self._as_given(v)
        shape = v.shape if self.noise_dim is None else (*v.shape, self.noise_dim)
        return self._as_vector(self.scale.broadcast(t, v, shape))

    def root_at(self, t: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        """A diagonal or lower-triangular square root of the noise's covariance."""
        scale = self.scale_at(t, v)
        return cholesky(matmul(scale, scale.mT)) if self.is_matrix else scale

    def times(self, root: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
        return matvec(root, values) if self.is_matrix else root * values

    def over(self, root: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
        return solve_lower(root, values) if self.is_matrix else values / root

    def log_stretch(self, root: torch.Tensor) -> torch.Tensor:
        return (diagonal(root) if self.is_matrix else root.abs()).log()

    def to_working(self, v: torch.Tensor) -> torch.Tensor:
        return v if self.lamperti is None else self._as_vector(self.lamperti(self._as_given(v)))

    def from_working(self, y: torch.Tensor) -> torch.Tensor:
        return y if self.lamperti is None else self._as_vector(self.lamperti.inv(self._as_given(y)))

    def is_state(self, y: torch.Tensor) -> torch.Tensor:
        if self.lamperti is None:
            return torch.ones_like(y, dtype=torch.bool)
        return self._as_vector(is_image(self.lamperti, self._as_given(y)))

    def lamperti_slope(self, v: torch.Tensor) -> torch.Tensor:
        return slope_of(self.to_working, v)

    def unit_drift(self, t: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        """Itô's formula, ``η' b + ½ η'' s²``, where ``η' s = ±1`` gives ``η'' s = -η' s'``."""
        correction = 0.5 * self.scale_at(t, v) * slope_of(lambda u: self.scale_at(t, u), v)
        return self.lamperti_slope(v) * (self.drift_at(t, v) - correction)

    def step(
        self, y: torch.Tensor, t: torch.Tensor, dt: torch.Tensor, dw: torch.Tensor
    ) -> torch.Tensor:
        if self.lamperti is not None:
            return y + self.unit_drift(t, self.from_working(y)) * dt + dw
        return y + self.drift_at(t, y) * dt + self.times(self.scale_at(t, y), dw)

    def loading(
        self, y: torch.Tensor, t: torch.Tensor, dt: torch.Tensor, dw: torch.Tensor
    ) -> torch.Tensor:
        """The step's derivative in its standardised noise: a matrix, or only its diagonal."""
        scale = self.scale_at(t, y) if self.lamperti is None else torch.ones_like(y)
        return scale * (dt.sqrt().unsqueeze(-1) if self.is_matrix else dt.sqrt())

    def innovations(
        self, t: torch.Tensor, dt: torch.Tensor, path: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Each step's standardised noise, and the log of the factor by which it was stretched."""
        left = path[:-1]
        if self.lamperti is not None:
            noise = self.to_working(path).diff(dim=0) - self.unit_drift(t, left) * dt
            return noise, -self.lamperti_slope(path[1:]).abs().log()
        root = self.root_at(t, left)
        noise = self.over(root, path.diff(dim=0) - self.drift_at(t, left) * dt)
        return noise, self.log_stretch(root)


def log_normal(noise: torch.Tensor, dt: torch.Tensor) -> torch.Tensor:
    """Log density of Brownian increments, entry by entry."""
    return -0.5 * (noise * noise / dt + (2 * math.pi * dt).log())


def slope_of(function: Callable[[torch.Tensor], torch.Tensor], v: torch.Tensor) -> torch.Tensor:
    """The derivative of an elementwise function; differentiable if the function's value is."""
    differentiable = function(v).requires_grad
    with torch.enable_grad():
        probe = v.clone() if v.requires_grad and differentiable else v.detach().requires_grad_()
        return gradient_of_sum(function(probe), probe, create_graph=differentiable)
