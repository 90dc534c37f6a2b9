"""Predicts each observation from the earlier ones."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch

from ..kernel.recipe import whole_number
from ..precision import own_randomness
from ..progress import quiet_bar
from ..workflow.fit import Fit
from ..workflow.tables import listed
from .bridge import Bridge, error_of_sum, ladder_problems
from .observed import Observed, observed_in
from .predictions import Backtest, Predictions
from .refit import scale_problems, with_defaults
from .sequential import Follower, Leg
from .timing import Timing

_USUAL_COUNT = 250
_MANY_FAILURES = 0.05


def backtest(
    mcmc: Any,
    site: str | None = None,
    *,
    first: int | None = None,
    levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    num_draws: int = 2000,
    seed: int | None = None,
    progress: bool = True,
) -> Backtest:
    """One-step-ahead predictions of an observed site, with paths and parameters integrated out.

    An observation's time is that of the last node that it depends on. It is predicted from all
    data with an earlier time, and from those of its own site and time that come before it.

    :param site: Needed if the model observes several.
    :param first: How many of the earliest observations are only learned from. By default, all but
        the last 250.
    :param levels: Of the predictive quantiles.
    :param num_draws: Of each posterior on the way. The error falls with its square root.
    :param seed: By default it is drawn from torch's generator.
    """
    fit = Fit(mcmc)
    if not (len(levels) and all(0 < level < 1 for level in levels)):
        raise ValueError(f"levels must lie between 0 and 1, not {levels}.")
    recipe, count = with_defaults(fit, "A backtest"), whole_number("num_draws", num_draws, 100)
    with own_randomness(seed) as rng:
        observed = observed_in(fit, site)
        is_own = observed.is_present & (
            np.arange(len(observed.is_present)) < observed.shape.numel()
        )
        first = _checked_first(first, int(is_own.sum()), observed.name)
        ranks, times = observed.timed(first)
        order = np.argsort(ranks, kind="stable")  # at one time, the predicted site comes first
        order = order[observed.is_present[order]]
        start = int(np.flatnonzero(is_own[order])[first])
        follower, reader = (
            Follower(fit, recipe, observed, count),
            _Reader(observed, order, levels, rng),
        )
        with quiet_bar("Backtest", len(order) - start, progress) as advance:
            for leg in follower.legs(order, start, rng, lambda: advance(0)):
                reader.read(leg)
                advance(leg.upper.position - leg.lower.position)
        problems = [*fit.doubts, *follower.concerns, *scale_problems(fit), *_factor_problems(fit)]
    places = start + np.flatnonzero(is_own[order[start:]])
    predicted = order[places]
    problems += [*observed.problems(times[predicted[0]]), *reader.problems(follower)]
    error = error_of_sum(reader.own) if reader.own else math.nan
    found = Predictions(*reader.results(), tuple(levels), predicted, times[predicted], places)
    return Backtest(observed.name, found, error, problems)


def _checked_first(first: int | None, count: int, name: str) -> int:
    if count < 2:
        raise ValueError(
            f"Site {name!r} has {count} observation{'s' * (count != 1)}. If its law is a joint one "
            "for the whole series, or each time has a site of its own, write one site with a term "
            "for each time, as dist.Normal(...).to_event(1) has."
        )
    first = max(count - _USUAL_COUNT, 0) if first is None else whole_number("first", first, 0)
    if first >= count:
        raise ValueError(f"first={first} leaves none of the {count} observations to predict.")
    return first


def _factor_problems(fit: Fit) -> Iterator[str]:
    factors = [name for name, site in fit.sites.items() if isinstance(site.law, dist.Unit)]
    varying = [n for n in factors if Timing(fit, [n]).reaching(0).any()]
    if varying:
        yield (
            f"The factor {listed(varying)} is taken as part of the path's prior, as a girsanov "
            "term is. If it holds data, then every prediction has seen them."
        )


class _Reader:
    """Fills in the site's predictions as the legs come."""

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
        self._last, before, influence = (
            leg,
            leg.log_ratio(start),
            np.zeros((2, len(leg.lower.terms))),
        )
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
