"""Tables, fits, figures and the report, from cells whose numbers are chosen so that the answers are known."""

import csv
import html.parser
import math
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from jaxmc._study import figures
from jaxmc._study.folder import Folder
from jaxmc._study.grid import index_of, list_cells
from jaxmc._study.reading import read_study
from jaxmc._study.record import Record
from jaxmc._study.report import write_outputs
from jaxmc._study.summary import fit_cost, summarise

SAMPLE = Record.model_validate_json(Path(__file__).with_name("cell-format-1.json").read_bytes())
STUDY = 'tolerances = [0.1, 0.05, 0.02, 0.01]\nseeds = 2\n[[models]]\nmodel = "kuramoto"\nreference = 1.5\n'


def record(**fields):
    return SAMPLE.model_copy(update={"result": SAMPLE.result.model_copy(update=fields)})


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def test_the_exponent_and_its_error_are_those_of_least_squares(cells_of):
    costs = {0.1: 100.0, 0.05: 900.0, 0.02: 7000.0, 0.01: 5.0}
    records = {
        cell: record(cost=costs[cell.tol] * (0.5 + cell.seed), converged=(cell.tol, cell.seed) != (0.01, 1))
        for cell in cells_of(STUDY)
    }
    (points,) = summarise(records).values()
    expected = stats.linregress(np.log([0.1, 0.05, 0.02]), np.log([100, 900, 7000]))
    fit = fit_cost(points)
    assert (fit.exponent, fit.standard_error) == pytest.approx((expected.slope, expected.stderr))
    assert str(fit_cost(points[:2])) == "−3.17"
    assert fit_cost(points[:1]) is None


def test_the_figures_plot_the_true_error_and_the_variance(cells_of):
    variance = [[1.0, 0.25], [2.0, 0.0]]
    curves = summarise(
        {
            c: record(value=[1.5 + c.tol * (1, -7)[c.seed]], steps=[2, 4], variance=variance)
            for c in cells_of(STUDY)
        }
    )
    errors, variances = Figure().subplots(2)
    figures.draw_error(errors, curves)
    lines = {line.get_label(): line.get_xydata().T for line in errors.lines}
    np.testing.assert_allclose(lines["auto"][1], 5 * lines["auto"][0])
    np.testing.assert_allclose(lines["2ε"][1], 2 * lines["2ε"][0])
    figures.draw_variance(variances, next(iter(curves.values()))[-1])
    np.testing.assert_equal([line.get_ydata() for line in variances.lines], [[0, -2], [1, math.nan]])


def test_an_array_gets_a_row_and_a_sweep_figure_for_each_entry(write_study, tmp_path):
    file = read_study(
        write_study('tolerances = 0.1\n[[models]]\nmodel = "linear"\nsweep.mean = [[1.0], [2.0]]')
    )
    cells = list_cells(file)
    numbers = {"value": [1.0, 2.0], "error": [0.1, math.inf], "low": [0.0, 0.0], "high": [3.0, 3.0]}
    write_outputs(
        Folder(tmp_path), index_of(file, cells), cells, {c: record(**numbers, steps=[4]) for c in cells}
    )
    table = [(row["param_mean"], row["component"], row["error"]) for row in rows(tmp_path / "results.csv")]
    assert table == [
        ("[1.0]", "0", "0.1"),
        ("[1.0]", "1", "inf"),
        ("[2.0]", "0", "0.1"),
        ("[2.0]", "1", "inf"),
    ]
    names = sorted(path.name for path in (tmp_path / "figures").iterdir())
    assert names == ["linear-by-mean-entry-0-sweep.png", "linear-by-mean-entry-1-sweep.png"]


def test_a_users_text_stays_text(write_study, tmp_path):
    name = r"=1+1 <script>$\bad{$ ../../../日本"
    entry = "[[models]]\nmodel = 'kuramoto'\nreference = 1.5\nname = '{}'\n"
    text = (
        f"title = '{name}'\ntolerances = 0.1\nseeds = 2\n" + entry.format(name) + entry.format(name.upper())
    )
    file, out = read_study(write_study(text)), tmp_path / "out"
    cells = list_cells(file)
    failure = SAMPLE.model_copy(update={"result": None, "message": name})
    with Folder(out).locked():
        write_outputs(
            Folder(out),
            index_of(file, cells),
            cells,
            {c: failure if c.seed else record(steps=[4]) for c in cells},
        )

    failed = rows(out / "results.csv")[1]
    assert (failed["model"], failed["message"], failed["status"]) == ("'" + name, "'" + name, "failed")
    names = {path.name for path in (out / "figures").iterdir()}
    assert names == {f"1-1-script-bad-{kind}{n}.png" for kind in ("answers", "error") for n in ("", "-2")}
    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed((out / "report.html").read_text("utf-8"))
    assert name in texts
    assert not [tag for tag, attributes in tags if tag == "script" or "href" in attributes]
    assert [attributes["src"][:15] for _, attributes in tags if "src" in attributes] == [
        "data:image/png;"
    ] * 4

    (out / "figures" / "mine.png").write_bytes(b"\x89PNG")
    Folder(out).withdraw()
    assert {path.name for path in out.rglob("*.*")} - {".lock"} == {"mine.png"}


@pytest.fixture
def report(write_study, tmp_path):
    """The text of the report on a study whose cells have the results `numbers(cell)`."""

    def write(text, numbers):
        cells = list_cells(file := read_study(write_study(text)))
        records = {cell: record(steps=[4], **numbers(cell)) for cell in cells}
        write_outputs(Folder(tmp_path), index_of(file, cells), cells, records)
        return " ".join(re.sub("<[^>]*>", " ", (tmp_path / "report.html").read_text("utf-8")).split())

    return write


def test_the_report_leads_with_the_finest_answer_that_converged(report):
    def numbers(cell):
        value = [1.23456789 + cell.tol, -2.0]
        found = {"value": value, "low": value, "high": value, "error": [cell.tol / 4, 0.3]}
        return found | {"entries": ["x", "x^2"], "converged": cell.tol > 0.001, "cost": cell.tol**-2}

    answers, rest = report('tolerances = [0.1, 0.01, 0.001]\nmodels = "linear"', numbers).split("Diagnostics")
    assert "E[x] 1.2446 ± 0.0025 auto 0.01 E[x^2] −2.00 ± 0.30" in answers
    assert "cost" not in answers
    assert "−2.00" in rest


def test_the_report_has_no_exponent_of_a_constant_cost_and_no_empty_column(report, tmp_path):
    text = report('tolerances = [0.1, 0.01]\nmodels = "kuramoto"', lambda cell: {})
    assert "the first run met every tolerance" in text
    assert "method tolerance ε converged value reported error cost seconds auto" in text
    assert rows(tmp_path / "exponents.csv") == []
