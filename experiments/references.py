"""Reference values for the catalogue's models, computed without particles by NumPy and SciPy alone.

Results that take ``times`` have its shape in front. Times may come in any order and may repeat.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import integrate, sparse, special, stats


class KuramotoValues(NamedTuple):
    """E √(1 + X²), E cos X and E X²."""

    sqrt_one_plus_square: float
    cosine: float
    second_moment: float


class Moments(NamedTuple):
    """E X and E X²."""

    mean: np.ndarray
    second_moment: np.ndarray


class Gaussian(NamedTuple):
    """The mean vector and the covariance matrix."""

    mean: np.ndarray
    covariance: np.ndarray


def kuramoto() -> KuramotoValues:
    """dX = E sin(X − Y) dt + dW from 0, at time 1, by a spectral solution of the Fokker-Planck equation.

    The law is even, so φ(k) = E cos kX obeys φ′(k) = −k²φ(k)/2 + k φ(1) (φ(k + 1) − φ(k − 1))/2. Wave
    numbers a quarter apart describe a density of period 8π, far wider than the law.
    """
    per_unit = 4
    waves = np.arange(-32 * per_unit, 32 * per_unit + 1) / per_unit

    def rate(modes: np.ndarray) -> np.ndarray:
        padded = np.pad(modes, per_unit)
        cosine = modes[waves.size // 2 + per_unit]
        return waves / 2 * (cosine * (padded[2 * per_unit :] - padded[: -2 * per_unit]) - waves * modes)

    x = np.linspace(-np.pi * per_unit, np.pi * per_unit, 1024, endpoint=False)
    mass = np.cos(np.outer(x, waves)) @ evolve(rate, np.ones_like(waves), 1.0) / x.size
    return KuramotoValues(float(mass @ np.sqrt(1 + x**2)), float(mass @ np.cos(x)), float(mass @ x**2))


def polynomial(times: ArrayLike = 1.0) -> Moments:
    """dX = (2X + EX − X·EX²) dt + X dW from 1, by its moment ODE m′ = 3m − ms, s′ = 5s + 2m² − 2s²."""

    def rate(moments: np.ndarray) -> np.ndarray:
        mean, square = moments
        return np.array([mean * (3 - square), 5 * square + 2 * mean**2 - 2 * square**2])

    return Moments(*np.moveaxis(evolve(rate, np.ones(2), times), -1, 0))


def burgers_tail(x: ArrayLike, t: float = 1.0, noise: float = 0.25) -> np.ndarray:
    """P(X ≥ x) at time t > 0 for dX = P(Y ≥ X) dt + σ dW from 0, by the Cole-Hopf formula.

    The odds are exp((t/2 − x)/σ²) Φ((t − x)/σ√t) / Φ(x/σ√t), taken in logarithms so that nothing overflows.
    """
    x = np.asarray(x, float)
    spread = noise * np.sqrt(t)
    log_odds = (t / 2 - x) / noise**2 + special.log_ndtr((t - x) / spread) - special.log_ndtr(x / spread)
    return special.expit(log_odds)


def oscillators(times: ArrayLike = 1.0, coupling: float = 0.4, noise: float = 0.4) -> np.ndarray:
    """E cos X and E cos 2X, along the last axis, by Fourier modes and Gauss-Legendre quadrature in ν.

    dX = (ν + K E sin(Y − X)) dt + σ dW, from Normal(0, 0.2), with ν ~ Uniform(−0.2, 0.2). Given ν, the modes
    φₖ = E exp(ikX) obey φₖ′ = (ikν − σ²k²/2) φₖ + Kk (Z φₖ₋₁ − Z̄ φₖ₊₁)/2, where Z averages φ₁ over ν.
    The 96 modes kept resolve a law whose standard deviation stays above about 0.05.
    """
    nodes, weights = special.roots_legendre(24)
    weights = weights / 2
    waves = np.arange(1, 97)[:, None]
    free_rate = 1j * waves * 0.2 * nodes - (noise * waves) ** 2 / 2

    def rate(modes: np.ndarray) -> np.ndarray:
        order = modes[0] @ weights
        padded = np.vstack([np.ones_like(nodes), modes, np.zeros_like(nodes)])
        return free_rate * modes + coupling * waves / 2 * (order * padded[:-2] - order.conj() * padded[2:])

    start = np.exp(-((0.2 * waves) ** 2) / 2) * np.ones(nodes.size, complex)
    return evolve(rate, start, times)[..., :2, :].real @ weights


def aggregation(times: ArrayLike = 1.0) -> Moments:
    """dX = E[2(Y − X) exp(−(X − Y)²/2)] dt + ½ dW from Normal(0, 1), by extrapolated finite volumes."""

    def drift_on(faces: np.ndarray, centres: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        gap = centres - faces[:, None]
        kernel = 2 * gap * np.exp(-(gap**2) / 2)
        return lambda mass: kernel @ mass

    return _finite_volume_moments(drift_on, times, noise=0.5, mean=0.0, std=1.0, cells=250)


def double_well(times: ArrayLike = 5.0) -> Moments:
    """dX = (X − X³ + ¼ EX) dt + dW from Normal(1, 2), by extrapolated finite volumes."""

    def drift_on(faces: np.ndarray, centres: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        confinement = faces - faces**3
        return lambda mass: confinement + centres @ mass / 4

    return _finite_volume_moments(drift_on, times, noise=1.0, mean=1.0, std=2.0, cells=600)


def double_well_stationary_cdf(x: ArrayLike) -> np.ndarray:
    """The double well's stationary CDF, by quadrature of the density ∝ exp(x² − x⁴/2)."""
    reach = 4.0  # The density is below 1e-48 beyond it.

    @np.vectorize(otypes=[float])
    def mass_below(end: float) -> float:
        return integrate.quad(lambda y: np.exp(y**2 - y**4 / 2), -reach, end, epsabs=1e-12)[0]

    return mass_below(np.clip(x, -reach, reach)) / mass_below(reach)


def linear(
    A: ArrayLike, B: ArrayLike, Sigma: ArrayLike, mean0: ArrayLike, cov0: ArrayLike, times: ArrayLike = 1.0
) -> Gaussian:
    """dX = (AX + B·EX) dt + Σ dW, by the ODEs m′ = (A + B) m and C′ = AC + CAᵀ + ΣΣᵀ.

    A, B and cov0 are (d, d) and Σ is (d, r). Scalars stand for d = 1.
    """
    A, B, Sigma, cov0 = np.atleast_2d(A, B, Sigma, cov0)
    return Gaussian(
        evolve(lambda mean: (A + B) @ mean, np.atleast_1d(mean0), times),
        evolve(lambda cov: A @ cov + cov @ A.T + Sigma @ Sigma.T, cov0, times),
    )


def geometric(times: ArrayLike = 1.0) -> Moments:
    """One component of dX = −0.05(X + EX) dt + 0.1(X + EX) dW from 30, in closed form.

    The moments obey m′ = −0.1 m and s′ = −0.09 s − 0.07 m².
    """
    t = np.asarray(times, float)
    return Moments(30 * np.exp(-0.1 * t), 900 * (4 * np.exp(-0.09 * t) + 7 * np.exp(-0.2 * t)) / 11)


def cucker_smale_velocity_variance(
    times: ArrayLike = 10.0, noise: float = 0.05, initial_std: float = 1.5
) -> np.ndarray:
    """The variance of one velocity component at exponent 0, where dv = (Ev − v) dt + σ dW, in closed form."""
    stationary = noise**2 / 2
    return stationary + (initial_std**2 - stationary) * np.exp(-2 * np.asarray(times, float))


def square_root_law(rate: float, mean: float, noise: float, start: float, horizon: float) -> Any:
    """The law of dV = rate (mean − V) dt + noise √V dW at the horizon: a scaled noncentral χ²."""
    unit = noise**2 * -np.expm1(-rate * horizon) / (4 * rate)
    return stats.ncx2(4 * rate * mean / noise**2, start * np.exp(-rate * horizon) / unit, scale=unit)


def ever_infected(infection: float, seed: float, horizon: float) -> float:
    """1 − S for Kermack and McKendrick's S′ = −infection S I and I′ = (infection S − 1) I, from I = seed."""

    def rate(logs: np.ndarray) -> np.ndarray:
        return infection * np.exp(logs[::-1]) * [-1, 1] - [0, 1]

    return float(-np.expm1(evolve(rate, np.log([1 - seed, seed]), horizon)[0]))


def passage_time(
    drift: Callable[[float], float], noise: float, floor: float, start: float, threshold: float
) -> float:
    """The mean time of dX = drift(X) dt + noise dW, reflected at `floor`, from `start` to `threshold`.

    The time u(x) that it takes to rise by dx, over dx, obeys noise² u′/2 = 1 − drift u with u(floor) = 0.
    """

    def rates(x: float, y: np.ndarray) -> list[float]:
        return [2 * (1 - drift(x) * y[0]) / noise**2, y[0]]

    ends = (start, threshold)
    found = integrate.solve_ivp(rates, (floor, threshold), [0, 0], "LSODA", ends, rtol=1e-9, atol=1e-12)
    return float(np.diff(found.y[1])[0])


def evolve(
    rate: Callable[[np.ndarray], np.ndarray], start: np.ndarray, times: ArrayLike, **options: object
) -> np.ndarray:
    """Solve y′ = rate(y) from time 0, for an array y of any shape. ``options`` go to ``solve_ivp``."""
    times = np.asarray(times, float)
    distinct, positions = np.unique(times.ravel(), return_inverse=True)
    if distinct[-1] == 0:
        return np.broadcast_to(start, times.shape + start.shape) * 1.0
    solution = integrate.solve_ivp(
        lambda _, y: rate(y.reshape(start.shape)).ravel(),
        (0, distinct[-1]),
        start.ravel(),
        t_eval=distinct,
        **{"method": "DOP853", "rtol": 1e-12, "atol": 1e-13, **options},
    )
    if not solution.success:
        raise RuntimeError(f"The reference ODE could not be solved: {solution.message}")
    return solution.y.T[positions].reshape(times.shape + start.shape)


def _finite_volume_moments(
    drift_on: Callable[[np.ndarray, np.ndarray], Callable[[np.ndarray], np.ndarray]],
    times: ArrayLike,
    *,
    noise: float,
    mean: float,
    std: float,
    cells: int,
) -> Moments:
    """Solve the Fokker-Planck equation from a normal law with central fluxes, and cancel the h² error.

    ``drift_on(faces, centres)`` returns the map from the cells' masses to the drift on the inner faces.
    """

    def moments(cells: int) -> np.ndarray:
        edges, width = np.linspace(mean - 6.5 * std, mean + 6.5 * std, cells + 1, retstep=True)
        centres = edges[:-1] + width / 2
        drift = drift_on(edges[1:-1], centres)
        hop = noise**2 / (2 * width**2)

        def rate(mass: np.ndarray) -> np.ndarray:
            flux = drift(mass) * (mass[:-1] + mass[1:]) / (2 * width) - hop * np.diff(mass)
            return -np.diff(flux, prepend=0, append=0)

        def jacobian_at_frozen_drift(_: float, mass: np.ndarray) -> sparse.sparray:
            carried = drift(mass) / (2 * width)
            rightwards, leftwards = hop + carried, hop - carried
            leaving = np.pad(rightwards, (0, 1)) + np.pad(leftwards, (1, 0))
            return sparse.diags_array([rightwards, -leaving, leftwards], offsets=[-1, 0, 1], format="csc")

        start = np.exp(-(((centres - mean) / std) ** 2) / 2)
        # A strong drift gives central fluxes nearly imaginary eigenvalues, on which BDF methods stall.
        stiff = {"method": "Radau", "jac": jacobian_at_frozen_drift, "rtol": 1e-7, "atol": 1e-9}
        mass = evolve(rate, start / start.sum(), times, **stiff)
        return np.stack([mass @ centres, mass @ centres**2])

    return Moments(*(4 * moments(2 * cells) - moments(cells)) / 3)
