"""Time to a tolerance: the whole of `solve`, against peers that are handed their ideal sizes.

A peer's full run can take many minutes. Such a peer is timed on a share of its steps or systems, in which
its cost is linear, at its full particle count; and its RMS error is measured at a looser tolerance.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from experiments.bench.timing import timed
from experiments.cases import Case
from experiments.peers import finite_volumes
from experiments.peers.sizes import Sizes, ideal, measured
from experiments.tables import print_header, print_row

SEEDS = 16
_FULL_RUN_SECONDS = 20
"""The fastest peer of each scheme runs once in full, if that takes less."""


class Peer(NamedTuple):
    """Its error is measured at `looser` times the tolerance."""

    label: str
    run: Callable[[str, Sizes, int], Any]
    looser: float
    scheme: str = "euler"


class Result(NamedTuple):
    """Seconds for the first call and once warm, and the RMS error at the tolerance `checked_at`."""

    first: float
    warm: float
    error: float
    checked_at: float
    scaled: bool = False


def repeat(run: Callable[[int], Any], truth: Any, tol: float, seconds: float = 3) -> Result:
    """Run SEEDS seeds, or at least four for as long as `seconds` allows. The error is the worst entry's."""
    first, times, misses = timed(run, SEEDS)[0], [], []
    while len(times) < SEEDS and (len(times) < 4 or sum(times) < seconds):
        time, value = timed(run, len(times))
        times.append(time)
        misses.append(value - truth)
    return Result(first, float(np.mean(times)), float(np.sqrt(np.mean(np.square(misses), 0)).max()), tol)


def ours(case: Case, tol: float) -> Result:
    def run(key: int) -> Any:
        solution = case.solve(key, tol=tol, max_seconds=60)
        if not solution.converged:
            raise RuntimeError(f"Not a fair time, since the solve did not converge: {solution.notes}")
        return solution.value

    # Another key can choose a larger cloud, which compiles once more.
    first = repeat(run, case.answer, tol).first
    return repeat(run, case.answer, tol)._replace(first=first)


def theirs(peer: Peer, name: str, truth: Any, tol: float) -> Result:
    return repeat(functools.partial(peer.run, name, ideal(name, tol, peer.scheme)), truth, tol)


def _work(sizes: Sizes) -> float:
    return sizes.steps * sizes.particles * sizes.systems * (sizes.particles if sizes.systems > 1 else 1)


def _scaled(run: Callable[[Sizes], Any], sizes: Sizes, share: float) -> float:
    """Warm seconds for these sizes, from a share of the work."""

    def seconds(part: Sizes) -> float:
        return min(timed(run, part)[0] for _ in range(2))

    if sizes.systems > 1:
        systems = 2 * max(4, round(share * sizes.systems / 2))
        return seconds(dataclasses.replace(sizes, systems=systems)) * sizes.systems / systems
    # What a run spends outside its steps must not be multiplied.
    steps = max(8, round(share * sizes.steps))
    one, many = (seconds(dataclasses.replace(sizes, steps=count)) for count in (1, steps))
    return one + (many - one) * (sizes.steps - 1) / (steps - 1)


def _at_full_size(peer: Peer, name: str, truth: Any, tol: float) -> Result:
    loose = theirs(peer, name, truth, peer.looser * tol)
    if peer.looser == 1:
        return loose
    sizes, small = (ideal(name, one, peer.scheme) for one in (tol, loose.checked_at))
    # About a second's worth.
    share = min(1, _work(small) / _work(sizes) / loose.warm)
    warm = _scaled(lambda part: peer.run(name, part, 0), sizes, share)
    return loose._replace(first=max(loose.first - loose.warm, 0) + warm, warm=warm, scaled=True)


def print_race_header(title: str) -> None:
    names = ("Problem, tol", "Solver", "First call, s", "Warm, s", "RMS error / tol", "jaxmc's speed over it")
    print_header(f"{title} † scaled from a share of the run. 4 to {SEEDS} seeds, as time allows.", *names)


def _figure(number: float) -> str:
    return f"{float(f'{number:.2g}'):,g}"


def race(name: str, case: Case, tol: float, peers: list[Peer]) -> dict[str, Result]:
    """Print a row for each solver. The fastest peer of each scheme is in bold."""
    results, bold = {"jaxmc": ours(case, tol)}, set()
    results |= {peer.label: _at_full_size(peer, name, case.answer, tol) for peer in peers}
    for scheme in {peer.scheme for peer in peers}:
        best = min((peer for peer in peers if peer.scheme == scheme), key=lambda p: results[p.label].warm)
        bold.add(best.label)
        if (guess := results[best.label]).scaled and guess.warm < _FULL_RUN_SECONDS:
            warm = timed(best.run, name, ideal(name, tol, scheme), 0)[0]
            results[best.label] = guess._replace(
                first=guess.first - guess.warm + warm, warm=warm, scaled=False
            )
    if grid := measured("finite volumes").get(name):
        results["finite volumes"] = repeat(lambda _: finite_volumes.run(name, *grid), case.answer, tol)
    for label, (first, warm, error, checked_at, scaled) in results.items():
        mark, stars = "†" * scaled, "**" * (label in bold)
        print_row(
            f"`{name}`, {tol:g}" if label == "jaxmc" else "",
            label,
            _figure(first) + mark,
            _figure(warm) + mark,
            f"{error / checked_at:.2f}" + f" at {checked_at:g}" * (checked_at != tol),
            f"{stars}{_figure(warm / results['jaxmc'].warm)}×{stars}{mark}" * (label != "jaxmc"),
        )
    return results
