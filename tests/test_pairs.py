"""Each pair of features works, with a checked answer, or is refused as docs/limits.md says.

A model compiles for seconds, so each case has many features. Its first component lives on [0, 1], with a law
known in closed form. Each interaction pushes it by the gap between m and what m should be. So the law holds
only if every m is right, and the gaps are observed too. A second component, if any, is a phase on a ring.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import Absorb, Periodic, Reflect, Reset
from jaxmc._model.freezing import freeze
from jaxmc._problem.extrapolation import AssumedOrder
from tests.truth import FALSE_ALARM, assert_true

INTERACTIONS = ["Flux", "Conditional", "Density", "Convolution", "Kernel", "Tail"]
FEATURES = [
    *["Reflect", "Absorb", "Reset", "Periodic", "Jumps", "common", *INTERACTIONS],
    *["statistic", "times", "inf", "rtol", "dict", "law", "second-order", "sorted", "multilevel"],
]
NOISE, COMMON, RATE, HORIZON, TOL = 0.5, 0.3, 1.0, 0.25, 2e-2
TIMES = [0.1, 0.25, 0.4]
WEIGHTS = {"Density": 0.2, "Flux": 0.2}
"""These gaps are far noisier than the rest, and would decide the cost."""
TURN = 2 * math.pi


class Known(NamedTuple):
    """Brownian motion between walls, with jumps at the rate given."""

    walls: tuple
    jump: Callable
    cdf: Callable
    flux: Callable | None = None
    loss: float = 0.0


def box(rate):
    def cdf(t, x):
        return (
            x + 0.8 * jnp.exp(-((math.pi * NOISE) ** 2 / 2 + 2 * rate) * t) * jnp.sin(math.pi * x) / math.pi
        )

    return Known((Reflect(0.0, 1.0, 0),), lambda x: 1 - 2 * x, cdf)


def ring(rate):
    def cdf(t, x):
        return x + 0.8 * jnp.exp(-((TURN * NOISE) ** 2 / 2 + 2 * rate) * t) * jnp.sin(TURN * x) / TURN

    return Known((Periodic(0.0, 1.0, 0),), lambda x: 0.5, cdf)


def strip(rate):
    """A jump ends beyond the absorbing wall."""
    loss = (math.pi / 2 * NOISE) ** 2 / 2 + rate

    def cdf(t, x):
        return 1 - jnp.exp(-loss * t) * jnp.cos(math.pi / 2 * x)

    walls = (Absorb(0.0, component=0), Reflect(high=1.0, component=0))
    return Known(walls, lambda x: -2.0, cdf, lambda t: loss * jnp.exp(-loss * t), loss)


def neuron(rate):
    """It starts in its stationary law. A jump ends beyond the threshold."""
    k = math.sqrt(2 * rate) / NOISE

    def cdf(t, x):
        return 1 - ((jnp.sinh(k * (1 - x) / 2) / math.sinh(k / 2)) if rate else 1 - x) ** 2

    flux = rate / (1 - 1 / math.cosh(k)) if rate else NOISE**2
    return Known((Reflect(0.0, component=0), Reset(1.0, 0.0, 0)), lambda x: 2.0, cdf, lambda t: flux)


def leak(rate):
    """As many are reset as are absorbed. A jump mirrors the law, which is symmetric."""
    loss = (TURN / 3 * NOISE) ** 2 / 2

    def cdf(t, x):
        half = jnp.cos(TURN / 3 * jnp.minimum(x, 1 - x))
        return 1 - jnp.exp(-loss * t) * jnp.where(x < 0.5, half, 1 - half)

    walls = (Absorb(0.0, component=0), Reset(1.0, 0.5, 0))
    return Known(walls, lambda x: 1 - 2 * x, cdf, lambda t: 2 * loss * jnp.exp(-loss * t), loss)


def wave(x):
    return jax.lax.complex(jnp.cos(TURN * x), jnp.sin(TURN * x))


class Case:
    """`words` are features, and "phase" for the second component. Common noise is in the last component."""

    def __init__(self, law, words):
        self.name, self.words = f"{law.__name__} {words}", set(words.split())
        self.known, self.phase = law(RATE * ("Jumps" in self.words)), "phase" in self.words
        self.walls = self.known.walls + (Periodic(0.0, 1.0, 1),) * self.phase
        self.features = self.words - {"phase"} | {type(wall).__name__ for wall in self.walls}
        self.felt = [name for name in INTERACTIONS if name in self.words]

    def pairs(self):
        """Given times, a model runs to the last of them, so its endless horizon meets nothing else."""
        pairs = set(map(frozenset, itertools.combinations(self.features, 2)))
        return {pair for pair in pairs if "times" not in self or "inf" not in pair or "times" in pair}

    def __contains__(self, feature):
        return feature in self.features

    def first(self, x):
        return x[0] if self.phase else x

    def gaps(self, t, x, m):
        x, known = self.first(x), self.known
        right = {
            "Flux": lambda: known.flux(t),
            "Conditional": lambda: jnp.cos(TURN * x),
            "Density": lambda: jax.grad(known.cdf, 1)(t, x),
            "Convolution": lambda: (wave(x) * m["wave"].conj()).imag,
            "Kernel": lambda: (wave(x) * m["wave"].conj()).real,
            "Tail": lambda: 1 - known.cdf(t, x),
        }
        return {name: jnp.where((x > 0) & (x < 1), m[name] - right[name](), 0.0) for name in self.felt}

    @functools.cached_property
    def model(self):
        first, nodes = self.first, np.linspace(0, 1, 257, dtype=np.float32)
        interactions = {
            "Flux": jaxmc.Flux(),
            "Conditional": jaxmc.Conditional(lambda y, p: jnp.cos(TURN * first(y))),
            "Density": jaxmc.Density(0),
            "Convolution": jaxmc.Convolution(lambda z, p: jnp.sin(TURN * z.sum()), 0),
            "Kernel": jaxmc.Kernel(lambda x, y, p: jnp.cos(TURN * first(x - y))),
            "Tail": jaxmc.Tail(0),
        }

        def state(own, phase):
            return jnp.stack([own, phase]) if self.phase else own

        def start(u, p):
            own, phase = (known.cdf(0.0, nodes) for known in (self.known, ring(0.0)))
            return state(jnp.interp(u[0], own, nodes), jnp.interp(u[1], phase, nodes))

        common = COMMON * ("common" in self)
        own = math.sqrt(NOISE**2 - common**2)
        jumps = jaxmc.Jumps(RATE, lambda key, t, x, m, p: state(self.known.jump(first(x)), 0.0))
        return jaxmc.Model(
            interaction={name: interactions[name] for name in self.felt}
            | {"wave": jaxmc.Moments(lambda y, p: wave(first(y)))},
            drift=lambda t, x, m, p: state(0.2 * sum(self.gaps(t, x, m).values()), 0.0),
            diffusion=[NOISE, own] if self.phase else own,
            common_diffusion=([0.0, common] if self.phase else common) if common else None,
            boundary=self.walls,
            jumps=jumps if "Jumps" in self else None,
            initial=jaxmc.Transformed(jaxmc.Uniform([0.0, 0.0], [1.0, 1.0]), start),
            horizon=math.inf if "inf" in self else HORIZON,
        )

    def packed(self, entries):
        return entries if "dict" in self else jnp.stack([entries[name].real for name in sorted(entries)])

    def observable(self, t, x, m, p):
        own = self.first(x)
        gaps = {name: WEIGHTS.get(name, 1.0) * own * gap for name, gap in self.gaps(t, x, m).items()}
        return self.packed(
            gaps | {"wave": wave(own), "x": own} | ({"phase": wave(x[1])} if self.phase else {})
        )

    def statistic(self, mean):
        """It squares the mean of x, and takes the modulus of the phase's, which common noise only turns."""
        if "dict" not in self:
            return mean.at[-1].power(2)
        return mean | {"x": mean["x"] ** 2} | ({"phase": abs(mean["phase"])} if self.phase else {})

    def truth(self, t):
        edges = np.linspace(0, 1, 1025, dtype=np.float32)
        masses = np.diff(np.asarray(self.known.cdf(t, edges)), prepend=0, append=1)
        places = np.concatenate([[0], (edges[1:] + edges[:-1]) / 2, [1]])
        mean = {"wave": masses @ np.exp(1j * TURN * places), "x": masses @ places}
        if self.phase:
            # Absorption stops the phase too, at an exponential time.
            turned = all(word in self for word in ("common", "statistic", "dict"))
            assert not (turned and self.known.loss)
            total = self.known.loss + TURN**2 * (NOISE**2 - turned * COMMON**2) / 2
            mean["phase"] = 0.4 * (self.known.loss / total * -math.expm1(-total * t) + math.exp(-total * t))
        mean = self.packed(mean | dict.fromkeys(self.felt, 0.0))
        return self.statistic(mean) if "statistic" in self else mean

    def solved(self):
        options = {"tol": TOL, "key": 0, "max_cost": 2e9 if "inf" in self else 2e8}
        options |= {"scheme": "second-order" if "second-order" in self else "auto"}
        options |= {"sampler": "sorted"} if "sorted" in self else {}
        options |= {"method": "iterated-mlmc"} if "multilevel" in self else {}
        options |= {"rtol": 2 * TOL} if "rtol" in self else {}
        options |= {"statistic": self.statistic} if "statistic" in self else {}
        if "law" in self:
            return jaxmc.solve_law(self.model, self.observable if "dict" in self else self.first, **options)
        return jaxmc.solve(self.model, self.observable, times=TIMES if "times" in self else None, **options)


ALL_LOCAL = "Conditional Density Convolution Kernel Tail"
CASES = [
    Case(ring, f"{ALL_LOCAL} sorted second-order statistic times inf rtol dict"),
    Case(neuron, f"{ALL_LOCAL} Flux Jumps phase common inf law"),
    Case(leak, "Density Convolution Kernel Tail Flux multilevel times statistic rtol dict"),
    Case(strip, "Conditional Flux Jumps second-order law times"),
    Case(box, "common sorted second-order inf law"),
    Case(box, "phase Jumps common multilevel second-order inf statistic rtol dict"),
    Case(neuron, "multilevel law"),
    Case(leak, "phase Jumps common second-order inf"),
    Case(box, "common times"),
]

# For each pair: a case with it, words of the error, and the start of its row in the manual.
CLOCKS = ("each particle has a clock", '`sampler="sorted"` | `Absorb`, `Reset`, `Jumps`, and so `Flux`')
ARGUMENTS = ("unexpected keyword", "`solve_law` | `statistic`, `rtol`")
REFUSED = {
    ("sorted", "Absorb"): (strip, *CLOCKS),
    ("sorted", "Reset"): (neuron, *CLOCKS),
    ("sorted", "Jumps"): (ring, *CLOCKS),
    ("sorted", "Flux"): (strip, *CLOCKS),
    ("sorted", "multilevel"): (ring, "different paths", '`sampler="sorted"` | `iterated-mlmc`'),
    ("Conditional", "multilevel"): (ring, "zero or negative", "`Conditional` | `iterated-mlmc`"),
    ("law", "dict"): (ring, "one real number", "`solve_law` | A vector, dict or complex observable"),
    ("law", "statistic"): (ring, *ARGUMENTS),
    ("law", "rtol"): (ring, *ARGUMENTS),
}


def test_every_pair_is_either_checked_or_refused():
    checked, refused = set().union(*(case.pairs() for case in CASES)), set(map(frozenset, REFUSED))
    assert not checked & refused
    assert set(map(frozenset, itertools.combinations(FEATURES, 2))) == checked | refused


@pytest.mark.parametrize("pair", REFUSED, ids="-".join)
def test_a_refused_pair_gives_the_reason_in_the_manual(pair):
    law, words, row = REFUSED[pair]
    assert f"\n| {row}" in (Path(__file__).parents[1] / "docs/limits.md").read_text(encoding="utf-8")
    with pytest.raises(TypeError if words in ARGUMENTS else jaxmc.ModelError, match=words):
        Case(law, " ".join(pair)).solved()


def numbers(value):
    parts = np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(value)])
    return np.concatenate([parts.real, parts.imag])


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name.replace(" ", "-"))
def test_features_work_together(case):
    found = case.solved()
    assert found.converged, found
    assert (found.plan.sampler == "sorted") >= ("sorted" in case)
    assert (found.plan.method == "iterated-mlmc") == ("multilevel" in case)
    # By t = 100 every law has settled.
    end = 100.0 if "inf" in case else HORIZON
    if "law" in case:
        x = np.linspace(0, 0.99, 12, dtype=np.float32)
        reach = stats.t.isf(FALSE_ALARM / 2 / len(x), 15)
        assert np.abs(found.cdf(x) - case.known.cdf(end, x)).max() <= reach * found.error
        if "times" in case:
            assert np.abs(found.cdf(x, TIMES[0]) - case.known.cdf(TIMES[0], x)).max() <= reach * found.tol
        return
    truths = [case.truth(t) for t in (TIMES if "times" in case else [end])]
    low, high = map(numbers, found.interval(1 - FALSE_ALARM / len(truths) / len(numbers(found.value))))
    assert np.all((low <= numbers(truths[-1])) & (numbers(truths[-1]) <= high)), f"{truths[-1]}\n{found}"
    reach = np.max((high - low)[0] / 2 / numbers(found.error)[0])
    for i, truth in enumerate(truths[:-1]):
        value, error = jax.tree.map(operator.itemgetter(i), (found.path, found.path_error))
        missed = jax.tree.map(lambda one, right: abs(one - np.asarray(right)), value, truth)
        assert np.all(numbers(missed) <= reach * numbers(error)), f"{truth}\n{value}\n{error}"


def brownian(**parts):
    return jaxmc.Model(drift=lambda t, x, m, p: 0.0, horizon=1.0, **parts)


@pytest.mark.slow
def test_a_reset_onto_a_reflecting_wall_leaves_no_particle_beyond_it():
    model = brownian(diffusion=1.0, boundary=(Reflect(0.0), Reset(1.0, 0.0)), initial=0.5)
    assert (
        jaxmc.simulate(model, lambda x: x < 0, jaxmc.Plan("particles", steps=8, particles=1024), 0).value == 0
    )


@pytest.mark.slow
def test_the_error_covers_touches_that_common_noise_makes_together():
    """All are lost or none is, so the share equals its square. Steps leave a bias of order ½ in that."""
    model = brownian(common_diffusion=1.0, boundary=Absorb(0.0), initial=1.0)
    question = {"observable": lambda x: x <= 0, "statistic": lambda lost: lost - lost**2}
    assert AssumedOrder.of(freeze(model, **question)).limit == math.sqrt(2)
    assert_true(jaxmc.solve(model, **question, tol=0.01, key=0), 0.0)


@pytest.mark.slow
def test_a_density_from_too_few_particles_gets_more_of_them_and_not_a_finer_grid(monkeypatch):
    monkeypatch.setitem(WEIGHTS, "Density", 1.0)
    found = Case(ring, "Density sorted second-order statistic times inf rtol dict").solved()
    assert found.converged
    assert found.plan.grid.resolution == 0
