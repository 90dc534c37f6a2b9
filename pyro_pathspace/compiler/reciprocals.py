"""Replaces a loop's divisions, which are slow, by products with as few reciprocals as will do."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

from .instructions import Instructions
from .ir import Access, Assign


def divisor_of(line: Assign) -> Access | None:
    """If its reciprocal may stand in for it."""
    last = line.operands[-1]
    return last if line.op == "div" and not line.exact and isinstance(last, Access) else None


class Reciprocals:
    """A normal density and its gradient divide by ``s``, ``2 s`` and ``2 s²``: one will do."""

    def __init__(
        self, lines: Sequence[Assign], code: Instructions, value_of: Callable[[Access], str]
    ) -> None:
        self._code, self._value_of = code, value_of
        self._divisors = Counter(map(divisor_of, lines))
        self._factors: dict[Access, Sequence[Access | float]] = {}
        """Of the products whose factors' reciprocals are needed anyway."""
        for line in lines:
            if line.op == "mul" and not line.reduce and all(map(self._is_free, line.operands)):
                self._factors[line.target] = line.operands
        self._shared = {factor for factors in self._factors.values() for factor in factors}
        self._known: dict[Access, str] = {}

    def _is_free(self, factor: Access | float) -> bool:
        if isinstance(factor, float):
            return 1e-100 < abs(factor) < 1e100
        return factor in self._divisors or factor in self._factors

    def saves_a_division(self, divisor: Access) -> bool:
        is_related = divisor in self._known or divisor in self._factors or divisor in self._shared
        return is_related or self._divisors[divisor] > 1

    def of(self, divisor: Access | float) -> str:
        code = self._code
        if isinstance(divisor, float):
            return code.real(1 / divisor)
        if divisor not in self._known:
            self._known[divisor] = (
                code.operation("mul", [*map(self.of, self._factors[divisor])])
                if divisor in self._factors
                else code.operation("div", [code.real(1.0), self._value_of(divisor)])
            )
        return self._known[divisor]
