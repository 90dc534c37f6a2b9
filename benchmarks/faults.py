"""Faults to plant in the sampler, to show that a check can fail."""

import functools
import math
from contextlib import contextmanager, nullcontext
from unittest import mock

from pyro_pathspace.posterior.walk import Walk
from pyro_pathspace.sampler import native, transition


def planted(fault):
    if fault == "dropped Jacobian":
        sound = Walk._continuous

        def without_jacobian(*args):
            value, jacobian = sound(*args)
            return value, 0 * jacobian

        return mock.patch.object(Walk, "_continuous", without_jacobian)
    if fault == "skipped accept step":
        return _without_accept_step()
    assert fault is None
    return nullcontext()


def _nearly_always(probability: float, dice: transition.Dice) -> bool:
    return probability > math.exp(-10)


@contextmanager
def _without_accept_step():
    """The step size is still tuned on the true acceptance probability."""
    compiled_anew = functools.cache(native.routines.__wrapped__)
    with (
        mock.patch.object(transition, "_accepts", _nearly_always),
        mock.patch.object(native, "routines", compiled_anew),
    ):
        yield
