"""Compiles a torch function of one flat vector to native code. Knows nothing of Pyro or paths."""

from .function import Function, NativeFunction, PythonFunction
from .ir import Unsupported
from .tracer import Tracer, active_tracer

__all__ = ["Function", "NativeFunction", "PythonFunction", "Tracer", "Unsupported", "active_tracer"]
