"""The public surface. `surface.txt` may gain lines, and a released line may only gain optional arguments."""

import dataclasses
import inspect
import typing
from pathlib import Path

import typer
from pydantic import BaseModel

import jaxmc
from jaxmc._cli.main import app
from jaxmc._io.files.result_file import _KINDS
from jaxmc._study.record import FORMAT, Index, Record
from jaxmc._study.schema import Study
from jaxmc._study.tables import exponents_csv, results_csv

RESULTS = (jaxmc.Solution, jaxmc.Law, jaxmc.Calibration, jaxmc.Run)


def signature(function):
    bare = [slot.replace(annotation=slot.empty) for slot in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))


def members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    # Interactions and initial laws have methods for the engines, which are not for users.
    own = dir(cls) if cls in (*RESULTS, jaxmc.Model, jaxmc.Plan) else []
    for name in sorted({name for name in (*fields, *own) if not name.startswith("_")}):
        member = getattr(cls, name, None)
        yield f"{cls.__name__}.{name}{signature(member) if inspect.isroutine(member) else ''}"


def stored(name, kind):
    """A line for each object in a file, with its fields."""
    if inspect.isclass(kind) and issubclass(kind, BaseModel):
        yield f"{name}: {' '.join(kind.model_fields)}"
        for key, field in kind.model_fields.items():
            yield from stored(f"{name}.{key}", field.annotation)
    for inner in typing.get_args(kind):
        yield from stored(name, inner)


def files():
    for name, kind in _KINDS.items():
        yield from stored(f"file {name.split()[1]}-{kind.latest}", kind)
    for name, kind in (("study", Study), (f"cell-{FORMAT}", Record), ("index-1", Index)):
        yield from stored(f"file {name}", kind)
    for name, table in (("results", results_csv), ("exponents", exponents_csv)):
        yield f"file {name}.csv: {table([], {}).decode('utf-8-sig').strip()}"


def surface():
    for name in jaxmc.__all__:
        thing = getattr(jaxmc, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            yield f"{name}: {thing.__base__.__name__}"
        else:
            yield name + (signature(thing) if callable(thing) and thing not in RESULTS else "")
            yield from members(thing) if inspect.isclass(thing) else ()
    for name in jaxmc.models.__all__:
        yield f"models.{name}{signature(getattr(jaxmc.models, name))}"
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for slot in command.params for flag in (*slot.opts, *slot.secondary_opts))
        yield f"jaxmc {name} {' '.join(flag for flag in flags if flag.startswith('--'))}".strip()
    yield from files()


def test_the_surface_is_the_pinned_one():
    assert list(surface()) == Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines()


def test_nothing_else_is_exported_and_all_is_documented():
    assert {name for name in vars(jaxmc) if not name.startswith("_")} == set(jaxmc.__all__) - {"__version__"}
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert [name for name in jaxmc.__all__ if f"jaxmc.{name}" not in page] == []
