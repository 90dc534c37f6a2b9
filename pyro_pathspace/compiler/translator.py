"""Writes a routine's Python as LLVM text. A record is held as its separate numbers."""

from __future__ import annotations

import ast
import inspect
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any, NamedTuple

from .elementary import number
from .instructions import Lines
from .ir import serial_numbers
from .records import call_at, element_of, fields_of, words_of

_ARITHMETIC = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_ORDERS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq"}
_INTRINSICS = {math.exp: "exp", math.log: "log", max: "maxnum", abs: "fabs"}
_UNOPTIMISED = "noinline optnone"


class Module:
    """Routines, with all those that they call."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.declarations: dict[str, None] = {}
        self._names: dict[Any, str] = {}

    def name_of(self, routine: Any) -> str:
        if routine not in self._names:
            self._names[routine] = name = f"@routine{len(self._names)}"
            self.texts.append(_Translator(routine, self).text(name))
        return self._names[routine]

    def add_entry(self, name: str, routine: Any) -> None:
        """``void name(arguments *, result *)``."""
        *kinds, result = fields_of(routine).values()
        code = _Code()
        given = code.load_all(tuple[*kinds], "%arguments")  # type: ignore[valid-type]
        found = code.call(self.name_of(routine), [given], result)
        for k, part in enumerate(_typed(found)):
            code.lines.append(f"store {part}, ptr {code.moved('%result', str(k))}")
        head = f"define void @{name}(ptr %arguments, ptr %result) {_UNOPTIMISED} {{"
        self.texts.append("\n".join([head, *code.lines, "ret void", "}"]))

    def __str__(self) -> str:
        return "\n".join([*self.declarations, *self.texts])


class _Value(NamedTuple):
    kind: Any
    """Its annotation."""
    parts: Sequence[str]

    @property
    def only(self) -> str:
        return self.parts[0]


def _literal(value: Any) -> _Value:
    is_float = isinstance(value, float)
    return _Value(float, [number(value)]) if is_float else _Value(int, [str(int(value))])


def _typed(*values: _Value) -> list[str]:
    pairs = (zip(words_of(value.kind), value.parts, strict=True) for value in values)
    return [f"{word} {part}" for word, part in chain(*pairs)]


def _joined(kind: Any, values: Sequence[_Value]) -> _Value:
    return _Value(kind, [part for value in values for part in value.parts])


def _field(record: _Value, place: int) -> _Value:
    kinds = list(fields_of(record.kind).values())
    start = sum(len(words_of(kind)) for kind in kinds[:place])
    return _Value(kinds[place], record.parts[start : start + len(words_of(kinds[place]))])


def _returned(kind: Any) -> str:
    return f"{{{', '.join(words_of(kind))}}}"


class _Code(Lines):
    def moved(self, address: str, by: str, unit: str = "double") -> str:
        return self.value(f"getelementptr inbounds {unit}, ptr {address}, i64 {by}")

    def load(self, kind: Any, cells: Sequence[str]) -> _Value:
        pairs = zip(words_of(kind), cells, strict=True)
        return _Value(kind, [self.value(f"load {word}, ptr {cell}") for word, cell in pairs])

    def load_all(self, kind: Any, address: str) -> _Value:
        later = [self.moved(address, str(k)) for k in range(1, len(words_of(kind)))]
        return self.load(kind, [address, *later])

    def call(self, name: str, given: Sequence[_Value], result: Any) -> _Value:
        found = self.value(f"call {_returned(result)} {name}({', '.join(_typed(*given))})")
        places = range(len(words_of(result)))
        parts = [self.value(f"extractvalue {_returned(result)} {found}, {k}") for k in places]
        return _Value(result, parts)


class _Translator(_Code):
    """Statements go to ``do_<node>``, and expressions to ``of_<node>``."""

    def __init__(self, routine: Any, module: Module) -> None:
        super().__init__()
        self.routine, self.module, self.calls_routines = routine, module, False
        self.stack: list[str] = []
        self.variables: dict[str, _Value] = {}
        """Each one's cells on the stack."""
        *hints, (_, self.result) = fields_of(routine).items()
        self.arguments = {
            name: _Value(kind, [f"%{name}.{k}" for k in range(len(words_of(kind)))])
            for name, kind in hints
        }

    def text(self, name: str) -> str:
        tree: Any = ast.parse(textwrap.dedent(inspect.getsource(self.routine))).body[0]
        names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
        changed = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        for argument in sorted(changed & set(self.arguments)):
            self.assign(ast.Name(argument), self.arguments[argument])
        self.run(tree.body[bool(ast.get_docstring(tree)) :])
        returned, given = _returned(self.result), ", ".join(_typed(*self.arguments.values()))
        manner = _UNOPTIMISED * self.calls_routines  # its time is spent in those
        head = f"define internal {returned} {name}({given}) {manner} {{"
        return "\n".join([head, *self.stack, *self.lines, f"ret {returned} zeroinitializer", "}"])

    def run(self, statements: Sequence[ast.stmt]) -> None:
        for statement in statements:
            getattr(self, f"do_{type(statement).__name__.lower()}")(statement)

    def of(self, node: Any, kind: Any = None) -> _Value:
        value: _Value = getattr(self, f"of_{type(node).__name__.lower()}")(node)
        return value if kind is None else self.cast(value, kind)

    def cast(self, value: _Value, kind: Any) -> _Value:
        if kind is float and value.kind in (int, bool):
            return _Value(float, [self.value(f"sitofp i64 {value.only} to double")])
        if words_of(value.kind) != words_of(kind):
            raise TypeError(f"{self.routine.__name__} uses {value.kind} as {kind}")
        return _Value(kind, value.parts)

    def cell(self, word: str) -> str:
        name = f"%s{len(self.stack)}"
        self.stack.append(f"{name} = alloca {word}")
        return name

    def place(self, vector: _Value, index: Any) -> str:
        unit = _returned(element_of(vector.kind))
        return self.moved(vector.parts[0], self.of(index, int).only, unit)

    def holds(self, node: Any) -> str:
        return self.value(f"icmp ne i64 {self.of(node, int).only}, 0")

    def truth(self, comparison: str) -> _Value:
        return _Value(int, [self.value(f"zext i1 {self.value(comparison)} to i64")])

    def assign(self, target: Any, value: _Value) -> None:
        if isinstance(target, ast.Tuple):
            for place, inner in enumerate(target.elts):
                self.assign(inner, _field(value, place))
        elif isinstance(target, ast.Name):
            if target.id not in self.variables:
                cells = [*map(self.cell, words_of(value.kind))]
                self.variables[target.id] = _Value(value.kind, cells)
            variable = self.variables[target.id]
            for part, cell in zip(
                _typed(self.cast(value, variable.kind)), variable.parts, strict=True
            ):
                self.lines.append(f"store {part}, ptr {cell}")
        elif isinstance(target.slice, ast.Slice):
            into, length = self.of(target).parts
            size = self.value(f"mul i64 {length}, 8")
            self.module.declarations["declare ptr @memmove(ptr, ptr, i64)"] = None
            self.value(f"call ptr @memmove(ptr {into}, ptr {value.parts[0]}, i64 {size})")
        else:
            cell = self.place(self.of(target.value), target.slice)
            self.lines.append(f"store double {self.cast(value, float).only}, ptr {cell}")

    def labels(self) -> list[str]:
        return [f"{letter}{len(self.lines)}" for letter in "abc"]

    @contextmanager
    def loop(self, goes_on: Callable[[], str]) -> Iterator[None]:
        test, body, after = self.labels()
        self.lines += f"br label %{test}", f"{test}:"
        condition = goes_on()
        self.lines += f"br i1 {condition}, label %{body}, label %{after}", f"{body}:"
        yield
        self.lines += f"br label %{test}", f"{after}:"

    def do_assign(self, node: Any) -> None:
        self.assign(node.targets[0], self.of(node.value))

    def do_augassign(self, node: Any) -> None:
        """A running sum may be taken in any order, so that it vectorises."""
        is_sum = isinstance(node.target, ast.Name)
        self.assign(node.target, self.of_binop(ast.BinOp(node.target, node.op, node.value), is_sum))

    def do_expr(self, node: Any) -> None:
        self.of(node.value)

    def do_return(self, node: Any) -> None:
        kind, whole = _returned(self.result), "poison"
        for k, part in enumerate(_typed(self.of(node.value, self.result))):
            whole = self.value(f"insertvalue {kind} {whole}, {part}, {k}")
        self.lines += f"ret {kind} {whole}", f"{self.labels()[0]}:"

    def do_if(self, node: Any) -> None:
        condition = self.holds(node.test)
        yes, no, after = self.labels()
        self.lines += f"br i1 {condition}, label %{yes}, label %{no}", f"{yes}:"
        for statements, label in ((node.body, no), (node.orelse, after)):
            self.run(statements)
            self.lines += f"br label %{after}", f"{label}:"

    def do_while(self, node: Any) -> None:
        with self.loop(lambda: self.holds(node.test)):
            self.run(node.body)

    def do_for(self, node: Any) -> None:
        """Over ``range(count)``."""
        count, cell = self.of(node.iter.args[0], int).only, self.cell("i64")
        self.lines.append(f"store i64 0, ptr {cell}")
        with self.loop(lambda: self.value(f"icmp slt i64 {self.load(int, [cell]).only}, {count}")):
            self.assign(node.target, index := self.load(int, [cell]))
            self.run(node.body)
            self.lines.append(f"store i64 {self.value(f'add i64 {index.only}, 1')}, ptr {cell}")

    def outside(self, node: Any) -> Any:
        """What a name means in the routine's module; None for a variable."""
        if isinstance(node, ast.Attribute) and (owner := self.outside(node.value)) is not None:
            return getattr(owner, node.attr)
        if not isinstance(node, ast.Name) or node.id in self.variables or node.id in self.arguments:
            return None
        scope = self.routine.__globals__
        return (scope if node.id in scope else self.routine.__builtins__)[node.id]

    def of_constant(self, node: Any) -> _Value:
        return _literal(node.value)

    def of_name(self, node: Any) -> _Value:
        if node.id in self.variables:
            return self.load(*self.variables[node.id])
        return self.arguments.get(node.id) or _literal(self.outside(node))

    def of_attribute(self, node: Any) -> _Value:
        if (constant := self.outside(node)) is not None:
            return _literal(constant)
        cells = self.variables.get(getattr(node.value, "id", ""))  # the other fields need no load
        record = cells or self.of(node.value)
        field = _field(record, list(fields_of(record.kind)).index(node.attr))
        return self.load(*field) if cells else field

    def of_tuple(self, node: Any) -> _Value:
        values = [*map(self.of, node.elts)]
        return _joined(tuple[*(value.kind for value in values)], values)  # type: ignore[misc]

    def of_subscript(self, node: Any) -> _Value:
        vector, at = self.of(node.value), node.slice
        if not isinstance(at, ast.Slice):
            return self.load_all(element_of(vector.kind), self.place(vector, at))
        address, length = vector.parts
        stop = self.of(at.upper, int).only if at.upper else length
        if at.lower is None:
            return _Value(vector.kind, [address, stop])
        start = self.of(at.lower, int).only
        address = self.moved(address, start, _returned(element_of(vector.kind)))
        return _Value(vector.kind, [address, self.value(f"sub i64 {stop}, {start}")])

    def alike(self, *nodes: Any, is_real: bool = False) -> tuple[Any, list[str]]:
        values = [*map(self.of, nodes)]
        kind = float if is_real or any(value.kind is float for value in values) else int
        return kind, [self.cast(value, kind).only for value in values]

    def of_binop(self, node: Any, may_reorder: bool = False) -> _Value:
        name = _ARITHMETIC[type(node.op)]
        kind, operands = self.alike(node.left, node.right, is_real=name in ("div", "pow"))
        if name == "pow":
            return self.intrinsic(name, operands)
        real = f"f{name} contract{' reassoc' * may_reorder} double"
        operation = f"{name} i64" if kind is int else real
        return _Value(kind, [self.value(f"{operation} {', '.join(operands)}")])

    def intrinsic(self, name: str, operands: list[str]) -> _Value:
        head, kinds = f"double @llvm.{name}.f64", ["double"] * len(operands)
        self.module.declarations[f"declare {head}({', '.join(kinds)})"] = None
        given = ", ".join(f"double {operand}" for operand in operands)
        return _Value(float, [self.value(f"call {head}({given})")])

    def of_unaryop(self, node: Any) -> _Value:
        if isinstance(node.op, ast.Not):
            return self.truth(f"icmp eq i64 {self.of(node.operand, int).only}, 0")
        return self.of(ast.BinOp(ast.Constant(-1), ast.Mult(), node.operand))

    def of_compare(self, node: Any) -> _Value:
        (order,), (kind, operands) = node.ops, self.alike(node.left, *node.comparators)
        name = _ORDERS[type(order)]
        test = f"fcmp o{name} double" if kind is float else f"icmp {'s' * (name != 'eq')}{name} i64"
        return self.truth(f"{test} {', '.join(operands)}")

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
            return _Value(int, self.of(first).parts[1:])
        if called is int:
            return _Value(int, [self.value(f"fptosi double {self.of(first, float).only} to i64")])
        if called is math.isfinite:
            size = self.intrinsic("fabs", [self.of(first, float).only]).only
            return self.truth(f"fcmp olt double {size}, {number(math.inf)}")
        if called in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[called], [self.of(a, float).only for a in node.args])
        if called is call_at:
            address, *words = (_typed(self.of(argument))[0] for argument in node.args)
            function = self.value(f"inttoptr {address} to ptr")
            return _Value(float, [self.value(f"call double {function}({', '.join(words)})")])
        hints = dict(fields_of(called))
        result = hints.pop("return", called)
        given = [self.of(a, kind) for a, kind in zip(node.args, hints.values(), strict=True)]
        if isinstance(called, type):
            return _joined(called, given)
        self.calls_routines = True
        return self.call(self.module.name_of(called), given, result)
