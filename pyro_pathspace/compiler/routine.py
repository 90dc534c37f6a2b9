"""Compiles the package's own loops, which are written in a small, annotated part of Python.

A routine may use numbers, float64 vectors, tuples, sequences and records (named tuples and
dataclasses); ``if``, ``while`` and ``for``; and other routines. Nothing is allocated, no index is
checked, and none is negative. It runs as plain Python too, with the same result.
"""

from __future__ import annotations

import ast
import ctypes
import inspect
import math
import textwrap
from collections.abc import Callable, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from .ir import serial_numbers
from .machine import Effort, MachineCode, entry_name
from .records import DOUBLE, INTEGER, Caller, element_of, fields_of, llvm_type

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_ORDERS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=="}
_INTRINSICS = {math.exp: "llvm.exp", math.log: "llvm.log", max: "llvm.maxnum"}


def call_at(address: int, *args: Any) -> float:
    """Calls a C function of integers and vectors."""
    words = [arg.ctypes.data if isinstance(arg, np.ndarray) else arg for arg in args]
    return float(
        ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * len(words))(address)(*words)
    )


def compile_routines(*routines: Callable[..., Any]) -> list[Callable[..., Any]]:
    """Native forms, which hold no interpreter lock, and return numbers or tuples of them."""
    module, made = ir.Module(), dict[Any, ir.Function]()
    for number, routine in enumerate(routines):
        function = _function(module, made, routine)
        places = ir.LiteralStructType(function.ftype.args), function.ftype.return_type
        kind = ir.FunctionType(ir.VoidType(), [place.as_pointer() for place in places])
        entry = ir.Function(module, kind, entry_name(number))
        builder = ir.IRBuilder(entry.append_basic_block())
        given = builder.load(entry.args[0])
        arguments = [builder.extract_value(given, k) for k in range(len(function.args))]
        builder.store(builder.call(function, arguments), entry.args[1])
        builder.ret_void()
    code = MachineCode(str(module), Effort.FULL, len(routines))
    return [Caller(code, k, routine) for k, routine in enumerate(routines)]


def _function(module: ir.Module, made: dict[Any, ir.Function], routine: Any) -> ir.Function:
    if routine not in made:
        *arguments, result = map(llvm_type, fields_of(routine).values())
        kind = ir.FunctionType(result, arguments)
        made[routine] = ir.Function(module, kind, f"routine{len(made)}")
        made[routine].linkage = "internal"
        if _Translator(routine, made).calls_routines:  # its time is spent in those
            made[routine].attributes.update(["noinline", "optnone"])
    return made[routine]


class _Value(NamedTuple):
    kind: Any
    """Its annotation."""
    llvm: Any


def _literal(number: Any) -> _Value:
    is_float = isinstance(number, float)
    return _Value(float, DOUBLE(number)) if is_float else _Value(int, INTEGER(int(number)))


class _Translator:
    """Statements go to ``do_<node>``, and expressions to ``of_<node>``."""

    def __init__(self, routine: Any, made: dict[Any, ir.Function]) -> None:
        self.routine, self.made, function = routine, made, made[routine]
        self.stack = ir.IRBuilder(function.append_basic_block())
        self.code = ir.IRBuilder(first := function.append_basic_block())
        self.variables: dict[str, _Value] = {}
        self.calls_routines = False
        *arguments, (_, self.result) = fields_of(routine).items()
        for (name, kind), argument in zip(arguments, function.args, strict=True):
            self.assign(ast.Name(name), _Value(kind, argument))
        tree: Any = ast.parse(textwrap.dedent(inspect.getsource(routine))).body[0]
        self.run(tree.body[bool(ast.get_docstring(tree)) :])
        if not self.code.block.is_terminated:
            self.code.ret(function.ftype.return_type(None))
        self.stack.branch(first)

    def run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            getattr(self, f"do_{type(statement).__name__.lower()}")(statement)

    def of(self, node: Any, kind: Any = None) -> _Value:
        value: _Value = getattr(self, f"of_{type(node).__name__.lower()}")(node)
        return value if kind is None else self.cast(value, kind)

    def cast(self, value: _Value, kind: Any) -> _Value:
        if kind is float and value.kind is not float:
            return _Value(float, self.code.sitofp(value.llvm, DOUBLE))
        if value.llvm.type != llvm_type(kind):
            raise TypeError(f"{self.routine.__name__} uses {value.kind} as {kind}")
        return _Value(kind, value.llvm)

    def part(self, value: _Value, place: int) -> _Value:
        kind = list(fields_of(value.kind).values())[place]
        return _Value(kind, self.code.extract_value(value.llvm, place))

    def joined(self, kind: Any, parts: Sequence[Any]) -> _Value:
        whole = llvm_type(kind)(None)
        for place, part in enumerate(parts):
            whole = self.code.insert_value(whole, part, place)
        return _Value(kind, whole)

    def place(self, vector: _Value, index: Any) -> Any:
        return self.code.gep(self.code.extract_value(vector.llvm, 0), [index], inbounds=True)

    def length(self, vector: _Value) -> Any:
        return self.code.extract_value(vector.llvm, 1)

    def holds(self, node: Any) -> Any:
        return self.code.icmp_signed("!=", self.of(node, int).llvm, INTEGER(0))

    def truth(self, bit: Any) -> _Value:
        return _Value(int, self.code.zext(bit, INTEGER))

    def assign(self, target: Any, value: _Value) -> None:
        if isinstance(target, ast.Tuple):
            for place, inner in enumerate(target.elts):
                self.assign(inner, self.part(value, place))
        elif isinstance(target, ast.Name):
            if target.id not in self.variables:
                self.variables[target.id] = _Value(value.kind, self.stack.alloca(value.llvm.type))
            kind, cell = self.variables[target.id]
            self.code.store(self.cast(value, kind).llvm, cell)
        elif isinstance(target.slice, ast.Slice):
            into, zero = self.of(target), INTEGER(0)
            ends = [self.code.ptrtoint(self.place(v, zero), INTEGER) for v in (into, value)]
            size = self.code.mul(self.length(into), INTEGER(8))
            kind = ir.FunctionType(INTEGER, [INTEGER] * 3)
            module = self.code.module
            move = module.globals.get("memmove") or ir.Function(module, kind, "memmove")
            self.code.call(move, [*ends, size])
        else:
            cell = self.place(self.of(target.value), self.of(target.slice, int).llvm)
            self.code.store(self.cast(value, float).llvm, cell)

    @contextmanager
    def loop(self, goes_on: Callable[[], Any]) -> Any:
        test, body, after = (self.code.append_basic_block() for _ in range(3))
        self.code.branch(test)
        self.code.position_at_end(test)
        self.code.cbranch(goes_on(), body, after)
        self.code.position_at_end(body)
        yield
        self.code.branch(test)
        self.code.position_at_end(after)

    def do_assign(self, node: Any) -> None:
        self.assign(node.targets[0], self.of(node.value))

    def do_augassign(self, node: Any) -> None:
        """A running sum may be taken in any order, so that it vectorises."""
        is_sum = isinstance(node.target, ast.Name)
        self.assign(node.target, self.of_binop(ast.BinOp(node.target, node.op, node.value), is_sum))

    def do_expr(self, node: Any) -> None:
        self.of(node.value)

    def do_return(self, node: Any) -> None:
        self.code.ret(self.of(node.value, self.result).llvm)

    def do_if(self, node: Any) -> None:
        with self.code.if_else(self.holds(node.test)) as branches:
            for branch, statements in zip(branches, (node.body, node.orelse), strict=True):
                with branch:
                    self.run(statements)

    def do_while(self, node: Any) -> None:
        with self.loop(lambda: self.holds(node.test)):
            self.run(node.body)

    def do_for(self, node: Any) -> None:
        """Over ``range(count)``."""
        count, cell = self.of(node.iter.args[0], int).llvm, self.stack.alloca(INTEGER)
        self.code.store(INTEGER(0), cell)
        with self.loop(lambda: self.code.icmp_signed("<", self.code.load(cell), count)):
            self.assign(node.target, _Value(int, index := self.code.load(cell)))
            self.run(node.body)
            self.code.store(self.code.add(index, INTEGER(1)), cell)

    def outside(self, node: Any) -> Any:
        """What a name means in the routine's module; None for a variable."""
        if isinstance(node, ast.Attribute) and (owner := self.outside(node.value)) is not None:
            return getattr(owner, node.attr)
        if isinstance(node, ast.Name) and node.id not in self.variables:
            return {**self.routine.__builtins__, **self.routine.__globals__}[node.id]
        return None

    def of_constant(self, node: Any) -> _Value:
        return _literal(node.value)

    def of_name(self, node: Any) -> _Value:
        if node.id not in self.variables:
            return _literal(self.outside(node))
        kind, cell = self.variables[node.id]
        return _Value(kind, self.code.load(cell))

    def of_attribute(self, node: Any) -> _Value:
        if (constant := self.outside(node)) is not None:
            return _literal(constant)
        record = self.of(node.value)
        return self.part(record, list(fields_of(record.kind)).index(node.attr))

    def of_tuple(self, node: Any) -> _Value:
        kinds, parts = zip(*map(self.of, node.elts), strict=True)
        return self.joined(tuple[kinds], parts)  # type: ignore[valid-type]

    def of_subscript(self, node: Any) -> _Value:
        vector, at = self.of(node.value), node.slice
        if not isinstance(at, ast.Slice):
            cell = self.place(vector, self.of(at, int).llvm)
            return _Value(element_of(vector.kind), self.code.load(cell))
        start = self.of(at.lower or ast.Constant(0), int).llvm
        stop = self.of(at.upper, int).llvm if at.upper else self.length(vector)
        return self.joined(vector.kind, [self.place(vector, start), self.code.sub(stop, start)])

    def alike(self, *nodes: Any, is_real: bool = False) -> tuple[Any, list[Any]]:
        values = [*map(self.of, nodes)]
        kind = float if is_real or any(value.kind is float for value in values) else int
        return kind, [self.cast(value, kind).llvm for value in values]

    def of_binop(self, node: Any, may_reorder: bool = False) -> _Value:
        name = _ARITHMETIC[type(node.op)]
        kind, operands = self.alike(node.left, node.right, is_real=name in ("div", "pow"))
        if name == "pow":
            return self.intrinsic("llvm.pow", operands)
        if kind is int:
            return _Value(int, getattr(self.code, name)(*operands))
        flags = ["contract", *["reassoc"][:may_reorder]]
        return _Value(float, getattr(self.code, f"f{name}")(*operands, flags=flags))

    def intrinsic(self, name: str, operands: list[Any]) -> _Value:
        kind = ir.FunctionType(DOUBLE, [DOUBLE] * len(operands))
        function = self.code.module.declare_intrinsic(name, [DOUBLE], kind)
        return _Value(float, self.code.call(function, operands))

    def of_unaryop(self, node: Any) -> _Value:
        if isinstance(node.op, ast.Not):
            return self.truth(self.code.not_(self.holds(node.operand)))
        return self.of(ast.BinOp(ast.Constant(-1), ast.Mult(), node.operand))

    def of_compare(self, node: Any) -> _Value:
        (order,), (kind, operands) = node.ops, self.alike(node.left, *node.comparators)
        compare = self.code.fcmp_ordered if kind is float else self.code.icmp_signed
        return self.truth(compare(_ORDERS[type(order)], *operands))

    def of_boolop(self, node: Any) -> _Value:
        first, *others = node.values
        rest = others[0] if len(others) == 1 else ast.BoolOp(node.op, others)
        if isinstance(node.op, ast.And):
            return self.of(ast.IfExp(first, rest, ast.Constant(False)))
        return self.of(ast.IfExp(first, ast.Constant(True), rest))

    def of_ifexp(self, node: Any) -> _Value:
        chosen = ast.Name(f"<{next(serial_numbers)}>")
        sides: Any = ([ast.Assign([chosen], side)] for side in (node.body, node.orelse))
        self.do_if(ast.If(node.test, *sides))
        return self.of(chosen)

    def of_call(self, node: Any) -> _Value:
        called, first = self.outside(node.func), node.args[0]
        if called is len:
            return _Value(int, self.length(self.of(first)))
        if called is math.isfinite:
            size = self.intrinsic("llvm.fabs", [self.of(first, float).llvm]).llvm
            return self.truth(self.code.fcmp_ordered("<", size, DOUBLE(math.inf)))
        if called in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[called], [self.of(a, float).llvm for a in node.args])
        if called is call_at:
            values = map(self.of, node.args)
            address, *words = (
                v.llvm if v.kind is int else self.place(v, INTEGER(0)) for v in values
            )
            kind = ir.FunctionType(DOUBLE, [word.type for word in words])
            return _Value(
                float, self.code.call(self.code.inttoptr(address, kind.as_pointer()), words)
            )
        hints = dict(fields_of(called))
        result = hints.pop("return", called)
        given = [self.of(a, kind).llvm for a, kind in zip(node.args, hints.values(), strict=True)]
        if isinstance(called, type):
            return self.joined(called, given)
        self.calls_routines = True
        return _Value(result, self.code.call(_function(self.code.module, self.made, called), given))
