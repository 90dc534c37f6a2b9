"""A nonlinear loop with a gradient. States are vectors along the last axis, with time first."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch

from .loops import apply_factor, recur_adjoint, scan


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
        return None, None, gradient[0] + apply_factor(jacobian[0].mT, adjoint[0]), adjoint
