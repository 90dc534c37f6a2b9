"""Two chains on two cores, against one chain on one."""

import time

from joblib.externals.loky import get_reusable_executor

from pyro_pathspace import PathspaceHMC, examples, run_chains

from .scoring import figure, publish, table


def main():
    workload, rows = examples.sp500(), []
    kernel = PathspaceHMC(workload.model, thin=10)

    def seconds(chains, draws):
        began = time.perf_counter()
        run_chains(
            kernel, *workload.args, num_chains=chains, num_samples=draws, seed=0, progress=False
        )
        return time.perf_counter() - began

    seconds(1, 1)  # fills the cache of compiled code for both
    for draws in (500, 5000):
        get_reusable_executor().shutdown(kill_workers=True)
        one, cold, warm = seconds(1, draws), seconds(2, draws), seconds(2, draws)
        rows.append(
            [f"{10 * draws:,}", one, *(f"{figure(t)} ({t / one:.2f}×)" for t in (cold, warm))]
        )
    header = [
        "iterations a chain",
        "one chain, s",
        "two, starting the workers",
        "two, workers already up",
    ]
    publish("chains", table(header, rows))


if __name__ == "__main__":
    main()
