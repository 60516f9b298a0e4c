"""The paper's method with the paper's own sizes: one run of `Plan.paper(ε)`, with the direct sum."""

import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import jaxmc
from experiments.problems import PROBLEMS
from experiments.tables import print_header, print_row
from jaxmc._io.display.figures import new_figure

METHODS = ("particles", "picard", "picard-growing", "iterated-mlmc")
SEEDS = 8
TOLERANCES = {
    "kuramoto": (0.04, 0.015, 0.005, 0.002),
    "polynomial": (0.04, 0.015, 0.005, 0.002),
    "burgers 0.4": (0.1, 0.045, 0.03),
}
"""Where the schedule is run. Its depth ⌊ln(1/ε)⌋ changes between most of these."""
FORMULA_TOLERANCES = np.geomspace(1e-1, 1e-4, 31)
"""Where its cost is evaluated, which takes no run."""

_RUN = ("particles", "iterated-mlmc")
_COLOURS = dict(zip(TOLERANCES, ("C4", "C5", "C9"), strict=True))


class Miss(NamedTuple):
    """The RMS error of one method over the seeds, at each of its problem's tolerances."""

    problem: str
    method: str
    errors: np.ndarray


def costs(method: str, *, interacting: bool) -> list[float]:
    """The paper's cost formula at each of `FORMULA_TOLERANCES`."""
    plans = (jaxmc.Plan.paper(tol, method=method) for tol in FORMULA_TOLERANCES)
    return [float(plan.paper_cost(interacting=interacting)) for plan in plans]


def exponent(method: str, *, interacting: bool) -> str:
    """The least-squares slope of log cost on log ε, with its standard error."""
    fit = stats.linregress(np.log(FORMULA_TOLERANCES), np.log(costs(method, interacting=interacting)))
    return f"{fit.slope:.2f} ± {fit.stderr:.2f}".replace("-", "−")


def _values(model: jaxmc.Model, plan: jaxmc.Plan) -> np.ndarray:
    keys = jax.random.split(jax.random.key(0), SEEDS)
    return np.asarray(jax.lax.map(lambda key: jaxmc.simulate(model, None, plan, key).value, keys), float)


def measure() -> Iterator[Miss]:
    """Run the schedule on each problem."""
    for name, tolerances in TOLERANCES.items():
        model, truth = PROBLEMS[name]()
        for method in _RUN:
            print(f"The paper's schedule: {name}, {method}", file=sys.stderr)
            values = np.array([_values(model, jaxmc.Plan.paper(tol, method=method)) for tol in tolerances])
            yield Miss(name, method, np.sqrt(np.square(values - truth).mean(1)))


def print_table(misses: Sequence[Miss]) -> None:
    print_header(f"The paper's schedule, over {SEEDS} seeds", "Model", "Method", "ε", "RMS error / ε")
    for problem, method, errors in misses:
        tolerances = TOLERANCES[problem]
        ratios = ", ".join(f"{ratio:.{0 if ratio > 10 else 1}f}" for ratio in errors / tolerances)
        print_row(problem, f"`{method}`", ", ".join(map(str, tolerances)), ratios)


def figure(misses: Sequence[Miss]) -> Figure:
    """The formula's cost for both kinds of kernel, and the error that the schedule really makes."""
    made, (*formulas, errors) = new_figure(1, 3)
    for axes, interacting in zip(formulas, (False, True), strict=True):
        for method, dashes in zip(METHODS, ("-", "-", "--", "-"), strict=True):
            label = f"{method}: {exponent(method, interacting=interacting)}"
            axes.loglog(FORMULA_TOLERANCES, costs(method, interacting=interacting), dashes, label=label)
        axes.set(title="Cost formula, " + ("pairwise kernel" if interacting else "moments"))
    for problem, method, values in misses:
        style = {"marker": "o"} if method == "iterated-mlmc" else {"linestyle": ":", "marker": "."}
        label = problem if method == "iterated-mlmc" else None
        colour = _COLOURS[problem]
        errors.loglog(TOLERANCES[problem], values, color=colour, label=label, **style)
    ends = np.array([0.002, 0.1])
    errors.plot(ends, 2 * ends, "k--", linewidth=1, label="2ε")
    errors.set(title="RMS error: iterated MLMC; particles dotted")
    for axes in made.axes:
        axes.set(xlabel="ε")
        axes.legend(fontsize="small")
    return made
