"""Measure the error constants of the aggregation particle system that ``sizes.py`` records."""

import numpy as np

from experiments.peers.sizes import Sizes
from experiments.peers.with_numpy import aggregation_second_moments


def euler_second_moment(steps: int) -> float:
    """E X² under Euler's scheme with infinitely many particles, by quadrature of its Gaussian transitions."""
    dt = 1 / steps
    x = np.linspace(-7, 7, 701)
    gap = x[None, :] - x[:, None]
    kernel = 2 * gap * np.exp(-(gap**2) / 2)
    mass = np.exp(-(x**2) / 2)
    mass /= mass.sum()
    for _ in range(steps):
        moved = x + dt * (kernel @ mass)
        mass = np.exp(-2 * (x[:, None] - moved) ** 2 / dt) @ mass
        mass /= mass.sum()
    return float(mass @ x**2)


def main() -> None:
    moments = {steps: euler_second_moment(steps) for steps in (16, 32, 64, 128)}
    for steps in (16, 32, 64):
        print(f"{steps:3} steps: step bias {2 * steps * (moments[steps] - moments[2 * steps]):+.4f}")
    rng = np.random.default_rng(0)
    for particles in (8, 16, 32):
        estimates = aggregation_second_moments(Sizes(16, particles, 2**23 // particles), rng)
        bias = particles * (estimates.mean() - moments[16])
        error = particles * estimates.std() / np.sqrt(estimates.size)
        variance = particles * estimates.var()
        print(f"{particles:3} particles: size bias {bias:+.3f} ± {error:.3f}, variance {variance:.3f}")


if __name__ == "__main__":
    main()
