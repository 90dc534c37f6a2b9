"""The backward pass of a linear-quadratic smoother, with its gradient. Time is the first axis.

A deviation δ from a nominal path moves as ``δ' = A δ + c + B η``, where ``η`` is the deviation of
standard normal noise from its nominal value. The *cost to go* from a node, ``½ δᵀP δ - pᵀδ``, is
minus the log probability of the data from there on.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch

from ..compiler.loops import scan_several
from ..small_matrices import cholesky, diagonal, matmul, matvec, solve_lower_matrix


class Steps(NamedTuple):
    transition: torch.Tensor
    """``A``."""
    defect: torch.Tensor
    """``c``: how far the step from the nominal path misses its next node."""
    loading: torch.Tensor
    """``B``."""
    noise_pull: torch.Tensor
    """The gradient of the noise's own log density."""
    precision: torch.Tensor
    pull: torch.Tensor
    """The curvature and gradient of the data's log density, at the node where the step ends."""


class Conditional(NamedTuple):
    """The noise given the data: ``η = rootᵀ (shift - reach e + z)``, where ``e = δ' - B η``."""

    root: torch.Tensor
    reach: torch.Tensor
    shift: torch.Tensor

    @classmethod
    def of(
        cls, P: torch.Tensor, p: torch.Tensor, loading: torch.Tensor, noise_pull: torch.Tensor
    ) -> Conditional:
        eye, seen = torch.eye(loading.shape[-1], dtype=P.dtype), matmul(loading.mT, P)
        lower = cholesky(eye + matmul(seen, loading))
        root = solve_lower_matrix(lower, eye.expand(lower.shape))
        return cls(root, matmul(root, seen), matvec(root, matvec(loading.mT, p) + noise_pull))

    def log_det(self) -> torch.Tensor:
        return diagonal(self.root).prod(-1).log()


def _step(P: torch.Tensor, p: torch.Tensor, *given: torch.Tensor) -> tuple[Any, ...]:
    """From the cost of the data after a step's end, to that of the data after its start."""
    steps = Steps(*given)
    P, p = P + steps.precision, p + steps.pull
    noise = Conditional.of(P, p, steps.loading, steps.noise_pull)
    P, p = P - matmul(noise.reach.mT, noise.reach), p - matvec(noise.reach.mT, noise.shift)
    A = steps.transition
    earlier = matmul(A.mT, matmul(P, A))
    return 0.5 * (earlier + earlier.mT), matvec(A.mT, p - matvec(P, steps.defect)), noise


def smooth(steps: Steps) -> tuple[Conditional, torch.Tensor, torch.Tensor]:
    """Each step's noise given the data, and the cost at the first node of all later data."""
    nothing = torch.zeros_like(steps.precision[0]), torch.zeros_like(steps.pull[0])
    with torch.no_grad():
        backward = [values.flip(0) for values in steps]
        P, p = (x.flip(0) for x in scan_several(lambda *x: _step(*x)[:2], nothing, backward))
    *again, noise = _step(P[1:], p[1:], *steps)
    if again[0].requires_grad or again[1].requires_grad:
        with torch.no_grad():
            spread = matmul(steps.loading, noise.root.mT)
            closed = steps.transition - matmul(spread, matmul(noise.reach, steps.transition))
            drift = steps.defect + matvec(spread, noise.shift - matvec(noise.reach, steps.defect))
        P, p = _Costs.apply(P, p, closed, drift, *again)
    ends = P[1:] + steps.precision, p[1:] + steps.pull
    return Conditional.of(*ends, steps.loading, steps.noise_pull), P[0], p[0]


class _Costs(torch.autograd.Function):
    """Joins the steps' own gradients. By the envelope theorem, a change in one node's cost reaches
    the node before along the best path, ``δ' = closed δ + drift``, with the noise held as it is.
    """

    @staticmethod
    def forward(ctx: Any, P: Any, p: Any, closed: Any, drift: Any, *_: Any) -> tuple[Any, Any]:
        ctx.save_for_backward(closed, drift)
        return P.clone(), p.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_P: torch.Tensor, of_p: torch.Tensor) -> tuple[Any, ...]:
        def onward(M: Any, m: Any, closed: Any, drift: Any, own_M: Any, own_m: Any) -> list[Any]:
            m = matvec(closed, m)
            carried = matmul(closed, matmul(M, closed.mT)) - m.unsqueeze(-1) * drift.unsqueeze(-2)
            return [carried + own_M, m + own_m]

        inputs = [*ctx.saved_tensors, of_P[1:], of_p[1:]]
        M, m = scan_several(onward, [of_P[0], of_p[0]], inputs)
        return None, None, None, None, M[:-1], m[:-1]
