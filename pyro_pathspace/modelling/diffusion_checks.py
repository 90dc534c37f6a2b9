"""Checks of a Diffusion's arguments that need their values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch.distributions import Distribution

from ..compiler import Tracer
from ..compiler.solve import gradient_of_sum
from .callbacks import times_leading
from .pins import OutsideSupport
from .scheme import Scheme

if TYPE_CHECKING:
    from .diffusion import Diffusion

_PROBED_STEPS = 7


def singular_rows(scheme: Scheme, t: torch.Tensor, states: torch.Tensor) -> torch.Tensor:
    """Coordinates that get no noise of their own; shaped like ``states``."""
    scale = scheme.scale_at(t, states).detach()
    if not scheme.is_matrix:
        return scale == 0
    pivots = scheme.log_stretch(scheme.root_at(t, states).detach())
    sizes = scale.norm(dim=-1)
    rounding = 10 * torch.finfo(scale.dtype).eps ** 0.5
    return ~(pivots.exp() > rounding * sizes) & sizes.isfinite()


def require_invertible(
    scheme: Scheme, t: torch.Tensor, states: torch.Tensor, consequence: str
) -> None:
    """Refuses a scale that is singular all along, and not just because a parameter underflowed."""
    if scheme.lamperti is not None or len(states) == 0:
        return
    singular = singular_rows(scheme, t, states).all(0)
    may_be_passing = scheme.scale_at(t[:1], states[:1]).requires_grad and singular.all()
    if singular.any() and not may_be_passing:
        raise OutsideSupport(f"The Diffusion's scale is singular, so {consequence}")


def probe_states(diffusion: Diffusion) -> tuple[torch.Tensor, torch.Tensor]:
    """Times and states at which the model is known to be: the start and the observations."""
    start = diffusion.start
    if isinstance(start, Distribution):
        with torch.random.fork_rng(devices=[]):
            start = start.sample()
        if diffusion.observed is not None:
            first = diffusion.observed.select(-diffusion.event_dim, 0)
            start = torch.where(first.isnan(), start, first)
    states = diffusion.pinned_values(start).detach()
    return times_leading(diffusion.mesh.times, states), states


def scale_dependence(diffusion: Diffusion) -> tuple[bool, bool]:
    """Whether the scale may depend on time, and on the state: read from a trace, not guessed."""
    t, states = (values[0] for values in probe_states(diffusion))
    found = []
    for on_time in (True, False):
        probed = t if on_time else states
        tracer = Tracer(np.asarray(probed.reshape(-1), np.float64))
        with tracer.recording() as flat:
            traced = flat.reshape(probed.shape).to(probed.dtype)
            scale = diffusion.scheme.scale_at(*((traced, states) if on_time else (t, traced)))
        found.append(tracer.escape is not None or tracer.varies(scale))
    return found[0], found[1]


def require_additive_noise(diffusion: Diffusion) -> None:
    if scale_dependence(diffusion)[1]:
        raise ValueError(
            "With hurst, the scale must be free of the state: otherwise the Euler scheme need not "
            "converge. Model a transform of the state, such as its logarithm."
        )


def check_diffusion(diffusion: Diffusion) -> None:
    if len(diffusion.mesh) < 2:
        return
    scheme = diffusion.scheme
    t, states = probe_states(diffusion)
    _check_state_space(diffusion, t, states)
    few = torch.linspace(0, len(t) - 1, _PROBED_STEPS).long()
    t, states = t[few], states[few]
    if scheme.lamperti is not None:
        # Away from the start too: a wrong map may happen to fit at one state.
        shifts = torch.linspace(0, 0.6, _PROBED_STEPS).reshape(-1, *[1] * (states.dim() - 1))
        shifted = scheme.to_working(states).detach() + shifts
        states = torch.where(
            scheme.is_state(shifted), scheme.from_working(shifted), states
        ).detach()
        _check_lamperti(scheme, t, states)
    _check_elementwise(scheme, t, states)
    if diffusion.hurst is not None:
        require_additive_noise(diffusion)


def _check_state_space(diffusion: Diffusion, t: torch.Tensor, states: torch.Tensor) -> None:
    scheme = diffusion.scheme
    scale = scheme.scale_at(t, states)
    inside = (
        scale.isfinite().all(-1) if scheme.is_matrix else scale.isfinite()
    ) & states.isfinite()
    inside = inside & scheme.drift_at(t, states).isfinite()
    if scheme.lamperti is not None:
        inside = (
            inside & scheme.lamperti.domain.check(states) & scheme.to_working(states).isfinite()
        )
    reason = "the drift, the scale or the lamperti map is not defined there"
    if not inside[0].all() and isinstance(diffusion.start, torch.Tensor):
        value = states[0][~inside[0]][0].item()
        raise OutsideSupport(f"start ({value:g}) is outside the state space: {reason}.")
    if diffusion.observed is None:
        return
    known, observed = (
        diffusion.time_first(diffusion.known),
        diffusion.time_first(diffusion.observed),
    )
    outside = known & ~inside
    if outside.any():
        raise OutsideSupport(
            f"The exact observation {observed[outside][0].item():g} at node "
            f"{int(outside.nonzero()[0, 0])} is outside the state space: {reason}."
        )
    if (known[0] & ((observed[0] - states[0]).abs() > 1e-6 * states[0].abs())).any():
        raise OutsideSupport("start differs from the exact observation at the first node.")
    singular = known[1:] & singular_rows(scheme, t[:-1], states[1:])
    if singular.any():
        raise OutsideSupport(
            f"The scale is singular at the exact observation at node "
            f"{int(singular.nonzero()[0, 0]) + 1}, where it must be inverted. Observe that "
            "coordinate with a little noise instead."
        )


def _check_lamperti(scheme: Scheme, t: torch.Tensor, states: torch.Tensor) -> None:
    unit = (scheme.lamperti_slope(states) * scheme.scale_at(t, states)).detach()
    wrong = (unit.abs() - 1).abs() > 1e-4
    if wrong.any():
        raise ValueError(
            "The lamperti map does not match the scale: its derivative times the scale must be 1, "
            f"but is {unit[wrong][0].item():.4g} at v = {states[wrong][0].item():.4g}. The map "
            "must include the scale's parameters, as in LogLamperti(sigma) for sigma * v."
        )
    if states.shape[-1] > 1:
        with torch.enable_grad():
            leaf = states.clone().requires_grad_()
            for i, row in enumerate(scheme.scale_at(t, leaf).unbind(-1)):
                slopes = gradient_of_sum(row, leaf, retain_graph=True)
                if slopes.index_fill(-1, torch.tensor(i), 0.0).any():
                    raise ValueError(
                        "With a lamperti map, each coordinate's scale may depend only on itself."
                    )


def _check_elementwise(scheme: Scheme, t: torch.Tensor, states: torch.Tensor) -> None:
    for name, callback in (("drift", scheme.drift_at), ("scale", scheme.scale_at)):
        together = callback(t, states)
        for step in (1, -1):
            alone = callback(t[step], states[step])
            size = float(together.detach().nan_to_num(0, 0, 0).abs().max())
            if not torch.allclose(together[step], alone, 1e-3, 1e-4 * size + 1e-6, equal_nan=True):
                raise ValueError(
                    f"{name}(t, v) must be elementwise in time, which is the first axis of v, and "
                    "free of randomness. Pick a vector's coordinates with v[..., i], not v[i]."
                )
