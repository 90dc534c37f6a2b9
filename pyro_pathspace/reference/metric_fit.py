"""Fits the parameters' part of the reference to the curvature."""

from __future__ import annotations

import numpy as np

from . import transport
from .fit import HALF_WIDTH, Fitter
from .parameters import Curvature, choose_swell, rewhiten
from .path_fit import score
from .potential import Potential, Reference

CURVATURE_FLOOR = 0.04  # so a spread grows at most fivefold in one update
_PROBE = 1e-3
_MOST_SWELLING = 32


def first_scales(fitter: Fitter, reference: Reference) -> Reference:
    for _ in range(6):
        reference = rescale(fitter, reference)
    return reference


def rescale(fitter: Fitter, reference: Reference, points: np.ndarray | None = None) -> Reference:
    """Matches the metric to the curvature, without letting it reach into impossible regions."""
    if fitter.layout.parameters == fitter.layout.discrete:
        return reference
    potential = fitter.potential(reference)
    curvature = mean_curvature(fitter, potential, fitter.probes if points is None else points)
    metric = reference.metric
    if curvature is not None:
        metric = rewhiten(metric, curvature, CURVATURE_FLOOR)
    if points is not None:
        return reference._replace(metric=metric)
    count = fitter.layout.parameters
    level = score(potential, fitter.paths.probes).value
    for _ in range(20):
        reference = reference._replace(metric=metric)
        excess = score(fitter.potential(reference), fitter.probes).value - level
        if not excess > 3 + count:
            break
        shrink = np.where(fitter.groups.shared < fitter.layout.discrete, 1.0, 0.6)
        metric = metric._replace(
            root=metric.root * shrink,
            coupling=metric.coupling * shrink,
            local_root=metric.local_root * 0.6,
        )
    return reference


def mean_curvature(fitter: Fitter, potential: Potential, points: np.ndarray) -> Curvature | None:
    """The mean Hessian in ``u``. One probe serves the same parameter of every member."""
    shared, local, _ = fitter.groups
    count = fitter.layout.parameters
    columns = np.zeros((len(shared) + local.shape[1], count))
    valid = 0
    for q in points:
        base, found = potential(q), []
        for moved in (*shared, *local.T):
            probe = q.copy()
            probe[moved] += _PROBE
            found.append((potential(probe)[1][:count] - base[1][:count]) / _PROBE)
            found[-1][moved] += 1.0
        if np.isfinite(base[0]) and np.isfinite(found).all():
            columns, valid = columns + found, valid + 1
    if valid == 0:
        return None
    of_shared, of_local = np.split(columns / valid, [len(shared)])
    dense, cross = of_shared[:, shared], np.moveaxis(of_shared[:, local], 0, -1)
    whole = fitter.layout.discrete
    dense[:whole], dense[:, :whole], cross[..., :whole] = 0.0, 0.0, 0.0
    dense[:whole, :whole] = np.eye(whole)
    return Curvature(dense, cross, np.moveaxis(of_local[:, local], 0, -1))


def straighten(fitter: Fitter, reference: Reference) -> Reference:
    """Learns how each parameter's spread changes with the shared ones, from the curvature."""
    shared, whole = fitter.groups.shared, fitter.layout.discrete
    if not whole < len(shared) <= _MOST_SWELLING:
        return reference
    metric = reference.metric.without_swell()
    potential = fitter.potential(reference._replace(metric=metric))
    points = fitter.probes[:: max(len(fitter.probes) // 8, 1)] * np.where(
        np.arange(fitter.layout.size) < fitter.layout.parameters, 0.5, 1.0
    )
    slopes, local_slopes = np.zeros_like(metric.swell), np.zeros_like(metric.local_swell)
    for j in range(whole, len(shared)):
        at = np.arange(fitter.layout.size) == shared[j]
        below, above = (
            mean_curvature(fitter, potential, np.where(at, s * HALF_WIDTH, points)) for s in (-1, 1)
        )
        if below is not None and above is not None:
            slopes[:, j] = _log_spread_slope(below.shared, above.shared)
            local_slopes[..., j] = _log_spread_slope(below.local, above.local)
    swell = choose_swell(slopes, fitter.layout.held)
    return reference._replace(metric=metric._replace(swell=swell, local_swell=local_slopes))


def _log_spread_slope(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    low, high = (np.diagonal(hessian, 0, -2, -1) for hessian in (below, above))
    slope = np.log(np.maximum(low, 0.05) / np.maximum(high, 0.05)) / (
        4 * transport.levelled(HALF_WIDTH)
    )
    return np.asarray(slope.clip(-0.8, 0.8))
