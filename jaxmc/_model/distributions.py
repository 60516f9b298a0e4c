"""SciPy's distributions as tables, which a compiled program can read."""

import warnings
from typing import Any

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.values import finite_array

REACH = 6.0
"""A table holds the quantiles at Φ(z) for |z| up to this. That leaves out 1e-9 of the mass in each tail."""
_INTERVALS, _FINER = 4096, 64
_MOST_ATOMS = 2**20


def is_distribution(value: object) -> bool:
    """Whether `value` is one of SciPy's distributions."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


def _is_discrete(law: Any) -> bool:
    """This goes by class, since SciPy's transformed laws have a `pmf` that never returns."""
    kinds = (*type(law).__mro__, *type(getattr(law, "dist", None)).__mro__)
    return any(kind.__name__ in ("rv_discrete", "DiscreteDistribution") for kind in kinds)


class Distribution:
    """A law of one variable, in SciPy's old or new style. Vectors of parameters give several."""

    def __init__(self, law: Any) -> None:
        self.law = law() if callable(law) and getattr(law, "numargs", None) == 0 else law
        if callable(self.law) or not (hasattr(law, "ppf") or hasattr(law, "icdf")):
            raise ModelError(
                f"initial cannot be SciPy's {type(law).__name__}. Give a distribution of one variable with "
                "its parameters, as in scipy.stats.gamma(2.0), or multivariate_normal(mean, cov), or "
                "Samples(draws)."
            )
        self._quantile = self.law.ppf if hasattr(law, "ppf") else law.icdf
        self._family = getattr(self.law, "dist", None)
        self.name = getattr(self._family, "name", None)
        self.median = np.asarray(self._quantile(0.5))
        if not np.isfinite(self.median).all():
            raise ModelError("initial is a SciPy distribution whose parameters are not valid. Check them.")
        self.is_discrete = _is_discrete(self.law)

    def _column(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, *[1] * self.median.ndim)

    def _levels(self, intervals: int) -> np.ndarray:
        from scipy import special

        return self._column(special.ndtr(np.linspace(-REACH, REACH, intervals + 1)))

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        from scipy import stats

        if getattr(type(self._family), "_ppf", None) is not stats.rv_continuous._ppf:
            return self._quantile(levels)
        # With no formula SciPy finds each root in turn, which takes seconds. This bisects for all at once.
        coarse = self._quantile(levels[:: (run := len(levels) // 32)])
        low, high = np.repeat(coarse[:-1], run, 0), np.repeat(coarse[1:], run, 0)
        for _ in range(26):
            below = self.law.cdf(middle := (low + high) / 2) < levels[:-1]
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.concatenate([(low + high) / 2, coarse[-1:]])

    def table(self) -> np.ndarray:
        """The quantiles at evenly spaced normal scores, along the last axis."""
        with warnings.catch_warnings():
            # SciPy may doubt its last digits in the far tails.
            warnings.simplefilter("ignore", RuntimeWarning)
            values = self._quantiles(levels := self._levels(_INTERVALS))
            # A gap in the support is a step in the table, and interpolation puts some mass inside it.
            misplaced = np.abs(np.diff(values, 2, 0)) * np.diff(levels, 1, 0)[1:]
            if np.any(misplaced > 1e-5 * (self._quantile(0.75) - self._quantile(0.25))):
                values = self._quantiles(self._levels(_INTERVALS * _FINER))
        return np.moveaxis(finite_array(values, "initial's quantile function"), 0, -1)

    def _mass_up_to(self, atoms: np.ndarray) -> np.ndarray:
        """The distribution function at atoms a unit apart. Taking off `loc` can round one to just below."""
        return self.law.cdf(atoms + (0.5 if hasattr(self.law, "ppf") else 0))

    def atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of a discrete law along the last axis, and their distribution function on (-1, 1)."""
        if (masses := getattr(self._family, "pk", None)) is not None:
            atoms = self._quantile(self._column((np.cumsum(masses) - masses / 2)[masses > 0]))
            below = np.broadcast_to(self._column(np.cumsum(masses)[masses > 0]), atoms.shape)
        else:
            first, last = self._levels(1)
            low, count = self._quantile(first), 1
            # SciPy's own search for the last quantile of a heavy tail may never end.
            while np.any(self._mass_up_to(low + count - 1) < last):
                if (count := 2 * count) > _MOST_ATOMS:
                    raise ModelError(
                        "initial is a discrete law with over a million likely values. Give Samples(draws)."
                    )
            below = self._mass_up_to(atoms := low + self._column(np.arange(count)))
        return np.moveaxis(atoms, 0, -1), np.moveaxis(2 * below - 1, 0, -1)
