"""Volatility series of any length."""

from pyro_pathspace import TimeGrid, examples
from pyro_pathspace.examples.real import sp500_model
from pyro_pathspace.examples.workload import simulate


def simulated_volatility(days, substeps):
    """From the posterior means of `sp500`."""
    truth = {"kappa": 0.013, "mu": -0.42, "sigma": 0.135}
    returns = simulate(sp500_model, TimeGrid(range(days + 1)), None, **truth)["r"]
    grid = TimeGrid(range(days + 1), substeps=substeps)
    return examples.Workload(sp500_model, (grid, returns), "v", (grid.index[1:],), tuple(truth))
