"""The numerical options that the caller of `solve` chose."""

import dataclasses

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.values import one_of
from jaxmc._problem.plan import METHODS, SAMPLERS, SCHEMES, check_relaxation

DENSITY_METHOD = "fokker-planck"
ALL_METHODS = (*METHODS, DENSITY_METHOD)
"""The particle methods, which a `Plan` can hold, and the density engine's method."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The numerical options of `solve`, checked."""

    method: str = "auto"
    sampler: str = "auto"
    scheme: str = "auto"
    extrapolate: bool = True
    grid: bool = True
    tamed: bool | None = None
    relaxation: float = 0.5

    def __post_init__(self) -> None:
        checked: dict[str, object] = {"relaxation": check_relaxation(self.relaxation)}
        for name, choices in (("method", ALL_METHODS), ("sampler", SAMPLERS), ("scheme", SCHEMES)):
            one_of(getattr(self, name), ("auto", *choices), name)
        for name in ("extrapolate", "grid", "tamed"):
            switch = getattr(self, name)
            if switch is not None or name != "tamed":
                if not isinstance(switch, bool | np.bool_):
                    raise ModelError(f"{name} must be True or False, not {switch!r}.")
                checked[name] = bool(switch)
        vars(self).update(checked)

    def for_particles(self) -> str:
        """The first option that is set and that only particles have, as the caller wrote it; or else ""."""
        changed = (one.name for one in dataclasses.fields(self) if getattr(self, one.name) != one.default)
        return next((f"{name}={getattr(self, name)!r}" for name in changed if name != "method"), "")
