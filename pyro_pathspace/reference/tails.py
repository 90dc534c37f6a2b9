"""Notices a reference that is good in the bulk, but would wall off a tail of the posterior.

That happens when a noise scale may be next to nothing. A trial from the chain's own draws cannot
show it, as the chain has not been there.
"""

from __future__ import annotations

import numpy as np

from .fit import Fitter
from .parameters import lower_root
from .potential import Reference

_REACH = (2.0, 3.0, 4.5, 7.0)  # in the metric's standard deviations
_WALL = 60.0  # nats by which the interpolated reference overstates the energy
_WITHIN_REACH = 7.0  # nats above the centre; the posterior hardly goes further
_WIDEST = 2  # coordinates; each costs six more gradients
_MOST_LINEAR = 4


def refitted_everywhere(fitter: Fitter, reference: Reference) -> tuple[Reference | None, bool]:
    """The reference refitted at every θ, if the paths are Gaussian; and if that opens a tail."""
    blocks = fitter.layout.blocks
    is_too_wide = sum(block.shape[0] for block in blocks) > _WIDEST
    is_banded = not any(b.steered for b in blocks) and not any(
        len(p.basis) for p in reference.paths
    )
    if not reference.responses or is_too_wide or not is_banded:
        return None, False
    # For any other model a Newton step can overshoot, and wall off a tail of its own.
    if not _is_straight(fitter, reference, fitter.paths.probes[0]):
        return None, False
    linear = _linear_parameters(fitter, reference)
    outer = np.isin(fitter.groups.shared, np.setdiff1d(reference.features.shared, linear))
    if not outer.any():
        return None, False
    # No other parameter may depend on a linear one's u.
    order = np.argsort(np.isin(fitter.groups.shared, linear), kind="stable")
    metric = reference.metric.without_swell()
    if linear:
        root = np.empty_like(metric.root)
        root[np.ix_(order, order)] = lower_root(metric.root[order])
        metric = metric._replace(root=root)
    refitted = reference.features._replace(corrected=True, refactored=True, linear=linear)
    candidate = reference._replace(metric=metric, features=refitted)

    rows = metric.root[outer] / np.linalg.norm(metric.root[outer], axis=1, keepdims=True)
    points = np.zeros((1 + 2 * len(_REACH) * len(rows), fitter.layout.size))
    points[1:, fitter.groups.shared] = np.vstack([s * r * rows for r in _REACH for s in (-1, 1)])
    probe = fitter.paths.probes[0].copy()
    probe[list(linear)] = 1.0

    def energies(tried: Reference) -> np.ndarray:
        potential = fitter.potential(tried)
        found = [[potential(u + z)[0] + 0.5 * u @ u for z in (probe, -probe)] for u in points]
        return np.asarray(np.nan_to_num(np.mean(found, 1), nan=np.inf))

    plain, exact = energies(reference._replace(metric=metric)), energies(candidate)
    exact, plain = exact - exact[0], plain - plain[0]
    return candidate, bool(((plain - exact > _WALL) & (exact < _WITHIN_REACH)).any())


def _linear_parameters(fitter: Fitter, reference: Reference) -> tuple[int, ...]:
    """Those in which, together with the paths, the model's log density is quadratic."""
    linear: list[int] = []
    for j in reference.features.shared if not fitter.groups.local.size else ():
        wanted = [*linear, j]
        if j >= fitter.layout.held and _is_straight(fitter, reference, None, wanted):
            linear = wanted[:_MOST_LINEAR]
    return tuple(linear)


def _is_straight(
    fitter: Fitter, reference: Reference, z: np.ndarray | None, parameters: list[int] | None = None
) -> bool:
    """Whether the gradient in the paths and these parameters changes linearly along them."""
    moving, count = parameters or [], fitter.layout.parameters
    theta = reference.metric.centre
    x = fitter.paths.draw(theta, reference.paths, np.zeros(fitter.layout.size))
    step = np.zeros_like(x) if z is None else fitter.paths.draw(theta, reference.paths, z) - x
    step[moving] = reference.metric.spreads(fitter.groups)[moving]
    watched = np.concatenate([moving, np.arange(count, len(x))]).astype(np.int64)
    below, here, above = (fitter.density(x + k * step)[1][watched] for k in (-1, 0, 1))
    return bool(np.abs(below + above - 2 * here).max() < 1e-6 * np.abs(above - below).max())
