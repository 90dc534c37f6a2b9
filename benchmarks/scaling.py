"""How cost grows with the mesh, the length of a series, and the number of subjects."""

import sys
from dataclasses import replace

import numpy as np

from pyro_pathspace import examples

from .fresh import in_fresh_process
from .long_series import simulated_volatility
from .scoring import SEEDS, UPDATES, figure, median, publish, run_ours, table

_SUBSTEPS = (1, 4, 16, 64)


def scored(workload, update, seeds):
    options = {"update": update}
    if len(workload.seen) == 1:
        options["keep"] = {workload.path: workload.seen[0]}
        workload = replace(workload, seen=(slice(None),))
    seeds = seeds[:1] if workload.args[0].times.numel() > 50_000 else seeds
    return [run_ours(workload, seed, 1000, **options).score() for seed in seeds]


def cost_rows(results):
    """`results` maps each update to a list of scored runs for each size."""
    rows = []
    for update, by_size in results.items():
        costs = [median(lambda r: r.gradients / r.bulk, found) for found in by_size]
        rows.append([f"gradients per ESS, {update}", *costs, f"{figure(max(costs) / min(costs))}×"])
    return rows


def sweep(name, make, sizes, heading, more_rows=lambda results: [], updates=UPDATES, seeds=SEEDS):
    workloads = [make(size) for size in sizes]
    results = {update: [scored(w, update, seeds) for w in workloads] for update in updates}
    header = [heading, *(f"{size:,}" for size in sizes), "largest ÷ smallest"]
    rows = [
        [label, *values, f"{figure(max(values) / min(values))}×"]
        for label, values in more_rows(results)
    ]
    publish(name, table(header, cost_rows(results) + rows))


def substeps():
    sweep("substeps", examples.sp500, _SUBSTEPS, "steps a day")


def funnel():
    sweep("funnel", lambda n: examples.sp500(n, slice(-500, None)), _SUBSTEPS, "steps a day")


def guided():
    def refined(factor):
        workload = examples.predator_prey()
        grid = workload.args[0].refine(factor // 10)
        return replace(workload, args=(grid, workload.args[1]), seen=(grid.index,))

    sweep("guided", refined, (10, 40, 160), "steps between observations", updates=["gibbs"])


def series():
    sizes = (2780, 27_800)

    def memory(_):
        return [("memory, MB", [in_fresh_process("growth", days, 1, 500)[0][1] for days in sizes])]

    sweep("series", lambda days: simulated_volatility(days, 1), sizes, "days", memory)


def subjects():
    def times(results):
        per_gradient = [
            median(lambda r: 1e6 * r.seconds / r.gradients, found) for found in results["gibbs"]
        ]
        warming = [median(lambda r: r.warmup_seconds, found) for found in results["gibbs"]]
        return [
            ("µs a gradient, all of sampling included", per_gradient),
            ("set-up and warm-up, s", warming),
        ]

    sweep("subjects", examples.population, (12, 120, 1200), "subjects", times, ["gibbs"])


def roughness():
    heading = "steps between observations"
    sweep("fractional", examples.fractional_ou, (2, 8, 32), heading, seeds=range(9))


def nodes():
    from .gradient import compiled_cold, native_time

    rows = []
    for count in 10 ** np.arange(3, 7):
        workload = simulated_volatility(250, int(count) // 250)
        function, x, compiling = compiled_cold(workload.model, *workload.args)
        gradient = native_time(function, x, 10)
        seconds, megabytes = in_fresh_process("growth", 250, int(count) // 250, 30)[0]
        rows.append([f"{count:,}", gradient, 1e3 * gradient / count, compiling, seconds, megabytes])
    header = [
        "nodes",
        "gradient, µs",
        "ns a node",
        "compilation, s",
        "short fit, s",
        "its memory, MB",
    ]
    publish("nodes", table(header, rows))


if __name__ == "__main__":
    for part in (substeps, funnel, guided, series, subjects, roughness, nodes):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
