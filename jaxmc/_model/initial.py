"""Initial laws."""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from jaxmc._errors import ModelError
from jaxmc._jax.tracing.part import Part
from jaxmc._jax.tracing.tracer import Tracer
from jaxmc._jax.tracing.values import finite_array, is_traced, working
from jaxmc._model.distributions import REACH, Distribution, is_distribution
from jaxmc._model.importance import favoured, favoured_atoms
from jaxmc._model.quadrature import Quadrature, normal_rule, table_rule, uniform_rule

# A least-squares fit of √2 erf⁻¹(u) / u in powers of √(2 - log(1 - u²)) - 2.5, good to 2e-7.
_NORMAL_SERIES = (
    *(2.70880411, 1.58896234, 0.0585705808, -0.120443431, 0.0680179768),
    *(4.48907636e-3, -0.0270171584, 8.76152732e-3, 6.91215843e-3, -4.96970501e-3),
    *(-8.42697515e-4, 1.4507124e-3, -1.21643182e-4, -1.91839208e-4, 4.72912984e-5),
)
_FEW_ROWS = 128
"""The smallest system holds each of so many rows."""


def standard_normal(uniform: Array) -> Array:
    """The normal quantile √2 erf⁻¹(u) of a uniform number u on (-1, 1).

    In float32 one polynomial, summed in pairs so that its terms overlap, is twice as fast as `erf_inv`.
    """
    if uniform.dtype != np.float32:
        return math.sqrt(2) * jax.lax.erf_inv(uniform)
    power = jnp.sqrt(2 - jnp.log((1 - uniform) * (1 + uniform))) - 2.5
    terms: list[Any] = list(_NORMAL_SERIES)
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return uniform * terms[0]


class Tails(NamedTuple):
    """The uniform numbers side × (1 - beyond), in a form that keeps the digits of a small `beyond`."""

    side: Array
    beyond: Array

    @property
    def uniform(self) -> Array:
        return self.side * (1 - jnp.maximum(self.beyond, jnp.finfo(self.beyond.dtype).epsneg))

    @property
    def normal(self) -> Array:
        return -self.side * ndtri(self.beyond / 2)


class Initial(Part, abc.ABC):
    """A law that turns a few uniform numbers, which may be Sobol points, or a key into a state."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the state, once the law is frozen."""

    @property
    def dimensions(self) -> int:
        """How many uniform numbers one draw takes."""
        return math.prod(self.shape)

    @property
    def needs_key(self) -> bool:
        """Whether a draw takes a key."""
        return False

    @property
    def has_rare_parts(self) -> bool:
        """Whether a small share of the law may be unlike the rest, or far from it."""
        return False

    @property
    def hides_rare_parts(self) -> bool:
        """Whether `draw_favoured` may miss such a share, since it does not know where that lies."""
        return False

    def frozen(self, tracer: Tracer) -> "Initial":
        """The law with its functions traced, and its numbers in the working precision."""
        return jax.tree.map(working, self)

    @abc.abstractmethod
    def draw(self, uniform: Float[Array, " dimensions"], key: Array | None, params: list[Array]) -> Array:
        """One state, from numbers that are uniform on (-1, 1)."""

    @property
    def has_quadrature(self) -> bool:
        """Whether `quadrature` can give it, as it can any law of at most one random number."""
        return self.dimensions <= 1 and not self.needs_key

    @property
    def is_discrete(self) -> bool:
        """Whether the points of its quadrature are atoms."""
        return not self.dimensions

    @property
    def is_exact(self) -> bool:
        """Whether the error of its quadrature is negligible. If not, the coarse rule measures it."""
        return True

    def quadrature(self, params: list[Array], coarse: bool) -> Quadrature:
        """The law as weighted points. The `coarse` rule has half as many, and reaches less far."""
        raise NotImplementedError

    def draw_favoured(self, uniform: Array, key: Array | None, params: list[Array]) -> tuple[Array, Array]:
        """One state, drawn so as to favour the rare ones, and the mass that makes up for that."""
        beyond, masses = favoured(1 - jnp.abs(uniform), max(self.dimensions, 1))
        return self._in_tails(Tails(jnp.sign(uniform), beyond), key, params), masses.prod()

    def _in_tails(self, tails: Tails, key: Array | None, params: list[Array]) -> Array:
        return self.draw(tails.uniform, key, params)


def _refuse_result(value: object, name: str) -> None:
    """A `Solution` converts to the array of its value, which would pass for a state."""
    if type(value).__module__.startswith("jaxmc."):
        raise ModelError(
            f"{name} cannot be a {type(value).__name__}: it does not hold the law of the whole state. To go "
            "on from where it ended, solve with a longer horizon. For a scalar state, start from "
            "Samples(law.sample(100_000, key=0)), where law = solve_law(...). For a point, give its numbers."
        )


def _broadcast(law: Initial, *names: str) -> None:
    """Check these fields of a law, and give them one shape."""
    kind = type(law).__name__
    fields = {name: finite_array(getattr(law, name), f"{kind}'s {name}") for name in names}
    try:
        shape = np.broadcast_shapes(*(value.shape for value in fields.values()))
    except ValueError:
        shapes = " and ".join(f"{name} of shape {value.shape}" for name, value in fields.items())
        raise ModelError(f"{kind} got {shapes}. Give scalars or vectors of one length.") from None
    for name, value in fields.items():
        vars(law)[name] = (jnp if is_traced(value) else np).broadcast_to(value, shape)


def _cholesky(cov: Any) -> ArrayLike:
    """L with L Lᵀ = cov. Unlike the libraries' it takes a singular matrix, where it leaves a zero column."""
    xp = jnp if is_traced(cov) else np
    factor, rows = xp.zeros_like(cov), np.arange(len(cov))
    for j in rows:
        rest = cov[:, j] - (factor * factor[j, None]).sum(1)
        counts = rest[j] > 8 * np.finfo(cov.dtype).eps * cov[j, j]
        column = xp.where(counts & (rows >= j), rest / xp.sqrt(xp.where(counts, rest[j], 1)), 0)
        factor = xp.where(rows[None] == j, column[:, None], factor)
    return factor


@dataclasses.dataclass(frozen=True, eq=False)
class Normal(Initial):
    """A normal law. Give `std`, which may be zero, for independent components, or a covariance `cov`."""

    mean: Any = 0.0
    std: Any = 1.0
    cov: Any = dataclasses.field(default=None, kw_only=True)

    leaves: ClassVar = ("mean", "std", "cov")

    def __post_init__(self) -> None:
        if self.cov is not None:
            self._check_covariance()
        if finite_array(self.std, "Normal's std").ndim == 2 > finite_array(self.mean, "Normal's mean").ndim:
            raise ModelError("Normal's std is a number or a vector. Give a covariance as cov=matrix.")
        _broadcast(self, "mean", "std")
        if not is_traced(self.std) and (self.std < 0).any():
            raise ModelError(f"Normal's std is a standard deviation and cannot be negative: {self.std}.")

    def _check_covariance(self) -> None:
        if not is_traced(self.std) and np.any(finite_array(self.std, "Normal's std") != 1):
            raise ModelError("Normal got both std and cov. Give one of them.")
        cov, mean = finite_array(self.cov, "Normal's cov"), finite_array(self.mean, "Normal's mean")
        if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or mean.shape not in ((), cov.shape[:1]):
            raise ModelError(
                f"Normal got a mean of shape {mean.shape} and a cov of shape {cov.shape}. Give a (d, d) "
                "matrix, and one mean or d of them. For independent components, give std."
            )
        if not is_traced(cov):
            scale = np.sqrt(np.abs(np.diag(cov))) + 1e-100
            unit = cov / np.outer(scale, scale)
            if not np.allclose(unit, unit.T, atol=1e-5) or np.linalg.eigvalsh(unit).min(initial=0) < -1e-5:
                raise ModelError(f"Normal's cov must be symmetric and positive semidefinite, not {cov}.")
        vars(self).update(cov=cov, std=np.ones(len(cov)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def frozen(self, tracer: Tracer) -> Initial:
        if self.cov is None:
            return super().frozen(tracer)
        return _Correlated(self.mean, _cholesky(self.cov)).frozen(tracer)

    def draw(self, uniform: Array, key: Array | None, params: list[Array]) -> Array:
        return self.mean + self.std * standard_normal(uniform).reshape(self.shape)

    def _in_tails(self, tails: Tails, key: Array | None, params: list[Array]) -> Array:
        return self.mean + self.std * tails.normal.reshape(self.shape)

    @property
    def is_discrete(self) -> bool:
        return not np.any(self.std)

    def quadrature(self, params: list[Array], coarse: bool) -> Quadrature:
        scores, masses = normal_rule(coarse)
        return Quadrature(self.mean + np.multiply.outer(scores, self.std), masses)


@dataclasses.dataclass(frozen=True, eq=False)
class _Correlated(Initial):
    mean: Any
    factor: Any

    leaves: ClassVar = ("mean", "factor")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    def draw(self, uniform: Array, key: Array | None, params: list[Array]) -> Array:
        return self.mean + jnp.matmul(self.factor, standard_normal(uniform), precision="highest")

    def quadrature(self, params: list[Array], coarse: bool) -> Quadrature:
        return Normal(self.mean, self.factor[0]).quadrature(params, coarse)


@dataclasses.dataclass(frozen=True, eq=False)
class Uniform(Initial):
    """Independent components, uniform between `low` and `high`."""

    low: Any = 0.0
    high: Any = 1.0

    leaves: ClassVar = ("low", "high")

    def __post_init__(self) -> None:
        _broadcast(self, "low", "high")
        if not is_traced(self) and (self.low > self.high).any():
            raise ModelError(f"Uniform's low, {self.low}, is above its high, {self.high}. Swap them.")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def draw(self, uniform: Array, key: Array | None, params: list[Array]) -> Array:
        return self.low + (self.high - self.low) * (uniform.reshape(self.shape) + 1) / 2

    def _in_tails(self, tails: Tails, key: Array | None, params: list[Array]) -> Array:
        inwards = (self.high - self.low) * tails.beyond.reshape(self.shape) / 2
        return jnp.where(tails.side.reshape(self.shape) < 0, self.low + inwards, self.high - inwards)

    @property
    def is_discrete(self) -> bool:
        return bool(np.all(self.low == self.high))

    def quadrature(self, params: list[Array], coarse: bool) -> Quadrature:
        shares, masses = uniform_rule(coarse)
        return Quadrature(
            np.multiply.outer(1 - shares, self.low) + np.multiply.outer(shares, self.high), masses
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Samples(Initial):
    """The empirical law of `array`, of shape (n,) or (n, d): each particle starts from one row."""

    array: Any

    leaves: ClassVar = ("array",)

    def __post_init__(self) -> None:
        _refuse_result(self.array, "Samples' array")
        array = finite_array(self.array, "Samples' array")
        if array.ndim not in (1, 2) or not array.size:
            raise ModelError(f"Samples takes one state per row, of shape (n,) or (n, d), not {array.shape}.")
        if not is_traced(array):
            # In order, evenly spread uniform numbers give evenly spread states.
            array = array[np.argsort(array.reshape(len(array), -1)[:, 0], kind="stable")]
        vars(self)["array"] = array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[1:]

    @property
    def dimensions(self) -> int:
        return 1

    @property
    def has_rare_parts(self) -> bool:
        return len(self.array) > _FEW_ROWS

    @property
    def hides_rare_parts(self) -> bool:
        return self.has_rare_parts

    def draw(self, uniform: Array, key: Array | None, params: list[Array]) -> Array:
        row = ((uniform[0] + 1) / 2 * len(self.array)).astype(jnp.int32)
        return jnp.asarray(self.array)[jnp.minimum(row, len(self.array) - 1)]

    @property
    def is_discrete(self) -> bool:
        return True

    def quadrature(self, params: list[Array], coarse: bool) -> Quadrature:
        return Quadrature(np.asarray(self.array), np.full(len(self.array), 1 / len(self.array)))


@dataclasses.dataclass(frozen=True, eq=False)
class Point(Initial):
    """All particles start from one state."""

    state: Any

    leaves: ClassVar = ("state",)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.state.shape

    @property
    def dimensions(self) -> int:
        return 0

    def draw(self, uniform: Array, key: Array | None, params: list[Array]) -> Array:
        return jnp.asarray(self.state)

    def quadrature(self, params: list[Array], coarse: bool) -> Quadrature:
        return Quadrature(np.asarray(self.state)[None], np.ones(1))


@dataclasses.dataclass(frozen=True, eq=False)
class Drawn(Initial):
    """The law of a user's function of a key and the parameters."""

    function: Any

    leaves: ClassVar = ("function",)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape

    @property
    def dimensions(self) -> int:
        return 0

    @property
    def needs_key(self) -> bool:
        return True

    @property
    def hides_rare_parts(self) -> bool:
        return True

    def frozen(self, tracer: Tracer) -> Initial:
        return Drawn(tracer(self.function, "initial", "key", "p"))

    def draw(self, uniform: Array, key: Array | None, params: list[Array]) -> Array:
        return self.function(key, params)


@dataclasses.dataclass(frozen=True, eq=False)
class Transformed(Initial):
    """The law of `f(z, p)`, where z has the law `law`, in any form that `initial` takes.

    Unlike a function of a key, it keeps the accuracy of Sobol points.
    """

    law: Any
    f: Any

    leaves: ClassVar = ("law", "f")

    def __post_init__(self) -> None:
        vars(self)["law"] = as_initial(self.law)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.f.shape

    @property
    def dimensions(self) -> int:
        return self.law.dimensions

    @property
    def needs_key(self) -> bool:
        return self.law.needs_key

    @property
    def has_rare_parts(self) -> bool:
        return self.dimensions > 0

    @property
    def hides_rare_parts(self) -> bool:
        return self.law.hides_rare_parts or (self.has_rare_parts and self.f.rough("z"))

    def frozen(self, tracer: Tracer) -> Initial:
        law = self.law.frozen(tracer)
        return self.replace(law=law, f=tracer(self.f, "The function in Transformed", "z", "p", z=law.shape))

    def draw(self, uniform: Array, key: Array | None, params: list[Array]) -> Array:
        return self.f(self.law.draw(uniform, key, params), params)

    def draw_favoured(self, uniform: Array, key: Array | None, params: list[Array]) -> tuple[Array, Array]:
        z, mass = self.law.draw_favoured(uniform, key, params)
        return self.f(z, params), mass

    @property
    def is_discrete(self) -> bool:
        return self.law.is_discrete

    @property
    def is_exact(self) -> bool:
        return self.law.is_discrete and self.law.is_exact

    @jax.transfer_guard("allow")
    def quadrature(self, params: list[Array], coarse: bool) -> Quadrature:
        points, masses = self.law.quadrature(params, coarse)
        return Quadrature(np.asarray(jax.vmap(self.f, (0, None))(points, params)), masses)


@dataclasses.dataclass(frozen=True, eq=False)
class _Tabulated(Initial):
    """Independent components, each from a table along the last axis.

    A continuous law has its quantiles at evenly spaced normal scores, which resolves its tails. A discrete
    one has its atoms, and the uniform numbers up to which each is drawn.
    """

    values: Any
    thresholds: Any = None
    favoured: Any = None
    """Once a discrete law is frozen, the thresholds and masses of `draw_favoured`."""

    leaves: ClassVar = ("values", "thresholds", "favoured")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[:-1]

    @property
    def has_rare_parts(self) -> bool:
        return True

    def frozen(self, tracer: Tracer) -> Initial:
        atoms = None if self.thresholds is None else favoured_atoms(self.thresholds)
        return jax.tree.map(working, self.replace(favoured=atoms))

    def draw_favoured(self, uniform: Array, key: Array | None, params: list[Array]) -> tuple[Array, Array]:
        if self.favoured is None:
            return super().draw_favoured(uniform, key, params)
        thresholds, masses = self.favoured
        state, mass = (
            _Tabulated(one, thresholds).draw(uniform, key, params) for one in (self.values, masses)
        )
        return state, mass.prod()

    def draw(self, uniform: Array, key: Array | None, params: list[Array]) -> Array:
        def quantile(u: Array, values: Array, thresholds: Array | None) -> Array:
            if thresholds is not None:
                return values[jnp.searchsorted(thresholds[:-1], u, method="scan_unrolled")]
            place = jnp.clip((standard_normal(u) / REACH + 1) / 2, 0, 1) * (len(values) - 1)
            below = jnp.minimum(jnp.floor(place), len(values) - 2)
            low, high = (values[below.astype(jnp.int32) + i] for i in (0, 1))
            return low + (place - below) * (high - low)

        tables = jax.tree.map(
            lambda table: table.reshape(self.dimensions, -1), (self.values, self.thresholds)
        )
        return jax.vmap(quantile)(uniform, *tables).reshape(self.shape)

    @property
    def is_discrete(self) -> bool:
        return self.thresholds is not None

    @property
    def is_exact(self) -> bool:
        return self.is_discrete

    def quadrature(self, params: list[Array], coarse: bool) -> Quadrature:
        values = np.ravel(self.values)
        if self.thresholds is None:
            points, masses = table_rule(values, REACH, coarse)
        else:
            points, masses = values, np.diff(np.ravel(self.thresholds)[:-1], prepend=-1, append=1) / 2
        return Quadrature(points.reshape(-1, *self.shape), masses)


@functools.lru_cache(maxsize=32)
def _from_scipy(law: Any) -> Initial:
    if type(law).__name__ == "multivariate_normal_frozen":
        return Normal(law.mean, cov=law.cov)
    distribution = Distribution(law)
    if distribution.name == "norm":
        return Normal(distribution.median, distribution.law.std())
    if distribution.name == "uniform":
        return Uniform(*distribution.law.support())
    return _Tabulated(*distribution.atoms()) if distribution.is_discrete else _Tabulated(distribution.table())


def as_initial(initial: object) -> Initial:
    """Any of the forms that `Model` accepts, as a law."""
    if isinstance(initial, Initial):
        return initial
    if is_distribution(initial):
        return _from_scipy(initial)
    _refuse_result(initial, "initial")
    return Drawn(initial) if callable(initial) else Point(finite_array(initial, "initial"))
