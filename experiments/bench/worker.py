"""Time solves with whichever jaxmc is first on the path: a line of JSON in, and a line of JSON out."""

import functools
import json
import statistics
import sys
import warnings
from typing import Any

import jax
import numpy as np

import jaxmc
from experiments.bench.targets import case
from experiments.bench.timing import timed

_LONG = 8.0
"""A solve that takes this many seconds is not repeated."""
_compiling: list[float] = []
_case = functools.cache(case)


def _note(event: str, seconds: float, **_: Any) -> None:
    if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
        _compiling.append(seconds)


def measure(name: str, **options: Any) -> dict[str, Any]:
    """The mean of warm solves, from up to 16 keys in about 4 s. A long one's compiling is subtracted."""
    problem, times, solutions, repeated = _case(name), [], [], False
    while len(times) < 16 and sum(times) < 4:
        _compiling.clear()
        seconds, solution = timed(problem.solve, len(times), **options)
        seconds -= sum(_compiling)
        repeated = bool(_compiling) and seconds < _LONG and not repeated
        if not repeated:
            times.append(seconds)
            solutions.append(solution)
    miss = np.sqrt(np.mean([(one.value - problem.answer) ** 2 for one in solutions]))
    converged = all(one.converged for one in solutions)
    return {"seconds": statistics.mean(times), "converged": converged, "miss": float(miss)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxmc.ConvergenceWarning)
    jax.monitoring.register_event_duration_secs_listener(_note)
    print(json.dumps(jaxmc.__file__), flush=True)
    for line in sys.stdin:
        try:
            print(json.dumps(measure(**json.loads(line))), flush=True)
        except (jaxmc.ModelError, jaxmc.SolveError) as error:
            print(json.dumps({"failure": type(error).__name__}), flush=True)
