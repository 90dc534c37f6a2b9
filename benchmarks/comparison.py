"""The accuracy and the cost of `evidence`, `backtest` and `approximate`."""

import sys
import time
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from pyro_pathspace import PathspaceHMC, approximate, backtest, evidence, examples, run_chains

from .linear_models import log_evidence, ou_model, predictions, simulated
from .scoring import SEEDS, figure, publish, table

REPLICATIONS = 50


def timed(function, *args, **options):
    began = time.perf_counter()
    return function(*args, **options), time.perf_counter() - began


def fit(model, args, seed, draws=1000, warmup=500):
    pyro.set_rng_seed(seed)
    mcmc = MCMC(PathspaceHMC(model), draws, warmup, disable_progbar=True)
    mcmc.run(*args)
    return mcmc


def skewed_model(counts):
    with pyro.plate("members", len(counts)):
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(0.7, 1.0))), obs=counts)


def coverage():
    grid, y = simulated(30)
    cases = {
        "an OU seen 30 times with noise": (ou_model, (grid, y), log_evidence(y)),
        "40 skewed rates, which need annealing": (skewed_model, [torch.zeros(40)], -28 * np.log(2)),
    }
    rows = []
    for label, (model, args, exact) in cases.items():
        fits = (fit(model, args, seed, 20, 200) for seed in range(REPLICATIONS))
        found = [evidence(mcmc, num_draws=2000, progress=False) for mcmc in fits]
        gaps, errors = np.array([(f.log_evidence - exact, f.error) for f in found]).T
        within = (f"{(np.abs(gaps) < k * errors).sum()} of {REPLICATIONS}" for k in (1, 2))
        rows.append([label, errors.mean(), np.sqrt(np.mean(gaps**2)), np.abs(gaps).max(), *within])
    header = ["", "stated error", "actual error", "largest gap", "within one error", "within two"]
    publish("coverage", table(header, rows))


def volatility():
    rows = []
    for substeps in (1, 4, 16):
        workload = examples.sp500(substeps)
        fit(workload.model, workload.args, 0, 1, 20)  # nothing that is timed waits for LLVM
        mcmc, seconds = timed(fit, workload.model, workload.args, 0)
        found, own = timed(evidence, mcmc, progress=False)
        rows.append([str(substeps), f"{found.log_evidence:.2f} ± {found.error:.2f}", seconds])
        rows[-1] += [f"{figure(own / seconds)}×", "", ""]
        if substeps == 1:
            found, own = timed(backtest, mcmc, progress=False)
            rows[-1][-2:] = (
                f"{found.log_score:.2f} ± {found.error:.2f}",
                f"{figure(own / seconds)}×",
            )
    header = ["steps a day", "log evidence", "the fit, s", "evidence ÷ fit"]
    publish("volatility", table([*header, "last 250 days' log score", "backtest ÷ fit"], rows))


def filtering():
    rows = []
    for tau in (0.5, 0.1):
        grid, y = simulated(50, tau=tau)
        found, exact = backtest(fit(ou_model, (grid, y), 0), progress=False), predictions(y)[..., 0]
        gaps = np.abs([found.log_density, found.pit] - exact).mean(1)
        rows.append(
            [tau, *gaps, f"{found.log_score:.2f} ± {found.error:.2f}", f"{exact[0].sum():.2f}"]
        )
    header = ["noise", "mean gap in log density", "in PIT", "log score", "exact"]
    publish("filtering", table(header, rows))


def approximation():
    rows = []
    for name in ("sp500", "nile", "coal", "theoph"):
        workload = getattr(examples, name)()

        def parameters(result, names=workload.parameters):
            return torch.cat(
                [x.reshape(len(x), -1) for x in map(result.get_samples().get, names)], 1
            )

        options = {
            "num_chains": 1,
            "seed": 0,
            "progress": False,
            "save_params": workload.parameters,
        }
        long = parameters(run_chains(workload.model, *workload.args, num_samples=20_000, **options))
        runs = []
        for seed in range(5):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found, own = timed(
                    approximate, workload.model, *workload.args, seed=seed, progress=False
                )
            draws = parameters(found)
            shift = ((draws.mean(0) - long.mean(0)) / long.std(0)).abs().max()
            spread = (draws.std(0) / long.std(0) - 1).abs().max()
            runs.append([shift, 100 * spread, found.pareto_k, own, bool(found.problems)])
        full = np.median([timed(fit, workload.model, workload.args, seed)[1] for seed in SEEDS])
        (*usual, seconds, _), worst = np.median(runs, 0), np.max(runs, 0)
        pairs = (f"{a:.{n}f} ({b:.{n}f})" for a, b, n in zip(usual, worst, (2, 0, 2), strict=False))
        warned = f"{sum(run[-1] for run in runs)} of {len(runs)}"
        rows.append([f"`{name}`", *pairs, warned, seconds, f"{seconds / full:.2f}×"])
    header = ["", "worst mean, sd", "worst spread, %", "Pareto k", "warned", "seconds", "÷ a fit"]
    publish("approximation", table(header, rows))


if __name__ == "__main__":
    for part in (coverage, volatility, filtering, approximation):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
