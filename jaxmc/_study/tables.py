"""The rows of the CSV files."""

from collections.abc import Iterator, Mapping, Sequence

from jaxmc._io.files.encoding import csv_bytes
from jaxmc._study.grid import Cell, Series
from jaxmc._study.record import Environment, Record
from jaxmc._study.schema import LATER_OPTIONS, OPTIONS
from jaxmc._study.summary import Curves, fit_cost

Row = dict[str, object]

_RESULT_COLUMNS = (
    *("tol", "seed", "status", "component", "value", "error", "low", "high", "reference", "true_error"),
    *("cost", "seconds", "method_used", "sampler_used", "replicates", "iterations", "levels", "finest_steps"),
    "message",
    *Environment.model_fields,
    *("entry", "t", "scheme", "rtol", "statistic"),
)


def results_csv(cells: Sequence[Cell], records: Mapping[Cell, Record]) -> bytes:
    """One row for each entry of each cell's observable, or one for a cell that failed."""
    rows = (row for cell, record in records.items() for row in _result_rows(cell, record))
    return _csv([*_series_columns(cells), *_RESULT_COLUMNS], rows)


def exponents_csv(cells: Sequence[Cell], curves: Curves) -> bytes:
    """One row for each series with a fitted cost."""
    rows = (
        _describe(series)
        | {"exponent": fit.exponent, "standard_error": fit.standard_error, "tolerances": len(fit.tolerances)}
        for series, points in curves.items()
        if (fit := fit_cost(points))
    )
    return _csv([*_series_columns(cells), "exponent", "standard_error", "tolerances", "scheme", "rtol"], rows)


def _series_columns(cells: Sequence[Cell]) -> list[str]:
    parameters = dict.fromkeys(f"param_{name}" for cell in cells for name in cell.series.variant.parameters)
    return ["model", *parameters, "method", *(name for name in OPTIONS if name not in LATER_OPTIONS)]


def _describe(series: Series) -> Row:
    parameters = {f"param_{name}": value for name, value in series.variant.parameters.items()}
    return {"model": series.variant.name, **parameters, "method": series.method, **series.options}


def _result_rows(cell: Cell, record: Record) -> Iterator[Row]:
    row = _describe(cell.series) | record.environment.model_dump() | {"tol": cell.tol, "seed": cell.seed}
    row |= {"status": record.status, "seconds": round(record.seconds, 4), "message": record.message}
    if (result := record.result) is None:
        yield row
        return
    row |= {
        "cost": result.cost,
        "method_used": result.method,
        "sampler_used": result.sampler,
        "replicates": result.replicates,
        "iterations": len(result.variance),
        "levels": len(result.steps),
        "finest_steps": result.steps[-1],
    }
    for component, (value, t) in enumerate(zip(result.value, record.times, strict=True)):
        numbers = {name: getattr(result, name)[component] for name in ("value", "error", "low", "high")}
        if (reference := cell.series.variant.reference) is not None:
            numbers |= {"reference": reference[component], "true_error": value - reference[component]}
        entry = result.entries[component] if result.entries else ""
        yield row | numbers | {"component": component, "entry": entry, "t": t}


def _csv(columns: list[str], rows: Iterator[Row]) -> bytes:
    return csv_bytes([columns, *(map(row.get, columns) for row in rows)])
