"""Finds the data that depend on a stretch of one path, as an integral or a difference does."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..modelling.totals import Totals

Arrays = dict[str, np.ndarray]
# Of weights for each site's terms, and nudges to the paths: the gradient in each path.
Pulls = Callable[[Arrays, Arrays], Arrays]
_MOST_COMBS, _MOST_TOTALS, _FEWEST_TERMS = 16, 3, 4


class Comb(NamedTuple):
    """Terms that share no node, so that one gradient shows each of theirs."""

    window: Arrays
    nodes: np.ndarray
    members: np.ndarray
    terms: np.ndarray
    """With ``nodes`` and ``members``: which term of the ``Spans`` depends on which value."""


class Feature(NamedTuple):
    """One number that each term of a comb sees. Arrays go by the comb's rows."""

    place: np.ndarray
    """Among the state's coordinates and then the totals, at the term's last node."""
    weights: np.ndarray
    """Summed against the path, they give it."""
    along: np.ndarray
    """A change of the path that raises it by one, and the term's other features by nothing."""


class Spans:
    """Terms of one path. Each has running totals to itself, from its first node to its last.

    A term that sees one number takes one total. One that sees more, as a return with leverage does,
    is taken ``by_ends``: as a function of its last node, and of the change since its first.
    """

    def __init__(self, combs: list[Comb], shape: tuple[int, ...], by_ends: bool) -> None:
        self.combs, self._shape, self.by_ends = combs, shape, by_ends
        self._each = shape[-1] if by_ends else 1
        nodes, members, terms = (np.concatenate([comb[k] for comb in combs]) for k in (1, 2, 3))
        self.count = int(terms.max()) + 1
        self.first, self.last, self.member = np.zeros((3, self.count), np.int64)
        self.first += shape[0]
        np.minimum.at(self.first, terms, nodes)
        np.maximum.at(self.last, terms, nodes)
        self.member[terms] = members
        self.total = np.zeros(self.count, np.int64)
        busy_until: dict[int, list[int]] = defaultdict(list)
        for term in np.argsort(self.first, kind="stable"):
            ends = busy_until[self.member[term]]
            free = next((k for k, end in enumerate(ends) if end <= self.first[term]), len(ends))
            self.total[term], ends[free : free + 1] = free, [self.last[term]]
        self.width = (int(self.total.max()) + 1) * self._each

    def outside(self, window: Arrays) -> Arrays:
        """The ``window`` without these terms."""
        return {n: w * (1 - sum(comb.window[n] for comb in self.combs)) for n, w in window.items()}

    def _flat(self, values: np.ndarray) -> np.ndarray:
        """A view with one axis for the batch."""
        return values.reshape(len(values), -1, *values.shape[len(self._shape) - 1 :])

    def on(self, comb: Comb, values: np.ndarray) -> np.ndarray:
        """The rows of a path-shaped array that the comb's terms depend on."""
        return np.asarray(self._flat(values)[comb.nodes, comb.members])

    def spread(self, comb: Comb, rows: np.ndarray) -> np.ndarray:
        """The inverse of ``on``, with zero elsewhere."""
        values = np.zeros((*self._shape[:-1], *rows.shape[1:]))
        self._flat(values)[comb.nodes, comb.members] = rows
        return values

    def sums(self, comb: Comb, rows: np.ndarray) -> np.ndarray:
        """For each row, the sum over all those of its term."""
        sums = np.zeros((self.count, *rows.shape[1:]))
        np.add.at(sums, comb.terms, rows)
        return np.asarray(sums[comb.terms])

    def add_at_ends(self, comb: Comb, to: np.ndarray, values: np.ndarray, *places: Any) -> None:
        """Once for each term, though ``values`` has it in each of its rows."""
        self._flat(to)[self.last[comb.terms], comb.members, *places] += values

    def _places(self, comb: Comb) -> tuple[np.ndarray, ...]:
        is_after = comb.nodes > self.first[comb.terms]
        return comb.nodes - is_after, comb.members, self.total[comb.terms], is_after * 1

    def weights(self, comb: Comb, totals: Totals) -> np.ndarray:
        """Of terms that see one number."""
        both = np.stack([totals.before, totals.after], -2)
        return np.asarray(self._flat(both)[self._places(comb)])

    def features(self, comb: Comb, totals: Totals, size: np.ndarray) -> list[Feature]:
        """``size`` is the path's range, by row."""
        dim, own = self._shape[-1], self._shape[-1] + self.total[comb.terms] * self._each
        if not self.by_ends:
            weights = self.weights(comb, totals)
            length = self.sums(comb, ((weights * size) ** 2).sum(-1, keepdims=True))
            return [Feature(own, weights, weights * size**2 / np.where(length > 0, length, 1))]
        first, last = self.first[comb.terms], self.last[comb.terms]
        is_last, fall = (
            (comb.nodes == last)[:, None],
            ((comb.nodes - last) / (last - first))[:, None],
        )
        change, units = self._change(comb), np.eye(dim)
        return [
            *(Feature(0 * own + k, is_last * units[k], 0 * fall + units[k]) for k in range(dim)),
            *(Feature(own + k, change[:, k], fall * units[k]) for k in range(dim)),
        ]

    def _change(self, comb: Comb) -> np.ndarray:
        signs = 1.0 * (comb.nodes == self.last[comb.terms]) - (comb.nodes == self.first[comb.terms])
        return np.asarray(signs[:, None, None] * np.eye(self._shape[-1]))

    def totals(self, weights: Sequence[np.ndarray] = ()) -> Totals:
        """From the rows of each comb, unless they go ``by_ends``."""
        nodes, *batch, dim = self._shape
        changes = np.zeros((nodes, *batch, self.width // self._each))
        both = np.zeros((nodes - 1, *changes.shape[1:], 2, self._each, dim))
        for ends, sign in ((self.first + 1, 1), (self.last, -1)):
            np.add.at(self._flat(changes), (ends, self.member, self.total), sign)
        for comb, rows in zip(
            self.combs, map(self._change, self.combs) if self.by_ends else weights, strict=False
        ):
            self._flat(both)[self._places(comb)] = rows.reshape(-1, self._each, dim)
        before, after = (both[..., k, :, :].reshape(nodes - 1, *batch, -1, dim) for k in (0, 1))
        return Totals(changes.cumsum(0)[:-1].repeat(self._each, -1), before, after)


def find_spans(pulls: Pulls, window: Arrays, name: str, path: np.ndarray) -> Spans | None:
    """Terms that each see a short stretch of the path ``name``. The rest are taken node by node."""
    rng, kinds = np.random.default_rng(0), defaultdict[bool, list[Comb]](list)
    wobble = 1e-6 * (np.abs(path) + path.std(0)) * (1 + rng.random(path.shape))
    wobble = wobble.reshape(len(path), -1, path.shape[-1])

    def only(site: str, weights: np.ndarray) -> Arrays:
        return {n: weights.reshape(w.shape) if n == site else 0 * w for n, w in window.items()}

    def pull_of(site: str, weights: np.ndarray, nudge: np.ndarray = 0 * wobble) -> np.ndarray:
        found = pulls(only(site, weights), {name: nudge.reshape(path.shape)})[name]
        return np.nan_to_num(found.reshape(wobble.shape))

    for site, terms in window.items():
        pull, every = partial(pull_of, site), np.ones(terms.size)
        is_still = rng.random(len(path)) < 0.5
        here, there = pull(every), pull(every, wobble * ~is_still[:, None, None])
        if terms.size < _FEWEST_TERMS or np.allclose(here[is_still], there[is_still], 1e-10, 0):
            continue
        found = _owners(pull, terms.size, rng)
        # A site's terms are alike, but some may be too flat or too steep here to show it.
        combs = kinds[sum(_votes(pull, owners, terms.size, wobble) for owners in found) < 0]
        for owners in found:
            nodes, members = np.nonzero(owners >= 0)
            size, total, square = (
                np.bincount(owners[nodes, members], members**k, terms.size) for k in range(3)
            )
            is_kept = (size > 1) & (square * size == total**2)  # several nodes of one member
            nodes, members = np.nonzero((owners >= 0) & is_kept[owners])
            if len(nodes):
                count = int(combs[-1].terms.max()) + 1 if combs else 0
                numbers = count + is_kept.cumsum()[owners[nodes, members]] - 1
                combs.append(Comb(only(site, 1.0 * is_kept), nodes, members, numbers))
    by_ends = not kinds[False]
    spans = Spans(kinds[by_ends], path.shape, by_ends) if kinds[by_ends] else None
    return spans if spans is not None and spans.width <= _MOST_TOTALS else None


def _votes(
    pull: Callable[..., np.ndarray], owners: np.ndarray, count: int, wobble: np.ndarray
) -> int:
    """The terms that see the path through one number, less those that do not.

    A nudge at such a term's first node only rescales its gradient at the others. Of two nodes that
    is always so, and then the first one's must be rescaled alike.
    """
    nodes, members = np.nonzero(owners >= 0)
    terms, nudge = owners[nodes, members], np.zeros_like(wobble)

    def sums(rows: np.ndarray) -> np.ndarray:
        return np.bincount(terms, rows, count)

    size, is_first = sums(np.ones(len(terms))), np.zeros(len(terms), bool)
    is_first[np.unique(terms, return_index=True)[1]] = True
    firsts = nodes[is_first], members[is_first]
    nudge[firsts] = wobble[firsts]
    compared = wobble[nodes, members] * (~is_first | (size[terms] == 2))[:, None]
    here, there = (pull(1.0 * (size > 0), n)[nodes, members] * compared for n in (0 * nudge, nudge))
    square = sums((here * here).sum(-1))
    ratio = sums((here * there).sum(-1)) / square
    misfit = sums(((there - ratio[terms, None] * here) ** 2).sum(-1)) / square
    has_moved = (size > 1) & (np.abs(ratio - 1) > 1e-11)
    return int(np.where(misfit < 1e-8 * (ratio - 1) ** 2 + 1e-28, 1, -1)[has_moved].sum())


def _owners(
    pull: Callable[[np.ndarray], np.ndarray], count: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """For every so many terms, the one that depends on each node; the fewest such combs."""
    numbers, marks = np.arange(count), 1 + rng.random(count)

    def combs(spacing: int) -> Iterator[np.ndarray]:
        for first in range(spacing):
            teeth = 1.0 * (numbers % spacing == first)
            plain, numbered, marked = (pull(teeth * w) for w in (1.0, numbers, marks))
            size = (plain * plain).sum(-1)
            owners = np.nan_to_num((numbered * plain).sum(-1) / size).round().clip(0, count - 1)
            error = ((marked - marks[owners.astype(np.int64), None] * plain) ** 2).sum(-1)
            if (error > 1e-12 * size).any():
                return
            yield np.where(size > 0, owners, -1).astype(np.int64)

    for spacing in range(1, min(_MOST_COMBS, count // 2) + 1):
        if len(found := list(combs(spacing))) == spacing:
            return found
    return []
