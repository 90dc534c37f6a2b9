"""The checked times of a path, however they were given."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from .data import as_tensor
from .times import Clock, read_times

MAX_NODES = 10_000_000


def check_size(nodes: float) -> None:
    if nodes > MAX_NODES:
        raise ValueError(
            f"The mesh would have {nodes:,.0f} nodes; the limit is {MAX_NODES:,}. Use fewer "
            "substeps or a larger max_step, and check that max_step is in the times' unit."
        )


@dataclass(frozen=True, eq=False)
class Mesh:
    """Checked times in float64, shaped ``(*batch, T)``, and the dtype of paths on them."""

    times: np.ndarray
    dtype: torch.dtype
    clock: Clock
    grid: Any = None
    """The ``TimeGrid`` that it came from, if any."""

    @classmethod
    def of(cls, times: Any) -> Mesh:
        dtype = torch.get_default_dtype()
        if isinstance(times, Mesh):
            return times
        if hasattr(times, "as_mesh"):
            return times.as_mesh()  # type: ignore[no-any-return]
        if isinstance(times, range):
            check_size(len(times))
        if isinstance(times, torch.Tensor):
            dtype = torch.promote_types(dtype, times.dtype)
        given, zones = read_times(times)
        given = np.atleast_1d(given)
        given = given[:, 0] if given.shape[1:] == (1,) else given
        check_size(given.shape[-1])
        clock = Clock.starting_at(given.min(), None, zones)
        counts = clock.count(given)
        backward = np.argwhere(np.diff(counts) <= 0)
        if len(backward):
            raise ValueError(
                f"times must be strictly increasing, but entry {backward[0, -1] + 1} is not after "
                "the one before. TimeGrid(times) sorts them and merges ties."
            )
        return cls(counts, dtype, clock)

    def __len__(self) -> int:
        return int(self.times.shape[-1])

    @property
    def steps(self) -> np.ndarray:
        return np.diff(self.times)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.times.shape[:-1]

    @cached_property
    def last(self) -> np.ndarray:
        """Each row's last node, before any that only fill it out to the longest."""
        if self.grid is None or not self.batch_shape:
            return np.full(self.batch_shape, len(self) - 1)
        return np.array([knots[-1] for knots in self.grid._knots])

    @cached_property
    def usual_step(self) -> float:
        own = self.steps[np.arange(len(self) - 1) < self.last[..., None]]
        return float(np.median(own)) if own.size else 1.0

    def survives(self, dtype: torch.dtype, share: float = 0.05) -> bool:
        """Whether rounding to the type moves no time by more than this share of a step."""
        return torch.finfo(dtype).eps * self._steps_from_zero < share

    @cached_property
    def _steps_from_zero(self) -> float:
        return float(np.abs(self.times).max() / np.median(self.steps)) if len(self) > 1 else 0.0


def left_point_pieces(values: torch.Tensor, times: Any) -> torch.Tensor:
    """Each step's share of a time integral."""
    mesh, values = Mesh.of(times), as_tensor(values)
    if values.shape[-1:] != (len(mesh),):
        raise ValueError(
            f"Expected one value for each of the mesh's {len(mesh)} nodes along the last axis, "
            f"but the shape is {tuple(values.shape)}."
        )
    dtype = values.dtype if values.is_floating_point() else mesh.dtype
    return values[..., :-1] * torch.as_tensor(mesh.steps, dtype=dtype)
