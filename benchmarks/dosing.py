"""Repeated doses of phenobarbital (nlme/Phenobarb), written in two ways that must agree.

One has impulses and the exponential scheme, with steps of at most 6 hours. The other has
neither: its state is the amount less the doses so far, by Euler steps of at most 1.5 hours.
"""

import pyro
import pyro.distributions as dist
import torch

from pyro_pathspace import Diffusion, TimeGrid
from pyro_pathspace.examples.workload import Workload, column, dataset

from .scoring import disagreement, publish, run_ours, table

PARAMETERS = ("typical", "spread", "sigma", "tau")


def with_impulses(grid, rows, rate, sigma):
    doses = grid.embed(rows["dose"], ties="sum")
    drift, scale = lambda t, a: -rate * a, lambda t, a: sigma * a
    sde = Diffusion(drift, scale, grid, start=0.0, impulses=doses, scheme="exponential")
    return pyro.sample("amount", sde)


def less_the_doses(grid, rows, rate, sigma):
    totals = rows["dose"].fillna(0).groupby(rows["Subject"]).cumsum()
    given = grid.input(totals.groupby([rows["Subject"], rows["time"]]).transform("max"))
    drift, scale = lambda t, x: -rate * (x + given(t)), lambda t, x: sigma * (x + given(t))
    return pyro.sample("x", Diffusion(drift, scale, grid, start=0.0)) + given(
        grid.times - 1e-3 * (grid.times > 0)
    )


def workload(amounts, rows, **mesh):
    grid = TimeGrid(rows["time"], subjects=rows["Subject"], **mesh)
    weight, y = column(rows.groupby("Subject")["Wt"].first()), column(rows["conc"])
    is_seen = ~y.isnan()

    def model():
        typical = pyro.sample("typical", dist.Normal(torch.tensor([-5.0, 0.0]), 1.0).to_event(1))
        spread = pyro.sample("spread", dist.HalfNormal(0.5).expand([2]).to_event(1))
        sigma, tau = (
            pyro.sample("sigma", dist.HalfNormal(0.05)),
            pyro.sample("tau", dist.HalfNormal(5.0)),
        )
        with pyro.plate("infants", len(weight)):
            clearance, volume = pyro.sample(
                "own", dist.LogNormal(typical, spread).to_event(1)
            ).unbind(-1)
            level = amounts(grid, rows, clearance / volume, sigma) / (volume * weight)[:, None]
        seen = pyro.deterministic("level", level[grid.subject, grid.index][is_seen])
        pyro.sample("y", dist.Normal(seen, tau).to_event(1), obs=y[is_seen])

    return Workload(model, (), "level", (slice(None),), PARAMETERS), len(grid)


def main():
    data, rows, results = dataset("nlme", "Phenobarb"), [], []
    for label, amounts, mesh in (
        ("impulses, exponential", with_impulses, {"max_step": 6.0}),
        ("fine Euler", less_the_doses, {"max_step": 1.5}),
    ):
        made, nodes = workload(amounts, data, **mesh)
        result = run_ours(made, seed=0, draws=1000)
        moments = zip(result.table.mean(0)[:6], result.table.std(0), strict=False)
        results.append([result.score()])
        cells = [f"{mean:.3g} ± {sd:.2g}" for mean, sd in moments]
        rows.append([label, str(nodes), *cells])
    header = [
        "",
        "nodes",
        "log clearance",
        "log volume",
        "the first's spread",
        "the second's",
        "σ",
        "τ",
    ]
    gap = f"The largest gap among {len(result.mean)} means is {disagreement(*results):.1f} errors."
    publish("dosing", f"{table(header, rows)}\n\n{gap}")


if __name__ == "__main__":
    main()
