"""Running totals that join a path's state, so that a datum about a whole gap is about one node."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np


class Totals(NamedTuple):
    """Over each step, ``total' = keep total + before · δ + after · δ'``; time-first.

    ``δ`` is the path's deviation from a nominal one. ``keep`` is zero where a total starts afresh.
    """

    keep: Any
    """``(steps, *batch, totals)``. The weights have one more axis, for the state."""
    before: Any
    after: Any

    def of(self, deviation: np.ndarray) -> np.ndarray:
        """At every node."""
        terms = (self.before @ deviation[:-1, ..., None] + self.after @ deviation[1:, ..., None])[
            ..., 0
        ]
        sums = np.concatenate([np.zeros_like(terms[:1]), terms.cumsum(0)])
        steps = np.arange(len(terms)).reshape(-1, *[1] * (terms.ndim - 1))
        begun = np.maximum.accumulate(np.where(self.keep > 0, 0, steps))
        return np.concatenate([sums[:1], sums[1:] - np.take_along_axis(sums, begun, 0)])
