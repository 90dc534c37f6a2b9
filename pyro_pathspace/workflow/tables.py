"""Results that print as a table, followed by remarks in plain words."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

MOST_LISTED = 12


class Table(Mapping[str, Any]):
    """Maps a row's label to a named tuple. ``problems`` is empty if nothing looks wrong."""

    def __init__(self, rows: dict[str, Any], problems: list[str], otherwise: str) -> None:
        self._rows, self.problems, self._otherwise = rows, problems, otherwise

    def __getitem__(self, label: str) -> Any:
        return self._rows[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        fields = next(iter(self._rows.values()))._fields if self._rows else ()
        lines = [["", *fields]]
        lines += [[label, *map(_cell, fields, row)] for label, row in self._rows.items()]
        first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
        table = [
            "  ".join([label.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
            for label, *cells in lines
        ]
        remarks = [textwrap.fill(remark, 96) for remark in self.problems or [self._otherwise]]
        return "\n\n".join(["\n".join(table), *remarks])


def _cell(field: str, value: Any) -> str:
    if value is None or isinstance(value, str):
        return value or ""
    if field.startswith("ess") or field == "count":
        return f"{value:.0f}"
    is_fixed = field in ("error", "nats", "log_score", "standard_error", "inside_50", "inside_90")
    return format(value, ".2f" if is_fixed else {"r_hat": ".3f", "shift": "+.2f"}.get(field, ".4g"))


def rows_of(name: str, draws: np.ndarray, is_path: bool) -> Iterator[tuple[str, np.ndarray]]:
    """Labels with ``(chains, draws, columns)``: one for each entry, or one for a large site."""
    shape, columns = draws.shape[2:], draws.reshape(*draws.shape[:2], -1)
    if is_path or columns.shape[2] > MOST_LISTED:
        yield name, columns
        return
    for k, index in enumerate(np.ndindex(shape)):
        yield name + (str(list(index)) if shape else ""), columns[..., k : k + 1]


def varying(columns: np.ndarray) -> np.ndarray:
    """Which columns move by more than rounding; pinned nodes do not."""
    low, high = columns.min((0, 1)), columns.max((0, 1))
    return np.asarray(~(high - low <= 1e-14 * np.abs(high)))


def listed(labels: list[str]) -> str:
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return ", ".join(labels[:5]) + more
