"""The density engine on the scalar problems, against a finite-volume script that is handed its sizes."""

import functools
import time
from collections.abc import Callable
from typing import Any

from experiments.bench.targets import LOOPS, SCALAR, case
from experiments.peers import finite_volumes
from experiments.peers.sizes import measured
from experiments.tables import print_header, print_row

_FINE = 1e-6
_MULTIPLES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)


def _cpu_seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = run()
    return time.process_time() - start, result


def _script(name: str, tol: float) -> tuple[str, ...]:
    """At the least multiple of its coarsest sizes that meets the tolerance."""
    for multiple in _MULTIPLES:
        sizes = [multiple * size for size in measured("finite volumes")[name]]
        run = functools.partial(finite_volumes.run, name, *sizes)
        seconds, value = _cpu_seconds(run)
        if (miss := abs(value - case(name).answer)) <= tol:
            return f"{1e3 * min(seconds, _cpu_seconds(run)[0]):.3g}", f"{miss:.1e}"
    return f"over {1e3 * seconds:.3g}", f"{miss:.1e}"


def main() -> None:
    ours = ("First call, s", "Warm, ms", "Miss", "Stated error")
    title = "The density engine, in CPU time. The script is told its domain, its variable and its sizes."
    print_header(title, "Problem, tol", *ours, "Script, ms", "Its miss")
    for name, usual in (SCALAR | {"contagion": LOOPS["contagion"]}).items():
        problem = case(name)
        for tol in (usual, _FINE):
            run = functools.partial(problem.solve, 0, tol=tol, method="fokker-planck")
            first, found = _cpu_seconds(run)
            if not found.converged:
                raise RuntimeError(f"Not a fair time, since the solve did not converge: {found.notes}")
            warm, miss = min(_cpu_seconds(run)[0] for _ in range(3)), abs(found.value - problem.answer)
            figures = f"{first:.2g}", f"{1e3 * warm:.3g}", f"{miss:.1e}", f"{found.error:.1e}"
            print_row(f"`{name}`, {tol:g}", *figures, *_script(name, tol))
