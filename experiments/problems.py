"""Catalogue models with their right answers, for the accuracy study, the benchmark and the tests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxmc
from experiments import references
from jaxmc import models


class Problem(NamedTuple):
    """A model with its own observable, and that observable's true mean at the horizon."""

    model: jaxmc.Model
    truth: Any


def _burgers(threshold: Any) -> Callable[[], Problem]:
    return lambda: Problem(models.burgers(threshold=threshold), references.burgers_tail(threshold))


def _linear() -> Problem:
    """Two components on three Brownian motions."""
    a, b = np.array([[-1.0, 0.5], [-0.3, -0.5]]), np.array([[0.4, 0.0], [0.2, -0.3]])
    sigma, mean = np.array([[0.5, 0.1, 0.0], [0.0, 0.3, 0.4]]), np.array([1.0, -0.5])
    law = references.linear(a, b, sigma, mean, 0.25 * np.eye(2))
    truth = np.stack([law.mean, np.diag(law.covariance) + law.mean**2])
    return Problem(models.linear(a=a, b=b, sigma=sigma, mean=mean), truth)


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
}
