"""What a study stores. A change of these fields needs a new format, and a default for the older ones."""

import platform
from typing import Any, Literal

import jax
import jaxlib
import numpy as np
from pydantic import BaseModel, ConfigDict

from jaxmc._api.solution import Solution
from jaxmc._jax.tracing.values import float_type
from jaxmc._problem.plan import level_steps
from jaxmc._version import __version__

FORMAT: Literal[2] = 2

Values = dict[str, Any]
"""Parameters or options by name, as TOML and JSON hold them."""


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
    """The numbers of a solution. Values are flat: by time if times were asked for, then by entry."""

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
    entries: list[str] = []
    """The name of each entry of the observable. Since format 2."""

    @classmethod
    def of(cls, solution: Solution, entries: list[str]) -> "Result":
        (_, value, error), rows = solution._flat(), slice(None if solution._whole_path else -1, None)
        value, error, reach = value[rows].ravel(), error[rows].ravel(), solution._reach(0.95)
        arrays = {"value": value, "error": error, "low": value - reach * error, "high": value + reach * error}
        return cls(
            **{name: array.tolist() for name, array in arrays.items()},
            converged=bool(solution.converged),
            cost=float(solution.cost),
            method=solution.method,
            sampler=solution.sampler,
            replicates=int(solution.replicates),
            steps=solution.levels.steps[-1:].tolist() if solution._on_mesh else level_steps(solution.plan),
            variance=solution.iterations.variance.tolist(),
            entries=entries,
        )


class Record(_Stored):
    """A cell that ran: what was asked, where, and its result or why there is none."""

    format: Literal[1, 2]
    fingerprint: str
    model: str
    parameters: Values
    arguments: Values
    environment: Environment
    seconds: float
    result: Result | None
    message: str
    """The failure, or any warnings."""
    # Since format 2:
    digests: dict[str, str] = {}
    """The parts of the fingerprint, which show what has changed since."""
    description: str = ""
    horizon: float | None = None

    @property
    def origin(self) -> tuple[object, ...]:
        """Equal for the cells of one version of a model and of the solver, as far as they tell."""
        return self.digests, self.environment.jaxmc, self.environment.jax, self.environment.precision

    @property
    def times(self) -> list[float | None]:
        """For each entry of the result, the time that it was asked for at, if any."""
        times, width = self.arguments.get("times") or [None], len(self.result.value) if self.result else 0
        return [t for t in times for _ in range(width // len(times))]

    @property
    def status(self) -> str:
        if self.result is None:
            return "failed"
        return "converged" if self.result.converged else "unconverged"


class Listed(_Stored):
    """A cell's place in its study. It can change while the stored cell stays."""

    fingerprint: str
    name: str
    parameters: Values
    swept: Values
    reference: list[float] | None = None
    series: str
    arguments: Values


class Index(_Stored):
    """The study that last ran in a folder, so that its report needs neither its file nor its models."""

    format: Literal[1] = 1
    title: str
    filename: str = ""
    text: str = ""
    cells: list[Listed] = []
