"""Reads a site's predictions off the legs of a backtest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from .bridge import Bridge, ladder_problems
from .observed import Observed
from .sequential import Follower, Leg

_MANY_FAILURES = 0.05


class Reader:
    def __init__(
        self, observed: Observed, order: np.ndarray, levels: Sequence[float], rng: Any
    ) -> None:
        self._shape, self._whole = observed.shape, observed.values.shape
        self._order, self._levels, self._rng = order, levels, rng
        values = self._values = observed.values.reshape(self._shape.numel(), -1).numpy(force=True)
        self._log_density = np.full(len(values), np.nan)
        self._pit = np.full(values.shape, np.nan)
        self._quantiles = np.full((len(levels), *values.shape), np.nan)
        self._ladder: list[Bridge] = []
        self.own: list[Bridge] = []
        """The same, with the errors of the site's own terms alone."""
        self._last: Leg | None = None
        self._lost_share = 0.0

    def read(self, leg: Leg) -> None:
        start, stop = leg.lower.position, leg.upper.position
        self._last, before = leg, leg.log_ratio(start)
        influence = np.zeros_like(before[1])
        for place in range(math.floor(start), math.ceil(stop)):
            after, term = leg.log_ratio(min(place + 1, stop)), self._order[place]
            if term < len(self._values):
                if place >= start:
                    self._predict(leg, place, term)
                self._log_density[term] += after[0] - before[0]
                influence += after[1] - before[1]
            before = after
        self._ladder.append(leg.bridge)
        self.own.append(leg.bridge._replace(of_lower=influence[0], of_upper=influence[1]))

    def _predict(self, leg: Leg, place: int, term: int) -> None:
        rung, self._log_density[term] = leg.lower, 0.0
        gain = rung.gain(rung.position, place)
        for k, drawn in enumerate(rung.replicates[:, place - rung.first].T):
            weights = np.where(np.isnan(drawn), 0.0, np.exp(gain - gain.max()))
            self._lost_share = max(self._lost_share, lost := np.isnan(drawn).mean())
            if lost > 0.5 or np.isnan(self._values[term, k]):
                continue
            weights, value, ranked = weights / weights.sum(), self._values[term, k], drawn.argsort()
            # A count's own probability is split at random, so that the result is uniform.
            tied = self._rng.random() * weights[drawn == value].sum()
            self._pit[term, k] = min(weights[drawn < value].sum() + tied, 1.0)
            self._quantiles[:, term, k] = drawn[
                ranked[weights[ranked].cumsum().searchsorted(self._levels)]
            ]

    def results(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
        whole = self._whole
        return (
            torch.tensor(self._values).reshape(whole),
            torch.from_numpy(self._log_density).reshape(self._shape),
            torch.from_numpy(self._pit).reshape(whole),
            torch.from_numpy(self._quantiles).reshape(-1, *whole),
        )

    def problems(self, follower: Follower) -> Iterator[str]:
        if self._last is None or self._last.upper.position < len(self._order):
            yield (
                "One observation was impossible under every draw given the earlier data, so it and "
                "the later ones have no prediction. Give the site a law with a wider support."
            )
        else:
            yield from follower.witness.problems(self._last.upper.witnessed)
        if self._lost_share > _MANY_FAILURES:
            yield (
                "For some observation, the site's law could not be drawn from at "
                f"{self._lost_share:.0%} of the draws. Its PIT and quantiles leave those out, and "
                "past a half are NaN."
            )
        if follower.divergent_share > _MANY_FAILURES:
            yield (
                f"At one point {follower.divergent_share:.0%} of the proposals diverged. Paths "
                "that go on to leave the state space, or to overflow, are left out of the "
                "predictions. Raise `first`, or keep the path valid with a lamperti map."
            )
        if self._ladder:
            yield from ladder_problems(self._ladder)
