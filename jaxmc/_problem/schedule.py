"""The sizes and the cost that Szpruch, Tan and Tse derive (their section 4.2 and appendix A)."""

import itertools
import math
from collections.abc import Sequence


def depth(tol: float) -> int:
    """M = L = ⌊ln(1/ε)⌋, and at least 1."""
    return max(1, math.floor(math.log(1 / tol)))


def weights(iterations: int, c: float) -> list[float]:
    """w_m = max((M-m-2)! / c^(M-m-2), 1) for m ≤ M-2, and 1 for the last two iterations."""
    gaps = (max(iterations - m - 2, 0) for m in range(1, iterations + 1))
    return [max(math.factorial(gap) / c**gap, 1.0) for gap in gaps]


def level_particles(tol: float, weight: float, horizon: float) -> list[int]:
    """N_{m,ℓ} = ⌈(L+1) h_ℓ / (w_m ε²)⌉ for ℓ = 0, ..., L, with h_ℓ = T 2^-ℓ."""
    top = depth(tol)
    return [math.ceil((top + 1) * horizon / 2**level / (weight * tol**2)) for level in range(top + 1)]


def picard_cost(steps: Sequence[int], particles: Sequence[Sequence[int]], interacting: bool) -> int:
    """C = Σ_ℓ K_ℓ N_{1,ℓ} + Σ_{m≥2} Σ_ℓ K_ℓ N_{m,ℓ} Σ_ℓ' N_{m-1,ℓ'}, with K_ℓ steps on level ℓ.

    For non-interacting kernels each later term is Σ_ℓ K_ℓ N_{m,ℓ} + Σ_ℓ' K_ℓ' N_{m-1,ℓ'} (section 4.3).
    """

    def work(counts: Sequence[int]) -> int:
        return sum(k * n for k, n in zip(steps, counts, strict=True))

    return work(particles[0]) + sum(
        work(new) * sum(old) if interacting else work(new) + work(old)
        for old, new in itertools.pairwise(particles)
    )
