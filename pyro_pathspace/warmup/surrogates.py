"""Fits the Gaussians that stand in for the data, from differences of the model's own gradient."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..posterior.guided_model import Arrays, GuidedModel, Point, Solution
from ..posterior.guided_walk import EffectSurrogate, Surrogates
from .expansion import expansion, finite, mean_of, with_fresh_totals

_SMALL = 1e-3  # of a width; levels may cancel one another, as only their derivatives show
_STEEPEST_GROWTH = 4.0  # a variance is a scale's square; this leaves room for products


def about(surrogates: Surrogates, solutions: Sequence[Solution | Point]) -> Surrogates:
    """With the solutions' mean as the nominal path. The data's Gaussians stay where they are."""
    paths = {}
    for name, old in surrogates.paths.items():
        path = mean_of([solution.paths[name] for solution in solutions])
        noise = mean_of([solution.noises[name] for solution in solutions])
        pull = old.pull - _times(old.precision, old.widened(path - old.path))
        paths[name] = old._replace(path=path, noise=noise, pull=pull)
    return surrogates._replace(paths=paths)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def _positive(matrices: np.ndarray, reflect: bool) -> np.ndarray:
    """Negative curvature counts as none, or by its size if ``reflect``."""
    mend = np.abs if reflect else lambda values: values.clip(0)
    diagonal = np.diagonal(matrices, 0, -2, -1)
    if np.count_nonzero(matrices) == np.count_nonzero(diagonal):
        return np.asarray(mend(diagonal)[..., None] * np.eye(diagonal.shape[-1]))
    result, seen = np.zeros_like(matrices), matrices.any((-1, -2))
    scale = np.sqrt(np.abs(diagonal[seen]))  # so that the coordinates' units do not matter
    scale = np.where(scale > 0, scale, np.inf)
    square = scale[:, :, None] * scale[:, None, :]
    scaled = matrices[seen] / square
    values, vectors = np.linalg.eigh(finite(0.5 * (scaled + scaled.swapaxes(1, 2))))
    result[seen] = (vectors * mend(values)[:, None]) @ vectors.swapaxes(1, 2) * finite(square)
    return result


def measured(
    model: GuidedModel,
    surrogates: Surrogates,
    theta: np.ndarray,
    draws: Sequence[Arrays] = (),
    turn: bool = True,
) -> Surrogates:
    """Refitted at ``theta``: averaged over draws of the paths, or else at the nominal ones.

    Far from the posterior, the size of a negative curvature is what makes a Newton step reach.
    Unless they may ``turn``, the running totals keep their weights.
    """
    nominal = [{name: surrogate.path for name, surrogate in surrogates.paths.items()}]
    surrogates, paths = with_fresh_totals(model, surrogates, theta) if turn else surrogates, {}
    for name in surrogates.paths:
        curvature, pull, mean = expansion(model, surrogates, name, theta, draws or nominal)
        old, precision = surrogates.paths[name], _positive(curvature, reflect=not draws)
        pull = pull + _times(precision, old.widened(mean - old.path))
        paths[name] = old._replace(
            precision=precision, pull=pull, origin=theta[model.features[name]]
        )
    return surrogates._replace(paths=paths)


def responding(
    model: GuidedModel,
    surrogates: Surrogates,
    theta: np.ndarray,
    widths: np.ndarray,
    xs: Sequence[np.ndarray] = (),
) -> Surrogates:
    """With their growth and shift in each feature, from fits ``widths`` to either side.

    The paths, at the flat vectors ``xs`` or else the nominal ones, follow each change. Held still,
    they would make a level look like a precision.
    """
    nominal = {name: surrogate.path for name, surrogate in surrogates.paths.items()}
    centre, paths = model.solve(surrogates, theta)[1].paths, {}
    draws = [model.solve(surrogates, x)[1].paths for x in xs]

    def mean_pull(name: str, moved: np.ndarray) -> np.ndarray:
        return expansion(model, surrogates, name, moved, draws or [nominal], curved=False)[1]

    def side(name: str, moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Each is solved again, as a rigid shift could carry it out of the state space.
        fitted, shifted = measured(model, surrogates, moved, draws, turn=False), []
        for x, draw in zip(xs or [theta], draws or [centre], strict=True):
            there = model.solve(fitted, np.concatenate([moved, x[len(theta) :]]))[1].paths
            base = draw if draws else nominal
            shifted.append({n: base[n] + finite(there[n] - draw[n]) for n in base})
        curvature, pull, mean = expansion(model, surrogates, name, moved, shifted)
        size = np.abs(np.diagonal(curvature, 0, -2, -1))
        return size, pull + _times(curvature, surrogates.paths[name].widened(mean - nominal[name]))

    for name, old in surrogates.paths.items():
        (growth, part), shift = np.zeros((2, *old.growth.shape)), np.zeros(old.shift.shape)
        middle = side(name, theta)[0] if len(growth) else None
        for k, places in enumerate(model.features[name]):
            change, width = np.zeros(len(theta)), widths[places][..., None]
            change[places] = widths[places]
            if k >= len(growth):
                moves = (theta + sign * _SMALL * change for sign in (-1, 1))
                below, above = (mean_pull(name, moved) for moved in moves)
                shift[k] = finite((above - below) / (2 * _SMALL * width))
                continue
            (low, below), (high, above) = side(name, theta - change), side(name, theta + change)
            exponent, part[k] = _variance_curve(middle / low, middle / high)
            growth[k] = (exponent / width).clip(-_STEEPEST_GROWTH, _STEEPEST_GROWTH)
            less, more = (1 + part[k] * np.expm1(sign * growth[k] * width) for sign in (-1, 1))
            rate = np.abs(growth[k]) + 1e-9
            span = 2 * np.sinh(rate * width) / rate
            shift[k] = finite((above * more - below * less) / span)
        paths[name] = old._replace(growth=growth, part=part, shift=shift)
    return surrogates._replace(paths=paths)


def _variance_curve(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``k`` and ``s`` such that ``1 + s (exp(k δ) - 1)`` has these values at δ = -1 and 1."""
    ratio = (after - 1) / (1 - before)
    part = (after - 1) / (ratio - 1)
    levels_off = (ratio > 0) & (part > 0) & (part < 0.99)
    exponent = np.where(levels_off, np.log(ratio), 0.5 * np.log(after / before))
    return finite(exponent), np.where(levels_off, part, 1.0)


def recentred_effects(
    model: GuidedModel, surrogates: Surrogates, theta: np.ndarray
) -> tuple[Surrogates, np.ndarray, np.ndarray]:
    """Refits the random effects' surrogates, with the paths integrated out.

    Also gives the coordinates of the same values, and the factor by which each was stretched.
    """
    if not model.effects:
        return surrogates, theta, np.ones(len(theta))
    base, step = model.solve(surrogates, theta)[1], 1e-4
    curvature, effects = np.zeros(len(theta)), dict(surrogates.effects)
    theta, stretch = theta.copy(), np.ones(len(theta))
    every = np.concatenate([np.arange(span.start, span.stop) for span in model.effects.values()])
    local = [column for column in model.layout.local.T if column[0] in every]
    for places in (*local, *np.setdiff1d(every, model.layout.local)):
        moved = theta.copy()
        moved[places] += step
        curvature[places] = (model.solve(surrogates, moved)[1].gradient - base.gradient)[
            places
        ] / step
    for name, span in model.effects.items():
        value, mean, prior = base.effects[name]
        old, slope, bend = (
            x.reshape(value.shape)
            for x in (effects[name].precision + prior, base.gradient[span], curvature[span])
        )
        precision = (bend * old - prior).clip(0)
        pull = (prior + precision) * value - slope * np.sqrt(old) - prior * mean
        if np.isfinite([precision, pull]).all():
            effects[name] = EffectSurrogate(precision, pull)
            theta[span] = (slope * np.sqrt(old / (prior + precision))).ravel()
            stretch[span] = np.sqrt((prior + precision) / old).ravel()
    return surrogates._replace(effects=effects), theta, stretch


def with_effects_of(
    model: GuidedModel, old: Surrogates, new: Surrogates, theta: np.ndarray
) -> np.ndarray:
    """The coordinates under ``new`` of the values that ``theta`` gives under ``old``."""
    found, theta = model.solve(old, theta)[1].effects, theta.copy()
    for name, span in model.effects.items():
        (value, mean, prior), (precision, pull) = found[name], new.effects[name]
        total = prior + precision
        theta[span] = ((total * value - prior * mean - pull) / np.sqrt(total)).ravel()
    return theta
