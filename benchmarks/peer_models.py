"""The workloads as an expert would write them for NUTS, on the same discretisation.

Each is a plain log density over unconstrained values, for JAX. That is
the fastest way to hand a model to NUTS, and it shares no code with the package.
A form returns the log density, the parameters and the path.
"""

import math


class Forms:
    """`xp` is jax.numpy; `loops` has `scan(step, start, xs)` and `ar1(a, start, b)`."""

    def __init__(self, xp, loops, data):
        self.xp, self.loops, self.data = xp, loops, data
        self.dt = data["times"][..., 1:] - data["times"][..., :-1]

    def normal(self, value, mean=0.0, scale=1.0):
        log_scale = math.log(scale) if isinstance(scale, float) else self.xp.log(scale)
        return (-0.5 * ((value - mean) / scale) ** 2 - log_scale).sum()

    def joined(self, start, rest):
        return self.xp.concatenate([(start + 0 * rest[0])[None], rest])

    def euler(self, p, drift, scale, start, solve=None):
        """A scalar-noise path with time first: from its noise `z`, or centred as `path`."""
        dt, xp = self.dt, self.xp
        dt = dt.T if dt.ndim == 2 else dt
        if "path" in p:
            path = self.joined(start, p["path"])
            mean = path[:-1] + drift(path[:-1]) * dt
            return self.normal(path[1:], mean, scale * xp.sqrt(dt)), path
        kicks = scale * xp.sqrt(dt) * p["z"]
        if solve is None:
            rest = self.loops.scan(lambda v, h, k: v + drift(v) * h + k, start, (dt, kicks))
        else:
            rest = solve(dt, kicks)
        return self.normal(p["z"]), self.joined(start, rest)

    def ou(self, p, kappa, mu, sigma, start):
        def solve(dt, kicks):
            return self.loops.ar1(1 - kappa * dt, start, kappa * mu * dt + kicks)

        return self.euler(p, lambda v: kappa * (mu - v), sigma, start, solve)

    def brownian(self, p, sigma, start):
        def solve(_, kicks):
            return start + self.xp.cumsum(kicks, 0)

        return self.euler(p, lambda v: 0.0, sigma, start, solve)

    def priors(self, p, **laws):
        """Normal priors on unconstrained values; names starting `log_` are exponentiated."""
        total = sum(self.normal(p[name], *law) for name, law in laws.items())
        values = {
            name.removeprefix("log_"): self.xp.exp(p[name]) if name[:4] == "log_" else p[name]
            for name in laws
        }
        return total, values

    def returns(self, v):
        returns = self.data["0"]
        variance = (self.xp.exp(v[:-1]) * self.dt).reshape(len(returns), -1).sum(-1)
        return -0.5 * (returns**2 / variance + self.xp.log(variance)).sum()

    def events(self, rate, risk=1.0, happened=1.0):
        xp, step, into = self.xp, self.data["step"], self.data["into"]
        before = xp.cumsum(rate[:-1] * self.dt, 0) - rate[:-1] * self.dt
        exposure = before[step] + rate[step] * into
        return (happened * xp.log(rate[step] * risk) - risk * exposure).sum()

    def sv_year(self, p):
        density, v = self.ou(p, 0.03, 0.07, math.sqrt(0.03), 0.0)
        return density + self.returns(v), {}, v

    def sp500(self, p):
        prior, theta = self.priors(p, log_kappa=(-3.0, 1.0), mu=(0.0, 2.0), log_sigma=(-1.5, 1.0))
        density, v = self.ou(p, *theta.values(), 0.0)
        return prior + density + self.returns(v), theta, v

    def fractional(self, p):
        """By circulant embedding, from Fourier coefficients (`z`) or local shocks (`path`).

        Returns the log prior, the Hurst index and the motion's increments.
        """
        xp, count = self.xp, len(self.dt)
        hurst = 1 / (1 + xp.exp(-p["logit_hurst"]))
        powers = xp.exp(2 * hurst * xp.log(self.data["lags"]))
        powers = xp.concatenate([powers[:1], 0 * powers[:1], powers])
        row = 0.5 * (powers[2:] + powers[:-2]) - powers[1:-1]
        roots = xp.sqrt(xp.fft.hfft(row))
        (white,) = (p[form] for form in ("z", "path") if form in p)
        if "z" in p:
            spectrum = xp.fft.rfft(roots * white)[:count] / math.sqrt(2 * count)
            increments = spectrum.real - spectrum.imag
        else:
            increments = xp.fft.irfft(roots[: count + 1] * xp.fft.rfft(white))[:count]
        prior = 2 * xp.log(hurst * (1 - hurst)) + self.normal(white)
        return prior, hurst, self.dt[0] ** hurst * increments

    def rough_volatility(self, p):
        prior, theta = self.priors(p, mu=(0.0, 2.0), log_sigma=(-1.5, 1.0))
        density, theta["hurst"], noise = self.fractional(p)
        v = self.joined(theta["mu"], theta["mu"] + theta["sigma"] * self.xp.cumsum(noise, 0))
        return prior + density + self.returns(v), theta, v

    def fractional_ou(self, p):
        prior, theta = self.priors(p, log_sigma=(0.0, 0.5))
        density, theta["hurst"], noise = self.fractional(p)
        x = self.joined(0.0, self.loops.ar1(1 - 0.5 * self.dt, 0.0, theta["sigma"] * noise))
        return prior + density + self.normal(self.data["0"], x[self.data["index"]], 0.5), theta, x

    def survival(self, p):
        density, x = self.euler(p, lambda x: -(1.4 * self.xp.sin(x) + 1), 1.0, 2.0)
        return density + self.events(x**2, happened=self.data["happened"]), {}, x

    def nile(self, p):
        prior, theta = self.priors(p, start=(0.0, 1.0), log_sigma=(4.0, 1.0), log_tau=(4.0, 1.0))
        theta["start"] = 1000 + 500 * theta["start"]
        density, level = self.brownian(p, theta["sigma"], theta["start"])
        seen = self.normal(
            self.data["0"], level[self.data["index"]], theta["tau"] + 0 * self.data["0"]
        )
        return prior + density + seen, theta, level

    def rates(self, p):
        """Bridges in the Lamperti space, from their noise or centred."""
        xp, rate = self.xp, self.data["0"][self.data["index"]]
        prior, theta = self.priors(
            p, log_kappa=(-1.0, 1.0), log_mu=(1.5, 1.0), log_sigma=(0.0, 1.0)
        )
        kappa, mu, sigma = theta.values()
        ends, dt = 2 * xp.sqrt(rate) / sigma, self.dt[0]
        line = ends[:-1, None] + (ends[1:] - ends[:-1])[:, None] * self.data["fraction"]
        inner = line + (p["z"] @ self.data["bridge_root"] if "z" in p else p["path"])
        y = xp.concatenate([xp.concatenate([ends[:-1, None], inner], 1).reshape(-1), ends[-1:]])
        drift = (2 * kappa * mu / sigma**2 - 0.5) / y[:-1] - kappa * y[:-1] / 2
        density = -0.5 * ((y[1:] - y[:-1] - drift * dt) ** 2).sum() / dt
        density = density - (len(rate) - 1) * xp.log(sigma) + 0 * xp.log(y).sum()
        return prior + density, theta, (sigma * y / 2) ** 2

    def veterans(self, p):
        prior, theta = self.priors(
            p, log_kappa=(0.0, 1.0), mu=(0.0, 2.0), log_sigma=(-1.0, 0.7), beta=(0.0, 1.0)
        )
        density, v = self.ou(p, theta["kappa"], theta["mu"], theta["sigma"], p["start"])
        risk = self.xp.exp(self.data["0"] @ theta["beta"])
        seen = self.events(self.xp.exp(v), risk, 1 - self.data["1"])
        return prior + self.normal(p["start"], 0.0, 2.0) + density + seen, theta, v

    def coal(self, p):
        prior, theta = self.priors(p, log_sigma=(-2.0, 1.0))
        density, v = self.brownian(p, theta["sigma"], p["start"])
        seen = v[self.data["step"]].sum() - (self.xp.exp(v[:-1]) * self.dt).sum()
        return prior + self.normal(p["start"], 0.0, 2.0) + density + seen, theta, v

    def double_well(self, p):
        prior, theta = self.priors(p, log_theta=(0.0, 0.7), log_sigma=(-0.5, 0.7))
        density, x = self.euler(p, lambda x: theta["theta"] * x * (1 - x * x), theta["sigma"], 1.0)
        return prior + density + self.normal(self.data["0"], x[self.data["index"]], 0.3), theta, x

    def predator_prey(self, p):
        xp = self.xp
        prior, theta = self.priors(
            p, log_birth=(-0.7, 0.5), log_predation=(-7.0, 0.5), log_death=(-1.2, 0.5)
        )
        birth, predation, death = theta.values()
        start = self.data["start"]

        def step(x, dt, z):
            rates = xp.stack([birth * x[0], predation * x[0] * x[1], death * x[1]]) * dt
            fired = rates + xp.sqrt(rates) * z
            return x + fired[:2] - fired[1:]

        if "z" in p:
            density = self.normal(p["z"])
            x = self.joined(start, self.loops.scan(step, start, (self.dt, p["z"])))
        else:
            x = self.joined(start, p["path"])
            prey, predators = x[:-1, 0], x[:-1, 1]
            a, b, c = (
                r * self.dt for r in (birth * prey, predation * prey * predators, death * predators)
            )
            first, second = x[1:, 0] - prey - a + b, x[1:, 1] - predators - b + c
            density = self.normal(first, 0.0, xp.sqrt(a + b))
            density += self.normal(second, -b / (a + b) * first, xp.sqrt(b + c - b * b / (a + b)))
        seen = x[self.data["index"]]
        return prior + density + (self.data["0"] * xp.log(seen) - seen).sum(), theta, x

    def fitzhugh(self, p):
        xp = self.xp
        prior, theta = self.priors(
            p, log_gamma=(0.3, 0.5), beta=(0.5, 0.5), log_sigma=(-1.0, 0.5), log_tau=(-2.0, 0.5)
        )
        gamma, beta, sigma, tau = theta.values()
        start = self.data["start"]

        def voltage(v, dt, u):
            return v + 10 * (v - v**3 - u) * dt

        def step(x, dt, kick):
            return xp.stack(
                [voltage(x[0], dt, x[1]), x[1] + (gamma * x[0] - x[1] + beta) * dt + kick]
            )

        if "z" in p:
            kicks = sigma * xp.sqrt(self.dt) * p["z"]
            density, x = (
                self.normal(p["z"]),
                self.joined(start, self.loops.scan(step, start, (self.dt, kicks))),
            )
        else:  # centred in the noisy coordinate; the other is solved for
            u = self.joined(start[1], p["path"])
            v = self.joined(start[0], self.loops.scan(voltage, start[0], (self.dt, u[:-1])))
            mean = u[:-1] + (gamma * v[:-1] - u[:-1] + beta) * self.dt
            density, x = self.normal(u[1:], mean, sigma * xp.sqrt(self.dt)), xp.stack([v, u], -1)
        y = self.data["0"]
        return prior + density + self.normal(y, x[self.data["index"], 0], tau + 0 * y), theta, x

    def theoph(self, p):
        xp, data = self.xp, self.data
        prior, theta = self.priors(
            p,
            typical=(data["typical"], 0.5),
            log_spread=(-1.2, 0.5),
            log_sigma=(-1.5, 0.5),
            log_tau=(-0.7, 0.5),
        )
        theta["effects"] = effects = p["effects"]
        prior = prior + self.normal(effects, theta["typical"], theta["spread"] + 0 * effects)
        absorption, elimination, volume = xp.exp(effects).T
        inflow = data["0"] / volume * absorption * xp.exp(-absorption * data["times"].T[:-1])

        def solve(dt, kicks):
            return self.loops.ar1(1 - elimination * dt, 0 * volume, inflow * dt + kicks)

        density, c = self.euler(p, lambda c: inflow - elimination * c, theta["sigma"], 0.0, solve)
        y = data["1"]
        seen = self.normal(y, c[data["index"], data["subject"]], theta["tau"] + 0 * y)
        return prior + density + seen, theta, c.T
