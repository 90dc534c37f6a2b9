"""Fits the paths at several values of the parameters, so that the reference moves with them."""

from __future__ import annotations

import math

import numpy as np
import torch

from . import transport
from .fit import HALF_WIDTH, Fitter
from .gaussian import Markov, still
from .parameters import Metric
from .path_fit import Paths, score
from .potential import Reference
from .response import following, respond
from .transport import Features

_MOST_FEATURES = 24
_MOST_SLOPES = 60_000_000
_MISFIT_POINTS = 12
_FEWEST_IN_TAILS, _TAIL_RADIUS = 12, 3.0
_TOLERABLE_MISFIT = {True: 1.0, False: 5.0}  # nats, in a final fit or on the way to one

_Means = tuple[np.ndarray, list[np.ndarray]]  # a change in θ, and the mean of each block there


def fit_moving(
    fitter: Fitter,
    reference: Reference,
    rounds: int,
    side_rounds: int = 3,
    is_final: bool = False,
) -> Reference:
    """Refits the paths at the metric's centre, and their response around it.

    A fit that ``is_final`` is for sampling: it drops weak features, and reaches into the tails.
    """
    metric = reference.metric
    paths, found = fitter.paths.settle(metric.centre, reference.paths, rounds, afresh=True)
    fitted = Reference(metric, paths)
    if not paths or found.value == math.inf or fitter.layout.parameters == fitter.layout.discrete:
        return fitted
    features = _choose_features(fitter, fitted, 0.05 if is_final else 1e-9)
    unmoved = _able_to_move(fitter, fitted, features)
    if not unmoved.responses:
        return fitted
    without = score(fitter.potential(unmoved), fitter.probes).energies
    # The old response gives first guesses, unless a block has changed its kind.
    is_alike = features.diagonal == reference.features.diagonal
    guess = reference._replace(paths=paths) if is_alike else fitted
    moving = _refined(fitter, *_on_axes(fitter, unmoved, guess, side_rounds), is_final)
    # Where the response misleads, as when the fits on either side found other modes, drop it.
    with_it = score(fitter.potential(moving), fitter.probes).energies
    moving = moving if np.mean(with_it < without + 1) >= 0.3 else unmoved
    return _corrected_if_worthwhile(fitter, moving, _TOLERABLE_MISFIT[is_final])


def likely_form(fitter: Fitter) -> Reference | None:
    """That of a search's reference, in which every parameter is a feature, as a rule."""
    if len(shared := _candidates(fitter)) > _MOST_FEATURES:
        return None
    fixed = fitter.unfitted._replace(paths=fitter.paths.prior)
    return _able_to_move(fitter, fixed, Features(shared, fitter.groups.in_plate))


def _candidates(fitter: Fitter) -> tuple[int, ...]:
    return tuple(int(j) for j in fitter.groups.shared if j >= fitter.layout.discrete)


def _able_to_move(fitter: Fitter, fitted: Reference, features: Features) -> Reference:
    """With a response of zero to each of the features, if there are any."""
    counts = [len(features.indices(fitter.groups, b.shape[1])) for b in fitter.layout.blocks]
    if not any(counts):
        return fitted
    return fitted._replace(responses=tuple(map(still, fitted.paths, counts)), features=features)


def _on_axes(
    fitter: Fitter, unmoved: Reference, guess: Reference, rounds: int
) -> tuple[Reference, list[_Means]]:
    """Responding as fits to either side in each feature do; and the means of those fits."""
    metric, paths, _, features = unmoved
    indices = [features.indices(fitter.groups, b.shape[1]) for b in fitter.layout.blocks]
    widths, fits = HALF_WIDTH * metric.spreads(fitter.groups), list[tuple[np.ndarray, Paths]]()
    for moving in max(indices, key=len):
        change = np.zeros(len(widths))
        change[moving] = widths[moving]
        change, below, above = _either_side(fitter, guess, change, rounds)
        fits += [(-change, below), (change, above)]
    responses = list(unmoved.responses)
    for k, index in enumerate(indices):
        if own := fits[: 2 * len(index)]:
            deltas = np.array([change[index] for change, _ in own])
            diagonal = fitter.layout.blocks[k] if k in features.diagonal else None
            responses[k] = respond(paths[k], [fit[k] for _, fit in own], deltas, diagonal)
    means = [(change, [markov.mean for markov in fit]) for change, fit in fits]
    return unmoved._replace(responses=tuple(responses)), means


def _refined(
    fitter: Fitter, reference: Reference, on_axes: list[_Means], is_final: bool
) -> Reference:
    """With the response of the means fitted off the axes too."""
    count = min(max(len(on_axes), _FEWEST_IN_TAILS * is_final), len(fitter.probes))
    radius = _TAIL_RADIUS * is_final / math.sqrt(len(on_axes) / 2)
    off_axes, responses = _off_axes(fitter, reference, count, radius), list(reference.responses)
    for k, block in enumerate(fitter.layout.blocks):
        if len(index := reference.features.indices(fitter.groups, block.shape[1])):
            fits = [*on_axes[: 2 * len(index)], *off_axes]
            deltas = np.array([change[index] for change, _ in fits])
            diagonal = block if k in reference.features.diagonal else None
            means = [own[k] for _, own in fits]
            responses[k] = following(responses[k], reference.paths[k], means, deltas, diagonal)
    return reference._replace(responses=tuple(responses))


def _off_axes(fitter: Fitter, reference: Reference, count: int, radius: float) -> list[_Means]:
    """Means at parameters drawn from the metric, which show how parameters interact.

    Each draw is pushed out until the root mean square of its features' ``u`` is ``radius``.
    """
    fits, shared = [], list(reference.features.shared)
    metric = Metric(*map(torch.from_numpy, reference.metric))
    draws = fitter.rng.standard_normal(((count + 1) // 2, fitter.layout.parameters)).clip(-2, 2)
    draws[:, : fitter.layout.discrete] = 0.0
    if shared and not fitter.groups.local.size:
        draws[:, shared] *= (radius / np.sqrt((draws[:, shared] ** 2).mean(1))).clip(1)[:, None]
    for u in (*draws, *-draws):
        change = transport.parameters_at(fitter.groups, metric, torch.from_numpy(u))[0].numpy()
        guess = predict(fitter, reference, change)
        paths, found = fitter.paths.settle(
            reference.metric.centre + change, guess, 3, means_only=True
        )
        if found.value < math.inf:
            fits.append((change, [markov.mean for markov in paths]))
    return fits


def _corrected_if_worthwhile(fitter: Fitter, reference: Reference, tolerable: float) -> Reference:
    """The correction triples the cost, so it must remove a good part of the misfit."""
    count, size = fitter.layout.parameters, fitter.layout.size
    points = np.zeros((_MISFIT_POINTS, size))
    points[:, :count] = 1.3 * fitter.rng.standard_normal((len(points), count)).clip(-2, 2)
    points[:, : fitter.layout.discrete] = 0.0

    def misfit(candidate: Reference) -> float:
        """The mean's distance from the paths' conditional mean, in nats."""
        potential, found = fitter.potential(candidate), []
        for point in points:
            slope = score(potential, fitter.paths.probes, point).gradient[count:]
            found.append(0.5 * float(slope @ slope))
        return float(np.quantile(np.nan_to_num(found, nan=1e300, posinf=1e300), 0.75))

    plain = misfit(reference)
    if plain < tolerable:
        return reference
    corrected = reference._replace(features=reference.features._replace(corrected=True))
    return corrected if misfit(corrected) < 0.4 * plain else reference


def _either_side(
    fitter: Fitter, reference: Reference, change: np.ndarray, rounds: int
) -> tuple[np.ndarray, Paths, Paths]:
    for _ in range(4):
        sides = [_settle_at(fitter, reference, sign * change, rounds) for sign in (-1, 1)]
        if sides[0] is not None and sides[1] is not None:
            return change, sides[0], sides[1]
        change = change / 4
    return change, reference.paths, reference.paths


def _settle_at(
    fitter: Fitter, reference: Reference, change: np.ndarray, rounds: int
) -> Paths | None:
    theta = reference.metric.centre + change
    guesses = [reference.paths, predict(fitter, reference, change)][: 1 + bool(reference.responses)]
    guess = min(guesses, key=lambda paths: fitter.paths.score(theta, paths).value)
    paths, found = fitter.paths.settle(theta, guess, rounds)
    return paths if found.value < math.inf else None


def predict(fitter: Fitter, reference: Reference, change: np.ndarray) -> Paths:
    """The paths' Gaussians after a change in the parameters."""
    if not reference.responses:
        return reference.paths
    tensors = reference.with_arrays({k: torch.from_numpy(a) for k, a in reference.arrays().items()})
    predicted = []
    features = reference.features
    for k, block in enumerate(fitter.layout.blocks):
        delta = torch.from_numpy(change[features.indices(fitter.groups, block.shape[1])])
        markov, response = tensors.paths[k], tensors.responses[k]
        fields = transport.moved(block, markov, response, delta, k in features.diagonal)
        predicted.append(Markov._make(field.numpy() for field in fields))
    return tuple(predicted)


def recentre(fitter: Fitter, reference: Reference, theta: np.ndarray) -> Reference:
    paths = predict(fitter, reference, theta - reference.metric.centre)
    return reference._replace(metric=reference.metric._replace(centre=theta), paths=paths)


def _choose_features(fitter: Fitter, reference: Reference, least_pull: float) -> Features:
    """The shared parameters that pull hardest on the paths, as many as memory allows."""
    per_feature = sum(field.size for markov in reference.paths for field in markov[:-1])
    room = min(_MOST_FEATURES, max(_MOST_SLOPES // per_feature, 3))
    centre, spreads = reference.metric.centre, reference.metric.spreads(fitter.groups)
    base = fitter.paths.force(centre, reference.paths)

    def pull(j: int) -> float:
        theta = centre + spreads * (np.arange(len(centre)) == j)
        change = fitter.paths.force(theta, reference.paths) - base
        return float(np.nan_to_num(np.linalg.norm(change), nan=np.inf))

    pulls = {j: pull(j) for j in _candidates(fitter)}
    strongest = sorted((j for j in pulls if pulls[j] > least_pull), key=pulls.__getitem__)
    diagonal = tuple(k for k, markov in enumerate(reference.paths) if markov.is_diagonal)
    return Features(tuple(sorted(strongest[-room:])), fitter.groups.in_plate, diagonal=diagonal)
