"""The cost of a gradient, a transition and compilation, against Pyro, JAX and Inductor."""

import os
import tempfile
import time
import timeit

import jax
import jax.numpy as jnp
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from torch.fx.experimental.proxy_tensor import make_fx

from pyro_pathspace import BrownianPathPrior, PathspaceHMC, examples, girsanov
from pyro_pathspace.compiler.batches import Link, link_to
from pyro_pathspace.compiler.machine import _code_for
from pyro_pathspace.compiler.records import call_at
from pyro_pathspace.compiler.routine import compile_routines
from pyro_pathspace.posterior.backend import Backend, density
from pyro_pathspace.posterior.target import Target
from pyro_pathspace.sampler.native import transition
from pyro_pathspace.sampler.transition import Move

from .peer_inputs import peer_data
from .peer_numpyro import form_of
from .scoring import figure, machine, publish, table


def model(grid, returns):
    """Stochastic volatility, written so that Pyro's own gradient has no more to do than ours."""
    kappa = pyro.sample("kappa", dist.LogNormal(-3.0, 1.0))
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    sigma = pyro.sample("sigma", dist.LogNormal(-1.5, 1.0))
    x = pyro.sample("x", BrownianPathPrior(grid))
    pyro.factor("drift", girsanov(lambda t, x: kappa * (mu / sigma - x), x, grid))
    variance = grid.integrate((sigma * x).exp())
    pyro.sample("r", dist.Normal(0.0, variance.sqrt()).to_event(1), obs=returns)


def phi(xp, flat, returns, dt):
    """The same Φ by hand, up to a constant, for JAX and for Inductor."""
    (a, mu, c), x = flat[:3], flat[3:]
    drift = xp.exp(a) * (mu * xp.exp(-c) - x[:-1])
    variance = dt * xp.exp(xp.exp(c) * x[:-1]).reshape(len(returns), -1).sum(-1)
    prior = (a + 3) ** 2 + mu**2 / 4 + (c + 1.5) ** 2
    data = (returns**2 / variance + xp.log(variance)).sum()
    return 0.5 * (prior + data) - (drift * (x[1:] - x[:-1] - 0.5 * dt * drift)).sum()


def microseconds(call, each=1):
    """The median of several timings."""
    count = max(int(0.05 / timeit.timeit(call, number=1)), 1)
    return 1e6 * np.median(timeit.repeat(call, number=count, repeat=9)) / count / each


def _repeat(function: Link, x: np.ndarray, out: np.ndarray, count: int) -> None:
    for _ in range(count):
        call_at(function.address, x, out, function.work)


def native_time(function, x, count=200):
    (repeat,), out = compile_routines(_repeat), np.empty(function.output_size)
    return microseconds(lambda: repeat(link_to(function), x, out, count), count)


def jax_time(function, x, count=200):
    def step(_, carry):
        value, gradient = jax.value_and_grad(function)(carry[0])
        return jax.tree.map(lambda a, g: a - 1e-300 * g, carry[0], gradient), carry[1] + value

    loop = jax.jit(lambda x: jax.lax.fori_loop(0, count, step, (x, 0.0)))
    assert np.isfinite(loop(x)[1])
    return microseconds(lambda: jax.block_until_ready(loop(x)), count)


def compiled_cold(model, *args):
    """The native density, a point, and the seconds to trace, compile and verify with no cache."""
    target = Target(model, args, {})
    x = target.flatten(target.example)
    with tempfile.TemporaryDirectory() as os.environ["PYRO_PATHSPACE_CACHE"]:
        _code_for.cache_clear()
        began = time.perf_counter()
        function = Backend(target, True).build(density(target), [x])
        seconds = time.perf_counter() - began
    del os.environ["PYRO_PATHSPACE_CACHE"]
    return function, x, seconds


def inductor_seconds(x, returns):
    def both(flat):
        return torch.func.grad_and_value(lambda flat: phi(torch, flat, returns, 0.25))(flat)

    with tempfile.TemporaryDirectory() as os.environ["TORCHINDUCTOR_CACHE_DIR"]:
        flat, began = torch.tensor(x), time.perf_counter()
        torch.compile(make_fx(both)(flat))(flat)
        return time.perf_counter() - began


def transition_time(args, reference):
    """Of ten steps, from a warmed-up chain; and of one evaluation of the integrator's potential."""
    kernel = PathspaceHMC(model, reference=reference, jit_compile=True)
    kernel.setup(100, *args)
    run = kernel._run
    while run.warmup_left:
        run.iterate()
    chain, move = (
        run.chain,
        Move(run.warmup.kind.layout.parameters, run.warmup.kind.layout.size, 0.02, 10),
    )
    whole = microseconds(lambda: transition(chain.potential, chain.state, move, chain.rng))
    return whole, native_time(chain.potential, chain.state.q)


def main():
    pyro.set_rng_seed(0)
    pyro.enable_validation(False)
    args = examples.sp500(4, slice(-250, None)).args
    function, x, compiling = compiled_cold(model, *args)
    returns = jnp.asarray(args[1].numpy())
    by_jax = jax.grad(lambda flat: phi(jnp, flat, returns, 0.25))(x)
    np.testing.assert_allclose(function(x)[1], by_jax, rtol=1e-8, atol=1e-8)
    ours, in_jax = native_time(function, x), jax_time(lambda flat: phi(jnp, flat, returns, 0.25), x)
    params, potential, *_ = initialize_model(model, args)
    eager = microseconds(lambda: potential_grad(potential, params))
    (prior, plain), (fitted, each) = (transition_time(args, r) for r in ("prior", "fitted"))

    workload = examples.predator_prey()
    solved, *_ = compiled_cold(workload.model, *workload.args)
    logs = {f"log_{name}": workload.truth[name].log().numpy() for name in workload.parameters}
    form = form_of("predator_prey", peer_data("predator_prey", workload))
    scan = jax_time(lambda p: form(p)[0], {**logs, "z": np.zeros((400, 3))})
    solve = native_time(solved, np.append(list(logs.values()), np.zeros(solved.input_size - 3)))
    inductor = inductor_seconds(x, args[1])

    rows = [
        ("gradient, µs", ours, "Pyro, eager", eager),
        ("gradient, µs", ours, "JAX, in a compiled loop", in_jax),
        ('10-step transition, `reference="prior"`, µs', prior, "10 gradients", 10 * ours),
        ("the same", prior, "10 gradients with C applied", 10 * plain),
        ('10-step transition, `reference="fitted"`, µs', fitted, "10 gradients", 10 * ours),
        ("the same", fitted, "10 gradients through the fitted reference", 10 * each),
        ("compilation, cold, s", compiling, "Inductor, cold", inductor),
        ("`predator_prey` driving-noise gradient, µs", solve, "JAX `lax.scan`", scan),
    ]
    rows = [[*row, f"{figure(row[1] / row[3])}×"] for row in rows]
    publish("machine", f"Measured on: {machine()}, two cores.")
    publish("gradient", table(["", "ours", "against", "theirs", "ours ÷ theirs"], rows))


if __name__ == "__main__":
    main()
