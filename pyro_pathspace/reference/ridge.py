"""Follows the posterior's ridge along one parameter, into tails that warm-up has not visited."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .fit import Prober
from .metric_fit import CURVATURE_FLOOR, mean_curvature, straighten
from .parameters import newton_step, no_skew, widen_to
from .path_fit import line_search, score
from .potential import Potential, Reference
from .skew import unskewed, with_skew

_FIRST_STRIDE, _GROWTH, _MOST_STRIDES = 0.5, 1.15, 16  # in the metric's standard deviations
_DEPTH = 8.0  # nats
_QUANTILES = 1000
_MOST_SHARED = 32  # parameters; each costs gradients at every stride


def bent_to_skew(prober: Prober, reference: Reference, draws: np.ndarray) -> Reference | None:
    """None if no parameter is skewed.

    One that is goes first, so that the others' spreads can follow its own value.
    """
    shared, linear = prober.groups.shared, reference.features.linear
    is_held, is_linear = shared < prober.layout.held, np.isin(shared, linear)
    plain = reference.metric.without_swell()._replace(skew=no_skew(len(shared)))
    changes = (draws - plain.centre)[:, shared]

    def ridge(k: int) -> np.ndarray | None:
        if is_held.any() or len(shared) > _MOST_SHARED:
            return None
        order = np.lexsort((np.arange(len(shared)) != k, is_linear))
        potential = prober.potential(reference._replace(metric=plain.in_order(order)))
        return _along_the_ridge(prober, potential, k)

    metric = with_skew(plain, changes, ~(is_held | is_linear), ridge)
    if not metric.skew[0].any():
        return None
    order = np.lexsort((-np.abs(metric.skew[0]), is_linear, ~is_held))
    metric = widen_to(metric, unskewed(metric.skew, changes), 0.5)
    reference = reference._replace(metric=metric.in_order(order))
    return reference if linear else straighten(prober, reference, steady=metric.skew[0] != 0)


def _along_the_ridge(prober: Prober, potential: Potential, k: int) -> np.ndarray | None:
    """The shared parameters' changes, at even quantiles of the ``k``-th's Laplace marginal."""
    below, above = ([*_walk(prober, potential, k, sign)] for sign in (-1, 1))
    if min(len(below), len(above)) < 3:
        return None
    energies, changes = map(np.array, zip(*below[:0:-1], *above, strict=True))
    fine = np.linspace(changes[0, k], changes[-1, k], 4 * _QUANTILES)
    mass = np.exp(energies.min() - np.interp(fine, changes[:, k], energies)).cumsum()
    own = np.interp((np.arange(_QUANTILES) + 0.5) / _QUANTILES, mass / mass[-1], fine)
    return np.array([np.interp(own, changes[:, k], column) for column in changes.T]).T


def _walk(
    prober: Prober, potential: Potential, k: int, sign: int
) -> Iterator[tuple[float, np.ndarray]]:
    """The marginal energy and the parameters, from the centre outwards."""
    groups, count = prober.groups, prober.layout.parameters
    probes = prober.path_probes[:: len(prober.path_probes) // 2]
    q, stride, lowest = np.zeros(prober.layout.size), np.zeros(prober.layout.size), math.inf
    stride[groups.shared[k]] = sign * _FIRST_STRIDE / _GROWTH
    for number in range(_MOST_STRIDES):
        before, q = q, q + _GROWTH * stride * (number > 0)
        curvature, found = (
            mean_curvature(prober, potential, probes + q),
            score(potential, probes, q),
        )
        if curvature is None or found.value == math.inf:
            return
        curvature.shared[k], curvature.shared[:, k], curvature.cross[..., k] = 0.0, 0.0, 0.0
        curvature.shared[k, k] = 1.0
        for _ in range(2):
            slope = np.where(np.arange(count) == groups.shared[k], 0.0, found.gradient[:count])
            step = np.pad(
                newton_step(groups, curvature, slope, CURVATURE_FLOOR), (0, len(q) - count)
            )
            length, found = line_search(
                lambda length: score(potential, probes, q + length * step),  # noqa: B023
                found,
                -0.5 * step[:count] @ slope,
            )
            q = q + length * step
        root, _, local_root = curvature.whitening(CURVATURE_FLOOR)
        energy = found.value - sum(np.linalg.slogdet(r)[1].sum() for r in (root, local_root))
        yield energy, (found.points[0][:count] - potential.reference.metric.centre)[groups.shared]
        stride, lowest = q - before if number else stride, min(lowest, energy)
        if energy > lowest + _DEPTH:
            return
