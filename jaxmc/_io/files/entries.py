"""The entries of an observable: their order, their names, and the columns of a table that hold them."""

import ast
import functools
import inspect
import re
import types
from collections.abc import Sequence

import numpy as np

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.structure import Structure
from jaxmc._model.freezing import freeze
from jaxmc._model.model import Model

_LONGEST_LABEL = 60
_MOMENTS = {
    **dict.fromkeys(("mean", "average", "firstmoment", "1stmoment", "m1"), "{}"),
    **dict.fromkeys(("square", "meansquare", "secondmoment", "2ndmoment", "m2"), "{}^2"),
}


def labels_of(model: Model, structure: Structure | None = None) -> list[str]:
    """A name for each real number in the model's observable: its key in a dict, or else from its source."""
    structure = structure or freeze(model).traits.observed
    if structure.entries[0].path:
        return structure.labels()
    names = entry_labels(model, structure.shape)
    return names if structure.is_plain else [f"{part} {name}" for part in ("Re", "Im") for name in names]


def entry_labels(model: Model, shape: tuple[int, ...]) -> list[str]:
    """A name for each entry of an array observable, in the words of its source if those can be found."""
    whole, parts = "x" if model.observable is None else "observable", list[str]()
    if inspect.isfunction(model.observable):
        whole, parts = _written(model.observable.__code__)
    names, inner = (parts, shape[1:]) if parts and shape[:1] == (len(parts),) else ([whole], shape)
    if not inner:
        return names
    bracketed = (name if name.isidentifier() else f"({name})" for name in names)
    return [f"{name}{list(index)}" for name in bracketed for index in np.ndindex(inner)]


@functools.cache
def _written(code: types.CodeType) -> tuple[str, list[str]]:
    """The name or the formula of a function, and the formulas that it stacks."""
    name = code.co_name if code.co_name.isidentifier() else "observable"
    try:
        tree = ast.parse("".join(inspect.findsource(code)[0]))
    except (OSError, SyntaxError, ValueError):
        return name, []
    kinds = (ast.Lambda, ast.FunctionDef)
    found = [one for one in ast.walk(tree) if isinstance(one, kinds) and one.lineno == code.co_firstlineno]
    found = [one for one in found if len(one.args.args) == code.co_argcount]
    returned: list[ast.expr | None] = [one.body for one in found if isinstance(one, ast.Lambda)]
    results = returned or [at.value for one in found for at in ast.walk(one) if isinstance(at, ast.Return)]
    if len(results) != 1 or (result := results[0]) is None:
        return name, []
    whole = _formula(result) if name == "observable" else name
    match result:
        case (
            ast.Call(
                ast.Attribute(attr="stack" | "array" | "asarray"), [ast.List(parts) | ast.Tuple(parts)], []
            )
            | ast.List(parts)
            | ast.Tuple(parts)
        ) if not any(isinstance(part, ast.Starred) for part in parts):
            return name, list(map(_formula, parts))
    return whole if len(whole) <= _LONGEST_LABEL else name, []


def _formula(node: ast.expr) -> str:
    return re.sub(r"\b(jnp|jax\.numpy)\.", "", ast.unparse(node)).replace(" ** ", "^")


def _key(name: str) -> str:
    return re.sub(r"[\s_]", "", name.casefold()).replace("**", "^").replace("²", "^2")


def match_columns(headers: Sequence[str], labels: Sequence[str]) -> list[int]:
    """The entry that each column holds: by name where names tell, and else by position."""
    keys = [_key(label) for label in labels]
    places = {key: place for place, key in enumerate(keys) if keys.count(key) == 1}
    if len(squared := [key for key in places if key.isidentifier() and f"{key}^2" in places]) == 1:
        places = {word: places[form.format(*squared)] for word, form in _MOMENTS.items()} | places

    def place_of(header: str) -> int | None:
        bare = _key(re.sub(r" (\([^()]*\)|\[[^\[]*\])$", "", header))
        averaged = re.sub(r"^(?:e|mean)[\[(](.*)[\])]$|^mean(?:of)?(.+)", r"\1\2", bare)
        return next((places[key] for key in (_key(header), bare, averaged) if key in places), None)

    named = [place_of(header) for header in headers]
    free = [place for place in range(len(labels)) if place not in named]
    unnamed, is_full = named.count(None), len(headers) == len(labels)
    in_order = all(place in (None, position) for position, place in enumerate(named))
    distinct = len(free) + len(headers) - unnamed == len(labels)
    if distinct and (not unnamed or (is_full and (in_order or unnamed == 1))):
        return [free.pop(0) if place is None else place for place in named]
    width, count = len(labels), len(headers)
    raise ModelError(
        f"has {count} column{'s' * (count > 1)} of values ({_some(headers)}), "
        f"{'whose names contradict their order:' if is_full else 'but'} the model's observable returns "
        f"{width} number{'s' * (width > 1)} ({_some(labels)}). Name each column after its entry. Or give one "
        "column for each, in the observable's order, and leave those that were not observed empty."
    )


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + ", …" * (len(names) > 8)
