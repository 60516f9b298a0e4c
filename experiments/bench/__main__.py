"""python -m experiments.bench [SECTION ...] prints a Markdown table for each section."""

import argparse
import importlib
import os
import platform
import sys
import time
import traceback

import jax

from experiments.bench import release

SECTIONS = (
    "peers",
    "density",
    "dimensions",
    "loops",
    "first",
    "process",
    "short",
    "long",
    "growth",
    "parts",
    "cores",
)
_AGAINST_A_REVISION = {"short": release.short, "long": release.long}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; by default all"
    )
    parser.add_argument(
        "--against",
        default="66b5c55",
        metavar="REVISION",
        help="for short and long; by default release 0.1.0",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    # Some sections start processes of their own, which need room on an accelerator too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    device = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    print(f"JAX {jax.__version__} on {device}, with {os.cpu_count()} cores of {platform.machine()}.")
    failed = []
    for section in arguments.sections or SECTIONS:
        start = time.perf_counter()
        try:
            if section in _AGAINST_A_REVISION:
                _AGAINST_A_REVISION[section](arguments.against)
            else:
                importlib.import_module(f"experiments.bench.{section}").main()
        except Exception:
            # The other sections' minutes are still worth having.
            traceback.print_exc()
            failed.append(section)
        print(f"\n`{section}` took {time.perf_counter() - start:.0f} s.", flush=True)
    sys.exit(f"Failed: {', '.join(failed)}." if failed else 0)


if __name__ == "__main__":
    main()
