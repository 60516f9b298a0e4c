"""Whether the law is deterministic, or random as under common noise, and what follows for sampling."""

from jaxmc._particles.design import power_of_two
from jaxmc._particles.scheme.keys import GROUPS


class DeterministicLaw:
    """The law is deterministic, so each particle is a sample, and larger systems reduce the variance."""

    is_random = False
    pilots = 1
    """The number of pilot systems that it takes to see where particles can go."""

    def samples_in(self, particles: int) -> int:
        """The number of independent chances that one system has to meet a rare event."""
        return particles

    def variance_rate(self, of_sampler: float) -> float:
        """The exponent r for which the variance of one system's answer falls as N^-r."""
        return of_sampler

    def rounded(self, replicates: int, done: int) -> int:
        """A good number of replicates near the one that is wanted, given those that have run."""
        return replicates + replicates % 2


class RandomLaw(DeterministicLaw):
    """Each system follows a law of its own, so it is one sample, however many particles it has."""

    is_random = True
    pilots = 16

    def samples_in(self, particles: int) -> int:
        return 1

    def variance_rate(self, of_sampler: float) -> float:
        return 0.0

    def rounded(self, replicates: int, done: int) -> int:
        """The common paths of a group are Sobol points, which are most even in powers of two."""
        if replicates <= GROUPS:
            return super().rounded(replicates, done)
        return max(power_of_two(replicates), 1 << done.bit_length())
