"""Models with their right answers, for the accuracy study, the benchmark and the tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxmc
from experiments import references
from experiments.cases import Case
from experiments.fokker_planck import Equation, Reference
from jaxmc import models


class Problem(NamedTuple):
    """A model with its own observable, and that observable's true mean at the horizon."""

    model: jaxmc.Model
    truth: Any

    def case(self) -> Case:
        return Case("catalogue", lambda: self.model, lambda: self.truth, "experiments.references")


def _burgers(threshold: Any) -> Callable[[], Problem]:
    return lambda: Problem(models.burgers(threshold=threshold), references.burgers_tail(threshold))


def _linear() -> Problem:
    """Two components on three Brownian motions."""
    a, b = np.array([[-1.0, 0.5], [-0.3, -0.5]]), np.array([[0.4, 0.0], [0.2, -0.3]])
    sigma, mean = np.array([[0.5, 0.1, 0.0], [0.0, 0.3, 0.4]]), np.array([1.0, -0.5])
    law = references.linear(a, b, sigma, mean, 0.25 * np.eye(2))
    truth = np.stack([law.mean, np.diag(law.covariance) + law.mean**2])
    return Problem(models.linear(a=a, b=b, sigma=sigma, mean=mean), truth)


def radial_reference(name: str, d: int) -> Reference:
    """E |X|² / d for `radial`, from the Fokker-Planck equation of |X|, given a random sign."""
    attractions: dict[tuple[int, float], np.ndarray] = {}

    def coefficients(t: float, r: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, float]:
        outwards = 0.5**2 * (d - 1) / (2 * r)
        if name == "shell":
            return outwards + r * (1 + r**2 @ mass / (2 * d) - r**2 / d), 0.5
        if (grid := (r.size, r[0])) not in attractions:
            # Over a sphere, exp(z cos θ) has the mean 0F1(d/2; z²/4).
            here, z = r[:, None], np.outer(r, r) / d
            along = r * z / d * special.hyp0f1(d / 2 + 1, z**2 / 4) - here * special.hyp0f1(d / 2, z**2 / 4)
            attractions[grid] = 2 * np.exp(-(here**2 + r**2) / (2 * d)) * along
        return outwards + attractions[grid] @ mass, 0.5

    equation = Equation(coefficients, lambda r: np.sign(r) * stats.chi(d).cdf(abs(r)) / 2, 1.0, 7 + d**0.5)
    return equation.expectation(lambda r: r**2 / d, 200, 50)


def radial(name: str, d: int) -> Problem:
    """E |X|² / d at time 1 from Normal(0, 1) in d dimensions, with the noise ½ and one of two drifts.

    "aggregation" has 2 E[(Y - X) exp(-|Y - X|² / 2d)], and "shell" has X (1 + E |Y|² / 2d - |X|² / d).
    Only the reference uses their symmetry.
    """
    interaction, drift = {
        "aggregation": (
            jaxmc.Kernel(lambda x, y, p: (y - x) * jnp.exp(-jnp.mean((y - x) ** 2) / 2)),
            lambda t, x, m, p: 2 * m,
        ),
        "shell": (
            jaxmc.Moments(lambda y, p: jnp.mean(y**2)),
            lambda t, x, m, p: x * (1 + m / 2 - jnp.mean(x**2)),
        ),
    }[name]
    model = jaxmc.Model(
        interaction=interaction,
        drift=drift,
        diffusion=lambda t, x, m, p: 0.5,
        initial=jaxmc.Normal(np.zeros(d), 1.0),
        horizon=1.0,
        observable=lambda x: jnp.mean(x**2),
    )
    return Problem(model, radial_reference(name, d).mean)


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "kuramoto": lambda: Problem(models.kuramoto(), references.kuramoto().sqrt_one_plus_square),
    "polynomial": lambda: Problem(models.polynomial(), references.polynomial().mean),
    "burgers 0.4": _burgers(0.4),
    "burgers 0.5": _burgers(0.5),
    "burgers 0.7": _burgers(0.7),
    "burgers at all three": _burgers(np.array([0.4, 0.5, 0.7])),
    "oscillators": lambda: Problem(models.oscillators(), references.oscillators()[0]),
    "aggregation": lambda: Problem(models.aggregation(), references.aggregation()[1]),
    "double_well": lambda: Problem(models.double_well(), references.double_well().mean),
    "linear": _linear,
    "geometric": lambda: Problem(models.geometric(), references.geometric().mean),
    "cucker_smale": lambda: Problem(
        models.cucker_smale(exponent=0.0), references.cucker_smale_velocity_variance()
    ),
    "aggregation 2": lambda: radial("aggregation", 2),
    "aggregation 5": lambda: radial("aggregation", 5),
    "shell 20": lambda: radial("shell", 20),
}
