"""The dictionaries that Pyro's driver passes around, and how they map to the flat vector.

As with NUTS, a parameter is unconstrained there, and ``transforms`` maps it back. A path, or a
site whose bounds may move with another site, has no fixed map and is in the model's own units.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.distributions import Transform, biject_to, constraints

from ..compiler import Tracer
from ..modelling.data import holds_whole_numbers
from ..posterior.evaluation import evaluating
from ..posterior.site import bounds
from ..posterior.target import Target
from ..posterior.walk import FromVector, Walk

Params = dict[str, torch.Tensor]


class ToParams(Transform):
    """From a site's value to its entry in ``params``; the inverse restores the model's dtype."""

    bijective = True
    domain = codomain = constraints.real

    def __init__(self, support: Any, dtype: torch.dtype) -> None:
        super().__init__()
        self.support, self.dtype = support, dtype
        if support is not None:
            self.domain, self.codomain = support, biject_to(support).domain

    def _call(self, x: torch.Tensor) -> torch.Tensor:
        return x if self.support is None else biject_to(self.support).inv(x).to(x.dtype)  # type: ignore[no-any-return]

    def _inverse(self, y: torch.Tensor) -> torch.Tensor:
        return (y if self.support is None else biject_to(self.support)(y)).to(self.dtype)  # type: ignore[no-any-return,union-attr]

    def log_abs_det_jacobian(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        if self.support is None:
            return torch.zeros_like(y)
        return -biject_to(self.support).log_abs_det_jacobian(y, x)  # type: ignore[no-any-return]

    def describe(self) -> tuple[Any, ...]:
        limits = [] if self.support is None else [bound.tolist() for bound in bounds(self.support)]
        return repr(self.support), limits, self.dtype


class Parcel(NamedTuple):
    params: Params
    flat: np.ndarray
    """Their memory."""


class Codec:
    def __init__(
        self, target: Target, saved: Sequence[str] | None, keep: Mapping[str, Any]
    ) -> None:
        self.target = target
        sites = target.example.sites
        unknown = [name for name in saved or () if name not in sites or name in target.plan.summed]
        if unknown:
            raise ValueError(
                f"save_params names {unknown}, which are not sampled or deterministic sites. The "
                f"latent sites are {target.latent_names}."
            )
        self.names = sorted({*target.latent_names, *(saved or ())})
        self.saved = self.names if saved is None else sorted(saved)
        self.kept = {name: _kept_nodes(target, name, nodes) for name, nodes in keep.items()}
        self.unconstrained = _with_fixed_support(target)
        self.transforms = {
            name: ToParams(
                sites[name].msg["fn"].support if name in self.unconstrained else None,
                _dtype_of_draws(sites[name].value, target.dtype),
            )
            for name in self.names
        }
        self.shapes = {
            name: target.plan.slots[name, "value"].shape
            if name in self.unconstrained
            else sites[name].at_nodes(self.kept.get(name)).shape
            for name in self.names
        }
        ends = np.cumsum([shape.numel() for shape in self.shapes.values()]).tolist()
        self.spans = dict(zip(self.names, map(slice, [0, *ends], ends), strict=False))
        dtypes = {transform.dtype for transform in self.transforms.values()}
        carrier = target.dtype if dtypes == {target.dtype} else torch.float64
        self._numpy_dtype = torch.empty(0, dtype=carrier).numpy().dtype
        self._handed, self._as_handed = Parcel({}, np.empty(0)), b""

    def pick(self, walk: Walk) -> list[torch.Tensor]:
        """The values to hand out."""
        return [
            walk.free[name, "value"]
            if name in self.unconstrained
            else walk.sites[name].at_nodes(self.kept.get(name))
            for name in self.names
        ]

    def parcels(self, draws: np.ndarray) -> list[Parcel]:
        """One for each row. It takes over an array that is not a view."""
        rows = draws.astype(self._numpy_dtype, order="C", copy=not draws.flags.owndata)
        sites = {n: rows[:, self.spans[n]].reshape(len(rows), *s) for n, s in self.shapes.items()}
        return [
            Parcel({name: torch.from_numpy(site[k, ...]) for name, site in sites.items()}, row)
            for k, row in enumerate(rows)
        ]

    def hand_out(self, parcel: Parcel) -> Params:
        self._handed, self._as_handed = parcel, parcel.flat.tobytes()
        return dict(parcel.params)

    def pack(self, draws: np.ndarray) -> np.ndarray:
        """The saved sites, with a row for each draw."""
        parts = [draws[:, self.spans[name]] for name in self.saved]
        return np.concatenate(parts, 1, dtype=self._numpy_dtype, casting="same_kind")

    def unpack(self, rows: np.ndarray) -> Params:
        """The saved sites in the model's units, from rows with any leading axes."""
        parts = torch.from_numpy(rows).split([self.shapes[n].numel() for n in self.saved], -1)
        return {
            name: self.transforms[name].inv(part.reshape(rows.shape[:-1] + self.shapes[name]))
            for name, part in zip(self.saved, parts, strict=True)
        }

    def is_last(self, params: Mapping[str, torch.Tensor]) -> bool:
        """Whether these are the values last handed out, which may have been rounded."""
        handed, flat = self._handed
        is_same = all(map(operator.is_, map(params.get, handed), handed.values()))
        if is_same and flat.tobytes() == self._as_handed:
            return True
        before = np.frombuffer(self._as_handed, self._numpy_dtype)
        return all(
            name in params
            and np.array_equal(params[name].numpy(force=True).ravel(), before[self.spans[name]])
            for name in self.target.latent_names
        )

    def made_whole(self, params: Mapping[str, Any], values: Callable[[], Params]) -> Params:
        """Fills in, from the chain's own ``values``, the nodes that were not handed out."""
        whole = dict(params)
        for name, nodes in self.kept.items():
            if params[name].shape == self.shapes[name]:
                axis = -self.target.example.sites[name].law.event_dim
                whole[name] = values()[name].index_copy(axis, nodes, params[name].double())
        return whole

    def values(self, params: Mapping[str, Any]) -> Params:
        """The latent sites' values in the model's units."""
        unknown = sorted(set(params) - set(self.names))
        if unknown:
            raise ValueError(
                f"{unknown} are not among the latent sites, {self.target.latent_names}."
            )
        values = {}
        for name in set(params) & set(self.target.latent_names):
            value, site = (
                torch.as_tensor(params[name]).detach().double(),
                self.target.example.sites[name],
            )
            support = site.msg["fn"].support
            is_path = self.target.plan.slots[name, "value"].role == "path"
            # A path may also come as NUTS holds it, without its pinned nodes.
            as_nuts = is_path and value.shape != site.value.shape == biject_to(
                support
            ).forward_shape(value.shape)
            as_nuts = as_nuts and value.shape == biject_to(support).inverse_shape(site.value.shape)
            values[name] = (
                biject_to(support)(value) if name in self.unconstrained or as_nuts else value
            )
        return values


def _dtype_of_draws(example: torch.Tensor, dtype: torch.dtype) -> torch.dtype:
    """With room for counts and times to be some way above the example's."""
    if not example.is_floating_point():
        return example.dtype
    is_whole = bool((example == example.round()).all())
    return torch.float64 if is_whole and not holds_whole_numbers(dtype, 16 * example) else dtype


def _kept_nodes(target: Target, name: str, nodes: Any) -> torch.Tensor:
    paths = sorted(n for (n, _), slot in target.plan.slots.items() if slot.role == "path")
    if name not in paths:
        raise ValueError(f"keep names {name!r}, but the latent paths are {paths}.")
    every = np.arange(len(target.example.sites[name].law.mesh))
    try:
        chosen = np.atleast_1d(every[nodes if isinstance(nodes, slice) else np.asarray(nodes)])
    except IndexError:
        chosen = every[:0]
    if chosen.ndim != 1 or not len(chosen):
        raise ValueError(
            f"keep[{name!r}] must pick some of the path's {len(every)} nodes, by whole-number "
            "indices such as grid.index, a slice or a mask."
        )
    return torch.tensor(chosen.copy())


def _with_fixed_support(target: Target) -> set[str]:
    names = {
        name
        for (name, part), slot in target.plan.slots.items()
        if part == "value" and slot.role in ("parameter", "gibbs")
    }
    bounded = {
        n for n in names if any(True for _ in bounds(target.example.sites[n].msg["fn"].support))
    }
    if not bounded:
        return names
    tracer = Tracer(target.flatten(target.example))
    try:
        with tracer.recording() as x, evaluating():
            walk = target.run(FromVector(target.plan, target.pieces(x)))
    except Exception:  # a trace's stand-in values can break a model that is fine
        return names - bounded
    return names - {
        name
        for name in bounded
        if tracer.escape or any(map(tracer.varies, bounds(walk.sites[name].msg["fn"].support)))
    }
