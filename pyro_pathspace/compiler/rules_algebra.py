"""ATen reductions, running sums and small dense linear algebra."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from .array import Array
from .ir import Unsupported
from .program import SHORT_AXIS
from .rules_layout import stack
from .rules_pointwise import maximum

Dims = int | Sequence[int] | None
LARGEST_FACTORISATION = 10
_BLOCK = 4


def _axes(x: Array, dim: Dims) -> list[int]:
    dims = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    return sorted({axis % x.ndim for axis in dims}) if x.ndim else []


def _drop(x: Array, axes: list[int], keepdim: bool) -> Array:
    return x if keepdim else x.reshape([n for a, n in enumerate(x.shape) if a not in axes])


def _sum(x: Array, dim: Dims = None, keepdim: bool = False, **_: Any) -> Array:
    axes, long_axes = _axes(x, dim), []
    for axis in axes:
        length = x.shape[axis]
        if length and x.strides[axis] == 0:
            x = x.slice(axis, 0, 1) * length
        elif 0 < length <= SHORT_AXIS:
            first, *others = x.unbind(axis)
            x = sum(others, first).unsqueeze(axis)
        else:
            long_axes.append(axis)
    return _drop(x.program.fold("add", long_axes, x) if long_axes else x, axes, keepdim)


def _mean(x: Array, dim: Dims = None, keepdim: bool = False, **_: Any) -> Array:
    return _sum(x, dim, keepdim) / math.prod(x.shape[axis] for axis in _axes(x, dim))


def _largest(x: Array, dim: Dims = None, keepdim: bool = False) -> Array:
    axes = _axes(x, dim)
    return _drop(x.program.fold("max", axes, x), axes, keepdim)


def _max(x: Array, other: Array | int | None = None, keepdim: bool = False) -> Any:
    if isinstance(other, Array):
        return maximum(x, other)
    return _largest(x) if other is None else (_largest(x, other, keepdim), None)


def _log_sum_exp(x: Array, dim: Dims, keepdim: bool = False) -> Array:
    peak = _largest(x, dim, True)
    peak = abs(peak).apply("eq", math.inf).where(0.0, peak)
    total = _sum((x - peak).apply("exp"), dim, True).apply("log") + peak
    return _drop(total, _axes(x, dim), keepdim)


def _log_softmax(x: Array, dim: int, half_to_float: bool = False) -> Array:
    return x - _log_sum_exp(x, dim, True)


def matmul(left: Array, right: Array) -> Array:
    left, right = left.unsqueeze(-1), right.unsqueeze(-3)
    if left.shape[-2] <= SHORT_AXIS:
        return _sum(left * right, -2)
    return left.program.fold("add", [-2], left, right, op="mul").select(-2, 0)


def _matvec(matrix: Array, vector: Array) -> Array:
    return matmul(matrix, vector.unsqueeze(-1)).select(-1, 0)


def _add_product(bias: Array, product: Array, beta: float = 1.0, alpha: float = 1.0) -> Array:
    return product * alpha + (bias * beta if beta else 0.0)


def recurrence(factor: Array, term: Array, reverse: bool = False) -> Array:
    """``y[t] = factor[t] y[t - 1] + term[t]`` along the first axis, starting from zero.

    A scalar recurrence takes several steps at once, so that only one multiply-add in each block
    has to wait for the block before.
    """
    program, length = term.program, term.shape[0]
    result = program.empty(term.shape)
    matrix = factor.ndim > term.ndim
    streams = (factor if matrix else factor.expand(term.shape), term, result)
    factors, terms, results = (x.flip(0) if reverse else x for x in streams)
    carry = program.copy(program.literal(0.0, term.shape[1:]))

    def advance(rows: list[list[Array]]) -> None:
        gain, offset, _ = rows[0]
        for index, (a, b, y) in enumerate(rows):
            if index:
                gain, offset = a * gain, a * offset + b
            value = (_matvec(gain, carry) if matrix else gain * carry) + offset
            program.store(y, value)
        program.store(carry, value)

    block = 1 if matrix or carry.size > 2 else _BLOCK
    whole = length - length % block
    if whole:
        with program.scan(whole // block):
            advance(
                [
                    [x.slice(0, k, whole, block).stepping() for x in (factors, terms, results)]
                    for k in range(block)
                ]
            )
    if whole < length:
        advance([[x.select(0, t) for x in (factors, terms, results)] for t in range(whole, length)])
    return result


def _cumsum(x: Array, dim: int, **_: Any) -> Array:
    if x.size <= 1:
        return x
    if x.shape[dim] <= SHORT_AXIS:
        rows = x.unbind(dim)
        return stack([sum(rows[1 : k + 1], rows[0]) for k in range(len(rows))], dim)
    return recurrence(x.program.literal(1.0), x.move(dim, 0)).move(0, dim)


def _entries(matrix: Array) -> list[list[Array]]:
    if matrix.shape[-1] > LARGEST_FACTORISATION:
        raise Unsupported(f"linear algebra on more than {LARGEST_FACTORISATION} dimensions")
    return [row.unbind(-1) for row in matrix.unbind(-2)]


def _cholesky(matrix: Array, upper: bool = False, check_errors: bool = False) -> Any:
    entries = _entries(matrix.swap(-1, -2) if upper else matrix)
    zero = matrix.program.literal(0.0, matrix.shape[:-2])
    factor = [[zero] * len(entries) for _ in entries]
    for i in range(len(entries)):
        for j in range(i + 1):
            rest = entries[i][j] - sum(factor[i][k] * factor[j][k] for k in range(j))
            root = (rest > 0.0).where(rest.apply("sqrt"), math.nan)
            factor[i][j] = root if i == j else rest / factor[j][j]
    lower = stack([stack(row, -1) for row in factor], -2)
    return lower.swap(-1, -2) if upper else lower, None


def _solve_triangular(
    matrix: Array, right: Array, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    if not left:
        matrix, right = matrix.swap(-1, -2), right.swap(-1, -2)
        solution = _solve_triangular(matrix, right, upper=not upper, unitriangular=unitriangular)
        return solution.swap(-1, -2)
    entries, rows = _entries(matrix), right.unbind(-2)
    solved: dict[int, Array] = {}
    for i in sorted(range(len(rows)), reverse=upper):
        rest = rows[i] - sum(entries[i][j].unsqueeze(-1) * row for j, row in solved.items())
        diagonal = entries[i][i].unsqueeze(-1)
        solved[i] = rest / (
            matrix.program.literal(1.0, diagonal.shape) if unitriangular else diagonal
        )
    return stack([solved[i] for i in range(len(rows))], -2)


RULES: dict[str, Callable[..., Any]] = {
    "sum": _sum,
    "mean": _mean,
    "amax": _largest,
    "amin": lambda x, dim=None, keepdim=False: -_largest(-x, dim, keepdim),
    "max": _max,
    "min": lambda x, other=None, keepdim=False: -_largest(-x) if other is None else NotImplemented,
    "any": lambda x, dim=None, keepdim=False: _sum(x.apply("ne", 0.0), dim, keepdim) > 0.0,
    "all": lambda x, dim=None, keepdim=False: _sum(x.apply("eq", 0.0), dim, keepdim) <= 0.0,
    "logsumexp": _log_sum_exp,
    "_log_softmax": _log_softmax,
    "_softmax": lambda x, dim, half_to_float=False: _log_softmax(x, dim).apply("exp"),
    "_softmax_backward_data": lambda grad, y, dim, _: y * (grad - _sum(grad * y, dim, True)),
    "_log_softmax_backward_data": lambda grad, y, dim, _: (
        grad - y.apply("exp") * _sum(grad, dim, True)
    ),
    "cumsum": _cumsum,
    "mm": matmul,
    "bmm": matmul,
    "mv": _matvec,
    "dot": lambda x, y: _sum(x * y),
    "addmm": lambda bias, x, y, **weights: _add_product(bias, matmul(x, y), **weights),
    "addmv": lambda bias, x, y, **weights: _add_product(bias, _matvec(x, y), **weights),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
}
