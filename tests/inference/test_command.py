import json

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from jaxmc import ModelError
from jaxmc._cli.calibrate import calibrate

APP = typer.Typer()
APP.command()(calibrate)


@pytest.fixture
def run(tmp_path, exact):
    def run(*flags, rows=None, header="time,mean,square", change=str, encoding="utf-8"):
        rows = np.column_stack(exact) if rows is None else rows
        lines = [header, *(",".join(f"{cell:.6f}" for cell in row) for row in rows)]
        path = tmp_path / "data.csv"
        path.write_text(change("\n".join(lines)), encoding)
        return CliRunner().invoke(APP, ["linear", str(path), "--tol", "0.05", *flags], catch_exceptions=False)

    return run


def test_a_spreadsheet_export_fits_as_the_clean_file_does(run, exact):
    flags = ("--fit", "a, sigma", "--set", "a=-2", "--set", "sigma=1", "--bounds", "sigma=0:", "--json")
    clean = run(*flags)
    exported = run(
        *flags,
        rows=np.column_stack(exact)[::-1],
        change=lambda text: "Größe\n\n" + text.upper().replace(",", ";").replace(".", ","),
        encoding="utf-16",
    )
    assert (clean.exit_code, exported.stdout) == (0, clean.stdout)
    record = json.loads(clean.stdout)
    assert record["converged"]
    assert record["params"] == pytest.approx({"a": -1.0, "sigma": 0.5}, rel=0.05)
    assert run(*flags, "--seed", "1").stdout != clean.stdout


def test_prints_a_summary_and_saves_a_plot(run, tmp_path):
    result = run("--fit", "b", "--plot", str(tmp_path / "fit.png"))
    assert "converged" in result.stdout
    assert "b = " in result.stdout
    assert "'square' as E[x^2]" in result.stderr
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_an_unconverged_fit_exits_1_with_valid_json(run):
    result = run("--fit", "a", "--fit", "b", "--json", rows=[[1.0, 0.6, np.nan]])
    record = json.loads(result.stdout)
    assert (result.exit_code, record["converged"], record["errors"]) == (1, False, {"a": None, "b": None})
    assert "cannot identify" in record["notes"][0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--fit", ","], "--fit takes"),
        (["--fit", "sigam"], "sigma"),
        (["--fit", "a", "--bounds", "a=0"], "--bounds takes"),
        (["--fit", "a", "--bounds", "a=0:"], "outside its bounds"),
        (["--fit", "a", "--decimal", ","], "row 2"),
        (["--fit", "a", "--plot", "fit.txt"], "--plot needs"),
    ],
)
def test_refuses_a_wrong_flag(run, flags, message):
    with pytest.raises(ModelError, match=message):
        run(*flags)


def test_swapped_columns_are_matched_by_name(run, exact):
    flags = ("--fit", "a,sigma", "--set", "sigma=1", "--bounds", "sigma=0:", "--json")
    swapped = run(*flags, header="time,Second Moment,mean", rows=np.column_stack(exact)[:, [0, 2, 1]])
    assert swapped.stdout == run(*flags).stdout
    assert json.loads(swapped.stdout)["params"]["sigma"] == pytest.approx(0.5, rel=0.05)


def test_says_when_the_columns_do_not_match_the_observable(run):
    with pytest.raises(ModelError, match=r"1 column of values \(size\).* returns 2 numbers \(x, x\^2\)"):
        run("--fit", "a", header="t,size", rows=[[1.0, 0.6]])
