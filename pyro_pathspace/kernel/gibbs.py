"""Runs the user's ``gibbs_fn`` on the flat vector."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch.distributions import biject_to

from ..compiler import Function
from ..posterior.backend import Backend, site_values
from .params import Codec, Params

GibbsFn = Callable[[Params], Mapping[str, Any]]


class UserGibbs:
    """Replaces the Gibbs sites, and holds every other site fixed in the model's own units."""

    def __init__(
        self, gibbs_fn: GibbsFn, codec: Codec, backend: Backend, points: list[np.ndarray]
    ) -> None:
        self._gibbs_fn, self._target, self._codec = gibbs_fn, backend.target, codec
        names = self._target.latent_names
        values = site_values(self._target, lambda walk: [walk.sites[name].value for name in names])
        self._read: Function = backend.build(values, points)
        self._shapes = {
            n: self._target.example.sites[n].value.shape for n in self._target.latent_names
        }
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        self._others = np.repeat(
            [n not in self._target.plan.gibbs_sites for n in self._shapes], self._sizes
        )

    def __call__(self, x: np.ndarray) -> np.ndarray:
        flat = self._read(x)[1]
        parts = zip(self._shapes.items(), torch.from_numpy(flat).split(self._sizes), strict=True)
        values = {name: part.reshape(shape) for (name, shape), part in parts}
        state = {n: v.to(self._codec.transforms[n].dtype, copy=True) for n, v in values.items()}
        drawn = self._checked(self._gibbs_fn(state))
        wanted = torch.cat(
            [drawn.get(name, value).reshape(-1) for name, value in values.items()]
        ).numpy()

        moved = x.copy()
        for name, value in drawn.items():
            slot, support = (
                self._target.plan.slots[name, "value"],
                self._codec.transforms[name].support,
            )
            if support is not None:
                moved[slot.span] = biject_to(support).inv(value).reshape(-1).numpy()
            elif slot.role == "discrete":
                moved[slot.span] = value.reshape(-1).numpy()
        found = self._read(moved)[1]
        if (found == flat)[self._others].all() and _close(found, wanted)[~self._others].all():
            return moved
        # Another site's coordinates depend on the new values, as a Diffusion's do on its scale.
        moved = self._target.locate({**values, **drawn})
        if not _close(self._read(moved)[1], wanted).all():
            raise ValueError(
                f"gibbs_fn returned values of {sorted(drawn)} that are outside their support, or "
                "under which the other sites' values are impossible."
            )
        return moved

    def _checked(self, drawn: Any) -> Params:
        sites = self._target.plan.gibbs_sites
        if not isinstance(drawn, Mapping) or set(drawn) != sites:
            found = sorted(drawn) if isinstance(drawn, Mapping) else type(drawn).__name__
            raise ValueError(
                f"gibbs_fn must return a dict of exactly {sorted(sites)}, not {found}."
            )
        values = {
            name: torch.as_tensor(drawn[name], dtype=torch.float64).detach()
            for name in sorted(sites)
        }
        for name, value in values.items():
            if value.squeeze().shape != torch.empty(self._shapes[name]).squeeze().shape:
                raise ValueError(
                    f"gibbs_fn gave site {name!r} shape {tuple(value.shape)}, not "
                    f"{tuple(self._shapes[name])}."
                )
            site = self._target.example.sites[name]
            support = site.msg["fn"].support
            if self._target.plan.slots[name, "value"].role == "discrete" and not (
                (value == value.round()).all()
                and (value >= getattr(support, "lower_bound", 0)).all()
            ):
                raise ValueError(f"gibbs_fn gave site {name!r} a value outside its support.")
        return {name: value.reshape(self._shapes[name]) for name, value in values.items()}


def _close(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.asarray(np.abs(found - wanted) <= 1e-6 * np.abs(wanted) + 1e-9)
