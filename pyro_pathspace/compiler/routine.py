"""Compiles the package's own loops, which are written in a small, annotated part of Python.

A routine may use numbers, float64 vectors, tuples, sequences and records (named tuples and
dataclasses); ``if``, ``while`` and ``for``; and other routines. Nothing is allocated, no index is
checked, and none is negative. Given flat arrays, and slices of equal length to copy, it runs as
plain Python too.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .machine import Effort, MachineCode, entry_name
from .records import Caller
from .translator import Module


def compile_routines(*routines: Callable[..., Any]) -> list[Callable[..., Any]]:
    """Native forms, which hold no interpreter lock, and return numbers or tuples of them."""
    module = Module()
    for number, routine in enumerate(routines):
        module.add_entry(entry_name(number), routine)
    code = MachineCode(str(module), Effort.FULL, len(routines))
    return [Caller(code, k, routine) for k, routine in enumerate(routines)]
