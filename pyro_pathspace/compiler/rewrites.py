"""Calls that are traced as other torch code, which autograd then differentiates.

torch's own gradients of these branch on values, or go through kernels that it cannot decompose.
A rewrite gives ``NotImplemented`` for a form of the call that it does not cover.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch.nn.functional import pad

from .loops import recording_tracer, recur_adjoint

Sizes = int | Sequence[int]


def _is_lone_index(index: Any) -> bool:
    tracer = recording_tracer()
    is_latent = tracer is not None and tracer.varies(index)
    return is_latent and index.dim() == 0 and index.dtype in (torch.int32, torch.int64)


def _part(x: torch.Tensor, index: Any) -> Any:
    """torch would read an index that has no axes out as a Python number."""
    parts = index if isinstance(index, tuple) else (index,)
    lone = [_is_lone_index(part) for part in parts]
    if not any(lone) or sum(isinstance(part, torch.Tensor | list) for part in parts) > sum(lone):
        return NotImplemented
    shape = x[tuple(0 if is_lone else p for p, is_lone in zip(parts, lone, strict=True))].shape
    return x[
        tuple(p[None] if is_lone else p for p, is_lone in zip(parts, lone, strict=True))
    ].reshape(shape)


class _RunningProduct(torch.autograd.Function):
    """Along the first axis. The gradient divides by nothing, so zeros need no care."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor) -> torch.Tensor:
        products = x.cumprod(0)
        ctx.save_for_backward(x, products)
        return products

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: torch.Tensor) -> torch.Tensor:
        x, products = ctx.saved_tensors
        return torch.cat([torch.ones_like(x[:1]), products[:-1]]) * recur_adjoint(x, gradient)


def _cumprod(input: torch.Tensor, dim: int) -> Any:
    if not (input.requires_grad and input.dim() and input.numel()):
        return NotImplemented
    if input.shape[dim] > 4:
        return _RunningProduct.apply(input.movedim(dim, 0)).movedim(0, dim)
    rows = list(input.unbind(dim))
    return torch.stack([math.prod(rows[1:k], start=rows[0]) for k in range(1, len(rows) + 1)], dim)


def _prod(input: torch.Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    products = _cumprod(input.reshape(-1), 0) if dim is None else _cumprod(input, dim)
    if products is NotImplemented:
        return NotImplemented
    last = products.narrow(dim or 0, -1, 1)
    return last if keepdim else last.squeeze(dim or 0)


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
        solution = torch.linalg.solve(matrix, right)
        ctx.save_for_backward(matrix, solution)
        return solution  # type: ignore[no-any-return]

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        matrix, solution = ctx.saved_tensors
        of_right = _Solve.apply(matrix.mT, gradient)
        return -of_right @ solution.mT, of_right


def _solve(A: torch.Tensor, B: torch.Tensor, *, left: bool = True) -> Any:
    if not left:
        return _solve(A.mT, B.mT).mT if B.dim() > 1 else NotImplemented
    if B.dim() == 1 or B.shape == A.shape[:-1]:
        return _solve(A, B.expand(A.shape[:-1]).unsqueeze(-1)).squeeze(-1)
    batch = np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    return _Solve.apply(A.expand(*batch, -1, -1), B.expand(*batch, -1, -1))


class _LogDeterminant(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        sign, size = torch.linalg.slogdet(matrix)
        ctx.save_for_backward(matrix)
        ctx.mark_non_differentiable(sign)
        return sign, size

    @staticmethod
    def backward(ctx: Any, _: torch.Tensor, gradient: torch.Tensor) -> torch.Tensor:
        inverse = torch.linalg.inv_ex(ctx.saved_tensors[0]).inverse
        return gradient[..., None, None] * inverse.mT  # type: ignore[no-any-return]


def _det(A: torch.Tensor) -> Any:
    sign, size = _LogDeterminant.apply(A)
    return sign * size.exp()


def _logdet(input: torch.Tensor) -> Any:
    sign, size = _LogDeterminant.apply(input)
    return size + torch.where(sign < 0, math.nan, 0.0)


def _each(sizes: Sizes, count: int) -> list[int]:
    sizes = [sizes] if isinstance(sizes, int) else list(sizes)
    return sizes * (count // len(sizes))


def _windows(
    x: torch.Tensor,
    sizes: list[int],
    stride: Sizes,
    margins: list[tuple[int, int]],
    dilation: Sizes = 1,
    fill: float = 0.0,
) -> torch.Tensor:
    """``(..., *places, *sizes)``, sliding over the last axes."""
    count = len(sizes)
    x = pad(x, [n for margin in margins[::-1] for n in margin], value=fill)
    for size, step, gap in zip(sizes, _each(stride, count), _each(dilation, count), strict=True):
        x = x.unfold(-count, (size - 1) * gap + 1, step)[..., ::gap]
    return x


def _convolve(
    input: torch.Tensor,
    weight: torch.Tensor,
    bias: torch.Tensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
) -> Any:
    sizes, count = list(weight.shape[2:]), weight.dim() - 2
    if isinstance(padding, str):
        reaches = zip(sizes, _each(dilation, count), strict=True)
        totals = [(size - 1) * gap * (padding == "same") for size, gap in reaches]
        margins = [(n // 2, n - n // 2) for n in totals]
    else:
        margins = [(n, n) for n in _each(padding, count)]
    windows = _windows(input, sizes, stride, margins, dilation)
    batch, places = input.shape[: -count - 1], windows.shape[-2 * count : -count]
    windows = windows.reshape(*batch, groups, -1, math.prod(places), math.prod(sizes))
    filters = weight.reshape(groups, -1, weight.shape[1], math.prod(sizes))
    result = torch.einsum("...gipk,goik->...gop", windows, filters).reshape(*batch, -1, *places)
    return result if bias is None else result + bias.reshape(-1, *[1] * count)


def _pooled(
    count: int,
    x: torch.Tensor,
    size: Sizes,
    stride: Sizes | None,
    padding: Sizes,
    dilation: Sizes,
    ceil_mode: bool,
    fill: float,
) -> torch.Tensor:
    """Each window, flat along the last axis."""
    sizes, steps, margins = _each(size, count), _each(stride or size, count), []
    axes = zip(
        x.shape[-count:], sizes, steps, _each(padding, count), _each(dilation, count), strict=True
    )
    for length, width, step, margin, gap in axes:
        last = length + 2 * margin - (width - 1) * gap - 1  # the furthest that a whole one starts
        extra = -last % step * ceil_mode
        margins.append((margin, margin + extra * (last + extra < length + margin)))
    return _windows(x, sizes, steps, margins, dilation, fill).flatten(-count)


def _average_pool(
    count: int,
    input: torch.Tensor,
    kernel_size: Sizes,
    stride: Sizes | None = None,
    padding: Sizes = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
) -> Any:
    sums, counts = (
        _pooled(count, x, kernel_size, stride, padding, 1, ceil_mode, 0.0).sum(-1)
        for x in (input, torch.ones_like(input))
    )
    pool = getattr(torch.nn.functional, f"avg_pool{count}d")
    shares = pool(
        torch.ones_like(input),
        kernel_size,
        stride or kernel_size,
        padding,
        ceil_mode,
        count_include_pad,
    )
    return sums * (shares / counts)


def _max_pool(
    count: int,
    input: torch.Tensor,
    kernel_size: Sizes,
    stride: Sizes | None = None,
    padding: Sizes = 0,
    dilation: Sizes = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Any:
    if return_indices:
        return NotImplemented
    windows = _pooled(count, input, kernel_size, stride, padding, dilation, ceil_mode, -math.inf)
    return windows.max(-1).values


def _adaptive_pool(
    count: int,
    is_max: bool,
    input: torch.Tensor,
    output_size: Any,
    return_indices: bool = False,
) -> Any:
    if return_indices:
        return NotImplemented
    for axis, size in zip(range(-count, 0), _each(output_size, count), strict=True):
        x = input.movedim(axis, -1)
        length, size = x.shape[-1], size or x.shape[-1]
        bounds = torch.arange(size + 1) * length
        first, stop = bounds[:-1, None] // size, -(-bounds[1:, None] // size)
        places = first + torch.arange(int((stop - first).max()))
        windows = x[..., places.clamp(max=length - 1)].where(
            places < stop, -math.inf if is_max else 0.0
        )
        pooled = windows.max(-1).values if is_max else windows.sum(-1) / (stop - first)[:, 0]
        input = pooled.movedim(-1, axis)
    return input


def _pad(input: torch.Tensor, pad: Sequence[int], mode: str = "constant", value: Any = None) -> Any:
    """Other modes only pick elements, and padding their positions shows which."""
    if mode == "constant":
        return NotImplemented
    for axis, margin in enumerate(zip(pad[::2], pad[1::2], strict=True), 1):
        places = torch.arange(input.shape[-axis], dtype=torch.float64)[None]
        input = input.index_select(-axis, torch.nn.functional.pad(places, margin, mode)[0].long())
    return input


def _distances(x1: torch.Tensor, x2: torch.Tensor, p: float = 2.0, compute_mode: str = "") -> Any:
    return torch.linalg.vector_norm(x1.unsqueeze(-2) - x2.unsqueeze(-3), p, -1)


def _one_hot(tensor: torch.Tensor, num_classes: int = -1) -> Any:
    if num_classes < 0:
        return NotImplemented
    rows = torch.eye(num_classes, dtype=torch.int64).index_select(0, tensor.reshape(-1))
    return rows.reshape(*tensor.shape, num_classes)


def _if_it_fits(rewrite: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(rewrite)

    def attempt(*args: Any, **kwargs: Any) -> Any:
        try:
            signature.bind(*args, **kwargs)
        except TypeError:
            return NotImplemented
        return rewrite(*args, **kwargs)

    return attempt


_REWRITES: dict[str, Callable[..., Any]] = {
    "__getitem__": _part,
    "cumprod": _cumprod,
    "prod": _prod,
    "linalg_solve": _solve,
    **dict.fromkeys(("det", "linalg_det"), _det),
    "logdet": _logdet,
    "slogdet": lambda A: torch.return_types.slogdet(_LogDeterminant.apply(A)),
    "linalg_slogdet": lambda A: torch.return_types.slogdet(_LogDeterminant.apply(A)),
    "pad": _pad,
    "one_hot": _one_hot,
    "cdist": _distances,
}
for _count in (1, 2, 3):
    _REWRITES |= {
        f"conv{_count}d": _convolve,
        f"avg_pool{_count}d": functools.partial(_average_pool, _count),
        f"max_pool{_count}d": functools.partial(_max_pool, _count),
        f"adaptive_avg_pool{_count}d": functools.partial(_adaptive_pool, _count, False),
        f"adaptive_max_pool{_count}d": functools.partial(_adaptive_pool, _count, True),
    }
REWRITES = {name: _if_it_fits(rewrite) for name, rewrite in _REWRITES.items()}
