"""Independent answers, in NumPy and SciPy alone."""

import numpy as np
from scipy import integrate, linalg, stats

from .helpers import TAILS, Answer


def brownian_covariance(times, pins=()):
    elapsed = np.asarray(times, float) - times[0]
    covariance, pins = np.minimum.outer(elapsed, elapsed), list(pins)
    if pins:
        cross = covariance[:, pins]
        covariance = covariance - cross @ np.linalg.solve(cross[pins], cross.T)
    return covariance


def ou_bridge_covariance(times, kappa):
    """Of the inner nodes."""
    prior = brownian_covariance(times, [len(times) - 1])[1:-1, 1:-1]
    return np.linalg.inv(np.linalg.inv(prior) + kappa**2 * np.diag(np.diff(times)[1:]))


def condition(mean, covariance, matrix, y, noise):
    """A Gaussian given `y = matrix x + noise`: mean, covariance, and log evidence."""
    spread = matrix @ covariance @ matrix.T + np.diag(np.broadcast_to(np.square(noise), len(y)))
    gain = np.linalg.solve(spread, matrix @ covariance).T
    evidence = stats.multivariate_normal(matrix @ mean, spread).logpdf(y)
    return mean + gain @ (y - matrix @ mean), covariance - gain @ matrix @ covariance, evidence


def linear_sde(times, start, matrix, offset, scale, start_variance=0.0):
    """Mean and covariance of the flat Euler path of `dV = (matrix V + offset) dt + scale dW`."""
    start, matrix, scale = np.atleast_1d(start), np.atleast_2d(matrix), np.atleast_2d(scale)
    d, m = scale.shape
    means, rows = [start], [np.sqrt(start_variance) * np.eye(d, d + m * (len(times) - 1))]
    for k, dt in enumerate(np.diff(times)):
        step = np.eye(d) + matrix * dt
        means.append(step @ means[-1] + offset * dt)
        rows.append(step @ rows[-1])
        rows[-1][:, d + k * m : d + (k + 1) * m] = scale * np.sqrt(dt)
    root = np.vstack(rows)
    return np.concatenate(means), root @ root.T


def normal_mixture(weights, means, variances):
    weights, means, sds = (
        np.ravel(weights) / weights.sum(),
        np.ravel(means),
        np.sqrt(variances).ravel(),
    )
    kept = weights > 1e-9 * weights.max()
    weights, means, sds = weights[kept], means[kept], sds[kept]
    mean = weights @ means
    sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))
    points = mean + sd * np.linspace(-4, 4, 401)
    below = stats.norm.cdf(points[:, None], means, sds) @ weights
    return Answer(np.array([mean]), np.array([sd]), np.interp(TAILS, below, points)[:, None])


def marginals(axes, log_density):
    weights = np.exp(log_density - log_density.max())
    answers = []
    for k, points in enumerate(axes):
        marginal = weights.sum(tuple(j for j in range(len(axes)) if j != k))
        assert marginal[[0, -1]].max() < 2e-3 * marginal.max(), f"axis {k} is too narrow"
        answers.append(Answer.on_grid(points, marginal))
    return sum(answers[1:], answers[0]), weights


def local_level(y, start, log_sigma, log_tau, nodes, gap=1.0):
    """Kalman smoother under quadrature: log sigma, log tau, then the level at `nodes`.

    Each prior is the mean and standard deviation of a normal.
    """

    def smoothed(axes):
        a, b = np.meshgrid(*axes, indexing="ij")
        step, noise = np.exp(2 * a) * gap, np.exp(2 * b)
        density = stats.norm.logpdf(a, *log_sigma) + stats.norm.logpdf(b, *log_tau)
        mean, variance, filtered = start[0] + 0 * a, start[1] ** 2 + 0 * a, []
        for value in y:
            total = variance + noise
            density = density - 0.5 * (np.log(total) + (value - mean) ** 2 / total)
            mean, variance = mean + variance / total * (value - mean), variance * noise / total
            filtered.append((mean, variance))
            variance = variance + step
        for k in range(len(y) - 2, -1, -1):
            (mean, variance), (later_mean, later_variance) = filtered[k], filtered[k + 1]
            gain = variance / (variance + step)
            filtered[k] = (
                mean + gain * (later_mean - mean),
                gain * step + gain**2 * later_variance,
            )
        return density, filtered

    axes = [m + s * np.linspace(-9, 9, 161) for m, s in (log_sigma, log_tau)]
    for _ in range(2):  # zoom in on where the posterior is
        density = smoothed(axes)[0]
        inside = np.nonzero(density > density.max() - 16)
        axes = [
            np.linspace(a[max(i.min() - 1, 0)], a[min(i.max() + 1, len(a) - 1)], 161)
            for a, i in zip(axes, inside, strict=True)
        ]
    density, states = smoothed(axes)
    answer, weights = marginals(axes, density)
    return sum((normal_mixture(weights, *states[node]) for node in nodes), answer)


def cir(rate, gap):
    """Logs of kappa, mu and sigma under the `rates` priors and the exact transition."""

    def density(a, b, c):
        kappa, mu, sigma = np.exp(a)[..., None], np.exp(b)[..., None], np.exp(c)[..., None]
        scale = sigma**2 * -np.expm1(-kappa * gap) / (4 * kappa)
        shift = rate[:-1] * np.exp(-kappa * gap) / scale
        terms = stats.ncx2.logpdf(rate[1:] / scale, 4 * kappa * mu / sigma**2, shift) - np.log(
            scale
        )
        return terms.sum(-1) - 0.5 * ((a + 1) ** 2 + (b - 1.5) ** 2 + c**2)

    rough = np.log(np.std(np.diff(rate) / np.sqrt(rate[:-1] * gap)))
    axes = [
        np.linspace(-5.5, 2.5, 49),
        np.linspace(-2.5, 5, 61),
        rough + np.linspace(-5, 7, 37) / np.sqrt(2 * len(rate)),
    ]
    return marginals(axes, density(*np.meshgrid(*axes, indexing="ij")))[0]


def double_well(y, substeps, dt, observations):
    """Grid filter and smoother: log theta, log sigma, then the state at those observations."""
    x = np.linspace(-2.4, 2.4, 161)
    axes = [np.linspace(-3, 2.6, 41), np.linspace(-1.5, 0.8, 41)]
    likelihood = stats.norm.pdf(y[:, None], x, 0.3)
    density, smoothed = np.zeros((41, 41)), np.zeros((41, 41, len(observations), len(x)))
    for i, j in np.ndindex(41, 41):
        theta, sigma = np.exp(axes[0][i]), np.exp(axes[1][j])

        def step(origin, theta=theta, sigma=sigma):
            mean = origin + theta * origin * (1 - origin**2) * dt
            return stats.norm.pdf(x, mean[:, None], sigma * np.sqrt(dt)) * (x[1] - x[0])

        one = step(x)
        rest = np.linalg.matrix_power(one, substeps - 1)
        ahead, across, filtered = step(np.ones(1))[0] @ rest, one @ rest, []
        for row in likelihood:
            density[i, j] += np.log(ahead @ row)
            filtered.append(ahead * row / (ahead @ row))
            ahead = filtered[-1] @ across
        later = np.ones(len(x))
        for k in range(len(y) - 1, -1, -1):
            if k in observations:
                smoothed[i, j, observations.index(k)] = filtered[k] * later / (filtered[k] @ later)
            later = across @ (likelihood[k] * later)
            later /= later.max()
    density += stats.norm.logpdf(axes[0], 0, 0.7)[:, None] + stats.norm.logpdf(axes[1], -0.5, 0.7)
    answer, weights = marginals(axes, density)
    return sum(
        (Answer.on_grid(x, row) for row in np.einsum("ij,ijkx->kx", weights, smoothed)), answer
    )


def exact_step(matrix, scale, dt):
    """Of `dV = (matrix V + u) dt + scale dW`: the factors of V and of u, and the covariance."""
    matrix, scale = np.atleast_2d(matrix), np.atleast_2d(scale)

    def integrands(s):
        grown = linalg.expm(matrix * s)
        return np.array([grown, grown @ scale @ scale.T @ grown.T])

    return linalg.expm(matrix * dt), *integrate.quad_vec(integrands, 0, dt, epsrel=1e-11)[0]


def exact_linear_sde(times, start, matrix, offsets, scale, impulses=0.0):
    """Mean and covariance of the flat path in continuous time. `offsets` hold over each step."""
    start = np.atleast_1d(start)
    shape = (len(times), len(start))
    offsets, impulses = (np.broadcast_to(a, shape) for a in (offsets, impulses))
    mean, covariance = np.zeros(shape), np.zeros(shape + shape)
    mean[0] = start
    for k, dt in enumerate(np.diff(times)):
        step, integral, noise = exact_step(matrix, scale, dt)
        mean[k + 1] = step @ (mean[k] + impulses[k]) + integral @ offsets[k]
        covariance[k + 1] = np.tensordot(step, covariance[k], 1)
        covariance[:, :, k + 1] = covariance[:, :, k] @ step.T
        covariance[k + 1, :, k + 1] += noise
    return mean.ravel(), covariance.reshape(mean.size, mean.size)


def smoothed_on_grid(x, start, mean, variance, likelihoods):
    """Each node's weights on `x`, after the first. A step is normal about `mean(state)`."""

    def step(origin):
        return stats.norm.pdf(x, mean(origin)[:, None], np.sqrt(variance))

    across, ahead, filtered = step(x), step(np.array([start]))[0], []
    for row in likelihoods:
        filtered.append(ahead * row / (ahead @ row))
        ahead = filtered[-1] @ across
    later, smoothed = np.ones(len(x)), []
    for own, row in zip(filtered[::-1], likelihoods[::-1], strict=True):
        smoothed.append(own * later / (own @ later))
        later = across @ (row * later)
        later /= later.max()
    return np.array(smoothed[::-1])
