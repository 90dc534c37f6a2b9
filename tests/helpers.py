"""Runs kernels, and compares draws with an answer to within Monte Carlo error."""

import subprocess
import sys
import textwrap
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from scipy import stats

from pyro_pathspace import Diffusion, PathspaceHMC, TimeGrid, examples

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz

ROOT = Path(__file__).parents[1]
FALSE_ALARM = 1e-4  # for one comparison, however many quantities it has
TAILS = (0.05, 0.95)
OPTIONS = [
    {"update": update, "reference": reference}
    for reference in ("fitted", "prior")
    for update in ("gibbs", "joint")
]


def label(options):
    return "-".join(map(str, options.values()))


def fit(
    model, *args, draws=3000, warmup=400, kernel=PathspaceHMC, save=None, driver=None, **options
):
    options.setdefault("jit_compile", True)
    mcmc = MCMC(
        kernel(model, **options),
        draws,
        warmup,
        disable_progbar=True,
        save_params=save,
        **(driver or {}),
    )
    mcmc.run(*args)
    return mcmc


def fit_workload(workload, **options):
    return fit(
        workload.model, *workload.args, save=[workload.path, *workload.parameters], **options
    )


def warmed_up(workload, iterations=200, **options):
    kernel = PathspaceHMC(workload.model, jit_compile=True, **options)
    kernel.setup(iterations, *workload.args)
    for _ in range(iterations):
        kernel._run.iterate()
    return kernel._run


def decay_model(grid, y):
    rate = pyro.sample("rate", dist.LogNormal(-1.0, 1.0))
    sigma = pyro.sample("sigma", dist.LogNormal(-2.5, 0.8))
    v = pyro.sample("v", Diffusion(lambda t, v: -rate * v, sigma, grid, start=20.0))
    pyro.sample("y", dist.Normal(v[grid.index], 3.0).to_event(1), obs=y)


def decay():
    """A drift that dwarfs the noise, so that warm-up moves to guided coordinates."""
    grid = TimeGrid([1, 2, 3, 5, 8], start=0, substeps=4)
    y = torch.tensor([12.5, 6.4, 4.9, 1.1, 0.8])
    return examples.Workload(decay_model, (grid, y), "v", (grid.index,), ("rate", "sigma"))


def assert_refused(make, message):
    """Both when the law is made, and when a kernel meets it in a model."""
    with pytest.raises(ValueError, match=message):
        make()
    with pytest.raises(ValueError, match=message):
        fit(lambda: pyro.sample("v", make()))


def columns(*arrays):
    return np.hstack([np.asarray(a, np.float64).reshape(len(a), -1) for a in arrays])


def ess(table):
    data = arviz.convert_to_dataset(columns(table)[None])
    return arviz.ess(data, method="mean")["x"].to_numpy()


class Answer(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    tails: np.ndarray | None = None

    @classmethod
    def normal(cls, mean, sd):
        mean, sd = np.broadcast_arrays(np.ravel(mean), np.ravel(sd))
        return cls(mean, sd, np.array([stats.norm.ppf(p, mean, sd) for p in TAILS]))

    @classmethod
    def of(cls, law):
        return cls(np.ravel(law.mean()), np.ravel(law.std()), law.ppf(TAILS).reshape(2, -1))

    @classmethod
    def on_grid(cls, points, weights):
        """From a density's values at evenly spaced points."""
        weights = weights / weights.sum()
        mean = weights @ points
        tails = np.interp(TAILS, np.cumsum(weights) - weights / 2, points)
        return cls(np.array([mean]), np.sqrt([weights @ (points - mean) ** 2]), tails[:, None])

    def __add__(self, other):
        return Answer(*(np.hstack(pair) for pair in zip(self, other, strict=True)))


def _features(table, answer):
    features = [table - answer.mean, (table - answer.mean) ** 2 - answer.sd**2]
    if answer.tails is not None:
        features += [(table <= q) - p for p, q in zip(TAILS, answer.tails, strict=True)]
    return np.hstack(features)


def _mean_and_error(features, least_ess):
    # In a long run Geyer's rule cuts off a faint, slow correlation that shows in block means.
    width = len(features) // 2000 if len(features) >= 20_000 else 1
    blocks = features[len(features) % width :].reshape(-1, width, features.shape[1]).mean(1)
    sizes = ess(blocks)
    assert sizes.min() >= least_ess, f"too few effective draws to tell: {sizes.min():.0f}"
    return features.mean(0), blocks.std(0) / np.sqrt(sizes)


def _assert_small(z):
    limit = stats.norm.isf(FALSE_ALARM / (2 * z.size))
    worst = np.abs(z).argmax()
    assert np.abs(z).max() < limit, f"feature {worst} of {z.size} is off by {z[worst]:.1f} errors"


def assert_zero_mean(features, least_ess=100):
    mean, error = _mean_and_error(columns(features), least_ess)
    _assert_small(mean / error)


def assert_matches(draws, answer, least_ess=100):
    """Means, variances and tail probabilities."""
    assert_zero_mean(_features(columns(draws), answer), least_ess)


def assert_same_law(first, second, least_ess=100):
    first, second = columns(first), columns(second)
    both = np.vstack([first, second])
    pooled = Answer(both.mean(0), both.std(0), np.quantile(both, TAILS, axis=0))
    (one, e1), (two, e2) = (
        _mean_and_error(_features(t, pooled), least_ess) for t in (first, second)
    )
    _assert_small((one - two) / np.hypot(e1, e2))


def run_script(folder, source, *args, **options):
    script = folder / "script.py"
    script.write_text(textwrap.dedent(source))
    done = subprocess.run(
        [sys.executable, script, *args], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done
