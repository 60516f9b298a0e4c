"""Print launches and waits for each time step, and planned memory. Fail if a count is too high, or grows.

`python -m experiments.gpu_check [CASE ...] [--cpu-loops]`. It needs the `gpu-check` extra, and no GPU.
"""

import argparse
import functools
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from experiments.gpu_check.cases import CASES, STEPS, Case, plain_scan
from experiments.gpu_check.compiler import MEMORY, Counts, a100, counted
from jaxmc._jax.devices.hardware import ACCELERATOR, CPU, Hardware
from jaxmc._model.freezing import freeze
from jaxmc._particles.design import Job
from jaxmc._particles.engine import ParticleEngine
from jaxmc._particles.methods.simulate import run_plan
from jaxmc._particles.running.batch import batch_program, job_arguments, layout_of, room
from jaxmc._particles.scheme.keys import seeds
from jaxmc._problem.options import Options
from jaxmc._problem.plan import level_steps
from jaxmc._problem.problem import Problem
from jaxmc._problem.questions import Tolerance

SIZES = (2**15, 2**20)
KEY_DATA = np.zeros(2, np.uint32)


class Described(Hardware):
    """A device that is not there cannot be asked for its memory."""

    memory = MEMORY


def of_solve(case: Case, particles: int, hardware: Hardware, count: Callable[..., Counts]) -> Counts:
    """A step of the largest cloud, in all the replicates that run side by side."""
    equation, job = freeze(case.model(), None), Job(case.plan(particles), 1.0)
    problem = ParticleEngine(Options(), 0, hardware).posed(
        Problem.of(equation, Tolerance.of(1e-3, None, equation.traits.answer))
    )
    layout, replicates = layout_of(problem, job), np.arange(room(hardware))[None]
    arguments = (equation, *job_arguments(problem, job, layout), seeds(KEY_DATA, replicates), np.int32(1))
    turns = {"steps": 1, "blocks": -(-particles // layout.block)}
    return count(functools.partial(batch_program, layout), arguments, turns=turns)


def of_simulate(case: Case, particles: int, hardware: Hardware, count: Callable[..., Counts]) -> Counts:
    """The mean over the steps of all clouds."""
    plan = case.plan(particles)
    run = functools.partial(run_plan, plan=plan, hardware=hardware)
    steps = plan.iterations * (2 * sum(level_steps(plan)) - plan.finest_steps)
    return count(run, (freeze(case.model(), None), KEY_DATA), turns={}).over(steps)


def of_scan(particles: int, count: Callable[..., Counts]) -> Counts:
    return count(functools.partial(plain_scan, particles=particles), (KEY_DATA,), turns={}).over(STEPS)


def faults(case: Case, few: Counts, many: Counts) -> Iterator[str]:
    """XLA fuses less in a large cloud, even for a plain scan. So the turns judge growth in launches."""
    for name in ("launches", "waits"):
        if round(max(getattr(few, name), getattr(many, name))) > (most := getattr(case, name)):
            yield f"over {most} {name}"
    for name in ("waits", "turns"):
        if getattr(many, name) > getattr(few, name):
            yield f"{name} grow"
    if many.memory > MEMORY:
        yield "does not fit"


def row(name: str, program: str, counts: list[Counts], verdict: str = "") -> None:
    cells = "".join(
        f"{one.launches:10.0f}{one.waits:7.0f}{one.turns:7.1f}{one.memory / 1e6:8.1f}" for one in counts
    )
    print(f"{name:17}{program:10}{cells}   {verdict}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--cpu-loops", action="store_true", help="use the CPU's blocks, which must fail")
    options, failed = parser.parse_args(), False
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case is called {' or '.join(unknown)}. Choose from {', '.join(CASES)}.")
    with tempfile.TemporaryDirectory() as folder:
        dumps = Path(folder, "dumps")
        gpu = a100(dumps)
        hardware = Described((gpu,), CPU if options.cpu_loops else ACCELERATOR)
        count = functools.partial(counted, device=gpu, dumps=dumps)
        print(f"{'':27}" + "".join(f"{size:>22,} particles" for size in SIZES))
        print(f"{'':27}" + f"{'launches':>10}{'waits':>7}{'turns':>7}{'MB':>8}" * len(SIZES))
        row("Moments", "plain scan", [of_scan(size, count) for size in SIZES])
        for name in options.cases or CASES:
            for program, measure in (("solve", of_solve), ("simulate", of_simulate)):
                counts = [measure(CASES[name], size, hardware, count) for size in SIZES]
                found = ", ".join(faults(CASES[name], *counts))
                row(name, program, counts, f"FAILS: {found}" if found else "ok")
                failed |= bool(found)
    return failed


if __name__ == "__main__":
    sys.exit(main())
