"""Release 0.2.0 ran this to write the pickles beside it, and `expected.json`."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxmc


def facts(found):
    """What a program would read from each object."""
    solution, law, plan, run = (found[name] for name in ("solution", "law", "plan", "run"))
    return {
        "solution": [str(solution), *map(float, (*solution.interval()[0].values(), *solution.levels.mean))],
        "law": [str(law), float(law.cdf(0.4)), float(law.density(0.4)), float(law.quantile(0.9))],
        "plan": [repr(plan), plan.finest_steps, len(plan.grid.track)],
        "run": [float(run.value)],
    }


if __name__ == "__main__":
    burgers = jaxmc.models.burgers()
    law = jaxmc.solve_law(burgers, tol=1e-2, key=0)
    law.density(0.4)
    found = {
        "solution": jaxmc.solve(burgers, lambda x: {"mean": x, "cos": jnp.cos(x)}, tol=1e-2, key=0),
        "law": law,
        "plan": jaxmc.solve(jaxmc.models.local_stochastic_volatility(), tol=1e-2, key=0).plan,
        "run": jaxmc.simulate(burgers, None, jaxmc.Plan("particles", steps=4, particles=256), 0),
    }
    found["run"] = jax.device_get(found["run"])
    for name, one in found.items():
        Path(__file__).with_name(f"{name}.pickle").write_bytes(pickle.dumps(one))
    Path(__file__).with_name("expected.json").write_text(json.dumps(facts(found), indent=1) + "\n")
