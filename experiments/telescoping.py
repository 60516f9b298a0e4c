"""MLMC applied directly to interacting particles does not telescope: `python -m experiments.telescoping`.

Level ℓ is a Kuramoto system of N_ℓ particles and K_ℓ steps. Its steps appear twice in the sum, as the fine
term of level ℓ and the coarse term of level ℓ + 1. The two would cancel in expectation only if
E P(Y^{ℓ,N_ℓ}) = E P(Y^{ℓ,N_{ℓ+1}}) (Szpruch, Tan and Tse, section 2.2). jaxmc offers no such method, so
this is plain NumPy.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments import references
from experiments.tables import print_header, print_row
from jaxmc._io.display.figures import new_figure

STEPS = (4, 8, 16, 32, 64)
PARTICLES = (64, 32, 16, 8, 4)
SYSTEMS = 20_000


class Samples(NamedTuple):
    """The mean of P over a system's particles, by level and independent system."""

    fine: np.ndarray
    """K_ℓ steps and N_ℓ particles."""
    coarse: np.ndarray
    """K_{ℓ-1} steps on the same noise; zero on level 0."""
    halves: np.ndarray
    """K_ℓ steps on the same noise, with the particles split into two systems of N_{ℓ+1}."""

    @property
    def gaps(self) -> np.ndarray:
        """Samples of E P(Y^{ℓ,N_ℓ}) - E P(Y^{ℓ,N_{ℓ+1}}), for ℓ < L."""
        return (self.fine - self.halves)[:-1]

    @property
    def sums(self) -> np.ndarray:
        """The multilevel estimator that ends at each level."""
        return (self.fine - self.coarse).cumsum(0)


def system_means(increments: np.ndarray) -> np.ndarray:
    """The mean of √(1 + X²) at time 1 over the last axis, the particles. The first axis is the steps."""
    x = np.zeros_like(increments[0])
    for increment in increments:
        sine, cosine = np.sin(x), np.cos(x)
        drift = sine * cosine.mean(-1, keepdims=True) - cosine * sine.mean(-1, keepdims=True)
        x = x + drift / len(increments) + increment
    return np.sqrt(1 + x**2).mean(-1, dtype=float)


def measure(systems: int = SYSTEMS) -> Samples:
    """Independent systems on each level."""
    generator, found = np.random.default_rng(0), Samples(*np.zeros((3, len(STEPS), systems)))
    for level, (steps, count) in enumerate(zip(STEPS, PARTICLES, strict=True)):
        increments = generator.standard_normal((steps, systems, count), np.float32) / steps**0.5
        found.fine[level] = system_means(increments)
        found.halves[level] = system_means(increments.reshape(steps, systems, 2, -1)).mean(-1)
        if level:
            found.coarse[level] = system_means(increments[::2] + increments[1::2])
    return found


def _mean_and_error(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return samples.mean(-1), samples.std(-1, ddof=1) / np.sqrt(samples.shape[-1])


def print_table(found: Samples) -> None:
    print_header("Direct MLMC, ± standard error", "ℓ", "steps", "N_ℓ", "E P(Y^{ℓ,N_ℓ}) − E P(Y^{ℓ,N_{ℓ+1}})")
    for level, (mean, error) in enumerate(zip(*_mean_and_error(found.gaps), strict=True)):
        print_row(level, STEPS[level], PARTICLES[level], f"{mean:.5f} ± {error:.5f}")


def figure(found: Samples) -> Figure:
    """Each term that should cancel, and the two sides of the identity."""
    made, (gaps, sides) = new_figure(1, 2)
    levels = np.arange(len(STEPS))
    mean, error = _mean_and_error(found.gaps)
    gaps.errorbar(levels[:-1], mean, 2 * error, fmt="o-", capsize=3, label="measured ± 2 errors")
    gaps.axhline(0, color="k", linestyle=":", linewidth=1, label="a sum that telescopes")
    gaps.set(title=r"$E\,P(Y^{\ell,N_\ell}) - E\,P(Y^{\ell,N_{\ell+1}})$", xlabel="level ℓ")
    gaps.set_xticks(levels[:-1])
    for samples, label in ((found.sums, "the multilevel sum"), (found.fine, "its finest system alone")):
        mean, error = _mean_and_error(samples)
        sides.errorbar(levels, mean, 2 * error, fmt="o-", capsize=3, label=label)
    truth = references.kuramoto().sqrt_one_plus_square
    sides.axhline(truth, color="k", linestyle=":", linewidth=1, label="$E\\,P(X_1)$")
    sides.set(title="The two sides of the identity", xlabel="finest level L")
    sides.set_xticks(levels)
    for axes in (gaps, sides):
        axes.legend()
    return made


if __name__ == "__main__":
    print_table(measure())
