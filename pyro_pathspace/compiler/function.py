"""Functions with one C signature, ``value = f(x, out, work)``, whether compiled or in Python."""

from __future__ import annotations

import copy
import ctypes
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from .emit import emit
from .ir import Buffer
from .machine import Effort, MachineCode, lanes
from .program import Array
from .records import address_of
from .rounding import settle_rounding
from .schedule import allocate, fuse, in_parts, operations, prune

SIGNATURE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


class Function:
    """Maps a flat float64 vector to a number and another vector, such as a gradient.

    Native code calls it through ``address``, passing ``work_address`` last.
    """

    work_address: int = 0
    operations: float = math.inf
    """A model of its running time; see ``schedule.operations``."""
    parameters: dict[str, np.ndarray]

    def __init__(self, input_size: int, output_size: int) -> None:
        self.input_size, self.output_size = input_size, output_size

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        raise NotImplementedError

    @cached_property
    def address(self) -> int:
        raise NotImplementedError

    @property
    def is_native(self) -> bool:
        """Whether it, and all that it calls, is compiled."""
        return self.operations < math.inf

    @property
    def link(self) -> np.ndarray:
        """Both addresses, bit for bit, as a parameter for code that calls this function."""
        return np.array([self.address, self.work_address], np.uint64).view(np.float64)

    def raise_pending(self) -> None:
        """Raises what went wrong while native code was the caller."""


class NativeFunction(Function):
    """Not for use by two threads at once: its temporaries live in one work array."""

    def __init__(
        self,
        input_size: int,
        value: Array,
        outputs: Sequence[Array],
        parameters: Mapping[str, Array],
        effort: Effort,
    ) -> None:
        super().__init__(input_size, sum(array.size for array in outputs))
        program = value.program
        result, out = Buffer(1), Buffer(self.output_size, "output")
        if program.requirements:
            value = (program.failures > 0.0).where(math.nan, value)
        program.store(program.over(result, ()), value)
        start = 0
        for array in outputs:
            program.store(program.over(out, array.shape, start), array)
            start += array.size
        settle_rounding(program.statements, set(program.decisions))
        parts = in_parts(fuse(prune(program.statements, {result, out})))
        self.operations = sum(map(operations, parts))
        offsets, size = allocate(parts, result)

        work = _aligned(size)
        for buffer, offset in offsets.items():
            if buffer.data is not None:
                work[offset : offset + buffer.size], buffer.data = buffer.data, None
        program.discard()
        self._places = {
            name: (offsets.get(array.source), array.shape, array.strides)  # type: ignore[arg-type]
            for name, array in parameters.items()
        }
        self._code = MachineCode(emit(parts, offsets, result, lanes()), effort)
        self._own(work)

    @cached_property
    def address(self) -> int:
        return self._code.address()

    @cached_property
    def _entry(self) -> Any:
        return SIGNATURE(self.address)

    def _own(self, work: np.ndarray) -> None:
        self._work, self.work_address = work, work.ctypes.data
        self.parameters = {
            name: np.empty(shape)  # one that nothing reads
            if offset is None
            else as_strided(self._work[offset:], shape, [8 * stride for stride in strides])
            for name, (offset, shape, strides) in self._places.items()
        }

    def copy(self) -> NativeFunction:
        """The same code, with parameters and temporaries of its own."""
        twin = copy.copy(self)
        twin._own(_aligned(len(self._work)))
        twin._work[:] = self._work
        return twin

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        x = np.ascontiguousarray(x, dtype=np.float64)
        if x.size != self.input_size:
            raise ValueError(f"expected {self.input_size} values, got {x.size}")
        out = np.empty(self.output_size)
        return self._entry(x.ctypes.data, address_of(out), self.work_address), out


class PythonFunction(Function):
    """A Python function that native code can call."""

    def __init__(
        self,
        function: Callable[[np.ndarray], tuple[float, np.ndarray]],
        input_size: int,
        output_size: int,
    ) -> None:
        super().__init__(input_size, output_size)
        self.parameters = {}
        self._function = function
        self._pending: BaseException | None = None
        self._callback = SIGNATURE(self._called_from_native)
        self.address = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return self._function(x)

    def _called_from_native(self, x: int, out: int, _work: int) -> float:
        # An exception cannot cross native frames: NaN ends the trajectory, and it is raised later.
        try:
            if self._pending is None:
                value, vector = self._function(_vector_at(x, self.input_size).copy())
                _vector_at(out, self.output_size)[:] = vector
                return value
        except BaseException as error:
            self._pending = error
        return math.nan

    def raise_pending(self) -> None:
        error, self._pending = self._pending, None
        if error is not None:
            raise error


def _aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    padded = np.zeros(size + 8)
    return padded[-padded.ctypes.data % 64 // 8 :][:size]


def _vector_at(address: int, size: int) -> np.ndarray:
    return np.frombuffer(memoryview((ctypes.c_double * size).from_address(address)))
