"""Puts a model's observations in the order of time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from ..modelling.brownian import PathDistribution
from ..posterior.evaluation import evaluating
from ..posterior.target import Target
from ..workflow.fit import Fit, labelled

Values = Mapping[str, torch.Tensor]


def some_draws(fit: Fit) -> list[dict[str, torch.Tensor]]:
    """With different paths, to show what depends on what."""
    draws = [fit.target.values_at(fit.target.starting_points({}, 1)[0]) for _ in range(3)]
    if fit.is_whole:
        draws[1] = {name: value.double() for name, value in fit.draw(fit.length - 1).items()}
    return draws


class Timing:
    """A term's time is that of the last node that it depends on.

    That shows when the later nodes of one draw are swapped for those of another.
    """

    def __init__(self, target: Target, names: Sequence[str], draws: Sequence[Values]) -> None:
        self._target, self._names, self._draws = target, names, draws
        laws = {name: target.example.sites[name].law for name in target.latent_names}
        self._laws = {name: law for name, law in laws.items() if isinstance(law, PathDistribution)}
        clocks = {name: labelled(law.mesh, law.mesh.times) for name, law in self._laws.items()}
        if len({clock.dtype.kind for clock in clocks.values()}) > 1:
            raise ValueError("Some paths run on dates and some on numbers; give all the same kind.")
        self.times = np.unique(np.concatenate([*map(np.ravel, clocks.values())] or [np.zeros(1)]))
        self._ranks = {name: np.searchsorted(self.times, clock) for name, clock in clocks.items()}
        self._usual = [self._terms(draw) for draw in draws[:-1]]

    def _terms(self, values: Values) -> np.ndarray:
        sites = self._target.replay(values)
        with evaluating(), torch.no_grad():
            return torch.cat([sites[name].log_prob().reshape(-1) for name in self._names]).numpy()

    def reaching(self, rank: int) -> np.ndarray:
        """Which terms depend on a node at ``times[rank]``, or later."""
        found = np.zeros(len(self._usual[0]), bool)
        for usual, own, other in zip(self._usual, self._draws, self._draws[1:], strict=False):
            swapped = dict(own)
            for name, law in self._laws.items():
                is_late = torch.from_numpy(self._ranks[name] >= rank)
                is_late = is_late if law.state_dim is None else is_late.unsqueeze(-1)
                swapped[name] = torch.where(is_late, other[name], own[name])
            found |= ~np.isclose(self._terms(swapped), usual, 1e-11, 1e-11, equal_nan=True)
        return found

    def ranks(self, is_counted: np.ndarray, skipped: int) -> np.ndarray:
        """Of each term's time, or zero. Up to the ``skipped``-th that is counted, only a bound."""
        ranks = np.zeros(len(is_counted), np.int64)
        spans = [(0, len(self.times), np.ones(len(ranks), bool), np.zeros(len(ranks), bool))]
        while spans:
            low, high, from_low, from_high = spans.pop()
            inside = from_low & ~from_high
            if high - low == 1 or (is_counted & ~from_high).sum() < skipped:
                ranks[inside] = low
            elif inside.any():
                from_middle = self.reaching(middle := (low + high) // 2) & from_low | from_high
                spans += (
                    (low, middle, from_low, from_middle),
                    (middle, high, from_middle, from_high),
                )
        return ranks
