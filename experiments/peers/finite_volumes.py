"""No particles at all: the Fokker-Planck equation of each scalar problem, extrapolated from two grids."""

from typing import Any

import numpy as np
from scipy import special

from experiments.fokker_planck import Equation, pull, tail


def run(problem: str, cells: int, steps: int) -> float:
    """Estimate the problem's expectation at time 1."""
    equation, read = _PROBLEMS[problem]
    coarse, fine = (read(*equation.law(n * cells, n * steps)) for n in (1, 2))
    return (4 * fine - coarse) / 3


def _point(x: np.ndarray) -> np.ndarray:
    return special.ndtr(1e9 * x)


def _kuramoto(t: float, x: np.ndarray, mass: np.ndarray) -> tuple[Any, Any]:
    sin, cos = np.sin(x), np.cos(x)
    return sin * (cos @ mass) - cos * (sin @ mass), 1.0


def _log_polynomial(t: float, y: np.ndarray, mass: np.ndarray) -> tuple[Any, Any]:
    x = np.exp(y)
    return 1.5 + (x @ mass) / x - x**2 @ mass, 1.0


def _mirrored_contagion(t: float, x: np.ndarray, mass: np.ndarray) -> tuple[Any, Any]:
    """An odd density vanishes at 0, as at an absorbing wall, and half its slope there is the flux."""
    width = x[1] - x[0]
    # Nothing is carried through the wall itself, so the two cells beside it have no drift.
    return -0.5 * mass[x.size // 2] / width**2 * np.sign(x) * (abs(x) > width), 1.0


_PROBLEMS = {
    "kuramoto": (Equation(_kuramoto, _point, 1.0, 5.0), lambda x, mass: np.sqrt(1 + x**2) @ mass),
    "burgers": (
        Equation(lambda t, x, mass: (tail(mass) - 0.5, 0.25), _point, 1.0, 0.8),
        lambda x, mass: np.clip((x + 0.1) / (x[1] - x[0]) + 0.5, 0, 1) @ mass,  # The frame moves at speed ½.
    ),
    "aggregation": (
        Equation(
            lambda t, x, mass: (pull(lambda gap: 2 * gap * np.exp(-(gap**2) / 2), x, mass), 0.5),
            special.ndtr,
            1.0,
            5.5,
        ),
        lambda x, mass: x**2 @ mass,
    ),
    "polynomial": (Equation(_log_polynomial, _point, 1.0, 5.0), lambda y, mass: np.exp(y) @ mass),
    "contagion": (
        Equation(_mirrored_contagion, lambda x: np.clip(abs(x) - 0.5, 0, 1), 1.0, 4.0),
        lambda x, mass: 1 - mass[x > 0].sum(),
    ),
}
