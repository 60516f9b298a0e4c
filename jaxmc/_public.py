"""The names that the package exports."""

from jaxmc import models
from jaxmc._api.calibrate import Calibration, calibrate
from jaxmc._api.law import Law, solve_law
from jaxmc._api.load import load
from jaxmc._api.solution import Solution
from jaxmc._api.solve import solve
from jaxmc._equation.initial import Normal, Samples, Transformed, Uniform
from jaxmc._equation.model import Model
from jaxmc._equation.plan import Plan
from jaxmc._errors import ConvergenceWarning, ModelError, SolveError
from jaxmc._events.jumps import Jumps
from jaxmc._events.walls import Absorb, Periodic, Reflect, Reset
from jaxmc._interactions.conditional import Conditional
from jaxmc._interactions.convolution import Convolution
from jaxmc._interactions.density import Density
from jaxmc._interactions.flux import Flux
from jaxmc._interactions.kernel import Kernel
from jaxmc._interactions.moments import Moments
from jaxmc._interactions.tail import Tail
from jaxmc._methods.simulate import Run, simulate
from jaxmc._version import __version__

__all__ = [
    "Absorb",
    "Calibration",
    "Conditional",
    "ConvergenceWarning",
    "Convolution",
    "Density",
    "Flux",
    "Jumps",
    "Kernel",
    "Law",
    "Model",
    "ModelError",
    "Moments",
    "Normal",
    "Periodic",
    "Plan",
    "Reflect",
    "Reset",
    "Run",
    "Samples",
    "Solution",
    "SolveError",
    "Tail",
    "Transformed",
    "Uniform",
    "__version__",
    "calibrate",
    "load",
    "models",
    "simulate",
    "solve",
    "solve_law",
]
