"""Measurements that need a process of their own. Each prints its figures as JSON."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path


def in_fresh_process(name, *args):
    """What the function returns, and the wall time, with an empty cache of compiled code."""
    with tempfile.TemporaryDirectory() as cache:
        began = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.fresh", name, json.dumps(args)],
            env={**os.environ, "PYRO_PATHSPACE_CACHE": cache},
            stdout=subprocess.PIPE,
            check=True,
        )
        return json.loads(done.stdout), time.perf_counter() - began


def answer_by_us(update, draws, seed):
    import pyro
    import torch

    from pyro_pathspace import PathspaceHMC, examples

    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(seed)
    workload = examples.sp500()
    kernel = PathspaceHMC(workload.model, update=update)
    pyro.infer.MCMC(kernel, draws, 500, disable_progbar=True).run(*workload.args)


def answer_by_numpyro(inputs, draws, seed):
    import numpy as np

    from .peer_numpyro import Nuts, form_of

    arrays = dict(np.load(inputs))
    start = {name: arrays.pop(name) for name in ("log_kappa", "mu", "log_sigma", "z")}
    Nuts(form_of("sp500", arrays), 500, draws).run(start, seed)


def chains(count, may_fork, seed):
    """Seconds of a default run of `sp500`, imports aside."""
    import threading

    import torch

    from pyro_pathspace import examples, run_chains

    torch.set_default_dtype(torch.float64)
    if not may_fork:  # as in a notebook
        threading.Thread(target=threading.Event().wait, daemon=True).start()
    workload, began = examples.sp500(), time.perf_counter()
    run_chains(workload.model, *workload.args, num_chains=count, seed=seed, progress=False)
    return time.perf_counter() - began


def _peak_megabytes():
    """Linux only. `getrusage` would not do: it starts from the parent's peak."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def growth(days, substeps, warmup):
    """Seconds and megabytes of a default fit with few draws, beyond those of a tiny one."""
    import pyro

    from pyro_pathspace import PathspaceHMC

    from .long_series import simulated_volatility

    def fit(workload):
        pyro.set_rng_seed(0)
        began = time.perf_counter()
        mcmc = pyro.infer.MCMC(PathspaceHMC(workload.model), 10, warmup, disable_progbar=True)
        mcmc.run(*workload.args)
        return time.perf_counter() - began, _peak_megabytes()

    before = fit(simulated_volatility(20, 1))[1]
    seconds, after = fit(simulated_volatility(days, substeps))
    return seconds, after - before


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
