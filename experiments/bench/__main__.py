"""python -m experiments.bench [SECTION ...] prints a Markdown table for each section."""

import argparse
import importlib
import os
import platform

import jax

SECTIONS = ("peers", "process", "methods", "growth", "parts", "cores")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)}; by default all"
    )
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    # Some sections start processes of their own, which need room on an accelerator too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    device = f"{jax.device_count()} × {jax.devices()[0].device_kind}"
    print(f"JAX {jax.__version__} on {device}, with {os.cpu_count()} cores of {platform.machine()}.")
    for section in sections:
        importlib.import_module(f"experiments.bench.{section}").main()


if __name__ == "__main__":
    main()
