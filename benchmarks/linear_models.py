"""An OU seen with noise, in several forms, and its exact predictions under quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats

from pyro_pathspace import BrownianPathPrior, Diffusion, TimeGrid, girsanov

KAPPA, START_SD, PRIORS = 0.3, 1.5, {"sigma": (-0.3, 0.5), "tau": (-0.7, 0.5)}
FORMS = ("unit_volatility", "driving_noise", "exponential", "girsanov")


def scales():
    return [pyro.sample(name, dist.LogNormal(*prior)) for name, prior in PRIORS.items()]


def ou_model(grid, y, form="unit_volatility"):
    sigma, tau = scales()
    if form == "girsanov":
        start = pyro.sample("start", dist.Normal(0.0, START_SD))
        w = pyro.sample("w", BrownianPathPrior(grid))
        pyro.factor("drift", girsanov(lambda t, w: -KAPPA * (start / sigma + w), w, grid))
        x = start + sigma * w
    else:
        scheme = "exponential" if form == "exponential" else "euler"
        start = dist.Normal(0.0, START_SD)
        sde = Diffusion(lambda t, v: -KAPPA * v, sigma, grid, start=start, scheme=scheme)
        x = pyro.sample("x", sde, infer={"coordinates": "auto" if scheme != "euler" else form})
    pyro.sample("y", dist.Normal(x[grid.index], tau).mask(~y.isnan()).to_event(1), obs=y)


def population_model(grid, y):
    sigma, tau = scales()
    with pyro.plate("subjects", len(grid.subjects)):
        sde = Diffusion(lambda t, v: -KAPPA * v, sigma, grid, start=dist.Normal(0.0, START_SD))
        x = pyro.sample("x", sde)
    law = dist.Normal(x[grid.subject, grid.index], tau)
    pyro.sample("y", law.mask(~y.isnan()).to_event(1), obs=y)


def simulated(count, seed=0, sigma=0.8, tau=0.5):
    """At the times 0, 1, and so on."""
    rng, x = np.random.default_rng(seed), [0.5]
    for _ in range(count - 1):
        x.append((1 - KAPPA) * x[-1] + sigma * rng.standard_normal())
    return TimeGrid(range(count)), torch.tensor(x + tau * rng.standard_normal(count))


def predictions(y, substeps=1, levels=()):
    """Log density, PIT and quantiles, by a Kalman filter at each point of a grid of the scales.

    `y` is `(times, subjects)`, and is taken row by row. No `substeps` means continuous time.
    """
    y = np.asarray(y).reshape(len(y), -1)
    axes = [mean + sd * np.linspace(-7, 7, 141) for mean, sd in PRIORS.values()]
    logs = [axis.ravel() for axis in np.meshgrid(*axes)]
    weight = sum(stats.norm.logpdf(a, *p) for a, p in zip(logs, PRIORS.values(), strict=True))
    step, noise = np.exp(2 * np.array(logs))
    if substeps is None:
        decay, step = np.exp(-KAPPA), step * -np.expm1(-2 * KAPPA) / (2 * KAPPA)
    else:
        factors = (1 - KAPPA / substeps) ** np.arange(substeps + 1)
        decay, step = factors[-1], step * (factors[:-1] ** 2).mean()
    means = np.zeros((y.shape[1], len(noise)))
    variances, found = means + START_SD**2, np.full((2 + len(levels), *y.shape), np.nan)
    for t, row in enumerate(y):
        for k in np.flatnonzero(~np.isnan(row)):
            total, chances = variances[k] + noise, special.softmax(weight)
            law = stats.norm(means[k], total**0.5)
            found[:2, t, k] = np.log(chances @ law.pdf(row[k])), chances @ law.cdf(row[k])
            if levels:
                points = chances @ means[k] + (chances @ total) ** 0.5 * np.linspace(-4, 4, 33)
                scores = stats.norm.ppf(law.cdf(points[:, None]) @ chances)
                found[2:, t, k] = np.interp(stats.norm.ppf(levels), scores, points)
            weight = weight + law.logpdf(row[k])
            means[k] += variances[k] / total * (row[k] - means[k])
            variances[k] *= noise / total
        means, variances = decay * means, decay**2 * variances + step
    return found


def log_evidence(y, substeps=1):
    return np.nansum(predictions(y, substeps)[0])
