"""Ways to compile a method. Each program takes seconds to build, so the tests share them."""

import jax
import numpy as np
from scipy import stats

from jaxmc._jax.devices.hardware import ACCELERATOR, Hardware
from jaxmc._jax.keys import key_data_of
from jaxmc._model.freezing import freeze
from jaxmc._particles.methods.clouds import Clouds
from jaxmc._particles.methods.layout import fixed_layout, padded_layout, sizes_of
from jaxmc._particles.methods.simulate import run_method
from jaxmc._particles.scheme.keys import Seed, seeds
from jaxmc._particles.scheme.probes import Expectation
from tests.truth import FALSE_ALARM

_QUICK = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _QUICK["xla_cpu_use_fusion_emitters"] = False


def quick_jit(function):
    """`jit` without the optimisations of machine code, which take far longer than one small run."""
    return jax.jit(function, compiler_options=_QUICK)


def as_accelerator():
    """The CPU, used as a GPU would be."""
    return Hardware(Hardware.of().devices, ACCELERATOR)


def seed_of(key, replicate=0):
    return Seed(*(part[0] for part in seeds(np.asarray(key_data_of(key)), np.array([replicate]))))


def _knots(equation):
    return np.array([0, equation.horizon], equation.horizon.dtype)


def run_fixed(model, plan, key, block=None, hardware=None):
    """One run with its sizes compiled in, as in `simulate`."""
    equation = freeze(model, None)
    layout = fixed_layout(plan, equation, hardware or Hardware.of(), block)
    sizes = sizes_of(plan, layout, _knots(equation))
    program = quick_jit(lambda one, seed: run_method(Clouds(one, Expectation(), layout, sizes, seed)))
    return jax.device_get(program(equation, seed_of(key)))


class Traced:
    """One program for every plan that fits a padded layout, with the sizes as arguments, as in `solve`."""

    def __init__(self, model, largest, hardware=None):
        self.model, self.equation = model, freeze(model, None)
        self.layout = layout = padded_layout(largest, self.equation, hardware or Hardware.of())
        self.program = jax.jit(lambda one, *rest: run_method(Clouds(one, Expectation(), layout, *rest)))

    def arguments(self, plan, **changes):
        equation = freeze(self.model.replace(**changes), None) if changes else self.equation
        return equation, sizes_of(plan, self.layout, _knots(equation))

    def replicates(self, plan, count, key=0, **changes):
        """Outcomes, stacked."""
        arguments = self.arguments(plan, **changes)
        runs = jax.device_get([self.program(*arguments, seed_of(key, number)) for number in range(count)])
        return jax.tree.map(lambda *parts: np.stack(parts), *runs)

    def __call__(self, plan, key, **changes):
        return jax.tree.map(lambda stacked: stacked[0], self.replicates(plan, 1, key, **changes))

    def path(self, plan, key, **changes):
        return self(plan, key, **changes).path.mass[: plan.finest_steps + 1]

    def values(self, plan, count=16, key=0, **changes):
        """At the horizon, by replicate and entry."""
        outcomes = self.replicates(plan, count, key, **changes)
        return outcomes.by_iteration.mass[:, plan.iterations - 1].astype(float)


def margin(samples):
    """Half the width of an interval for the mean that misses once in 10,000 times."""
    return stats.t.isf(FALSE_ALARM / 2, len(samples) - 1) * stats.sem(samples)


def assert_mean_is(samples, expected, sharper_than):
    """To within the samples' own noise and float32's rounding, which must be small enough to tell."""
    allowed = margin(np.asarray(samples, float)) + 2e-6 * np.maximum(np.abs(expected), 1)
    assert np.all(allowed < sharper_than), f"the test is too noisy to show anything: {allowed}"
    np.testing.assert_array_less(np.abs(np.mean(samples, 0) - expected), allowed)


def assert_order(coarse, fine, truth, order):
    """With four times the steps, the bias falls by more than 4^(order - ¼), whatever the noise did."""
    (large, slack), (small, fine_slack) = (
        (np.abs(np.mean(samples, 0) - truth), margin(samples)) for samples in (coarse, fine)
    )
    np.testing.assert_array_less(
        4 ** (order - 0.25) * (small + fine_slack), large - slack, f"biases {large}, {small}"
    )
