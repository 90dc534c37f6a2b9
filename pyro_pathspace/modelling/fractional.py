"""Fractional Brownian motion on a regular mesh, by circulant embedding (Davies & Harte).

The covariance of ``n`` increments is the corner of a circulant matrix of size ``2n``, which the
Hartley transform diagonalises. So each step takes two standard normals.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from pyro.poutine.runtime import effectful

from ..compiler import active_tracer
from ..compiler.fourier import hartley
from .data import as_tensor
from .mesh import Mesh
from .pins import OutsideSupport

_LARGEST_DENSE = 4000


def fractional_motion(noise: torch.Tensor, times: Any, hurst: torch.Tensor | float) -> torch.Tensor:
    """Exact fractional Brownian motion, zero at ``times[0]``, in ``O(T log T)``.

    Its covariance is ``(s^2H + t^2H - |t - s|^2H) / 2``, and it is differentiable in ``H``.

    :param noise: The value of a ``BrownianPathPrior(times, state_dim=2)`` site, ``(..., T, 2)``.
    :param times: Equally spaced times.
    :param hurst: ``H``, between 0 and 1. It broadcasts against the batch.
    :returns: ``(..., T)``.
    """
    mesh = Mesh.of(times)
    if noise.shape[-2:] != (len(mesh), 2):
        raise ValueError(
            f"noise must end in shape ({len(mesh)}, 2), not {tuple(noise.shape)}: circulant "
            "embedding takes two normals a step. Sample BrownianPathPrior(times, state_dim=2)."
        )
    announce_long_memory()
    increments = FractionalNoise(mesh, hurst).colour(noise.mT.diff().flatten(-2))
    return torch.nn.functional.pad(increments.cumsum(-1), (1, 0))


@effectful(type="fractional_motion")
def announce_long_memory() -> bool:
    """Lets a forecast see that the model has long memory."""
    return True


class FractionalNoise:
    """The increments of fractional Brownian motion, along the last axis."""

    def __init__(self, mesh: Mesh, hurst: torch.Tensor | float) -> None:
        steps = mesh.steps
        slack = 1e-3 * steps.mean() if steps.size else 0.0  # float32 times are this uneven
        if not steps.size or np.abs(mesh.times - np.linspace(*_ends(mesh), axis=-1)).max() > slack:
            raise ValueError(
                "Fractional noise needs a regular mesh of at least two nodes. Use equally spaced "
                "times, and mask the observations that are missing."
            )
        self.count, self._step = steps.shape[-1], float(steps.mean())
        self._hurst = torch.as_tensor(hurst, dtype=torch.float64).unsqueeze(-1)
        inside = (self._hurst > 0) & (self._hurst < 1)
        if active_tracer.get() is None and not self._hurst.requires_grad and not inside.all():
            raise OutsideSupport(
                f"hurst must lie between 0 and 1, not {as_tensor(hurst).tolist()}."
            )
        self._hurst = torch.where(inside, self._hurst, math.nan)

    def _correlations(self) -> torch.Tensor:
        """At lags 0 to ``count``. ``expm1`` avoids taking differences of huge powers."""
        lags, power = torch.arange(1, self.count + 1, dtype=torch.float64), 2 * self._hurst
        rises = (power * lags.log()).exp() * (power * lags.reciprocal().log1p()).expm1()
        one = torch.ones_like(power)
        return 0.5 * torch.cat([-one, one, rises], -1).diff()

    def _eigenvalues(self) -> torch.Tensor:
        row = self._correlations()
        return hartley(torch.cat([row, row[..., 1:-1].flip(-1)], -1)).clamp(min=1e-300)

    def _stretch(self) -> torch.Tensor:
        """From a Brownian increment's standard deviation to a fractional one's."""
        return ((self._hurst - 0.5) * math.log(self._step)).exp()

    def colour(self, white: torch.Tensor) -> torch.Tensor:
        """The increments that ``2 count`` Brownian increments give, as Fourier coefficients."""
        roots = self._eigenvalues().sqrt() * (self._stretch() / math.sqrt(2 * self.count))
        return hartley(roots * white.double())[..., : self.count].to(white.dtype)

    def condition(self, white: torch.Tensor, increments: torch.Tensor) -> torch.Tensor:
        """Turns a prior draw ``white`` into a draw given that it colours to ``increments``."""
        values, count = self._eigenvalues(), self.count

        def filtered(x: torch.Tensor, gains: torch.Tensor) -> torch.Tensor:
            return hartley(gains * hartley(torch.nn.functional.pad(x, (0, count)))) / (2 * count)

        # Conjugate gradients on the Toeplitz covariance, preconditioned by the circulant one.
        left = (increments - self.colour(white)).double() / self._stretch()
        solution, direction = torch.zeros_like(left), torch.zeros_like(left)
        size, enough = torch.ones_like(left[..., :1]), 1e-26 * left.square().sum(-1)
        for _ in range(500):
            if not (left.square().sum(-1) > enough).any():
                break
            guess = filtered(left, 1 / values)[..., :count]
            size, before = (left * guess).sum(-1, keepdim=True), size
            direction = guess + (size / before).nan_to_num() * direction
            image = filtered(direction, values)[..., :count]
            length = (size / (direction * image).sum(-1, keepdim=True)).nan_to_num()
            solution, left = solution + length * direction, left - length * image
        change = hartley(torch.nn.functional.pad(solution, (0, count)))
        return white + (change * (values / (2 * count)).sqrt()).to(white.dtype)

    def log_prob(self, increments: torch.Tensor) -> torch.Tensor:
        """By a dense factorisation, which the kernels have no need of."""
        if self.count > _LARGEST_DENSE:
            raise ValueError(
                f"The density of fractional noise is computed for at most {_LARGEST_DENSE:,} "
                "steps. Use PathspaceHMC or DiffusionReparam, which do without it."
            )
        lags = torch.arange(self.count)
        correlation = self._correlations()[..., (lags[:, None] - lags).abs()]
        root = torch.linalg.cholesky(correlation) * (self._stretch() * self._step**0.5)[..., None]
        law = torch.distributions.MultivariateNormal(
            torch.zeros_like(root[..., 0]), scale_tril=root, validate_args=False
        )
        return law.log_prob(increments.double()).to(increments.dtype)  # type: ignore[no-any-return]


def _ends(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, int]:
    first = mesh.times[..., 0]
    return first, first + mesh.steps.mean() * (len(mesh) - 1), len(mesh)
