"""Writes scheduled blocks as LLVM text: ``double entry(double *x, double *out, double *work)``.

The text holds only numbers and names made here, never a name from the traced function.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from .elementary import DEFINITIONS, number
from .ir import Access, Assign, Buffer, Call
from .schedule import Block, Loop, Repeat

# None of these flags lets LLVM assume that a value is finite.
_ARITHMETIC = {
    "add": "fadd contract nsz",
    "sub": "fsub contract nsz",
    "mul": "fmul contract nsz",
    "div": "fdiv arcp",
}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}
_INTRINSICS = ("fabs", "sqrt", "floor", "ceil", "trunc", "roundeven", "sin", "cos", "pow")
_FROM_LIBM = (
    *("tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "asinh", "acosh", "atanh"),
    *("erf", "erfc", "lgamma", "log2", "log10", "exp2", "hypot", "fmod"),
)
FUNCTIONS = (*DEFINITIONS, *_INTRINSICS, *_FROM_LIBM)
_ARGUMENTS = "(ptr noalias %x, ptr noalias %out, ptr noalias %work)"

# The iterations of a fused loop are independent, which LLVM cannot prove for itself.
_METADATA = """
!0 = distinct !{}
!1 = !{!"llvm.loop.parallel_accesses", !0}
!2 = !{!"llvm.loop.unroll.disable"}
!3 = !{!"llvm.loop.interleave.count", i32 1}
"""


def emit(parts: list[list[Block]], offsets: dict[Buffer, int], result: Buffer) -> str:
    """Each part is a function, which begins by calling the one before."""
    writer, functions = _Writer(offsets), []
    for count, blocks in enumerate(parts, 1):
        writer.begin_function()
        if count > 1:
            writer.value(f"call double @part{count - 1}(ptr %x, ptr %out, ptr %work)")
        for block in blocks:
            writer.block(block)
        if count == len(parts):
            head = f"define double @entry{_ARGUMENTS} nounwind {{"
            value = writer.value(f"load double, ptr {writer.base(result)}")
        else:
            head, value = f"define double @part{count}{_ARGUMENTS} nounwind noinline {{", "0.0"
        functions += [head, *writer.prologue, *writer.lines, f"ret double {value}", "}"]
    return "\n".join([*sorted(writer.declarations), *functions, _METADATA, *writer.loop_hints])


class _Writer:
    def __init__(self, offsets: dict[Buffer, int]) -> None:
        self.offsets = offsets
        self.declarations: set[str] = set()
        self.loop_hints: list[str] = []
        self.scan_indices: dict[int, str] = {}
        self.depth = 0

    def begin_function(self) -> None:
        self.prologue: list[str] = []
        self.lines: list[str] = []
        self.bases: dict[Buffer, str] = {}

    def value(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def on_entry(self, instruction: str) -> str:
        name = f"%e{len(self.prologue)}"
        self.prologue.append(f"{name} = {instruction}")
        return name

    def base(self, buffer: Buffer) -> str:
        if buffer.role in ("input", "output"):
            return "%x" if buffer.role == "input" else "%out"
        if buffer not in self.bases:
            self.bases[buffer] = self.on_entry(
                f"getelementptr inbounds double, ptr %work, i64 {self.offsets[buffer]}"
                if buffer in self.offsets
                else f"alloca [{buffer.size} x double]"
            )
        return self.bases[buffer]

    def address(self, access: Access, indices: list[str]) -> str:
        position = str(access.offset)
        terms = list(zip(access.strides, indices, strict=False))
        terms += [(stride, self.scan_indices[scan]) for scan, stride in access.steps]
        if access.via is not None:
            terms.append((1, self.integer_at(access.via, indices)))
        for stride, index in terms:
            if stride:
                term = index if stride == 1 else self.value(f"mul nsw i64 {index}, {stride}")
                position = self.value(f"add nsw i64 {term}, {position}")
        base = self.base(access.buffer)
        return self.value(f"getelementptr inbounds double, ptr {base}, i64 {position}")

    def integer_at(self, access: Access, indices: list[str]) -> str:
        held = self.value(f"load double, ptr {self.address(access, indices)}")
        return self.value(f"fptosi double {held} to i64")

    @contextmanager
    def counted(self, length: int | Access, hints: str = "!2") -> Iterator[str]:
        label = f"loop{len(self.lines)}"
        self.lines += [f"br label %{label}.in", f"{label}.in:", f"br label %{label}", f"{label}:"]
        index = self.value(f"phi i64 [0, %{label}.in], [%{label}.next, %{label}.end]")
        self.depth += 1
        yield index
        self.depth -= 1
        node = f"!{4 + len(self.loop_hints)}"
        self.loop_hints.append(f"{node} = distinct !{{{node}, {hints}}}")
        self.lines += [f"br label %{label}.end", f"{label}.end:"]
        limit = self.integer_at(length, []) if isinstance(length, Access) else length
        self.lines += [
            f"%{label}.next = add nuw nsw i64 {index}, 1",
            f"%{label}.more = icmp ult i64 %{label}.next, {limit}",
            f"br i1 %{label}.more, label %{label}, label %{label}.out, !llvm.loop {node}",
            f"{label}.out:",
        ]

    def block(self, block: Block) -> None:
        if isinstance(block, Repeat):
            with self.counted(block.length) as self.scan_indices[block.serial]:
                for inner in block.body:
                    self.block(inner)
        elif isinstance(block, Call):
            self.call(block)
        elif block.extents:
            self.loop(block)
        else:
            for line in block.lines:
                self.write(line, self.compute(line, {}, [], ""), [], "")

    def call(self, call: Call) -> None:
        function, work = (
            self.value(f"load ptr, ptr {self.address(Access(call.callee, slot, ()), [])}")
            for slot in (0, 1)
        )
        argument, result = self.base(call.argument), self.base(call.result)
        value = self.value(f"call double {function}(ptr {argument}, ptr {result}, ptr {work})")
        self.lines.append(f"store double {value}, ptr {self.base(call.value)}")

    def loop(self, loop: Loop) -> None:
        independent = not any(line.target.via for line in loop.lines)
        tag = ", !llvm.access.group !0" if independent else ""
        with ExitStack() as outer:
            indices = [outer.enter_context(self.counted(n)) for n in loop.extents[:-1]]
            held: dict[Access, str] = {}
            totals: dict[Assign, str] = {}
            for line in loop.lines:
                for read in line.reads():
                    if read.strides[-1] == 0 and read.via is None and read not in held:
                        held[read] = self.value(f"load double, ptr {self.address(read, indices)}")
                if line.reduce and line.target.strides[-1] == 0 and line.target.via is None:
                    totals[line] = self.on_entry("alloca double")
                    start = number(0.0 if line.reduce == "add" else -math.inf)
                    self.lines.append(f"store double {start}, ptr {totals[line]}")
            hints = "!1, !2, !3" if independent else "!2"
            with self.counted(loop.extents[-1], hints) as inner:
                for line in loop.lines:
                    value = self.compute(line, held, [*indices, inner], tag)
                    if line in totals:
                        self.fold(line, value, totals[line], "")
                    elif line not in loop.unstored:
                        self.write(line, value, [*indices, inner], tag)
                    if line.reduce is None:
                        held[line.target] = value
            for line, total in totals.items():
                self.write(line, self.value(f"load double, ptr {total}"), indices, "")

    def write(self, line: Assign, value: str, indices: list[str], tag: str) -> None:
        address = self.address(line.target, indices)
        if line.reduce:
            self.fold(line, value, address, tag)
        else:
            self.lines.append(f"store double {value}, ptr {address}{tag}")

    def fold(self, line: Assign, value: str, address: str, tag: str) -> None:
        old = self.value(f"load double, ptr {address}{tag}")
        if line.reduce == "add":
            # Without nsz, LLVM may vectorise the sum but not cancel terms, which would lose NaNs.
            new = self.value(f"fadd reassoc contract double {old}, {value}")
        else:
            new = self.function("llvm.maximum.f64", [old, value])
        self.lines.append(f"store double {new}, ptr {address}{tag}")

    def function(self, name: str, arguments: list[str]) -> str:
        signature = ", ".join(["double"] * len(arguments))
        self.declarations.add(
            DEFINITIONS.get(name.partition("vector.")[2])
            or f"declare double @{name}({signature}) nounwind willreturn memory(none)"
        )
        return self.value(f"call double @{name}({', '.join(f'double {a}' for a in arguments)})")

    def compute(self, line: Assign, held: dict[Access, str], indices: list[str], tag: str) -> str:
        for operand in line.operands:
            if isinstance(operand, Access) and operand not in held:
                address = self.address(operand, indices)
                held[operand] = self.value(f"load double, ptr {address}{tag}")
        op = line.op
        args = [held[x] if isinstance(x, Access) else number(x) for x in line.operands]
        if op == "copy":
            return args[0]
        if op == "neg":
            return self.value(f"fneg double {args[0]}")
        if op in _ARITHMETIC:
            instruction = f"f{op}" if line.exact else _ARITHMETIC[op]
            return self.value(f"{instruction} double {args[0]}, {args[1]}")
        if op == "single":
            narrow = self.value(f"fptrunc double {args[0]} to float")
            return self.value(f"fpext float {narrow} to double")
        if op in _COMPARISONS:
            holds = self.value(f"fcmp {_COMPARISONS[op]} double {args[0]}, {args[1]}")
            return self.value(f"select i1 {holds}, double 1.0, double 0.0")
        if op == "select":
            holds = self.value(f"fcmp une double {args[0]}, 0.0")
            return self.value(f"select i1 {holds}, double {args[1]}, double {args[2]}")
        if op in DEFINITIONS and not line.exact and self.depth:  # outside loops, less to compile
            return self.function(f"vector.{op}", args)
        return self.function(f"llvm.{op}.f64" if op in _INTRINSICS else op, args)
