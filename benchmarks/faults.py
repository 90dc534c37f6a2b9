"""Faults to plant in the sampler, to show that a check can fail."""

import math
from contextlib import nullcontext
from unittest import mock

from pyro_pathspace.posterior.walk import Walk
from pyro_pathspace.sampler import transition


def planted(fault):
    if fault == "dropped Jacobian":
        sound = Walk._continuous

        def without_jacobian(*args):
            value, jacobian = sound(*args)
            return value, 0 * jacobian

        return mock.patch.object(Walk, "_continuous", without_jacobian)
    if fault == "skipped accept step":
        # The step size is still tuned on the true acceptance probability.
        return mock.patch.object(
            transition, "_accepts", lambda probability, rng: probability > math.exp(-10)
        )
    assert fault is None
    return nullcontext()
