"""Simulation-based calibration (Talts et al. 2018), with the default warm-up.

Each replication draws a truth and data from the prior, fits, and ranks the truth among the draws.
If the sampler is right the ranks are uniform. Failed and unconverged fits are counted: an
unconverged one keeps its ranks, and a failed one gets the lowest rank.
"""

import argparse
import functools
import warnings
import zlib

import joblib
import matplotlib.pyplot as plt
import numpy as np
import pyro
import torch
from scipy import stats

from pyro_pathspace import ConvergenceWarning, PathspaceHMC
from pyro_pathspace.workflow.fit import Fit
from pyro_pathspace.workflow.misfit import misfit_problems
from pyro_pathspace.workflow.mixing import mixing

from .calibration_models import JOINT_TOO, MODELS
from .faults import planted
from .scoring import DOCS, publish, table

DRAWS, THIN, WARMUP = 99, 5, 500
LEVEL = 0.05  # of a false alarm in one panel, over all its quantities and ranks
KERNELS = {
    "gibbs": {},
    "joint": {"update": "joint"},
    # Default steps are so accurate that few are rejected, and the accept step has little to do.
    "coarse steps": {"update": "joint", "reference": "prior", "target_accept_prob": 0.3},
}
PLANTED = [
    ("driving_noise", "coarse steps", None),
    ("driving_noise", "coarse steps", "skipped accept step"),
    ("driving_noise", "joint", "skipped accept step"),
    ("driving_noise", "joint", "dropped Jacobian"),
]


def quantities(model, values, y):
    """Every parameter, three values of the path, and the log-likelihood."""
    trace = pyro.poutine.trace(pyro.condition(model, values)).get_trace(y)
    site = trace.nodes["y" if "y" in trace else "v"]  # exact data have only the path's density
    path = values["v"].reshape(-1)
    parameters = [values[name].reshape(-1) for name in sorted(values) if name != "v"]
    score = site["fn"].log_prob(site["value"]).sum().reshape(1)
    return torch.cat([*parameters, path[[1, 11, -2]], score]).numpy()


def replicate(name, update, fault, number):
    """The ranks, if the fit ran; and whether it converged, diverged, and was called a misfit."""
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(zlib.crc32(f"{name} {update} {number}".encode()))
    model = MODELS[name]
    trace = pyro.poutine.trace(model).get_trace(None)
    y, kernel = (
        trace.nodes["_RETURN"]["value"],
        PathspaceHMC(model, thin=THIN, jit_compile=True, **KERNELS[update]),
    )
    with planted(fault), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        mcmc = pyro.infer.MCMC(kernel, DRAWS, WARMUP, disable_progbar=True)
        try:
            mcmc.run(y)
        except Exception as error:
            print(f"{name}, {update}, replication {number} failed: {error!r}")
            return None, False, False, False
    draws, found = mcmc.get_samples(), kernel.diagnostics()
    with pyro.validation_enabled(False):
        truth = quantities(model, {site: trace.nodes[site]["value"] for site in draws}, y)
        rows = np.array(
            [quantities(model, {s: d[k] for s, d in draws.items()}, y) for k in range(DRAWS)]
        )
    converged = not found["warm-up concerns"] and mixing(rows[None]).r_hat.max() < 1.15
    return (
        (rows < truth).sum(0),
        converged,
        bool(found["divergences"]),
        any(misfit_problems(Fit(mcmc))),
    )


def below(ranks):
    """How many replications have each rank or a lower one; replications are the first axis."""
    return (ranks[..., None] <= np.arange(DRAWS)).sum(0)


def extremeness(counts, replications):
    """The smallest binomial tail probability along an empirical distribution function."""
    law = stats.binom(replications, np.arange(1, DRAWS + 1) / (DRAWS + 1))
    every = np.arange(replications + 1)[:, None]
    tails = np.minimum(law.cdf(every), law.sf(every - 1))
    return tails[counts, np.arange(DRAWS)].min(-1)


@functools.cache
def null_extremeness(replications):
    rng = np.random.default_rng(0)
    counts = rng.multinomial(replications, [1 / (DRAWS + 1)] * (DRAWS + 1), 200_000).cumsum(1)
    return np.sort(extremeness(counts[:, :-1], replications))


def judge(ranks):
    """The panel's p-value, corrected for its number of quantities, and its simultaneous band."""
    replications, count = ranks.shape
    null = null_extremeness(replications)
    found = extremeness(below(ranks), replications).min()
    p_value = min(count * (1 + np.searchsorted(null, found, "right")) / len(null), 1.0)
    edge, shares = np.quantile(null, LEVEL / count), np.arange(1, DRAWS + 1) / (DRAWS + 1)
    return p_value, [
        stats.binom.ppf(p, replications, shares) / replications - shares for p in (edge, 1 - edge)
    ]


def draw_panel(ax, title, ranks, band):
    shares = np.arange(1, DRAWS + 1) / (DRAWS + 1)
    ax.fill_between(shares, *band, color="0.85", linewidth=0)
    curves = below(ranks) / len(ranks) - shares
    for kind, colour, part in (
        ("parameters", "C0", curves[:-4]),
        ("path", "C2", curves[-4:-1]),
        ("log-likelihood", "C3", curves[-1:]),
    ):
        ax.plot(shares, part.T, color=colour, linewidth=0.8)[0].set_label(kind)
    ax.set_title(title, fontsize=9)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument(
        "--models", nargs="*", choices=MODELS, help="only these; leaves the docs alone"
    )
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    cases = [
        (name, update, None)
        for name in options.models or MODELS
        for update in ("gibbs", "joint")[: 1 + (MODELS[name] in JOINT_TOO)]
    ]
    cases += [] if options.models else PLANTED
    figure, axes = plt.subplots(5, 4, figsize=(11, 10.5), sharex=True, layout="constrained")
    rows = []
    for ax, case in zip(axes.flat, cases, strict=False):
        tasks = (joblib.delayed(replicate)(*case, k) for k in range(options.replications))
        found, converged, diverged, alarms = zip(*joblib.Parallel(options.jobs)(tasks), strict=True)
        width = next(len(ranks) for ranks in found if ranks is not None)
        failed = sum(ranks is None for ranks in found)
        ranks = np.array([np.zeros(width, int) if r is None else r for r in found])
        p_value, band = judge(ranks)
        name, update, fault = case[0].replace("_", " "), *case[1:]
        draw_panel(ax, f"{update}, {fault}" if fault else f"{name}, {update}", ranks, band)
        counts = [
            len(ranks),
            width,
            failed,
            len(ranks) - sum(converged) - failed,
            sum(diverged),
            sum(alarms),
        ]
        rows.append(
            [f"{name}, **{fault}**" if fault else name, update, *map(str, counts), f"{p_value:.2g}"]
        )
        print(*rows[-1], sep=" | ", flush=True)
    if options.models:
        return
    for ax in axes.flat[len(cases) :]:
        ax.axis("off")
    axes[-1, -1].legend(*axes[0, 0].get_legend_handles_labels(), frameon=False, loc="center")
    figure.supxlabel("rank of the truth among the draws, as a share")
    figure.supylabel("distribution function of the ranks, less the uniform one")
    figure.savefig(DOCS / "calibration.png", dpi=90)
    header = [
        "model",
        "update",
        "replications",
        "quantities",
        "failed",
        "unconverged",
        "with a divergence",
        "misfit alarms",
        "p-value",
    ]
    publish("calibration", table(header, rows), "calibration.md")


if __name__ == "__main__":
    main()
