"""The data's gradient and curvature in a path, from differences of the model's own gradient."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..posterior.guided_model import Arrays, GuidedModel
from ..posterior.guided_walk import Surrogates
from ..posterior.spans import Comb

_NUDGE = 1e-6  # of a path's own range


def finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0.0)


def mean_of(arrays: Sequence[np.ndarray]) -> np.ndarray:
    return sum(arrays[1:], arrays[0]) / len(arrays)


def _range(model: GuidedModel, surrogates: Surrogates, name: str) -> np.ndarray:
    path = surrogates.paths[name].path
    spread, level = _spread_and_level(path)
    if not spread.all():
        spread, level = _spread_and_level(np.concatenate([path, model.blank.paths[name].path]))
    return np.broadcast_to(spread + 1e-3 * level + 1e-100, path.shape)


def _spread_and_level(path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Over time. NumPy's own sums along a first axis are slow."""
    shares, moved = np.full(len(path), 1 / len(path)), (path - path[0]).reshape(len(path), -1)
    spread = np.sqrt(shares @ (moved - shares @ moved) ** 2)
    level = shares @ np.abs(path).reshape(moved.shape)
    return spread.reshape(path.shape[1:]), level.reshape(path.shape[1:])


def _inside(surrogates: Surrogates, comb: Comb) -> Surrogates:
    return surrogates._replace(window={n: w * comb.window[n] for n, w in surrogates.window.items()})


def with_fresh_totals(model: GuidedModel, surrogates: Surrogates, theta: np.ndarray) -> Surrogates:
    """Each total is weighted as its term's gradient is, to change by one over the path's range."""
    paths, nominal = dict(surrogates.paths), {n: s.path for n, s in surrogates.paths.items()}
    for name, spans in model.spans.items():
        weights = []
        for comb in () if spans.by_ends else spans.combs:
            square = spans.on(comb, _range(model, surrogates, name)) ** 2
            found = model.data(_inside(surrogates, comb), theta, nominal, {}).pulls[name]
            new, old = spans.on(comb, found), spans.weights(comb, paths[name].totals)  # type: ignore[arg-type]
            length, agreement = (
                spans.sums(comb, (new * square * other).sum(-1, keepdims=True))
                for other in (new, old)
            )
            # A fitted response to θ outlives these weights, so their sign must stay.
            weights.append(finite(np.where(agreement < 0, -new, new) / np.sqrt(length)))
        paths[name] = paths[name]._replace(totals=spans.totals(weights))
    return surrogates._replace(paths=paths)


def expansion(
    model: GuidedModel,
    surrogates: Surrogates,
    name: str,
    theta: np.ndarray,
    draws: Sequence[Arrays],
    curved: bool = True,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean curvature and gradient over the draws, and the draws' own mean.

    A term with running totals has curvature only in its features, as with Gauss and Newton. Else
    all nodes are nudged at once, which lumps what couples them. Unless ``curved``, it is left zero.
    """

    def mean_pull(within: Surrogates, nudge: np.ndarray | None = None) -> np.ndarray:
        nudges = {} if nudge is None else {name: nudge}
        return mean_of([model.data(within, theta, d, nudges).pulls[name] for d in draws])

    surrogate, size = surrogates.paths[name], _range(model, surrogates, name)
    dim, spans = size.shape[-1], model.spans.get(name)
    curvature, pull = np.zeros(surrogate.precision.shape), np.zeros(surrogate.pull.shape)
    lumped = surrogates._replace(window=spans.outside(surrogates.window)) if spans else surrogates
    pull[..., :dim] = base = mean_pull(lumped)
    for column, unit in enumerate(np.eye(dim) * _NUDGE if curved else ()):
        change = base - mean_pull(lumped, size * unit)
        curvature[..., :dim, column] = change / (_NUDGE * size[..., column, None])
    for comb in spans.combs if spans else ():
        assert spans is not None and surrogate.totals
        inside, sizes = _inside(surrogates, comb), spans.on(comb, size)
        features, own = (
            spans.features(comb, surrogate.totals, sizes),
            spans.on(comb, mean_pull(inside)),
        )
        pull[..., :dim] += spans.spread(comb, own)
        for place, weights, along in features:
            slope = spans.sums(comb, (along * own).sum(-1))
            pull[..., :dim] -= spans.spread(comb, slope[:, None] * weights)
            spans.add_at_ends(comb, pull, slope, place)
            if curved:
                step = _NUDGE / np.sqrt(spans.sums(comb, ((along / sizes) ** 2).sum(-1)))
                nudge = spans.spread(comb, finite(step[:, None] * along))
                change = own - spans.on(comb, mean_pull(inside, nudge))
                for other in features:
                    bend = spans.sums(comb, (other.along * change).sum(-1)) / step
                    spans.add_at_ends(comb, curvature, bend, other.place, place)
    return finite(curvature), finite(pull), mean_of([draw[name] for draw in draws])
