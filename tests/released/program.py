"""A program for release 0.1.0, under which it wrote `solution.json`. It must keep working as it is."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc


def make(rate=1.0):
    """dX = E[rate (Y - X)] dt + dW from Normal(1, 1)."""
    return jaxmc.Model(
        interaction={"pull": jaxmc.Kernel(lambda x, y, p: p["rate"] * (y - x))},
        drift=lambda t, x, m, p: m["pull"],
        diffusion=lambda t, x, m, p: 1,
        initial=jaxmc.Normal(1, 1),
        horizon=0.7,
        params={"rate": rate},
    )


def observable(x):
    return jnp.stack([x, (x - 1) ** 2])


def main():
    model, variance = make(), 0.5 + 0.5 * np.exp(-1.4)
    solution = jaxmc.solve(model, observable, tol=2e-3, key=jax.random.key(0), method="particles")
    low, high = solution.interval(0.9999)
    assert solution.converged
    assert np.all((low < [1, variance]) & (high > [1, variance]))
    assert solution.path.shape == solution.path_error.shape == (len(solution.times), 2)
    assert {"sampling", "steps", "particles", "grid"} <= set(solution.error_sources)
    assert len(solution.levels.steps) == len(solution.levels.variance)
    assert solution.iterations.value.shape == (1, 2)
    assert abs(solution.mean_field(0.5, jnp.zeros(3))["pull"][0] - 1) < solution.tol
    times, states = solution.sample_paths(10, key=1)
    assert states.shape == (10, len(times))
    solution.plot("Attraction").savefig("solution.png")
    solution.save("solution.json")
    assert (jaxmc.load("solution.json").value == solution.value).all()

    law = jaxmc.solve_law(model, tol=5e-3, key=0)
    assert abs(law.cdf(1.0) - 0.5) < 5 * law.error
    assert law.quantile(0.05) < 1 < law.quantile(0.95)

    def mean(start):
        plan = jaxmc.Plan("particles", steps=4, particles=64)
        return jaxmc.simulate(model.replace(initial=start), lambda x: x, plan, 0).value

    # The model does not change when all of it is shifted.
    assert abs(jax.grad(mean)(1.0) - 1) < 1e-4
