"""Models that strain a solver, each with an answer derived by hand or by SciPy."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special, stats

import jaxmc


class Case(NamedTuple):
    model: jaxmc.Model
    truth: Any
    tol: float
    options: dict = {}  # noqa: RUF012


def relaxing(rate=1.0, pull=0.5, noise=1.0, start=1.0, horizon=1.0, unit=1.0, tol=3e-3):
    """dX = (pull EX - rate X) dt + noise dW, whose mean and variance are exponentials."""
    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y),
        drift=lambda t, x, m, p: p["pull"] * m - p["rate"] * x,
        diffusion=lambda t, x, m, p: p["noise"],
        initial=start * unit,
        horizon=horizon,
        params={"rate": rate, "pull": pull, "noise": noise * unit},
        observable=lambda x: jnp.hypot(x, 0.0),
    )
    mean = start * math.exp((pull - rate) * horizon)
    spread = noise * math.sqrt(-math.expm1(-2 * rate * horizon) / (2 * rate))
    truth = stats.foldnorm(mean / spread, scale=spread).mean() if spread else mean
    return Case(model, truth * unit, tol * unit)


def stiff_behind_a_bounded_observable():
    """dX = -100 sin X dt + 3 dW settles to von Mises's law. Unstable steps scatter it, but stay finite."""
    model = jaxmc.Model(
        drift=lambda t, x, m, p: -100 * jnp.sin(x),
        diffusion=lambda t, x, m, p: 3.0,
        initial=0.0,
        horizon=1.0,
        observable=jnp.cos,
    )
    return Case(model, special.i1e(200 / 9) / special.i0e(200 / 9), 2e-2)


def superlinear():
    """dX = -EX² X³ dt, so X = X₀ / √(1 + 2 X₀² τ) with τ' = EX²."""
    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y**2),
        drift=lambda t, x, m, p: -m * x**3,
        diffusion=lambda t, x, m, p: 0.0,
        initial=jaxmc.Normal(0.0, 3.0),
        horizon=1.0,
        observable=lambda x: x**2,
    )
    x = stats.norm.ppf((np.arange(20000) + 0.5) / 20000, scale=3)

    def square(tau):
        return np.mean(x**2 / (1 + 2 * x**2 * tau))

    tau = integrate.solve_ivp(lambda t, tau: [square(tau[0])], (0, 1), [0.0], rtol=1e-9, atol=1e-12).y[0, -1]
    return Case(model, square(tau), 2e-3)


def root_of_a_variance():
    """dX = -X dt + √(Var X) dW: the variance decays as exp(-t), and a signed measure can make it negative."""
    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: jnp.stack([y, y**2])),
        drift=lambda t, x, m, p: -x,
        diffusion=lambda t, x, m, p: jnp.sqrt(m[1] - m[0] ** 2),
        initial=jaxmc.Normal(5.0, 0.3),
        horizon=1.0,
        observable=lambda x: x**2,
    )
    return Case(
        model, 25 * math.exp(-2) + 0.09 * math.exp(-1), 1e-2, {"method": "coupled-mlmc", "sampler": "random"}
    )


def ratio_of_expectations():
    """dX = (E[X e^X] / E[e^X] - X) dt + dW. The law stays Gaussian, so the ratio is mean + variance."""
    model = jaxmc.Model(
        interaction={
            "top": jaxmc.Moments(lambda y, p: y * jnp.exp(y)),
            "bottom": jaxmc.Moments(lambda y, p: jnp.exp(y)),
        },
        drift=lambda t, x, m, p: m["top"] / m["bottom"] - x,
        diffusion=lambda t, x, m, p: 1.0,
        initial=jaxmc.Normal(0.0, math.sqrt(0.5)),
        horizon=1.0,
    )
    return Case(model, 0.5, 1e-3)


def conditional_expectation():
    """dX = -E[Y | Y near X] dt + dW by a kernel regression, whose denominator is tiny in the tails.

    For a normal law of variance v and a bandwidth δ, the regression is X v / (v + δ²).
    """
    model = jaxmc.Model(
        interaction=jaxmc.Kernel(lambda x, y, p: jnp.exp(-0.5 * ((x - y) / 0.2) ** 2) * jnp.stack([y, 1.0])),
        drift=lambda t, x, m, p: -m[0] / m[1],
        diffusion=lambda t, x, m, p: 1.0,
        initial=jaxmc.Normal(0.0, 1.0),
        horizon=1.0,
        observable=lambda x: x**2,
    )
    variance = integrate.solve_ivp(lambda t, v: 1 - 2 * v**2 / (v + 0.04), (0, 1), [1.0], rtol=1e-9).y[0, -1]
    return Case(model, variance, 5e-3)


def kernel_in_the_diffusion():
    """dX = ½ √(E(X - Y)²) dW, so the variance grows at the rate ½."""
    model = jaxmc.Model(
        interaction=jaxmc.Kernel(lambda x, y, p: (x - y) ** 2),
        drift=lambda t, x, m, p: 0.0,
        diffusion=lambda t, x, m, p: 0.5 * jnp.sqrt(m),
        initial=jaxmc.Normal(0.0, 1.0),
        horizon=1.0,
        observable=lambda x: x**2,
    )
    return Case(model, math.exp(0.5), 5e-3)


def periodic_kernel():
    """A second component adds up E cos 4(X - Y) of a first, which is a Brownian motion."""
    model = jaxmc.Model(
        interaction=jaxmc.Kernel(lambda x, y, p: jnp.cos(4 * (x[0] - y[0]))),
        drift=lambda t, x, m, p: [0.0, m],
        diffusion=lambda t, x, m, p: [0.2, 0.0],
        initial=jaxmc.Normal(0.0, [0.1, 0.0]),
        horizon=1.0,
        observable=lambda x: x[1],
    )
    return Case(model, integrate.quad(lambda t: math.exp(-8 * (0.02 + 0.08 * t)), 0, 1)[0], 1e-2)


def narrow_odd_kernel():
    """Repulsion over a range of 0.02 acts as the porous medium equation, in which EX² grows by ∫ρ² dx."""
    width = 0.02
    model = jaxmc.Model(
        interaction=jaxmc.Kernel(
            lambda x, y, p: (
                (x - y) * jnp.exp(-0.5 * ((x - y) / width) ** 2) / (width**3 * math.sqrt(2 * math.pi))
            )
        ),
        drift=lambda t, x, m, p: 0.02 * m,
        diffusion=lambda t, x, m, p: 1.0,
        initial=jaxmc.Normal(0.0, 1.0),
        horizon=1.0,
        observable=lambda x: x**2,
    )
    # To first order in the strength, the law is N(0, 1 + t). The second order is below 1e-4.
    return Case(model, 2 + 0.02 * (math.sqrt(2) - 1) / math.sqrt(math.pi), 2e-3)


def discontinuous_kernel():
    """dX = E sign(X - Y) dt moves the particle of rank u at the speed 2u - 1."""
    model = jaxmc.Model(
        interaction=jaxmc.Kernel(lambda x, y, p: jnp.sign(x - y)),
        drift=lambda t, x, m, p: m,
        diffusion=lambda t, x, m, p: 0.0,
        initial=jaxmc.Normal(0.0, 1.0),
        horizon=1.0,
        observable=lambda x: x**2,
    )
    return Case(model, 1 + 2 / math.sqrt(math.pi) + 1 / 3, 5e-3)


def heavy_tails():
    """From Cauchy's law, dX = P(Y > X) dt moves the particle of rank u at the speed 1 - u."""
    model = jaxmc.Model(
        interaction=jaxmc.Tail(),
        drift=lambda t, x, m, p: 10 * m,
        diffusion=lambda t, x, m, p: 0.0,
        initial=lambda key, p: 5 * jax.random.cauchy(key),
        horizon=1.0,
        observable=lambda x: x > jnp.array([-100.0, 6.0, 100.0]),
    )
    law = stats.cauchy(scale=5)
    starts = [optimize.brentq(lambda x, c=c: x + 10 * law.sf(x) - c, -1e3, 1e3) for c in (-100, 6, 100)]
    return Case(model, law.sf(starts), 3e-3)


def shared_noise_and_a_random_rate():
    """One noise for two components, which cancels in their difference, and a rate for each particle."""
    model = jaxmc.Model(
        interaction=jaxmc.Moments(lambda y, p: y[0]),
        drift=lambda t, x, m, p: [m - x[2] * x[0], m - x[2] * x[1], 0.0],
        diffusion=lambda t, x, m, p: [[1.0], [1.0], [0.0]],
        initial=jaxmc.Uniform([1, 0, 0], [1, 0, 2]),
        horizon=1.0,
        observable=lambda x: (x[0] - x[1]) ** 2,
    )
    return Case(model, -math.expm1(-4) / 4, 1e-3)


def fast_forcing():
    """dX = cos²(32 π t) dt + dW. Every grid of up to 32 steps reads the drift only where it is 1."""
    model = jaxmc.Model(
        drift=lambda t, x, m, p: jnp.cos(32 * jnp.pi * t) ** 2,
        diffusion=lambda t, x, m, p: 1.0,
        initial=0,
        horizon=1,
    )
    return Case(model, 0.5, 1e-3)


def half_order():
    """A drift of 0.05 / √t, with the clock as a second component, gives Euler's scheme order ½."""
    model = jaxmc.Model(
        drift=lambda t, x, m, p: [jnp.where(x[1] > 0, 0.05 / jnp.sqrt(jnp.abs(x[1]) + 1e-30), 0.0), 1.0],
        diffusion=lambda t, x, m, p: [0.3, 0.0],
        initial=[0.0, 0.0],
        horizon=1.0,
        observable=lambda x: x[0],
    )
    return Case(model, 0.1, 5e-3)


def rare_event(tol):
    """A tail of probability 1e-4, which the pilot will often not see. Coarse steps make it rarer still."""
    model, spread = relaxing(rate=-2.0, pull=0.0, start=0.0).model, math.sqrt(math.expm1(4) / 4)
    return Case(
        model.replace(observable=lambda x: x > spread * stats.norm.isf(1e-4)),
        1e-4,
        tol,
        {"sampler": "random"},
    )


CASES = {
    "stiff": lambda: relaxing(rate=100.0, pull=99.0, noise=5.0),
    "long": lambda: relaxing(pull=0.98, horizon=50.0),
    "tiny": lambda: relaxing(unit=1e-4),
    "huge": lambda: relaxing(unit=1e5),
    "no noise": lambda: relaxing(noise=0.0, tol=1e-5),
    "odd horizon": lambda: relaxing(horizon=7.3),
    "growing from almost nothing": lambda: relaxing(pull=11.0, noise=0.0, start=1e-4, tol=0.5),
    "stiff behind a bounded observable": stiff_behind_a_bounded_observable,
    "superlinear": superlinear,
    "root of a variance": root_of_a_variance,
    "ratio of expectations": ratio_of_expectations,
    "conditional expectation": conditional_expectation,
    "kernel in the diffusion": kernel_in_the_diffusion,
    "periodic kernel in the plane": periodic_kernel,
    "narrow odd kernel": narrow_odd_kernel,
    "discontinuous kernel": discontinuous_kernel,
    "heavy tails": heavy_tails,
    "shared noise and a random rate": shared_noise_and_a_random_rate,
    "fast forcing": fast_forcing,
    "rare event": lambda: rare_event(3e-5),
}
