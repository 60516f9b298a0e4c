"""The paper's definitions in slow NumPy, in float64, and a model with every kind of summary."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from jaxmc._jax.devices.hardware import Hardware
from jaxmc._model.freezing import freeze
from jaxmc._model.interactions.grid import Grid
from jaxmc._particles.scheme.keys import stream
from jaxmc._particles.scheme.samplers import SAMPLERS, Brownian, Source
from tests.particles.methods.programs import seed_of

PARAMS = {"pull": 0.8, "mean": 0.5, "wave": 0.7, "rank": 0.6, "forcing": 0.3, "noise": 0.5, "spread": 0.2}
GRID = Grid(centre=(0.5,), scale=(2.0,), span=(2.0,), reach=(2.0,), resolution=1)
"""Fine enough that the model's kernel is exact to rounding."""

_MOST_PARTICLES, _MOST_STEPS = 384, 32


class DirectTail(jaxmc.Tail):
    """Sums over pairs even beside a grid, so that one compiled program holds every kind of summary."""

    def grid_cells(self, state):
        return ()


def drift(t, x, m, p):
    felt = p["mean"] * m["moments"][0] + p["wave"] * m["kernel"] + p["rank"] * m["tail"]
    return -p["pull"] * x + felt + p["forcing"] * t


def diffusion(t, x, m, p):
    return p["noise"] + p["spread"] * m["moments"][1] * m["kernel"]


MODEL = jaxmc.Model(
    interaction={
        "moments": jaxmc.Moments(lambda y, p: [y, y**2]),
        "kernel": jaxmc.Kernel(lambda x, y, p: jnp.sin(x - 0.5 * y)),
        "tail": DirectTail(),
    },
    drift=drift,
    diffusion=diffusion,
    # Looked up and not computed, so that the ties that Tail sees at the start are exact.
    initial=jaxmc.Samples(np.linspace(-0.6, 1.2, 64)),
    horizon=0.7,
    params=PARAMS,
    observable=lambda x: [1.0, x, x**2],
)
_INITIAL = freeze(MODEL, None).initial


@jax.jit
def _draw(key_data, iteration, level, depth):
    law, sampler = _INITIAL, SAMPLERS["random"]
    source = Source(stream(key_data, iteration, level), np.uint32(0), _MOST_PARTICLES, Hardware.of())
    walk = Brownian(source, 1, law.dimensions, depth, 0)
    bridge, _ = sampler.begin(walk, jnp.zeros((8, 1, _MOST_PARTICLES // 128, 128)))
    _, increments = jax.lax.scan(functools.partial(sampler.increment, walk), bridge, jnp.arange(_MOST_STEPS))
    uniform = sampler.uniform(source, 0, law.dimensions)
    return jax.vmap(lambda u: law.draw(u, None, None), -1)(uniform), increments[:, 0]


def _inputs(seed, iteration, level, steps, count):
    """The initial values and the fine Brownian increments that jaxmc gives one level."""
    start, unit = jax.device_get(_draw(seed_of(seed).key_data, iteration, level, (steps - 1).bit_length()))
    return start[:count].astype(float), np.sqrt(MODEL.horizon / steps) * unit[:steps, :count].astype(float)


class Cloud:
    """Particles at their own steps, with their sign in the MLMC measure."""

    def __init__(self, sign, start, increments):
        self.sign, self.states, self.increments = sign, [start], increments
        self.steps = len(increments)

    def advance(self, measure):
        """Y += h <M, b(Y, ·)> + <M, σ(Y, ·)> ΔW, with M at the start of the step."""
        k, x, h = len(self.states) - 1, self.states[-1], MODEL.horizon / self.steps
        y, w = measure
        m = {
            "moments": [w @ y, w @ y**2],
            "kernel": np.sin(x[:, None] - 0.5 * y) @ w,
            "tail": np.heaviside(y - x[:, None], 0.5) @ w,
        }
        b, sigma = drift(k * h, x, m, PARAMS), diffusion(k * h, x, m, PARAMS)
        self.states.append(x + h * b + sigma * self.increments[k])


def _joined(terms):
    """Σ factor · measure, where a measure is its sites and their weights."""
    terms = [(sites, factor * weights) for factor, (sites, weights) in terms if factor]
    return tuple(np.concatenate(part) for part in zip(*terms, strict=True))


def mlmc_measure(clouds, step, steps):
    """M_t = Σ_ℓ (μ̃^ℓ_t - μ̃^{ℓ-1}_t) at t = T step / steps, each μ̃ linear between its own times."""
    terms = []
    for cloud in clouds:
        below, rest = divmod(step * cloud.steps, steps)
        for k, share in [(below, 1 - rest / steps), (below + 1, rest / steps)][: 2 if rest else 1]:
            sites = cloud.states[k]
            terms.append((cloud.sign * share, (sites, np.full(len(sites), 1 / len(sites)))))
    return _joined(terms)


def _clouds(plan, seed, iteration):
    clouds = []
    for level, count in enumerate(plan.particles[iteration - 1]):
        start, fine = _inputs(seed, iteration, level, plan.steps << level, count)
        clouds.append(Cloud(1, start, fine))
        if level:
            clouds.append(Cloud(-1, start, fine[::2] + fine[1::2]))
    return clouds


def _path(measures):
    return np.array([[w.sum(), w @ y, w @ y**2] for y, w in measures])


def _algorithm_1(plan, seed):
    steps, count = plan.finest_steps, plan.particles[0][0]
    frozen = [(_inputs(seed, 0, 0, 1, count)[0], np.full(count, 1 / count))] * (steps + 1)
    paths = []
    for iteration in range(1, plan.iterations + 1):
        clouds = _clouds(plan, seed, iteration)
        for cloud in clouds:
            for k in range(cloud.steps):
                cloud.advance(frozen[k * steps // cloud.steps])
        new = [mlmc_measure(clouds, step, steps) for step in range(steps + 1)]
        paths.append(_path(new))
        shares = (1 - plan.relaxation, plan.relaxation)
        frozen = [_joined(zip(shares, pair, strict=True)) for pair in zip(frozen, new, strict=True)]
    return np.mean(paths[-1 if plan.relaxation == 1 else len(paths) // 2 :], 0)


def _sweep(plan, seed):
    steps, clouds = plan.finest_steps, _clouds(plan, seed, 1)
    for step in range(steps):
        measure = mlmc_measure(clouds, step, steps)
        for cloud in clouds:
            if step * cloud.steps % steps == 0:
                cloud.advance(measure)
    return _path(mlmc_measure(clouds, step, steps) for step in range(steps + 1))


@functools.cache
def expected_path(plan, seed):
    """<M_t, (1, x, x²)> at each finest step, on the noise that jaxmc draws from `seed`."""
    return (_sweep if plan.method in ("particles", "coupled-mlmc") else _algorithm_1)(plan, seed)
