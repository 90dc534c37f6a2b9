"""Puts a model's observations in the order of time."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch

from ..posterior.evaluation import evaluating
from ..workflow.fit import Fit, labelled

Values = Mapping[str, torch.Tensor]
Flags = dict[str, torch.Tensor]
UNDATED = -1  # the rank of a term that depends on no node


def a_draw(fit: Fit) -> dict[str, torch.Tensor]:
    """Of the posterior, if the fit has one whole."""
    if fit.is_whole:
        return {name: value.double() for name, value in fit.draw(fit.length - 1).items()}
    return {name: fit.sites[name].value.detach() for name in fit.latent}


class Timing:
    """A term's time is that of the last node that it depends on, even through other latent sites.

    That shows when the later nodes are changed: a little, and then far up and far down, since a
    term may be flat nearby.
    """

    def __init__(self, fit: Fit, names: Sequence[str]) -> None:
        self._fit, self._names, self._draw = fit, names, a_draw(fit)
        clocks = {n: labelled(mesh := fit.sites[n].law.mesh, mesh.times) for n in fit.paths}
        if len({clock.dtype.kind for clock in clocks.values()}) > 1:
            raise ValueError("Some paths run on dates and some on numbers; give all the same kind.")
        self.times = np.unique(np.concatenate([*map(np.ravel, clocks.values())] or [np.zeros(1)]))
        self._ranks = {name: np.searchsorted(self.times, clock) for name, clock in clocks.items()}
        self._between = [name for name in fit.latent if name not in fit.paths]
        self._usual = self._terms(self._draw)
        moved = self._moved(self._late(0))
        self._between = [name for name in self._between if moved[name].any()]

    def _terms(self, values: Values) -> Flags:
        sites = self._fit.target.replay(values)
        with evaluating(), torch.no_grad():
            return {name: sites[name].log_prob() for name in (*self._names, *self._between)}

    def _late(self, rank: int) -> Flags:
        late = {name: torch.from_numpy(ranks >= rank) for name, ranks in self._ranks.items()}
        return {n: x[..., None] if self._fit.sites[n].law.state_dim else x for n, x in late.items()}

    def _changes(self, name: str) -> Iterator[torch.Tensor]:
        value = self._draw[name]
        uneven = 1.5 + 0.5 * torch.arange(value.numel()).reshape(value.shape).double().cos()
        size = value.abs().mean() + 1e-6
        yield value * (1 - 0.01 * uneven) + 1e-3 * size * (value == 0)
        yield from (value + sign * uneven * (value.abs() + 2 * size) for sign in (1, -1))

    def _moved(self, late: Flags) -> Flags:
        """The terms that move with these entries. NaN says nothing, as it spreads through sums."""
        moved = {n: torch.zeros(terms.shape, dtype=torch.bool) for n, terms in self._usual.items()}
        for changes in zip(*map(self._changes, late), strict=True):
            values = dict(self._draw)
            for name, changed in zip(late, changes, strict=True):
                values[name] = torch.where(late[name], changed, values[name])
            with contextlib.suppress(Exception):  # the model need not run so far from its support
                for name, terms in self._terms(values).items():
                    is_same = terms.isclose(self._usual[name], 1e-10, 1e-10) | terms.isnan()
                    moved[name] |= ~is_same
        return moved

    def reaching(self, rank: int) -> np.ndarray:
        """Which terms depend on a node at ``times[rank]``, or later."""
        late = self._late(rank)
        for _ in range(len(self._between) + 1):
            moved = self._moved(late)
            for name in self._between:
                late[name] = moved[name][(..., *[None] * self._fit.sites[name].law.event_dim)]
        return torch.cat([moved[name].reshape(-1) for name in self._names]).numpy()

    def ranks(self, is_counted: np.ndarray, skipped: int) -> np.ndarray:
        """Of each term's time. Before the ``skipped``-th that is counted, only a lower bound."""
        ranks = np.full(len(is_counted), UNDATED)
        spans = [(0, len(self.times), self.reaching(0), np.zeros(len(ranks), bool))]
        while spans:
            low, high, from_low, from_high = spans.pop()
            inside = from_low & ~from_high
            if high - low == 1 or (is_counted & ~from_high).sum() < skipped:
                ranks[inside] = low
            elif inside.any():
                middle = (low + high) // 2
                from_middle = self.reaching(middle) & from_low | from_high
                spans.append((low, middle, from_low, from_middle))
                spans.append((middle, high, from_middle, from_high))
        return ranks
