"""One Euler–Maruyama step of an SDE, and the differentiable solve built from it.

States here are always vectors with time leading, ``(T, *batch, d)`` or one step of that.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch.distributions import Transform

from ..compiler.loops import recur_adjoint, scan
from ..small_matrices import cholesky, diagonal, matmul, matvec, solve_lower
from .functionals import Callback, evaluate
from .lamperti import is_image


@dataclass(frozen=True, eq=False)
class Scheme:
    """The Euler step is taken in the *working* space: the state, or its Lamperti image."""

    drift: Callback
    scale: Callback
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
        return self._as_vector(evaluate(self.drift, "drift", t, v, v.shape))

    def scale_at(self, t: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        t, v = self._as_given(t), self._as_given(v)
        shape = v.shape if self.noise_dim is None else (*v.shape, self.noise_dim)
        return self._as_vector(evaluate(self.scale, "scale", t, v, shape))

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
        return _slope(self.to_working, v)

    def unit_drift(self, t: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        """Itô's formula, ``η' b + ½ η'' s²``, where ``η' s = ±1`` gives ``η'' s = -η' s'``."""
        correction = 0.5 * self.scale_at(t, v) * _slope(lambda u: self.scale_at(t, u), v)
        return self.lamperti_slope(v) * (self.drift_at(t, v) - correction)

    def step(
        self, y: torch.Tensor, t: torch.Tensor, dt: torch.Tensor, dw: torch.Tensor
    ) -> torch.Tensor:
        if self.lamperti is not None:
            return y + self.unit_drift(t, self.from_working(y)) * dt + dw
        return y + self.drift_at(t, y) * dt + self.times(self.scale_at(t, y), dw)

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


def _slope(function: Callable[[torch.Tensor], torch.Tensor], v: torch.Tensor) -> torch.Tensor:
    """The derivative of an elementwise function; differentiable if the function's value is."""
    differentiable = function(v).requires_grad
    with torch.enable_grad():
        probe = v.clone() if v.requires_grad and differentiable else v.detach().requires_grad_()
        return gradient_of_sum(function(probe), probe, create_graph=differentiable)


def gradient_of_sum(values: torch.Tensor, leaf: torch.Tensor, **options: Any) -> torch.Tensor:
    if not values.requires_grad:
        return torch.zeros_like(leaf)
    (gradient,) = torch.autograd.grad(values.sum(), leaf, allow_unused=True, **options)
    return torch.zeros_like(leaf) if gradient is None else gradient


def step_jacobian(after: torch.Tensor, leaf: torch.Tensor) -> torch.Tensor:
    """``∂after[t, ..., i] / ∂leaf[t, ..., j]`` for all steps at once."""
    rows = [gradient_of_sum(row, leaf, retain_graph=True) for row in after.unbind(-1)]
    return torch.stack(rows, -2)


def solve(
    step: Callable[..., torch.Tensor], start: torch.Tensor, inputs: Sequence[torch.Tensor]
) -> torch.Tensor:
    """``start`` and each ``state = step(state, *inputs[t])``, differentiable once.

    Only the forward pass is a nonlinear loop. The gradient comes from all steps taken at once,
    joined by a linear recurrence in their Jacobians: the discrete Malliavin derivative.
    """
    with torch.no_grad():
        states = scan(step, start, inputs)
    if len(states) == 1:
        return start.unsqueeze(0)
    if not step(start, *(values[0] for values in inputs)).requires_grad:
        return states
    before = states[:-1].detach().requires_grad_()
    after = step(before, *inputs)
    return _Solution.apply(states, step_jacobian(after, before), start, after)  # type: ignore[no-any-return]


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, states: torch.Tensor, jacobian: torch.Tensor, *_: torch.Tensor
    ) -> torch.Tensor:
        ctx.save_for_backward(jacobian)
        return states.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (jacobian,) = ctx.saved_tensors
        adjoint = recur_adjoint(jacobian, gradient[1:])
        return None, None, gradient[0] + matvec(jacobian[0].mT, adjoint[0]), adjoint
