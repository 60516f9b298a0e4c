"""How the caller of `solve` wants it done."""

import dataclasses

import numpy as np

from jaxmc._equation.plan import METHODS, SAMPLERS, SCHEMES, check_relaxation
from jaxmc._errors import ModelError
from jaxmc._tracing.values import one_of, positive


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `solve`, checked."""

    method: str = "auto"
    sampler: str = "auto"
    scheme: str = "auto"
    extrapolate: bool = True
    grid: bool = True
    tamed: bool | None = None
    relaxation: float = 0.5
    max_seconds: float | None = None
    max_cost: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {"relaxation": check_relaxation(self.relaxation)}
        for name, choices in (("method", METHODS), ("sampler", SAMPLERS), ("scheme", SCHEMES)):
            one_of(getattr(self, name), ("auto", *choices), name)
        for name in ("max_seconds", "max_cost"):
            if (limit := getattr(self, name)) is not None:
                checked[name] = positive(limit, name, allow_infinity=True)
        for name in ("extrapolate", "grid", "tamed"):
            switch = getattr(self, name)
            if switch is not None or name != "tamed":
                if not isinstance(switch, bool | np.bool_):
                    raise ModelError(f"{name} must be True or False, not {switch!r}.")
                checked[name] = bool(switch)
        vars(self).update(checked)

    @property
    def has_budget(self) -> bool:
        return self.max_seconds is not None or self.max_cost is not None
