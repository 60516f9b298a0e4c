"""`jaxmc run`."""

from pathlib import Path
from typing import Annotated

import typer

_MOST_PROBLEMS = 5


def run(
    study: Annotated[Path, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the results.", show_default="results/STUDY"),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Check the study and list its cells; solve nothing.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress.")] = False,
) -> None:
    """Run a grid of models, methods, tolerances and seeds. The same command resumes it."""
    if check:
        _check(study)
    elif not _run(study, out or Path("results", study.stem), quiet):
        raise typer.Exit(1)


def _check(study: Path) -> None:
    import contextlib
    import sys

    from jaxmc._study.grid import list_cells
    from jaxmc._study.reading import read_study

    with contextlib.redirect_stdout(sys.stderr):
        cells = list_cells(read_study(study))
    typer.echo("\n".join(cell.label for cell in cells))
    typer.echo(f"The study is valid. Cells: {len(cells):,}.")


def _run(study: Path, out: Path, quiet: bool) -> bool:
    from jaxmc._study.folder import REPORT, RESULTS
    from jaxmc._study.hosts import is_writer
    from jaxmc._study.report import tally
    from jaxmc._study.runner import run_study

    outcome = run_study(study, out, quiet=quiet)
    if is_writer():
        problems = [
            (cell, record) for cell, record in outcome.records.items() if record.status != "converged"
        ]
        for cell, record in problems[:_MOST_PROBLEMS]:
            typer.echo(f"{cell.label}: {record.status}. {record.message}", err=True)
        if outcome.interrupted:
            typer.echo("Interrupted. Finished cells are kept: run the same command to resume.", err=True)
        reused = f" ({outcome.reused:,} from an earlier run)" if outcome.reused else ""
        typer.echo(f"{tally(outcome.cells, outcome.records)}{reused}.")
        typer.echo(f"Table:  {out / RESULTS}\nReport: {out / REPORT}")
    return outcome.succeeded
