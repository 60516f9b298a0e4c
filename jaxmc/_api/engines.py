"""The one place that names the engines."""

from jaxmc._particles.engine import ParticleEngine
from jaxmc._problem.engine import Engine, choose
from jaxmc._problem.options import Options
from jaxmc._problem.problem import Problem, refuse_traced

ENGINES: tuple[type[Engine], ...] = (ParticleEngine,)


def engine_for(problem: Problem, options: Options, key: object, devices: object) -> Engine:
    """The engine that is to answer."""
    refuse_traced(key)
    return choose([kind(options, key, devices) for kind in ENGINES], problem)
