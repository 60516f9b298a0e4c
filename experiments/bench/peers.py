"""Time to a tolerance: the whole of `solve`, against particle systems that are handed their ideal sizes.

A peer's full run takes up to many minutes. So each peer is timed on a share of its steps or systems,
in which its cost is linear, at its full particle count; and its RMS error is measured at a looser
tolerance. The fastest peer also runs once in full, if that takes under a minute.
"""

import dataclasses
import importlib
from pathlib import Path
from typing import Any

import numpy as np

import jaxmc
from experiments.bench.timing import timed
from experiments.peers.sizes import Sizes, ideal
from experiments.problems import PROBLEMS
from experiments.tables import print_header, print_row
from jaxmc._display.figures import new_figure

TARGETS = {"kuramoto": 3e-4, "burgers": 1e-3, "aggregation": 1e-3, "polynomial": 3e-4}
PEERS = {"NumPy": "with_numpy", "Numba": "with_numba", "lax.scan": "with_scan", "Diffrax": "with_diffrax"}
FIGURE = Path("results/bench/time-against-error.png")

_SEEDS = 16
_LOOSE = (100, 30, 10)
_CHECKED_AT = {"kuramoto": 10, "burgers": 10, "aggregation": 30, "polynomial": 3}
"""The multiple of the tolerance at which the peers' errors are measured."""
_OUR_CURVE = {
    "kuramoto": (0.3, 0.1, 0.03),
    "burgers": (10, 3),
    "aggregation": (0.3, 0.1),
    "polynomial": (30, 10, 3),
}
_SHARE = 16


def _rms(values: Any, truth: float) -> float:
    return float(np.sqrt(np.mean(np.square(np.subtract(values, truth)))))


def _ours(model: jaxmc.Model, truth: float, tol: float) -> tuple[float, float, float]:
    """Seconds for the first call and on average once warm, and the RMS error."""
    first = timed(jaxmc.solve, model, tol=tol, key=_SEEDS, progress=False)[0]
    # Another key can choose a larger cloud, which compiles once more.
    for key in range(_SEEDS):
        jaxmc.solve(model, tol=tol, key=key, progress=False)
    runs = [timed(jaxmc.solve, model, tol=tol, key=key, progress=False) for key in range(_SEEDS)]
    return first, float(np.mean([seconds for seconds, _ in runs])), _rms([s.value for _, s in runs], truth)


def _theirs(run: Any, name: str, truth: float, tol: float) -> tuple[float, float]:
    """Warm seconds and the RMS error, from full runs."""
    runs = [timed(run, name, ideal(name, tol), seed) for seed in range(_SEEDS + 1)][1:]
    return float(np.mean([seconds for seconds, _ in runs])), _rms([value for _, value in runs], truth)


def _scaled(run: Any, name: str, sizes: Sizes) -> tuple[float, float]:
    """Seconds for a first and for a warm run of these sizes, from a share of the work."""
    if sizes.systems > 1:
        part = dataclasses.replace(sizes, systems=max(8, sizes.systems // _SHARE**2) // 2 * 2)
    else:
        part = dataclasses.replace(sizes, steps=sizes.steps // _SHARE)
    first, warm = (timed(run, name, part, seed)[0] for seed in range(2))
    # What a run spends outside its steps must not be multiplied.
    fixed = 0.0
    if sizes.systems == 1:
        step = [timed(run, name, dataclasses.replace(sizes, steps=1), 0)[0] for _ in range(2)][1]
        fixed = max(0.0, step - (warm - step) / (part.steps - 1))
    full = fixed + (warm - fixed) * sizes.steps * sizes.systems / (part.steps * part.systems)
    return full + max(first - warm, 0), full


def _compare(name: str, tol: float, axes: Any) -> None:
    model, truth = PROBLEMS["burgers 0.4" if name == "burgers" else name]()
    first, ours, error = _ours(model, truth, tol)
    runs = {
        label: importlib.import_module(f"experiments.peers.{module}").run for label, module in PEERS.items()
    }
    times = {label: _scaled(run, name, ideal(name, tol)) for label, run in runs.items()}
    fastest = min(times, key=lambda label: times[label][1])
    if in_full := times[fastest][1] < 60:
        seconds, _ = timed(runs[fastest], name, ideal(name, tol), 0)
        times[fastest] = (times[fastest][0] - times[fastest][1] + seconds, seconds)
    speed = f"**{float(f'{times[fastest][1] / ours:.2g}'):,.0f}×**"
    print_row(f"`{name}`, {tol:g}", "jaxmc", f"{first:.1f}", f"{ours:.3f}", f"{error / tol:.2f}", speed)
    for label, (first, warm) in times.items():
        loose = _theirs(runs[label], name, truth, _CHECKED_AT[name] * tol)[1] / (_CHECKED_AT[name] * tol)
        mark = "" if in_full and label == fastest else "†"
        print_row(
            "",
            label,
            f"{first:,.1f}{mark}",
            f"{warm:,.1f}{mark}",
            f"{loose:.2f} at {_CHECKED_AT[name] * tol:g}",
            "",
        )

    curve = [_ours(model, truth, factor * tol)[1:] for factor in _OUR_CURVE[name]]
    axes.loglog(
        *np.array(sorted([*curve, (ours, error)], key=lambda point: point[1])).T[::-1], "o-", label="jaxmc"
    )
    curve = [_theirs(runs[fastest], name, truth, factor * tol) for factor in _LOOSE]
    (line,) = axes.loglog(*np.array(curve).T[::-1], "s-", label=f"{fastest}, ideal sizes")
    axes.loglog(
        [curve[-1][1], tol],
        [curve[-1][0], times[fastest][1]],
        "s:",
        c=line.get_color(),
        mfc="white",
        markevery=[1],
    )
    axes.set(title=name, xlabel="RMS error", ylabel="warm seconds")
    axes.legend()


def main() -> None:
    names = (
        "Problem, tol",
        "Solver",
        "First call, s",
        "Warm, s",
        "RMS error / tol",
        "Speed over the fastest peer",
    )
    print_header(f"† scaled from a share of the run. {_SEEDS} seeds.", *names)
    figure, grid = new_figure(2, 2)
    for (name, tol), axes in zip(TARGETS.items(), grid.ravel(), strict=True):
        _compare(name, tol, axes)
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(FIGURE, dpi=100)
    print(f"\nThe figure is {FIGURE}.")
