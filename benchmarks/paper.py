"""The three tables of Beskos, Kalogeropoulos & Pazos, and their survival figure."""

import matplotlib.pyplot as plt
import pyro

from pyro_pathspace import (
    PathspaceHMC,
    PathspaceIndependence,
    PathspaceMALA,
    PathspaceRWM,
    examples,
    plot_path,
)

from .scoring import DOCS, figure, publish, run_ours, table

KERNELS = {
    "independence": PathspaceIndependence,
    "RWM": PathspaceRWM,
    "MALA": PathspaceMALA,
    "HMC": PathspaceHMC,
}


def ou_rows(kappa, independence, rwm, mala, hmc, mala_step, hmc_step):
    rows = [("independence", None, None, independence), ("RWM", None, None, rwm)]
    rows += [("MALA", mala_step, None, mala), ("HMC", hmc_step, 5, hmc)]
    return lambda: examples.ou_bridge(kappa), rows


# Sampler, h, steps, and the paper's minimum ESS as a percentage of the draws.
PUBLISHED = {
    "OU bridge, κ = 12": ou_rows(12.0, 3.9, 4.0, 4.0, 35.7, 0.45, 0.43),
    "OU bridge, κ = 20": ou_rows(20.0, 0.50, 1.0, 1.6, 26.6, 0.26, 0.26),
    "OU bridge, κ = 30": ou_rows(30.0, 0.10, 0.43, 0.54, 13.3, 0.18, 0.17),
    "volatility": (
        examples.sv_year,
        [("RWM", None, None, 0.14), ("MALA", 0.085, None, 0.22)]
        + [("HMC", 0.075, steps, share) for steps, share in ((5, 2.6), (10, 8.2), (20, 8.3))],
    ),
    "survival": (
        examples.survival,
        [("RWM", None, None, 0.10), ("MALA", 0.2, None, 0.65), ("HMC", 0.15, 10, 25.3)],
    ),
}


def survival_figure():
    pyro.set_rng_seed(0)
    workload = examples.survival()
    kernel = PathspaceHMC(workload.model, reference="prior", step_size=0.15, num_steps=10)
    mcmc = pyro.infer.MCMC(kernel, 4000, 500, disable_progbar=True)
    mcmc.run(*workload.args)
    ax = plot_path(
        mcmc,
        transform=lambda x: x**2,
        levels=[0.95],
        draws=0,
        ax=plt.figure(figsize=(7, 3), layout="tight").gca(),
    )
    ax.plot(
        workload.args[0].times, workload.truth["x"] ** 2, "k", linewidth=0.8, label="true hazard"
    )
    ax.set(xlabel="time", ylabel="hazard")
    ax.legend(frameon=False)
    ax.figure.savefig(DOCS / "survival.png", dpi=90)


def main():
    rows, defaults = [], []
    for name, (make, published) in PUBLISHED.items():
        workload = make()
        for sampler, h, steps, theirs in published:
            options = {k: v for k, v in (("step_size", h), ("num_steps", steps)) if v}
            draws = 20_000 if sampler == "HMC" else 100_000
            found = run_ours(
                workload, 0, draws, 2000, KERNELS[sampler], reference="prior", **options
            )
            ours = 100 * found.each_ess("mean").min() / draws
            setting = ", ".join(map(str, options.values())) or ("tuned" if sampler == "RWM" else "")
            rows.append(
                [
                    name,
                    sampler,
                    setting,
                    f"{found.acceptance:.2f}",
                    ours,
                    theirs,
                    f"{figure(ours / theirs)}×",
                ]
            )
        found = run_ours(workload, 0, 4000).score()
        defaults.append([name, 100 * found.bulk / found.count, found.gradients / found.count])
    header = ["example", "sampler", "h, steps", "acceptance", "ours", "paper", "ours ÷ paper"]
    publish("paper", table(header, rows))
    publish(
        "paper defaults",
        table(["example", "minimum ESS, % of draws", "gradients a draw"], defaults),
    )
    survival_figure()


if __name__ == "__main__":
    main()
