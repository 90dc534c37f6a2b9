"""Runs the model from values in its own units, making up those that are not given."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.infer.autoguide import initialization

from ..modelling.brownian import BrownianPathPrior
from ..modelling.diffusion import Diffusion
from .site import Site
from .slots import Key
from .walk import Plan, Walk

InitStrategy = Callable[[Any], Any]
_PRIOR_DRAWS = 7
# These would make a path of white noise, or one with no roughness at all.
_NOT_FOR_PATHS = tuple(
    getattr(initialization, f"init_to_{name}")
    for name in ("uniform", "median", "mean", "feasible", "sample")
)


def near_prior_median(site: Any) -> torch.Tensor:
    """The median of a few prior draws: typical of the prior, yet different for each chain."""
    fn = site["fn"]
    transform = torch.distributions.biject_to(fn.support)
    try:
        free = transform.inv(fn.sample((_PRIOR_DRAWS,))).median(0).values
    except NotImplementedError:
        return near_origin(site)
    return transform(free) if free.isfinite().all() else near_origin(site)  # type: ignore[return-value]


def near_origin(site: Any) -> torch.Tensor:
    """Uniform on (-2, 2) in unconstrained space, for priors too vague to draw from."""
    fn = site["fn"]
    transform = torch.distributions.biject_to(fn.support)
    # torch imports SymPy to find even an elementwise transform's shape, which takes a while.
    is_elementwise = not getattr(fn.support, "base_constraint", fn.support).event_dim
    shape = fn.shape() if is_elementwise else transform.inverse_shape(fn.shape())
    return transform(4 * torch.rand(shape) - 2)  # type: ignore[return-value]


class FromValues(Walk):
    """``roughness`` scales the Brownian draw that stands in for a path with no given value."""

    def __init__(
        self,
        plan: Plan,
        values: Mapping[str, torch.Tensor],
        strategy: InitStrategy = near_prior_median,
        roughness: float = 1.0,
        check: bool = False,
    ) -> None:
        super().__init__(plan, check)
        self._values, self._strategy, self._roughness = dict(values), strategy, roughness

    def _given(self, site: Site) -> torch.Tensor | None:
        if site.name not in self._values:
            self._values[site.name] = self._from_strategy(site)
        value, shape = self._values[site.name], site.law.shape()
        if value is None:
            return None
        try:
            return torch.as_tensor(value).detach().to(torch.get_default_dtype()).expand(shape)
        except RuntimeError:
            raise ValueError(
                f"its initial value has shape {tuple(value.shape)}, not {tuple(shape)}."
            ) from None

    def _from_strategy(self, site: Site) -> Any:
        """Paths and discrete sites take only values that the user spelled out."""
        strategy = self._strategy
        generic = (*_NOT_FOR_PATHS, near_prior_median, near_origin)
        function = getattr(strategy, "func", strategy)
        special = hasattr(site.law, "mesh") or site.msg["fn"].support.is_discrete
        if special and function is initialization.init_to_value:
            return strategy.keywords["values"].get(site.name)  # type: ignore[attr-defined]
        if special and function in generic:
            return None
        with torch.no_grad():
            return strategy({**site.msg, "value": None})

    def parameter(self, key: Key, law: Any, transform: Any) -> torch.Tensor:
        site = self.sites[key[0]]
        value = self._given(site)
        if key[1] == "start":
            value = value if value is None else value.select(-site.law.event_dim, 0)
            fallback = near_origin if self._strategy is near_origin else near_prior_median
            value = fallback({"fn": law}) if value is None else value
        elif value is None:
            value = law.sample() if transform is None else near_prior_median({"fn": law})
        value = value.detach().to(torch.get_default_dtype())
        free = value if transform is None else transform.inv(value).detach()
        if key[1] == "start" and (known := site.law.known.select(-site.law.event_dim, 0)).any():
            # The path does not determine these spare values; see settle_start.
            observed = site.law.observed.select(-site.law.event_dim, 0)
            spare = transform.inv(torch.where(known, observed, value)) + torch.randn(free.shape)
            free = torch.where(known, spare, free).detach()
        return free  # type: ignore[no-any-return]

    def brownian(self, site: Site, prior: BrownianPathPrior, invert: Any) -> torch.Tensor:
        path = self._given(site)
        if path is None:
            return prior.sample() * self._roughness  # type: ignore[no-any-return]
        if not isinstance(site.law, Diffusion) and not prior.support.check(path).all():
            raise ValueError("its initial value must be finite, and zero at every pinned node.")
        return invert(path).detach()  # type: ignore[no-any-return]


class Unsolved(FromValues):
    """Every Diffusion stays at its start, which is enough to show shapes and dtypes."""

    def to_path(
        self, site: Site, x: torch.Tensor, start: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        law = site.law
        return law.from_time_first(law.pinned_values(start)).clone(), torch.zeros(())


class Locating(FromValues):
    """Finds only the coordinates of given values. It does not solve for a path that it has."""

    def to_path(
        self, site: Site, x: torch.Tensor, start: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        path = self._given(site)
        return super().to_path(site, x, start) if path is None else (path, torch.zeros(()))
