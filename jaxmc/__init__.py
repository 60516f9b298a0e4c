"""Solve McKean-Vlasov (mean-field) SDEs to a tolerance, with a true error bar."""

from jaxmc._equation.initial import Normal, Samples, Uniform
from jaxmc._equation.model import Model
from jaxmc._equation.plan import Plan
from jaxmc._errors import ConvergenceWarning, ModelError, SolveError
from jaxmc._interactions.kernel import Kernel
from jaxmc._interactions.moments import Moments
from jaxmc._interactions.tail import Tail
from jaxmc._methods.simulate import Run, simulate
from jaxmc._version import __version__
from jaxmc import models
