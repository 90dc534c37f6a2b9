"""The kinds of reference that a model can have, each compiled when it is first needed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..compiler import Unsupported
from ..modelling.coordinates import UnitVolatility
from ..posterior.backend import Pick
from ..posterior.guided_model import GuidedModel, can_be_guided
from ..posterior.target import Target
from ..sampler.options import Options
from .guided import Guided
from .interpolated import Interpolated, MakeGibbs

_MOST_INTERPOLATED = 12  # parameters; each takes fits of its own to either side


class Kinds:
    def __init__(
        self,
        target: Target,
        options: Options,
        jit_compile: bool | None,
        pick: Pick,
        make_gibbs: MakeGibbs | None,
        points: Sequence[np.ndarray],
    ) -> None:
        self._target, self._pick, self._points = target, pick, points
        self._arguments = target, options, jit_compile, pick, make_gibbs, points
        self._may_guide = options.fitted and jit_compile is not False and can_be_guided(target)

    @cached_property
    def interpolated(self) -> Interpolated:
        return Interpolated(*self._arguments)

    @cached_property
    def guided(self) -> Guided | None:
        """If it cannot be compiled, the other kind says why, or does without second derivatives."""
        try:
            return (
                Guided(GuidedModel(self._target, self._pick, self._points), self._target)
                if self._may_guide
                else None
            )
        except Unsupported:
            return None

    @property
    def is_native(self) -> bool:
        built = vars(self).get("interpolated")
        return self._arguments[2] is not False if built is None else bool(built.is_native)

    @property
    def has_fallen_back(self) -> bool:
        """Whether code that was compiled has since been found wrong."""
        return "interpolated" in vars(self) and self.interpolated.was_native and not self.is_native

    @property
    def guided_comes_first(self) -> bool:
        """Interpolation is cheaper, but suits only scalar paths with constant noise, and few θ."""
        target = self._target
        return self._may_guide and bool(
            set(target.plan.systems.values()) != {UnitVolatility}
            or any(block.shape[0] > 1 for block in target.layout.blocks)
            or target.layout.parameters > _MOST_INTERPOLATED
            or target.plan.effects
        )
