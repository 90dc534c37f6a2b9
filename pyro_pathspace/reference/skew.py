"""Bends each parameter's axis to its own skew, as a scale that may be near zero needs.

Such a scale's logarithm has a long lower tail and a cliff above, and no one step size suits both.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

from ..statistics import effective_size
from .parameters import Metric

_SLOPES = np.linspace(-0.75, 0.75, 11)
_OFFSETS = (-0.5, 0.0, 0.5, 1.0)  # of the bend from the median, towards the short side
_FEWEST = 40  # distinct draws
_WORTHWHILE, _EVIDENT = 0.06, 3.0  # nats: for each draw, and for all the effective ones


def skewed(skew: Any, x: Any) -> tuple[Any, Any]:
    """A hyperbola with slopes ``1 ∓ b`` on either side of its bend; and its slope at ``x``."""
    b, width, before, after = skew
    w = (x - before) / width
    root = (1 + w * w) ** 0.5
    return x + (after - before) + b * width * (root - 1), 1 + b * w / root


def unskewed(skew: Any, change: Any) -> Any:
    b, width, before, after = skew
    y = (change - after) / width
    lifted = y + b
    return before + width * (lifted - b * (lifted * lifted + 1 - b * b) ** 0.5) / (1 - b * b)


def with_skew(metric: Metric, all_changes: np.ndarray, may_bend: np.ndarray) -> Metric:
    """By maximum likelihood, for each shared parameter whose draws clearly ask for it."""
    skew, root = metric.skew.copy(), metric.root.copy()
    for k in np.flatnonzero(may_bend):
        changes = all_changes[:, k]
        # One slow excursion looks like skew, and bending to it would cramp the other side.
        spread, size = changes.std(), float(effective_size(changes[None]))
        best = max(_WORTHWHILE, _EVIDENT / size)
        for b, offset in product(_SLOPES, _OFFSETS) if len(np.unique(changes)) >= _FEWEST else ():
            tried = [b, spread, 0.0, np.median(changes) - np.sign(b) * offset * spread]
            x = unskewed(tried, changes)
            gain = np.log(spread / x.std()) - np.log(skewed(tried, x)[1]).mean()
            if gain > best:
                best, skew[:, k] = gain, (b, spread, -x.mean(), tried[3])
                root[k] = metric.root[k] * x.std() / min(np.linalg.norm(metric.root[k]), spread)
    return metric._replace(skew=skew, root=root)
