"""The public surface. `surface.txt` may gain lines, and a released line may only gain optional arguments."""

import dataclasses
import inspect
from pathlib import Path

import typer

import jaxmc
from jaxmc._cli.main import app

RESULTS = (jaxmc.Solution, jaxmc.Law, jaxmc.Calibration, jaxmc.Run)


def signature(function):
    bare = [slot.replace(annotation=slot.empty) for slot in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(bare))


def members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    # Interactions and initial laws have methods for the engines, which are not for users.
    own = vars(cls) if cls in (*RESULTS, jaxmc.Model, jaxmc.Plan) else []
    for name in sorted({name for name in (*fields, *own) if not name.startswith("_")}):
        member = getattr(cls, name, None)
        yield f"{cls.__name__}.{name}{signature(member) if inspect.isroutine(member) else ''}"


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


def test_the_surface_is_the_pinned_one():
    assert list(surface()) == Path(__file__).with_name("surface.txt").read_text("utf-8").splitlines()


def test_nothing_else_is_exported_and_all_is_documented():
    assert {name for name in vars(jaxmc) if not name.startswith("_")} == set(jaxmc.__all__) - {"__version__"}
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert [name for name in jaxmc.__all__ if f"`{name}" not in page] == ["__version__"]
