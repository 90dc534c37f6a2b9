"""One model compiled for one set of data, and the chain that is running on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..compiler import Function
from ..reference.fit import Fitter
from ..reference.gaussian import regroup
from ..reference.potential import Potential
from ..sampler.chain import Chain
from ..sampler.transition import State
from ..sampler.warmup import Warmup
from ..target.backend import Backend, density, site_values
from ..target.steering import SiteSteering
from .gibbs import UserGibbs
from .params import Codec, Params
from .recipe import Recipe
from .record import Record

_STARTS = 6


def starting_points(codec: Codec, values: Params, warmup_steps: int) -> list[np.ndarray]:
    return codec.target.starting_points(values, _STARTS if warmup_steps else 1)


class Run:
    """Compiles at ``points``. Then ``begin`` a chain, or ``adopt`` one, as often as needed."""

    def __init__(
        self, codec: Codec, recipe: Recipe, warmup_steps: int, points: Sequence[np.ndarray]
    ) -> None:
        self.codec, self.recipe, self._warmup_steps = codec, recipe, warmup_steps
        target = codec.target
        self.layout = regroup(target.layout)
        self.backend = Backend(target, recipe.jit_compile)
        self._build([points[0], target.flatten(target.example), *points[1:2]])
        steerings = [SiteSteering(self.backend, n, points[0]) for n in target.controls.feedback]
        self.was_native = self.backend.is_native
        self.fitter = Fitter(self.layout, self._density, steerings, self.backend.temper, points[0])

    @property
    def backend_name(self) -> str:
        return "native" if self.backend.is_native else "eager"

    def _build(self, points: list[np.ndarray]) -> None:
        codec, backend, gibbs_fn = self.codec, self.backend, self.recipe.gibbs_fn
        self._density: Function = backend.build(density(codec.target), points)
        values = site_values(codec.target, codec.names, [*codec.unconstrained], codec.kept)
        self._draw = backend.build(values, points)
        self.gibbs = None if gibbs_fn is None else UserGibbs(gibbs_fn, backend, codec, points)

    def new_warmup(self) -> Warmup:
        options = replace(self.recipe.options, is_native=self.backend.is_native)
        return Warmup(self.fitter, options, self._warmup_steps)

    def begin(self, starts: Sequence[np.ndarray], may_search: bool) -> None:
        rng = np.random.Generator(np.random.SFC64(torch.randint(2**62, (2,)).tolist()))
        self.fitter.rng = rng
        self.fitter.release_steering()
        warmup = self.new_warmup()
        chain = warmup.begin(starts, may_search, rng, self.gibbs)
        self.adopt(warmup, chain, self._warmup_steps, Record({"backend": self.backend_name}))
        if self.warmup_left == 0:
            self._freeze()

    def adopt(self, warmup: Warmup, chain: Chain, warmup_left: int, record: Record) -> None:
        self.warmup, self.chain, self.warmup_left, self.record = warmup, chain, warmup_left, record
        self.fitter.rng = chain.rng
        self._stages = warmup.run(chain)
        self.at_rest = True
        """False within a stage of warm-up, whose tuners hold state of their own."""

    def params(self) -> Params:
        return self.codec.hand_out(self._draw(self.chain.state.x)[1])

    def sample(self, count: int, is_over: Callable[[], bool] = lambda: False) -> np.ndarray:
        """A row for each draw after warm-up: at least one, and at most ``count``."""
        rows: list[np.ndarray] = []
        while not rows or (len(rows) < count and not is_over()):
            self.iterate()
            rows.append(self.codec.pack(self._draw(self.chain.state.x)[1]))
        return np.array(rows)

    def move_to(self, params: Mapping[str, Any]) -> None:
        codec = self.codec
        missing = sorted(set(codec.target.latent_names) - set(params))
        if missing:
            raise ValueError(f"params lacks the latent sites {missing}.")
        values = codec.values(codec.made_whole(params, self.chain.state.x))
        self.chain.place(codec.target.locate(values), "the given params")

    def iterate(self) -> None:
        if self.warmup_left == 0:
            self.chain.iterate(self.recipe.thin)
            self.record.add(self.chain.tally)
            return
        self.at_rest = next(self._stages)
        self.warmup_left -= 1
        self.record.add_warmup(self.chain.tally)
        if self.warmup_left == 0:
            self._freeze()

    def _freeze(self) -> None:
        """Compares native code with the model once more, now in the posterior."""
        chain = self.chain
        if not self.backend.still_agrees(chain.state.x):
            self._build([chain.state.x])
            chain.potential = Potential(self.layout, self._density, chain.potential.reference)
            chain.state, chain.gibbs = State.at(chain.potential, chain.state.q), self.gibbs
        self.record.begin_sampling(self.backend_name, chain, self.warmup.concerns)
