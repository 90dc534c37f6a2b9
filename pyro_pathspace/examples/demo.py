"""Fits stochastic volatility to ten years of S&P 500 returns, and saves a plot of it."""

from __future__ import annotations

import pyro

from .. import PathspaceHMC, plot_path, summary
from .real import sp500


def main() -> None:
    pyro.set_rng_seed(0)
    workload = sp500()
    grid, returns = workload.args
    print(f"Stochastic volatility on {len(returns):,} daily returns of the S&P 500, 1990-1999")
    kernel = PathspaceHMC(workload.model, jit_compile=True)
    mcmc = pyro.infer.MCMC(kernel, num_samples=2000, warmup_steps=500)
    mcmc.run(grid, returns)
    print(f"\n{summary(mcmc)}\n")

    ax = plot_path(mcmc, transform=lambda v: (v / 2).exp(), levels=[0.9], draws=0)
    ax.set(xlabel="trading days since 1990", ylabel="daily volatility, %", ylim=(0, None))
    ax.figure.savefig("volatility.png", dpi=120)
    print(f"Back end: {kernel.diagnostics()['backend']}. The plot is in volatility.png.")


if __name__ == "__main__":
    main()
