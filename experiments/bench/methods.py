"""The default against the multilevel methods, each with Sobol points, extrapolation and grids."""

import statistics

import jaxmc
from experiments.bench.timing import timed
from experiments.problems import PROBLEMS
from experiments.tables import print_header, print_row

_TOLERANCES = {"kuramoto": 3e-4, "burgers 0.4": 3e-3, "aggregation": 3e-3, "polynomial": 1e-3}
_METHODS = ("auto", "coupled-mlmc", "iterated-mlmc")


def main() -> None:
    print_header(
        "Warm seconds: the median of three seeds.", "Problem, tol", *(f"`{name}`" for name in _METHODS)
    )
    for name, tol in _TOLERANCES.items():
        model, cells = PROBLEMS[name]().model, []
        for method in _METHODS:
            times = [
                timed(jaxmc.solve, model, tol=tol, key=key, method=method, progress=False)[0]
                for key in range(4)
            ]
            cells.append(f"{statistics.median(times[1:]):.2g}")
        print_row(f"`{name}`, {tol:g}", *cells)
