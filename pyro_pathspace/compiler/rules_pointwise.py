"""How each elementwise ATen operation is written in scalar primitives."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from .instructions import FUNCTIONS
from .ir import Unsupported
from .program import Array

Number = Array | float


def _primitive(op: str, first: Array, *others: Number) -> Array:
    return first.apply(op, *others)


def is_nan(x: Array) -> Array:
    return x.apply("ne", x)


def _is_zero(x: Array) -> Array:
    return x.apply("eq", 0.0)


def _truth(x: Array) -> Array:
    return x.apply("ne", 0.0)


def maximum(x: Array, y: Number) -> Array:
    return is_nan(x).where(x, (x > y).where(x, y))


def minimum(x: Array, y: Number) -> Array:
    return is_nan(x).where(x, (x < y).where(x, y))


def _clamp(x: Array, min: Number | None = None, max: Number | None = None) -> Array:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _divide(x: Array, y: Number, rounding_mode: str | None = None) -> Array:
    if rounding_mode is None:
        return x / y
    if rounding_mode == "trunc":
        return (x / y).apply("trunc")
    # As in Python, 1 // 0.1 is 9, though 1 / 0.1 is 10.
    divisor = x.program.lift(y)
    whole = ((x - _remainder(x, y)) / y).apply("roundeven")
    by_infinity = (x * divisor < 0.0).where(-1.0, 0.0 * x)
    return _is_zero(divisor).where(
        x / y, abs(divisor).apply("eq", math.inf).where(by_infinity, whole)
    )


def _remainder(x: Array, y: Number) -> Array:
    """With the sign of the divisor."""
    rest = x.apply("fmod", y)
    opposed = (rest < 0.0).apply("ne", x.program.lift(y) < 0.0) * _truth(rest)
    return opposed.where(rest + y, rest)


def power(base: Array, exponent: Number) -> Array:
    lifted = base.program.lift(exponent)
    n = lifted.source
    if not isinstance(n, float) or not (abs(n) == 0.5 or (n.is_integer() and abs(n) <= 8)):
        return base.apply("pow", lifted)
    result = base.apply("sqrt") if abs(n) == 0.5 else base.program.literal(1.0, base.shape)
    for _ in range(int(abs(n))):
        result = result * base
    return result if n >= 0 else 1.0 / result


def log1p(x: Array) -> Array:
    rounded = 1.0 + x
    ordinary = (rounded > 0.0) * (rounded < 1e300)
    return rounded.apply("log") + ordinary.where((x - (rounded - 1.0)) / rounded, 0.0)


def _expm1(x: Array) -> Array:
    series: Number = 1.0
    for n in range(9, 1, -1):
        series = 1.0 + x * (1.0 / n) * series
    return (abs(x) < 0.06).where(x * series, x.apply("exp") - 1.0)


def _tanh(x: Array) -> Array:
    small, is_far = (
        (-2.0 * abs(x)).apply("exp"),
        abs(x) > 1.0,
    )  # there it must reach 1 as torch's does
    ratio = is_far.where(2.0 * small, -_expm1(-2.0 * abs(x))) / (1.0 + small)
    magnitude = is_far.where(1.0 - ratio, ratio)
    return (x < 0.0).where(-magnitude, magnitude)


def _sigmoid(x: Array) -> Array:
    return 1.0 / (1.0 + (-x).apply("exp"))


def _log_sigmoid(x: Array) -> Array:
    return minimum(x, 0.0) - log1p((-abs(x)).apply("exp"))


def _softplus(x: Array, beta: float = 1.0, threshold: float = 20.0) -> Array:
    return (x * beta > threshold).where(x, log1p((x * beta).apply("exp")) / beta)


def _softplus_backward(grad: Array, x: Array, beta: float, threshold: float) -> Array:
    return (x * beta > threshold).where(grad, grad * _sigmoid(x * beta))


def _elu(x: Array, alpha: float = 1.0, scale: float = 1.0, input_scale: float = 1.0) -> Array:
    return (x > 0.0).where(x, _expm1(x * input_scale) * alpha) * scale


def _gelu(x: Array, approximate: str = "none") -> Array:
    if approximate == "tanh":
        return x * 0.5 * (_tanh((x + x * x * x * 0.044715) * math.sqrt(2 / math.pi)) + 1.0)
    return x * 0.5 * (x * -math.sqrt(0.5)).apply("erfc")


def log_add_exp(x: Array, y: Array) -> Array:
    same_infinity = x.apply("eq", y) * abs(x).apply("eq", math.inf)
    return same_infinity.where(x, maximum(x, y) + log1p((-abs(x - y)).apply("exp")))


def _times_log(x: Array, y: Array, log_y: Array) -> Array:
    return is_nan(y).where(y, _is_zero(x).where(0.0, x * log_y))


def _logistic_loss(
    x: Array, y: Array, weight: None = None, pos_weight: None = None, reduction: int = 1
) -> Array:
    if weight is not None or pos_weight is not None or reduction != 0:
        return NotImplemented  # type: ignore[no-any-return]
    return (1.0 - y) * x - _log_sigmoid(x)


def _nan_to_num(
    x: Array, nan: float | None = None, posinf: float | None = None, neginf: float | None = None
) -> Array:
    largest = torch.finfo(torch.float64).max
    x = x.apply("eq", math.inf).where(largest if posinf is None else posinf, x)
    x = x.apply("eq", -math.inf).where(-largest if neginf is None else neginf, x)
    return is_nan(x).where(nan or 0.0, x)


def convert(x: Array, dtype: torch.dtype | None = None, **_: Any) -> Array:
    """The values that a tensor of this type would hold."""
    if dtype in (None, torch.float64):
        return x
    if dtype == torch.float32:
        return x.apply("single")
    if dtype == torch.bool:
        return _truth(x)
    if dtype.is_floating_point or dtype.is_complex:
        raise Unsupported(f"arithmetic in {dtype}")
    x = x.apply("trunc")
    if dtype == torch.int64:
        return x
    limits = torch.iinfo(dtype)
    period = 2.0**limits.bits
    return x - ((x - limits.min) / period).apply("floor") * period


RULES: dict[str, Callable[..., Any]] = {
    **{op: partial(_primitive, op) for op in (*FUNCTIONS, "mul", "neg", "lt", "le", "eq", "ne")},
    "add": lambda x, y, alpha=1.0: x + alpha * y,
    "sub": lambda x, y, alpha=1.0: x - alpha * y,
    "rsub": lambda x, y, alpha=1.0: y - alpha * x,
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "remainder": _remainder,
    "pow": power,
    "whole_pow": lambda x, n: (_is_zero(x) * (x.program.lift(n) < 0.0)).where(0.0, power(x, n)),
    "abs": abs,
    "round": lambda x: x.apply("roundeven"),
    "reciprocal": lambda x: 1.0 / x,
    "rsqrt": lambda x: 1.0 / x.apply("sqrt"),
    "sign": lambda x: (x > 0.0) - (x < 0.0),
    "sgn": lambda x: (x > 0.0) - (x < 0.0),
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "isnan": is_nan,
    "isinf": lambda x: abs(x).apply("eq", math.inf),
    "logical_not": _is_zero,
    "logical_and": lambda x, y: _truth(x).where(_truth(y), 0.0),
    "logical_or": lambda x, y: _truth(x).where(1.0, _truth(y)),
    "logical_xor": lambda x, y: _truth(x).apply("ne", _truth(y)),
    "where": lambda condition, x, y: condition.where(x, y),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "nan_to_num": _nan_to_num,
    "log1p": log1p,
    "expm1": _expm1,
    "logaddexp": log_add_exp,
    "xlogy": lambda x, y: _times_log(x, y, y.apply("log")),
    "special_xlog1py": lambda x, y: _times_log(x, y, log1p(y)),
    "tanh": _tanh,
    "tanh_backward": lambda grad, y: grad * (1.0 - y * y),
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda grad, y: grad * (1.0 - y) * y,
    "elu": _elu,
    "gelu": _gelu,
    "leaky_relu": lambda x, negative_slope=0.01: (x > 0.0).where(x, x * negative_slope),
    "softplus": _softplus,
    "softplus_backward": _softplus_backward,
    "log_sigmoid_forward": lambda x: (_log_sigmoid(x), x),
    "log_sigmoid_backward": lambda grad, x, _: grad * _sigmoid(-x),
    "relu": lambda x: maximum(x, 0.0),
    "threshold_backward": lambda grad, x, threshold: (x <= threshold).where(0.0, grad),
    "binary_cross_entropy_with_logits": _logistic_loss,
    "_to_copy": convert,
}

# A change in an operand's last bit can make these jump.
DECISIONS = (
    *("lt", "le", "gt", "ge", "eq", "ne", "sign", "sgn", "floor", "ceil", "trunc", "round"),
    *("floor_divide", "remainder", "fmod", "argmax", "argmin"),
)

# The same operations under the names they have on booleans.
ON_BOOLEANS = {
    "bitwise_not": "logical_not",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
    "add": "logical_or",
}
ON_INTEGERS = {"pow": "whole_pow"}
