"""Symbolic strided arrays. Views move no data; arithmetic appends statements to a program."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .ir import Buffer

if TYPE_CHECKING:
    from .program import Program

Shape = tuple[int, ...]


def row_major(shape: Sequence[int]) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@dataclass(frozen=True)
class Array:
    """A view of a buffer, or one literal number broadcast to a shape."""

    program: Program
    source: Buffer | float
    shape: Shape
    strides: Shape
    offset: int = 0
    step: int = 0

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def known(self) -> np.ndarray | None:
        """The values, if they are fixed at compile time."""
        if isinstance(self.source, float):
            return np.broadcast_to(self.source, self.shape)
        return self.view_of_data() if self.source.role == "constant" and not self.step else None

    def view_of_data(self) -> np.ndarray:
        assert isinstance(self.source, Buffer) and self.source.data is not None
        return np.lib.stride_tricks.as_strided(
            self.source.data[self.offset :], self.shape, [8 * s for s in self.strides]
        )

    def expand(self, shape: Sequence[int]) -> Array:
        extra = len(shape) - self.ndim
        if extra == len(shape) == 0:
            return self
        kept = [s if n > 1 else 0 for s, n in zip(self.strides, self.shape, strict=True)]
        strides = (0,) * extra + tuple(kept)
        return Array(self.program, self.source, tuple(shape), strides, self.offset, self.step)

    def permute(self, axes: Sequence[int]) -> Array:
        return replace(
            self,
            shape=tuple(self.shape[axis] for axis in axes),
            strides=tuple(self.strides[axis] for axis in axes),
        )

    def move(self, source: int, destination: int) -> Array:
        axes = list(range(self.ndim))
        axes.insert(destination % self.ndim, axes.pop(source))
        return self.permute(axes)

    def swap(self, first: int, second: int) -> Array:
        axes = list(range(self.ndim))
        if axes:
            axes[first], axes[second] = axes[second], axes[first]
        return self.permute(axes)

    def slice(self, axis: int, start: int | None, stop: int | None, by: int = 1) -> Array:
        kept = range(self.shape[axis])[start:stop:by]
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = len(kept), self.strides[axis] * by
        offset = self.offset + (kept.start * self.strides[axis] if kept else 0)
        return replace(self, shape=tuple(shape), strides=tuple(strides), offset=offset)

    def flip(self, axis: int) -> Array:
        return self.slice(axis, None, None, -1) if self.ndim else self

    def select(self, axis: int, index: int) -> Array:
        moved = self.move(axis, 0)
        offset = self.offset + (index % max(moved.shape[0], 1)) * moved.strides[0]
        return replace(self, shape=moved.shape[1:], strides=moved.strides[1:], offset=offset)

    def unbind(self, axis: int) -> list[Array]:
        return [self.select(axis, index) for index in range(self.shape[axis])]

    def unsqueeze(self, axis: int) -> Array:
        return self.expand((1, *self.shape)).move(0, axis)

    def diagonal(self, offset: int = 0, first: int = 0, second: int = 1) -> Array:
        first, second = first % self.ndim, second % self.ndim
        corner = self.slice(first, max(-offset, 0), None).slice(second, max(offset, 0), None)
        rest = [axis for axis in range(self.ndim) if axis not in (first, second)]
        corner = corner.permute([*rest, first, second])
        return replace(
            corner,
            shape=(*corner.shape[:-2], min(corner.shape[-2:])),
            strides=(*corner.strides[:-2], sum(corner.strides[-2:])),
        )

    def reshape(self, shape: Sequence[int]) -> Array:
        strides = self._strides_as(shape)
        if strides is None:
            return self.program.copy(self, row_major(self.shape)).reshape(shape)
        return replace(self, shape=tuple(shape), strides=strides)

    def _strides_as(self, shape: Sequence[int]) -> Shape | None:
        """Strides that show the same elements in another shape, if there are any."""
        if self.size == 0:
            return (0,) * len(shape)
        runs: list[list[int]] = []
        for length, stride in zip(self.shape, self.strides, strict=True):
            if length > 1 and runs and runs[-1][1] == length * stride:
                runs[-1] = [runs[-1][0] * length, stride]
            elif length > 1:
                runs.append([length, stride])
        strides = []
        for length in reversed(shape):
            if length == 1:
                strides.append(0)
                continue
            available, stride = runs.pop()
            if available % length:
                return None
            strides.append(stride)
            if available > length:
                runs.append([available // length, stride * length])
        return tuple(reversed(strides))

    def stepping(self) -> Array:
        """The row that belongs to the current iteration of a scan over the first axis."""
        return replace(self.select(0, 0), step=self.strides[0])

    def apply(self, op: str, *others: Array | float) -> Array:
        return self.program.map(op, self, *others)

    def where(self, if_true: Array | float, if_false: Array | float) -> Array:
        return self.apply("select", if_true, if_false)

    def __add__(self, other: Array | float) -> Array:
        return self.apply("add", other)

    def __sub__(self, other: Array | float) -> Array:
        return self.apply("sub", other)

    def __rsub__(self, other: float) -> Array:
        return self.program.map("sub", other, self)

    def __mul__(self, other: Array | float) -> Array:
        return self.apply("mul", other)

    def __truediv__(self, other: Array | float) -> Array:
        return self.apply("div", other)

    def __rtruediv__(self, other: float) -> Array:
        return self.program.map("div", other, self)

    def __neg__(self) -> Array:
        return self.apply("neg")

    def __abs__(self) -> Array:
        return self.apply("fabs")

    def __lt__(self, other: Array | float) -> Array:
        return self.apply("lt", other)

    def __le__(self, other: Array | float) -> Array:
        return self.apply("le", other)

    def __gt__(self, other: Array | float) -> Array:
        return self.program.map("lt", other, self)

    def __ge__(self, other: Array | float) -> Array:
        return self.program.map("le", other, self)

    __radd__ = __add__
    __rmul__ = __mul__
