"""An array with parts replaced, which is put together only when all of it is needed.

A Python loop that fills ``out[k]``, and the gradient of one that reads ``x[k]``, touch a few
elements at each step. Copying the whole array each time would take quadratic time.
"""

from __future__ import annotations

import numpy as np

from .program import SHORT_AXIS, Array
from .strides import View, row_major

_MOST_GATHERED = 64


class Patchwork:
    """Its values never change. A region is a view of the row-major positions."""

    def __init__(self, base: Array) -> None:
        self._base, self.whole = base, View.dense(base.shape)
        self._patches: tuple[tuple[View, Array], ...] = ()
        self._owners = np.empty(0, np.int32)
        """The patch that holds each element, counted from one; zero for the base."""

    @property
    def is_sparse(self) -> bool:
        return self._base.source == 0.0 and bool(self._patches)

    def patched(self, region: View, values: Array) -> Patchwork:
        new = Patchwork(self._base)
        new._patches = (*self._patches, (region, values.expand(region.shape)))
        new._owners = self._owners.copy() if self._patches else np.zeros(self.whole.size, np.int32)
        region.of(new._owners)[...] = len(new._patches)
        return new

    def plus(self, other: Patchwork) -> Patchwork:
        """One of the two is sparse."""
        parts = (part for part in (self, other) if part.is_sparse)
        sparse = min(parts, key=lambda part: len(part._patches))
        result = other if sparse is self else self
        for region, _ in sparse._patches:
            result = result.patched(region, self.read(region) + other.read(region))
        return result

    def read(self, region: View) -> Array:
        if self._patches and region.size:
            owners = region.of(self._owners)
            if (owners == owners.flat[0]).all():
                place, values = ((self.whole, self._base), *self._patches)[owners.flat[0]]
                if (found := region.within(place, values)) is not None:
                    return found
            if region.size <= _MOST_GATHERED and region.size < self.whole.size:
                return self._gathered(region)
            self._join()
        found = region.within(self.whole, self._base)
        if found is None:
            self._base = self._base.program.copy(self._base, self.whole.strides)
            return self.read(region)
        return found

    def _gathered(self, region: View) -> Array:
        program = self._base.program
        result = program.empty(region.shape)
        for index in np.ndindex(region.shape):
            place, element = result, region
            for k in index:
                place, element = place.select(0, k), element.select(0, k)
            program.store(place, self.read(element))
        return result

    def _join(self) -> None:
        program, shape = self._base.program, self.whole.shape
        live = np.flatnonzero(np.bincount(self._owners))
        patches = [self._patches[owner - 1] for owner in live if owner]
        joined = program.empty(shape)
        # Many rows, each spread across the buffer, would all seem to overlap.
        if len(patches) > SHORT_AXIS**2 or any(
            region.within(self.whole, joined) is None for region, _ in patches
        ):
            joined = program.empty(shape, row_major(shape))
        if live[0] == 0:
            program.store(joined, self._base)
        for region, values in patches:
            place = region.within(self.whole, joined)
            assert place is not None
            program.store(place, values)
        self._base, self._patches = joined, ()
