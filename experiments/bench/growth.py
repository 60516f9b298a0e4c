"""How the counted cost grows as the tolerance shrinks."""

import jax
import numpy as np

import jaxmc
from experiments.bench.timing import timed
from experiments.problems import PROBLEMS
from experiments.tables import print_header, print_row

# Each range starts where the pilot no longer is the whole cost.
_RANGES = {
    "kuramoto": (1e-4, 4e-6),
    "burgers 0.4": (2e-3, 2.5e-4),
    "aggregation": (3e-4, 2e-5),
    "polynomial": (4e-3, 4e-4),
}
_SEEDS = 4


def main() -> None:
    print_header(f"Cost ∝ tol^exponent: four tolerances, {_SEEDS} seeds.", "Problem", "tol", "Exponent")
    for name, ends in _RANGES.items():
        model, tolerances = PROBLEMS[name]().model, np.repeat(np.geomspace(*ends, 4), _SEEDS)
        costs = [
            jaxmc.solve(model, tol=tol, key=key, progress=False).cost for key, tol in enumerate(tolerances)
        ]
        (slope, _), covariance = np.polyfit(np.log(tolerances), np.log(costs), 1, cov=True)
        print_row(
            f"`{name}`", f"{ends[0]:g} to {ends[1]:g}", f"{slope:.2f} ± {np.sqrt(covariance[0, 0]):.2f}"
        )
    if jax.default_backend() != "tpu":
        model, truth = PROBLEMS["kuramoto"]()
        with jax.enable_x64(True):
            seconds, solution = timed(jaxmc.solve, model, tol=1e-6, key=0, progress=False)
        miss = abs(solution.value - truth)
        print(
            f"\n`kuramoto` to 1e-6 in float64: {seconds:.1f} s with compiling, and {miss:.1e} from the truth."
        )
