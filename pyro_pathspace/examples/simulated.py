"""Nonlinear systems, with data simulated from a fixed seed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch

from .. import Diffusion, TimeGrid
from .real import THEOPH_PARAMETERS, theoph_model
from .workload import Workload, simulate, simulating


def _workload(model: Callable[..., Any], grid: TimeGrid, observed: str, **truth: Any) -> Workload:
    values = simulate(model, grid, None, **truth)
    return Workload(model, (grid, values.pop(observed)), "x", (grid.index,), tuple(truth), values)


def double_well_model(grid: TimeGrid, y: torch.Tensor | None) -> torch.Tensor:
    theta = pyro.sample("theta", dist.LogNormal(0.0, 0.7))
    sigma = pyro.sample("sigma", dist.LogNormal(-0.5, 0.7))
    x = pyro.sample("x", Diffusion(lambda t, x: theta * x * (1 - x**2), sigma, grid, start=1.0))
    return pyro.sample("y", dist.Normal(x[..., grid.index], 0.3).to_event(1), obs=y)


def double_well(observations: int = 100) -> Workload:
    grid = TimeGrid(0.5 * torch.arange(1, observations + 1), start=0.0, substeps=10)
    return _workload(double_well_model, grid, "y", theta=1.5, sigma=0.8)


def predator_prey_model(grid: TimeGrid, counts: torch.Tensor | None) -> torch.Tensor:
    birth = pyro.sample("birth", dist.LogNormal(-0.7, 0.5))
    predation = pyro.sample("predation", dist.LogNormal(-7.0, 0.5))
    death = pyro.sample("death", dist.LogNormal(-1.2, 0.5))

    def rates(x: torch.Tensor) -> tuple[torch.Tensor, ...]:
        prey, predators = x.unbind(-1)
        return birth * prey, predation * prey * predators, death * predators

    def drift(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        born, eaten, died = rates(x)
        return torch.stack([born - eaten, eaten - died], -1)

    def scale(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        born, eaten, died = (rate.sqrt() for rate in rates(x))
        none = torch.zeros_like(born)
        rows = [[born, -eaten, none], [none, eaten, -died]]
        return torch.stack([torch.stack(row, -1) for row in rows], -2)

    start = torch.tensor([300.0, 350.0])
    x = pyro.sample("x", Diffusion(drift, scale, grid, start=start, state_dim=2, noise_dim=3))
    return pyro.sample("counts", dist.Poisson(x[..., grid.index, :]).to_event(2), obs=counts)


def predator_prey(observations: int = 40) -> Workload:
    """Lotka–Volterra in the chemical Langevin form: one noise for each of three reactions."""
    grid = TimeGrid(range(1, observations + 1), start=0, substeps=10)
    return _workload(predator_prey_model, grid, "counts", birth=0.5, predation=0.001, death=0.3)


def fitzhugh_model(grid: TimeGrid, y: torch.Tensor | None) -> torch.Tensor:
    gamma = pyro.sample("gamma", dist.LogNormal(0.3, 0.5))
    beta = pyro.sample("beta", dist.Normal(0.5, 0.5))
    sigma = pyro.sample("sigma", dist.LogNormal(-1.0, 0.5))
    tau = pyro.sample("tau", dist.LogNormal(-2.0, 0.5))

    def drift(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        voltage, recovery = x.unbind(-1)
        return torch.stack(
            [10 * (voltage - voltage**3 - recovery), gamma * voltage - recovery + beta], -1
        )

    scale = torch.stack([torch.zeros_like(sigma), sigma], -1).unsqueeze(-1)
    x = pyro.sample("x", Diffusion(drift, scale, grid, start=[-0.9, 0.0], state_dim=2, noise_dim=1))
    return pyro.sample(
        "y", dist.Normal(x[..., grid.index, 0], tau.unsqueeze(-1)).to_event(1), obs=y
    )


def fitzhugh(observations: int = 100) -> Workload:
    """FitzHugh–Nagumo: noise drives the recovery variable, and only the voltage is seen."""
    grid = TimeGrid(torch.arange(1, observations + 1).double() / 10, start=0.0, substeps=5)
    return _workload(fitzhugh_model, grid, "y", gamma=1.5, beta=0.8, sigma=0.3, tau=0.1)


def fractional_ou_model(grid: TimeGrid, y: torch.Tensor | None) -> torch.Tensor:
    hurst = pyro.sample("hurst", dist.Beta(2.0, 2.0))
    sigma = pyro.sample("sigma", dist.LogNormal(0.0, 0.5))
    x = pyro.sample("x", Diffusion(lambda t, x: -0.5 * x, sigma, grid, start=0.0, hurst=hurst))
    return pyro.sample("y", dist.Normal(x[..., grid.index], 0.5).to_event(1), obs=y)


def fractional_ou(substeps: int = 8) -> Workload:
    """An OU process driven by fractional noise. The data are the same on every mesh."""
    truth = {"hurst": 0.3, "sigma": 1.0}
    fine, grid = (TimeGrid(range(1, 33), start=0, substeps=n) for n in (32, substeps))
    y = simulate(fractional_ou_model, fine, None, **truth)["y"]
    return Workload(fractional_ou_model, (grid, y), "x", (grid.index,), tuple(truth))


def population(subjects: int = 12) -> Workload:
    """The theophylline model, with 7 to 11 samples from each subject, at times of their own."""
    with simulating():
        planned = torch.tensor([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 18, 24])
        times = planned * (0.08 * torch.randn(subjects, len(planned))).exp()
        kept = torch.arange(len(planned)) < torch.randint(7, 12, (subjects, 1))
        dose = 3 + 3 * torch.rand(subjects)
    grid = TimeGrid(times[kept], subjects=kept.nonzero()[:, 0], start=0.0, substeps=4)
    truth = {"typical": [0.4, -2.45, -0.75], "spread": [0.55, 0.2, 0.17], "sigma": 0.2, "tau": 0.6}
    values = simulate(theoph_model, grid, dose, None, **truth)
    data, seen = values.pop("concentration"), (grid.subject, grid.index)
    return Workload(theoph_model, (grid, dose, data), "c", seen, THEOPH_PARAMETERS, values)
