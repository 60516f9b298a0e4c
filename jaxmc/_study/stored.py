"""What the cells in a folder mean: the study that they make up, and why one no longer serves."""

import collections
import itertools
import json
from collections.abc import Iterator, Mapping, Sequence

from jaxmc._study.grid import Cell, Series, Variant, assignments
from jaxmc._study.record import Environment, Index, Listed, Record, Values
from jaxmc._study.schema import OPTIONS

_CHANGES = {
    "software": "jaxmc's numerical code has changed",
    "file": "the model's file, or a module that it imports, has changed",
    "model": "what the model computes has changed",
}


def _text(*values: object) -> str:
    return json.dumps(values, sort_keys=True)


def repeats(stored: Mapping[str, Record], cells: Sequence[Cell]) -> dict[str, list[Cell]]:
    """The cells that ran before and must run again, by the reason."""
    # A cell from before an option existed ran with its default.
    earlier = {_text(one.model, one.parameters, OPTIONS | one.arguments): one for one in stored.values()}
    reasons, now = collections.defaultdict(list), Environment.current()
    for cell in cells:
        variant = cell.series.variant
        if same := stored.get(cell.fingerprint):
            if same.result is None:
                reasons["the last try failed"].append(cell)
        elif record := earlier.get(_text(variant.recipe.source.name, variant.parameters, cell.arguments)):
            reasons[next(_changes(record, variant.recipe.digests, now), _CHANGES["software"])].append(cell)
    return reasons


def _changes(record: Record, digests: Mapping[str, str], now: Environment) -> Iterator[str]:
    for field, name in (("jaxmc", "jaxmc"), ("jax", "JAX"), ("precision", "the precision")):
        if (was := getattr(record.environment, field)) != getattr(now, field):
            yield f"{name} was {was} and is now {getattr(now, field)}"
    yield from (change for part, change in _CHANGES.items() if record.digests.get(part) != digests[part])


def recover(index: Index, stored: Mapping[str, Record]) -> list[Cell]:
    """The cells of the study that ran last, then any other stored ones. None of them can be solved."""
    listed = {one.fingerprint for one in index.cells}
    others = [record for record in stored.values() if record.fingerprint not in listed]
    variants, series, cells = dict[str, Variant](), dict[str, Series](), list[Cell]()
    for one in (*index.cells, *_unlisted(others, beside_a_study=bool(listed))):
        options = dict(one.arguments)
        method, tol, seed = map(options.pop, ("method", "tol", "key"))
        variant = Variant(one.name, one.parameters, one.swept, one.reference)
        variant = variants.setdefault(key := _text(one.name, one.parameters), variant)
        own = series.setdefault(_text(key, method, options), Series(variant, method, options, one.series))
        cells.append(Cell(own, tol, seed, one.fingerprint))
    return cells


def _unlisted(records: Sequence[Record], *, beside_a_study: bool) -> Iterator[Listed]:
    """Cells that no study names, oldest first. Those of different versions of a model are kept apart."""
    versions: dict[str, list[dict[str, Record]]] = collections.defaultdict(list)
    for record in records:
        own, asked = versions[_text(record.model, record.parameters)], _text(record.arguments)
        # A cell of format 1 has no digests. There, only a request that comes again shows an edit.
        fitting = [one for one in own if next(iter(one.values())).origin == record.origin][-1:]
        version = fitting[0] if fitting and asked not in fitting[0] else {}
        own[:] = [*(one for one in own if one is not version), version]
        version[asked] = record
    named: dict[str, list[Record]] = collections.defaultdict(list)
    for own in versions.values():
        for age, version in enumerate(reversed(own), beside_a_study):
            for record in sorted(version.values(), key=_order):
                named[record.model + {0: "", 1: " (earlier)"}.get(age, f" (earlier {age})")].append(record)
    for name, group in sorted(named.items()):
        swept = _varying([record.parameters for record in group])
        options = [key for key in _varying([record.arguments for record in group]) if key in OPTIONS]
        for record in group:
            label = assignments({key: record.arguments.get(key) for key in options})
            yield Listed(
                **record.model_dump(include={"fingerprint", "parameters", "arguments"}),
                name=name,
                swept={key: record.parameters.get(key, "default") for key in swept},
                series=", ".join([record.arguments["method"], *label]),
            )


def _order(record: Record) -> tuple[str, str, float, int]:
    asked = record.arguments
    return asked["method"], _text([asked.get(key) for key in OPTIONS]), -asked["tol"], asked["key"]


def _varying(rows: Sequence[Values]) -> list[str]:
    return [
        key for key in dict.fromkeys(itertools.chain(*rows)) if len({_text(r.get(key)) for r in rows}) > 1
    ]
