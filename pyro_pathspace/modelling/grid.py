"""The mesh through the observation times."""

from __future__ import annotations

import copy
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .times import Clock, as_tensor, read_times, tie_tolerance

MAX_NODES = 10_000_000


class TimeGrid:
    """A mesh through the observation times.

    The *knots* are the origin and the distinct observation times. Each gap between knots is cut
    into equal steps.

    :param observation_times: Numbers, dates or durations, in any order, with or without ties.
        Times that differ only by rounding count as one. Dates with a zone are taken in UTC.
    :param substeps: Steps in each gap.
    :param max_step: Longer gaps get more steps, so that none is longer than this.
    :param start: An origin at or before the first observation.
    :param unit: What dates and durations are counted in: ``"day"`` (the default), ``"year"``,
        ``"hour"`` and so on, or a timedelta. Dates are counted from the origin.
    :param subjects: A label for each observation. Every subject then gets its own mesh, as a row
        of ``times``; shorter rows are filled out with tiny steps after the last observation.

    :ivar times: The mesh, always in float64.
    :ivar index: Where each observation lies in the mesh, in the caller's order.
    :ivar subjects: The distinct labels, sorted; one for each row of ``times``.
    :ivar subject: Each observation's row, so ``path[..., grid.subject, grid.index]`` lines up.
    """

    times: torch.Tensor
    index: torch.Tensor
    subject: torch.Tensor
    subjects: np.ndarray | None
    _given: np.ndarray
    _settings: dict[str, Any]
    _clock: Clock
    _knots: list[np.ndarray]

    def __init__(
        self,
        observation_times: Any,
        *,
        substeps: int = 1,
        max_step: Any = None,
        start: Any = None,
        unit: Any = None,
        subjects: Any = None,
    ) -> None:
        if not isinstance(substeps, numbers.Integral) or substeps < 1:
            raise ValueError(f"substeps must be a whole number of at least 1, not {substeps!r}.")
        if isinstance(observation_times, range):
            _check_size(len(observation_times))
        given = np.atleast_1d(read_times(observation_times, "observation_times"))
        if given.size != len(given):
            raise ValueError(f"observation_times must be one column, not of shape {given.shape}.")
        given = given.ravel()
        self._given = given
        self._settings = {"substeps": substeps, "max_step": max_step, "start": start, "unit": unit}
        origin = given.min() if start is None else read_times(start, "start").reshape(())
        if origin.dtype.kind != given.dtype.kind:
            raise ValueError("start must be of the same kind as the times: a number, or a date.")
        self._clock = Clock.starting_at(origin, unit)
        counts = self._clock.count(np.append(given, origin))
        self._tolerance = tie_tolerance(counts, given.dtype)
        if counts[-1] > counts.min() + self._tolerance:
            raise ValueError(f"start ({origin}) is after the first observation ({given.min()}).")
        longest = np.inf if max_step is None else self._duration(max_step)
        self.subjects, subject = _read_subjects(subjects, len(given))
        index, meshes, self._knots = np.empty(len(given), np.int64), [], []
        ends = np.cumsum(np.bincount(subject))
        for rows in np.split(np.argsort(subject, kind="stable"), ends[:-1]):
            own = counts[rows] if start is None else counts[np.append(rows, -1)]
            times, knots, positions = _refine(own, self._tolerance, int(substeps), longest)
            _check_size(len(times) * len(ends))
            index[rows] = positions[: len(rows)]
            meshes.append(times)
            self._knots.append(knots)
        self.times = torch.from_numpy(meshes[0] if subjects is None else _fill_out(meshes))
        self.index, self.subject = torch.from_numpy(index), torch.from_numpy(subject)

    def _duration(self, max_step: Any) -> float:
        longest = float(self._clock.count(read_times(max_step, "max_step"), "max_step"))
        if longest <= 0:
            raise ValueError(f"max_step must be positive, not {max_step!r}.")
        return longest

    def __len__(self) -> int:
        return self.times.shape[-1]

    def __repr__(self) -> str:
        return f"TimeGrid({len(self.index)} observations, {len(self)} nodes)"

    @property
    def dates(self) -> np.ndarray | None:
        """The mesh as ``datetime64`` in UTC, if it was made from dates."""
        return self._clock.dates(self.times.numpy())

    def extend(self, times: Any, *, subjects: Any = None) -> TimeGrid:
        """A grid with the same settings, and with these observation times after the old ones."""
        if (subjects is None) != (self.subjects is None):
            raise ValueError("Give subjects for the new times if, and only if, the grid has them.")
        added = np.ravel(read_times(times))
        if added.dtype.kind != self._given.dtype.kind:
            raise ValueError("The new times must be of the grid's kind: numbers, or dates.")
        if self.subjects is not None:
            subjects = np.concatenate([self.subjects[self.subject.numpy()], np.asarray(subjects)])
        return TimeGrid(np.concatenate([self._given, added]), subjects=subjects, **self._settings)

    def refine(self, factor: int) -> TimeGrid:
        """A grid through the same observation times, with each step cut into ``factor``."""
        if not isinstance(factor, numbers.Integral) or factor < 1:
            raise ValueError(f"factor must be a whole number of at least 1, not {factor!r}.")
        _check_size(self.times.numel() * factor)
        finer, times = copy.copy(self), self.times.numpy()
        cuts = times[..., :-1, None] + np.diff(times)[..., None] * np.arange(factor) / factor
        cuts = np.concatenate([cuts.reshape(*times.shape[:-1], -1), times[..., -1:]], -1)
        finer.times, finer.index = torch.from_numpy(cuts), self.index * factor
        finer._knots = [knots * factor for knots in self._knots]
        longest = self._settings["max_step"]
        finer._settings = {
            **self._settings,
            "substeps": self._settings["substeps"] * factor,
            "max_step": None if longest is None else self._duration(longest) / factor,
        }
        return finer

    def integrate(self, values: torch.Tensor) -> torch.Tensor:
        """Left-point integrals of ``(..., T)`` values over each gap between knots, in time order.

        With subjects, values are ``(..., subjects, T)``, and one subject's gaps follow another's.
        """
        return self.sum_steps(left_point_pieces(values, self))

    def sum_steps(self, pieces: torch.Tensor) -> torch.Tensor:
        """Sums ``(..., T - 1)`` values, one for each step, over each gap between knots."""
        steps_in_gap = np.concatenate([np.diff(knots) for knots in self._knots])
        if self.subjects is not None:
            used = np.arange(len(self) - 1) < np.array([knots[-1:] for knots in self._knots])
            pieces = pieces.flatten(-2)[..., torch.from_numpy(np.flatnonzero(used))]
        if len(np.unique(steps_in_gap)) == 1:
            return pieces.unflatten(-1, (len(steps_in_gap), -1)).sum(-1)
        gap = torch.from_numpy(np.repeat(np.arange(len(steps_in_gap)), steps_in_gap))
        return pieces.new_zeros((*pieces.shape[:-1], len(steps_in_gap))).index_add(-1, gap, pieces)

    def embed(self, y: Any) -> torch.Tensor:
        """``y`` on the mesh, NaN elsewhere.

        ``y`` has one entry for each observation along its last axis or, for a vector path, along
        the one before. If both fit, the last is taken.
        """
        y, count = torch.atleast_1d(as_tensor(y)), len(self.index)
        if count not in y.shape[-2:]:
            raise ValueError(
                f"The grid has {count} observation times, but the values have shape "
                f"{tuple(y.shape)}. Give one value for each time."
            )
        axis = -1 if y.shape[-1] == count else -2
        rows = (y if y.is_floating_point() else y.to(torch.get_default_dtype())).movedim(axis, -1)
        # At a repeated time a value wins over a NaN; two different values cannot both be exact.
        index, missing = (self.subject * len(self) + self.index).expand(rows.shape), rows.isnan()
        empty = rows.new_full((*rows.shape[:-1], self.times.numel()), -torch.inf)
        mesh = empty.scatter_reduce(-1, index, rows.masked_fill(missing, -torch.inf), "amax")
        clash = (mesh.gather(-1, index) != rows) & ~missing
        if clash.any():
            raise ValueError(
                f"Observation {int(clash.nonzero()[0, -1])} shares its time with another but not "
                "its value. Keep one of them, or model them as noisy."
            )
        mesh = mesh.masked_fill(mesh == -torch.inf, torch.nan).movedim(-1, axis)
        return mesh.unflatten(axis, self.times.shape)


def _read_subjects(subjects: Any, count: int) -> tuple[np.ndarray | None, np.ndarray]:
    if subjects is None:
        return None, np.zeros(count, np.int64)
    labels = np.asarray(subjects)
    if labels.shape != (count,):
        raise ValueError(f"subjects must have one label for each of the {count} observation times.")
    if any(label is None or str(label) in ("nan", "<NA>", "NaT") for label in labels):
        raise ValueError("subjects has a missing label. Drop those rows, from the data too.")
    return np.unique(labels, return_inverse=True)


def _fill_out(meshes: list[np.ndarray]) -> np.ndarray:
    """Steps after a subject's last observation leave the law of everything before unchanged."""
    longest = max(meshes, key=len)
    if len(longest) == 1:
        return np.stack(meshes)
    tiny = max(1e-3 * np.median(np.diff(longest)), 1e-12 * max(abs(m[-1]) for m in meshes))
    return np.stack(
        [np.append(m, m[-1] + tiny * np.arange(1, 1 + len(longest) - len(m))) for m in meshes]
    )


def _check_size(nodes: float) -> None:
    if nodes > MAX_NODES:
        raise ValueError(
            f"The mesh would have {nodes:,.0f} nodes; the limit is {MAX_NODES:,}. Use fewer "
            "substeps or a larger max_step, and check that max_step is in the times' unit."
        )


def _refine(
    counts: np.ndarray, tolerance: float, substeps: int, longest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mesh, where the knots lie in it, and where each of ``counts`` does."""
    distinct, inverse = np.unique(counts, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > tolerance
    knots = distinct[is_new]
    gaps = np.diff(knots)
    needed = np.maximum(substeps, np.ceil((gaps - tolerance) / longest))
    _check_size(needed.sum() + 1)
    steps = needed.astype(np.int64)
    positions = np.concatenate([[0], np.cumsum(steps)])
    gap = np.repeat(np.arange(len(gaps)), steps)
    within = np.arange(len(gap)) - positions[gap]
    times = np.append(knots[gap] + gaps[gap] * within / steps[gap], knots[-1])
    if (np.diff(times) <= 0).any():
        raise ValueError("The steps are too small for times of this size; subtract the first time.")
    return times, positions, positions[(np.cumsum(is_new) - 1)[inverse]]


@dataclass(frozen=True, eq=False)
class Mesh:
    """Checked times in float64, shaped ``(*batch, T)``, and the dtype of paths on them."""

    times: np.ndarray
    dtype: torch.dtype
    clock: Clock
    grid: TimeGrid | None = None

    @classmethod
    def of(cls, times: Any) -> Mesh:
        dtype = torch.get_default_dtype()
        if isinstance(times, Mesh):
            return times
        if isinstance(times, TimeGrid):
            return cls(times.times.numpy(), dtype, times._clock, times)
        if isinstance(times, range):
            _check_size(len(times))
        if isinstance(times, torch.Tensor):
            dtype = torch.promote_types(dtype, times.dtype)
        given = np.atleast_1d(read_times(times))
        given = given[:, 0] if given.shape[1:] == (1,) else given
        _check_size(given.shape[-1])
        clock = Clock.starting_at(given.min(), None)
        counts = clock.count(given)
        backward = np.argwhere(np.diff(counts) <= 0)
        if len(backward):
            raise ValueError(
                f"times must be strictly increasing, but entry {backward[0, -1] + 1} is not after "
                "the one before. TimeGrid(times) sorts them and merges ties."
            )
        return cls(counts, dtype, clock)

    def __len__(self) -> int:
        return int(self.times.shape[-1])

    @property
    def steps(self) -> np.ndarray:
        return np.diff(self.times)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.times.shape[:-1]


def left_point_pieces(values: torch.Tensor, times: Any) -> torch.Tensor:
    """Each step's share of a time integral."""
    mesh, values = Mesh.of(times), as_tensor(values)
    if values.shape[-1:] != (len(mesh),):
        raise ValueError(
            f"Expected one value for each of the mesh's {len(mesh)} nodes along the last axis, "
            f"but the shape is {tuple(values.shape)}."
        )
    dtype = values.dtype if values.is_floating_point() else mesh.dtype
    return values[..., :-1] * torch.as_tensor(mesh.steps, dtype=dtype)
