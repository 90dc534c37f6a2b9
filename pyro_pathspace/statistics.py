"""Convergence statistics of draws shaped ``(chains, draws, ...)`` (Vehtari et al. 2021)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

_CHUNK = 500_000  # values worked on at once


def split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within chains, and overall."""
    length = draws.shape[1]
    within = draws.var(1, ddof=1).mean(0)
    between = draws.mean(1).var(0, ddof=1) if len(draws) > 1 else 0.0
    return within, within * (length - 1) / length + between


def scale_reduction(draws: np.ndarray) -> np.ndarray:
    within, overall = _variances(draws)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.sqrt(overall / within))


def autocorrelation_time(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence."""
    length = draws.shape[1]
    within, overall = _variances(draws)
    spectrum = np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(0) / length
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - covariance) / overall
    correlation[0] = 1
    pairs = correlation[: length - 1 : 2] + correlation[1::2]
    monotone = np.minimum.accumulate(np.maximum(pairs, 0))
    kept = (monotone > 0).sum(0, keepdims=True)
    next_even = np.take_along_axis(correlation, np.minimum(2 * kept, length - 1), 0)[0]
    time = 2 * monotone.sum(0) - 1 + np.maximum(next_even, 0)
    return np.asarray(np.maximum(time, 1 / np.log10(len(draws) * length)))


class Mixing(NamedTuple):
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray


def mixing(draws: np.ndarray) -> Mixing:
    """Rank-normalised statistics for each column of ``(chains, draws, columns)``."""
    width = max(_CHUNK // (draws.shape[0] * draws.shape[1]), 1)
    parts = [_mixing(draws[..., k : k + width]) for k in range(0, draws.shape[2], width)]
    return Mixing(*np.concatenate(parts, 1))


def _mixing(draws: np.ndarray) -> np.ndarray:
    low, middle, high = np.quantile(draws, (0.05, 0.5, 0.95), axis=(0, 1))
    halves = split(draws)
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - middle))
    # A tail that ties leave empty, as a discrete site's may be, says nothing.
    tail = np.fmin(*(effective_size((halves <= edge) * 1.0) for edge in (low, high)))
    r_hat = np.fmax(scale_reduction(bulk), scale_reduction(folded))
    size = effective_size(bulk)
    return np.array([size, np.where(np.isnan(tail), size, tail), r_hat])


def effective_size(draws: np.ndarray) -> np.ndarray:
    return np.asarray(draws.shape[0] * draws.shape[1] / autocorrelation_time(draws))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Ties, which every rejection makes, share their mean rank."""
    rows = np.ascontiguousarray(draws.reshape(-1, draws.shape[2]).T)
    count, order = rows.shape[1], rows.argsort(-1)
    is_new = np.diff(np.take_along_axis(rows, order, -1), prepend=-np.inf, append=np.inf) != 0
    places = np.arange(count)
    first = np.maximum.accumulate(np.where(is_new[:, :-1], places, 0), -1)
    last = np.minimum.accumulate(np.where(is_new[:, 1:], places, count)[:, ::-1], -1)[:, ::-1]
    shares = (np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25)
    scores = np.empty(rows.shape)
    table = torch.special.ndtri(torch.from_numpy(shares)).numpy()
    np.put_along_axis(scores, order, table[first + last], -1)
    return scores.T.reshape(draws.shape)


def kish_size(log_weights: np.ndarray) -> float:
    """How many equally weighted draws these are worth."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def pareto_k(log_weights: np.ndarray) -> float:
    """The shape of the largest weights' tail (Zhang & Stephens 2009; Vehtari et al. 2024)."""
    count = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    tail = np.exp(np.sort(log_weights)[-count - 1 :] - log_weights.max())
    excess, points = tail[1:] - tail[0], 30 + math.isqrt(count)
    if (quartile := excess[round(count / 4) - 1]) < 1e-300:
        return 0.0 if tail[0] > 0.5 else math.inf
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(1)
    profile = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(profile - profile.max()))
    return float((np.log1p(-rate * excess).sum() + 5) / (count + 10))
