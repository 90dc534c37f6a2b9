"""One chain of one model on one set of data, from compilation to its last draw."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..compiler import Function
from ..reference.fit import Fitter
from ..reference.gaussian import regroup
from ..reference.potential import Potential
from ..sampler.options import Options
from ..sampler.transition import State
from ..sampler.warmup import Warmup
from ..target.backend import Backend, density, site_values
from ..target.steering import SiteSteering
from .gibbs import GibbsFn, UserGibbs
from .params import Codec, Params
from .record import Record

_STARTS = 6


class Run:
    def __init__(
        self,
        codec: Codec,
        options: Options,
        jit_compile: bool | None,
        gibbs_fn: GibbsFn | None,
        warmup_steps: int,
        initial_values: Params,
        may_search: bool,
    ) -> None:
        self.codec, self._gibbs_fn = codec, gibbs_fn
        target = codec.target
        self.layout = regroup(target.layout)
        self.backend = Backend(target, jit_compile)
        rng = np.random.Generator(np.random.SFC64(torch.randint(2**62, (2,)).tolist()))
        starts = target.starting_points(initial_values, _STARTS if warmup_steps else 1)
        points = [starts[0], target.flatten(target.example), *starts[1:2]]
        self._build(points)
        steerings = [
            SiteSteering(self.backend, name, starts[0]) for name in target.controls.feedback
        ]
        options = replace(options, is_native=self.backend.is_native)
        self.warmup = Warmup(
            Fitter(self.layout, self._density, steerings, self.backend.temper, rng),
            options,
            warmup_steps,
        )
        self.chain = self.warmup.begin(starts, may_search, rng, self._gibbs)
        self._stages = self.warmup.run(self.chain)
        self.warmup_left = warmup_steps
        self.at_rest = True
        """Whether the chain and the warm-up's stage number are all the state there is."""
        self.record = Record(self.backend_name)
        if warmup_steps == 0:
            self._freeze()

    @property
    def backend_name(self) -> str:
        return "native" if self.backend.is_native else "eager"

    def _build(self, points: list[np.ndarray]) -> None:
        codec, backend = self.codec, self.backend
        self._density: Function = backend.build(density(codec.target), points)
        self._draw = backend.build(
            site_values(codec.target, codec.names, [*codec.unconstrained]), points
        )
        self._gibbs = self._gibbs_fn and UserGibbs(self._gibbs_fn, backend, codec, points)

    def params(self) -> Params:
        return self.codec.hand_out(self._draw(self.chain.state.x)[1])

    def move_to(self, params: Mapping[str, Any]) -> None:
        missing = sorted(set(self.codec.target.latent_names) - set(params))
        if missing:
            raise ValueError(f"params lacks the latent sites {missing}.")
        self.chain.place(self.codec.target.locate(self.codec.values(params)), "the given params")

    def iterate(self) -> None:
        if self.warmup_left == 0:
            self.chain.iterate()
            self.record.add(self.chain.tally)
            return
        self.at_rest = next(self._stages)
        self.warmup_left -= 1
        self.record.add_warmup(self.chain.tally)
        if self.warmup_left == 0:
            self._freeze()

    def _freeze(self) -> None:
        """Compares native code with the model once more, now in the posterior, and tidies up."""
        chain = self.chain
        if not self.backend.still_agrees(chain.state.x):
            self._build([chain.state.x])
            chain.potential = Potential(self.layout, self._density, chain.potential.reference)
            chain.state, chain.gibbs = State.at(chain.potential, chain.state.q), self._gibbs
        self.record.begin_sampling(self.backend_name, chain, self.warmup.concerns)
