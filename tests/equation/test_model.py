import dataclasses
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import Kernel, Model, ModelError, Moments, Normal, Plan, Tail, simulate
from jaxmc._equation.inspection import inspect_model
from jaxmc._equation.model import numeric

MODEL = Model(
    interaction=Moments(lambda y, p: y),
    drift=lambda t, x, m, p: m - x,
    diffusion=lambda t, x, m, p: 1.0,
    initial=[0.0, 1.0],
    horizon=1.0,
    params={"rate": 1.0},
)


def traits(**changes):
    return inspect_model(numeric(MODEL.replace(**changes)), jnp.sum)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": 1.0}, r"drift must be a function of \(t, x, m, p\)"),
        ({"drift": lambda x, m: x}, r"drift takes \(x, m\).*lambda t, x, m, p"),
        ({"drift": lambda t, x, m, p: x if x[0] > 0 else -x}, r"drift uses a Python `if`.*jnp\.where"),
        ({"drift": lambda t, x, m, p: np.sin(x)}, r"drift calls NumPy.*jax\.numpy"),
        ({"drift": lambda t, x, m, p: math.exp(t) * x}, r"drift needs a plain Python number.*jax\.numpy"),
        ({"drift": lambda t, x, m, p: None}, "drift must return a number or an array"),
        ({"drift": lambda t, x, m, p: 1j * x}, "drift returns complex numbers"),
        ({"drift": lambda t, x, m, p: jnp.zeros(3)}, r"drift returns shape \(3,\).*shape \(2,\)"),
        ({"drift": lambda t, x, m, p: x[0]}, r"drift returns shape \(\).*one number for each component"),
        ({"drift": lambda t, x, m, p: p["rat"] * x}, "drift failed with KeyError: 'rat'.*'rate'"),
        ({"diffusion": lambda t, x, m, p: jnp.ones(3)}, r"diffusion returns shape \(3,\).*\(2, r\)"),
        ({"diffusion": lambda t, x, m, p: jnp.ones((3, 2))}, r"diffusion returns shape \(3, 2\)"),
        ({"interaction": lambda y, p: y}, "Wrap a function of .* in Moments"),
        ({"interaction": Moments(lambda y: y)}, r"Moments takes \(y\).*lambda y, p"),
        ({"interaction": Kernel(lambda x, y: y)}, r"Kernel takes \(x, y\).*lambda x, y, p"),
        ({"interaction": Tail()}, "Tail works on one component"),
        ({"initial": math.nan}, "initial must be finite"),
        ({"initial": "zero"}, "initial must be a real number"),
        ({"initial": np.zeros((5, 2))}, r"shape \(5, 2\).*jaxmc\.Samples"),
        ({"initial": lambda key: 0.0}, r"initial takes \(key\).*lambda key, p"),
        ({"horizon": 0}, "horizon must be one positive"),
        ({"horizon": math.inf}, "horizon must be one positive, finite"),
        ({"horizon": [1, 2]}, "horizon must be one positive"),
        ({"params": {"rate": "fast"}}, r"params\['rate'\] is 'fast'.*close over"),
        ({"params": {"rate": math.nan}}, r"params\['rate'\] holds NaN"),
        ({"observable": lambda x, p: x}, r"observable takes \(x, p\).*lambda x:"),
        ({"observable": lambda x: x[:0]}, "observable returns an empty array"),
        ({"guess": lambda key, t, p: t}, r"guess returns shape \(\).*shape \(2,\)"),
        ({"horizen": 2.0}, "Did you mean 'horizon'"),
    ],
)
def test_a_bad_model_names_the_function_and_the_fix(changes, message):
    with pytest.raises(ModelError, match=message):
        simulate(MODEL.replace(**changes), None, Plan("particles", steps=1, particles=1), 0)


@pytest.mark.parametrize(("shape", "noises"), [((), 2), ((2,), 2), ((2, 1), 1), ((2, 5), 5)])
def test_the_shape_of_the_diffusion_counts_the_brownian_motions(shape, noises):
    assert traits(diffusion=lambda t, x, m, p: np.ones(shape)).noises == noises


def test_tracing_finds_whether_time_matters():
    assert not traits().uses_time
    assert traits(diffusion=lambda t, x, m, p: t).uses_time


def test_a_fingerprint_follows_what_is_computed_and_not_the_parameters():
    def with_constant(constant, **changes):
        return traits(drift=lambda t, x, m, p: np.array(constant) * x, **changes).fingerprint

    assert with_constant([1.0, 2.0]) == with_constant([1.0, 2.0], params={"rate": 5}, horizon=3)
    assert with_constant([1.0, 2.0]) != with_constant([1.0, 3.0])


def test_a_model_is_an_immutable_pytree_of_its_numbers():
    model = MODEL.replace(initial=Normal(2, 3), horizon=4)
    assert jax.tree.leaves(model) == [1, 4, 2, 3]
    assert jax.tree.map(lambda leaf: -leaf, model).horizon == -4
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.horizon = 2.0


def test_parameters_become_float_arrays_except_for_indices_and_flags():
    params = numeric(MODEL.replace(params=(2, [[1, 2]], np.ones(2), np.arange(2), True))).params
    chex.assert_type(list(params), [np.float32, np.float32, np.float32, np.int32, np.bool_])
    chex.assert_shape(params[1], (1, 2))


@pytest.mark.parametrize("value", [[1, 2], [[1.0, 2.0], [3.0, 4.0]], [np.ones(2), np.ones(3)], [{"a": 1.0}]])
def test_a_list_of_parameters_means_the_same_under_jit(value):
    model = MODEL.replace(params={"value": value})
    plain, traced = numeric(model).params, jax.jit(lambda model: numeric(model).params)(model)
    chex.assert_trees_all_equal(plain, traced)
    chex.assert_trees_all_equal_dtypes(plain, traced)
