"""How a routine's values lie in memory, and how Python hands them over.

Every number takes eight bytes. A vector or a sequence is an address and a length.
"""

from __future__ import annotations

import ctypes
import functools
import struct
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from .machine import MachineCode

_NUMBERS = {float: "double", int: "i64", bool: "i64"}
_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_void_p)
_Word = ctypes.c_char * 0

# Appends a value's numbers to one list, and to the other what must outlive the call.
_Flatten = Callable[[Any, list[Any], list[Any]], Any]


def address_of(memory: Any) -> int:
    """Refuses memory that is read-only or has gaps. It is quicker than ``array.ctypes``."""
    return ctypes.addressof(_Word.from_buffer(memory))


def call_at(address: int, *args: Any) -> float:
    """Calls a C function of integers and vectors."""
    words = [arg.ctypes.data if isinstance(arg, np.ndarray) else arg for arg in args]
    return float(
        ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * len(words))(address)(*words)
    )


def element_of(kind: Any) -> Any:
    """None unless it is a vector or a sequence."""
    if kind is np.ndarray:
        return float
    return get_args(kind)[0] if get_origin(kind) is Sequence else None


@functools.cache
def fields_of(kind: Any) -> dict[Any, Any]:
    """Of a record or a tuple; or the arguments of a routine, and its result."""
    if kind is type(None):
        return {}
    return dict(enumerate(get_args(kind))) if get_origin(kind) is tuple else get_type_hints(kind)


@functools.cache
def words_of(kind: Any) -> tuple[str, ...]:
    """The LLVM type of each of its numbers."""
    if kind in _NUMBERS:
        return (_NUMBERS[kind],)
    return ("ptr", "i64") if element_of(kind) else sum(map(words_of, fields_of(kind).values()), ())


def _format(kind: Any) -> str:
    return "".join("d" if word == "double" else "q" for word in words_of(kind))


def _flattener(kind: Any) -> _Flatten:
    if kind in _NUMBERS:
        return lambda value, words, kept: words.append(value)
    if kind is np.ndarray:
        return lambda value, words, kept: words.extend((address_of(value), value.size))
    if (element := element_of(kind)) is not None:
        each, form = _flattener(element), _format(element)

        def sequence(values: Any, words: list[Any], kept: list[Any]) -> None:
            inner: list[Any] = []
            for value in values:
                each(value, inner, kept)
            kept.append(bytearray(struct.pack(form * len(values), *inner)))
            words += address_of(kept[-1]), len(values)

        return sequence
    fields = fields_of(kind)
    is_tuple = issubclass(get_origin(kind) or kind, tuple)
    parts_of: Any = iter if is_tuple else attrgetter(*fields)
    if all(field in _NUMBERS for field in fields.values()):
        return lambda value, words, kept: words.extend(parts_of(value))
    inner = [*map(_flattener, fields.values())]

    def record(value: Any, words: list[Any], kept: list[Any]) -> None:
        for flatten, part in zip(inner, parts_of(value), strict=True):
            flatten(part, words, kept)

    return record


class Caller:
    """Calls ``void entry(arguments *, result *)``. The result comes as a flat tuple."""

    def __init__(self, code: MachineCode, entry: int, routine: Callable[..., Any]) -> None:
        *kinds, result = fields_of(routine).values()
        arguments = tuple[*kinds]  # type: ignore[valid-type]
        self._code, self._number = code, entry
        self._flatten, self._pack = _flattener(arguments), struct.Struct(_format(arguments)).pack
        self._result = struct.Struct(_format(result))

    @functools.cached_property
    def _entry(self) -> Any:
        return _ENTRY(self._code.address(self._number))

    def __call__(self, *arguments: Any) -> tuple[Any, ...]:
        words: list[Any] = []
        kept = [result := bytearray(self._result.size + 8)]
        self._flatten(arguments, words, kept)
        self._entry(self._pack(*words), address_of(result))
        return self._result.unpack_from(result)
