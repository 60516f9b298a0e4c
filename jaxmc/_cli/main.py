"""The `jaxmc` command. Results go to stdout. It exits with 0 if converged, 2 for bad input, and else 1."""

import functools
import inspect
import os
import sys
from collections.abc import Callable
from typing import Annotated, Any

import jax
import typer

from jaxmc._cli import calibrate, catalogue, law, run, runtime, solve
from jaxmc._errors import ModelError, SolveError
from jaxmc._version import __version__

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


def _with_runtime(command: Callable[..., None]) -> Callable[..., None]:
    """The command with the flags of `runtime.configure` after its own."""
    own, shared = (inspect.signature(function).parameters for function in (command, runtime.configure))

    @functools.wraps(command)
    def configured(**arguments: Any) -> None:
        runtime.configure(**{name: arguments.pop(name) for name in shared})
        command(**arguments)

    configured.__signature__ = inspect.Signature([*own.values(), *shared.values()])  # type: ignore[attr-defined]
    configured.__annotations__ = command.__annotations__ | runtime.configure.__annotations__
    return configured


for _command in (solve.solve, law.law, run.run, calibrate.calibrate):
    app.command()(_with_runtime(_command))
app.command()(catalogue.models)


def _status() -> Any:
    try:
        app(prog_name="jaxmc")
    except SystemExit as ending:
        return 1 if ending.code == 130 else ending.code
    except (ModelError, SolveError) as error:
        typer.echo(f"Error: {error}", err=True)
        return 2 if isinstance(error, ModelError) else 1
    except OSError as error:
        typer.echo(
            f"Error: {error.strerror or error}" + f": {error.filename}" * bool(error.filename), err=True
        )
    except (MemoryError, ValueError, jax.errors.JaxRuntimeError) as error:
        cause = str(error).partition("\n")[0] or "out of memory"
        if jax.distributed.is_initialized():
            typer.echo(f"Error: another process may have stopped. Launch them all again. ({cause})", err=True)
        elif isinstance(error, ValueError):
            raise
        else:
            typer.echo(f"Error: the device failed: {cause}", err=True)
    return 1


def main() -> None:
    """Run the command line, and exit."""
    status = _status()
    if status and jax.distributed.is_initialized():
        # JAX's own exit would wait for the other processes, and one of them may be gone.
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
