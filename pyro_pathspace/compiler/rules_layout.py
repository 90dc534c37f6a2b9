"""ATen operations that join, pad or index arrays. Views need no rule."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .program import Array
from .strides import Shape

Indices = Sequence[Array | None]


def concatenate(arrays: Sequence[Array], dim: int = 0) -> Array:
    arrays = [array for array in arrays if array.size] or arrays[:1]
    shape = list(arrays[0].shape)
    shape[dim] = sum(array.shape[dim] for array in arrays)
    result, start = arrays[0].program.empty(shape), 0
    for array in arrays:
        array.program.store(result.slice(dim, start, start + array.shape[dim]), array)
        start += array.shape[dim]
    return result


def stack(arrays: Sequence[Array], dim: int = 0) -> Array:
    return concatenate([array.unsqueeze(dim) for array in arrays], dim)


def _slice_scatter(
    base: Array,
    part: Array,
    dim: int = 0,
    start: int | None = None,
    end: int | None = None,
    step: int = 1,
) -> Array:
    if step == 1:
        first = range(base.shape[dim])[start:end].start
        rest = base.slice(dim, first + part.shape[dim], None)
        return concatenate([base.slice(dim, 0, first), part, rest], dim)
    return _overwrite(base, part, lambda x: x.slice(dim, start, end, step))


def _select_scatter(base: Array, part: Array, dim: int, index: int) -> Array:
    return _slice_scatter(base, part.unsqueeze(dim), dim, index % base.shape[dim])


def _overwrite(base: Array, part: Array, view: Callable[[Array], Array]) -> Array:
    result = base.program.copy(base)
    base.program.store(view(result), part)
    return result


def _diagonal_scatter(
    base: Array, part: Array, offset: int = 0, dim1: int = 0, dim2: int = 1
) -> Array:
    return _overwrite(base, part, lambda x: x.diagonal(offset, dim1, dim2))


def _diag_embed(
    x: Array, offset: int = 0, dim1: int = -2, dim2: int = -1, *, shape: Shape
) -> Array:
    return _diagonal_scatter(x.program.literal(0.0, shape), x, offset, dim1, dim2)


def _into_zeros(scatter: Callable[..., Array]) -> Callable[..., Array]:
    return lambda grad, sizes, *where: scatter(grad.program.literal(0.0, sizes), grad, *where)


def _pad(x: Array, pad: Sequence[int], value: float = 0.0) -> Array:
    for axis, (left, right) in enumerate(zip(pad[::2], pad[1::2], strict=True)):
        x = x.move(-1 - axis, 0)
        x = x.slice(0, max(-left, 0), x.shape[0] - max(-right, 0))
        before, after = (x.program.literal(value, (max(n, 0), *x.shape[1:])) for n in (left, right))
        x = concatenate([before, x, after]).move(0, -1 - axis)
    return x


def _flip(x: Array, dims: Sequence[int]) -> Array:
    for dim in dims:
        x = x.flip(dim)
    return x


def _repeat(x: Array, repeats: Sequence[int], *, shape: Shape) -> Array:
    x = x.expand((1,) * (len(repeats) - x.ndim) + x.shape)
    spaced = x.reshape([n for length in x.shape for n in (1, length)])
    tiled = spaced.expand([n for pair in zip(repeats, x.shape, strict=True) for n in pair])
    return tiled.reshape(shape)


def _triangle(keep: Callable[..., np.ndarray], x: Array, diagonal: int = 0) -> Array:
    return x.program.constant(keep(np.ones(x.shape[-2:]), diagonal)).where(x, 0.0)


def _locate(x: Array, indices: Indices) -> tuple[Array, Array | None]:
    """``x[indices]`` as a view, and offsets to add to it."""
    program = x.program
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    picked = np.broadcast_shapes(*(index.shape for index in given.values()))
    fixed = np.zeros(picked)
    moving: Array | None = None
    for axis, index in given.items():
        length, values = x.shape[axis], index.known()
        if values is not None:
            fixed = fixed + values % length * x.strides[axis]
            continue
        valid = (index >= -length) * (index < length)
        jump = valid.where((index < 0.0).where(index + length, index), 0.0) * x.strides[axis]
        moving = jump if moving is None else moving + jump
        program.require(valid)

    rest = [axis for axis in range(x.ndim) if axis not in given]
    adjacent = max(given) - min(given) + 1 == len(given)
    cut = min(given) if adjacent else 0
    spacing = _even_spacing(fixed) if moving is None else None

    def spliced(of_x: Shape, middle: Shape) -> Shape:
        return (*(of_x[a] for a in rest[:cut]), *middle, *(of_x[a] for a in rest[cut:]))

    shape = spliced(x.shape, picked)
    if spacing is not None:
        offset = x.offset + int(fixed.flat[0])
        return replace(x, shape=shape, strides=spliced(x.strides, spacing), offset=offset), None
    offsets = program.constant(fixed) + (0.0 if moving is None else moving)
    view = replace(x, shape=shape, strides=spliced(x.strides, (0,) * len(picked)))
    return view, offsets.expand(picked).reshape(spliced((1,) * x.ndim, picked))


def _even_spacing(offsets: np.ndarray) -> Shape | None:
    if offsets.size == 0:
        return None
    strides = []
    for axis in range(offsets.ndim):
        gaps = np.diff(offsets, axis=axis)
        if gaps.size and (gaps != gaps.flat[0]).any():
            return None
        strides.append(int(gaps.flat[0]) if gaps.size else 0)
    return tuple(strides)


def _index(x: Array, indices: Indices) -> Array:
    view, offsets = _locate(x, indices)
    if offsets is None or isinstance(x.source, float):
        return view
    result = x.program.empty(view.shape)
    x.program.store(result, view, read_via=offsets)
    return result


def _index_put(base: Array, indices: Indices, values: Array, accumulate: bool = False) -> Array:
    result = base.program.copy(base)
    view, offsets = _locate(result, indices)
    if offsets is None and sum(n > 1 for n in view.shape) > accumulate and view.overlaps_itself():
        offsets = base.program.parameter(())  # makes the loop run in order
    base.program.store(view, values, reduce="add" if accumulate else None, write_via=offsets)
    return result


def _from_the_front(index: Array) -> Array:
    """Only ``x[index]`` counts a negative index from the end; elsewhere it is an error."""
    if index.known() is None:
        index.program.require(index >= 0.0)
    return index


def _along(x: Array, dim: int, index: Array) -> Indices:
    return [None] * (dim % x.ndim) + [_from_the_front(index).reshape((index.size,))]


def _elementwise(dim: int, index: Array) -> Indices:
    grids = np.indices(index.shape, sparse=True)
    return [
        _from_the_front(index) if axis == dim % index.ndim else index.program.constant(grid)
        for axis, grid in enumerate(grids)
    ]


def _scatter(
    base: Array, dim: int, index: Array, values: Array | float, add: bool = False
) -> Array:
    values = base.program.lift(values)
    values = replace(values, shape=index.shape) if values.ndim else values
    return _index_put(base, _elementwise(dim, index), values, add)


def _windows_backward(grad: Array, sizes: Shape, dim: int, size: int, step: int) -> Array:
    dim %= len(sizes)
    places = np.arange(grad.shape[dim])[:, None] * step + np.arange(size)
    indices = [None] * dim + [grad.program.constant(places.astype(float))]
    return _index_put(grad.program.literal(0.0, sizes), indices, grad.move(-1, dim + 1), True)


RULES: dict[str, Callable[..., Any]] = {
    "clone": lambda x, memory_format=None: x,
    "flip": _flip,
    "repeat": _repeat,
    "cat": concatenate,
    "stack": stack,
    "constant_pad_nd": _pad,
    "copy": lambda x, source, non_blocking=False: source.expand(x.shape),
    "fill": lambda x, value: x.program.lift(value).expand(x.shape),
    "zero": lambda x: x.program.literal(0.0, x.shape),
    "slice_scatter": _slice_scatter,
    "select_scatter": _select_scatter,
    "diagonal_scatter": _diagonal_scatter,
    "slice_backward": _into_zeros(_slice_scatter),
    "select_backward": _into_zeros(_select_scatter),
    "diagonal_backward": _into_zeros(_diagonal_scatter),
    "diag_embed": _diag_embed,
    "tril": lambda x, diagonal=0: _triangle(np.tril, x, diagonal),
    "triu": lambda x, diagonal=0: _triangle(np.triu, x, diagonal),
    **dict.fromkeys(("index", "_unsafe_index"), _index),
    **dict.fromkeys(("index_put", "_unsafe_index_put"), _index_put),
    "_index_put_impl": lambda x, at, values, add=False, unsafe=False: _index_put(
        x, at, values, add
    ),
    "index_select": lambda x, dim, index: _index(x, _along(x, dim, index)),
    "index_add": lambda x, dim, index, values, alpha=1.0: _index_put(
        x, _along(x, dim, index), values * alpha, True
    ),
    "gather": lambda x, dim, index, sparse_grad=False: _index(x, _elementwise(dim, index)),
    "scatter": _scatter,
    "scatter_add": lambda x, dim, index, values: _scatter(x, dim, index, values, True),
    "unfold_backward": _windows_backward,
}

# These rules are told the shape of their result.
NEED_SHAPE = ("repeat", "diag_embed")
