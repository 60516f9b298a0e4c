"""Settings of the whole process, which only the command line may change."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from jaxmc._errors import ModelError

_CACHE_BYTES = 500_000_000
_HEARTBEAT_SECONDS = 30
_JOINING_SECONDS = 120


def _private_cache() -> Path | None:
    """The cache holds machine code, so it is used only if nobody else can write to it."""
    try:
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(os.environ.get("JAXMC_CACHE_DIR") or Path(home, "jaxmc"))
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        typer.echo(
            f"Not using the compile cache: others can write to {folder}. Run chmod 700 on it.", err=True
        )
        return None
    return folder if os.access(folder, os.W_OK) else None


def _use_cache(wanted: bool) -> None:
    import filelock
    import jax

    from jaxmc._jax.internals import remove_damaged_entries

    folder = _private_cache() if wanted else None
    jax.config.update("jax_enable_compilation_cache", folder is not None)
    if folder is not None:
        # JAX holds this lock while it writes an entry, which until then would look cut short.
        lock = filelock.FileLock(folder / ".lockfile", timeout=1)
        with contextlib.suppress(ImportError, OSError, NotImplementedError), lock:
            remove_damaged_entries(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def has_joined() -> bool:
    """Whether this process is one of several hosts."""
    return "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()


def _join(coordinator: str | None, processes: int | None, rank: int | None) -> None:
    import jax

    # This service would swallow SIGTERM, with which schedulers and users stop a job.
    jax.config.update("jax_enable_preemption_service", False)
    patience = {"heartbeat_timeout_seconds": _HEARTBEAT_SECONDS, "initialization_timeout": _JOINING_SECONDS}
    if coordinator == "slurm":
        if "SLURM_PROCID" not in os.environ:
            raise ModelError("--coordinator slurm needs Slurm's environment. Launch the command with srun.")
        jax.distributed.initialize(cluster_detection_method="slurm", **patience)  # type: ignore[arg-type]
        return
    has_port = (coordinator or "").rpartition(":")[2].isdigit() and ":" in (coordinator or "")
    if not has_port or processes is None or rank is None or not 0 <= rank < processes:
        raise ModelError(
            "To run on several hosts, give each --coordinator HOST:PORT, --processes N, and its own --rank "
            "from 0 to N - 1. Under Slurm, give only --coordinator slurm."
        )
    jax.distributed.initialize(
        coordinator,
        processes,
        rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
        **patience,  # type: ignore[arg-type]
    )


def configure(
    float64: Annotated[bool, typer.Option("--float64", help="Compute in double precision.")] = False,
    no_cache: Annotated[
        bool, typer.Option("--no-cache", envvar="JAXMC_NO_CACHE", help="Keep no compiled programs on disk.")
    ] = False,
    coordinator: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="For several hosts: process 0's address, or slurm."),
    ] = None,
    processes: Annotated[int | None, typer.Option(help="For several hosts: how many processes.")] = None,
    rank: Annotated[int | None, typer.Option(help="For several hosts: this process's number.")] = None,
) -> None:
    """Apply the flags that every computing command shares."""
    import jax

    if float64:
        jax.config.update("jax_enable_x64", True)
    joins = (coordinator, processes, rank) != (None, None, None)
    # A process that loads a program can wait for ever on one that compiled its own.
    _use_cache(not no_cache and not joins)
    if joins:
        _join(coordinator, processes, rank)
