"""Learns how the paths' Gaussian moves with a parameter, from fits on either side of it."""

from __future__ import annotations

import numpy as np

from .gaussian import Markov, Response

_STRONGEST_BEND = 3.0


def respond(centre: Markov, below: Markov, above: Markov, half_width: np.ndarray) -> Response:
    """One feature's response; ``half_width`` is its change for each series."""
    means = [_in_standard_units(centre, markov.mean) for markov in (centre, below, above)]
    gauge = _best_gauge(*means)
    below, above = (m._replace(mean=m.mean * np.exp(s * gauge)) for m, s in ((below, 1), (above, -1)))
    slopes, bends = [], []
    for name, middle, low, high in zip(Markov._fields, centre, below, above, strict=True):
        sides = [low - middle, high - middle]
        if name == "mean":
            sides = [_in_standard_units(centre, side) for side in sides]
        down, up = (np.sqrt((side**2).reshape(*side.shape[:2], -1).sum((0, 2))) for side in sides)
        bend = np.clip(np.log((up + 1e-9) / (down + 1e-9)), -_STRONGEST_BEND, _STRONGEST_BEND)
        bend = np.where(np.abs(bend) < 1e-4, 1e-4, bend)
        span = 2 * np.sinh(bend) / bend * half_width
        slopes.append((high - low) / span.reshape(-1, *[1] * (middle.ndim - 2)))
        bends.append(bend / half_width)
    return Response(Markov(*slopes), Markov(*bends), gauge / half_width[:, None], 2 * half_width)


def _in_standard_units(markov: Markov, path: np.ndarray) -> np.ndarray:
    """Each coordinate's innovations, whose squares measure a shift in standard deviations."""
    innovations = path.copy()
    innovations[1:] -= np.diagonal(markov.factor, 0, -2, -1)[1:] * path[:-1]
    return np.asarray(innovations * np.exp(-markov.log_scale))


def _best_gauge(centre: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """The log scaling, per half width, that leaves the three means most nearly on one line."""
    vectors = np.stack([centre, below - centre, above - centre])
    gram = np.einsum("itsd,jtsd->sdij", vectors, vectors)

    def misfit(gauge: np.ndarray) -> np.ndarray:
        zero = np.zeros_like(gauge)
        down = np.stack([np.expm1(gauge), np.exp(gauge), zero], -1)
        up = np.stack([np.expm1(-gauge), zero, np.exp(-gauge)], -1)
        dd, uu, du = (np.einsum("sdgi,sdij,sdgj->sdg", a, gram, b) for a, b in ((down, down), (up, up), (down, up)))
        ratio = np.clip(np.sqrt((np.abs(uu) + 1e-18) / (np.abs(dd) + 1e-18)), *np.exp([-_STRONGEST_BEND, _STRONGEST_BEND]))
        # What `respond` leaves unexplained, and a slight preference for no scaling.
        return np.asarray((uu + 2 * ratio * du + ratio**2 * dd) / (1 + ratio) ** 2 + 1e-3 * gauge**2)

    best, width = np.zeros((*gram.shape[:2], 1)), 2.0
    for _ in range(5):
        trials = best + width * np.linspace(-1, 1, 41)
        best = np.take_along_axis(trials, np.nan_to_num(misfit(trials), nan=np.inf).argmin(-1)[..., None], -1)
        width /= 15
    return best[..., 0]


def stack(responses: list[Response], like: Response) -> Response:
    """Joins the features' responses along a first axis."""
    if not responses:
        return like

    def joined(parts: list[Markov]) -> Markov:
        return Markov(*(np.stack(field) for field in zip(*parts, strict=True)))

    return Response(
        joined([r.slope for r in responses]),
        joined([r.bend for r in responses]),
        np.stack([r.gauge for r in responses]),
        np.stack([r.reach for r in responses]),
    )
