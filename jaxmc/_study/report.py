"""The HTML report: one file that loads nothing else."""

import base64
import collections
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

from jaxmc._study.forecast import duration
from jaxmc._study.gallery import MOST_VARIANTS, Picture
from jaxmc._study.grid import Cell, assignments
from jaxmc._study.reading import StudyFile
from jaxmc._study.record import Environment, Record
from jaxmc._study.summary import Curves, Point, fit_cost

_MOST_ROWS = 500
_MOST_ENTRIES = 4
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 72em; margin: 2em auto;
  padding: 0 1em }
h2 { border-bottom: 1px solid #ccc; margin-top: 2em }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { padding: .2em .7em; text-align: left; vertical-align: top; border-bottom: 1px solid #e4e4e4 }
figure { display: inline-block; vertical-align: top; margin: .5em 1em .5em 0; max-width: 34em }
figcaption { color: #555; font-size: 90% }
img { max-width: 100%; max-height: 21em }
pre { background: #f5f5f5; padding: 1em; overflow-x: auto }
"""


def tally(cells: Sequence[Cell], records: Mapping[Cell, Record]) -> str:
    """As in `12 cells: 11 converged, 1 failed`."""
    counts = collections.Counter(records[cell].status if cell in records else "not yet run" for cell in cells)
    parts = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
    return f"{len(cells):,} cell{'s' * (len(cells) != 1)}: {parts}"


def report_html(
    file: StudyFile,
    cells: Sequence[Cell],
    records: Mapping[Cell, Record],
    curves: Curves,
    made: list[Picture],
) -> bytes:
    """The report of a study, finished or not."""
    seconds = sum(record.seconds for record in records.values())
    problems = [(cell.label, r.status, r.message) for cell, r in records.items() if r.status != "converged"]
    environments = dict.fromkeys(record.environment for record in records.values())
    seeds = sorted({cell.seed for cell in cells})
    is_count = len(seeds) > 2 and seeds[-1] == len(seeds) - 1
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(file.title)}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{escape(file.title)}</h1>",
        f"<p>{tally(cells, records)}. Time spent solving: {duration(seconds)}.</p>",
        _table(("cell", "status", "why"), problems),
    ]
    for model in dict.fromkeys(series.variant.name for series in curves):
        own = {series: points for series, points in curves.items() if series.variant.name == model}
        parts += _section(model, own, [picture for picture in made if picture.model == model])
    parts += [
        "<h2>How it ran</h2>",
        _table(Environment.model_fields, [one.model_dump().values() for one in environments]),
        f"<p>Seeds: {f'0 to {seeds[-1]}' if is_count else ', '.join(map(str, seeds))}.</p>",
        f"<p>{escape(file.path.name)}:</p><pre>{escape(file.text)}</pre></body></html>\n",
    ]
    return "\n".join(parts).encode(errors="replace")


def _section(model: str, curves: Curves, made: list[Picture]) -> Iterator[str]:
    yield f"<h2>{escape(model)}</h2>"
    for picture in made:
        source = "data:image/png;base64," + base64.b64encode(picture.png).decode()
        image = f'<img alt="{escape(picture.filename)}" src="{source}">'
        yield f"<figure>{image}<figcaption>{escape(picture.caption)}</figcaption></figure>"
    if len({series.variant for series in curves}) > MOST_VARIANTS:
        yield f"<p>Cost, error and variance are drawn for {MOST_VARIANTS} of the sets of parameters.</p>"
    names = {series: ", ".join([*assignments(series.variant.swept), series.label]) for series in curves}
    fits = [(names[series], fit) for series, points in curves.items() if (fit := fit_cost(points))]
    yield _table(("series", "exponent of cost against ε, ± standard error"), fits)
    yield _table(
        (
            "series",
            "ε",
            "converged",
            "mean value",
            "reported error",
            "true error",
            "mean cost",
            "median seconds",
        ),
        [(names[series], *_numbers(point)) for series, points in curves.items() for point in points],
    )


def _numbers(point: Point) -> tuple[str, ...]:
    values = [f"{value:.7g}" for value in point.value[:_MOST_ENTRIES]]
    return (
        f"{point.tol:g}",
        f"{sum(result.converged for result in point.results)} of {len(point.results)}",
        ", ".join(values + ["…"] * (len(point.value) > _MOST_ENTRIES)),
        f"{point.error.max():.2g}",
        "–" if point.true_error is None else f"{point.true_error:.2g}",
        f"{point.cost:.3g}",
        f"{statistics.median(point.seconds):.3g}",
    )


def _table(header: Iterable[str], rows: Sequence[Iterable[Any]]) -> str:
    def line(tag: str, fields: Iterable[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(field))}</{tag}>" for field in fields) + "</tr>"

    if not rows:
        return ""
    lines = [line("th", header), *(line("td", row) for row in rows[:_MOST_ROWS])]
    rest = f"<p>The first {_MOST_ROWS} of {len(rows):,} rows. The CSV files hold all.</p>"
    return "<table>" + "\n".join(lines) + "</table>" + rest * (len(rows) > _MOST_ROWS)
