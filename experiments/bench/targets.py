"""The benchmark's problems and tolerances."""

from experiments.cases import CASES, Case
from experiments.problems import PROBLEMS

SCALAR = {"kuramoto": 3e-4, "burgers": 1e-3, "aggregation": 1e-3, "polynomial": 3e-4}
DIMENSIONS = {"aggregation 2": 3e-3, "aggregation 5": 2e-3, "shell 20": 5e-4}
LOOPS = {"contagion": 1e-3, "smile": 2e-4}


def case(name: str) -> Case:
    """`burgers` is P(X ≥ 0.4), and `smile` is `local_stochastic_volatility` at eight strikes."""
    return CASES[name] if name in CASES else PROBLEMS["burgers 0.4" if name == "burgers" else name]().case()
