"""Everything that is made from the stored cells. The report is one file that loads nothing else."""

import base64
import collections
import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from html import escape

from jaxmc._io.display.text import with_error
from jaxmc._study.folder import EXPONENTS, FIGURES, REPORT, RESULTS, Folder
from jaxmc._study.forecast import duration
from jaxmc._study.gallery import MOST_VARIANTS, Picture, pictures
from jaxmc._study.grid import Cell, assignments
from jaxmc._study.record import Index, Record
from jaxmc._study.summary import Curves, Point, answers, by_model, fit_cost, is_flat, summarise
from jaxmc._study.tables import exponents_csv, results_csv

Row = Mapping[str, object]

_MOST_ROWS = 500
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 72em; margin: 2em auto;
  padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.6em }
p, dl { max-width: 52em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; text-align: left; vertical-align: top; border-bottom: 1px solid #e4e4e4 }
div { overflow-x: auto; margin-bottom: 1em }
figure { display: inline-block; vertical-align: top; margin: .5em 2em .5em 0; max-width: min(32em, 100%) }
figcaption, dd { color: #555; font-size: 90% }
dt { font-weight: 600 }
img { max-width: 100%; max-height: 21em }
pre { background: #f5f5f5; padding: 1em; overflow-x: auto }
"""
_ANSWERS = """<p>E[…] is the expectation, at the final time unless another is named. Each answer is the mean
over the seeds at the finest tolerance that was met. After ± is the estimated root-mean-square error of one
run, from all sources. The true value is usually within twice that.</p>"""
_TERMS = {
    "cell": "One solve: a model with its parameters, a method with its options, a tolerance and a seed.",
    "tolerance ε": "The root-mean-square (RMS) error that was asked for.",
    "converged": "How many of the seeds reported an error within the tolerance.",
    "reported error": "The solver's own estimate of its RMS error, in the worst entry.",
    "true error": "Where the study gives a reference: the RMS distance from it, in the worst entry.",
    "cost": "Time steps of one particle, or of one pair where pairs are summed, in the mean over the seeds.",
    "seconds": "The median over the seeds. The first run of a model includes compiling.",
    "cost exponent": "The p in cost ∝ ε^p, with its standard error. At −2, half the error costs four times "
    "as much. It needs two tolerances that were met at different costs.",
    "level": "A multilevel run adds corrections, each with half the time step of the last. It pays when "
    "their variance falls quickly.",
    "Picard step": "One pass of an iterated method, with particles that move in the last pass's law.",
}


def tally(cells: Sequence[Cell], records: Mapping[Cell, Record]) -> str:
    """As in `12 cells: 11 converged, 1 failed`."""
    counts = collections.Counter(records[cell].status if cell in records else "not yet run" for cell in cells)
    parts = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
    return f"{len(cells):,} cell{'s' * (len(cells) != 1)}: {parts}"


def write_outputs(
    folder: Folder, index: Index, cells: Sequence[Cell], records: Mapping[Cell, Record]
) -> None:
    """Write the tables first, as they matter most, then the figures and the report."""
    curves = summarise(records)
    folder.publish(RESULTS, results_csv(cells, records))
    folder.publish(EXPONENTS, exponents_csv(cells, curves))
    made = pictures(curves)
    for picture in made:
        folder.publish(f"{FIGURES}/{picture.filename}", picture.png)
    folder.publish(REPORT, "\n".join(_page(index, cells, records, curves, made)).encode(errors="replace"))


def _page(
    index: Index, cells: Sequence[Cell], records: Mapping[Cell, Record], curves: Curves, made: list[Picture]
) -> Iterator[str]:
    yield '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>{escape(index.title)}</title><style>{_STYLE}</style></head><body>"
    yield _tag("h1", index.title) + _tag("p", f"{tally(cells, records)}.")
    for heading, lead, section in (("Answers", _ANSWERS, _answers), ("Diagnostics", "", _diagnostics)):
        yield (_tag("h2", heading) + lead) * bool(curves)
        for model, own in by_model(curves).items():
            yield from (_tag("h3", model), *section(own))
            yield from (_figure(one) for one in made if (one.model, one.section) == (model, heading))
    problems = {cell: record for cell, record in records.items() if record.status != "converged"}
    yield _tag("h2", "Cells that did not converge") * bool(problems)
    yield _table([{"cell": c.label, "status": r.status, "why": r.message} for c, r in problems.items()])
    yield _tag("h2", "Terms")
    yield f"<dl>{''.join(_tag('dt', term) + _tag('dd', meaning) for term, meaning in _TERMS.items())}</dl>"
    yield _tag("h2", "How it ran")
    yield _table([one.model_dump() for one in dict.fromkeys(r.environment for r in records.values())])
    seeds = sorted({cell.seed for cell in cells})
    shown = f"0 to {seeds[-1]}" if 2 < len(seeds) == seeds[-1] + 1 else ", ".join(map(str, seeds))
    yield _tag(
        "p", f"Seeds: {shown}. Time spent solving: {duration(sum(r.seconds for r in records.values()))}."
    )
    yield (_tag("p", f"{index.filename}:") + _tag("pre", index.text)) * bool(index.text) + "</body></html>\n"


def _answers(curves: Curves) -> Iterator[str]:
    best = answers(curves)
    variant, record = best[0].series.variant, best[0].records[0]
    fixed = assignments({name: v for name, v in variant.parameters.items() if name not in variant.swept})
    horizons = {point.records[0].horizon for point in best}
    facts = [f"Parameters set: {', '.join(fixed)}."] * bool(fixed)
    if record.horizon and len(horizons) == 1 and not record.arguments.get("times"):
        facts += [
            "In the stationary state." if math.isinf(record.horizon) else f"Final time: {record.horizon:g}."
        ]
    yield from (_tag("p", text) for text in (record.description, " ".join(facts)) if text)
    rows = [
        {
            "parameters": ", ".join(assignments(point.series.variant.swept)),
            "quantity": quantity,
            "answer": with_error(value, error).replace("-", "−").replace("e−", "e-"),
            "reference": "" if (exact := point.series.variant.reference) is None else f"{exact[entry]:.7g}",
            "method": point.series.label,
            "tolerance": f"{point.tol:g}"
            + (f" or rtol {rtol:g}" if (rtol := point.series.options.get("rtol")) else "")
            + ", NOT met" * (not point.converged),
        }
        for point in best
        for entry, (quantity, value, error) in enumerate(
            zip(point.quantities, point.value, point.error, strict=True)
        )
    ]
    yield _table(rows)


def _diagnostics(curves: Curves) -> Iterator[str]:
    if len({series.variant for series in curves}) > MOST_VARIANTS:
        yield _tag("p", f"Cost, error and variance are drawn for {MOST_VARIANTS} of the sets of parameters.")
    if any(map(is_flat, curves.values())):
        yield _tag("p", "Where the first run met every tolerance, the cost is constant and has no exponent.")
    yield _table([_run(one, points) for points in curves.values() for one in points])


def _run(point: Point, curve: list[Point]) -> Row:
    is_first = point is curve[0]
    return {
        "parameters": ", ".join(assignments(point.series.variant.swept)) * is_first,
        "method": point.series.label * is_first,
        "tolerance ε": f"{point.tol:g}",
        "converged": f"{sum(result.converged for result in point.results)} of {len(point.results)}",
        "value": with_error(point.value[0], point.error[0]).partition(" ±")[0] * (len(point.value) == 1),
        "reported error": f"{point.error.max():.2g}",
        "true error": "" if point.true_error is None else f"{point.true_error:.2g}",
        "cost": f"{point.cost:.3g}",
        "seconds": f"{statistics.median(record.seconds for record in point.records):.3g}",
        "cost exponent": (is_first and fit_cost(curve)) or "",
    }


def _tag(name: str, text: object) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _figure(picture: Picture) -> str:
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode()
    return (
        f'<figure><img alt="{picture.filename}" src="{source}">{_tag("figcaption", picture.caption)}</figure>'
    )


def _table(rows: Sequence[Row]) -> str:
    """The rows, without any column that is empty throughout."""
    if not rows:
        return ""
    columns = [name for name in rows[0] if any(row[name] != "" for row in rows[:_MOST_ROWS])]
    lines = ["".join(_tag("th", name) for name in columns)]
    lines += ["".join(_tag("td", row[name]) for name in columns) for row in rows[:_MOST_ROWS]]
    rest = _tag("p", f"The first {_MOST_ROWS} of {len(rows):,} rows. The CSV files hold all.")
    body = "\n".join(f"<tr>{line}</tr>" for line in lines)
    return f"<div><table>{body}</table>{rest * (len(rows) > _MOST_ROWS)}</div>"
