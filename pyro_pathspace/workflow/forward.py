"""One run of the model on new arguments, carrying on from one posterior draw."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ..modelling.brownian import BrownianPathPrior, PathDistribution
from ..modelling.continuation import Continuation
from ..modelling.diffusion import Diffusion
from ..modelling.mesh import Mesh
from ..modelling.reparam import DRIVES
from ..posterior.evaluation import evaluating
from ..posterior.replay import Replay
from ..posterior.site import Site
from ..posterior.walk import named
from .fit import Fit, Timeline

_LONG_MEMORY = (
    "Fractional noise depends on its whole past, so it cannot be continued or filled in. Fit on a "
    "mesh that has the new times already, with the observations there masked."
)


def observed_inputs(fit: Fit) -> set[str]:
    """Observed sites that other sites depend on, such as a parameter fixed by ``condition``."""
    values = {name: site.value.detach() for name, site in fit.sites.items() if name in fit.latent}

    def laws(changed: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
        sites = Replay(values | changed).run(fit.recipe.model, fit.args, fit.kwargs)
        with evaluating():
            return {name: site.signature() for name, site in sites.items()}

    usual, found = laws({}), set()
    for name, site in list(fit.sites.items())[:-1]:
        if site.is_data and not isinstance(site.law, PathDistribution):
            value = site.value.nan_to_num()
            is_whole = site.msg["fn"].support.is_discrete
            other = laws(
                {
                    name: (value == 0).to(value.dtype)
                    if is_whole
                    else 0.9 * value + 0.01 * (value == 0)
                }
            )
            if any(
                not torch.equal(other.get(n, usual[name][:0]), usual[n]) for n in usual if n != name
            ):
                found.add(name)
    return found


class Forward(Replay):
    """``plans`` is shared between draws; ``inputs`` are observed sites that keep their values."""

    def __init__(
        self, fit: Fit, number: int, inputs: set[str], plans: dict[str, Continuation]
    ) -> None:
        super().__init__(fit.draw(number))
        self._fit, self._number, self._inputs, self._plans = fit, number, inputs, plans
        self._is_on_new_times = False

    def value_for(self, site: Site) -> torch.Tensor | None:
        fitted, given = self._fit.sites.get(site.name), super().value_for(site)
        with named(site.name):
            if fitted is not None and isinstance(site.law, PathDistribution):
                is_given_anew = (
                    site.is_data and given is not None and given.shape == site.law.shape()
                )
                return given if is_given_anew else self._path(site, fitted)
            if fitted is not None and site.name in self._inputs:
                return _filled(site, fitted.value if given is None else given)
            if site.is_data and (fitted is None or fitted.is_data):
                site.msg["is_observed"] = False
                return None
            if site.name in self.values and given is not None and given.shape != site.law.shape():
                raise ValueError(
                    f"its draws have shape {tuple(given.shape)}, but with the new arguments it "
                    f"has {tuple(site.law.shape())}. Only paths and data may change shape."
                )
        return given

    def _pyro_fractional_motion(self, msg: Any) -> None:
        if self._is_on_new_times:
            raise ValueError(_LONG_MEMORY)

    def _path(self, site: Site, fitted: Site) -> torch.Tensor:
        law, line = site.law, self._fit.timeline(site.name) or Timeline.whole(fitted.law)
        nodes, order = np.unique(line.nodes, return_index=True)
        if site.name not in self._plans:
            self._plans[site.name] = _plan(fitted.law, law, line._replace(nodes=nodes))
        self._is_on_new_times |= not np.array_equal(law.mesh.times, line.mesh.times)
        only_goes_on = np.array_equal(law.mesh.times[..., : len(line.mesh)], line.mesh.times)
        if site.msg["infer"].get(DRIVES) and not only_goes_on:
            raise ValueError("under DiffusionReparam the new mesh must begin with the fitted one.")
        path = self.values.get(site.name, fitted.value).double()
        if isinstance(law, BrownianPathPrior):
            motion = Diffusion(0.0, 1.0, law.mesh, start=0.0, state_dim=law.state_dim)
            law = motion.expand(law.batch_shape)
        plan, past = self._plans[site.name], law
        if plan.fraction.any() and not law.scheme.is_plain and self._fit.is_whole:
            past = self._fit.replay(self._number)[site.name].law
        elif plan.fraction.any() and law.impulses is not None:
            raise ValueError("it has impulses, so filling it in needs every site kept whole.")
        path = plan.draw(past, law, path.index_select(line.axis, torch.from_numpy(order)))
        if (
            law.observed is not None
            and not torch.isclose(path, law.observed.double())[law.known].all()
        ):
            raise ValueError("it is observed exactly where the fit was not. Refit with those data.")
        return path


def _filled(site: Site, value: torch.Tensor) -> torch.Tensor:
    """The observed values, with those that are missing simulated."""
    try:
        value = value.expand(site.law.shape())
    except RuntimeError:
        raise ValueError(
            "other sites depend on its observed values, so give those for the new arguments, "
            "with NaN where they are to be simulated."
        ) from None
    return torch.where(value.isnan(), site.law.sample(), value) if value.isnan().any() else value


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
    # The steps that fill out a subject's row were drawn under the old inputs and impulses.
    has_impulses, last = getattr(law, "impulses", None) is not None, len(line.nodes) - 1
    if isinstance(law, Diffusion) and len(line.nodes) == len(old):
        last = old.last  # type: ignore[assignment]
    longest = old.steps.max() if len(old) > 1 else np.inf
    plan = Continuation(before, after, longest, np.full(shape, last))
    between, later = plan.fraction > 0, plan.ahead > 0
    if getattr(law, "hurst", None) is not None and (between | later).any():
        raise ValueError(_LONG_MEMORY)
    unknown = between & (line.nodes[plan.right] - line.nodes[plan.left] > 1)
    if unknown.any() or (plan.left < 0).any() or (later.any() and line.nodes[-1] < len(old) - 1):
        raise ValueError(
            "it was kept at some nodes only, and these times need others. Keep its last node to "
            "forecast, and give a grid of kept and later times alone."
        )
    if has_impulses:
        _check_impulses(law, plan)
    with evaluating():
        pins = law.pins if isinstance(law, BrownianPathPrior) else law.time_last(law.known).numpy()
    if (pins[..., 1:] & (between | later)[..., None, 1:]).any():
        raise ValueError(
            "it is pinned or observed exactly at a new time. Refit with that observation, or "
            "give NaN there."
        )
    return plan


def _check_impulses(law: Diffusion, plan: Continuation) -> None:
    if ((plan.ahead > 0).any(-1) & ~(plan.is_onward & (plan.ahead == 0)).any(-1)).any():
        raise ValueError(
            "it has impulses, so the last fitted node must be on the new mesh too, or one there "
            "would be lost. Make the mesh with grid.extend(...)."
        )
    is_given = law.time_last(law.impulses != 0).any(-2).numpy()  # type: ignore[arg-type]
    if (is_given & (plan.fraction > 0)).any():
        raise ValueError("it has an impulse between two fitted nodes. Refit with that impulse.")


def _subjects(mesh: Mesh) -> list[Any] | None:
    subjects = None if mesh.grid is None else mesh.grid.subjects
    return None if subjects is None else list(subjects)
