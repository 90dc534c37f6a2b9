"""Runs whose checkpoints, in this folder, were written by the first release (commit 8c0e426).

Each has one chain, seed 3 and 200 iterations of warm-up. `NAME.npz` holds 20 draws, and
`NAME-STAGE.npz` was stopped after that stage of warm-up. Do not change the models.
"""

import pyro
import pyro.distributions as dist
import torch

from pyro_pathspace import Diffusion, PathspaceHMC, TimeGrid, run_chains

GRID = TimeGrid([1, 2, 3, 5, 8], start=0, substeps=2)
Y = [12.5, 6.4, 4.9, 1.1, 0.8]


def observe(v, noise):
    pyro.sample("y", dist.Normal(v[..., GRID.index], noise).to_event(1), obs=Y)


def band():
    sigma = pyro.sample("sigma", dist.LogNormal(1.0, 0.3))
    v = pyro.sample("v", Diffusion(lambda t, v: -v.tanh(), sigma, GRID, start=15.0))
    observe(v, 1.0)


def refitted():
    sigma = pyro.sample("sigma", dist.LogNormal(0.0, 1.5))
    tau = pyro.sample("tau", dist.LogNormal(0.0, 1.5))
    observe(pyro.sample("v", Diffusion(0.0, sigma, GRID, start=dist.Normal(0.0, 30.0))), tau)


def feedback():
    sigma = pyro.sample("sigma", dist.LogNormal(0.0, 0.3))
    sde = Diffusion(
        lambda t, v: -0.4 * v, lambda t, v: sigma * (1 + v.tanh() / 2), GRID, start=20.0
    )
    observe(pyro.sample("v", sde), 1.0)


def moved_to_noise():
    rate = pyro.sample("rate", dist.LogNormal(-1.0, 1.0))
    sigma = pyro.sample("sigma", dist.LogNormal(-2.5, 0.8))
    observe(
        pyro.sample("v", Diffusion(lambda t, v: -rate * v - v.sin(), sigma, GRID, start=20.0)), 3.0
    )


def low_rank():
    hurst = pyro.sample("hurst", dist.Beta(3.0, 3.0))
    v = pyro.sample("v", Diffusion(0.0, 4.0, range(11), start=15.0, hurst=hurst))
    observe(v, 1.0)


def population():
    mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
    with pyro.plate("subjects", 2):
        level = pyro.sample("level", dist.Normal(mean, 1.0))
        v = pyro.sample("v", Diffusion(lambda t, v: (level - v) / 2, 1.0, GRID, start=15.0))
    observe(v.mean(0), 1.0)


def draw_sigma(state):
    v = state["v"]
    steps = v.diff() + v[:-1].tanh() * GRID.times.diff()
    logs = torch.linspace(-0.5, 2.5, 601)
    density = dist.Normal(0.0, logs.exp()[:, None] * GRID.times.diff().sqrt()).log_prob(steps)
    logits = density.sum(-1) + dist.Normal(1.0, 0.3).log_prob(logs)
    return {"sigma": logs[dist.Categorical(logits=logits).sample()].exp()}


KERNELS = {
    **{
        m.__name__: (m, {})
        for m in (band, refitted, feedback, moved_to_noise, low_rank, population)
    },
    "joint": (band, {"update": "joint"}),
    "prior": (band, {"reference": "prior"}),
    "gibbs_fn": (band, {"gibbs_fn": draw_sigma, "gibbs_sites": ["sigma"]}),
}


def run(name, num_samples, **options):
    model, settings = KERNELS[name]
    options = {"seed": 3, "warmup_steps": 200, "num_chains": 1, "progress": False, **options}
    return run_chains(PathspaceHMC(model, **settings), num_samples=num_samples, **options)
