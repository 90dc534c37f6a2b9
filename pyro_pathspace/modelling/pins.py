"""Nodes of a path that hold given values, and the supports and transforms that follow."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch.distributions import Transform, biject_to, constraints, transform_to


class OutsideSupport(ValueError):
    """The values are impossible under the model; to a sampler, a proposal to reject."""


class Gaps:
    """Where each node lies between pins. Arrays have time last; the first node is pinned.

    Each is made when it is first needed: a path with no later pin needs none.
    """

    def __init__(self, pinned: np.ndarray, times: np.ndarray) -> None:
        self.pinned, self._times = np.broadcast_arrays(pinned, times)

    @cached_property
    def previous(self) -> np.ndarray:
        nodes = np.arange(self.pinned.shape[-1])
        return np.maximum.accumulate(np.where(self.pinned, nodes, 0), -1)

    @cached_property
    def closed(self) -> np.ndarray:
        """Whether there is a pin at or after the node."""
        return np.logical_or.accumulate(self.pinned[..., ::-1], -1)[..., ::-1].copy()

    @cached_property
    def following(self) -> np.ndarray:
        nodes = np.arange(self.pinned.shape[-1])
        ahead = np.where(self.pinned, nodes, len(nodes))[..., ::-1]
        return np.where(self.closed, np.minimum.accumulate(ahead, -1)[..., ::-1], self.previous)

    @cached_property
    def elapsed(self) -> np.ndarray:
        return np.asarray(self._times - np.take_along_axis(self._times, self.previous, -1))

    @cached_property
    def remaining(self) -> np.ndarray:
        ends = np.take_along_axis(self._times, self.following, -1)
        return np.where(self.closed, ends - self._times, np.inf)

    @cached_property
    def fraction(self) -> np.ndarray:
        return np.asarray(self.elapsed / np.where(self.pinned, 1.0, self.elapsed + self.remaining))

    @cached_property
    def steps(self) -> np.ndarray:
        return np.diff(self._times)

    def line(self, values: torch.Tensor) -> torch.Tensor:
        """Joins the values at the pins by straight lines, level after the last."""
        shape = np.broadcast_shapes(values.shape, self.pinned.shape)
        if not self.pinned[..., 1:].any():
            return values[..., :1].expand(shape)
        left, right = (
            values.expand(shape).gather(-1, torch.from_numpy(index).expand(shape))
            for index in (self.previous, self.following)
        )
        return left + torch.as_tensor(self.fraction, dtype=values.dtype) * (right - left)

    def log_density_of_closing(self) -> np.ndarray:
        """Log density of Brownian motion being back at zero at every pin."""
        lengths = np.where(self.pinned[..., 1:], self.elapsed[..., :-1] + self.steps, 0.5 / np.pi)
        return np.asarray(-0.5 * np.log(2 * np.pi * lengths).sum(-1))


class PinnedPaths(constraints.Constraint):
    """Paths that equal ``values`` where ``pinned``, and lie in ``state_space`` elsewhere."""

    def __init__(
        self,
        pinned: torch.Tensor,
        values: torch.Tensor,
        event_dim: int,
        state_space: constraints.Constraint = constraints.real,
    ) -> None:
        self.pinned, self.values, self.state_space = pinned, values, state_space
        self.event_dim = event_dim
        super().__init__()

    def check(self, value: torch.Tensor) -> torch.Tensor:
        inside = torch.where(self.pinned, self.on_pins(value), self.state_space.check(value))
        return inside.flatten(-self.event_dim).all(-1)

    def on_pins(self, value: torch.Tensor) -> torch.Tensor:
        # Draws may have been stored in float32 since the pins were computed.
        return (value - self.values).abs() <= 1e-6 * self.values.abs()

    def __repr__(self) -> str:
        return "PinnedPaths()"


class FillPins(Transform):
    """Maps a flat vector of free values to a path.

    An entry that is pinned in only some members of a batch stays in the vector. The log Jacobian
    gives it a standard normal density there, so that a sampler or guide has a proper target.
    """

    bijective = True
    domain = constraints.real_vector

    def __init__(self, support: PinnedPaths, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self.codomain = self._support = support
        self._event_shape = support.pinned.shape[-support.event_dim :]
        pinned = support.pinned.flatten(-support.event_dim)
        self._kept = (~pinned.reshape(-1, pinned.shape[-1]).all(0)).nonzero()[:, 0]
        self._unused = pinned[..., self._kept]
        self._to_state = biject_to(support.state_space)

    def with_cache(self, cache_size: int = 1) -> FillPins:
        return FillPins(self._support, cache_size)

    def _call(self, x: torch.Tensor) -> torch.Tensor:
        flat = x.new_zeros((*x.shape[:-1], self._event_shape.numel()))
        path = flat.index_copy(-1, self._kept, self._to_state(x)).unflatten(-1, self._event_shape)
        return torch.where(self._support.pinned, self._support.values.detach().to(x.dtype), path)

    def _inverse(self, y: torch.Tensor) -> torch.Tensor:
        free = self._to_state.inv(y.flatten(-len(self._event_shape))[..., self._kept])
        return free.masked_fill(self._unused, 0.0)

    def log_abs_det_jacobian(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        stretch = self._to_state.log_abs_det_jacobian(x, self._to_state(x))
        return torch.where(self._unused, -0.5 * (x * x + math.log(2 * math.pi)), stretch).sum(-1)

    def forward_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[:-1], *self._event_shape))

    def inverse_shape(self, shape: Any) -> torch.Size:
        return torch.Size((*shape[: -len(self._event_shape)], len(self._kept)))


biject_to.register(PinnedPaths, FillPins)
transform_to.register(PinnedPaths, FillPins)
