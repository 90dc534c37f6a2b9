"""The Hartley transform: a real Fourier transform that is its own adjoint.

Compiled, it is Stockham's FFT, with Bluestein's chirp for lengths that have a large prime factor.
"""

from __future__ import annotations

import cmath
import itertools
from typing import Any

import numpy as np
import torch

from .loops import recording_tracer
from .program import Array
from .rules_layout import concatenate
from .strides import row_major

Complex = tuple[Array, Array]
_RADICES = (4, 2, 3, 5, 7)


def hartley(values: torch.Tensor) -> torch.Tensor:
    """``y[k] = Σ x[j] (cos + sin)(2π j k / n)`` over the last axis, whose length is even."""
    return _Hartley.apply(values)  # type: ignore[no-any-return]


class _Hartley(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: torch.Tensor) -> torch.Tensor:
        tracer = recording_tracer()
        if tracer is not None and tracer.varies(values):
            return tracer.stand_in(values, _of_real(tracer.array(values)))
        spectrum = torch.fft.fft(values)
        return spectrum.real - spectrum.imag  # type: ignore[no-any-return]

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> torch.Tensor:
        return hartley(gradient)


def _of_real(x: Array) -> Array:
    """Even and odd entries go through one complex transform of half the length."""
    half = x.shape[-1] // 2
    real, imaginary = _transform((x.slice(-1, 0, None, 2), x.slice(-1, 1, None, 2)))
    result, angles = x.program.empty(x.shape), np.pi * np.arange(half) / half
    for start, stop in ((0, 1), (1, half)):
        a, b = (part.slice(-1, start, stop) for part in (real, imaginary))
        c, d = a.flip(-1), b.flip(-1)
        cos, sin = (x.program.constant(0.5 * f(angles[start:stop])) for f in (np.cos, np.sin))
        even, odd = (a + c - b + d) * 0.5, (a + b - c + d) * cos + (b + c + d - a) * sin
        x.program.store(result.slice(-1, start, stop), even + odd)
        x.program.store(result.slice(-1, half + start, half + stop), even - odd)
    return result


def _radices(length: int) -> list[int] | None:
    found = []
    for radix in _RADICES:
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found[::-1] if length == 1 else None


def _transform(z: Complex) -> Complex:
    *batch, length = z[0].shape
    radices = _radices(length)
    if radices is None:
        return _by_convolution(z)
    # Each row of (done, left) holds one frequency of transforms of length `done`.
    parts, done = [part.unsqueeze(-2) for part in z], 1
    for radix in radices:
        left = length // done // radix
        inputs = []
        for j in range(radix):
            real, imaginary = (part.slice(-1, j * left, (j + 1) * left) for part in parts)
            twiddle = np.exp(-2j * np.pi * j * np.arange(done) / (done * radix))[:, None]
            inputs.append(_times((real, imaginary), twiddle))
        strides = row_major([*batch, length])[:-1]
        strides += (left, 1) if left > done * radix else (1, done * radix)
        parts = [z[0].program.empty((*batch, done * radix, left), strides) for _ in z]
        for q, output in enumerate(_butterfly(inputs)):
            for part, values in zip(parts, output, strict=True):
                part.program.store(part.slice(-2, q * done, (q + 1) * done), values)
        done *= radix
    return parts[0].select(-1, 0), parts[1].select(-1, 0)


def _butterfly(inputs: list[Complex]) -> list[Complex]:
    count = len(inputs)
    if count % 2 == 0:
        even, odd = _butterfly(inputs[::2]), _butterfly(inputs[1::2])
        odd = [(b, -a) if k else (a, b) for k, (a, b) in enumerate(odd)]
        pairs = list(zip(even, odd, strict=True))
        return [(a + c, b + d) for (a, b), (c, d) in pairs] + [
            (a - c, b - d) for (a, b), (c, d) in pairs
        ]
    outputs = []
    for q in range(count):
        real, imaginary = inputs[0]
        for j in range(1, (count + 1) // 2):
            (a, b), (c, d) = inputs[j], inputs[count - j]
            turn = cmath.exp(2j * cmath.pi * (j * q % count) / count)
            real, imaginary = real + (a + c) * turn.real, imaginary + (b + d) * turn.real
            if q:
                real, imaginary = real + (b - d) * turn.imag, imaginary - (a - c) * turn.imag
        outputs.append((real, imaginary))
    return outputs


def _times(z: Complex, factors: np.ndarray) -> Complex:
    if (factors == 1).all():
        return z
    real, imaginary = (z[0].program.constant(part.copy()) for part in (factors.real, factors.imag))
    return z[0] * real - z[1] * imaginary, z[0] * imaginary + z[1] * real


def _by_convolution(z: Complex) -> Complex:
    *batch, length = z[0].shape
    size = next(n for n in itertools.count(2 * length - 1) if n % 7 and _radices(n))
    chirp = np.exp(-1j * np.pi * (np.arange(length) ** 2 % (2 * length)) / length)
    kernel = np.concatenate([chirp, np.zeros(size - 2 * length + 1), chirp[:0:-1]]).conj()
    zeros = z[0].program.literal(0.0, (*batch, size - length))
    real, imaginary = (concatenate([part, zeros], -1) for part in _times(z, chirp))
    real, imaginary = _times(_transform((real, imaginary)), np.fft.fft(kernel) / size)
    imaginary, real = _transform((imaginary, real))  # swapping the parts inverts the transform
    return _times((real.slice(-1, 0, length), imaginary.slice(-1, 0, length)), chirp)
