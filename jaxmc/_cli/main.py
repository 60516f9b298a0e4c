"""The `jaxmc` command. Results go to stdout. It exits with 0 if converged, 2 for bad input, and else 1.

Commands import what they need when they run, so that none pays for another's libraries.
"""

from typing import Annotated

import typer

from jaxmc._cli import calibrate, catalogue, process, runtime, solve, study
from jaxmc._cli.options import with_flags
from jaxmc._errors import ModelError, SolveError
from jaxmc._version import __version__

_INTERRUPTED = 130

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxmc {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Solve McKean-Vlasov (mean-field) SDEs to a tolerance, with a true error bar."""


for _command in (solve.solve, solve.law, study.run, calibrate.calibrate):
    app.command()(with_flags(runtime.configure)(_command))
app.command()(catalogue.models)
app.command()(study.report)


def execute(arguments: list[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""
    try:
        return app(arguments, prog_name="jaxmc")
    except SystemExit as ending:
        return int(ending.code or 0)
    except (ModelError, SolveError) as error:
        typer.echo(f"Error: {error}", err=True)
        return 2 if isinstance(error, ModelError) else 1
    except OSError as error:
        message = f"{error.strerror or error}" + f": {error.filename}" * bool(error.filename)
    except (MemoryError, ValueError, RuntimeError) as error:
        from jax.errors import JaxRuntimeError

        cause = str(error).partition("\n")[0] or "out of memory"
        if runtime.has_joined():
            message = f"another process may have stopped. Launch them all again. ({cause})"
        elif isinstance(error, MemoryError | JaxRuntimeError):
            message = f"the device failed: {cause}"
        else:
            raise
    typer.echo(f"Error: {message}", err=True)
    return 1


def main() -> None:
    """Run the command line, and exit."""
    process.prepare()
    status = execute()
    if status == _INTERRUPTED:
        process.leave(1, at_once=True)
    process.leave(status, at_once=status != 0 and runtime.has_joined())
