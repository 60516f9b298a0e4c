"""What a study file may hold."""

import json
import math
from collections.abc import Sequence
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from jaxmc._jax.tracing.values import finite_array, one_of
from jaxmc._problem.options import ALL_METHODS
from jaxmc._problem.plan import SAMPLERS, SCHEMES, check_relaxation
from jaxmc._problem.questions import Times

MOST_CELLS = 100_000
ANY_METHOD = "*"
LATER_OPTIONS = {"scheme": "auto", "rtol": None, "statistic": None, "times": None}
"""Their columns come last, so that those of the first release keep their places."""
OPTIONS = {
    "sampler": "auto",
    "extrapolate": True,
    "grid": True,
    "tamed": None,
    "relaxation": 0.5,
    "max_seconds": None,
    "max_cost": None,
} | LATER_OPTIONS
"""The options of `solve` that a study can set, with their defaults."""


def _listed(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _distinct(values: list[object]) -> list[object]:
    if not values:
        raise ValueError("The list is empty. Give at least one value.")
    seen = set()
    for text in map(repr, values):
        if text in seen:
            raise ValueError(f"{text} is listed twice. Remove one.")
        seen.add(text)
    return values


def _method(name: str) -> str:
    return one_of(name, ("auto", *ALL_METHODS), "method")


def _by_method(value: object) -> dict[str, object]:
    if not isinstance(value, dict):
        return {ANY_METHOD: value}
    return {_method(name): part for name, part in value.items()}


def _seed_list(value: object) -> object:
    if isinstance(value, list):
        return value
    if type(value) is not int or not 0 < value <= MOST_CELLS:
        raise ValueError(
            f"Give a count of seeds from 1 to {MOST_CELLS:,}, or a list such as [0, 7], not {value!r}."
        )
    return list(range(value))


def _dotted(table: Any) -> Any:
    """TOML reads `noise.size = 1` as a table in a table, but a parameter has one dotted name."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for name, value in table.items():
        if name == "horizon" and math.inf in _listed(value):
            # JSON has no infinity.
            flat[name] = [one if one != math.inf else "inf" for one in value] if value != math.inf else "inf"
        elif isinstance(value, dict):
            flat |= {f"{name}.{inner}": leaf for inner, leaf in _dotted(value).items()}
        else:
            flat[name] = value
    return flat


def _parameter(value: object) -> object:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        raise ValueError(f"Give a finite number, an array, true, false or a string, not {value}.") from None
    return value


def _reference(value: object) -> object:
    finite_array(value, "It")
    return value


T = TypeVar("T")
Axis = Annotated[list[T], BeforeValidator(_listed), AfterValidator(_distinct)]
ByMethod = Annotated[dict[str, T], BeforeValidator(_by_method), Field(default_factory=dict)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Seeds = Annotated[Axis[Annotated[int, Field(ge=0, lt=2**63)]], BeforeValidator(_seed_list)]
Parameter = Annotated[Any, AfterValidator(_parameter)]


class Settings(BaseModel):
    """The axes of the grid. Each is one value, a list of values, or a table of those by method."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    methods: Axis[Annotated[str, AfterValidator(_method)]] = []
    tolerances: ByMethod[Axis[Positive]]
    seeds: ByMethod[Seeds]
    sampler: ByMethod[
        Axis[Annotated[str, AfterValidator(lambda s: one_of(s, ("auto", *SAMPLERS), "sampler"))]]
    ]
    scheme: ByMethod[Axis[Annotated[str, AfterValidator(lambda s: one_of(s, ("auto", *SCHEMES), "scheme"))]]]
    rtol: ByMethod[Axis[Positive]]
    extrapolate: ByMethod[Axis[bool]]
    grid: ByMethod[Axis[bool]]
    tamed: ByMethod[Axis[bool]]
    relaxation: ByMethod[Axis[Annotated[float, AfterValidator(check_relaxation)]]]
    max_seconds: ByMethod[Axis[Positive]]
    max_cost: ByMethod[Axis[Positive]]


class Entry(Settings):
    """One `[[models]]` table. Its settings override the study's."""

    model: str
    name: str = ""
    parameters: Annotated[dict[str, Parameter], BeforeValidator(_dotted)] = {}
    sweep: Annotated[dict[str, Axis[Parameter]], BeforeValidator(_dotted)] = {}
    statistic: str | None = None
    times: Annotated[Any, AfterValidator(lambda given: Times.of(given).times.tolist())] = None
    reference: Annotated[Any, AfterValidator(_reference)] = None


def _entry_tables(value: object) -> list[object]:
    return [{"model": one} if isinstance(one, str) else one for one in _listed(value)]


class Study(Settings):
    """A whole study file."""

    title: str = ""
    models: Annotated[list[Entry], BeforeValidator(_entry_tables), Field(min_length=1)]

    def methods_of(self, entry: Entry) -> list[str]:
        """The methods that run on one entry."""
        return entry.methods or self.methods or ["auto"]

    def axes(self, entry: Entry, method: str) -> dict[str, Sequence[Any]]:
        """The values of each setting for one entry and method: the most specific that the file gives."""

        def values(name: str, default: list[Any]) -> list[Any]:
            tables = (getattr(entry, name), getattr(self, name))
            return next(
                (table[key] for table in tables for key in (method, ANY_METHOD) if key in table), default
            )

        options = {
            name: values(name, [default]) if name in Settings.model_fields else [getattr(entry, name)]
            for name, default in OPTIONS.items()
        }
        return {
            **options,
            "tol": sorted(values("tolerances", []), reverse=True),
            "seed": values("seeds", [0]),
        }
