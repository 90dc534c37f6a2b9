"""Measurements that need a process of their own. Each prints its figures as JSON."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path


def in_fresh_process(name, *args, package=None):
    """What the function returns, and the wall time, with an empty cache of compiled code.

    `package` is a folder with another version of pyro_pathspace in it.
    """
    folders = [str(folder) for folder in (package, Path(__file__).parents[1]) if folder]
    with tempfile.TemporaryDirectory() as cache:
        settings = {"PYRO_PATHSPACE_CACHE": cache, "PYTHONPATH": os.pathsep.join(folders)}
        began = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-P", "-m", "benchmarks.fresh", name, json.dumps(args)],
            env=os.environ | settings,
            stdout=subprocess.PIPE,
            check=True,
        )
        return json.loads(done.stdout), time.perf_counter() - began


def stages(name, seed):
    """Seconds for set-up and warm-up, for sampling, and for the summary."""
    import pyro
    import torch

    from pyro_pathspace import PathspaceHMC, examples, summary

    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    workload = getattr(examples, name)()
    pyro.set_rng_seed(seed)
    marks = [time.perf_counter()]

    def hook(kernel, params, stage, i):
        if (stage, i) == ("Warmup", 499):
            marks.append(time.perf_counter())

    mcmc = pyro.infer.MCMC(
        PathspaceHMC(workload.model), 1000, 500, hook_fn=hook, disable_progbar=True
    )
    mcmc.run(*workload.args)
    marks.append(time.perf_counter())
    summary(mcmc)
    return [b - a for a, b in pairwise([*marks, time.perf_counter()])]


def wait(source, seed):
    """Seconds of set-up and warm-up. `source` is a file, and perhaps `:variant` for its build."""
    import runpy

    import pyro
    import torch

    from pyro_pathspace import PathspaceHMC

    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    file, *variant = source.split(":", 1)
    model, args = runpy.run_path(file)["build"](*variant)
    pyro.set_rng_seed(seed)
    began = time.perf_counter()
    pyro.infer.MCMC(PathspaceHMC(model), 1, 500, disable_progbar=True).run(*args)
    return time.perf_counter() - began


def answer_by_us(given, draws, seed):
    import numpy as np
    import pyro
    import torch

    from pyro_pathspace import PathspaceHMC, TimeGrid
    from pyro_pathspace.examples.real import sp500_model

    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(seed)
    inputs, update = given
    returns = torch.from_numpy(np.load(inputs)["0"])
    mcmc = pyro.infer.MCMC(
        PathspaceHMC(sp500_model, update=update), draws, 500, disable_progbar=True
    )
    mcmc.run(TimeGrid(range(len(returns) + 1)), returns)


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
