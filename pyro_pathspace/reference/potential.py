"""Compiles the model's density and a reference into the potential that the integrator sees."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from ..compiler import Function, NativeFunction, Tracer
from ..compiler.loops import call
from ..layout import Layout, PathBlock
from ..precision import default_dtype
from . import transport
from .gaussian import Markov, Response, brownian, is_free
from .parameters import Groups, Metric
from .transport import Features

_NUDGE = 1e-6


class Reference(NamedTuple):
    """With no ``paths``, they keep their Brownian prior."""

    metric: Metric
    paths: tuple[Markov, ...] = ()
    responses: tuple[Response, ...] = ()
    features: Features = Features()

    def arrays(self) -> dict[str, np.ndarray]:
        return dict(_leaves("", (self.metric, self.paths, self.responses)))

    def with_arrays(self, arrays: Any) -> Reference:
        parts = _rebuilt("", (self.metric, self.paths, self.responses), arrays)
        return Reference(*parts, self.features)  # type: ignore[call-arg]

    @property
    def form(self) -> tuple[bool, Features]:
        """References of one form can share compiled code."""
        return bool(self.paths), self.features


def _children(prefix: str, tree: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    names = getattr(tree, "_fields", range(len(tree)))
    return ((f"{prefix}.{name}", child) for name, child in zip(names, tree, strict=True))


def _leaves(prefix: str, tree: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(tree, tuple):
        for name, child in _children(prefix, tree):
            yield from _leaves(name, child)
    else:
        yield prefix, tree


def _rebuilt(prefix: str, tree: Any, arrays: Any) -> Any:
    if not isinstance(tree, tuple):
        return arrays[prefix]
    children = [_rebuilt(name, child, arrays) for name, child in _children(prefix, tree)]
    return type(tree)(*children) if hasattr(tree, "_fields") else tuple(children)


class Potential(Function):
    """``q -> Ψ(q), [∇Ψ(q), x(q)]``, where ``exp(-Ψ) N(0, I)`` is the posterior of ``q``."""

    def __init__(self, layout: Layout, density: Function, reference: Reference) -> None:
        super().__init__(layout.size, 2 * layout.size)
        self.layout, self.density, self.reference = layout, density, reference
        self.groups = Groups.of(layout)
        self._native = self._compile(self._trace_potential)
        self.address, self.work_address = self._native.address, self._native.work_address
        self._inverse_is_stale = False
        self.cost = 3 if reference.features.corrected else 1
        """Evaluations of the model in each of the potential."""

    def __call__(self, q: np.ndarray) -> tuple[float, np.ndarray]:
        result = self._native(q)
        self.raise_pending()
        return result

    def raise_pending(self) -> None:
        self.density.raise_pending()

    def use(self, reference: Reference) -> None:
        assert reference.form == self.reference.form
        held = self.reference.arrays()
        for name, values in reference.arrays().items():
            if values is not held[name]:
                self._native.parameters[name][...] = values
        self.reference, self._inverse_is_stale = reference, True

    def locate(self, x: np.ndarray) -> np.ndarray:
        """The ``q`` that gives ``x``, with zero for the pinned nodes, which no path determines."""
        inverse = self._inverse
        if self._inverse_is_stale:
            for name, values in {**self.reference.arrays(), **self._inverted_roots()}.items():
                inverse.parameters[name][...] = values
            self._inverse_is_stale = False
        q = inverse(x)[1]
        self.raise_pending()
        return q

    @cached_property
    def unused(self) -> np.ndarray:
        """The coordinates of ``q`` that belong to pinned nodes."""
        pinned = [block.start + np.flatnonzero(block.pinned) for block in self.layout.blocks]
        return np.concatenate([np.zeros(0, dtype=np.int64), *pinned])

    @cached_property
    def _inverse(self) -> NativeFunction:
        return self._compile(self._trace_inverse)

    def _inverted_roots(self) -> dict[str, np.ndarray]:
        metric = self.reference.metric
        return {name: np.linalg.inv(getattr(metric, name)) for name in ("root", "local_root")}

    def _compile(self, trace: Any) -> NativeFunction:
        tracer = Tracer(np.zeros(self.layout.size))
        arrays = self.reference.arrays()
        with default_dtype(torch.float64), torch.enable_grad():
            held = {name: tracer.parameter(name, values) for name, values in arrays.items()}
            with tracer.recording() as flat:
                value, outputs = trace(tracer, self.reference.with_arrays(held), flat)
        return tracer.compile(value, outputs)

    def _gaussians(self, reference: Reference, change: torch.Tensor) -> Iterator[Markov]:
        for k, block in enumerate(self.layout.blocks):
            if not reference.paths:
                yield Markov(*map(torch.from_numpy, brownian(block)))
            elif not reference.responses:
                yield reference.paths[k]
            else:
                index = reference.features.indices(self.groups, block.shape[1])
                delta = change[torch.from_numpy(index)]
                yield transport.moved(reference.paths[k], reference.responses[k], delta)

    def _corrections(
        self, tracer: Tracer, theta: torch.Tensor, gaussians: list[Markov]
    ) -> list[Any]:
        """How far, in ``z``, each mean is from the one that a Newton step would give."""
        if not self.reference.features.corrected:
            return [0.0] * len(gaussians)
        means = (markov.mean.permute(2, 1, 0).reshape(-1) for markov in gaussians)
        slope = _Gradient.apply(torch.cat([theta, *means]), tracer, self.density)
        shifts = []
        for block, markov in zip(self.layout.blocks, gaussians, strict=True):
            gradient = _free_part(slope, block) + transport.brownian_gradient(block, markov.mean)
            shifts.append(transport.pull_back(block, markov, gradient) - markov.bias)
        return shifts

    def _trace_potential(self, tracer: Tracer, reference: Reference, q: torch.Tensor) -> Any:
        blocks, count = self.layout.blocks, self.layout.parameters
        u = q[:count].detach().requires_grad_()
        zs = [_part_of(q, block).detach().requires_grad_() for block in blocks]
        change, log_jacobian = transport.parameters_at(self.groups, reference.metric, u)
        theta, paths = reference.metric.centre + change, []
        beyond_model = -0.5 * (u * u).sum() - log_jacobian
        gaussians = list(self._gaussians(reference, change))
        shifts = self._corrections(tracer, theta, gaussians)
        for block, markov, z, shift in zip(blocks, gaussians, zs, shifts, strict=True):
            paths.append(transport.colour(block, markov, z - shift, not reference.paths))
            if reference.paths:  # under the prior these terms cancel exactly
                used = z * torch.from_numpy(is_free(block))
                beyond_model = beyond_model + transport.brownian_energy(block, paths[-1])
                beyond_model = beyond_model - (markov.log_scale + 0.5 * used * used).sum()
        x = [theta, *(path.permute(2, 1, 0) for path in paths)]
        phi, slope = call(tracer, self.density, x)
        pulled = [_free_part(slope, block) for block in blocks]
        linear = sum(
            (g * v).sum() for g, v in zip([slope[:count], *pulled], [theta, *paths], strict=True)
        )
        of_u, *of_zs = torch.autograd.grad(beyond_model + linear, [u, *zs])
        return phi + beyond_model, [of_u, *(g.permute(2, 1, 0) for g in of_zs), *x]

    def _trace_inverse(self, tracer: Tracer, reference: Reference, x: torch.Tensor) -> Any:
        with tracer.paused():
            roots = {name: tracer.parameter(name, m) for name, m in self._inverted_roots().items()}
        metric = reference.metric
        change = x[: self.layout.parameters] - metric.centre
        u = transport.standardise(self.groups, metric._replace(**roots), change)
        gaussians = list(self._gaussians(reference, change))
        shifts = self._corrections(tracer, x[: self.layout.parameters], gaussians)
        zs = [
            transport.whiten(block, markov, _part_of(x, block)) + shift
            for block, markov, shift in zip(self.layout.blocks, gaussians, shifts, strict=True)
        ]
        return torch.zeros(()), [u, *(z.permute(2, 1, 0) for z in zs)]


def _part_of(flat: torch.Tensor, block: PathBlock) -> torch.Tensor:
    return flat[block.span].reshape(block.shape).permute(2, 1, 0)


def _free_part(gradient: torch.Tensor, block: PathBlock) -> torch.Tensor:
    """A model's gradient at a pinned node is never used, and need not be finite."""
    return torch.where(torch.from_numpy(is_free(block)), _part_of(gradient, block), 0.0)


class _Gradient(torch.autograd.Function):
    """The model's gradient, differentiated by a finite difference.

    That touches only the force, and any force that is a function of position keeps HMC exact.
    """

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, tracer: Tracer, density: Function) -> torch.Tensor:
        ctx.at = lambda point: call(tracer, density, [point])[1]
        ctx.x, ctx.slope = x.detach(), ctx.at(x)
        return ctx.slope.clone()  # type: ignore[no-any-return]

    @staticmethod
    def backward(ctx: Any, direction: torch.Tensor) -> tuple[torch.Tensor, None, None]:
        change = ctx.at(ctx.x + _NUDGE * direction) - ctx.slope
        return torch.where(change.isnan(), 0.0, change) / _NUDGE, None, None
