"""The names that the package exports."""

from jaxmc import models
from jaxmc._api.calibrate import Calibration, calibrate
from jaxmc._api.law import Law, solve_law
from jaxmc._api.load import load
from jaxmc._api.solution import Solution
from jaxmc._api.solve import solve
from jaxmc._errors import ConvergenceWarning, ModelError, SolveError
from jaxmc._model.events.jumps import Jumps
from jaxmc._model.events.walls import Absorb, Periodic, Reflect, Reset
from jaxmc._model.initial import Normal, Samples, Transformed, Uniform
from jaxmc._model.interactions.conditional import Conditional
from jaxmc._model.interactions.convolution import Convolution
from jaxmc._model.interactions.density import Density
from jaxmc._model.interactions.flux import Flux
from jaxmc._model.interactions.kernel import Kernel
from jaxmc._model.interactions.moments import Moments
from jaxmc._model.interactions.tail import Tail
from jaxmc._model.model import Model
from jaxmc._particles.methods.simulate import Run, simulate
from jaxmc._problem.plan import Plan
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
