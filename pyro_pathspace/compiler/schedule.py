"""Drops dead statements, fuses the rest into loops, and lays out memory."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from .ir import Access, Assign, Buffer, Call, Scan, Statement, Unsupported

# Temporaries up to this size live on the stack, where LLVM turns them into registers.
STACK_SIZE = 16
UNSUPPORTED = "unsupported:"


@dataclass(eq=False)
class Loop:
    """Statements that share one loop nest; a value made in it is passed on in a register."""

    extents: tuple[int, ...]
    lines: list[Assign] = field(default_factory=list)
    unstored: set[Assign] = field(default_factory=set)

    def accesses(self) -> Iterator[Access]:
        made = set()
        for line in self.lines:
            yield from (access for access in line.reads() if access not in made)
            made.add(line.target)
            if line not in self.unstored:
                yield line.target


@dataclass(eq=False)
class Repeat:
    length: int
    body: list[Block]


Block = Loop | Repeat | Call


def _overlap(first: Access, of_first: Statement, second: Access, of_second: Statement) -> bool:
    low, high = first.span(of_first.extents)
    other_low, other_high = second.span(of_second.extents)
    return low <= other_high and other_low <= high


def prune(statements: list[Statement], needed: set[Buffer]) -> list[Statement]:
    """The statements that the ``needed`` buffers depend on."""
    wanted: dict[Buffer, list[tuple[Access, Statement]]] = defaultdict(list)
    kept: list[Statement] = []
    for line in reversed(statements):
        if not any(
            write.buffer in needed
            or any(_overlap(write, line, *reader) for reader in wanted.get(write.buffer, ()))
            for write in line.writes()
        ):
            continue
        if isinstance(line, Scan):
            shared = {a.buffer for s in statements if s is not line for a in s.writes()}
            line = Scan(line.length, prune(line.body, needed | shared | set(wanted)))
        elif isinstance(line, Assign) and line.op.startswith(UNSUPPORTED):
            raise Unsupported(line.op.removeprefix(UNSUPPORTED))
        kept.append(line)
        for read in line.reads():
            wanted[read.buffer].append((read, line))
    return kept[::-1]


def _passes_in_register(maker: Statement, made: Access, user: Statement, used: Access) -> bool:
    return (
        isinstance(maker, Assign)
        and isinstance(user, Assign)
        and maker.extents == user.extents
        and made == used
        and maker.reduce is None
        and not (maker.indirect or user.indirect)
    )


def _dependencies(statements: list[Statement]) -> dict[Statement, dict[Statement, bool]]:
    """For each statement, those that must come first, and whether each may share its loop."""
    writers: dict[Buffer, list[tuple[Access, Statement]]] = defaultdict(list)
    readers: dict[Buffer, list[tuple[Access, Statement]]] = defaultdict(list)
    before: dict[Statement, dict[Statement, bool]] = {}
    for line in statements:
        edges = before[line] = {}
        reads, writes = set(line.reads()), set(line.writes())
        for read in reads:
            for write, writer in writers[read.buffer]:
                if _overlap(read, line, write, writer):
                    fusable = _passes_in_register(writer, write, line, read)
                    edges[writer] = edges.get(writer, True) and fusable
        for write in writes:
            for access, other in (*writers[write.buffer], *readers[write.buffer]):
                if _overlap(write, line, access, other) and not _add_together(line, other):
                    edges[other] = False
        for read in reads:
            readers[read.buffer].append((read, line))
        for write in writes:
            writers[write.buffer].append((write, line))
    return before


def _add_together(first: Statement, second: Statement) -> bool:
    """Terms of one sum may be added in any order."""
    return (
        isinstance(first, Assign)
        and isinstance(second, Assign)
        and first.reduce == second.reduce == "add"
        and first.target == second.target
    )


def _is_scalar(line: Statement) -> bool:
    return isinstance(line, Assign) and not line.extents


def _loop_key(line: Statement) -> object:
    return (
        (line.extents, line.indirect and bool(line.extents)) if isinstance(line, Assign) else line
    )


def fuse(statements: list[Statement], read_elsewhere: set[Buffer] | None = None) -> list[Block]:
    """Orders statements in stages; within a stage scalars run first, then one loop per shape."""
    before = _dependencies(statements)
    after: dict[Statement, list[Statement]] = defaultdict(list)
    stage: dict[Statement, int] = {}
    for line in statements:
        waits = (stage[o] + (not ok and not _is_scalar(o)) for o, ok in before[line].items())
        stage[line] = max(waits, default=0)
        for other in before[line]:
            after[other].append(line)
    _sink(statements, stage, before, after)

    groups: dict[tuple[int, object], list[Statement]] = defaultdict(list)
    for line in sorted(statements, key=lambda line: (stage[line], not _is_scalar(line))):
        groups[stage[line], _loop_key(line)].append(line)

    outside = read_elsewhere or set()
    blocks: list[Block] = []
    for group in groups.values():
        first = group[0]
        if isinstance(first, Scan):
            others = {a.buffer for s in statements if s is not first for a in s.reads()}
            others |= {a.buffer for s in statements if s is not first for a in s.writes()}
            blocks.append(Repeat(first.length, fuse(first.body, others)))
        elif isinstance(first, Call):
            blocks.append(first)
        else:
            loop = Loop(first.extents, [line for line in group if isinstance(line, Assign)])
            members = set(group)
            loop.unstored = {
                line
                for line in loop.lines
                if line.extents
                and line.reduce is None
                and line.target.buffer.role == "temporary"
                and line.target.buffer not in outside
                and all(user in members and before[user][line] for user in after[line])
            }
            blocks.append(loop)
    return blocks


def _sink(
    statements: list[Statement],
    stage: dict[Statement, int],
    before: dict[Statement, dict[Statement, bool]],
    after: dict[Statement, list[Statement]],
) -> None:
    """Moves a statement into the loop that first uses it, unless more would be stored."""
    for line in reversed(statements):
        users = after[line]
        if not (isinstance(line, Assign) and line.extents and users):
            continue
        latest = min(stage[user] - (not before[user][line]) for user in users)
        if not any(stage[user] == latest and before[user][line] for user in users):
            continue
        newly_stored = sum(
            fusable
            and stage[maker] == stage[line]
            and all(stage[user] == stage[maker] and before[user][maker] for user in after[maker])
            for maker, fusable in before[line].items()
        )
        if newly_stored <= 1:
            stage[line] = latest


def _buffers(block: Block) -> Iterator[Buffer]:
    if isinstance(block, Repeat):
        for inner in block.body:
            yield from _buffers(inner)
    elif isinstance(block, Call):
        yield from (access.buffer for access in (*block.reads(), *block.writes()))
    else:
        yield from (access.buffer for access in block.accesses())


def allocate(blocks: list[Block]) -> tuple[dict[Buffer, int], int]:
    """Offsets in one work array, and its size. Temporaries share space, to stay in cache."""
    uses = [dict.fromkeys(_buffers(block)) for block in blocks]
    last_use = {buffer: when for when, buffers in enumerate(uses) for buffer in buffers}
    offsets: dict[Buffer, int] = {}
    free: dict[int, list[int]] = defaultdict(list)
    size = 0

    def room(buffer: Buffer) -> int:
        # An odd number of cache lines keeps parallel streams in different cache sets.
        return 8 * (-(-buffer.size // 8) | 1)

    for when, buffers in enumerate(uses):
        for buffer in buffers:
            temporary = buffer.role == "temporary"
            on_stack = temporary and buffer.size <= STACK_SIZE
            if buffer in offsets or on_stack or buffer.role in ("input", "output"):
                continue
            if temporary and free[room(buffer)]:
                offsets[buffer] = free[room(buffer)].pop()
            else:
                offsets[buffer], size = size, size + room(buffer)
        for buffer in buffers:
            if buffer.role == "temporary" and buffer in offsets and last_use[buffer] == when:
                free[room(buffer)].append(offsets[buffer])
    return offsets, size
