"""Reads times as people hold them: numbers, tensors, dates or durations."""

from __future__ import annotations

import datetime
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

_DAY = 86_400.0
_SECONDS_IN = {
    **dict.fromkeys(("Y", "year"), 365.25 * _DAY),
    **dict.fromkeys(("M", "month"), 365.25 * _DAY / 12),
    **dict.fromkeys(("W", "week"), 7 * _DAY),
    **dict.fromkeys(("D", "d", "day"), _DAY),
    **dict.fromkeys(("h", "hour"), 3600.0),
    **dict.fromkeys(("m", "min", "minute"), 60.0),
    **dict.fromkeys(("s", "second"), 1.0),
    **dict.fromkeys(("ms", "millisecond"), 1e-3),
    **dict.fromkeys(("us", "microsecond"), 1e-6),
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
}
_SECOND = np.timedelta64(1, "s")

LATENT_MESH = (
    "The times or pins of a path depend on a latent value, but the mesh must be fixed. Put the "
    "path on a fixed mesh and rescale it in the model: on [0, T] it is sqrt(T) times a path "
    "on [0, 1]."
)


def read_times(values: Any, what: str = "times") -> np.ndarray:
    """An array of floats (in their own precision), ``datetime64`` in UTC, or ``timedelta64``."""
    if isinstance(values, torch.Tensor):
        if values.requires_grad:
            raise ValueError(LATENT_MESH)
        array = values.numpy(force=True)
        if values.dtype == torch.float32:  # as it was held, even where tensors are being widened
            array = array.astype(np.float32)
    elif isinstance(values, list | tuple) and any(isinstance(x, torch.Tensor) for x in values):
        return np.stack([read_times(x, what) for x in values])
    elif isinstance(values, range):
        array = np.arange(values.start, values.stop, values.step)
    else:
        array = np.asarray(values)
    if array.dtype.kind in "OUS":
        array = _from_objects(array, what)
    if array.dtype.kind in "iu":
        array = array.astype(np.float64)
    if array.dtype.kind not in "fMm":
        raise ValueError(f"{what} must be numbers, dates or durations, not {array.dtype}.")
    if array.dtype.kind in "Mm" and np.datetime_data(array.dtype)[0] in ("Y", "M", "W", "D"):
        array = array.astype(f"{array.dtype.kind}8[s]")
    if array.size == 0:
        raise ValueError(f"{what} is empty; give at least one time.")
    missing = np.flatnonzero(~np.isfinite(array))
    if missing.size:
        raise ValueError(
            f"{what} has {missing.size} NaN, NaT or infinite entries, the first at position "
            f"{missing[0]}. Drop those rows, from the data too."
        )
    return array


def _from_objects(array: np.ndarray, what: str) -> np.ndarray:
    items = [_from_object(item, what) for item in array.ravel().tolist()]
    kinds = {type(item) for item in items if item is not None}
    if len(kinds) > 1:
        raise ValueError(f"{what} mixes numbers, dates or durations; use one kind.")
    return np.array(items, dtype=kinds.pop() if kinds else float).reshape(array.shape)


def _from_object(item: Any, what: str) -> Any:
    if item is None or str(item) in ("NaT", "<NA>", "nan", ""):
        return None
    try:
        if hasattr(item, "to_timestamp"):
            item = item.to_timestamp()
        if isinstance(item, str):
            item = datetime.datetime.fromisoformat(item.strip())
        if isinstance(item, datetime.datetime) and item.tzinfo is not None:
            item = item.astimezone(datetime.UTC).replace(tzinfo=None)
        if isinstance(item, datetime.date | np.datetime64):
            return np.datetime64(item, "us")  # type: ignore[call-overload]
        if isinstance(item, datetime.timedelta | np.timedelta64):
            return np.timedelta64(item, "us")
        return float(item)
    except (TypeError, ValueError):
        raise ValueError(
            f"{what} holds {item!r}, which is neither a number nor an ISO date such as "
            "'2024-01-31'. Convert it first, with pandas.to_datetime or pandas.to_numeric."
        ) from None


@dataclass(frozen=True)
class Clock:
    """Counts dates from ``epoch``, and durations, in units of ``seconds``."""

    epoch: np.datetime64 | None = None
    seconds: float = _DAY

    @classmethod
    def starting_at(cls, first: Any, unit: Any) -> Clock:
        if first.dtype.kind == "f" and unit is not None:
            raise ValueError("unit counts dates and durations, but these times are numbers.")
        epoch = first[()] if first.dtype.kind == "M" else None
        return cls(epoch, _DAY if unit is None else _unit_seconds(unit))

    def count(self, times: np.ndarray, what: str = "times") -> np.ndarray:
        if times.dtype.kind == "M":
            if self.epoch is None:
                raise ValueError(f"{what} holds dates, but the mesh was made from numbers.")
            times = times - self.epoch
        if times.dtype.kind == "m":
            return np.asarray(times / _SECOND / self.seconds)
        return times.astype(np.float64)

    def dates(self, counts: np.ndarray) -> np.ndarray | None:
        if self.epoch is None:
            return None
        return self.epoch + np.round(counts * self.seconds * 1e6).astype("timedelta64[us]")


def _unit_seconds(unit: Any) -> float:
    seconds = 0.0
    if isinstance(unit, str):
        seconds = _SECONDS_IN.get(unit) or _SECONDS_IN.get(unit.removesuffix("s"), 0.0)
    elif isinstance(unit, datetime.timedelta | np.timedelta64):
        seconds = float(read_times(unit, "unit") / _SECOND)
    if seconds <= 0:
        raise ValueError(
            f"unit={unit!r} is not a length of time. Use 'year', 'month', 'week', 'day', 'hour', "
            "'minute', 'second', or a positive timedelta."
        )
    return seconds


def tie_tolerance(counts: np.ndarray, held_as: np.dtype) -> float:
    """Times closer than this differ only by rounding."""
    distinct = np.unique(counts)
    if distinct.size < 2:
        return 0.0
    gaps = np.diff(distinct)
    precision = np.finfo(held_as if held_as.kind == "f" else np.float64).eps
    rounding = float(precision) * float(np.abs(distinct).max())
    typical = float(np.quantile(gaps, 0.75))
    if (
        precision > 1e-10
        and rounding > 0.05 * typical
        and np.abs(distinct).min() > np.ptp(distinct)
    ):
        warnings.warn(
            f"These times are {held_as}, which resolves only about {rounding:.3g} at their size. "
            "Pass them as integers, float64 or dates.",
            stacklevel=3,
        )
    floor = 4 * float(np.finfo(np.float64).eps * np.abs(distinct).max())
    return max(floor, min(4 * rounding, 1e-3 * typical), 1e-8 * typical)


def as_tensor(values: Any) -> torch.Tensor:
    """Data as a tensor. Tensors pass through; ``None`` and pandas' NA become NaN."""
    if isinstance(values, torch.Tensor):
        return values
    if isinstance(values, list | tuple) and any(isinstance(x, torch.Tensor) for x in values):
        return torch.stack(torch.broadcast_tensors(*map(as_tensor, values)), -1)
    array = np.asarray(values)
    if array.dtype.kind == "O":
        cells = [np.nan if x is None or str(x) == "<NA>" else x for x in array.ravel()]
        array = np.array(cells, dtype=float).reshape(array.shape)
    tensor = torch.tensor(np.array(array, order="C"))
    # NumPy's floats keep their precision; Python's numbers take torch's default.
    keeps = array.dtype.kind == "f" and (hasattr(values, "dtype") or hasattr(values, "dtypes"))
    return tensor if keeps else tensor.to(torch.get_default_dtype())
