"""Compiles a torch function of one flat vector to native code. Knows nothing of Pyro or paths."""

from .blame import on_behalf_of
from .function import Function, NativeFunction, PythonFunction
from .ir import Unsupported
from .recorder import Recorder, active_tracer
from .tracer import Tracer

__all__ = [
    "Function",
    "NativeFunction",
    "PythonFunction",
    "Recorder",
    "Tracer",
    "Unsupported",
    "active_tracer",
    "on_behalf_of",
]
