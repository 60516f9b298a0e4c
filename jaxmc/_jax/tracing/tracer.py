"""Tracing users' functions, and explaining their mistakes."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmc._errors import ModelError
from jaxmc._jax.internals import Idiom, may_be_stale, writes_to_ref
from jaxmc._jax.tracing.function import Function
from jaxmc._jax.tracing.params import Params
from jaxmc._jax.tracing.part import Part
from jaxmc._jax.tracing.structure import MeanFieldForm, Structure
from jaxmc._jax.tracing.values import float_type, real, time_hint

Shape = tuple[int, ...]
Traced = tuple[Function, Any]

_TRACING = jax.make_user_context()
"""JAX's cache of traces is keyed on this. Given a new value, it reads each `lax` branch or loop body anew."""

_TRACING_FIXES = {
    jax.errors.TracerBoolConversionError: (
        "uses a Python `if`, `and`, `or`, `min` or `max` on a traced value. "
        "Use jnp.where(condition, a, b), & and |, or jnp.minimum and jnp.maximum."
    ),
    jax.errors.TracerArrayConversionError: (
        "calls NumPy on a traced value. Use jax.numpy (jnp.sin, jnp.array, ...) in its place, "
        "and jnp.interp(x, points, values) for np.interp or SciPy's interp1d."
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a plain Python number from a traced value, as float() and the math module do. "
        "Use jax.numpy in its place."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a traced value as a Python integer. Give sizes and counts as integers, not floats."
    ),
}


def accepts(function: Callable[..., object], count: int) -> bool:
    """Whether a function can be called with this many arguments, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*range(count))
    except ValueError:
        return True
    except TypeError:
        return False
    return True


def check_arguments(function: Any, name: str, *names: str) -> None:
    """Refuse what cannot be called with these arguments."""
    wanted = ", ".join(names)
    if not callable(function):
        raise ModelError(f"{name} must be a function of ({wanted}), not {function!r}.")
    if not accepts(function, len(names)):
        raise ModelError(
            f"{name} takes ({', '.join(inspect.signature(function).parameters)}), but it is called with "
            f"({wanted}). Write it as lambda {wanted}: ..., even if it ignores some of them."
        )


@functools.cache
def _key_type() -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def _array(result: Any, name: str) -> Array:
    if result is None or isinstance(result, Mapping | str):
        raise ModelError(f"{name} must return a number or an array, not {type(result).__name__}.")
    return jnp.asarray(result)


def _arrays(result: object, name: str) -> object:
    if not isinstance(result, Mapping):
        return _array(result, name)
    if not all(isinstance(key, str) for key in result):
        raise ModelError(f"{name} returns a dict with the keys {list(result)}. Use strings as keys.")
    return {key: _arrays(value, name) for key, value in result.items()}


def _exact_products() -> contextlib.AbstractContextManager:
    """Full precision in matrix products. Accelerators keep few digits by default, and no error shows it."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


@dataclasses.dataclass
class Tracer:
    """Turns users' functions into `Function`s. Its attributes are filled in as the model is traced.

    Arguments are known by name: "t" is a scalar, "x" and "y" are states, "key" is a typed threefry key, "p"
    is the list of parameters and "m" the list of the interactions' values. Any other needs its shape.
    """

    params: Params
    state: Shape = ()
    field: MeanFieldForm = dataclasses.field(default_factory=MeanFieldForm)
    initial: Part | None = None
    review: Callable[[object, str, Function, Callable[[], Function]], None] = lambda *_: None
    """A check that is called with each function, its name, its traced form and a way to trace it again."""

    def __call__(
        self, function: Any, name: str, /, *names: str, complex_ok: bool = False, **shapes: Shape
    ) -> Function:
        """Trace a function that returns one array. Messages call it `name`, and it takes `names`."""

        def finish(result: object) -> tuple[Array, bool]:
            if not jnp.iscomplexobj(array := _array(result, name)):
                return real(array), False
            if not complex_ok:
                raise ModelError(f"{name} returns complex numbers. Stack their real and imaginary parts.")
            return real(jnp.stack([array.real, array.imag])), True

        traced, is_complex = self._trace(function, name, names, shapes, finish)
        return traced.replace(is_complex=is_complex)

    def structured(
        self, function: Any, name: str, /, *names: str, **shapes: Shape | Structure
    ) -> tuple[Function, Structure]:
        """Trace a function that may return complex numbers or a dict, as one that returns a flat vector.

        An argument whose shape is a `Structure` is flat too, and the user's function sees it unpacked.
        """

        def finish(result: object) -> tuple[Array, Structure]:
            structure = Structure.of(value := _arrays(result, name))
            if not structure.size:
                raise ModelError(f"{name} returns an empty array. Return at least one number.")
            return jnp.asarray(structure.pack(value)), structure

        return self._trace(function, name, names, shapes, finish)

    def arguments(self, *names: str) -> tuple[str, ...]:
        """For each array among these arguments, the name of its argument."""
        counts = {"p": len(self.params.leaves), "m": len(self.field.shapes)}
        return tuple(name for name in names for _ in range(counts.get(name, 1)))

    def _example(self, name: str, shapes: Mapping[str, Shape | Structure]) -> object:
        if name == "key":
            return _key_type()
        if name == "p":
            return [jax.ShapeDtypeStruct(one.shape, one.dtype) for one in self.params.leaves]
        if name == "m":
            return [jax.ShapeDtypeStruct(shape, float_type()) for shape in self.field.shapes]
        shape = {"t": (), "x": self.state, "y": self.state, **shapes}[name]
        return jax.ShapeDtypeStruct((shape.size,) if isinstance(shape, Structure) else shape, float_type())

    def _view(self, name: str, value: Any, shape: object, *as_given: Collection[int]) -> object:
        if name == "p":
            return self.params.view(value, *as_given)
        if name == "m":
            return self.field.unpack_list(value)
        return shape.unpack(value) if isinstance(shape, Structure) else value

    def _flags_to_give(self, traced: Function) -> set[int]:
        """The flags to pass as they were given, so that `p["on"] is True` holds.

        One that was read as an array stays one where Python means something else: ~True is -2, and a
        product repeats a list.
        """
        flags = self.params.flags if "p" in traced.names else {}
        return {
            i
            for i, flag in flags.items()
            if not traced.reads_part(i, "p")
            or not (isinstance(flag, list) or traced.shows(Idiom.LOGICAL_NOT))
        }

    def _trace(
        self,
        function: Any,
        name: str,
        names: tuple[str, ...],
        shapes: Mapping[str, Shape | Structure],
        finish: Callable[[object], tuple[Array, Any]],
    ) -> Traced:
        check_arguments(function, name, *names)
        examples = [self._example(one, shapes) for one in names]

        def attempt(fallen_back: Collection[int], flags: Collection[int] = ()) -> Traced:
            found = []

            def wrapped(*inputs: object) -> Array:
                seen = {
                    one: self._view(one, value, shapes.get(one), fallen_back, flags)
                    for one, value in zip(names, inputs, strict=True)
                }
                try:
                    result, form = finish(function(*seen.values()))
                except ModelError:
                    raise
                except Exception as error:
                    raise _explained(error, name, seen) from error
                found.append(form)
                return result

            with _exact_products(), jax.transfer_guard("allow"):
                # JAX also keeps the traces of its own functions, and to do without doubles the time.
                if may_be_stale(jaxpr := jax.make_jaxpr(wrapped)(*examples)):
                    with _TRACING(object()):
                        jaxpr = jax.make_jaxpr(wrapped)(*examples)
                if writes_to_ref(jaxpr):
                    raise ModelError(f"{name} writes to a Ref. Keep what changes over time in the state.")
                return Function.of(jaxpr, self.arguments(*names)), found[-1]

        fallen_back, (traced, form) = _with_fewest_fallbacks(
            attempt, set(self.params.fallbacks if "p" in names else ())
        )
        if flags := self._flags_to_give(traced):
            try:
                traced, form = attempt(fallen_back, flags)
            except ModelError:
                # The function needs an array only if it read one. Otherwise the branch itself is at fault.
                if not any(traced.reads_part(i, "p") or i in fallen_back for i in flags):
                    raise
                flags = set()
        self.params.fallen_back |= fallen_back | flags
        self.review(function, name, traced, lambda: attempt(fallen_back, flags)[0])
        return traced, form


def _with_fewest_fallbacks(
    attempt: Callable[[set[int]], Traced], offered: set[int]
) -> tuple[set[int], Traced]:
    """Trace with as few parameters in their fallback form as will do. Returns those, and the result."""
    errors = []
    for chosen in [set(), *[offered] * (len(offered) > 1), *({one} for one in offered)]:
        try:
            result = attempt(chosen)
        except ModelError as error:
            errors.append(error)
            continue
        for position in chosen if len(chosen) > 1 else ():
            with contextlib.suppress(ModelError):
                result, chosen = attempt(chosen - {position}), chosen - {position}
        return chosen, result
    # An error that remains with the fallbacks in place is not caused by an integer taken for a float.
    raise errors[bool(offered)]


def _explained(error: Exception, name: str, arguments: dict[str, object]) -> ModelError:
    for kind, fix in _TRACING_FIXES.items():
        if isinstance(error, kind):
            return ModelError(f"{name} {fix}")

    def described(leaf: object) -> object:
        return f"shape {leaf.shape}" if isinstance(leaf, jax.Array) else leaf

    shapes = ", ".join(f"{label} = {jax.tree.map(described, value)}" for label, value in arguments.items())
    return ModelError(
        f"{name} failed with {type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}. "
        f"It is called{' for one particle,' * (name != 'statistic')} with {shapes}. Check that it fits these."
        + time_hint(arguments)
    )
