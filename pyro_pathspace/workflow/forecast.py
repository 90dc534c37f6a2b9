"""Runs the model on other times, once for each posterior draw."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch

from ..kernel.memory import require_bytes
from ..kernel.recipe import whole_number
from ..modelling.brownian import BrownianPathPrior
from ..modelling.continuation import Continuation
from ..modelling.diffusion import Diffusion
from ..modelling.grid import Mesh
from ..target.site import Site
from ..target.target import evaluating
from ..target.walk import named
from .fit import Fit, Replay, Timeline


def forecast(
    mcmc: Any, *args: Any, num_draws: int | None = None, **kwargs: Any
) -> dict[str, torch.Tensor]:
    """Calls the model with new arguments, such as ``grid.extend(later)``, at each posterior draw.

    A path keeps the draw's values at the fitted nodes, is filled in between them, and goes on
    past the last by its own SDE with that draw's parameters. Every observation is simulated
    afresh, so the data may be given as None.

    :param num_draws: Use this many evenly spaced draws, rather than all.
    :returns: The draws of every site, ``(draws, ...)``, in the order of ``get_samples()``.
    """
    fit = Fit(mcmc)
    if fit.unsaved:
        raise ValueError(
            f"A forecast needs draws of every latent site, and {fit.unsaved} have none. Leave out "
            "save_params; draw a discrete site with gibbs_fn."
        )
    total = fit.chains * fit.length
    count = total if num_draws is None else min(whole_number("num_draws", num_draws), total)
    if not (args or kwargs):
        args, kwargs = fit.args, fit.kwargs
    continuations: dict[str, Continuation] = {}

    def run(number: int) -> dict[str, Site]:
        return _Forward(fit, number, continuations).run(fit.recipe.model, args, kwargs)

    first = run(0)
    _refuse_factors_on_new_values(first, run(0))
    names = [name for name, site in first.items() if not isinstance(site.law, dist.Unit)]
    size = sum(first[name].value.numel() for name in names)
    require_bytes(16 * count * size, f"A forecast of {count:,} draws", "Lower num_draws.")
    dtype, rows = fit.draws[fit.latent[0]].dtype, defaultdict(list)
    for number in np.linspace(0, total - 1, count).round().astype(int).tolist():
        sites = run(number)
        for name in names:
            value = sites[name].value
            rows[name].append(value.to(dtype) if value.is_floating_point() else value)
    return {name: _stacked(values) for name, values in rows.items()}


def _stacked(values: list[torch.Tensor]) -> torch.Tensor:
    """Draws of a Poisson process differ in length, and infinity pads them."""
    if len({value.shape for value in values}) > 1:
        longest = max(value.shape[-1] for value in values)
        pad = torch.nn.functional.pad
        values = [pad(value, (0, longest - value.shape[-1]), value=torch.inf) for value in values]
    return torch.stack(values)


def _refuse_factors_on_new_values(first: dict[str, Site], second: dict[str, Site]) -> None:
    for name, site in first.items():
        if isinstance(site.law, dist.Unit) and not torch.equal(
            site.law.log_factor, second[name].law.log_factor
        ):
            raise ValueError(
                f"The factor {name!r} depends on values that a forecast simulates, and a factor "
                "cannot be simulated. Write a drift with Diffusion rather than girsanov, and "
                "data with pyro.sample(..., obs=...)."
            )


class _Forward(Replay):
    def __init__(self, fit: Fit, number: int, continuations: dict[str, Continuation]) -> None:
        super().__init__(fit.draw(number))
        self._fit, self._continuations = fit, continuations
        self._is_on_new_times = False

    def value_for(self, site: Site) -> torch.Tensor | None:
        fitted = self._fit.sites.get(site.name)
        if (
            site.is_data
            and (fitted is None or fitted.is_data)
            and not hasattr(site.law, "state_dim")
        ):
            site.msg["is_observed"] = False
            return None
        with named(site.name):
            if site.name in self._fit.paths:
                return self._path(site)
            value = super().value_for(site)
            if site.name in self.values and value is not None and value.shape != site.law.shape():
                raise ValueError(
                    f"its draws have shape {tuple(value.shape)}, but with the new arguments it "
                    f"has {tuple(site.law.shape())}. Only paths and data may change shape."
                )
        return value

    def _pyro_fractional_motion(self, msg: Any) -> None:
        if self._is_on_new_times:
            raise ValueError(_LONG_MEMORY)

    def _path(self, site: Site) -> torch.Tensor:
        law, line = site.law, self._fit.timeline(site.name)
        assert line is not None
        nodes, order = np.unique(line.nodes, return_index=True)
        if site.name not in self._continuations:
            fitted = self._fit.sites[site.name].law
            self._continuations[site.name] = _plan(fitted, law, line._replace(nodes=nodes))
        plan = self._continuations[site.name]
        if not np.array_equal(law.mesh.times, line.mesh.times):
            self._is_on_new_times = True
        path = self.values[site.name].double().index_select(line.axis, torch.from_numpy(order))
        if isinstance(law, BrownianPathPrior):
            motion = Diffusion(0.0, 1.0, law.mesh, start=0.0, state_dim=law.state_dim)
            law = motion.expand(law.batch_shape)
        return plan.draw(law, path)


_LONG_MEMORY = (
    "Fractional noise depends on its whole past, so it cannot be continued or filled in. Fit on a "
    "mesh that has the new times already, with the observations there masked."
)


def _plan(fitted: Any, law: Any, line: Timeline) -> Continuation:
    old, new = line.mesh, law.mesh
    if fitted.batch_shape != law.batch_shape or _subjects(old) != _subjects(new):
        raise ValueError("its subjects or plates differ from those that were fitted.")
    if (old.clock.seconds, old.clock.epoch) != (new.clock.seconds, new.clock.epoch):
        raise ValueError(
            "its times are counted from another origin, or in another unit, than those fitted. "
            "Make them with grid.extend(...), or give TimeGrid the same start and unit."
        )
    shape = np.broadcast_shapes(old.batch_shape, new.batch_shape)
    before, after = (np.broadcast_to(t, (*shape, t.shape[-1])) for t in (line.times, new.times))
    if (after[..., 0] < old.times[..., 0]).any():
        raise ValueError("the new times start before the fitted path does.")
    plan = Continuation(before, after, old.steps.max() if len(old) > 1 else np.inf)
    between, later = plan.fraction > 0, plan.ahead > 0
    if getattr(law, "hurst", None) is not None and (between | later).any():
        raise ValueError(_LONG_MEMORY)
    unknown = between & (line.nodes[plan.right] - line.nodes[plan.left] > 1)
    if unknown.any() or (plan.left < 0).any() or (later.any() and line.nodes[-1] < len(old) - 1):
        raise ValueError(
            "it was kept at some nodes only, and these times need others. Keep its last node to "
            "forecast, and give a grid of kept and later times alone."
        )
    with evaluating():
        pins = law.pins if isinstance(law, BrownianPathPrior) else law.time_last(law.known).numpy()
    if (pins[..., 1:] & (between | later)[..., None, 1:]).any():
        raise ValueError(
            "it is pinned or observed exactly at a new time. Refit with that observation, or "
            "give NaN there."
        )
    return plan


def _subjects(mesh: Mesh) -> list[Any] | None:
    subjects = None if mesh.grid is None else mesh.grid.subjects
    return None if subjects is None else list(subjects)
