"""What reverse mode through `simulate` costs in time and memory: `python -m experiments.gradients`."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxmc
from jaxmc._model.interactions.grid import Grid

PLANS = {
    "particles": jaxmc.Plan("particles", steps=64, particles=2**15),
    "picard": jaxmc.Plan("picard", steps=64, particles=2**13, iterations=4),
    "picard-growing": jaxmc.Plan("picard-growing", steps=64, particles=[[2**k] for k in range(11, 15)]),
    "iterated-mlmc": jaxmc.Plan("iterated-mlmc", steps=16, particles=[2**14, 2**12, 2**10], iterations=4),
    "coupled-mlmc": jaxmc.Plan("coupled-mlmc", steps=16, particles=[2**16, 2**14, 2**12]),
}
GRID = Grid.around(np.array([[[-2.0], [2.0]]]))
STEPS = (64, 256, 1024, 4096)
PARTICLES = 4096


def program(model: jaxmc.Model, plan: jaxmc.Plan, *, gradient: bool) -> Any:
    """The compiled run, with or without its gradient in all the parameters."""

    def value(params: Any, key: jax.Array) -> jax.Array:
        return jaxmc.simulate(model.replace(params=params), None, plan, key).value.sum()

    function = jax.jit(jax.value_and_grad(value) if gradient else value)
    return function.lower(model.params, jax.random.key(0)).compile()


def best_seconds(functions: tuple[Callable[..., Any], ...], params: Any, repeats: int) -> np.ndarray:
    """The least time of each function. They take turns, so that a busy spell slows them alike."""
    seconds = np.empty((repeats, len(functions)))
    for repeat, index in np.ndindex(seconds.shape):
        key = jax.random.key(repeat)
        began = time.perf_counter()
        jax.block_until_ready(functions[index](params, key))
        seconds[repeat, index] = time.perf_counter() - began
    return seconds.min(0)


def time_table(repeats: int) -> None:
    cases = [(name, "moments", plan) for name in ("kuramoto", "polynomial") for plan in PLANS.values()]
    cases += [
        ("aggregation", "grid", PLANS["particles"].replace(grid=GRID)),
        ("aggregation", "direct sum", PLANS["particles"].replace(particles=1024)),
    ]
    print("| Model | Interaction | Method | Run (ms) | Run and gradient (ms) | Ratio |")
    print("|---|---|---|--:|--:|--:|")
    for name, interaction, plan in cases:
        model = getattr(jaxmc.models, name)()
        programs = (program(model, plan, gradient=False), program(model, plan, gradient=True))
        forward, reverse = 1e3 * best_seconds(programs, model.params, repeats)
        cells = f"{forward:.1f} | {reverse:.1f} | {reverse / forward:.1f}"
        print(f"| `{name}` | {interaction} | `{plan.method}` | {cells} |", flush=True)


def memory_table() -> None:
    """XLA's own count of a gradient's working memory, which does not depend on the machine's load."""
    print(f"| Method | {' | '.join(f'{steps:,} steps (MB)' for steps in STEPS)} | Growth |")
    print("|---|" + "--:|" * (len(STEPS) + 1))
    for method, iterations in (("particles", 1), ("picard", 4)):
        plans = (
            jaxmc.Plan(method, steps=steps, particles=PARTICLES, iterations=iterations) for steps in STEPS
        )
        gradients = (program(jaxmc.models.kuramoto(), plan, gradient=True) for plan in plans)
        sizes = [gradient.memory_analysis().temp_size_in_bytes / 1e6 for gradient in gradients]
        exponent = np.polyfit(np.log(STEPS), np.log(sizes), 1)[0]
        print(
            f"| `{method}` | {' | '.join(f'{size:.1f}' for size in sizes)} | steps^{exponent:.2f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("time", "memory"))
    parser.add_argument("--repeats", type=int, default=9)
    arguments = parser.parse_args()
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    if arguments.only != "memory":
        time_table(arguments.repeats)
        print()
    if arguments.only != "time":
        memory_table()


if __name__ == "__main__":
    main()
