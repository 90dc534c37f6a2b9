"""Convergence statistics of draws shaped ``(chains, draws, ...)`` (Vehtari et al. 2021)."""

from __future__ import annotations

import numpy as np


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
