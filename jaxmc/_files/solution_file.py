"""The file that `Solution.save` writes: JSON, with a version. A change of its fields needs a new version."""

import json
import math
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from jaxmc._equation.plan import Plan
from jaxmc._errors import ModelError
from jaxmc._files.atomic import write_atomically
from jaxmc._files.encoding import read_text
from jaxmc._interactions.grid import Grid
from jaxmc._solver.accuracy.estimate import Iterations, Levels
from jaxmc._version import __version__

KIND = "jaxmc solution"
VERSION = 1

_LARGEST_FILE = 2_000_000_000


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="strings")


class _Grid(_Stored):
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    span: tuple[float, ...]
    reach: tuple[float, ...]
    resolution: int


class _Plan(_Stored):
    method: str
    steps: int
    particles: list[list[int]]
    relaxation: float
    sampler: str
    extrapolation: int
    tamed: bool
    jitter: bool
    grid: _Grid | None


class _Levels(_Stored):
    steps: list[int]
    particles: list[int]
    mean: list[float]
    variance: list[float]


class _Iterations(_Stored):
    value: list[list[float]]
    variance: list[list[float]]


class _Version1(_Stored):
    """The observable's entries are flattened."""

    format: str
    version: Literal[1]
    written_by: str
    precision: Literal["float32", "float64"]
    shape: list[int]
    tol: float
    converged: bool
    times: list[float] = Field(min_length=1)
    path: list[list[float]]
    path_error: list[list[float]]
    error_sources: dict[str, list[float]]
    degrees_of_freedom: int = Field(gt=0)
    plan: _Plan
    replicates: int
    cost: float
    seconds: float
    levels: _Levels
    iterations: _Iterations
    notes: list[str]


def write_solution(path: Path, solution: Any) -> None:
    """Save a solution, or leave the file as it was."""

    def rows(array: np.ndarray) -> Any:
        return array.reshape(len(array), -1).tolist()

    plan, iterations = solution.plan, solution.iterations
    stored = _Version1(
        format=KIND,
        version=1,
        written_by=__version__,
        precision=solution.path.dtype.name,
        shape=list(solution.path.shape[1:]),
        times=solution.times.tolist(),
        path=rows(solution.path),
        path_error=rows(solution.path_error),
        error_sources={name: np.ravel(part).tolist() for name, part in solution.error_sources.items()},
        degrees_of_freedom=solution._degrees_of_freedom,
        plan=_Plan(**(vars(plan) | {"grid": plan.grid and vars(plan.grid)})),
        levels=_Levels(**{name: column.tolist() for name, column in solution.levels._asdict().items()}),
        iterations=_Iterations(value=rows(iterations.value), variance=rows(iterations.variance)),
        **{
            name: getattr(solution, name)
            for name in ("tol", "converged", "replicates", "cost", "seconds", "notes")
        },
    )
    write_atomically(path, stored.model_dump_json().encode() + b"\n")


def _fields(stored: _Version1) -> dict[str, Any]:
    def shaped(values: Any, *lead: int) -> Any:
        return np.array(values, stored.precision).reshape((*lead, *stored.shape))[()]

    grid: Any = stored.plan.grid and Grid(**dict(stored.plan.grid))
    times = len(stored.times)
    if min(stored.shape, default=1) < 1 or math.prod(stored.shape) != len(stored.path[0]):
        raise ValueError("the shape does not fit the path")
    return {
        **stored.model_dump(include={"tol", "converged", "replicates", "cost", "seconds"}),
        "times": np.array(stored.times),
        "path": shaped(stored.path, times),
        "path_error": shaped(stored.path_error, times),
        "error_sources": {name: shaped(part) for name, part in stored.error_sources.items()},
        "plan": Plan(**(dict(stored.plan) | {"grid": grid})),
        "levels": Levels(**{name: np.array(column) for name, column in stored.levels}),
        "iterations": Iterations(
            shaped(stored.iterations.value, len(stored.iterations.value)),
            np.array(stored.iterations.variance),
        ),
        "notes": tuple(stored.notes),
        "_degrees_of_freedom": stored.degrees_of_freedom,
    }


def read_solution(path: Path) -> dict[str, Any]:
    """The fields of a saved solution, or a `ModelError` that says what is wrong with the file."""
    text = read_text(path, limit=_LARGEST_FILE)
    again = "Restore it from a copy, or solve and save again."
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        ours = not text.strip() or KIND in text[:200] or text.lstrip().startswith("{")
        fault = f"is truncated or damaged. {again}" if ours else "is not a file from Solution.save."
        raise ModelError(f"{path} {fault}") from None
    if not isinstance(content, dict) or content.get("format") != KIND:
        raise ModelError(f"{path} is not a file from Solution.save or from jaxmc solve --out.")
    if isinstance(version := content.get("version"), int) and version > VERSION:
        raise ModelError(
            f"{path} has format version {version}, but jaxmc {__version__} reads up to {VERSION}. "
            "Upgrade jaxmc."
        )
    try:
        return _fields(_Version1.model_validate(content))
    except ValidationError as error:
        first = error.errors()[0]
        raise ModelError(
            f"{path} is damaged: {'.'.join(map(str, first['loc']))}: {first['msg']}. {again}"
        ) from None
    except (ValueError, IndexError) as error:
        raise ModelError(f"{path} is damaged: {str(error).rstrip('.')}. {again}") from None
