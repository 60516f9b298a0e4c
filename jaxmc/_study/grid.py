"""The cells of a study, each with a name that changes whenever its numbers could."""

import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxmc._errors import ModelError
from jaxmc._io.files.entries import labels_of
from jaxmc._io.files.model_file import ModelSource, find_model
from jaxmc._jax.tracing.values import float_type
from jaxmc._model.freezing import freeze
from jaxmc._model.model import Model
from jaxmc._study.reading import StudyFile
from jaxmc._study.record import FORMAT, Index, Listed, Values
from jaxmc._version import __version__

_NOT_NUMERICAL = {"_cli", "_study", "_display", "_files", "_calibration", "models"}


def assignments(values: Values) -> list[str]:
    """As in `["coupling=2", "grid=false"]`."""
    return [f"{name}={v if isinstance(v, str) else json.dumps(v)}" for name, v in values.items()]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """What it takes to solve a variant, and to tell whether a stored cell did."""

    source: ModelSource
    model: Model
    entries: list[str]
    digests: dict[str, str]


@dataclasses.dataclass(frozen=True, eq=False)
class Variant:
    """One entry of the study with one combination of its swept parameters."""

    name: str
    parameters: Values
    swept: Values
    reference: list[float] | None
    _recipe: Recipe | None = None

    @property
    def recipe(self) -> Recipe:
        assert self._recipe, "a variant that was recovered from a folder has no model"
        return self._recipe

    @property
    def label(self) -> str:
        return ", ".join([self.name, *assignments(self.swept)])


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """The cells that differ only in tolerance and seed: one line of a figure."""

    variant: Variant
    method: str
    options: Values
    label: str


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """One call of `solve`."""

    series: Series
    tol: float
    seed: int
    stored_as: str = ""
    """The fingerprint of a cell that was recovered from a folder."""

    @property
    def label(self) -> str:
        return f"{self.series.variant.label}, {self.series.label}, tol={self.tol:g}, seed={self.seed}"

    @property
    def arguments(self) -> Values:
        """The keyword arguments of `solve`."""
        return {"method": self.series.method, "tol": self.tol, "key": self.seed, **self.series.options}

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of all that decides the cell's numbers. Names and reference values do not."""
        return self.stored_as or _hash(self.series.variant.recipe.digests, self.arguments)


def index_of(file: StudyFile, cells: list[Cell]) -> Index:
    """What a report needs to know of a study."""
    listed = [
        Listed(
            fingerprint=cell.fingerprint,
            name=(variant := cell.series.variant).name,
            parameters=variant.parameters,
            swept=variant.swept,
            reference=variant.reference,
            series=cell.series.label,
            arguments=cell.arguments,
        )
        for cell in cells
    ]
    return Index(
        title=file.study.title or file.path.stem, filename=file.path.name, text=file.text, cells=listed
    )


def list_cells(file: StudyFile) -> list[Cell]:
    """Every cell in the order of running, after every model is built and traced."""
    study, cells, names = file.study, list[Cell](), set[str]()
    # Any file may switch on float64, so all of them run before a model is traced.
    for index, source in enumerate(_sources(file)):
        entry = study.models[index]
        wanted = entry.name or source.name
        numbered = itertools.chain([wanted], (f"{wanted} ({n})" for n in itertools.count(2)))
        names.add(name := next(name for name in numbered if name not in names))
        for variant, method in itertools.product(
            _variants(file, index, source, name), study.methods_of(entry)
        ):
            axes = study.axes(entry, method)
            runs = list(itertools.product(axes.pop("tol"), axes.pop("seed")))
            for values in itertools.product(*axes.values()):
                options = dict(zip(axes, values, strict=True))
                varied = assignments({key: value for key, value in options.items() if len(axes[key]) > 1})
                series = Series(variant, method, options, ", ".join([method, *varied]))
                cells += [Cell(series, tol, seed) for tol, seed in runs]
    return cells


def _sources(file: StudyFile) -> list[ModelSource]:
    found: dict[str, ModelSource] = {}
    for index, entry in enumerate(file.study.models):
        try:
            if entry.model not in found:
                found[entry.model] = find_model(entry.model, base=file.path.parent)
        except ModelError as error:
            raise file.fault(("models", index, "model"), str(error)) from error
    return [found[entry.model] for entry in file.study.models]


def _variants(file: StudyFile, index: int, source: ModelSource, name: str) -> Iterator[Variant]:
    entry = file.study.models[index]
    combinations = list(itertools.product(*entry.sweep.values()))
    for position, values in enumerate(combinations):
        swept = dict(zip(entry.sweep, values, strict=True))
        parameters = entry.parameters | swept
        try:
            model = source.build(parameters)
            with source.importing():
                equation = freeze(
                    model, None, source.function(entry.statistic, "statistic") if entry.statistic else None
                )
        except ModelError as error:
            setting = f"With {', '.join(assignments(swept))}: " if swept else ""
            arrays = any(isinstance(value, list) for value in entry.parameters.values())
            hint = " A list in parameters is one array; to run each value, put it in sweep." * arrays
            raise file.fault(("models", index), f"{setting}{error}{hint}") from error
        answer, reference = equation.traits.answer, None
        if entry.statistic:
            entries = [f"{entry.statistic} {label}".strip() for label in answer.labels()]
        else:
            entries = labels_of(model, answer)
        shape = answer.shape if answer.is_plain else (answer.size,)
        if entry.times:
            entries, shape = entries * len(entry.times), (len(entry.times), *shape)
        if entry.reference is not None:
            wanted = (len(combinations), *shape) if swept else shape
            if np.shape(entry.reference) != wanted:
                each = " for each combination in sweep" if swept else ""
                raise file.fault(
                    ("models", index, "reference"),
                    f"It has shape {np.shape(entry.reference)}, not {wanted}. Give the expectation{each}.",
                )
            reference = (
                np.ravel(entry.reference[position] if swept else entry.reference).astype(float).tolist()
            )
        # The text does not show the data that a model reads, or a module that lives elsewhere.
        digests = {
            "software": _software_digest(),
            "file": _hash(source.name, source.file and source.file.digest()),
            "model": _hash(equation.digest(), float_type().name),
        }
        yield Variant(name, parameters, swept, reference, Recipe(source, model, entries, digests))


def _hash(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


@functools.cache
def _software_digest() -> str:
    """A hash of the solver's code, because installs from different commits share a version number."""
    root = Path(__file__).parents[1]
    paths = [path for path in root.glob("*/**/*.py") if path.relative_to(root).parts[0] not in _NOT_NUMERICAL]
    return _hash(FORMAT, __version__, jax.__version__, [path.read_text("utf-8") for path in sorted(paths)])
