"""Sets torch's global state for a while: above all, float64 whatever the code was written in."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

# Pyro's handler stack and torch's default dtype are shared by all threads.
MODEL_LOCK = threading.RLock()
_NARROW = (torch.float32, torch.float16, torch.bfloat16)


def _widen(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.double() if value.dtype in _NARROW else value
    if type(value) in (list, tuple):
        return type(value)(map(_widen, value))
    return torch.float64 if value is torch.float32 else value


class _Widen(TorchFunctionMode):
    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name == "float":
            func = torch.Tensor.double
        in_place = name.endswith("_") and not name.endswith("__")
        keeps_first = in_place or name in ("__get__", "__set__", "__setitem__", "__hash__")
        args = [*args[:keeps_first], *map(_widen, args[keeps_first:])]
        return func(*args, **{key: _widen(value) for key, value in (kwargs or {}).items()})


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    with MODEL_LOCK:
        previous = torch.get_default_dtype()
        torch.set_default_dtype(dtype)
        try:
            yield
        finally:
            torch.set_default_dtype(previous)


@contextmanager
def fixed_randomness() -> Iterator[None]:
    """The same draws every time, without touching the caller's generator."""
    with MODEL_LOCK, torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield


@contextmanager
def float64() -> Iterator[None]:
    """New tensors are float64, and narrower ones are widened as they are used."""
    with default_dtype(torch.float64), _Widen():
        yield
