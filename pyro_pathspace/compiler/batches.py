"""Evaluates a function at many points in one call of native code."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .function import Function
from .records import call_at
from .routine import compile_routines


class Link(NamedTuple):
    """Where a ``Function`` and its work array are."""

    address: int
    work: int


def link_to(function: Function) -> Link:
    return Link(function.address, function.work_address)


class Batch(NamedTuple):
    values: np.ndarray
    total: np.ndarray
    """The sum of the first outputs."""
    kept: np.ndarray
    """The next outputs, with a row for each point."""


def _add(into: np.ndarray, first: np.ndarray, second: np.ndarray, count: int) -> None:
    for i in range(count):
        into[i] = first[i] + second[i]


def _around(
    function: Link,
    centre: np.ndarray,
    offsets: np.ndarray,
    moved: int,
    x: np.ndarray,
    out: np.ndarray,
    batch: Batch,
    width: int,
) -> None:
    x[moved:] = centre[moved:]
    summed = len(batch.total)
    for k in range(len(batch.values)):
        _add(x, centre, offsets[k * moved :], moved)
        batch.values[k] = call_at(function.address, x, out, function.work)
        _add(batch.total, batch.total, out, summed)
        batch.kept[k * width : (k + 1) * width] = out[summed:]


def _each_row(
    function: Link, rows: np.ndarray, results: np.ndarray, count: int, a: int, b: int
) -> None:
    """The rows have ``a`` values, and the results ``b``."""
    for k in range(count):
        call_at(function.address, rows[k * a :], results[k * b :], function.work)


@functools.cache
def routines() -> list[Callable[..., Any]]:
    return compile_routines(_around, _each_row)


def around(
    function: Function, centre: np.ndarray, offsets: np.ndarray, summed: int, kept: int
) -> Batch:
    """At ``centre``, with each row of ``offsets`` added to its first values."""
    count, moved = offsets.shape
    assert moved <= len(centre) == function.input_size and summed + kept <= function.output_size
    batch = Batch(np.empty(count), np.zeros(summed), np.empty((count, kept)))
    centre, offsets = (np.ascontiguousarray(a, np.float64) for a in (centre, offsets))
    x, out = np.empty(len(centre)), np.empty(function.output_size)
    routines()[0](link_to(function), centre, offsets, moved, x, out, batch, kept)
    function.raise_pending()
    return batch


def at_each(function: Function, rows: np.ndarray) -> np.ndarray:
    """The function's vector at the start of each row."""
    results = np.empty((len(rows), function.output_size))
    routines()[1](link_to(function), rows, results, *rows.shape, function.output_size)
    function.raise_pending()
    return results
