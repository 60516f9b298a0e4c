"""A gradient is right or refused, and bad input is named."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc
from jaxmc import Absorb, Flux, Jumps, ModelError, Periodic, Reflect, Reset, SolveError
from tests.model.events.shared import PARAMS, SCALAR, plan_of, touched
from tests.particles.methods.programs import assert_mean_is, quick_jit

BROWNIAN = SCALAR.replace(params=PARAMS | {"noise": 1.0})
PLAN = plan_of(4, 4096)


def test_a_gradient_through_a_reflecting_wall_matches_differences_of_the_closed_form():
    def value(point, key):
        params = PARAMS | dict(zip(("start", "push", "noise"), point[1:], strict=True))
        return jaxmc.simulate(
            SCALAR.replace(params=params, boundary=Reflect(point[0])), None, PLAN, key
        ).value

    def mean(wall, start, push, noise):
        """The wall adds the depth to which the free path would go past it."""
        return start + push + integrate.quad(touched, start - wall, 20, (push, noise))[0]

    point, gradient = np.array([0.2, 0.7, -1.0, 0.8]), quick_jit(jax.grad(value))
    slopes = [(mean(*point + step) - mean(*point - step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    samples = [gradient(point, key) for key in jax.random.split(jax.random.key(0), 32)]
    assert_mean_is(samples, np.array(slopes), sharper_than=0.01)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))])
@pytest.mark.parametrize(
    "event",
    [Absorb(0.0), Reset(2.0, 1.0), Periodic(0.0, 2.0), Jumps(1.0, 1.0)],
    ids=lambda e: type(e).__name__,
)
def test_a_gradient_that_a_path_would_get_wrong_is_refused(event, transform):
    model = BROWNIAN.replace(**{"jumps" if isinstance(event, Jumps) else "boundary": event})

    def value(push):
        return jaxmc.simulate(model.replace(params=model.params | {"push": push}), None, PLAN, 0).value

    with pytest.raises(ModelError, match=f"gradient through {type(event).__name__} is refused.*differences"):
        transform(value)(0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Reflect(1.0, 0.0), "low, 1.0, is not below its high"),
        (lambda: Absorb([0.0, 2.0], 1.0), "is not below its high"),
        (lambda: Periodic(1.0, 1.0), "is not below its high"),
        (lambda: Reset(1.0, 2.0), "to, 2.0, is not below its threshold"),
        (lambda: Absorb(), "needs a wall"),
        (lambda: Reflect(np.nan), "Reflect's low"),
        (lambda: Reflect("0"), "Reflect's low"),
        (lambda: Absorb(lambda t: t), "a wall stands still"),
        (lambda: Periodic(0.0, np.inf), "Periodic's high"),
    ],
)
def test_a_wall_that_cannot_stand_is_named(make, message):
    with pytest.raises(ModelError, match=message):
        make()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"interaction": Flux()}, "nothing to count"),
        ({"interaction": Flux(), "boundary": Reflect(0.0)}, "nothing to count"),
        ({"boundary": Absorb(0.0, component=1)}, "component"),
        ({"boundary": Absorb(0.0, component=(0, 0))}, "each component once"),
        ({"boundary": Reflect([0.0, 0.0])}, r"low has shape \(2,\)"),
        ({"boundary": (Periodic(0.0, 2.0), Absorb(high=2.0))}, "Absorb and Periodic both bound the high"),
        ({"boundary": (Reflect(0.0, 2.0), Reset(2.0, 1.0))}, "Reset and Reflect both bound the high"),
        ({"boundary": (Absorb(0.0, np.inf), Reflect(0.0, 2.0))}, "both bound the low side of component 0"),
        ({"jumps": Jumps(1.0, stats.expon())}, "Draw a random size from the key"),
        ({"jumps": Jumps(1.0, jaxmc.Normal(0.0, 1.0))}, "Draw a random size from the key"),
        ({"boundary": 0.0}, "boundary"),
        ({"jumps": Absorb(0.0)}, "jumps"),
        ({"jumps": Jumps(np.ones(2), 1.0)}, "rate of Jumps returns shape"),
        ({"jumps": Jumps(1.0, np.ones(2))}, "size of Jumps returns shape"),
        ({"jumps": Jumps(1.0, lambda t, x, m, p: x)}, "key, t, x, m, p"),
        ({"jumps": Jumps(-1.0, 1.0)}, "rate of Jumps is negative"),
    ],
)
def test_events_that_do_not_fit_the_model_are_named(changes, message):
    with pytest.raises(ModelError, match=message):
        jaxmc.simulate(BROWNIAN.replace(**changes), None, PLAN, 0)


def test_a_wall_at_infinity_leaves_its_side_free():
    model = BROWNIAN.replace(boundary=(Absorb(0.0, np.inf), Reflect(-np.inf, 9.0)))
    assert jax.eval_shape(lambda: jaxmc.simulate(model, None, PLAN, 0).value).shape == ()


def solved(model):
    return jaxmc.solve(model, tol=0.1, key=0)


def simulated(model):
    return jaxmc.simulate(model, None, PLAN, 0)


@pytest.mark.parametrize(
    ("run", "wall"), [(solved, Absorb(low=2.0)), (simulated, Reflect(high=0.0)), (simulated, Reset(0.5, 0.0))]
)
def test_a_start_outside_the_walls_is_named(run, wall):
    with pytest.raises(
        ModelError, match=f"100% of the initial law lies beyond the wall of {type(wall).__name__}"
    ):
        run(BROWNIAN.replace(boundary=wall))


@pytest.mark.parametrize(("run", "error"), [(solved, ModelError), (simulated, SolveError)])
def test_a_rate_that_turns_negative_is_named(run, error):
    with pytest.raises(error, match="rate of Jumps is negative"):
        run(BROWNIAN.replace(jumps=Jumps(lambda t, x, m, p: x, 1.0)))
