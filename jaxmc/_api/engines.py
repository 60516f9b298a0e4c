"""The one place that names the engines."""

import contextlib

from jaxmc._density.engine import DensityEngine
from jaxmc._jax.devices.programs import precision
from jaxmc._particles.engine import ParticleEngine
from jaxmc._problem.engine import Engine, choose
from jaxmc._problem.options import DENSITY_METHOD, Options
from jaxmc._problem.problem import Problem, refuse_traced

ENGINES: tuple[type[Engine], ...] = (ParticleEngine, DensityEngine)


def precision_for(options: Options) -> contextlib.AbstractContextManager[object]:
    """The precision to trace and solve in. A density needs float64, and the model's numbers unrounded."""
    return precision(True) if options.method == DENSITY_METHOD else contextlib.nullcontext()


def engine_for(problem: Problem, options: Options, key: object, devices: object) -> Engine:
    """The engine that is to answer."""
    refuse_traced(key)
    kinds = [kind for kind in ENGINES if options.method in kind.methods]
    return choose([kind(options, key, devices) for kind in kinds], problem)
