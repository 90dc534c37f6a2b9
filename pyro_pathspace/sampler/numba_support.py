"""What the integrator needs from Numba: calls by address, and a cache that cannot break a run."""

from __future__ import annotations

import functools
import inspect
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from .. import cache
from ..compiler.function import SIGNATURE

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
inlined = register_jitable(**_OPTIONS)


@intrinsic
def _call_at(typing_context: Any, address: Any, x: Any, out: Any, work: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.DoubleType(), [pointer] * 3)
        x, out = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (1, 2))
        function = builder.inttoptr(args[0], kind.as_pointer())
        return builder.call(function, [x.data, out.data, builder.inttoptr(args[3], pointer)])

    return numba.float64(address, x, out, work), generate


def _call_from_python(address: int, x: Any, out: Any, work: int) -> float:
    return float(SIGNATURE(address)(x.ctypes.data, out.ctypes.data, work))


_config: Any = numba.config
call_at: Any = _call_from_python if _config.DISABLE_JIT else _call_at
"""Calls ``double f(double *x, double *out, double *work)``."""


@functools.cache
def compiled(function: Callable[..., Any], signature: str) -> Any:
    """Compiles on first use, through the per-user cache if that works."""
    if _config.DISABLE_JIT:
        warnings.warn(
            "NUMBA_DISABLE_JIT is set, so the integrator runs slowly in Python.", stacklevel=2
        )
        return function
    root, usual = cache.folder(), _config.CACHE_DIR
    try:
        if root is not None:
            sources = (
                Path(path).read_text("utf-8") for path in (inspect.getfile(function), __file__)
            )
            folder = root / f"numba-{cache.key_for(*sources, numba.__version__)[:16]}"
            folder.mkdir(mode=0o700, exist_ok=True)
            # Closed to others altogether, so that the umask of Numba's own files does not matter.
            if cache.is_private(folder) and (
                sys.platform == "win32" or not folder.stat().st_mode & 0o077
            ):
                _config.CACHE_DIR = str(folder)
                try:
                    return numba.njit(signature, cache=True, **_OPTIONS)(function)
                except Exception:  # Numba does not recover from a damaged file, so start it afresh
                    for damaged in folder.rglob("*.nb[ci]"):
                        damaged.unlink()
    except OSError:
        pass
    finally:
        _config.CACHE_DIR = usual
    return numba.njit(signature, **_OPTIONS)(function)
