"""The schemes: one step of one particle, in stages. The cloud is summarised after each stage."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxmc._model.equation import Equation
from jaxmc._model.events.base import Move

MeanField = Callable[[Array], list[Array]]
"""x -> m, at a fixed time."""

MEAN_FIELD = "mean field"
"""The name by which a checkpoint can keep m."""

_SECANT = 1 / 64
"""The drift's slope is measured over this share of a step: local, yet well above rounding."""
_WRITTEN_OUT = 4
"""Sums over up to this many noises are written out, which is faster than a batch of tiny matrices."""


def diffusion_increment(sigma: Array, dw: Array, state: tuple[int, ...]) -> Array:
    """σ ΔW, in the state's shape. A scalar or a vector σ is a diagonal matrix."""
    if sigma.ndim < 2:
        return (sigma * dw).reshape(state)
    if len(dw) > _WRITTEN_OUT:
        return jnp.matmul(sigma, dw, precision="highest").reshape(state)
    return sum((sigma[:, j] * dw[j] for j in range(1, len(dw))), sigma[:, 0] * dw[0]).reshape(state)


@dataclasses.dataclass(frozen=True)
class Step:
    """What a stage knows: the equation at one time under one law, and the step's noise."""

    equation: Equation
    m_at: MeanField
    t: Float[Array, ""]
    h: Float[Array, ""]
    dw: Float[Array, " r"]
    common: Float[Array, " r0"]
    rademacher: Float[Array, " signs"]
    """Independent Rademacher variables, ±1, as many as the scheme asks for."""
    tamed: bool
    noise_times: tuple[Array, Array] | None = None
    """When the particle's own σ and the common one are read, if not at t. Both stages read them at the same
    time, since the mean of σ at two random times would have too small a square."""

    def sigma(self, x: Array, m: list[Array], common: bool = False) -> Array | None:
        """The particle's own diffusion or the common one, if there is one."""
        function = self.equation.common_diffusion if common else self.equation.diffusion
        t = self.t if self.noise_times is None else self.noise_times[common]
        return None if function is None else function(t, x, m, self.equation.params)

    def mean_field(self, x: Array) -> list[Array]:
        return [checkpoint_name(part, MEAN_FIELD) for part in self.m_at(x)]

    def plain_drift(self, x: Array, m: list[Array]) -> Array:
        return jnp.broadcast_to(self.equation.drift(self.t, x, m, self.equation.params), x.shape)

    def stiffness(self, x: Array, b: Array) -> tuple[Array, Array]:
        """(hλ)², where λ is the rate at which the drift b changes along itself; and whether b shrinks.

        An explicit step is unstable where hλ > 2. The rate is a secant, so it needs no derivative and
        depends on neither the units nor the origin of x.
        """
        size = jnp.max(jnp.abs(b))
        size, near = jnp.where(size > 0, size, 1.0), x + _SECANT * self.h * b
        change = (self.plain_drift(near, self.m_at(near)) - b) / (_SECANT * size)
        length = jnp.maximum(jnp.sum(jnp.square(b / size)), 1.0)
        return jnp.sum(jnp.square(change)) / length, jnp.sum(change * (b / size)) <= 0

    def drift(self, x: Array, m: list[Array]) -> Array:
        """b(t, x, m). Tamed, a restoring drift is divided by max(1, hλ).

        That is the plain drift wherever the step resolves it, so the error's expansion in h is left
        alone; and it hides no explosion.
        """
        b = self.plain_drift(x, m)
        if not self.tamed:
            return b
        square, restoring = self.stiffness(x, b)
        return b / jnp.sqrt(jnp.where(restoring & (square > 1), square, 1.0))

    def sigmas(self, x: Array, m: list[Array]) -> tuple[Array | None, Array | None]:
        return self.sigma(x, m), self.sigma(x, m, common=True)

    def noise_increment(self, x: Array, own: Array | None, common: Array | None) -> Array:
        pairs = ((own, self.dw), (common, self.common))
        return sum(
            (diffusion_increment(sigma, dw, x.shape) for sigma, dw in pairs if sigma is not None),
            jnp.zeros_like(x),
        )

    def variance(self, x: Array, m: list[Array]) -> Array:
        """The variance of the diffusion increment in each component."""
        squares = [jnp.square(sigma) for sigma in self.sigmas(x, m) if sigma is not None]
        rows = (one.sum(1) if one.ndim == 2 else one for one in squares)
        return (self.h * sum(rows, jnp.zeros(x.size, x.dtype))).reshape(x.shape)

    def move(self, x: Array, m: list[Array]) -> Move:
        """What events are told of a step with the coefficients at x, before its end is filled in."""
        noise = self.noise_increment(x, *self.sigmas(x, m)), self.variance(x, m)
        elsewhere = functools.partial(self.drift, m=m), functools.partial(self.variance, m=m)
        return Move(
            self.t, self.h, m, self.equation.params, x, x, x, *noise, *elsewhere, jnp.zeros((), float)
        )


class Moved(NamedTuple):
    """The state after a stage, and what the next stage needs to know of it."""

    x: Array
    origin: Array | None = None
    sigmas: tuple[Array | None, Array | None] = (None, None)
    lost: Array | None = None
    """In a compensated run, what rounding has taken from x."""

    def plus(self, increment: Array) -> "Moved":
        """x + increment, by Kahan's summation if the run is compensated."""
        if self.lost is None:
            return self._replace(x=self.x + increment)
        x = self.x + (whole := increment + self.lost)
        return self._replace(x=x, lost=whole - (x - self.x))


Stage = Callable[[Step, Moved, list[Array]], Moved]
"""(step, what the last stage left, m there) -> what this one leaves. A second stage is at the step's end."""


class Scheme(abc.ABC):
    """A way to take a step."""

    order: int
    """The weak order, for smooth coefficients."""

    @property
    @abc.abstractmethod
    def stages(self) -> tuple[Stage, ...]: ...

    def rademacher(self, equation: Equation) -> int:
        """How many Rademacher variables a particle takes in one step."""
        return 0

    def blank(self, equation: Equation, x: Array) -> Moved:
        """A particle at x, with room for what passes between stages."""
        return Moved(x)


class Euler(Scheme):
    order = 1

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (self.euler_step,)

    @staticmethod
    def euler_step(step: Step, at: Moved, m: list[Array]) -> Moved:
        """x + h b(t, x, m) + σ(t, x, m) ΔW."""
        noise = step.noise_increment(at.x, *step.sigmas(at.x, m))
        return at.plus(step.h * step.drift(at.x, m) + noise)


def noise_reads_state(equation: Equation) -> bool:
    """Whether σ depends on x, itself or through m."""
    sigma, parts = equation.diffusion, enumerate(equation.interactions)
    return sigma is not None and (
        sigma.reads("x") or any(one.pointwise and sigma.reads_part(i) for i, one in parts)
    )


class SecondOrder(Scheme):
    """Heun's step, under the law of the predicted cloud, with Itô's terms where σ depends on the state.

    With one Brownian motion it is Platen's explicit scheme (Kloeden and Platen, section 15.1). Common
    noise keeps Euler's step, because the law at the step's end already depends on its increment.
    """

    order = 2

    @property
    def stages(self) -> tuple[Stage, ...]:
        return (self.predict, self.correct)

    def rademacher(self, equation: Equation) -> int:
        return equation.traits.noises - 1 if noise_reads_state(equation) else 0

    def blank(self, equation: Equation, x: Array) -> Moved:
        own = equation.diffusion if noise_reads_state(equation) else None
        sigmas = (own, equation.common_diffusion)
        zeros = tuple(None if one is None else jnp.zeros(one.shape, x.dtype) for one in sigmas)
        return Moved(x, x, zeros)  # type: ignore[arg-type]

    @staticmethod
    def predict(step: Step, at: Moved, m: list[Array]) -> Moved:
        """Euler's step."""
        own, common = step.sigmas(at.x, m)
        ahead = at.plus(step.h * step.drift(at.x, m) + step.noise_increment(at.x, own, common))
        # The corrector halves this along with the predicted increment, so the old part counts twice.
        lost = None if at.lost is None or ahead.lost is None else at.lost + ahead.lost
        return Moved(ahead.x, at.x, (own if noise_reads_state(step.equation) else None, common), lost)

    @staticmethod
    def correct(step: Step, at: Moved, m: list[Array]) -> Moved:
        """x + h (b + b̃)/2 + (σ + σ̃) ΔW/2, where b̃ and σ̃ are at the step's end."""
        assert at.origin is not None
        (own, common), ahead = at.sigmas, at.x
        if own is None:
            rest = step.noise_increment(ahead, step.sigmas(ahead, m)[0], common)
        else:
            centre = ahead - step.noise_increment(ahead, own, None)
            rest = _ito_terms(step, centre, own) + step.noise_increment(ahead, None, common)
        start = at._replace(x=at.origin, lost=None if at.lost is None else at.lost / 2)
        return start.plus(((ahead - at.origin) + step.h * step.drift(ahead, m) + rest) / 2)


def _ito_terms(step: Step, centre: Array, own: Array) -> Array:
    """σ̃ ΔW + 2 Σ_jk (σ_j·∇)σ_k I_jk, where σ̃ is σ's mean at the step's end and `centre` is x + hb.

    The derivatives are differences between the points centre ± σ_j √h. I_jk is (ΔW_j ΔW_k - V_jk)/2, with
    V_jj = h, and V_jk = -V_kj = h s_j s_k in the place of Lévy's area, for Rademacher variables s.
    """
    root, count = jnp.sqrt(step.h), len(step.dw)
    others, signs = np.arange(count), jnp.concatenate([jnp.ones(1, float), step.rademacher])

    def sigma(x: Array) -> Array:
        return step.sigma(x, step.m_at(x))  # type: ignore[return-value]

    def along(j: Array | np.ndarray | int) -> Array:
        arm = root * diffusion_increment(own, jnp.asarray(others == j, float), centre.shape)
        plus, minus = sigma(centre + arm), sigma(centre - arm)
        iterated = step.dw[j] * step.dw - step.h * signs[j] * jnp.where(others < j, -signs, signs)
        return (
            diffusion_increment(plus + minus, step.dw, centre.shape)
            + diffusion_increment(plus - minus, iterated / root, centre.shape)
        ) / 2

    terms = list(map(along, range(count))) if count <= _WRITTEN_OUT else [jax.vmap(along)(others).sum(0)]
    surplus = (count - 1) * diffusion_increment(sigma(centre), step.dw, centre.shape) if count > 1 else 0
    return sum(terms[1:], terms[0]) - surplus


SCHEMES: dict[str, Scheme] = {"euler": Euler(), "second-order": SecondOrder()}
