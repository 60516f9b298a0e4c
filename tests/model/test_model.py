import dataclasses
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import interp1d

from jaxmc import Absorb, Flux, Jumps, Kernel, Model, ModelError, Moments, Normal, Reflect, Tail
from jaxmc._model.freezing import freeze, param_leaves

MODEL = Model(
    interaction=Moments(lambda y, p: y),
    drift=lambda t, x, m, p: m - x,
    diffusion=lambda t, x, m, p: 1.0,
    initial=[0.0, 1.0],
    horizon=1.0,
    params={"rate": 1.0},
)


def arguments(equation):
    return 0.0, np.ones(2), [np.zeros(shape) for shape in equation.traits.field.shapes], equation.params


def traits(**changes):
    return freeze(MODEL.replace(**changes), jnp.sum).traits


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drift": 1.0}, r"drift must be a function of \(t, x, m, p\)"),
        ({"drift": lambda x, m: x}, r"drift takes \(x, m\).*lambda t, x, m, p"),
        ({"drift": lambda t, x, m, p: x if x[0] > 0 else -x}, r"drift uses a Python `if`.*jnp\.where"),
        ({"drift": lambda t, x, m, p: np.sin(x)}, r"drift calls NumPy.*jax\.numpy"),
        ({"drift": lambda t, x, m, p: math.exp(t) * x}, r"drift needs a plain Python number.*jax\.numpy"),
        ({"drift": lambda t, x, m, p: None}, "drift must return a number or an array"),
        ({"drift": lambda t, x, m, p: jax.lax.complex(x, x)}, "drift returns complex numbers"),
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
        ({"horizon": math.nan}, "horizon must be one positive"),
        ({"horizon": [1, 2]}, "horizon must be one positive"),
        ({"params": {"rate": math.nan}}, r"params\['rate'\] holds NaN"),
        ({"observable": lambda x, p: x}, r"observable takes \(x, p\).*lambda x:"),
        ({"observable": lambda x: x[:0]}, "observable returns an empty array"),
        ({"guess": lambda key, t, p: t}, r"guess returns shape \(\).*shape \(2,\)"),
        ({"rate": 2.0}, r"'rate' is in params.*params=model.params \| \{'rate'"),
        ({"drift": lambda t, x, m, p: interp1d([0, 1], [0, 1])(x)}, r"jnp\.interp.*interp1d"),
        ({"diffusion": "large"}, "diffusion, if it is not a function"),
        ({"diffusion": [1.0, 2.0, 3.0]}, r"diffusion has shape \(3,\)"),
        ({"common_diffusion": np.ones((3, 1))}, r"common_diffusion has shape \(3, 1\)"),
        ({"boundary": (0, 1)}, "boundary must be Reflect"),
        ({"jumps": Reflect(0.0)}, "jumps must be Jumps"),
        ({"interaction": Flux(), "boundary": Reflect(-1.0)}, "Flux counts absorptions.*nothing to count"),
        ({"observable": lambda x: {}}, "observable returns an empty array"),
        ({"observable": lambda x: {0: x}}, "Use strings as keys"),
        ({"horizen": 2.0}, "Did you mean 'horizon'"),
    ],
)
def test_a_bad_model_names_the_function_and_the_fix(changes, message):
    with pytest.raises(ModelError, match=message):
        freeze(MODEL.replace(**changes))


@pytest.mark.parametrize(("shape", "noises"), [((), 2), ((2,), 2), ((2, 1), 1), ((2, 5), 5)])
def test_the_shape_of_the_diffusion_counts_the_brownian_motions(shape, noises):
    assert traits(diffusion=lambda t, x, m, p: np.ones(shape)).noises == noises


def test_tracing_finds_whether_time_matters():
    assert not traits().uses_time
    assert traits(diffusion=lambda t, x, m, p: t).uses_time


def test_an_equation_keeps_its_structure_when_numbers_change_and_its_digest_does_not():
    def with_constant(constant, **changes):
        return freeze(MODEL.replace(drift=lambda t, x, m, p: np.array(constant) * x, **changes))

    first, again = with_constant([1.0, 2.0]), with_constant([1.0, 2.0])
    assert first.digest() == again.digest()
    for other in (with_constant([1.0, 3.0]), with_constant([1.0, 2.0], params={"rate": 5}, horizon=math.inf)):
        assert jax.tree.structure(other) == jax.tree.structure(first)
        assert other.digest() != first.digest()


def test_noise_may_be_constant_absent_or_common():
    absent = freeze(MODEL.replace(diffusion=None))
    assert (absent.diffusion, absent.traits.noises, absent.traits.common_noises) == (None, 0, 0)
    both = freeze(MODEL.replace(diffusion=0.5, common_diffusion=[[1], [2]]))
    found = both.traits
    assert (found.noises, found.matrix_noise, found.common_noises, found.matrix_common) == (2, False, 1, True)
    assert both.diffusion(*arguments(both)) == 0.5
    np.testing.assert_array_equal(both.common_diffusion(*arguments(both)), [[1], [2]])


def test_a_scalar_drift_that_ignores_the_state_moves_every_component():
    equation = freeze(MODEL.replace(drift=lambda t, x, m, p: p["rate"]))
    np.testing.assert_array_equal(equation.drift(*arguments(equation)), np.ones(2), strict=False)
    assert equation.drift.shape == (2,)


def test_users_see_their_own_structures_and_engines_see_real_arrays():
    model = MODEL.replace(
        interaction={
            "z": Moments(lambda y, p: jnp.exp(1j * y.astype(complex))),
            "a": Moments(lambda y, p: y),
        },
        drift=lambda t, x, m, p: m["z"].imag,
    )
    equation = freeze(model, lambda t, x, m, p: {"x": x[1], "z": m["z"][0]}, lambda mean: abs(mean["z"]))
    m = [np.zeros(2), np.array([[3.0, 0.0], [4.0, 7.0]])]
    inputs = (0.0, np.array([1.0, 2.0]), m, equation.params)
    np.testing.assert_array_equal(equation.drift(*inputs), [4, 7])
    assert (equation.drift.reads_part(0), equation.drift.reads_part(1)) == (False, True)
    np.testing.assert_array_equal(observed := equation.observable(*inputs), [2, 3, 4])
    assert equation.traits.answer.unpack(equation.statistic(observed)) == pytest.approx(5)
    np.testing.assert_array_equal(
        equation.observing(lambda t, x, m, p: m[1][1] * p[0]).observable(*inputs), [4, 7]
    )


def test_an_observable_that_can_take_one_argument_gets_the_state():
    equation = freeze(MODEL, lambda x, a=2.0, b=0.0, c=0.0: a * x)
    np.testing.assert_array_equal(equation.observable(*arguments(equation)), [2, 2])
    assert not equation.observable.reads("m")


def test_jumps_come_first_and_absorption_last():
    events = freeze(
        MODEL.replace(boundary=(Absorb(high=3.0), Reflect(-1.0)), jumps=Jumps(1.0, np.ones(2)))
    ).events
    assert [type(event) for event in events] == [Jumps, Reflect, Absorb]


def test_traced_numbers_pass_through_wherever_they_are_written():
    def slope(a):
        model = MODEL.replace(
            drift=lambda t, x, m, p: a * p["rate"] * x, diffusion=a, params={"rate": a}, horizon=a
        )
        equation = freeze(model)
        return (
            equation.drift(*arguments(equation))[0]
            + equation.diffusion(*arguments(equation))
            + equation.horizon
        )

    chex.assert_trees_all_close(
        jax.jit(jax.vmap(jax.grad(slope)))(jnp.array([1.0, 3.0])), np.array([4.0, 8.0])
    )


def test_freezing_needs_no_implicit_transfer_or_promotion():
    model = MODEL.replace(
        initial=Normal(jnp.zeros(2), cov=jnp.eye(2)), params={"rate": jnp.ones(())}, diffusion=jnp.ones(2)
    )
    with (
        jax.transfer_guard("disallow"),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        equation = freeze(model.replace(horizon=2), lambda x: {"above": x > 0, "count": 3, "x": x})
        assert equation.digest()
    np.testing.assert_array_equal(equation.observable(*arguments(equation)), [1, 1, 3, 1, 1])


def test_a_model_is_an_immutable_pytree_of_its_numbers():
    model = MODEL.replace(initial=Normal(2, 3), horizon=4)
    assert jax.tree.leaves(model) == [1, 4, 2, 3]
    assert jax.tree.map(lambda leaf: -leaf, model).horizon == -4
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.horizon = 2.0


def test_a_model_with_static_parameters_passes_through_jit():
    def drift(t, x, m, p):
        return p["shape"](x) * (p["rate"] if p["kind"] == "fast" else 0.0)

    @jax.jit
    def at_one(model):
        equation = freeze(model)
        return equation.drift(*arguments(equation))[0]

    model = MODEL.replace(drift=drift, params={"kind": "fast", "shape": jnp.negative, "rate": 2})
    assert at_one(model) == -2
    assert at_one(model.replace(params=model.params | {"kind": "slow"})) == 0


@pytest.mark.parametrize("value", [[1, 2], [[1.0, 2.0], [3.0, 4.0]], [np.ones(2), np.ones(3)], [{"a": 1.0}]])
def test_a_list_of_parameters_means_the_same_under_jit(value):
    model = MODEL.replace(params={"value": value})
    plain, traced = param_leaves(model.params), jax.jit(lambda model: freeze(model).params)(model)
    chex.assert_trees_all_equal(plain, traced)
    chex.assert_trees_all_equal_dtypes(plain, traced)
