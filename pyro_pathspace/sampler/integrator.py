"""The rotation/half-kick integrator of Beskos, Kalogeropoulos & Pazos, and its acceptance rule.

The target is ``exp(-Ψ(q))`` times a standard normal density. With ``x = C^½ q`` this is the
paper's ``exp(-Φ(x)) N(0, C)``, and the kick below is its ``v - τ C∇Φ(x)``.
"""

from __future__ import annotations

import math

import numpy as np

from ..compiler.batches import Link
from ..compiler.records import call_at


def kick(v: np.ndarray, gradient: np.ndarray, tau: float) -> float:
    """Returns the change in ``½|v|²``, without subtracting two large energies."""
    change = 0.0
    for i in range(len(v)):
        push = tau * gradient[i]
        change += push * (0.5 * push - v[i])
        v[i] -= push
    return change


def rotation(q: np.ndarray, v: np.ndarray, h: float) -> None:
    """Exact motion under the Gaussian, through the angle ``h*`` with ``tan(h*/2) = h/2``."""
    cos, sin = (1 - h * h / 4) / (1 + h * h / 4), h / (1 + h * h / 4)
    for i in range(len(v)):
        q[i], v[i] = cos * q[i] + sin * v[i], cos * v[i] - sin * q[i]


def trajectory(
    potential: Link,
    q: np.ndarray,
    v: np.ndarray,
    gradient: np.ndarray,
    out: np.ndarray,
    start: int,
    h: float,
    steps: int,
    kicks: bool,
) -> tuple[float, float, int]:
    """Moves ``q[start:start + len(v)]`` and ``v`` in place; ``out`` gets the last evaluation.

    Returns the final Ψ, the kicks' change in energy, and the number of evaluations.
    """
    stop = start + len(v)
    moving, new_gradient = q[start:stop], out[start:stop]
    psi, change, done = 0.0, 0.0, 0
    if kicks:
        change += kick(v, gradient[start:stop], h / 2)
    while done < steps and math.isfinite(psi + change):
        rotation(moving, v, h)
        psi = call_at(potential.address, q, out, potential.work)
        done += 1
        if kicks:  # the half kicks that end one step and begin the next are one whole kick
            change += kick(v, new_gradient, h / 2 if done == steps else h)
    return psi, change, done


def acceptance(energy_error: float) -> float:
    """``min(1, exp(-ΔH))``. This is the one place where NaN becomes a rejection."""
    if not math.isfinite(energy_error):
        return 0.0
    return math.exp(-energy_error) if energy_error > 0 else 1.0


def angle_of(h: float) -> float:
    return 2 * math.atan(h / 2)


def step_of(angle: float) -> float:
    return 2 * math.tan(angle / 2)
