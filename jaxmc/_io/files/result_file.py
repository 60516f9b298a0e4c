"""What `save` writes: JSON with a version, or a table. A change of the fields needs a new version."""

import json
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import jax
import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from jaxmc._errors import ModelError
from jaxmc._io.files.atomic import write_atomically
from jaxmc._io.files.encoding import csv_bytes, read_text
from jaxmc._jax.tracing.structure import Entry, Structure
from jaxmc._model.interactions.grid import Grid
from jaxmc._problem.curve import Curve
from jaxmc._problem.estimate import Iterations, Levels
from jaxmc._problem.plan import Plan
from jaxmc._problem.records import LawRecord, Record, SolutionRecord
from jaxmc._version import __version__

_ROWS = 401
_LARGEST_FILE = 2_000_000_000


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", ser_json_inf_nan="strings")


class _Grid(_Stored):
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    span: tuple[float, ...]
    reach: tuple[float, ...]
    resolution: int
    widening: float = 1.0
    track: tuple[tuple[float, ...], ...] | None = None
    landmarks: tuple[tuple[float, ...], ...] | None = None
    grading: float = 1.0


class _Plan(_Stored):
    method: str
    steps: int
    particles: list[list[int]]
    relaxation: float
    sampler: str
    extrapolation: int | float
    tamed: bool
    jitter: bool
    grid: _Grid | None
    scheme: str = "euler"
    # Since version 3 of a solution, and 2 of a law:
    knots: tuple[float, ...] | None = None
    compensated: bool = False


class _Levels(_Stored):
    steps: list[int]
    particles: list[int]
    mean: list[float]
    variance: list[float]


class _Iterations(_Stored):
    value: list[list[float]]
    variance: list[list[float]]


def _key(key: object) -> object:
    return key if isinstance(key, int | float) else str(key)


class _Entry(_Stored):
    path: tuple[Annotated[str | int | float, BeforeValidator(_key)], ...]
    shape: tuple[Annotated[int, Field(gt=0)], ...]
    is_complex: bool


class _Result(_Stored):
    latest: ClassVar[int]

    format: str
    version: int = Field(gt=0)
    written_by: str
    precision: Literal["float32", "float64"]
    converged: bool
    plan: _Plan
    cost: float
    seconds: float
    notes: tuple[str, ...]
    # Since version 3 of a solution, and 2 of a law. Before, it was always the plan's.
    method: str = ""

    @classmethod
    def write(cls, path: Path, result: Record, /, **given: object) -> None:
        """Save a result, or leave the file as it was. Fields that are not given are its attributes."""
        plan = result.plan
        given |= {"version": cls.latest, "written_by": __version__}
        given |= {"plan": vars(plan) | {"grid": plan.grid and vars(plan.grid)}}
        stored = cls.model_validate(
            {name: given[name] if name in given else getattr(result, name) for name in cls.model_fields}
        )
        write_atomically(path, stored.model_dump_json().encode() + b"\n")

    def attributes(self) -> dict[str, Any]:
        sizes: dict[str, Any] = dict(self.plan) | {"grid": self.plan.grid and Grid(**dict(self.plan.grid))}
        return self.model_dump(include={"converged", "cost", "seconds", "notes"}) | {
            "plan": Plan(**sizes),
            "_method": self.method,
        }


class _Solution(_Result):
    """Values are flat, in the order of `entries`. Version 1 had the `shape` of one real array instead."""

    latest = 3

    entries: list[_Entry] = Field(min_length=1)
    tol: Any
    times: list[float] = Field(min_length=1)
    path: list[list[float]]
    path_error: list[list[float]]
    error_sources: dict[str, list[float]]
    degrees_of_freedom: int = Field(gt=0)
    replicates: int
    levels: _Levels
    iterations: _Iterations
    # Since version 2:
    rtol: Any = None
    whole_path: bool = False
    conditional: tuple[list[float], list[list[list[float]]]] | None = None

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, content: dict[str, Any]) -> dict[str, Any]:
        if content.get("version") == 1 and "shape" in content:
            content["entries"] = [{"path": (), "shape": content.pop("shape"), "is_complex": False}]
        return content

    def attributes(self) -> dict[str, Any]:
        form = Structure(tuple(Entry(**dict(one)) for one in self.entries))

        def flat(values: list, *lead: int) -> np.ndarray:
            return np.array(values, self.precision).reshape(*lead, form.size)

        iterations = self.iterations
        return super().attributes() | {
            **self.model_dump(include={"tol", "rtol", "replicates"}),
            "times": np.array(self.times),
            "path": form.unpack(flat(self.path, len(self.times))),
            "path_error": form.unpack_error(flat(self.path_error, len(self.times))),
            "error_sources": {
                name: form.unpack_error(flat(part)) for name, part in self.error_sources.items()
            },
            "levels": Levels(**{name: np.array(column) for name, column in self.levels}),
            "iterations": Iterations(
                form.unpack(flat(iterations.value, len(iterations.value))), np.array(iterations.variance)
            ),
            "_degrees_of_freedom": self.degrees_of_freedom,
            "_structure": form,
            "_whole_path": self.whole_path,
            "_conditional": self.conditional and tuple(map(np.array, self.conditional)),
        }


class _Curve(_Stored):
    t: float
    nodes: list[float] = Field(min_length=2)
    values: list[float]
    noise: float


class _Law(_Result):
    latest = 2

    tol: float
    error: float
    component: int | None
    horizon: float
    curves: list[_Curve]

    def attributes(self) -> dict[str, Any]:
        curves = {
            one.t: Curve(np.array(one.nodes, self.precision), np.array(one.values), one.noise)
            for one in self.curves
        }
        if self.horizon not in curves:
            raise ValueError("it has no law at the horizon")
        own = self.model_dump(include={"tol", "error", "component", "horizon"})
        return super().attributes() | own | {"_curves": curves}


_KINDS: dict[object, type[_Result]] = {"jaxmc solution": _Solution, "jaxmc law": _Law}


def _write_table(path: Path, columns: list[str], table: np.ndarray) -> None:
    write_atomically(path, csv_bytes([columns, *table.tolist()]))


def write_solution(path: Path, solution: SolutionRecord) -> None:
    """Everything as JSON; or, if the name ends in .csv, the path with its error."""
    (labels, values, errors), form = solution._flat(), solution._structure
    if path.suffix.lower() == ".csv":
        names = [name for one in labels for name in (one or "value", f"{one} error".strip())]
        pairs = np.stack([values, errors], -1).reshape(len(values), -1)
        return _write_table(path, ["t", *names], np.column_stack([solution.times, pairs]))
    return _Solution.write(
        path,
        solution,
        format="jaxmc solution",
        precision=jax.tree.leaves(solution.path_error)[0].dtype.name,
        entries=[one._asdict() for one in form.entries],
        times=solution.times.tolist(),
        path=values.tolist(),
        path_error=form.pack(solution.path_error).tolist(),
        error_sources={name: form.pack(part).tolist() for name, part in solution.error_sources.items()},
        degrees_of_freedom=solution._degrees_of_freedom,
        levels={name: column.tolist() for name, column in solution.levels._asdict().items()},
        iterations={
            "value": form.pack(solution.iterations.value).tolist(),
            "variance": solution.iterations.variance.tolist(),
        },
        whole_path=solution._whole_path,
        conditional=solution._conditional and [part.tolist() for part in solution._conditional],
    )


def write_law(path: Path, law: LawRecord, *, as_table: bool) -> None:
    """The law at each time that has been solved for as JSON; or x, cdf and density at the horizon."""
    final = law._curves[law.horizon]
    if as_table:
        low, high = final.quantile(np.array([0.001, 0.999]))
        x = np.union1d(np.linspace(low, high, _ROWS), final.atoms)
        return _write_table(path, ["x", "cdf", "density"], np.stack([x, final.cdf(x), final.density(x)], 1))
    curves = [
        {"t": t, "nodes": one.nodes.tolist(), "values": one.values.tolist(), "noise": one.noise}
        for t, one in law._curves.items()
    ]
    return _Law.write(path, law, format="jaxmc law", precision=final.nodes.dtype.name, curves=curves)


def read_result(path: Path) -> dict[str, Any]:
    """The attributes of a saved solution or law, or a `ModelError` that says what is wrong with the file."""
    text = read_text(path, limit=_LARGEST_FILE)
    again = "Restore it from a copy, or solve and save again."
    foreign = "is not a file from Solution.save or Law.save. A CSV table cannot be loaded: save as .json too."
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        ours = not text.strip() or "jaxmc" in text[:200] or text.lstrip().startswith("{")
        raise ModelError(f"{path} {f'is truncated or damaged. {again}' if ours else foreign}") from None
    if not isinstance(content, dict) or (kind := _KINDS.get(str(content.get("format")))) is None:
        raise ModelError(f"{path} {foreign}")
    if isinstance(version := content.get("version"), int) and version > kind.latest:
        raise ModelError(
            f"{path} has format version {version}, but jaxmc {__version__} reads up to {kind.latest}. "
            "Upgrade jaxmc."
        )
    try:
        return kind.model_validate(content).attributes()
    except ValidationError as error:
        first = error.errors()[0]
        raise ModelError(
            f"{path} is damaged: {'.'.join(map(str, first['loc']))}: {first['msg']}. {again}"
        ) from None
    except (ValueError, IndexError) as error:
        raise ModelError(f"{path} is damaged: {str(error).rstrip('.')}. {again}") from None
