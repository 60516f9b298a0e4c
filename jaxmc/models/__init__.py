"""The catalogue. Each function returns a `Model` with a default observable, and is a short example.

In the equations, Y is an independent copy of X. Models that differ only in their parameters share
their functions, and so one compiled program.
"""

from jaxmc.models._events import contagion, epidemic, integrate_and_fire
from jaxmc.models._local import local_stochastic_volatility, systemic_risk, vortex
from jaxmc.models._paper import burgers, kuramoto, polynomial
from jaxmc.models._scalar import aggregation, double_well
from jaxmc.models._vector import cucker_smale, fitzhugh_nagumo, geometric, linear, oscillators

__all__ = [
    "aggregation",
    "burgers",
    "contagion",
    "cucker_smale",
    "double_well",
    "epidemic",
    "fitzhugh_nagumo",
    "geometric",
    "integrate_and_fire",
    "kuramoto",
    "linear",
    "local_stochastic_volatility",
    "oscillators",
    "polynomial",
    "systemic_risk",
    "vortex",
]
