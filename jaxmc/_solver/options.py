"""What the caller of `solve` asks for."""

import dataclasses
from typing import Any

import numpy as np

from jaxmc._equation.plan import METHODS, SAMPLERS, check_relaxation
from jaxmc._equation.values import one_of, positive
from jaxmc._errors import ModelError
from jaxmc._solver.devices import Devices


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `solve`, checked."""

    tol: float
    method: str = "auto"
    sampler: str = "auto"
    extrapolate: bool = True
    grid: bool = True
    tamed: bool | None = None
    relaxation: float = 0.5
    max_seconds: float | None = None
    max_cost: float | None = None
    devices: Any = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "tol": positive(self.tol, "tol"),
            "method": one_of(self.method, ("auto", *METHODS), "method"),
            "sampler": one_of(self.sampler, ("auto", *SAMPLERS), "sampler"),
            "relaxation": check_relaxation(self.relaxation),
            "devices": self.devices if isinstance(self.devices, Devices) else Devices.of(self.devices),
        }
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
