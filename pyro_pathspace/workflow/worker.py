"""Advances one chain for a while, in whichever process joblib chose.

A chain travels as a snapshot, and passes through one at every stage of warm-up. So its draws do
not depend on where it ran, nor on where it was stopped.
"""

from __future__ import annotations

import os
import random
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyro
import torch

from ..extras import require
from ..kernel import snapshot
from ..kernel.params import Codec
from ..kernel.recipe import Recipe
from ..kernel.record import PER_DRAW
from ..kernel.run import Run, starting_points
from ..kernel.snapshot import Snapshot
from ..precision import default_dtype, seed_cpu

stop_requested = threading.Event()
_compiled: dict[str, Run] = {}


@dataclass(frozen=True)
class Job:
    token: str
    """Names this call of ``run_chains``, so that a process compiles only once for it."""
    owner: int
    recipe: Recipe
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    warmup_steps: int
    seed: int
    dtype: torch.dtype

    def prepare(self, workers: int = 0) -> Codec:
        with private_randomness():
            seed_cpu(0)
            return self.recipe.prepare(self.args, self.kwargs, workers)


@dataclass
class Leg:
    """What a chain did in one turn. After a failure it has nothing else."""

    state: Snapshot | None = None
    draws: np.ndarray | None = None
    statistics: np.ndarray | None = None
    seconds: float = 0.0
    warned: list[tuple[str, type[Warning]]] = field(default_factory=list)
    failure: str | None = None


def advance(job: Job, chain: int, state: Snapshot | None, wanted: int, seconds: float) -> Leg:
    if os.getpid() != job.owner and threading.current_thread() is threading.main_thread():
        # Ctrl-C reaches every process; it is for the owner to wind things up.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    began = time.perf_counter()
    with (
        default_dtype(job.dtype),
        private_randomness(),
        _one_thread(),
        pyro.poutine.block(),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        try:
            leg = _advance(job, chain, state, wanted, began + seconds)
        except Exception:
            _compiled.clear()
            leg = Leg(failure=traceback.format_exc())
    leg.warned = [(str(warning.message), warning.category) for warning in caught]
    leg.seconds = time.perf_counter() - began
    return leg


def forget() -> None:
    _compiled.clear()


def _advance(job: Job, chain: int, state: Snapshot | None, wanted: int, until: float) -> Leg:
    run = _run_for(job, state)
    if state is None or not snapshot.can_go_on(run, state):
        key = (chain,) if state is None else (chain, state.facts["transitions"])
        seed_cpu(int(np.random.SeedSequence(job.seed, spawn_key=key).generate_state(1)[0]))
        run.begin(starting_points(run.codec, {}, job.warmup_steps), may_move=True)
        run.record.settings = (state.facts["settings"] if state else {}) | run.record.settings
        state = _taken(run)
    _set_randomness(state.arrays)
    snapshot.restore(run, state)

    def is_over() -> bool:
        return time.perf_counter() > until or stop_requested.is_set()

    while run.warmup_left:
        run.iterate()
        if run.at_rest:
            state = _taken(run)
            if is_over() or _is_stale(run):
                return Leg(state)
            snapshot.restore(run, state)
    draws = run.sample(wanted, is_over)
    statistics = np.array(run.record.per_draw, np.float64).reshape(-1, len(PER_DRAW))
    return Leg(_taken(run), draws, statistics)


def _is_stale(run: Run) -> bool:
    """Whether it was compiled, and has since fallen back to the eager back end."""
    return run.kinds.has_fallen_back


def _run_for(job: Job, state: Snapshot | None) -> Run:
    is_eager = state is not None and state.facts["settings"]["backend"] == "eager"
    run = _compiled.get(job.token)
    forced = run is not None and run.recipe.jit_compile != job.recipe.jit_compile
    if run is None or _is_stale(run) or (run.kinds.is_native if is_eager else forced):
        _compiled.clear()
        codec, recipe = job.prepare(), replace(job.recipe, jit_compile=False)
        seed_cpu(0)
        points = codec.target.starting_points({}, 2)
        run = Run(codec, recipe if is_eager else job.recipe, job.warmup_steps, points)
        _compiled[job.token] = run
    return run


def _taken(run: Run) -> Snapshot:
    """A user's ``gibbs_fn`` draws from the global generators, so those are part of the state."""
    state = snapshot.take(run)
    return state._replace(arrays=state.arrays | (_randomness() if run.chain.gibbs else {}))


def _randomness() -> dict[str, np.ndarray]:
    legacy: Any = np.random.get_state()
    _, words, spare = random.getstate()
    return {
        "torch_rng": torch.get_rng_state().numpy(),
        "numpy_rng": np.append(legacy[1], legacy[2:]),
        "python_rng": np.array([*words, np.nan if spare is None else spare]),
    }


def _set_randomness(arrays: dict[str, np.ndarray]) -> None:
    if "torch_rng" not in arrays:
        return
    torch.set_rng_state(torch.tensor(arrays["torch_rng"]))
    *keys, position, has_spare, spare = arrays["numpy_rng"].tolist()
    np.random.set_state(
        ("MT19937", np.array(keys, np.uint32), int(position), int(has_spare), spare)
    )
    *words, spare = arrays["python_rng"].tolist()
    random.setstate((3, tuple(map(int, words)), None if np.isnan(spare) else spare))


@contextmanager
def private_randomness() -> Iterator[None]:
    before = _randomness()
    try:
        yield
    finally:
        _set_randomness(before)


@contextmanager
def _one_thread() -> Iterator[None]:
    """A sum's rounding depends on how many threads share it."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with require("threadpoolctl", "parallel").threadpool_limits(1, "blas"):
            yield
    finally:
        torch.set_num_threads(before)
