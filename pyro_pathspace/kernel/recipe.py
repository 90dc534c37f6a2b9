"""Everything that the user told a kernel, apart from the data."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..posterior.initial import InitStrategy
from ..posterior.target import Target
from ..sampler.options import Options
from .gibbs import GibbsFn
from .memory import require_room_to_fit
from .params import Codec


@dataclass(frozen=True)
class Recipe:
    model: Callable[..., Any]
    options: Options
    gibbs_fn: GibbsFn | None
    gibbs_sites: tuple[str, ...]
    jit_compile: bool | None
    init_strategy: InitStrategy | None
    thin: int
    keep: Mapping[str, Any]
    saved: tuple[str, ...] | None = None

    def prepare(self, args: Sequence[Any], kwargs: Mapping[str, Any], workers: int = 0) -> Codec:
        """Finds and checks the model's sites, and that so many ``workers`` can each fit it."""
        target = Target(
            self.model,
            args,
            kwargs,
            gibbs_sites=self.gibbs_sites,
            strategy=self.init_strategy,
            admit=partial(require_room_to_fit, self.options.fitted, workers) if workers else None,
        )
        return Codec(target, self.saved, self.keep)


def site_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(sorted(set(names)))


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
