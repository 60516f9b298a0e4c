"""Find what sizes the peers need: `python -m experiments.peers.measure [PROBLEM ...]`, in a few minutes.

It rewrites those problems' entries in `measured.json`, from which the benchmark takes its sizes.
"""

import itertools
import json
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.bench.targets import LOOPS, SCALAR, case
from experiments.peers import finite_volumes, second_order, usual_loops, with_numba
from experiments.peers.sizes import STORE, Sizes

# The peer, the order, and the steps at which the bias is measured: as near to the steps that the
# benchmark takes as its noise allows. Then the particles in all that this takes.
_PROBES = {
    ("euler", "aggregation 2"): (with_numba.run, 1, 32, 2e6),
    ("euler", "aggregation 5"): (with_numba.run, 1, 32, 1e6),
    ("euler", "shell 20"): (with_numba.run, 1, 64, 1e6),
    ("euler", "contagion"): (usual_loops.run, 0.5, 1024, 4e6),
    ("euler", "smile"): (usual_loops.run, 1, 16, 6e7),
    ("second-order", "kuramoto"): (second_order.run, 2, 8, 5e7),
    ("second-order", "burgers"): (second_order.run, 2, 8, 4e7),
    ("second-order", "polynomial"): (second_order.run, 2, 12, 2e8),
    ("second-order", "aggregation"): (second_order.run, 2, 4, 3e7),
    ("second-order", "aggregation 2"): (second_order.run, 2, 4, 8e6),
    ("second-order", "aggregation 5"): (second_order.run, 2, 6, 4e6),
    ("second-order", "shell 20"): (second_order.run, 2, 12, 4e6),
}
_SEEDS = itertools.count(1000)
"""Apart from the benchmark's."""


def _constants(problem: str, run: Callable[..., Any], order: float, steps: int, total: float) -> dict:
    truth = case(problem).answer

    def runs(sizes: Sizes, count: int) -> np.ndarray:
        return np.array([run(problem, sizes, next(_SEEDS)) for _ in range(count)]) - truth

    if problem.startswith("aggregation"):
        few, many = (runs(Sizes(steps, n, int(total / n)), 1)[0] for n in (16, 64))
        size_bias = (few - many) / (1 / 16 - 1 / 64)
        bias, variance = many - size_bias / 64, 256 * runs(Sizes(steps, 256), 2000).var()
    else:
        count = max(1, int(total / 4e6))
        size_bias, bias = 0.0, runs(Sizes(steps, int(total / count)), count).mean(0)
        variance = 2048 * runs(Sizes(max(16, min(steps, 256)), 2048), 2000).var(0)
    print(f"{problem}, order {order}: the bias at {steps} steps is {bias} ± {np.sqrt(variance / total)}")
    found = {"step_bias": abs(bias) * steps**order, "variance": variance, "size_bias": abs(size_bias)}
    rounded = np.vectorize(lambda number: float(f"{number:.3g}"))
    return {name: rounded(value).tolist() for name, value in found.items()} | {"order": order}


def _grid(problem: str, tol: float) -> list[int]:
    """The fewest steps, then cells, that meet the tolerance with every finer grid: luck does not count."""
    cells, steps, truth = (
        (16, 24, 32, 48, 64, 96, 128),
        (2, 3, 4, 6, 8, 12, 16, 24, 32, 48),
        case(problem).answer,
    )
    with np.errstate(all="ignore"):
        good = np.array(
            [[abs(finite_volumes.run(problem, c, s) - truth) <= tol for c in cells] for s in steps]
        )
    return next([cells[j], steps[i]] for i, j in np.ndindex(good.shape) if good[i:, j:].all())


def main() -> None:
    found, chosen = json.loads(STORE.read_text("utf-8")), sys.argv[1:]
    for problem, tol in (SCALAR | {"contagion": LOOPS["contagion"]}).items():
        if problem in (chosen or [problem]):
            found.setdefault("finite volumes", {})[problem] = _grid(problem, tol)
    for (scheme, problem), probe in _PROBES.items():
        if problem in (chosen or [problem]):
            found.setdefault(scheme, {})[problem] = _constants(problem, *probe)
            STORE.write_text(json.dumps(found, indent=1) + "\n", "utf-8")


if __name__ == "__main__":
    main()
