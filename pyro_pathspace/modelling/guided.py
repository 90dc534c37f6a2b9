"""Coordinates in which the dynamics are exact at every θ, and only the data are approximated.

This is the guided proposal of van der Meulen & Schauer, or one pass of iterative LQR. The step is
linearised about a nominal path, and the Riccati recursion gives each step's noise a Gaussian law
given the data ahead. The path then follows the true step. For a linear Gaussian model the
coordinates' posterior is exactly Brownian, whatever the parameters.
"""

from __future__ import annotations

from contextlib import nullcontext
from typing import NamedTuple

import torch

from ..compiler.loops import recording_tracer
from ..compiler.solve import solve, step_jacobian
from ..small_matrices import matvec
from .coordinates import DrivingNoise
from .diffusion import Diffusion, running_sum
from .riccati import Conditional, Steps, smooth


class Guide(NamedTuple):
    """Time-first, and in the model's units."""

    path: torch.Tensor
    noise: torch.Tensor
    """The Brownian increments of the nominal ``path``."""
    precision: torch.Tensor
    pull: torch.Tensor
    """The curvature and gradient of the data's log density at each node."""


def _finite(values: torch.Tensor) -> torch.Tensor:
    """At some θ the nominal path may lie outside the state space, though the true one does not.

    Any finite guide is a valid change of variable, whereas NaN would rule that θ out.
    """
    return values.where(values.abs() < 1e100, 0.0)


class GuidedNoise(DrivingNoise):
    """``share`` shortens the Newton step from the nominal path, for a line search."""

    def __init__(self, diffusion: Diffusion, guide: Guide, share: torch.Tensor) -> None:
        super().__init__(diffusion)
        self._share, self._noise, self._clock = share, guide.noise, diffusion.clock(guide.path)
        tracer = recording_tracer()
        with nullcontext() if tracer is None else tracer.program.without_requirements():
            nominal, precision, pull, A, c, B = map(_finite, self._linearised(guide))
        self._nominal, noise_pull = nominal, -share * guide.noise / self._clock[1].sqrt()
        self._given, *self._first_cost = smooth(precision, pull, Steps(A, c, B, noise_pull))
        self.log_det = self._given.log_det().sum()

    def _linearised(self, guide: Guide) -> tuple[torch.Tensor, ...]:
        """In the working space: the path, the data's precision and pull, and A, c and B."""
        scheme, (t, dt) = self.scheme, self._clock
        nominal, precision, pull = scheme.to_working(guide.path), guide.precision, guide.pull
        before = nominal[:-1]
        probe = before.clone() if before.requires_grad else before.detach().requires_grad_()
        with torch.enable_grad():
            after = scheme.step(probe, t, dt, guide.noise)
            transition = step_jacobian(after, probe, create_graph=True)
        if scheme.lamperti is None:
            scale = scheme.scale_at(t, before)
        else:
            scale, stretch = torch.ones_like(before), 1 / scheme.lamperti_slope(guide.path)
            precision = precision * stretch.unsqueeze(-1) * stretch.unsqueeze(-2)
            pull = pull * stretch
        loading = scale * (dt.sqrt().unsqueeze(-1) if scheme.is_matrix else dt.sqrt())
        return nominal, precision, self._share * pull, transition, after - nominal[1:], loading

    def start_given_data(self, slope: torch.Tensor, nominal: torch.Tensor) -> Conditional:
        """For a standard normal that moves the first working state by ``slope``."""
        P, p = self._first_cost
        return Conditional.of(P, p, _finite(slope).expand(p.shape), -self._share * nominal)

    def _steering(
        self,
        y: torch.Tensor,
        t: torch.Tensor,
        dt: torch.Tensor,
        noise: torch.Tensor,
        goal: torch.Tensor,
        gain: torch.Tensor,
    ) -> torch.Tensor:
        return matvec(gain, goal - self.scheme.step(y, t, dt, noise))

    def _step(self, y: torch.Tensor, free: torch.Tensor, *rest: torch.Tensor) -> torch.Tensor:
        t, dt, *_ = rest
        return self.scheme.step(y, t, dt, free + self._steering(y, *rest))

    def _outlook(self) -> tuple[torch.Tensor, ...]:
        t, dt = self._clock
        gain = self._given.gain() * dt.sqrt().unsqueeze(-1)
        return t, dt, self._noise, self._nominal[1:], gain

    def _forward(self, x: torch.Tensor, fixed: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        scheme, given, dx = self.scheme, self._given, x.diff(dim=0)
        _, dt, *_ = outlook = self._outlook()
        free = self._noise + given.coloured(given.shift * dt.sqrt() + dx)
        working = solve(self._step, scheme.to_working(fixed[0]), (free, *outlook))
        self.increments = dw = free + self._steering(working[:-1], *outlook)
        weight = (0.5 * (dx * dx - dw * dw) / dt).sum((0, -1)) + given.log_det().sum(0)
        return self._solved(working, weight)

    def from_increments(self, states: torch.Tensor, dw: torch.Tensor) -> torch.Tensor:
        """The inverse, given the path's own noise; time-first."""
        _, dt, *_ = outlook = self._outlook()
        free = dw - self._steering(self.scheme.to_working(states)[:-1], *outlook) - self._noise
        return running_sum(self._given.whitened(free) - self._given.shift * dt.sqrt())
