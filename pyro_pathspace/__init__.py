"""Mesh-free Bayesian inference for SDE models in Pyro."""

from .comparison.backtest import backtest
from .comparison.evidence import evidence
from .kernel.kernels import PathspaceHMC, PathspaceIndependence, PathspaceMALA, PathspaceRWM
from .modelling.brownian import BrownianPathPrior
from .modelling.diffusion import Diffusion
from .modelling.fractional import fractional_motion
from .modelling.functionals import girsanov, ito_integral, time_integral
from .modelling.grid import TimeGrid
from .modelling.lamperti import LogLamperti, SqrtLamperti
from .modelling.observations import EventTimes, PoissonProcess, VolatilityReturns
from .modelling.reparam import DiffusionReparam
from .warmup.sequence import ConvergenceWarning
from .workflow.approximate import approximate
from .workflow.chains import run_chains
from .workflow.export import to_arviz
from .workflow.forecast import forecast
from .workflow.mesh_check import check_mesh
from .workflow.plot import plot_path
from .workflow.summary import summary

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
    "approximate",
    "backtest",
    "check_mesh",
    "evidence",
    "forecast",
    "fractional_motion",
    "girsanov",
    "ito_integral",
    "plot_path",
    "run_chains",
    "summary",
    "time_integral",
    "to_arviz",
]
