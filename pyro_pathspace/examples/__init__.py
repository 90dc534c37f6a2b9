"""The models and data that the tests, benchmarks and tutorials share."""

from .paper import ou_bridge, survival, sv_year
from .real import coal, nile, rates, rough_volatility, sp500, theoph, veterans
from .simulated import double_well, fitzhugh, fractional_ou, population, predator_prey
from .workload import Workload

__all__ = [
    "Workload",
    "coal",
    "double_well",
    "fitzhugh",
    "fractional_ou",
    "nile",
    "ou_bridge",
    "population",
    "predator_prey",
    "rates",
    "rough_volatility",
    "sp500",
    "survival",
    "sv_year",
    "theoph",
    "veterans",
]
