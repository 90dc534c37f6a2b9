"""Which elements of a buffer an array shows, and the views that move no data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeVar

import numpy as np

Shape = tuple[int, ...]
AnyView = TypeVar("AnyView", bound="View")


def row_major(shape: Sequence[int]) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


@dataclass(slots=True, unsafe_hash=True)
class View:
    """Never changed; but a frozen class is slow to make."""

    shape: Shape
    strides: Shape
    offset: int

    @staticmethod
    def dense(shape: Sequence[int]) -> View:
        return View(tuple(shape), row_major(shape), 0)

    def viewed(self, shape: Shape, strides: Shape, offset: int) -> Self:
        """Other elements of the same buffer."""
        return type(self)(shape, strides, offset)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def of(self, flat: np.ndarray) -> np.ndarray:
        strides = [flat.itemsize * stride for stride in self.strides]
        return np.lib.stride_tricks.as_strided(flat[self.offset :], self.shape, strides)

    def overlaps_itself(self) -> bool:
        reach = 0
        for stride, length in sorted(zip(map(abs, self.strides), self.shape, strict=True)):
            if length > 1 and stride <= reach:
                return True
            reach += stride * (length - 1)
        return False

    def expand(self, shape: Sequence[int]) -> Self:
        if shape == self.shape and 1 not in shape and 0 not in shape:
            return self
        kept = [s if n > 1 else 0 for s, n in zip(self.strides, self.shape, strict=True)]
        return self.viewed(tuple(shape), (*[0] * (len(shape) - len(kept)), *kept), self.offset)

    def permute(self, axes: Sequence[int]) -> Self:
        return self.viewed(
            tuple([self.shape[axis] for axis in axes]),
            tuple([self.strides[axis] for axis in axes]),
            self.offset,
        )

    def move(self, source: int, destination: int) -> Self:
        axes = list(range(self.ndim))
        axes.insert(destination % self.ndim, axes.pop(source))
        return self.permute(axes)

    def swap(self, first: int, second: int) -> Self:
        axes = list(range(self.ndim))
        if axes:
            axes[first], axes[second] = axes[second], axes[first]
        return self.permute(axes)

    def slice(self, axis: int, start: int | None, stop: int | None, by: int = 1) -> Self:
        kept = range(self.shape[axis])[start:stop:by]
        shape, strides = list(self.shape), list(self.strides)
        shape[axis], strides[axis] = len(kept), self.strides[axis] * by
        offset = self.offset + (kept.start * self.strides[axis] if kept else 0)
        return self.viewed(tuple(shape), tuple(strides), offset)

    def flip(self, axis: int) -> Self:
        return self.slice(axis, None, None, -1) if self.ndim else self

    def select(self, axis: int, index: int) -> Self:
        moved = self.move(axis, 0)
        offset = self.offset + (index % max(moved.shape[0], 1)) * moved.strides[0]
        return self.viewed(moved.shape[1:], moved.strides[1:], offset)

    def unbind(self, axis: int) -> list[Self]:
        return [self.select(axis, index) for index in range(self.shape[axis])]

    def unsqueeze(self, axis: int) -> Self:
        return self.expand((1, *self.shape)).move(0, axis)

    def diagonal(self, offset: int = 0, first: int = 0, second: int = 1) -> Self:
        first, second = first % self.ndim, second % self.ndim
        corner = self.slice(first, max(-offset, 0), None).slice(second, max(offset, 0), None)
        rest = [axis for axis in range(self.ndim) if axis not in (first, second)]
        corner = corner.permute([*rest, first, second])
        return corner.viewed(
            (*corner.shape[:-2], min(corner.shape[-2:])),
            (*corner.strides[:-2], sum(corner.strides[-2:])),
            corner.offset,
        )

    def within(self, whole: View, other: AnyView) -> AnyView | None:
        """The part of ``other`` that this is of ``whole``, if strides can express it.

        ``other`` has the shape of ``whole``. Neither this nor ``whole`` has a negative stride.
        """
        if self == whole:
            return other
        if self.size == 0:
            return other.viewed(self.shape, (0,) * self.ndim, other.offset)
        runs: list[list[int]] = []  # axes, joined where both lay them end to end
        for here, length, there in sorted(
            zip(whole.strides, whole.shape, other.strides, strict=True), reverse=True
        ):
            if length > 1 and runs and runs[-1][1:] == [length * here, length * there]:
                runs[-1] = [runs[-1][0] * length, here, there]
            elif length > 1:
                runs.append([length, here, there])
        room, found = [length - 1 for length, _, _ in runs], []
        moves = zip((self.offset - whole.offset, *self.strides), (2, *self.shape), strict=True)
        for distance, count in moves:
            left, across = distance * (count > 1), 0
            for k, (_, here, there) in enumerate(runs):
                places, left = divmod(left, here)
                room[k] -= places * (count - 1)
                across += places * there
            if left or distance < 0 or min(room, default=0) < 0:
                return None
            found.append(across)
        return other.viewed(self.shape, tuple(found[1:]), other.offset + found[0])
