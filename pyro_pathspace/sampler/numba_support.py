"""What the integrator needs from Numba: calls by address, and a cache that cannot break a run."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from .. import cache

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
inlined = register_jitable(**_OPTIONS)


@intrinsic
def call_at(typing_context: Any, address: Any, x: Any, out: Any, work: Any) -> Any:
    """Calls ``double f(double *x, double *out, double *work)``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = ir.DoubleType().as_pointer()
        kind = ir.FunctionType(ir.DoubleType(), [pointer] * 3)
        x, out = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (1, 2))
        function = builder.inttoptr(args[0], kind.as_pointer())
        return builder.call(function, [x.data, out.data, builder.inttoptr(args[3], pointer)])

    return numba.float64(address, x, out, work), generate


@functools.cache
def compiled(function: Callable[..., Any], signature: str) -> Any:
    """Compiles on first use, through the per-user cache if that works."""
    config: Any = numba.config
    root, usual = cache.folder(), config.CACHE_DIR
    try:
        if root is not None:
            sources = (Path(path).read_text() for path in (inspect.getfile(function), __file__))
            folder = root / f"numba-{cache.key_for(*sources, numba.__version__)[:16]}"
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(exist_ok=True)
            config.CACHE_DIR = str(folder)
            try:
                return numba.njit(signature, cache=True, **_OPTIONS)(function)
            except Exception:  # Numba does not recover from a damaged file, so start it afresh
                for damaged in folder.rglob("*.nb[ci]"):
                    damaged.unlink()
    except OSError:
        pass
    finally:
        config.CACHE_DIR = usual
    return numba.njit(signature, **_OPTIONS)(function)
