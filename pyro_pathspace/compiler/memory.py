"""What each tensor holds during a trace.

Values are filed under the tensor's storage, so every alias and view sees them, however it was
made. The references to storages are weak in C++, so they keep no data alive, and Python's garbage
collector has no say in them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._mode_utils import no_dispatch

from .ir import Unsupported
from .patchwork import Patchwork
from .program import Array, Program
from .strides import View


@dataclass
class _Contents:
    values: Patchwork
    layout: View
    """How torch lays ``values`` out; it fills the storage exactly."""
    dtype: torch.dtype
    reference: StorageWeakRef
    """Keeps the storage's address from being used again."""


def address(value: Any) -> int | None:
    if not isinstance(value, torch.Tensor):
        return None
    with torch._C.DisableTorchFunction():
        return value.untyped_storage()._cdata if value.layout == torch.strided else None


def _view(tensor: torch.Tensor) -> View:
    return View(tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()))


def _capacity(tensor: torch.Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()


def _fills(tensor: torch.Tensor) -> bool:
    return tensor.numel() == _capacity(tensor) and (
        tensor.is_contiguous() or not _view(tensor).overlaps_itself()
    )


class Memory:
    def __init__(self, program: Program) -> None:
        self._program = program
        self._contents: dict[int | None, _Contents] = {}

    def varies(self, value: Any) -> bool:
        return address(value) in self._contents

    def varying(self, tensors: Sequence[torch.Tensor]) -> set[int | None]:
        """The addresses of those that vary."""
        return {place for place in map(address, tensors) if place in self._contents}

    def read(self, tensor: torch.Tensor) -> Array:
        with torch._C.DisableTorchFunction():
            if not self.varies(tensor):
                return self._constant(tensor)
            values, region = self._locate(tensor)
            return values.read(region)

    def patchwork(self, tensor: torch.Tensor) -> Patchwork:
        contents = self._contents.get(address(tensor))
        if contents and (contents.layout, contents.dtype) == (_view(tensor), tensor.dtype):
            return contents.values
        return Patchwork(self.read(tensor))

    def write(self, tensor: torch.Tensor, values: Array | Patchwork) -> None:
        """Arrays that were read before keep their values."""
        with torch._C.DisableTorchFunction():
            if _fills(tensor):
                self._fill(tensor, values if isinstance(values, Patchwork) else Patchwork(values))
                return
            if not self.varies(tensor):
                owner = tensor._base
                if owner is None or owner.dtype != tensor.dtype or not _fills(owner):
                    with no_dispatch():
                        owner = tensor.detach().as_strided((_capacity(tensor),), (1,), 0)
                self._fill(owner, Patchwork(self._constant(owner)))
            old, region = self._locate(tensor)
            part = values.read(values.whole) if isinstance(values, Patchwork) else values
            self._contents[address(tensor)].values = old.patched(region, part)

    def _fill(self, tensor: torch.Tensor, values: Patchwork) -> None:
        reference = StorageWeakRef(tensor.untyped_storage())
        self._contents[address(tensor)] = _Contents(values, _view(tensor), tensor.dtype, reference)

    def _constant(self, tensor: torch.Tensor) -> Array:
        with no_dispatch():
            if tensor.is_complex():
                raise Unsupported("complex arithmetic")
            dense = tensor.detach() if tensor.layout == torch.strided else tensor.to_dense()
            return self._program.constant(np.asarray(dense.double().numpy(force=True)))

    def _locate(self, tensor: torch.Tensor) -> tuple[Patchwork, View]:
        contents, view = self._contents[address(tensor)], _view(tensor)
        size = contents.layout.size
        if tensor.dtype != contents.dtype or tensor.is_neg() or _capacity(tensor) != size:
            raise Unsupported("a tensor's memory is resized, or read as another type")
        region = view.within(contents.layout, contents.values.whole)
        if region is None:  # the view cuts across the axes, so take the storage as flat
            array = contents.values.read(contents.values.whole)
            flat = self._program.copy(array, contents.layout.strides).source
            contents.values = Patchwork(self._program.over(flat, (size,)))  # type: ignore[arg-type]
            contents.layout, region = View.dense((size,)), view
        return contents.values, region
