"""A path with several modes: one chain must give each its weight, or else say so."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_pathspace import ConvergenceWarning, Diffusion, TimeGrid, examples
from pyro_pathspace.kernel import snapshot

from . import oracles
from .helpers import Answer, assert_matches, assert_zero_mean, columns, fit, warmed_up


@pytest.mark.parametrize("seed", range(3))
def test_survival_gives_each_sign_of_the_path_its_weight(seed):
    workload, x = examples.survival(), np.linspace(-4, 4, 1600)
    nodes, times = workload.args[0].times.numpy(), workload.args[1].numpy()
    events = np.append(np.histogram(times[times <= 1], nodes)[0], 0)
    exposure = np.append((times[:, None].clip(nodes[:-1], nodes[1:]) - nodes[:-1]).sum(0), 0)
    likelihoods = x ** (2 * events[1:, None]) * np.exp(-exposure[1:, None] * x**2)
    weights = oracles.smoothed_on_grid(
        x, 2.0, lambda v: v - 0.01 * (1.4 * np.sin(v) + 1), 0.01, likelihoods
    )
    assert 0.1 < weights[-1] @ (x > 0) < 0.3, "the data no longer leave the sign in doubt"
    torch.manual_seed(seed)
    draws = fit(workload.model, *workload.args, draws=4000, warmup=500).get_samples()["x"]
    assert_matches(
        draws[:, [10, 100]], Answer.on_grid(x, weights[9]) + Answer.on_grid(x, weights[-1])
    )


def distance_model(grid, y):
    sigma = pyro.sample("sigma", dist.LogNormal(0.0, 0.3))
    tau = pyro.sample("tau", dist.LogNormal(-1.0, 0.3))
    v = pyro.sample("v", Diffusion(0.15, sigma, grid, start=0.0))
    pyro.sample("y", dist.Normal(v[grid.index].square(), tau).to_event(1), obs=y)


def distance():
    grid, y = TimeGrid(range(1, 7), start=0, substeps=5), torch.tensor([4, 7, 6, 9, 14, 11.0])
    return examples.Workload(distance_model, (grid, y), "v", (grid.index,))


@pytest.mark.parametrize(("seed", "update"), enumerate(["gibbs", "joint"] * 2))
def test_mirror_images_are_weighted_by_the_drift(seed, update):
    """The data ignore the sign, so Girsanov's formula gives the odds of a path and its image."""
    torch.manual_seed(seed)
    draws = fit(distance_model, *distance().args, draws=4000, update=update).get_samples()
    end, sigma = draws["v"][:, -1], draws["sigma"]
    chance = torch.sigmoid(2 * 0.15 * end.abs() / sigma**2)
    surplus = (end > 0).double() - chance
    assert_zero_mean(columns(surplus, surplus * sigma, surplus * end**2))


def test_a_restored_chain_jumps_as_it_would_have():
    run = warmed_up(distance())
    assert run.chain.jumps
    stored, expected = snapshot.take(run), run.sample(50)
    snapshot.restore(run, stored)
    assert (run.sample(50) == expected).all()


def test_fixed_moves_get_no_jumps_but_a_warning():
    with pytest.warns(ConvergenceWarning, match="another mode"):
        fit(distance_model, *distance().args, draws=10, num_steps=3)
