"""Maps from a state to unit volatility."""

from __future__ import annotations

from typing import Any

import torch
from torch.distributions import Transform, constraints


class _ScaledMap(Transform):
    domain = constraints.positive
    bijective = True

    def __init__(self, sigma: torch.Tensor | float = 1.0) -> None:
        super().__init__()
        self.sigma = sigma

    @property
    def sign(self) -> int:
        return 1

    def __eq__(self, other: Any) -> bool:
        return self is other

    __hash__ = object.__hash__


class LogLamperti(_ScaledMap):
    """``log(v) / sigma``, for the scale ``sigma * v``."""

    codomain = constraints.real

    def _call(self, x: torch.Tensor) -> torch.Tensor:
        return x.log() / self.sigma

    def _inverse(self, y: torch.Tensor) -> torch.Tensor:
        return (y * self.sigma).exp()

    def log_abs_det_jacobian(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return -(x * self.sigma).log()


class SqrtLamperti(_ScaledMap):
    """``2 sqrt(v) / sigma``, for the scale ``sigma * sqrt(v)``."""

    codomain = constraints.positive

    def _call(self, x: torch.Tensor) -> torch.Tensor:
        return x.sqrt() * (2 / self.sigma)

    def _inverse(self, y: torch.Tensor) -> torch.Tensor:
        root = y * (self.sigma / 2)
        return root * root

    def log_abs_det_jacobian(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        return -(x.sqrt() * self.sigma).log()


def is_image(lamperti: Transform, y: torch.Tensor) -> torch.Tensor:
    """Whether some state maps to ``y``."""
    if isinstance(lamperti, _ScaledMap):
        return lamperti.codomain.check(y)  # type: ignore[no-any-return]
    # A declared codomain can be too wide: a root followed by a scaling claims every real.
    y = y.detach()
    return (lamperti(lamperti.inv(y)) - y).abs() <= 1e-4 * (1 + y.abs())  # type: ignore[operator]
