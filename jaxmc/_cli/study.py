"""`jaxmc run` and `jaxmc report`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxmc._cli import process
from jaxmc._cli.options import Quiet, quietly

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
    quiet: Quiet = False,
) -> None:
    """Run a grid of models, methods, tolerances and seeds. The same command resumes it."""
    from jaxmc._study import grid, hosts, reading, runner

    out = out or Path("results", study.stem)
    if check:
        with quietly():
            cells = grid.list_cells(reading.read_study(study))
        runner.announce_repeats(runner.Folder(out).read(), cells)
        typer.echo(
            "\n".join([*(cell.label for cell in cells), f"The study is valid. Cells: {len(cells):,}."])
        )
        return
    process.tidies_up.set()
    outcome = runner.run_study(study, out, quiet=quiet)
    if hosts.is_writer():
        problems = [(cell, one) for cell, one in outcome.records.items() if one.status != "converged"]
        for cell, record in problems[:_MOST_PROBLEMS]:
            typer.echo(f"{cell.label}: {record.status}. {record.message}", err=True)
        if outcome.interrupted:
            typer.echo("Interrupted. Finished cells are kept: run the same command to resume.", err=True)
        typer.echo(outcome.summary(out))
    if outcome.interrupted:
        raise KeyboardInterrupt
    raise typer.Exit(0 if outcome.succeeded else 1)


def report(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The folder that `jaxmc run` wrote.")],
) -> None:
    """Rebuild a study's tables, figures and report from the cells in its folder, without solving."""
    from jaxmc._study.runner import rebuild

    typer.echo(rebuild(folder).summary(folder))
