"""The study of Szpruch, Tan and Tse, in one command: `python -m experiments.paper`.

It runs or resumes paper.toml in results/paper, runs the paper's own schedule and the direct multilevel sum,
redraws docs/figures/paper-*.png, and prints the tables of docs/paper.md.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments import paper_schedule, telescoping
from experiments.tables import print_header, print_row
from jaxmc._io.display.figures import image_bytes, new_figure
from jaxmc._study import figures
from jaxmc._study.runner import run_study
from jaxmc._study.summary import Curves, Point, fit_cost, summarise

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"

_PAPER_EXPONENTS = {
    False: {"particles": "−3", "iterated-mlmc": "−2"},
    True: {"particles": "−5", "iterated-mlmc": "−4"},
}
"""By whether the kernel is summed over pairs."""


def _by_model(curves: Curves) -> dict[str, Curves]:
    groups: dict[str, Curves] = {}
    for series, points in curves.items():
        groups.setdefault(series.variant.name, {})[series] = points
    return groups


def _finest_multilevel(curves: Curves) -> dict[str, Point]:
    return {one.variant.name: points[-1] for one, points in curves.items() if one.method == "iterated-mlmc"}


def _panel_per_model(curves: Curves, draw: Callable[[Axes, Curves], None]) -> Figure:
    made, row = new_figure(1, 3)
    for axes, (model, own) in zip(row, _by_model(curves).items(), strict=True):
        draw(axes, own)
        axes.set_title(model)
        axes.legend(fontsize="small")
    return made


def _variance_figure(curves: Curves) -> Figure:
    made, row = new_figure(1, 3)
    for axes, (model, point) in zip(row, _finest_multilevel(curves).items(), strict=True):
        figures.draw_variance(axes, point)
        axes.set_title(f"{model}, ε = {point.tol:g}")
    return made


def print_exponents(curves: Curves) -> None:
    names = ("Model", "Method", "Paper", "Its formula", "`solve`", "ε", "Largest RMS error / ε")
    print_header("Exponents of cost against ε, ± standard error", *names)
    for series, points in curves.items():
        pairs = not series.options["grid"]
        print_row(
            series.variant.name,
            f"`{series.method}`",
            _PAPER_EXPONENTS[pairs].get(series.method, ""),
            paper_schedule.exponent(series.method, interacting=pairs),
            fit_cost(points) or "",
            " to ".join(dict.fromkeys(f"{point.tol:g}" for point in (points[0], points[-1]))),
            f"{max((point.true_error or 0) / point.tol for point in points):.1f}",
        )


def print_variance_rates(curves: Curves) -> None:
    print_header("Decay of the corrections' variance, in the last Picard step", "Model", "Rate, by seed")
    for model, point in _finest_multilevel(curves).items():
        corrections = [np.log2(result.variance[-1][1:]) for result in point.results]
        print_row(model, ", ".join(f"{-np.polyfit(range(len(c)), c, 1)[0]:.2f}" for c in corrections))


def save(name: str, figure: Figure) -> None:
    FIGURES.mkdir(exist_ok=True)
    (FIGURES / f"paper-{name}.png").write_bytes(image_bytes(figure, "png"))


def main() -> None:
    outcome = run_study(ROOT / "experiments" / "paper.toml", ROOT / "results" / "paper")
    if outcome.interrupted:
        sys.exit("Interrupted. The same command resumes the study.")
    curves = summarise(outcome.records)
    save("cost", _panel_per_model(curves, figures.draw_cost))
    save("error", _panel_per_model(curves, figures.draw_error))
    save("variance", _variance_figure(curves))
    print_exponents(curves)
    print_variance_rates(curves)

    misses = list(paper_schedule.measure())
    save("schedule", paper_schedule.figure(misses))
    paper_schedule.print_table(misses)

    samples = telescoping.measure()
    save("telescoping", telescoping.figure(samples))
    telescoping.print_table(samples)
    if not outcome.succeeded:
        sys.exit("Some solves did not converge, and the fits leave them out: see results/paper/report.html.")


if __name__ == "__main__":
    main()
