"""Models whose state is a vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.values import finite_array, whole
from jaxmc._model.initial import Normal
from jaxmc._model.interactions.kernel import Kernel
from jaxmc._model.interactions.moments import Moments
from jaxmc._model.model import Model


def _phase_and_frequency(key: Array, p: Any) -> Array:
    phase, frequency = jax.random.split(key)
    return jnp.stack(
        [0.2 * jax.random.normal(phase), p["spread"] * jax.random.uniform(frequency, minval=-1, maxval=1)]
    )


_OSCILLATORS = Model(
    interaction=Moments(lambda y, p: jnp.stack([jnp.cos(y[0]), jnp.sin(y[0])])),
    drift=lambda t, x, m, p: [x[1] + p["coupling"] * (jnp.cos(x[0]) * m[1] - jnp.sin(x[0]) * m[0]), 0.0],
    diffusion=lambda t, x, m, p: [[p["noise"]], [0.0]],
    initial=_phase_and_frequency,
    horizon=1.0,
    observable=lambda x: jnp.cos(x[0]),
)


def oscillators(
    *, coupling: float = 0.4, noise: float = 0.4, spread: float = 0.2, horizon: float = 1.0
) -> Model:
    """dX = (ν + coupling E sin(Y - X)) dt + noise dW from Normal(0, 0.2). Observable: cos x.

    Each particle has its own frequency ν ~ Uniform(-spread, spread), so the state is (X, ν).
    Source: Haji-Ali and Tempone.
    """
    params = {"coupling": coupling, "noise": noise, "spread": spread}
    return _OSCILLATORS.replace(params=params, horizon=horizon)


def _times(coefficient: Array, vector: Array) -> Array:
    return (
        jnp.matmul(coefficient, vector, precision="highest")
        if coefficient.ndim == 2
        else coefficient * vector
    )


_LINEAR = Model(
    interaction=Moments(lambda y, p: y),
    drift=lambda t, x, m, p: _times(p["a"], x) + _times(p["b"], m),
    diffusion=lambda t, x, m, p: p["sigma"],
    initial=0.0,
    horizon=1.0,
    observable=lambda x: jnp.stack([x, x**2]),
)


def linear(
    *, a: Any = -1.0, b: Any = 0.5, sigma: Any = 0.5, mean: Any = 1.0, std: Any = 0.5, horizon: float = 1.0
) -> Model:
    """dX = (a X + b EX) dt + sigma dW from Normal(mean, std). Observable: (x, x²).

    `a` and `b` are numbers, diagonals or (d, d) matrices, and `sigma` may be (d, r). The law stays
    Gaussian. Source: the mean-field Ornstein-Uhlenbeck process.
    """
    given = {"a": a, "b": b, "sigma": sigma, "mean": mean, "std": std}
    arrays = {name: finite_array(value, name) for name, value in given.items()}
    states = {array.shape[:1] for array in arrays.values()} - {()}
    if len(states) > 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ModelError(f"linear got the shapes {shapes}. Give each one row per component, or a number.")
    initial = Normal(arrays["mean"] + np.zeros(states.pop() if states else ()), std)
    return _LINEAR.replace(params={"a": a, "b": b, "sigma": sigma}, initial=initial, horizon=horizon)


_GEOMETRIC = Model(
    interaction=Moments(lambda y, p: y),
    drift=lambda t, x, m, p: -p["rate"] * (x + m),
    diffusion=lambda t, x, m, p: p["noise"] * (x + m),
    initial=30.0,
    horizon=1.0,
    observable=lambda x: jnp.mean(x),
)


def geometric(*, dimension: int = 10, rate: float = 0.05, noise: float = 0.1, horizon: float = 1.0) -> Model:
    """dX = -rate (X + EX) dt + noise (X + EX) dW in each component, from 30. Observable: their mean.

    Source: Neufeld et al.
    """
    initial = np.full(whole(dimension, "dimension"), 30.0)
    return _GEOMETRIC.replace(params={"rate": rate, "noise": noise}, initial=initial, horizon=horizon)


def _alignment(x: Array, y: Array, p: Any) -> Array:
    distance_squared = (x[0] - y[0]) ** 2 + (x[1] - y[1]) ** 2
    return jnp.exp(-p["exponent"] * jnp.log(1 + distance_squared)) * (y[2:] - x[2:])


_CUCKER_SMALE = Model(
    interaction=Kernel(_alignment),
    drift=lambda t, x, m, p: jnp.concatenate([x[2:], m]),
    diffusion=lambda t, x, m, p: p["noise"] * jnp.eye(4, 2, -2),
    initial=Normal(0.0, [2.0, 2.0, 1.5, 1.5]),
    horizon=10.0,
    observable=lambda x: jnp.mean(x[2:] ** 2),
)


def cucker_smale(*, exponent: float = 0.4, noise: float = 0.05, horizon: float = 10.0) -> Model:
    """dx = v dt, dv = E[(1 + |x - x'|²)^-exponent (v' - v)] dt + noise dW in the plane. Observable: v²/2.

    The state is (x₁, x₂, v₁, v₂), from x ~ Normal(0, 2) and v ~ Normal(0, 1.5). The observable is
    the variance of one component of the velocity. Source: Cucker and Smale's model of flocking.
    """
    return _CUCKER_SMALE.replace(params={"exponent": exponent, "noise": noise}, horizon=horizon)


def _transmitter(voltage: Array) -> Array:
    return jax.nn.sigmoid(0.2 * (voltage - 2))


def _neuron_drift(t: Array, x: Array, m: Array, p: Any) -> list[Array]:
    v, w, y = x
    return [
        v - v**3 / 3 - w + p["current"] - p["coupling"] * (v - 1) * m,
        0.08 * (v + 0.7 - 0.8 * w),
        _transmitter(v) * (1 - y) - y,
    ]


def _neuron_diffusion(t: Array, x: Array, m: Array, p: Any) -> list[list[Any]]:
    v, _, y = x
    inside = (y > 0) & (y < 1)
    y = jnp.where(inside, y, 0.5)
    gate = 0.1 * jnp.exp(-0.125 / (y * (1 - y))) * jnp.sqrt(_transmitter(v) * (1 - y) + y)
    return [[p["noise"], 0.0, -0.2 * (v - 1) * m], [0.0, 0.0, 0.0], [0.0, jnp.where(inside, gate, 0.0), 0.0]]


_FITZHUGH_NAGUMO = Model(
    interaction=Moments(lambda y, p: y[2]),
    drift=_neuron_drift,
    diffusion=_neuron_diffusion,
    initial=Normal([0.0, 0.5, 0.3], np.sqrt([0.4, 0.4, 0.05])),
    horizon=5.0,
    observable=lambda x: x[0],
)


def fitzhugh_nagumo(
    *, current: float = 0.5, coupling: float = 1.0, noise: float = 0.5, horizon: float = 5.0
) -> Model:
    """Neurons with voltage V, recovery w and a share y of open synaptic channels. Observable: V.

    dV = (V - V³/3 - w + current - coupling (V - 1) Ey) dt + noise dW₁ - 0.2 (V - 1) Ey dW₃.
    Source: the FitzHugh-Nagumo network with chemical synapses.
    """
    params = {"current": current, "coupling": coupling, "noise": noise}
    return _FITZHUGH_NAGUMO.replace(params=params, horizon=horizon)
