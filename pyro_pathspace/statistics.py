"""Convergence statistics of draws shaped ``(chains, draws, ...)`` (Vehtari et al. 2021)."""

from __future__ import annotations

import functools
import math
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch

_CHUNK = 256_000  # values at once; with fewer, threads would mostly wait for each other
_FIRST_LAGS = 12
_THREADS = 2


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
    series = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    return _times(series).reshape(draws.shape[2:])


def _times(series: np.ndarray) -> np.ndarray:
    """Of ``(columns, chains, draws)``. Most sequences end early, and need no Fourier transform."""
    _, chains, length = series.shape
    means = series.mean(-1, dtype=np.float64)
    precision = np.float32 if series.dtype == bool else np.float64
    centred = np.subtract(series, means[..., None], dtype=precision, order="C")
    between = means.var(1, ddof=1) if chains > 1 else np.zeros(len(series))
    lags = range(min(_FIRST_LAGS, length))
    sums = [
        np.einsum("ijk,ijk->i", centred[..., lag:], centred[..., : length - lag]) for lag in lags
    ]
    times, goes_on = _geyer(np.array(sums) / (chains * length), between, length)
    if goes_on.any():
        spectrum = torch.fft.rfft(torch.from_numpy(centred[goes_on]), 2 * length)
        sums = torch.fft.irfft((spectrum * spectrum.conj()).mean(1))[:, :length].numpy()
        times[goes_on] = _geyer(sums.T / length, between[goes_on], length)[0]
    return np.asarray(np.maximum(times, 1 / np.log10(chains * length)))


def _geyer(
    covariance: np.ndarray, between: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """From the autocovariances at the first few lags; and whether more would count."""
    with np.errstate(divide="ignore", invalid="ignore"):
        within = covariance[0] * length / (length - 1)
        correlation = 1 - (within - covariance) / (covariance[0] + between)
    correlation[0] = 1
    pairs = correlation[: len(correlation) - 1 : 2] + correlation[1::2]
    monotone = np.minimum.accumulate(np.maximum(pairs, 0))
    kept = (monotone > 0).sum(0, keepdims=True)
    next_even = np.take_along_axis(correlation, np.minimum(2 * kept, len(correlation) - 1), 0)[0]
    return 2 * monotone.sum(0) - 1 + np.maximum(next_even, 0), kept[0] == len(pairs)


class Mixing(NamedTuple):
    ess_bulk: np.ndarray
    ess_tail: np.ndarray
    r_hat: np.ndarray


def mixing(draws: np.ndarray) -> Mixing:
    """Rank-normalised statistics for each column of ``(chains, draws, columns)``."""
    width = max(_CHUNK // (draws.shape[0] * draws.shape[1]), 1)
    chunks = [draws[..., k : k + width] for k in range(0, draws.shape[2], width)]
    with ThreadPoolExecutor(_THREADS) as pool:
        # A pool refuses work once the main thread has ended.
        each: Any = pool.map if len(chunks) > 1 and threading.main_thread().is_alive() else map
        return Mixing(*np.concatenate([*each(_mixing, chunks)], 1))


def _mixing(draws: np.ndarray) -> np.ndarray:
    """Each column's draws are laid side by side, and sorted once."""
    halves = np.ascontiguousarray(np.moveaxis(split(draws), -1, 0))
    rows = halves.reshape(len(halves), -1)
    order = rows.argsort(-1) + rows.shape[1] * np.arange(len(rows))[:, None]
    ranked = rows.take(order)
    every = ranked if rows.size == draws.size else np.sort(draws.reshape(-1, len(rows)).T)
    places = np.array([0.05, 0.5, 0.95]) * (every.shape[1] - 1)
    below, above = (every[:, ends.astype(np.int64)] for ends in (np.floor(places), np.ceil(places)))
    low, middle, high = (below + (above - below) * (places % 1)).T[..., None]
    distances = np.abs(ranked - middle)
    by_distance = distances.argsort(-1) + rows.shape[1] * np.arange(len(rows))[:, None]
    bulk, folded = (
        _normal_scores(*pair).reshape(halves.shape)
        for pair in ((ranked, order), (distances.take(by_distance), order.take(by_distance)))
    )
    # A tail that ties leave empty, as a discrete site's may be, says nothing.
    tail = np.fmax(*(_times(halves <= edge[..., None]) for edge in (low, high)))
    r_hat = np.fmax(*(scale_reduction(np.moveaxis(scores, 0, -1)) for scores in (bulk, folded)))
    time = _times(bulk)
    return np.array(
        [rows.shape[1] / time, rows.shape[1] / np.where(np.isnan(tail), time, tail), r_hat]
    )


def effective_size(draws: np.ndarray) -> np.ndarray:
    return np.asarray(draws.shape[0] * draws.shape[1] / autocorrelation_time(draws))


def _normal_scores(ranked: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Of sorted rows, put back at the flat places ``order``. Ties share their mean rank."""
    count, is_new = ranked.shape[1], np.ones(ranked.shape, bool)
    is_new[:, 1:] = ranked[:, 1:] != ranked[:, :-1]
    firsts = np.flatnonzero(is_new)
    lengths, scores = np.diff(firsts, append=ranked.size), np.empty(ranked.size)
    ranks = firsts - firsts // count * count  # NumPy's remainder is several times slower
    scores[order.ravel()] = (
        _scores_by_half_rank(count).take(2 * ranks + lengths - 1).repeat(lengths)
    )
    return scores


@functools.lru_cache(1)
def _scores_by_half_rank(count: int) -> np.ndarray:
    shares = (np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25)
    return np.asarray(torch.special.ndtri(torch.from_numpy(shares)).numpy())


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
