"""What is stored for one cell. A change of these fields needs a new `FORMAT`."""

import platform
from typing import Any, Literal

import jax
import jaxlib
import numpy as np
from pydantic import BaseModel, ConfigDict

from jaxmc._equation.plan import level_steps
from jaxmc._equation.values import float_type
from jaxmc._version import __version__

FORMAT: Literal[1] = 1


class _Stored(BaseModel):
    # JSON has no infinity, which is the honest error of a run that was cut very short.
    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings")


class Environment(_Stored):
    """Where a cell ran. A resumed study may have several."""

    jaxmc: str
    jax: str
    jaxlib: str
    numpy: str
    python: str
    system: str
    device: str
    devices: int
    processes: int
    precision: str

    @classmethod
    def current(cls) -> "Environment":
        return cls(
            jaxmc=__version__,
            jax=jax.__version__,
            jaxlib=jaxlib.__version__,
            numpy=np.__version__,
            python=platform.python_version(),
            system=f"{platform.system()} {platform.machine()}",
            device=jax.devices()[0].device_kind,
            devices=jax.device_count(),
            processes=jax.process_count(),
            precision=float_type().name,
        )


class Result(_Stored):
    """The numbers of a solution. Arrays of the observable's shape are flattened."""

    value: list[float]
    error: list[float]
    low: list[float]
    high: list[float]
    converged: bool
    cost: float
    method: str
    sampler: str
    replicates: int
    steps: list[int]
    """By level."""
    variance: list[list[float]]
    """By Picard step and level; the largest over the observable's entries."""

    @classmethod
    def of(cls, solution: Any) -> "Result":
        low, high = solution.interval(0.95)
        arrays = {"value": solution.value, "error": solution.error, "low": low, "high": high}
        return cls(
            **{name: np.ravel(array).tolist() for name, array in arrays.items()},
            converged=bool(solution.converged),
            cost=float(solution.cost),
            method=solution.method,
            sampler=solution.sampler,
            replicates=int(solution.replicates),
            steps=level_steps(solution.plan),
            variance=solution.iterations.variance.tolist(),
        )


class Record(_Stored):
    """A cell that ran: what was asked, where, and its result or why there is none."""

    format: Literal[1]
    fingerprint: str
    model: str
    parameters: dict[str, Any]
    arguments: dict[str, Any]
    environment: Environment
    seconds: float
    result: Result | None
    message: str
    """The failure, or any warnings."""

    @property
    def status(self) -> str:
        if self.result is None:
            return "failed"
        return "converged" if self.result.converged else "unconverged"
