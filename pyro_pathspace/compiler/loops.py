"""Loops that stay loops when compiled, and run in Python otherwise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch

from . import rules_algebra
from .function import Function
from .ir import Buffer, Call
from .recorder import Recorder, active_tracer
from .rules_layout import concatenate
from .streams import Streams


def recording_tracer() -> Recorder | None:
    tracer = active_tracer.get()
    return tracer if tracer is not None and tracer.is_recording else None


def scan(
    step: Callable[..., torch.Tensor], start: torch.Tensor, inputs: Sequence[torch.Tensor]
) -> torch.Tensor:
    """``start`` and every later ``state = step(state, *inputs[t])``, along a new first axis.

    ``step`` must also take many rows at once. Compiled, it carries no gradient.
    """
    return scan_several(lambda *values: [step(*values)], [start], inputs)[0]


def scan_several(
    step: Callable[..., Sequence[torch.Tensor]],
    starts: Sequence[torch.Tensor],
    inputs: Sequence[torch.Tensor],
    length: int = 0,
) -> list[torch.Tensor]:
    """As ``scan``, with ``states = step(*states, *inputs[t])``. Without inputs, give ``length``."""
    length, tracer = len(inputs[0]) if inputs else length, recording_tracer()
    if tracer is None or length <= 1:
        history = [starts]
        for row in zip(*inputs, strict=True) if inputs else [()] * length:
            history.append(step(*history[-1], *row))
        stacks = [torch.stack(states) for states in zip(*history, strict=True)]
        return [stack.detach() for stack in stacks] if tracer else stacks
    program, firsts = tracer.program, [tracer.array(start) for start in starts]
    arrays = [tracer.array(values) if tracer.varies(values) else None for values in inputs]
    streams = Streams(tracer, length)
    if None in arrays:
        spread = (first.expand((length, *first.shape)) for first in firsts)
        everywhere = list(map(tracer.stand_in, starts, spread))
        with program.without_requirements(), streams:
            step(*everywhere, *inputs)
    streams.is_rehearsal = False
    results = [program.empty((length + 1, *first.shape)) for first in firsts]
    carries = [program.copy(first) for first in firsts]
    for result, carry in zip(results, carries, strict=True):
        program.store(result.select(0, 0), carry)
    with program.scan(length):
        rows = [
            x[:1] if array is None else tracer.stand_in(x[:1], array.stepping().unsqueeze(0))
            for x, array in zip(inputs, arrays, strict=True)
        ]
        before = list(map(tracer.stand_in, starts, (carry.unsqueeze(0) for carry in carries)))
        with streams if None in arrays else nullcontext():
            after = step(*before, *rows)
        states = [program.copy(tracer.array(state).select(0, 0)) for state in after]
        for result, carry, state in zip(results, carries, states, strict=True):
            program.store(result.slice(0, 1, None).stepping(), state)
            program.store(carry, state)
    return list(map(tracer.stand_in, starts, results))


def iterate(
    step: Callable[..., Sequence[torch.Tensor]],
    starts: Sequence[torch.Tensor],
    most: int,
    is_done: Callable[..., torch.Tensor] | None = None,
) -> Sequence[torch.Tensor]:
    """The last of ``states = step(*states)``, taken at least once. No gradient when compiled."""
    tracer = recording_tracer()
    if tracer is None:
        for _ in range(most):
            starts = step(*starts)
            if is_done is not None and is_done(*starts):
                break
        return starts
    program = tracer.program
    carries = [program.copy(tracer.array(start)) for start in starts]
    with program.scan(most if is_done is None else program.literal(most)) as length:
        after = step(*map(tracer.stand_in, starts, carries))
        states = [program.copy(tracer.array(state)) for state in after]
        if is_done is not None:
            program.store(length, tracer.array(is_done(*after)).where(0.0, float(most)))
        for carry, state in zip(carries, states, strict=True):
            program.store(carry, state)
    return list(map(tracer.stand_in, after, carries))


def recur(factor: torch.Tensor, term: torch.Tensor) -> torch.Tensor:
    """``y[t] = factor[t] y[t - 1] + term[t]`` from zero; no gradient.

    ``factor`` has the shape of ``term``, or one more axis to act as a matrix.
    """
    return _linked(factor[1:], term, reverse=False)


def _linked(links: torch.Tensor, term: torch.Tensor, reverse: bool) -> torch.Tensor:
    tracer = recording_tracer()
    if tracer is not None:
        result = rules_algebra.recurrence(tracer.array(links), tracer.array(term), reverse)
        return tracer.stand_in(term, result)
    order = slice(None, None, -1 if reverse else 1)
    first, *offsets = term.detach().unbind()[order]
    states = [first]
    for gain, offset in zip(links.detach().unbind()[order], offsets, strict=True):
        states.append(apply_factor(gain, states[-1]) + offset)
    return torch.stack(states[order])


def apply_factor(factor: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    if factor.dim() > values.dim():
        return (factor * values.unsqueeze(-2)).sum(-1)
    return factor * values


def recur_adjoint(factor: torch.Tensor, gradient: torch.Tensor) -> torch.Tensor:
    """Carries a gradient with respect to ``recur(factor, term)`` back to ``term``."""
    onward = factor[1:].mT if factor.dim() > gradient.dim() else factor[1:]
    return _linked(onward, gradient, reverse=True)


def call(
    tracer: Recorder, function: Function, pieces: Sequence[torch.Tensor]
) -> tuple[torch.Tensor, torch.Tensor]:
    """Calls ``function`` on the joined pieces from traced code. The caller keeps it alive."""
    program = tracer.program
    flat: list[Any] = [tracer.array(piece).reshape((piece.numel(),)) for piece in pieces]
    callee, argument = tracer.callee(function).source, concatenate(flat).source
    assert isinstance(callee, Buffer) and isinstance(argument, Buffer)
    result, value = Buffer(function.output_size), Buffer(1)
    program.statements.append(Call(callee, argument, result, value))
    zero = torch.zeros((), dtype=torch.float64)
    return (
        tracer.stand_in(zero, program.over(value, ())),
        tracer.stand_in(zero, program.over(result, (result.size,))),
    )
