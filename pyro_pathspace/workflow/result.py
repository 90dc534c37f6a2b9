"""What ``run_chains`` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc.util import select_samples

from ..kernel.params import Codec
from ..kernel.record import Record
from .checkpoint import Progress
from .worker import Job


class Chains:
    """Serves wherever this package takes a ``pyro.infer.MCMC``.

    After an interruption the chains differ in length. ``get_samples()`` then has every draw;
    grouped by chain, they are cut to the common length that keeps the most.

    :ivar seed: Reproduces the run.
    :ivar failures: The traceback of each chain that failed, by its number.
    :ivar problems: What went wrong, in plain words.
    """

    def __init__(
        self,
        kernel: Any,
        job: Job,
        codec: Codec,
        chains: Sequence[Progress],
        num_samples: int,
        failures: Mapping[int, str],
    ) -> None:
        self.kernel, self.seed, self.failures = kernel, job.seed, dict(failures)
        self.warmup_steps, self._args, self._kwargs = job.warmup_steps, job.args, job.kwargs
        sound = [chain for k, chain in enumerate(chains) if k not in failures]
        if not sound:
            raise RuntimeError(f"Every chain failed. The first:\n\n{failures[0]}")
        counts = np.array([min(chain.count, num_samples) for chain in sound])
        if not counts.any():
            raise KeyboardInterrupt("Stopped in warm-up, before the first draw.")
        self.num_samples = int(max(counts, key=lambda n: n * (counts >= n).sum()))
        grouped = [chain for chain in sound if chain.count >= self.num_samples]
        self.num_chains = len(grouped)
        self._samples = codec.unpack(_first_draws(grouped, self.num_samples, self.num_chains))
        self._every_draw = None
        if counts.sum() > self.num_chains * self.num_samples:
            self._every_draw = codec.unpack(_first_draws(sound, num_samples, 1))
        self._diagnostics = [_diagnostics(chain, self.num_samples) for chain in grouped]

        self.problems = [
            f"Chain {k} failed and is left out; the others may have missed what it met. "
            + text.strip().splitlines()[-1]
            for k, text in self.failures.items()
        ]
        if (counts < num_samples).any():
            self.problems.append(
                f"The run was interrupted, with {counts.tolist()} of {num_samples} draws."
            )

    def get_samples(
        self, num_samples: int | None = None, group_by_chain: bool = False
    ) -> dict[str, torch.Tensor]:
        """As in ``pyro.infer.MCMC``."""
        draws = self._samples if group_by_chain else self._every_draw or self._samples
        return dict(select_samples(draws, num_samples, group_by_chain))

    def diagnostics(self) -> dict[str, dict[str, Any]]:
        """Each of the kernel's diagnostics, by chain."""
        chains = {f"chain {k}": found for k, found in enumerate(self._diagnostics)}
        return {name: {k: d[name] for k, d in chains.items()} for name in self._diagnostics[0]}

    def __repr__(self) -> str:
        return f"Chains({self.num_chains} chains of {self.num_samples} draws)"


def _first_draws(chains: Sequence[Progress], count: int, groups: int) -> np.ndarray:
    """``(groups, draws, values)``, with at most ``count`` from each chain, and copied once."""
    parts = []
    for chain in chains:
        before = np.cumsum([0, *map(len, chain.draws)])
        parts += [p[: max(count - n, 0)] for p, n in zip(chain.draws, before, strict=False)]
    rows = np.vstack(parts)
    return rows.reshape(groups, len(rows) // groups, rows.shape[1])


def _diagnostics(chain: Progress, count: int) -> dict[str, Any]:
    assert chain.state is not None
    facts, rows = chain.state.facts, np.vstack(chain.statistics)[:count].tolist()
    per_draw = [(accept_prob, int(cost), bool(diverged)) for accept_prob, cost, diverged in rows]
    record = Record(facts["settings"], facts["accepted"], facts["transitions"], per_draw)
    return record.diagnostics(chain.state)
