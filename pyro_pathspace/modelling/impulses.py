"""Reads the amounts that are added to a path at its nodes."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from typing import Any

import torch

from ..compiler import active_tracer
from .data import as_tensor


def read_impulses(given: Any) -> torch.Tensor:
    """With zero for NaN, which means none."""
    amounts = as_tensor(given)
    amounts = amounts if amounts.is_floating_point() else amounts.double()
    if amounts.grad_fn is not None and _has_nan(amounts):
        _keep_nan_out_of_gradients(amounts.grad_fn)
    return amounts.masked_fill(amounts.isnan(), 0.0)


def _has_nan(values: torch.Tensor) -> bool:
    tracer = active_tracer.get()
    with nullcontext() if tracer is None else tracer.paused(), torch._C.DisableTorchFunction():
        return bool(values.isnan().any())


def _keep_nan_out_of_gradients(last: Any) -> None:
    """In ``share * grid.embed(dose)``, the gradient in ``share`` would sum zeros times NaN.

    So wherever autograd saved a NaN on the way to the amounts, it is given a one instead.
    """
    waiting, seen = [last], {last, None}
    while waiting:
        node = waiting.pop()
        for name in (name for name in dir(node) if name.startswith("_raw_saved_")):
            with suppress(RuntimeError):  # it was freed, or has been mended already
                saved = getattr(node, name.removeprefix("_raw"))
                if torch.is_tensor(saved) and _has_nan(saved):
                    getattr(node, name).register_hooks(_without_nan, lambda kept: kept)
        earlier = {before for before, _ in node.next_functions} - seen
        seen |= earlier
        waiting += earlier


def _without_nan(saved: torch.Tensor) -> torch.Tensor:
    return saved.detach().masked_fill(saved.isnan(), 1.0)
