"""A model compiled in one choice of coordinates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..compiler import Function
from ..posterior.backend import Backend, density, site_values
from ..posterior.steering import SiteSteering
from ..posterior.target import Target
from ..precision import fixed_randomness
from ..reference.fit import Fitter
from ..reference.gaussian import regroup
from .gibbs import UserGibbs
from .params import Codec
from .recipe import Recipe


class Build:
    """Traces at the first of ``points``, and compares with the model at all of them."""

    def __init__(
        self, target: Target, codec: Codec, recipe: Recipe, points: Sequence[np.ndarray]
    ) -> None:
        self.target, self._codec, self._gibbs_fn = target, codec, recipe.gibbs_fn
        self.layout = regroup(target.layout)
        self.backend = backend = Backend(target, recipe.jit_compile)
        self.compile(list(points))
        steerings = [SiteSteering(backend, name, points[0]) for name in target.controls.feedback]
        self.was_native = backend.is_native
        self.fitter = Fitter(self.layout, self.density, steerings, backend.temper, points[0])

    def compile(self, points: list[np.ndarray]) -> None:
        codec, backend, gibbs_fn = self._codec, self.backend, self._gibbs_fn
        self.density: Function = backend.build(density(self.target), points)
        values = site_values(self.target, codec.names, [*codec.unconstrained], codec.kept)
        self.draw = backend.build(values, points)
        self.gibbs = None if gibbs_fn is None else UserGibbs(gibbs_fn, backend, codec, points)

    def located(self, other: Build, x: np.ndarray) -> np.ndarray:
        """The flat vector with the same sites' values as ``x`` has in the ``other`` build."""
        with fixed_randomness():
            return self.target.locate(other.target.values_at(x))
