"""The cells of a study, each with a name that changes whenever its numbers could."""

import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmc._equation.inspection import inspect_model, observable_of
from jaxmc._equation.model import Model, numeric
from jaxmc._equation.values import float_type
from jaxmc._errors import ModelError
from jaxmc._files.model_file import ModelSource, find_model
from jaxmc._study.reading import StudyFile
from jaxmc._study.record import FORMAT
from jaxmc._version import __version__

_NUMERICAL_LAYERS = ("_solver", "_methods", "_scheme", "_equation", "_interactions")


def assignments(values: dict[str, Any]) -> list[str]:
    """As in `["coupling=2", "grid=false"]`."""
    return [f"{name}={v if isinstance(v, str) else json.dumps(v)}" for name, v in values.items()]


@dataclasses.dataclass(frozen=True, eq=False)
class Variant:
    """One entry of the study with one combination of its swept parameters."""

    name: str
    parameters: dict[str, Any]
    swept: dict[str, Any]
    source: ModelSource
    model: Model
    reference: np.ndarray | None
    digest: str

    @property
    def label(self) -> str:
        return ", ".join([self.name, *assignments(self.swept)])


@dataclasses.dataclass(frozen=True, eq=False)
class Series:
    """The cells that differ only in tolerance and seed: one line of a figure."""

    variant: Variant
    method: str
    options: dict[str, Any]
    label: str


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """One call of `solve`."""

    series: Series
    tol: float
    seed: int

    @property
    def label(self) -> str:
        return f"{self.series.variant.label}, {self.series.label}, tol={self.tol:g}, seed={self.seed}"

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `solve`."""
        return {"method": self.series.method, "tol": self.tol, "key": self.seed, **self.series.options}

    @functools.cached_property
    def fingerprint(self) -> str:
        """A hash of all that decides the cell's numbers. Names and reference values do not."""
        inputs = [FORMAT, _software_digest(), self.series.variant.digest, self.arguments]
        return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:32]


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
            digest, shape = _examine(source, model)
        except ModelError as error:
            setting = f"With {', '.join(assignments(swept))}: " if swept else ""
            arrays = any(isinstance(value, list) for value in entry.parameters.values())
            hint = " A list in parameters is one array; to run each value, put it in sweep." * arrays
            raise file.fault(("models", index), f"{setting}{error}{hint}") from error
        reference = None
        if entry.reference is not None:
            wanted = (len(combinations), *shape) if swept else shape
            if np.shape(entry.reference) != wanted:
                each = " for each combination in sweep" if swept else ""
                raise file.fault(
                    ("models", index, "reference"),
                    f"It has shape {np.shape(entry.reference)}, not {wanted}. Give the expectation{each}.",
                )
            reference = np.array(entry.reference[position] if swept else entry.reference, float).ravel()
        yield Variant(name, parameters, swept, source, model, reference, digest)


def _examine(source: ModelSource, model: Model) -> tuple[str, tuple[int, ...]]:
    """A hash of the model, and the shape of its observable.

    The hash covers the source text and also what the functions compute, which may come from a data
    file or from a module that lives elsewhere.
    """
    with source.importing():
        model = numeric(model)
        traits = inspect_model(model, observable_of(model, None))
    text = source.file.digest() if source.file else ""
    digest = hashlib.sha256(f"{source.name} {text} {traits.fingerprint} {float_type()}".encode())
    for leaf in map(np.asarray, jax.tree.leaves(model)):
        digest.update(repr(leaf.shape).encode() + leaf.tobytes())
    return digest.hexdigest(), traits.output


@functools.cache
def _software_digest() -> str:
    """A hash of the solver's code, because installs from different commits share a version number."""
    digest = hashlib.sha256(f"{__version__} {jax.__version__}".encode())
    for layer in _NUMERICAL_LAYERS:
        for path in sorted((Path(__file__).parents[1] / layer).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()
