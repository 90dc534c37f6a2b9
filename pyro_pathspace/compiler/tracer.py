"""Runs a torch function once and records what depends on its input as a program.

Whatever does not depend on the input is simply computed, and enters the program as a constant.
So Python may branch on data, but a branch on the input is caught, and never baked in.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.weak import WeakIdKeyDictionary

from . import rules_algebra, rules_layout, rules_pointwise
from .array import Array, row_major
from .function import Function, NativeFunction
from .ir import Assign, Buffer, Unsupported, whole
from .program import Program
from .schedule import UNSUPPORTED

_RULES = {**rules_pointwise.RULES, **rules_layout.RULES, **rules_algebra.RULES}
_SHAPE_ONLY = {
    *(f"{kind}_like" for kind in ("zeros", "ones", "empty", "full")),
    *(f"new_{kind}" for kind in ("zeros", "ones", "empty", "empty_strided", "full")),
    "is_same_size",
    "_linalg_check_errors",  # a failed factorisation gives NaN instead
}
_LEAVE_TORCH = ("numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "apply_")
_FROM_NUMBERS = ("tensor", "as_tensor", "asarray", "new_tensor")
_LONGEST_PRODUCT = 64
_BRANCH = "a latent value is used as a Python number or condition (`if`, `float()`, `.item()`)"

active_tracer: ContextVar[Tracer | None] = ContextVar("active_tracer", default=None)


@dataclass
class _Storage:
    """What a tensor and all its views hold now: an array, or still a constant."""

    array: Array | None
    strides: tuple[int, ...] | None
    """torch's own layout, if that fills the storage exactly."""
    constant: torch.Tensor | None = None

    @classmethod
    def of(cls, tensor: torch.Tensor, array: Array | None) -> _Storage:
        order = sorted(range(tensor.dim()), key=tensor.stride, reverse=True)
        dense = row_major([tensor.shape[axis] for axis in order])
        fills = tensor.storage_offset() == 0 and all(
            tensor.shape[axis] == 1 or tensor.stride(axis) == stride
            for axis, stride in zip(order, dense, strict=True)
        )
        return cls(
            array, tensor.stride() if fills else None, tensor.detach() if array is None else None
        )


@dataclass
class _Alias:
    storage: _Storage
    views: tuple[Callable[[Array], Array], ...] = ()


class Tracer(TorchDispatchMode):
    """Use as ``with tracer.recording() as x``, then ``compile`` any results."""

    def __init__(self, example: np.ndarray) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.program = Program()
        self.escape: str | None = None
        """How a value that depends on the input left torch, if one did."""
        self._example = example
        self._aliases = WeakIdKeyDictionary()  # type: ignore[no-untyped-call]
        self._parameters: dict[str, Array] = {}
        self._paused = False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports torch._dynamo, which takes longer than compiling

    @contextmanager
    def recording(self) -> Iterator[torch.Tensor]:
        x, size = torch.tensor(self._example, dtype=torch.float64), self._example.size
        self.bind(x, Array(self.program, Buffer(size, "input"), (size,), (1,)))
        token = active_tracer.set(self)
        try:
            with _EscapeWatch(self), self:
                yield x
        finally:
            active_tracer.reset(token)

    @contextmanager
    def paused(self) -> Iterator[None]:
        previous, self._paused = self._paused, True
        try:
            yield
        finally:
            self._paused = previous

    def parameter(self, name: str, values: np.ndarray) -> torch.Tensor:
        """A tensor whose values can be changed after compilation."""
        self._parameters[name] = self.program.parameter(values)
        return self.stand_in(torch.from_numpy(values), self._parameters[name])

    def callee(self, function: Function) -> Array:
        """The parameter "callee": one program calls at most one other function."""
        if "callee" not in self._parameters:
            self._parameters["callee"] = self.program.parameter(function.link)
        return self._parameters["callee"]

    def compile(self, value: torch.Tensor, outputs: Sequence[torch.Tensor]) -> NativeFunction:
        if self.escape:
            raise Unsupported(self.escape)
        arrays = [self.array(output) for output in outputs]
        return NativeFunction(self._example.size, self.array(value), arrays, self._parameters)

    def bind(self, tensor: torch.Tensor, array: Array) -> None:
        self._aliases[tensor] = _Alias(_Storage.of(tensor, array))

    def stand_in(self, like: torch.Tensor, array: Array) -> torch.Tensor:
        """A new tensor that stands for ``array``. Its own values are only plausible."""
        with self.paused():
            tensor = like.detach().expand(array.shape).clone(memory_format=torch.contiguous_format)
        self.bind(tensor, array)
        return tensor

    def varies(self, value: Any) -> bool:
        alias = self._aliases.get(value) if isinstance(value, torch.Tensor) else None
        return alias is not None and alias.storage.array is not None

    def array(self, tensor: torch.Tensor) -> Array:
        if not self.varies(tensor):
            with self.paused():
                return self.program.constant(np.asarray(tensor.numpy(force=True), np.float64))
        alias: _Alias = self._aliases[tensor]
        array = alias.storage.array
        assert array is not None
        for view in alias.views:
            array = view(array)
        return array

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = func.overloadpacket.__name__
        if self._paused or self.escape or name in _SHAPE_ONLY:
            return func(*args, **kwargs)
        if name == "to":  # met only inside decompositions; it is a view just if nothing changes
            with self:
                return func.decompose(*args, **kwargs)
        if func.is_view:
            return self._view(func, name, args, kwargs)
        if not any(self.varies(leaf) for leaf in tree_leaves((args, kwargs))):
            return func(*args, **kwargs)
        if torch.Tag.inplace_view in func.tags:
            return self._reshape_in_place(func, name, args, kwargs)
        in_place = name.endswith("_")
        if func._schema.is_mutable and not in_place:
            self.escape = f"the operation `{name}` writes to an `out` argument"
            return func(*args, **kwargs)
        if in_place:
            self._start_varying(args[0])
        name = name.removesuffix("_")
        if name not in _RULES and name not in rules_pointwise.ON_BOOLEANS and not in_place:
            decomposed = self._decompose(func, args, kwargs)
            if decomposed is not NotImplemented:
                return decomposed
        result = func(*args, **kwargs)
        tensors = list(result) if isinstance(result, tuple | list) else [result]
        if not all(isinstance(tensor, torch.Tensor) for tensor in tensors):
            self.escape = _BRANCH
            return result
        arrays = self._lower(name, args, kwargs, tensors)
        for tensor, array in zip(tensors, arrays, strict=True):
            if in_place:
                self._overwrite(args[0], rules_pointwise.convert(array, tensor.dtype))
            else:
                self.bind(tensor, array)
        return result

    def _decompose(self, func: Any, args: Sequence[Any], kwargs: Any) -> Any:
        """Falls back on torch's own rewriting of rarer operations into common ones."""
        if torch.Tag.data_dependent_output in func.tags:
            return NotImplemented
        from torch._decomp import core_aten_decompositions

        table = core_aten_decompositions()
        if func not in table:
            return NotImplemented
        with self:
            return table[func](*args, **kwargs)

    def _lower(
        self, name: str, args: Sequence[Any], kwargs: Any, results: list[torch.Tensor]
    ) -> list[Array]:
        if results[0].dtype == torch.bool:
            name = rules_pointwise.ON_BOOLEANS.get(name, name)
        if name in rules_layout.NEED_SHAPE:
            kwargs = {**kwargs, "shape": tuple(results[0].shape)}
        lowered: Any = None
        reason = f"the operation `{name}`"
        if (node := torch._C._current_autograd_node()) is not None:
            reason += f", in the gradient of `{node.name().partition('Backward')[0].lower()}`"
        try:
            if name in ("index", "index_put", "_index_put_impl"):
                name, args = self._without_masks(name, args)
            if any(tensor.is_complex() for tensor in results):
                raise Unsupported(f"the complex-valued operation `{name}`")
            if name in _RULES:
                first, *rest = tree_map(self._operand, list(args))
                first = self.program.literal(first) if isinstance(first, int | float) else first
                lowered = _RULES[name](first, *rest, **tree_map(self._operand, kwargs))
        except Unsupported as error:
            reason = str(error)
        except (TypeError, AttributeError):  # an overload with other arguments than the rule's
            pass
        arrays = lowered if isinstance(lowered, tuple | list) else [lowered] * len(results)
        return [
            array
            if isinstance(array, Array) and array.shape == tensor.shape
            else self._unsupported(tensor.shape, reason)
            for array, tensor in zip(arrays, results, strict=True)
        ]

    def _operand(self, value: Any) -> Any:
        return self.array(value) if isinstance(value, torch.Tensor) else value

    def _unsupported(self, shape: Sequence[int], reason: str) -> Array:
        """An array that stops compilation only if a result turns out to depend on it."""
        array = self.program.empty(shape)
        assert isinstance(array.source, Buffer)
        self.program.statements.append(Assign((), whole(array.source), UNSUPPORTED + reason, ()))
        return array

    def _without_masks(self, name: str, args: Sequence[Any]) -> tuple[str, Sequence[Any]]:
        base, given, *rest = args
        indices: list[torch.Tensor | None] = []
        for index in given:
            if index is None or index.dtype != torch.bool:
                indices.append(index)
            elif not self.varies(index):
                indices.extend(index.nonzero(as_tuple=True))
            elif rest and rest[0].dim() == 0 and index.shape == base.shape and not any(rest[1:2]):
                return "masked_fill", (base, index, rest[0])
            else:
                self.escape = "indexing by a mask that depends on a latent value"
                raise Unsupported(self.escape)
        return name, (base, indices, *rest)

    def _alias(self, tensor: torch.Tensor) -> _Alias:
        if tensor not in self._aliases:
            self._aliases[tensor] = _Alias(_Storage.of(tensor, None))
        alias: _Alias = self._aliases[tensor]
        return alias

    def _view_of(
        self, name: str, args: Sequence[Any], kwargs: Any, shape: Sequence[int], part: int | None
    ) -> Callable[[Array], Array]:
        options = {**kwargs, "shape": tuple(shape)} if name in rules_layout.NEED_SHAPE else kwargs
        rest = args[1:]

        def view(array: Array) -> Array:
            if name not in _RULES or any(isinstance(arg, torch.dtype) for arg in rest):
                return self._unsupported(shape, f"the operation `{name}`")
            result: Any = _RULES[name](array, *rest, **options)
            return result if part is None else result[part]  # type: ignore[no-any-return]

        return view

    def _view(self, func: Any, name: str, args: Sequence[Any], kwargs: Any) -> Any:
        # Views of constants are followed too: one may be written to later, as in `out[0] = theta`.
        parent, result = self._alias(args[0]), func(*args, **kwargs)
        if name == "as_strided" and parent.storage.strides is not None:
            layout = {
                "shape": tuple(result.shape),
                "strides": result.stride(),
                "offset": result.storage_offset(),
            }
            self._aliases[result] = _Alias(
                parent.storage, (partial(_restrided, parent.storage.strides, layout),)
            )
            return result
        several = isinstance(result, tuple | list)
        for part, tensor in enumerate(result if several else [result]):
            view = self._view_of(name, args, kwargs, tensor.shape, part if several else None)
            self._aliases[tensor] = _Alias(parent.storage, (*parent.views, view))
        return result

    def _reshape_in_place(self, func: Any, name: str, args: Sequence[Any], kwargs: Any) -> Any:
        alias, result = self._alias(args[0]), func(*args, **kwargs)
        alias.views += (self._view_of(name.removesuffix("_"), args, kwargs, result.shape, None),)
        return result

    def _start_varying(self, tensor: torch.Tensor) -> None:
        storage = self._alias(tensor).storage
        if storage.array is None:
            assert storage.constant is not None
            storage.array = self.array(storage.constant)

    def _overwrite(self, tensor: torch.Tensor, values: Array) -> None:
        """Writes to a copy, so that arrays already handed out keep their values."""
        alias: _Alias = self._aliases[tensor]
        old = alias.storage.array
        assert old is not None
        if not alias.views:
            alias.storage.array = values
            return
        new = place = self.program.copy(old, alias.storage.strides or row_major(old.shape))
        for view in alias.views:
            place = view(place)
        if place.source is not new.source:
            self.escape = "an in-place change through a reshaped view"
        else:
            self.program.store(place, values)
        alias.storage.array = new


def _restrided(strides: tuple[int, ...], layout: dict[str, Any], array: Array) -> Array:
    if (array.strides, array.offset, array.step) != (strides, 0, 0):
        array = array.program.copy(array, strides)
    return replace(array, **layout)


def _running_product(x: torch.Tensor, dim: int) -> torch.Tensor:
    rows = list(itertools.accumulate(x.unbind(dim), torch.mul))
    return torch.stack(rows, dim)


class _EscapeWatch(TorchFunctionMode):
    """Sees what never reaches the dispatcher, or reaches it too late."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def _is_lone_index(self, index: Any) -> bool:
        return self._tracer.varies(index) and index.dim() == 0 and index.dtype == torch.int64

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        name, tracer = getattr(func, "__name__", ""), self._tracer
        if name in _LEAVE_TORCH and tracer.varies(args[0]):
            tracer.escape = tracer.escape or f"a latent value leaves torch for NumPy (`{name}`)"
        elif name == "__getitem__" and any(self._is_lone_index(i) for i in tree_leaves(args[1])):
            # torch would read a 0-d index out as a Python number.
            index = tree_map(lambda i: i[None] if self._is_lone_index(i) else i, args[1])
            shape = func(
                args[0], tree_map(lambda i: 0 if self._is_lone_index(i) else i, args[1])
            ).shape
            if sum(isinstance(i, torch.Tensor) for i in tree_leaves(args[1])) == 1:
                return func(args[0], index).reshape(shape)
        elif name in _FROM_NUMBERS:
            lists = [arg for arg in args if isinstance(arg, list | tuple)]
            if any(tracer.varies(leaf) for leaf in tree_leaves(lists)):
                reason = f"`torch.{name}` copies latent values out of a list; use `torch.stack`"
                tracer.escape = tracer.escape or reason
        elif name in ("cumprod", "prod") and len(args) == 2 and tracer.varies(args[0]):
            # torch's gradients of these branch on zeros. Simplexes and correlations need them.
            x, dim = args
            if (
                isinstance(dim, int)
                and x.dim()
                and 0 < x.shape[dim] <= _LONGEST_PRODUCT
                and not kwargs
            ):
                products = _running_product(x, dim)
                return products if name == "cumprod" else products.select(dim, -1)
        return func(*args, **(kwargs or {}))
