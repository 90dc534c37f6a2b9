"""A chain running on one model and one set of data."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from ..precision import fixed_randomness
from ..reference.potential import Potential
from ..sampler.chain import Chain
from ..sampler.transition import State
from ..sampler.warmup import Warmup
from .build import Build
from .params import Codec, Params
from .recipe import Recipe
from .record import Record

_STARTS = 6
_LONGEST_SOLVE = 20_000  # nodes; checking a compiled solve takes eager ones, which are slow
_WIDEST_SOLVE = 4  # coordinates; fitting a feedback costs their cube


def starting_points(codec: Codec, values: Params, warmup_steps: int) -> list[np.ndarray]:
    return codec.target.starting_points(values, _STARTS if warmup_steps else 1)


class Run:
    """Compiles at ``points``. Then ``begin`` a chain, or ``adopt`` one, as often as needed."""

    def __init__(
        self, codec: Codec, recipe: Recipe, warmup_steps: int, points: Sequence[np.ndarray]
    ) -> None:
        self.codec, self.recipe, self._warmup_steps = codec, recipe, warmup_steps
        points = [points[0], codec.target.flatten(codec.target.example), *points[1:2]]
        self.build = self._usual = Build(codec.target, codec, recipe, points)

    @cached_property
    def _from_noise(self) -> Build:
        with fixed_randomness(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the usual build has said all that matters
            target = self.codec.target.from_noise()
            return Build(target, self.codec, self.recipe, [target.flatten(target.example)])

    @property
    def is_from_noise(self) -> bool:
        """Whether warm-up has moved the chain to driving noise."""
        return self.build is not self._usual

    def use_build(self, from_noise: bool) -> None:
        self.build = self._from_noise if from_noise else self._usual

    @property
    def backend_name(self) -> str:
        return "native" if self.build.backend.is_native else "eager"

    def new_warmup(self) -> Warmup:
        options = replace(self.recipe.options, is_native=self.build.backend.is_native)
        return Warmup(self.build.fitter, options, self._warmup_steps)

    def forget_chain(self) -> None:
        """Starting points are found in the usual coordinates, with no feedback."""
        self.use_build(from_noise=False)
        self.build.fitter.release_steering()

    def begin(self, starts: Sequence[np.ndarray], may_search: bool) -> None:
        rng = np.random.Generator(np.random.SFC64(torch.randint(2**62, (2,)).tolist()))
        self.build.fitter.rng = rng
        warmup = self.new_warmup()
        chain = warmup.begin(starts, may_search, rng, self.build.gibbs)
        self.adopt(warmup, chain, self._warmup_steps, Record({"backend": self.backend_name}))
        if self.warmup_left == 0:
            self._freeze()

    def adopt(self, warmup: Warmup, chain: Chain, warmup_left: int, record: Record) -> None:
        self.warmup, self.chain, self.warmup_left, self.record = warmup, chain, warmup_left, record
        self.build.fitter.rng = chain.rng
        self._stages = warmup.run(chain)
        self.at_rest = True
        """False within a stage of warm-up, whose tuners hold state of their own."""

    def params(self) -> Params:
        return self.codec.hand_out(self.build.draw(self.chain.state.x)[1])

    def sample(self, count: int, is_over: Callable[[], bool] = lambda: False) -> np.ndarray:
        """A row for each draw after warm-up: at least one, and at most ``count``."""
        rows: list[np.ndarray] = []
        while not rows or (len(rows) < count and not is_over()):
            self.iterate()
            rows.append(self.codec.pack(self.build.draw(self.chain.state.x)[1]))
        return np.array(rows)

    def move_to(self, params: Mapping[str, Any]) -> None:
        codec, target = self.codec, self.build.target
        missing = sorted(set(target.latent_names) - set(params))
        if missing:
            raise ValueError(f"params lacks the latent sites {missing}.")
        values = codec.values(codec.made_whole(params, target, self.chain.state.x))
        self.chain.place(target.locate(values), "the given params")

    def iterate(self) -> None:
        if self.warmup_left == 0:
            self.chain.iterate(self.recipe.thin)
            self.record.add(self.chain.tally)
            return
        self.at_rest = next(self._stages)
        self.warmup_left -= 1
        self.record.add_warmup(self.chain.tally)
        if self.at_rest and self.warmup.wants_other_coordinates(self.chain):
            self._try_driving_noise()
        if self.warmup_left == 0:
            self._freeze()

    def _try_driving_noise(self) -> None:
        """A solve follows a strong drift exactly, where the reference has to chase it."""
        usual = self._usual
        nodes = max((block.shape[-1] for block in usual.layout.blocks), default=0)
        laws = [usual.target.example.sites[name].law for name in usual.target.plan.solvable]
        widths = [max(law.state_dim or 1, law.noise_dim or 1) for law in laws]
        if not laws or nodes > _LONGEST_SOLVE or max(widths) > _WIDEST_SOLVE:
            return
        try:
            other = self._from_noise
        except (ValueError, RuntimeError):  # the solve is unstable, or cannot be compiled
            return
        if not other.backend.is_native:
            return
        chain = self.warmup.transplanted(self.chain, other.fitter, partial(other.located, usual))
        if chain is not None:
            before, self.build = self.warmup, other
            warmup = self.new_warmup()
            warmup.stage, warmup.found = before.stage, before.found
            self.adopt(warmup, chain, self.warmup_left, self.record)

    def _freeze(self) -> None:
        """Compares native code with the model once more, now in the posterior."""
        chain, build = self.chain, self.build
        if not build.backend.still_agrees(chain.state.x):
            build.compile([chain.state.x])
            chain.potential = Potential(build.layout, build.density, chain.potential.reference)
            chain.state, chain.gibbs = State.at(chain.potential, chain.state.q), build.gibbs
        self.record.begin_sampling(
            self.backend_name, chain, [*self.codec.target.doubts, *self.warmup.concerns]
        )
