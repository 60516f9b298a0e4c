"""Do the density engine and the particles agree, on scalar models that nobody chose?

Each model is drawn from a grammar of coefficients, interactions, walls, starts, horizons and units. The
density engine solves it to a thirtieth of the particles' tolerance, so that it is nearly a reference. The
study fails if the two differ anywhere by more than 5 of their joint error bars, converged or not.

Models of one form differ only in their numbers, so they share compiled programs.
"""

import argparse
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from experiments.scoring import WORST_MISS
from experiments.tables import print_header, print_row

TOL, _FINER = 5e-3, 30


def _plain(x: Any, p: dict) -> Any:
    """The state in the units that the grammar is written in."""
    return (x - p["origin"]) / p["length"]


def _gap(x: Any, y: Any, p: dict) -> Any:
    return (y - x) / p["length"]


class Form(NamedTuple):
    """What decides a compiled program. Walls and starts are made from a function that gives a place."""

    interaction: Any
    walls: Callable[[Callable[[float], float]], Any]
    start: str
    rough: bool
    """Whether the drift jumps in x and in t, and the noise has a kink."""


_MEAN = jaxmc.Moments(lambda y, p: _plain(y, p))
_TURN = jaxmc.Moments(lambda y, p: jnp.sin(math.pi / 2 * _plain(y, p)))
_PULL = jaxmc.Kernel(lambda x, y, p: _gap(x, y, p) * jnp.exp(-((_gap(x, y, p) / p["range"]) ** 2)))
_SIDE = jaxmc.Convolution(lambda z, p: -jnp.sign(z) * jnp.exp(-jnp.abs(z) / p["length"] / p["range"]))

FORMS = {
    "mean": Form(_MEAN, lambda at: None, "point", False),
    "mean, rough": Form(_MEAN, lambda at: jaxmc.Reflect(low=at(-2)), "normal", True),
    "circle": Form(_TURN, lambda at: jaxmc.Periodic(at(-2), at(2)), "samples", False),
    "kernel": Form(_PULL, lambda at: None, "skewed", False),
    "convolution": Form(_SIDE, lambda at: jaxmc.Reflect(at(-2), at(2)), "uniform", False),
    "rank": Form(jaxmc.Tail(), lambda at: jaxmc.Absorb(high=at(2)), "point", True),
    "density": Form(jaxmc.Density(), lambda at: None, "normal", False),
    "losses": Form(jaxmc.Flux(), lambda at: jaxmc.Absorb(at(-2), at(2)), "uniform", False),
    "spikes": Form(
        jaxmc.Flux(), lambda at: (jaxmc.Reflect(low=at(-2)), jaxmc.Reset(at(1.5), at(-1))), "point", False
    ),
}


def _drift(form: Form) -> Callable[..., Any]:
    def drift(t: Any, x: Any, m: Any, p: dict) -> Any:
        z, s = _plain(x, p), t / p["time"]
        b = p["push"] - p["spring"] * z - p["cubic"] * z**3 + p["ripple"] * jnp.sin(math.pi * z)
        b += p["coupling"] * m * p["m unit"] + p["season"] * jnp.cos(p["frequency"] * s)
        if form.rough:
            b += jnp.where(z > p["edge"], p["step"], 0) + jnp.where(
                jnp.abs(s - p["when"]) < 0.01, p["pulse"], 0
            )
        return b * p["length"] / p["time"]

    return drift


def _noise(form: Form) -> Callable[..., Any]:
    def noise(t: Any, x: Any, m: Any, p: dict) -> Any:
        z = _plain(x, p)
        shape = jnp.minimum(jnp.abs(z), 1) if form.rough else jnp.cos(math.pi / 2 * z)
        level = p["noise"] * (1 + p["uneven"] * shape + p["crowding"] * jnp.tanh(m * p["m unit"]))
        return level * p["length"] / jnp.sqrt(p["time"])

    return noise


def _observable(t: Any, x: Any, m: Any, p: dict) -> Any:
    z = _plain(x, p)
    return jnp.stack(
        [jnp.tanh(z), jnp.where(z > p["level"], 1.0, 0.0), jnp.minimum(jnp.abs(z - p["level"]), 1)]
    )


def draw(seed: int) -> tuple[str, jaxmc.Model]:
    """The name of a form, and a model of it. Consecutive seeds take the forms in turn."""
    rng, name = np.random.default_rng(seed), list(FORMS)[seed % len(FORMS)]
    form = FORMS[name]

    def often(low: float, high: float) -> float:
        return rng.uniform(low, high) * (rng.random() < 0.6)

    length, duration = 10 ** rng.uniform(-3, 3, 2)
    horizon = math.inf if rng.random() < 0.15 else 10 ** rng.uniform(-1, 0.7)
    p = {"length": length, "time": duration, "origin": length * often(-20, 20)}
    p["m unit"] = {jaxmc.Flux: duration / 2, jaxmc.Density: length}.get(type(form.interaction), 1.0)
    p |= {"push": often(-1, 1), "spring": rng.uniform(0.3, 2), "cubic": often(0, 1), "ripple": often(-2, 2)}
    p |= {
        "coupling": rng.uniform(-1.5, 1),
        "range": 10 ** rng.uniform(-0.5, 0.3),
        "frequency": rng.uniform(1, 10),
    }
    p |= {
        "season": often(0, 2) * math.isfinite(horizon),
        "when": rng.uniform(0, min(horizon, 1)),
        "pulse": often(-40, 40),
    }
    p |= {"edge": rng.uniform(-1, 1), "step": often(-2, 1), "level": rng.uniform(-1, 1)}
    p |= {"noise": 10 ** rng.uniform(-0.6, 0.1), "uneven": often(-0.5, 0.5), "crowding": often(-0.3, 0.3)}
    if math.isinf(horizon):
        # Particles cannot wait for a rare escape, nor for a mean that runs away to turn back.
        p |= {"noise": rng.uniform(1, 1.5), "coupling": min(p["coupling"], p["spring"] / 2)}
    if name == "circle":
        p |= {"spring": 0.0, "cubic": 0.0}

    def at(z: float) -> float:
        return p["origin"] + length * z

    centre, width = rng.uniform(-0.8, 0.8), rng.uniform(0.1, 0.35)
    starts = {
        "point": lambda: at(centre),
        "normal": lambda: jaxmc.Normal(at(centre), length * width),
        "uniform": lambda: jaxmc.Uniform(at(centre - width), at(centre + width)),
        "samples": lambda: jaxmc.Samples(at(centre + width * rng.standard_normal(100))),
        "skewed": lambda: stats.gamma(rng.uniform(1, 4), at(centre), length * width),
    }
    return name, jaxmc.Model(
        interaction=form.interaction,
        drift=_drift(form),
        diffusion=_noise(form),
        boundary=form.walls(at),
        initial=starts[form.start](),
        horizon=horizon * duration,
        observable=_observable,
        params=p,
    )


class Comparison(NamedTuple):
    """The two solutions of one model."""

    on_mesh: jaxmc.Solution
    by_particles: jaxmc.Solution

    @property
    def bars(self) -> np.ndarray:
        """For each entry, the difference over the two errors in quadrature."""
        mesh, particles = self
        return np.abs(mesh.value - particles.value) / np.hypot(mesh.error, particles.error)


def compare(seed: int, max_cost: float = 3e7) -> Comparison:
    model = draw(seed)[1]
    with warnings.catch_warnings(action="ignore", category=jaxmc.ConvergenceWarning):
        return Comparison(
            jaxmc.solve(model, tol=TOL / _FINER, key=0, method="fokker-planck", progress=False),
            jaxmc.solve(model, tol=TOL, key=seed, max_cost=max_cost, progress=False),
        )


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.two_engines", description=__doc__)
    parser.add_argument("--models", type=int, default=90)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    columns = ("Seed", "Form", "Horizon", "Mesh", "Particles", "Error bars apart", "CPU seconds", "Notes")
    print_header(f"Two engines, at tol={TOL:g} and a thirtieth of it. The worst of three entries.", *columns)
    found, failed = [], []
    seeds = range(options.first_seed, options.first_seed + options.models)
    # One form after another, while its programs are at hand.
    for seed in sorted(seeds, key=lambda seed: seed % len(FORMS)):
        (name, model), start = draw(seed), time.process_time()
        horizon = f"{model.horizon / model.params['time']:.2g}"
        try:
            found.append(both := compare(seed))
        except (jaxmc.ModelError, jaxmc.SolveError) as failure:
            print_row(seed, name, horizon, "", "", "raised", "", str(failure))
            failed.append(seed)
            continue
        worst = both.bars.argmax()
        values = (f"{one.value[worst]:.5f} ± {one.error[worst]:.1g}" for one in both)
        notes = " ".join(f"{one.method}: {note}" for one in both for note in one.notes)
        print_row(
            seed,
            name,
            horizon,
            *values,
            f"{both.bars[worst]:.1f}",
            f"{time.process_time() - start:.1f}",
            notes,
        )
        failed += [seed] * bool(both.bars[worst] > WORST_MISS)
    converged = [sum(one.converged for one in column) for column in zip(*found, strict=True)]
    bars = np.concatenate([one.bars for one in found if np.isfinite([part.error for part in one]).all()])
    print(
        f"\nOf {len(seeds)} models, the mesh converged on {converged[0]} and the particles on "
        f"{converged[1]}. Of {len(bars)} entries with finite errors, {np.mean(bars <= 2):.1%} are within 2 "
        f"error bars, and the worst is {bars.max():.1f} apart."
    )
    sys.exit(f"Failed: seeds {failed}." if failed else 0)


if __name__ == "__main__":
    main()
