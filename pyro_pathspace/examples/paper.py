"""The three examples of Beskos, Kalogeropoulos & Pazos. Their parameters are known."""

from __future__ import annotations

import math

import pyro
import torch

from .. import (
    BrownianPathPrior,
    Diffusion,
    EventTimes,
    TimeGrid,
    VolatilityReturns,
    time_integral,
)
from .workload import Workload, simulate


def ou_bridge_model(grid: TimeGrid, kappa: float) -> None:
    x = pyro.sample("x", BrownianPathPrior(grid, bridge=True))
    pyro.factor("ou", -0.5 * kappa**2 * time_integral(x**2, grid))


def ou_bridge(kappa: float = 12.0, delta: float = 0.02, length: float = 1.0) -> Workload:
    grid = TimeGrid([0.0, length], substeps=round(length / delta))
    return Workload(ou_bridge_model, (grid, kappa), "x", (slice(1, -1),))


def sv_year_model(grid: TimeGrid, returns: torch.Tensor | None) -> torch.Tensor:
    v = pyro.sample(
        "v", Diffusion(lambda t, v: 0.03 * (0.07 - v), math.sqrt(0.03), grid, start=0.0)
    )
    return pyro.sample("r", VolatilityReturns(v.exp(), grid), obs=returns)


def sv_year(substeps: int = 4, days: int = 250) -> Workload:
    returns = simulate(sv_year_model, TimeGrid(range(days + 1), substeps=4), None)["r"]
    grid = TimeGrid(range(days + 1), substeps=substeps)
    return Workload(sv_year_model, (grid, returns), "v", (grid.index[1:],))


def survival_model(grid: TimeGrid, times: torch.Tensor | None, subjects: int) -> torch.Tensor:
    x = pyro.sample("x", Diffusion(lambda t, x: -(1.4 * x.sin() + 1), 1.0, grid, start=2.0))
    with pyro.plate("subjects", subjects):
        return pyro.sample("times", EventTimes(x**2, grid), obs=times)


def survival(subjects: int = 200, horizon: float = 1.0, delta: float = 0.01) -> Workload:
    """The paper gives no horizon or mesh. Whoever outlives the horizon is censored there.

    Over longer horizons the path crosses zero, and its sign makes the posterior multimodal.
    """
    grid = TimeGrid([0.0, horizon], substeps=round(horizon / delta))
    simulated = simulate(survival_model, grid, None, subjects)
    times, path = simulated["times"], simulated["x"]
    seen = torch.searchsorted(grid.times, times.clamp(max=horizon)).unique()
    return Workload(survival_model, (grid, times, subjects), "x", (seen,), truth={"x": path})
