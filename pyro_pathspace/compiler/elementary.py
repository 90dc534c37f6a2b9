"""LLVM text for elementary functions that take vectors."""

from __future__ import annotations

import functools
import math
import re
import struct

_LN2_HIGH = 0.693147180369123816490  # few bits, so that its integer multiples are exact
_LN2_LOW = 1.90821492927058770002e-10
_HALF_PI = math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33  # its three parts
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits


def bits(value: float) -> int:
    return int(struct.unpack("<Q", struct.pack("<d", value))[0])


def number(value: float) -> str:
    return f"0x{bits(value):016X}"


def _polynomial(coefficients: list[float], variable: str, result: str = "%poly") -> str:
    """Estrin's scheme, whose chain of dependent operations is short."""
    lines: list[str]
    terms, lines, power = [number(c) for c in coefficients], [], variable
    while len(terms) > 1:
        paired = []
        for low, high in zip(terms[::2], terms[1::2], strict=False):
            name = result if len(terms) == 2 else f"{result}{len(lines)}"
            lines.append(f"{name}.m = fmul contract double {high}, {power}")
            lines.append(f"{name} = fadd contract double {name}.m, {low}")
            paired.append(name)
        terms = paired + terms[2 * len(paired) :]
        before, power = power, f"{result}.power{len(terms)}"
        lines.append(f"{power} = fmul double {before}, {before}")
    return "\n".join(lines)


# exp(x) = 2^k exp(r), |r| <= ln(2)/2. 2^k comes in two factors to reach subnormals and infinity.
_EXP = f"""
define internal double @exp.LANES(double %x) alwaysinline {{
%big = fcmp olt double 710.0, %x
%x1 = select i1 %big, double 710.0, double %x
%small = fcmp ogt double -746.0, %x1
%x2 = select i1 %small, double -746.0, double %x1
%scaled = fmul contract double %x2, {number(1 / math.log(2))}
%shifted = fadd contract double %scaled, {number(_ROUNDER + 2046)}
%k = fsub double %shifted, {number(_ROUNDER + 2046)}
%high = fmul contract double %k, {number(_LN2_HIGH)}
%r1 = fsub contract double %x2, %high
%low = fmul contract double %k, {number(_LN2_LOW)}
%r = fsub contract double %r1, %low
{_polynomial([1 / math.factorial(n) for n in range(13)], "%r")}
%both = bitcast double %shifted to i64
%half = lshr i64 %both, 1
%rest = sub i64 %both, %half
%e1 = shl i64 %half, 52
%e2 = shl i64 %rest, 52
%f1 = bitcast i64 %e1 to double
%f2 = bitcast i64 %e2 to double
%y1 = fmul double %poly, %f1
%y = fmul double %y1, %f2
ret double %y
}}
"""

# log(x) = k ln(2) + 2 artanh(s), s = (m - 1)/(m + 1), with m = x/2^k within sqrt(2) of one.
_LOG = f"""
define internal double @log.LANES(double %x) alwaysinline {{
%tiny = fcmp olt double %x, {number(2.0**-1022)}
%raised = fmul double %x, {number(2.0**54)}
%normal = select i1 %tiny, double %raised, double %x
%bias = select i1 %tiny, double {number(2.0**52 + 1077)}, double {number(2.0**52 + 1023)}
%raw = bitcast double %normal to i64
%moved = add i64 %raw, {bits(1.0) - bits(math.sqrt(0.5))}
%exponent = lshr i64 %moved, 52
%tagged = or i64 %exponent, {bits(2.0**52)}
%biased = bitcast i64 %tagged to double
%k = fsub double %biased, %bias
%fraction = and i64 %moved, {2**52 - 1}
%mantissa = add i64 %fraction, {bits(math.sqrt(0.5))}
%m = bitcast i64 %mantissa to double
%above = fsub double %m, 1.0
%below = fadd double %m, 1.0
%s = fdiv double %above, %below
%z = fmul double %s, %s
{_polynomial([2 / (2 * n + 1) for n in range(10)], "%z")}
%series = fmul contract double %s, %poly
%whole = fmul contract double %k, {number(math.log(2))}
%y = fadd contract double %whole, %series
%finite = fcmp olt double %x, {number(math.inf)}
%y1 = select i1 %finite, double %y, double %x
%zero = fcmp oeq double %x, 0.0
%edge = select i1 %zero, double {number(-math.inf)}, double {number(math.nan)}
%outside = fcmp ole double %x, 0.0
%y2 = select i1 %outside, double %edge, double %y1
ret double %y2
}}
"""


def _sine(name: str, quarter_turns: int) -> str:
    """Of ``x = k π/2 + r``, and so many more. A huge ``x`` is left to the C library."""
    return f"""
define internal double @{name}.LANES(double %x) alwaysinline {{
%scaled = fmul double %x, {number(2 / math.pi)}
%shifted = fadd double %scaled, {number(_ROUNDER)}
%minus = fsub double {number(_ROUNDER)}, %shifted
%r1 = call double @llvm.fma(double %minus, double {number(_HALF_PI[0])}, double %x)
%r2 = call double @llvm.fma(double %minus, double {number(_HALF_PI[1])}, double %r1)
%r = call double @llvm.fma(double %minus, double {number(_HALF_PI[2])}, double %r2)
%z = fmul double %r, %r
{_polynomial([(-1) ** n / math.factorial(2 * n + 1) for n in range(9)], "%z", "%ratio")}
{_polynomial([(-1) ** n / math.factorial(2 * n) for n in range(9)], "%z", "%cos")}
%sin = fmul double %r, %ratio
%k = bitcast double %shifted to i64
%quadrant = add i64 %k, {quarter_turns}
%low = and i64 %quadrant, 1
%odd = icmp ne i64 %low, 0
%high = and i64 %quadrant, 2
%below = icmp ne i64 %high, 0
%size = select i1 %odd, double %cos, double %sin
%negated = fneg double %size
%y = select i1 %below, double %negated, double %size
%magnitude = call double @llvm.fabs(double %x)
%huge = fcmp ogt double %magnitude, {number(1e14)}
%lanes = bitcast i1 %huge to iLANES
switch iLANES %lanes, label %library [iLANES 0, label %usual]
library:
%exact = call double @llvm.{name}(double %x) cold
ret double %exact
usual:
ret double %y
}}
"""


@functools.cache
def _widened(text: str, lanes: int) -> str:
    """The definition of a function of one double, for vectors of so many."""

    def widen(line: str) -> str:
        if line.startswith("switch"):
            return line
        kind = "double" if "double" in line else "i64"
        line = re.sub(r"(?<= )(0x\w+|-?\d[\d.]*)(?=,|$)", rf"splat ({kind} \1)", line)
        return re.sub(r"(?<!splat \()\b(double|i64|i1)\b", rf"<{lanes} x \1>", line)

    lines = text.replace("LANES", str(lanes)).splitlines()
    return "\n".join(map(widen, lines) if lanes > 1 else lines)


_TEXTS = {"exp": _EXP, "log": _LOG, "sin": _sine("sin", 0), "cos": _sine("cos", 1)}
ELEMENTARY = {name: functools.partial(_widened, text) for name, text in _TEXTS.items()}
