"""The public calls know an engine only through its protocol."""

import numpy as np
import pytest

import jaxmc
from jaxmc._api import engines
from jaxmc._particles.engine import ParticleEngine
from jaxmc._problem.engine import Engine, choose
from jaxmc._problem.estimate import Diagnostics, Estimate, Iterations, Levels


class Constant(Engine):
    """Answers 7 ± 0.001 at no cost, unless the model has jumps."""

    methods = ("auto",)
    law = sketch = history = surrogate = None

    def __init__(self, options, key, devices):
        pass

    def refusal(self, problem):
        return "It takes no events." * bool(problem.equation.events)

    def expected_cost(self, problem):
        return 0.0

    def solve(self, problem, budget, report):
        ones, plan = np.ones((2, 1)), jaxmc.Plan("particles", steps=1, particles=256)
        diagnostics = Diagnostics(plan, 1, Levels(*np.ones((4, 1))), Iterations(ones[:1], ones[:1]))
        return Estimate(
            np.arange(2.0), 7 * ones, ones / 1e3, ones[:1], {"grid": ones[0] / 1e3}, 99, diagnostics
        )


def test_the_cheapest_engine_answers(monkeypatch):
    monkeypatch.setattr(engines, "ENGINES", (ParticleEngine, Constant))
    assert str(jaxmc.solve(jaxmc.models.kuramoto(), tol=1e-2, key=0)).startswith("7.0000 ± 0.0010")


def test_an_engine_that_refuses_is_passed_over_or_quoted(monkeypatch):
    chosen = []
    monkeypatch.setattr(engines, "choose", lambda *given: chosen.append(choose(*given)) or Constant(0, 0, 0))
    monkeypatch.setattr(engines, "ENGINES", (Constant, ParticleEngine))
    jaxmc.solve(jaxmc.models.contagion(), tol=1e-2, key=0)
    assert isinstance(chosen[0], ParticleEngine)
    monkeypatch.setattr(engines, "ENGINES", (Constant,))
    with pytest.raises(jaxmc.ModelError, match="It takes no events"):
        jaxmc.solve(jaxmc.models.contagion(), tol=1e-2, key=0)
