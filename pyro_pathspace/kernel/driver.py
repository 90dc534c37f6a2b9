"""What Pyro's driver does not tell a kernel: how many draws it keeps, and if it shows progress."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyro.infer import MCMC
from pyro.infer.mcmc.api import _Worker
from tqdm.auto import tqdm

from ..warmup.kind import Report

_QUIET_SECONDS = 2.0


def _driver_of(kernel: object) -> Any:
    frame = inspect.currentframe()
    while frame is not None:
        driver = frame.f_locals.get("self") if frame.f_code.co_name == "run" else None
        if isinstance(driver, MCMC | _Worker) and driver.kernel is kernel:
            return driver
        frame = frame.f_back
    return None


def draws_the_driver_keeps(kernel: object) -> int:
    driver = _driver_of(kernel)
    return 0 if driver is None else int(driver.num_samples * getattr(driver, "num_chains", 1))


@contextmanager
def search_bar(kernel: object) -> Iterator[Report]:
    """The driver's own bar does not move until the search is over. A short one shows nothing."""
    sampler = getattr(_driver_of(kernel), "sampler", None)
    if getattr(sampler, "disable_progbar", True):
        yield lambda share: None  # even a hidden bar takes a lock, which a forked child may not get
        return
    with tqdm(
        total=100,
        desc="Search",
        bar_format="{desc}: {percentage:3.0f}% of its budget|{bar}| [{elapsed}]",
        delay=_QUIET_SECONDS,
        leave=False,
        miniters=0,
    ) as bar:
        yield lambda share: bar.update(min(100 * share, 100) - bar.n)
