"""Refuses a run whose draws cannot fit in memory, before any time is spent on it."""

from __future__ import annotations

import contextlib
import inspect
import math
import os
from pathlib import Path

from pyro.infer import MCMC
from pyro.infer.mcmc.api import _Worker

from .params import Codec

_COPIES = 3  # Pyro's driver holds the draws as a list, stacked, and stacked again by chain
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def capacity() -> float:
    """The machine's memory in bytes, or the container's; infinite if the system will not say."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_bytes(needed: int, purpose: str, remedy: str) -> None:
    if needed > capacity():
        raise ValueError(
            f"{purpose} takes {needed / 1e9:,.1f} GB of memory, and there is "
            f"{capacity() / 1e9:,.1f} GB. {remedy}"
        )


def require_room(codec: Codec, draws: int) -> None:
    sizes = {name: codec.shapes[name].numel() for name in codec.saved}
    largest = max(sizes, key=sizes.__getitem__, default="")
    require_bytes(
        _COPIES * draws * sum(sizes.values()) * codec.target.dtype.itemsize,
        f"Collecting {draws:,} draws",
        f"The largest site is {largest!r}. Give the kernel keep={{{largest!r}: grid.index}} to "
        "keep a path at some nodes only, or thin=10 and ask for fewer draws; or leave the site "
        "out of save_params.",
    )


def draws_the_driver_keeps(kernel: object) -> int:
    """Pyro does not tell a kernel how many draws are wanted, so this looks for its caller."""
    frame = inspect.currentframe()
    while frame is not None:
        driver = frame.f_locals.get("self") if frame.f_code.co_name == "run" else None
        if isinstance(driver, MCMC | _Worker) and driver.kernel is kernel:
            return int(driver.num_samples * getattr(driver, "num_chains", 1))
        frame = frame.f_back
    return 0
