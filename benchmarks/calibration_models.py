"""Small models of each class, for calibration. Called with None, each simulates its own data."""

import pyro
import pyro.distributions as dist
import torch

from pyro_pathspace import Diffusion, EventTimes, SqrtLamperti, TimeGrid, VolatilityReturns

GRID = TimeGrid(range(11), substeps=2)
SUBJECTS = TimeGrid(
    [1, 2, 4, 1, 3, 2, 3, 4, 5, 1, 5], subjects=list("aaabbccccdd"), start=0, substeps=2
)


def positive(name, median, spread=0.5):
    return pyro.sample(name, dist.LogNormal(torch.tensor(median).log(), spread))


def noisy(y):
    mu, sigma, tau = (
        pyro.sample("mu", dist.Normal(0.0, 1.0)),
        positive("sigma", 1.0),
        positive("tau", 0.5),
    )
    v = pyro.sample(
        "v", Diffusion(lambda t, v: (mu - v).sin(), sigma, GRID, start=dist.Normal(0.0, 1.0))
    )
    return pyro.sample("y", dist.Normal(v[GRID.index], tau).to_event(1), obs=y)


def exact(y):
    kappa, mu, sigma = (
        positive("kappa", 0.4, 0.4),
        positive("mu", 5.0, 0.3),
        positive("sigma", 0.3, 0.3),
    )
    law = Diffusion(
        lambda t, v: kappa * (mu - v),
        lambda t, v: sigma * v.sqrt(),
        GRID,
        start=5.0,
        lamperti=SqrtLamperti(sigma),
        observed=None if y is None else GRID.embed(y),
    )
    return pyro.sample("v", law)[GRID.index]


def volatility(y):
    mu, sigma = pyro.sample("mu", dist.Normal(0.0, 1.0)), positive("sigma", 0.5)
    rho = pyro.sample("rho", dist.Uniform(-0.8, 0.8))
    law = Diffusion(lambda t, v: 0.3 * (mu - v), sigma, GRID, start=0.0)
    v = pyro.sample("v", law)
    return pyro.sample(
        "y", VolatilityReturns(v.exp(), GRID, leverage=rho, noise=law.driving_noise(v)), obs=y
    )


def event_times(y):
    sigma, beta = positive("sigma", 0.3), pyro.sample("beta", dist.Normal(0.0, 0.5))
    v = pyro.sample("v", Diffusion(0.0, sigma, GRID, start=dist.Normal(-2.0, 0.5)))
    risk, entry = (beta * torch.linspace(-1, 1, 30)).exp(), torch.arange(30.0) % 3
    with pyro.plate("subjects", 30):
        return pyro.sample("y", EventTimes(v.exp(), GRID, relative_risk=risk, entry=entry), obs=y)


def driving_noise(y):
    mu, sigma = pyro.sample("mu", dist.Normal(0.0, 1.0)), positive("sigma", 0.6)
    law = Diffusion(
        lambda t, v: 0.5 * (mu - v), lambda t, v: sigma * (1 + 0.5 * v.tanh()), GRID, start=0.0
    )
    v = pyro.sample("v", law)
    return pyro.sample("y", dist.Normal(v[GRID.index], 0.4).to_event(1), obs=y)


def population(y):
    mu, spread, sigma = (
        pyro.sample("mu", dist.Normal(0.0, 1.0)),
        positive("spread", 0.7, 0.3),
        positive("sigma", 0.5),
    )
    with pyro.plate("subjects", 4):
        level = pyro.sample("level", dist.Normal(mu, spread))
        v = pyro.sample("v", Diffusion(lambda t, v: level - v, sigma, SUBJECTS, start=0.0))
    return pyro.sample(
        "y", dist.Normal(v[SUBJECTS.subject, SUBJECTS.index], 0.3).to_event(1), obs=y
    )


def fractional(y):
    hurst, sigma = pyro.sample("hurst", dist.Beta(3.0, 3.0)), positive("sigma", 0.7)
    v = pyro.sample("v", Diffusion(lambda t, v: -0.5 * v, sigma, GRID, start=0.0, hurst=hurst))
    return pyro.sample("y", dist.Normal(v[GRID.index], 0.4).to_event(1), obs=y)


def low_noise(y):
    rate, sigma = positive("rate", 1.0, 0.3), positive("sigma", 0.01, 1.0)

    def drift(t, v):
        return torch.stack([v[..., 1], -rate * v[..., 0].sin() - 0.5 * v[..., 1]], -1) / 2

    start = dist.Normal(torch.tensor([1.0, 0.0]), 0.5)
    v = pyro.sample("v", Diffusion(drift, sigma, GRID, start=start, state_dim=2))
    return pyro.sample("y", dist.Normal(v[GRID.index, 0], 0.1).to_event(1), obs=y)


def hierarchy(y):
    """Centred effects, whose spread may be next to nothing."""
    spread, sigma = pyro.sample("spread", dist.HalfNormal(1.0)), positive("sigma", 0.3)
    with pyro.plate("subjects", 4):
        level = pyro.sample("level", dist.Normal(0.0, spread))
        v = pyro.sample("v", Diffusion(lambda t, v: level - v, sigma, SUBJECTS, start=0.0))
    seen = v[SUBJECTS.subject, SUBJECTS.index]
    return pyro.sample("y", dist.Normal(seen, 0.3).to_event(1), obs=y)


def inputs(y):
    """A measured input for each subject, with a value missing."""
    gain, sigma = pyro.sample("gain", dist.Normal(0.0, 1.0)), positive("sigma", 0.5)
    values = [1.0, 0.0, 2.0, torch.nan, -1.0, 0.5, 1.0, -2.0]
    u = SUBJECTS.input(values, [0, 2.2] * 4, subjects=list("aabbccdd"), interpolation="linear")
    with pyro.plate("subjects", 4):
        v = pyro.sample(
            "v", Diffusion(lambda t, v: gain * u(t) - v.tanh(), sigma, SUBJECTS, start=0.0)
        )
    seen = v[SUBJECTS.subject, SUBJECTS.index]
    return pyro.sample("y", dist.Normal(seen, 0.3).to_event(1), obs=y)


def impulses(y):
    share, rate, sigma = (
        positive("share", 1.0),
        positive("rate", 0.4, 0.3),
        positive("sigma", 0.2, 0.3),
    )
    doses = share * GRID.embed([2.0, None, None, 1.0, 0.0, None, 3.0, None, None, 1.0, None])
    drift, scale = (
        lambda t, v: -rate * v / (1 + v.abs() / 4),
        lambda t, v: sigma * (1 + v * v).sqrt(),
    )
    v = pyro.sample("v", Diffusion(drift, scale, GRID, start=0.0, impulses=doses))
    return pyro.sample("y", dist.Normal(v[GRID.index], 0.3).to_event(1), obs=y)


def exponential(y):
    """Stiff and nonlinear: the rate times the step is about 3."""
    rate, sigma = positive("rate", 6.0), positive("sigma", 2.0)
    sde = Diffusion(lambda t, v: -rate * v - v**3, sigma, GRID, start=1.0, scheme="exponential")
    v = pyro.sample("v", sde)
    return pyro.sample("y", dist.Normal(v[GRID.index], 0.2).to_event(1), obs=y)


def implicit(y):
    """A square-root state that comes near zero."""
    kappa, sigma = positive("kappa", 1.0, 0.3), pyro.sample("sigma", dist.Uniform(0.3, 1.0))
    sde = Diffusion(
        lambda t, v: 0.4 - kappa * v,
        lambda t, v: sigma * v.sqrt(),
        GRID,
        start=0.3,
        lamperti=SqrtLamperti(sigma),
        scheme="implicit",
    )
    spread = GRID.integrate(pyro.sample("v", sde)).sqrt()
    return pyro.sample("y", dist.Normal(0.0, spread).to_event(1), obs=y)


# The default makes joint moves on most of the others.
JOINT_TOO = (exact, volatility)
MODELS = {
    m.__name__: m
    for m in (
        noisy,
        exact,
        volatility,
        event_times,
        driving_noise,
        population,
        fractional,
        low_noise,
        hierarchy,
        inputs,
        impulses,
        exponential,
        implicit,
    )
}
