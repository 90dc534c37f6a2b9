"""The reference for a model that couples distant times, as fractional noise does.

No band fits such curvature. But data inform only a few directions strongly, so the Brownian
prior is narrowed along the Hessian's leading eigenvectors.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from ..compiler import Function
from ..layout import PathBlock
from .factorise import Compiled
from .gaussian import Markov, brownian, is_free, part_of
from .transport import colour, pull_back

_RANK = 16
_PROBE = 1e-5
_MOST_POINTS = 4


def rank_for(block: PathBlock, density: Function, x: np.ndarray) -> int:
    """Zero, unless moving the middle of a path changes the gradient towards both its ends."""
    free = is_free(block)
    nodes, shift = len(free), np.zeros(len(x))
    if block.steered or nodes < 8:
        return 0
    part_of(shift, block)[nodes // 2] = 0.1 * np.sqrt(block.steps.min()) * free[nodes // 2]
    change = np.abs(part_of(density(x + shift)[1] - density(x)[1], block)) * free
    ends = min(part.max() for part in (change[: nodes // 4], change[-(nodes // 4) :]))
    return min(_RANK, int(free.sum((0, 2)).min())) if ends > 1e-7 * change.max() else 0


class LowRank:
    def __init__(self, block: PathBlock, density: Function, rank: int) -> None:
        self._block, self._density, self._prior = block, density, brownian(block)

        def prior() -> Markov:
            return Markov(*map(torch.from_numpy, self._prior))

        self._colour = Compiled(lambda z: [colour(block, prior(), z, is_prior=True)])
        self._pull_back = Compiled(lambda gradient: [pull_back(block, prior(), gradient)])
        free = is_free(block)
        self._first_basis = np.random.default_rng(0).standard_normal((rank, *free.shape)) * free

    def fit(self, current: Markov, points: Sequence[np.ndarray], turn: bool) -> Markov:
        """Two rounds of subspace iteration if the basis may ``turn``; else only the spreads."""
        points = points[:: max(len(points) // _MOST_POINTS, 1)]
        basis = current.basis if current.basis.any() else self._first_basis
        products = self._products(basis, points)
        if turn and np.isfinite(products).all():
            for _ in range(2):
                basis = _orthonormal(products + 1e-6 * basis) * is_free(self._block)
                products = self._products(basis, points)
            small = np.nan_to_num(np.einsum("itsd,jtsd->sij", basis, products))
            vectors = np.linalg.eigh(small + small.swapaxes(1, 2))[1]
            basis, products = (np.einsum("sij,itsd->jtsd", vectors, a) for a in (basis, products))
        elif not current.basis.any():
            return current
        curvature = np.einsum("ktsd,ktsd->ks", basis, products).clip(0)[..., None]
        spread = -0.5 * np.log1p(curvature)
        return self._prior._replace(mean=current.mean, log_spread=spread, basis=basis)

    def _products(self, basis: np.ndarray, points: Sequence[np.ndarray]) -> np.ndarray:
        """The model's mean Hessian, in the prior's ``z``, times each direction."""
        block, shift, products = self._block, np.zeros(len(points[0])), []
        base = sum(self._density(x)[1] for x in points)
        for direction in basis:
            part_of(shift, block)[...] = _PROBE * self._colour(direction)[0]
            change = np.asarray(sum(self._density(x + shift)[1] for x in points) - base)
            products.append(self._pull_back(np.where(is_free(block), part_of(change, block), 0))[0])
        return np.array(products) / (_PROBE * len(points))


def _orthonormal(directions: np.ndarray) -> np.ndarray:
    rank, nodes, series, dim = directions.shape
    columns = np.linalg.qr(directions.transpose(2, 1, 3, 0).reshape(series, -1, rank))[0]
    return np.asarray(columns.reshape(series, nodes, dim, rank).transpose(3, 1, 0, 2))
