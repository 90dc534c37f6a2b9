"""Runs our kernel through Pyro's driver, and scores any sampler's draws in one way."""

import platform
import re
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyro
import torch
from pyro.infer import MCMC

from pyro_pathspace import PathspaceHMC

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

DOCS = Path(__file__).parents[1] / "docs"
SEEDS, UPDATES = (0, 1, 2), ("gibbs", "joint")
torch.set_default_dtype(torch.float64)
torch.set_num_threads(1)


@dataclass
class Result:
    """`draws` maps sites to arrays; `seconds` and `gradients` are counted after warm-up."""

    workload: object
    draws: dict
    seconds: float
    gradients: int
    divergences: int = 0
    acceptance: float = np.nan
    warmup_seconds: float = np.nan

    def __post_init__(self):
        path = self.draws[self.workload.path]
        seen = [np.asarray(i) if torch.is_tensor(i) else i for i in self.workload.seen]
        columns = [self.draws[name] for name in self.workload.parameters]
        columns.append(path[(slice(None), *seen)])
        self.table = np.hstack([values.reshape(len(path), -1) for values in columns])

    def each_ess(self, method):
        data = arviz.convert_to_dataset(self.table[None])
        return np.nan_to_num(arviz.ess(data, method=method)["x"].to_numpy())

    def score(self):
        """Keeps the smallest bulk and tail ESS and each quantity's moments; frees the draws."""
        bulk = self.each_ess("bulk")
        self.bulk, self.tail, self.count = bulk.min(), self.each_ess("tail").min(), len(self.table)
        self.mean, self.error = self.table.mean(0), self.table.std(0) / np.sqrt(bulk)
        self.draws = self.table = None
        return self


def median(measure, results):
    return float(np.median([measure(result) for result in results]))


def disagreement(ours, theirs):
    """The largest gap between two samplers' means, in Monte Carlo standard errors."""

    def pooled(results):
        variance = np.mean([r.error**2 for r in results], 0) / len(results)
        return np.mean([r.mean for r in results], 0), variance

    (one, one_variance), (two, two_variance) = pooled(ours), pooled(theirs)
    return float(np.max(np.abs(one - two) / np.sqrt(one_variance + two_variance)))


def run_ours(
    workload, seed, draws=2000, warmup=500, kernel=PathspaceHMC, keep_all=False, **options
):
    pyro.set_rng_seed(seed)
    clock = {"called": time.perf_counter()}

    def hook(kernel, params, stage, i):
        if stage == "Warmup" and i == warmup - 1:
            clock["began"] = time.perf_counter()

    sampler = kernel(workload.model, jit_compile=True, **options)
    saved = {workload.path, *workload.parameters}
    if keep_all:
        sampler.setup(0, *workload.args)
        saved |= set(sampler.save_params)
    mcmc = MCMC(sampler, draws, warmup, hook_fn=hook, disable_progbar=True, save_params=list(saved))
    mcmc.run(*workload.args)
    seconds, found = time.perf_counter() - clock["began"], sampler.diagnostics()
    return Result(
        workload,
        {name: values.numpy() for name, values in mcmc.get_samples().items()},
        seconds,
        found["gradient evaluations"],
        len(found["divergences"]),
        found["acceptance rate"],
        clock["began"] - clock["called"],
    )


def figure(value):
    """Three significant digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    cells = [[c if isinstance(c, str) else figure(c) for c in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def machine():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{found[1] if found else platform.processor()}, Python {platform.python_version()}"


def publish(name, text, page="benchmarks.md"):
    """Prints `text`, and puts it between the page's markers for `name`."""
    print(text, end="\n\n", flush=True)
    path, begin, end = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = path.read_text().partition(begin)
    if not rest:
        raise ValueError(f"{path} has no marker {begin}")
    path.write_text(f"{before}{begin}\n{text}\n{end}{rest.partition(end)[2]}")
