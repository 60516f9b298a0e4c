"""Ways to compile an engine. Each program takes seconds to build, so the tests share them."""

import functools

import jax

from jaxmc._equation.inspection import inspect_model, observable_of
from jaxmc._equation.model import numeric
from jaxmc._interactions.base import sums_pairs
from jaxmc._methods.clouds import Clouds
from jaxmc._methods.layout import fixed_layout, roomy_layout, sizes_of
from jaxmc._methods.simulate import run_engine
from jaxmc._scheme.keys import key_words
from jaxmc._scheme.probes import Expectation

_QUICK = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _QUICK["xla_cpu_use_fusion_emitters"] = False


def quick_jit(function):
    """`jit` without the optimisations of machine code, which take far longer than one small run."""
    return jax.jit(function, compiler_options=_QUICK)


def _engine(model, plan, choose_layout):
    observable = observable_of(model, None)
    traits = inspect_model(numeric(model), observable)
    layout = choose_layout(plan, traits, sums_pairs(model.interaction, traits.state, plan.grid))

    def run(model, sizes, words):
        return run_engine(Clouds(model, observable, Expectation(), traits, layout, sizes), words)

    return layout, run


def run_fixed(model, plan, seed, block=None):
    """One run with its sizes compiled in, as in `simulate`."""
    layout, run = _engine(model, plan, functools.partial(fixed_layout, block=block))
    program = quick_jit(lambda model, words: run(model, sizes_of(plan, layout), words))
    return jax.device_get(program(numeric(model), key_words(seed)))


class Traced:
    """One program for every plan that fits a roomy layout, with the sizes as arguments, as in `solve`."""

    def __init__(self, model, largest):
        self.model = model
        self.layout, run = _engine(model, largest, roomy_layout)
        self.program = jax.jit(run)

    def arguments(self, plan, key, **changes):
        return numeric(self.model.replace(**changes)), sizes_of(plan, self.layout), key_words(key)

    def __call__(self, plan, key, **changes):
        return jax.device_get(self.program(*self.arguments(plan, key, **changes)))

    def path(self, plan, key, **changes):
        return self(plan, key, **changes).path.mass[: plan.finest_steps + 1]
