"""How fast Pyro's NUTS takes leapfrog steps on a workload."""

import time
import warnings

import torch
from pyro.infer import NUTS

from .peer_models import Forms


class Loops:
    @staticmethod
    def scan(step, start, xs):
        states = [torch.as_tensor(start)]
        for row in zip(*xs, strict=True):
            states.append(step(states[-1], *row))
        return torch.stack(states[1:])

    @staticmethod
    def ar1(factors, start, terms):
        """In closed form, which is far faster in torch than a loop."""
        decay = factors.cumprod(0)
        return decay * (start + (terms / decay).cumsum(0))


def gradients_per_second(name, data, start, budget):
    """The better of eager and TorchScript, each given `budget` seconds."""
    form = getattr(Forms(torch, Loops, {key: torch.tensor(a) for key, a in data.items()}), name)
    params = {key: torch.tensor(value) for key, value in start.items()}

    def potential(p):
        return -form(p)[0]

    began = time.perf_counter()
    potential(params)
    candidates = [potential]
    # TorchScript takes minutes to optimise an unrolled solve.
    if time.perf_counter() - began < 2e-3:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            candidates.append(torch.jit.trace(potential, (params,), check_trace=False))
    return max(_rate(candidate, params, budget) for candidate in candidates)


def _rate(potential, params, budget):
    calls = []

    def counted(p):
        calls.append(None)
        return potential(p)

    kernel = NUTS(potential_fn=counted, step_size=1e-6, adapt_step_size=False, max_tree_depth=4)
    kernel.initial_params = params
    kernel.setup(0)
    params = kernel.sample(params)
    calls.clear()
    began = time.perf_counter()
    while time.perf_counter() - began < budget:
        params = kernel.sample(params)
    return len(calls) / (time.perf_counter() - began)
