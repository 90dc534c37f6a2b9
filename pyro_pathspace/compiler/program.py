"""Builds statements from array operations.

Short axes are unrolled and stored outermost, so that the components of a vector path become
separate unit-stride streams in one loop over time.
"""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from .array import Array, Shape, row_major
from .ir import Access, Assign, Buffer, Scan, Statement, Unsupported

SHORT_AXIS = 4
_MOST_UNROLLED = 64
# Other values stay out of the code, so that new data can reuse it.
_LITERALS = (0.0, 1.0, -1.0, 0.5, -0.5, 2.0, -2.0)


def _storage_strides(shape: Shape) -> Shape:
    order = sorted(range(len(shape)), key=lambda axis: shape[axis])
    strides = dict(zip(order, row_major([shape[axis] for axis in order]), strict=True))
    return tuple(strides[axis] if shape[axis] > 1 else 0 for axis in range(len(shape)))


class Program:
    """An append-only list of statements. An array never changes once it has been filled."""

    def __init__(self) -> None:
        self.statements: list[Statement] = []
        self._results: dict[Any, Array] = {}
        self._constants: dict[bytes, Buffer] = {}
        self._scanning = False

    def empty(self, shape: Sequence[int], strides: Shape | None = None) -> Array:
        shape = tuple(shape)
        return Array(self, Buffer(math.prod(shape)), shape, strides or _storage_strides(shape))

    def literal(self, value: float, shape: Sequence[int] = ()) -> Array:
        return Array(self, float(value), tuple(shape), (0,) * len(shape))

    def lift(self, value: Array | float) -> Array:
        return value if isinstance(value, Array) else self.literal(value)

    def parameter(self, values: np.ndarray) -> Array:
        """An array whose values the caller may change between calls."""
        buffer = Buffer(values.size, "parameter", np.empty(values.size))
        array = Array(self, buffer, values.shape, _storage_strides(values.shape))
        array.view_of_data()[...] = values
        return array

    def constant(self, values: np.ndarray) -> Array:
        shape = values.shape
        if values.size == 0:
            return self.literal(0.0, shape)
        for axis in range(values.ndim):
            first = values.take([0], axis)
            if (values == first).all():
                values = first
        if values.size == 1 and values.item() in _LITERALS:
            return self.literal(values.item(), shape)
        array = self.parameter(values)
        assert isinstance(array.source, Buffer) and array.source.data is not None
        array.source.role = "constant"
        digest = hashlib.sha256(array.source.data.data).digest()
        shared = self._constants.setdefault(digest, array.source)
        return replace(array, source=shared).expand(shape)

    def store(
        self,
        target: Array,
        *operands: Array | float,
        op: str = "copy",
        reduce: Literal["add", "max"] | None = None,
        read_via: Array | None = None,
        write_via: Array | None = None,
    ) -> None:
        """``target = op(*operands)``; the ``via`` arrays hold extra offsets into a buffer."""
        shape = target.shape
        if 0 in shape:
            return
        order = sorted((a for a in range(len(shape)) if shape[a] > 1), key=lambda a: shape[a])
        unrolled: list[int] = []
        for axis in order:
            copies = math.prod(shape[a] for a in (*unrolled, axis))
            if shape[axis] <= SHORT_AXIS and copies <= _MOST_UNROLLED:
                unrolled.append(axis)
        looped = order[len(unrolled) :]

        def access(array: Array, index: Shape, via: Array | None = None) -> Access | float:
            if isinstance(array.source, float):
                return array.source
            strides = array.strides if array.shape == shape else array.expand(shape).strides
            offset = array.offset + sum(
                i * strides[a] for i, a in zip(index, unrolled, strict=True)
            )
            jump = None if via is None else access(via, index)
            if isinstance(jump, float):
                offset, jump = offset + int(jump), None
            return Access(array.source, offset, tuple(strides[a] for a in looped), array.step, jump)

        extents = tuple(shape[axis] for axis in looped)
        for index in itertools.product(*(range(shape[axis]) for axis in unrolled)):
            place = access(target, index, write_via)
            assert isinstance(place, Access)
            values = tuple(access(self.lift(x), index, read_via) for x in operands)
            self.statements.append(Assign(extents, place, op, values, reduce))

    def copy(self, array: Array, strides: Shape | None = None) -> Array:
        result = self.empty(array.shape, strides)
        self.store(result, array)
        return result

    def map(self, op: str, *operands: Array | float) -> Array:
        """An elementwise operation, computed once along any axis that is only broadcast."""
        arrays = [self.lift(operand) for operand in operands]
        shapes = {array.shape for array in arrays if array.shape} or {()}
        shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
        arrays = [array.expand(shape) for array in arrays]
        simpler = self._simplify(op, arrays)
        if simpler is not None:
            return simpler
        compact = tuple(
            n if any(array.strides[axis] for array in arrays) else min(n, 1)
            for axis, n in enumerate(shape)
        )
        if compact != shape:
            arrays = [replace(array, shape=compact) for array in arrays]
        key = (op, *arrays)
        if key not in self._results:
            self._results[key] = self.empty(compact)
            self.store(self._results[key], *arrays, op=op)
        return self._results[key].expand(shape)

    def _simplify(self, op: str, arrays: list[Array]) -> Array | None:
        """Identities that hold for NaN and infinity too; ``0 * x`` is not one of them."""
        first, last = arrays[0], arrays[-1]
        if op == "select" and isinstance(first.source, float):
            return arrays[1] if first.source else last
        if (op, last.source) in (("add", 0.0), ("sub", 0.0), ("mul", 1.0), ("div", 1.0)):
            return first
        if (op, first.source) in (("add", 0.0), ("mul", 1.0)):
            return last
        if op == "div" and (divisor := last.known()) is not None:
            magnitude = np.abs(divisor)
            if ((magnitude > 1e-300) & (magnitude < 1e300)).all():
                return first * self.constant(np.asarray(1.0 / divisor))
        return None

    def fold(
        self, kind: Literal["add", "max"], axes: Sequence[int], *operands: Array, op: str = "copy"
    ) -> Array:
        """Reduces ``op(*operands)`` over axes, which stay with length one."""
        shape = np.broadcast_shapes(*(array.shape for array in operands))
        axes = [axis % len(shape) for axis in axes]
        result = self.empty([1 if axis in axes else n for axis, n in enumerate(shape)])
        self.store(result, 0.0 if kind == "add" else -math.inf)
        self.store(result.expand(shape), *operands, op=op, reduce=kind)
        return result

    @contextmanager
    def scan(self, length: int) -> Iterator[None]:
        """Statements made inside run ``length`` times; those that cannot vary run once, before."""
        if self._scanning:
            raise Unsupported("a running sum or a solve inside the step of another solve")
        outer, results = self.statements, dict(self._results)
        self.statements, self._scanning = [], True
        try:
            yield
        finally:
            body, self.statements = self.statements, outer
            self._results, self._scanning = results, False
        written_before = {access.buffer for line in outer for access in line.writes()}
        varying = {a.buffer for line in body for a in line.writes()} & written_before
        count = -1
        while count != len(varying):
            count = len(varying)
            for line in body:
                if any(a.step or a.buffer in varying for a in (*line.reads(), *line.writes())):
                    varying.update(access.buffer for access in line.writes())
        repeated = {line for line in body if next(line.writes()).buffer in varying}
        outer.extend(line for line in body if line not in repeated)
        if length:
            outer.append(Scan(length, [line for line in body if line in repeated]))
