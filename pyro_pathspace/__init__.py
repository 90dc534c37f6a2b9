"""Mesh-free Bayesian inference for SDE models in Pyro."""

from .kernel.kernels import PathspaceHMC, PathspaceIndependence, PathspaceMALA, PathspaceRWM
from .modelling.brownian import BrownianPathPrior
from .modelling.diffusion import Diffusion
from .modelling.functionals import girsanov, ito_integral, time_integral
from .modelling.grid import TimeGrid
from .modelling.lamperti import LogLamperti, SqrtLamperti
from .modelling.observations import EventTimes, PoissonProcess, VolatilityReturns
from .modelling.reparam import DiffusionReparam
from .sampler.warmup import ConvergenceWarning

__all__ = [
    "BrownianPathPrior",
    "ConvergenceWarning",
    "Diffusion",
    "DiffusionReparam",
    "EventTimes",
    "LogLamperti",
    "PathspaceHMC",
    "PathspaceIndependence",
    "PathspaceMALA",
    "PathspaceRWM",
    "PoissonProcess",
    "SqrtLamperti",
    "TimeGrid",
    "VolatilityReturns",
    "girsanov",
    "ito_integral",
    "time_integral",
]
