"""Kalman filters and backward samplers in JAX, written out entry by entry, as is fastest.

Each model gives a start, its form for NUTS, and a function from (parameters, key) to a path.
"""

import jax
import jax.numpy as jnp


def _form(priors, filtered):
    """Every parameter has a normal prior; all but `mu` on the log scale."""

    def form(p):
        theta = {name: p[name] if name == "mu" else jnp.exp(p[name]) for name in priors}
        prior = sum(((p[name] - mean) / sd) ** 2 for name, (mean, sd) in priors.items())
        return filtered(theta)[0] - 0.5 * prior, theta, jnp.zeros(())

    return {name: mean for name, (mean, _) in priors.items()}, form


def _scalar(priors, y, first, transition):
    """`transition(theta)` is a step's factor, offset and variance; the gaps are equal."""

    def filtered(theta):
        (a, b, q), noise = transition(theta), theta["tau"] ** 2

        def step(state, value):
            mean, variance = state
            total, miss = variance + noise, value - mean
            gain = variance / total
            mean, variance = mean + gain * miss, gain * noise
            return (a * mean + b, a * a * variance + q), (total, miss, mean, variance)

        total, miss, *moments = jax.lax.scan(step, first(theta), jnp.asarray(y))[1]
        return -0.5 * (jnp.log(total) + miss**2 / total).sum(), *moments

    def draw(given):
        (a, b, q), (_, means, variances) = transition(given[0]), filtered(given[0])
        gains = (a * variances / (a * a * variances + q)).at[-1].set(0.0)
        noise = jnp.sqrt(variances * (1 - a * gains)) * jax.random.normal(given[1], means.shape)
        terms = means - gains * (a * means + b) + noise
        return jax.lax.scan(lambda x, s: (s[0] * x + s[1],) * 2, 0.0, (gains, terms), reverse=True)[
            1
        ]

    return *_form(priors, filtered), draw


def nile(gaps, y):
    priors = {"sigma": (4.0, 1.0), "tau": (4.0, 1.0)}
    return _scalar(priors, y, lambda p: (1000.0, 500.0**2), lambda p: (1.0, 0.0, p["sigma"] ** 2))


RATE_AND_SCALES = {"kappa": (-1.0, 1.0), "sigma": (0.0, 1.0), "tau": (-1.0, 1.0)}


def ou(gaps, y):
    def transition(p):
        a = jnp.exp(-p["kappa"] * gaps[0])
        return a, p["mu"] * (1 - a), p["sigma"] ** 2 * (1 - a * a) / (2 * p["kappa"])

    priors = RATE_AND_SCALES | {"mu": (0.0, 2.0)}
    start, form, draw = _scalar(priors, y, lambda p: transition(p)[1:], transition)
    return start, form, lambda given: jnp.pad(draw(given), (1, 0))


def track(gaps, y):
    """The two axes are independent, and share their covariances."""

    def transition(p):
        k, size = p["kappa"], p["sigma"] ** 2
        decay = jnp.exp(-k * gaps)
        reach, of_speed = (1 - decay) / k, (1 - decay**2) / (2 * k)
        of_place = (gaps - 2 * reach + of_speed) / k**2
        return reach, decay, size * of_place, size * reach**2 / 2, size * of_speed

    def predicted(x, v, xx, xv, vv, reach, decay, qxx, qxv, qvv):
        mixed = xv + reach * vv
        xx = xx + reach * (xv + mixed) + qxx
        return x + reach * v, decay * v, xx, decay * mixed + qxv, decay**2 * vv + qvv

    def filtered(p):
        def step(state, given):
            x, v, xx, xv, vv = predicted(
                jnp.stack(state[:2]), jnp.stack(state[2:4]), *state[4:], *given[2:]
            )
            total, miss = xx + p["tau"] ** 2, jnp.stack(given[:2]) - x
            gx, gv = xx / total, xv / total
            state = (*(x + gx * miss), *(v + gv * miss), xx - gx * xx, xv - gx * xv, vv - gv * xv)
            return state, (total, miss @ miss, *state)

        total, misses, *moments = jax.lax.scan(step, (0.0,) * 7, (*jnp.asarray(y), *transition(p)))[
            1
        ]
        return -(jnp.log(total) + 0.5 * misses / total).sum(), *moments

    def draw(given):
        _, *means, xx, xv, vv = filtered(given[0])
        x, v = jnp.stack(means[:2]), jnp.stack(means[2:])
        reach, decay, *_ = onward = [jnp.roll(part, -1) for part in transition(given[0])]
        px, pv, a, b, c = predicted(x, v, xx, xv, vv, *onward)
        scale = (1 / (a * c - b * b)).at[-1].set(0.0)
        links = (xx + reach * xv, decay * xv), (xv + reach * vv, decay * vv)
        (g, h), (i, j) = ((scale * (s * c - t * b), scale * (t * a - s * b)) for s, t in links)
        root = jnp.sqrt(xx - g * links[0][0] - h * links[0][1])
        cross = (xv - g * links[1][0] - h * links[1][1]) / root
        rest = jnp.sqrt(vv - i * links[1][0] - j * links[1][1] - cross**2)
        one, two = jax.random.normal(given[1], (2, *x.shape))
        terms = x - g * px - h * pv + root * one, v - i * px - j * pv + cross * one + rest * two

        def step(later, row):
            (x, v), (g, h, i, j, own_x, own_v) = later, row
            return ((g * x + h * v + own_x, i * x + j * v + own_v),) * 2

        rows = g, h, i, j, *(term.T for term in terms)
        path = jnp.stack(jax.lax.scan(step, (jnp.zeros(2),) * 2, rows, reverse=True)[1], -1)
        return jnp.pad(path.swapaxes(0, 1), ((0, 0), (1, 0), (0, 0)))

    return *_form(RATE_AND_SCALES, filtered), draw
