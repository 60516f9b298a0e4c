"""The scalar problems, against particle systems in four libraries, a second-order step, and a grid."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.bench.race import Peer, Result, ours, print_race_header, race, theirs
from experiments.bench.targets import SCALAR, case
from experiments.peers import second_order, with_diffrax, with_numba, with_numpy, with_scan

LIBRARIES = {"NumPy": with_numpy, "Numba": with_numba, "lax.scan": with_scan, "Diffrax": with_diffrax}
FIGURE = Path("results/bench/time-against-error.png")

_LOOSER = {"kuramoto": (10, 1), "burgers": (10, 1), "aggregation": (30, 10), "polynomial": (4, 1)}
"""The multiples of the tolerance at which the errors are measured, for Euler's step and the second order."""
_OUR_CURVE = {"kuramoto": (0.3, 0.1), "burgers": (10, 3), "aggregation": (0.3, 0.1), "polynomial": (10, 3)}


def _draw(axes: Axes, label: str, points: list[Result], colour: str) -> None:
    axes.loglog(
        *zip(*sorted((one.error, one.warm) for one in points), strict=True), "o-", c=colour, label=label
    )


def _compare(name: str, tol: float, axes: Axes) -> None:
    problem, (looser, second_looser) = case(name), _LOOSER[name]
    euler = [Peer(f"{label}, Euler", module.run, looser) for label, module in LIBRARIES.items()]
    second = Peer("Numba, second order", second_order.run, second_looser, "second-order")
    results = race(name, problem, tol, [*euler, second])

    _draw(axes, "jaxmc", [results["jaxmc"], *(ours(problem, n * tol) for n in _OUR_CURVE[name])], "C0")
    for peer, colour in ((min(euler, key=lambda one: results[one.label].warm), "C1"), (second, "C2")):
        points = [theirs(peer, name, problem.answer, n * tol) for n in (100, 30, 10)]
        _draw(axes, peer.label, points, colour)
        ends = [points[-1].error, tol], [points[-1].warm, results[peer.label].warm]
        axes.loglog(*ends, "o:", c=colour, mfc="white", markevery=[1])
    _draw(axes, "finite volumes", [results["finite volumes"]], "C3")
    axes.set(title=name, xlabel="RMS error", ylabel="warm seconds")
    axes.legend(fontsize="small")


def main() -> None:
    print_race_header("Scalar problems.")
    figure = Figure((10, 7.5), layout="constrained")
    for (name, tol), axes in zip(SCALAR.items(), figure.subplots(2, 2).ravel(), strict=True):
        _compare(name, tol, axes)
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURE, dpi=100)
    print(f"\nThe figure is {FIGURE}. A hollow point is the table's time, at its nominal error.")
