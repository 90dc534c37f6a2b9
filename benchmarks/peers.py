"""Sampling speed and time to answer, against NumPyro's NUTS."""

import math
import os
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from pyro_pathspace import examples

from .fresh import in_fresh_process
from .peer_inputs import FORMS, peer_data, peer_starts
from .peer_numpyro import Nuts, form_of
from .scoring import (
    DOCS,
    SEEDS,
    UPDATES,
    Result,
    disagreement,
    figure,
    median,
    publish,
    run_ours,
    table,
)

DRAWS, WARMUP = 1000, 500
AGREEMENT = 5.0  # Monte Carlo errors; past that gap in a mean, a speed does not count
HOPELESS = 30  # times slower
NAMES = "sv_year survival sp500 nile rates veterans coal theoph double_well predator_prey fitzhugh"
WORKLOADS = {name: (name, getattr(examples, name)) for name in NAMES.split()}
# These are shown, but are not in the geometric mean.
EXTRAS = {
    "sp500, 4 steps": ("sp500", lambda: examples.sp500(4)),
    "fractional_ou": ("fractional_ou", examples.fractional_ou),
    "rough_volatility": ("rough_volatility", examples.rough_volatility),
}
ON_A_BUDGET = ("sp500, 4 steps", "fitzhugh")  # half the draws, and NumPyro warms up once


def speed(result):
    return result.bulk / result.seconds


def tail_speed(result):
    return result.tail / result.seconds


def cost(result):
    return result.gradients / result.bulk


@contextmanager
def on_one_core():
    """For this thread, and those that it starts."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def run_numpyro(name, workload, forms, draws):
    """The form with the best median. One that is hopeless on the first seed gets no more."""
    data = peer_data(name, workload)
    starts = peer_starts(name, workload, data)
    samplers = {form: Nuts(form_of(name, data), WARMUP, draws) for form in forms}

    def run(form, seed):
        began = time.perf_counter()
        theta, path, *counts = samplers[form].run(starts[form], seed, share_warmup=draws < DRAWS)
        wait = time.perf_counter() - began - counts[0]
        return scored(
            name, Result(workload, {**theta, workload.path: path}, *counts, warmup_seconds=wait)
        )

    first = {form: run(form, SEEDS[0]) for form in forms}
    results = {
        form: [found, *(run(form, seed) for seed in SEEDS[1:])]
        for form, found in first.items()
        if HOPELESS * speed(found) > max(map(speed, first.values()))
    }
    best = max(results, key=lambda form: median(speed, results[form]))
    return best, results[best], {**data, **starts[best]}


def scored(name, result):
    """The data of `survival` give the hazard, which is the path's square, and not its sign."""
    if name == "survival":
        result.table = result.table**2
    return result.score()


def time_to_answer(inputs, ours, theirs):
    def draws_needed(results):
        return 50 * math.ceil(1000 * DRAWS / median(lambda r: r.bulk, results) / 50)

    def seconds(name, first, results):
        return np.median(
            [in_fresh_process(name, first, draws_needed(results), s)[1] for s in SEEDS]
        )

    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := str(Path(folder) / "inputs.npz"), **inputs)
        peer = seconds("answer_by_numpyro", path, theirs)
        rows = [["NumPyro", draws_needed(theirs), peer, ""]]
        for update in UPDATES:
            own = seconds("answer_by_us", (path, update), ours[update])
            rows.append(
                [f'`update="{update}"`', draws_needed(ours[update]), own, f"{figure(peer / own)}×"]
            )
    publish("answer", table(["", "draws", "seconds", "sooner by"], rows))


def plot(ratios):
    ax = plt.figure(figsize=(7.5, 4.5), layout="constrained").gca()
    for k, update in enumerate(UPDATES):
        ax.plot([row[k] for row in ratios.values()], list(ratios), "os"[k], label=update, alpha=0.8)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="effective samples a second, over NumPyro's")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    ax.figure.savefig(DOCS / "peers.png", dpi=90)


def main():
    rows, details, ratios, best_forms, counted = [], [], {}, {}, []
    for label, (name, make) in (WORKLOADS | EXTRAS).items():
        workload = make()
        draws = DRAWS // 2 if label in ON_A_BUDGET else DRAWS
        forms = [best_forms[name]] if name in best_forms else FORMS
        best_forms[name], theirs, inputs = run_numpyro(name, workload, forms, draws)
        ours = {
            u: [scored(name, run_ours(workload, s, draws, WARMUP, update=u)) for s in SEEDS]
            for u in UPDATES
        }
        ratios[label] = [
            median(measure, ours[update]) / peer
            for measure, peer in (
                (speed, median(speed, theirs)),
                (tail_speed, median(tail_speed, theirs)),
            )
            for update in UPDATES
        ]
        with on_one_core():
            confined = [scored(name, run_ours(workload, s, draws, WARMUP)) for s in SEEDS]
        ratios[label].append(median(speed, confined) / median(speed, theirs))
        rows.append([f"`{label}`", *(f"{figure(ratio)}×" for ratio in ratios[label])])
        gap = max(disagreement(found, theirs) for found in ours.values())
        rows[-1].append("")
        if label in WORKLOADS:
            own = in_fresh_process("stages", name, 0)[0][0] + 400 / median(speed, ours["gibbs"])
            peer = theirs[0].warmup_seconds + 400 / median(speed, theirs)
            rows[-1][-1] = f"{figure(peer / own)}×"
            counted += [label] * (gap < AGREEMENT)
        every = [*ours.values(), theirs]
        details.append(
            [f"`{label}`", *(median(measure, r) for measure in (speed, cost) for r in every)]
            + [
                {"z": "noise", "path": "centred"}[best_forms[name]]
                if "hurst" not in workload.parameters
                else "noise"
            ]
            + [" / ".join(str(sum(r.divergences for r in found)) for found in every)]
            + [f"{gap:.1f} of {len(theirs[0].mean):,}"]
        )
        print(*rows[-1], *details[-1][1:], flush=True)
        if label == "sp500":
            time_to_answer(inputs, ours, theirs)
    means = np.exp(np.log([ratios[label] for label in counted]).mean(0))
    rows.insert(
        len(WORKLOADS),
        [f"**geometric mean of {len(counted)}**", *(f"**{figure(m)}×**" for m in means), ""],
    )
    columns = [f"{kind}: {update}" for kind in ("bulk ESS", "tail ESS") for update in UPDATES]
    columns += ["bulk ESS: gibbs, on one core", "ESS 400, sooner by"]
    publish("peers", table(["", *columns], rows))
    header = [
        f"{kind}: {who}" for kind in ("ESS/s", "gradients per ESS") for who in (*UPDATES, "NumPyro")
    ]
    header += ["NumPyro's form", "divergences", "largest gap in means"]
    publish("peer details", table(["", *header], details))
    plot(ratios)


if __name__ == "__main__":
    main()
