"""The limits on time and cost."""

import dataclasses
import math
import time

from jaxmc._jax.devices.hardware import Hardware
from jaxmc._jax.tracing.values import positive


@dataclasses.dataclass(frozen=True)
class Budget:
    """The limits `max_seconds` and `max_cost`, either of which may be None, and what is used of them."""

    hardware: Hardware
    seconds: float | None = None
    cost: float | None = None
    start: float = dataclasses.field(default_factory=time.perf_counter)
    spent: float = 0.0

    @classmethod
    def of(cls, devices: object, seconds: object, cost: object = None) -> "Budget":
        """The limits that a caller gave, counted from now."""
        limits = (
            None if limit is None else positive(limit, name, allow_infinity=True)
            for name, limit in (("max_seconds", seconds), ("max_cost", cost))
        )
        return cls(Hardware.of(devices), *limits)  # type: ignore[arg-type]

    @property
    def is_set(self) -> bool:
        return self.seconds is not None or self.cost is not None

    @property
    def seconds_left(self) -> float:
        """The time left by the first host's clock, so that all hosts take the same decision."""
        if self.seconds is None or math.isinf(self.seconds):
            return math.inf
        return float(self.hardware.agreed(self.start + self.seconds - time.perf_counter()))

    def after(self, cost: float) -> "Budget":
        return dataclasses.replace(self, spent=self.spent + cost)

    def renewed(self) -> "Budget":
        return dataclasses.replace(self, start=time.perf_counter(), spent=0.0)

    def obstacle(self, cost: float = 0.0, seconds: float = 0.0) -> str:
        """The limit that further work of this cost and duration would break, in words; or else ""."""
        if self.cost is not None and self.spent + cost > self.cost:
            return _stopped(f"max_cost={self.cost:g}", self.cost - self.spent, cost, "")
        left = self.seconds_left
        return _stopped(f"max_seconds={self.seconds:g}", left, seconds, " s") if left <= seconds else ""


def _stopped(limit: str, left: float, needed: float, unit: str) -> str:
    if left <= 0:
        return f"{limit} ran out"
    return f"{limit} leaves {left:.2g}{unit}, and the next refinement needs about {needed:.2g}{unit}"
