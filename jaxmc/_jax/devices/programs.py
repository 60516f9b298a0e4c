"""Compiled programs, kept by name and compiled side by side."""

import collections
import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import jax
import numpy as np

from jaxmc._jax.devices.hardware import Hardware

Result = TypeVar("Result")

_PROGRAMS: collections.OrderedDict[Hashable, concurrent.futures.Future] = collections.OrderedDict()
_MOST_PROGRAMS = 64
_NO_MESH = jax.sharding.Mesh(np.empty((), object), ())


@functools.cache
def threads(name: str, count: int) -> concurrent.futures.ThreadPoolExecutor:
    return concurrent.futures.ThreadPoolExecutor(count, thread_name_prefix=f"jaxmc-{name}")


def precision(x64: bool) -> contextlib.AbstractContextManager[object]:
    """Work in float64, or in float32."""
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(x64)  # type: ignore[union-attr]


@contextlib.contextmanager
def _own_settings(x64: bool) -> Iterator[None]:
    """Suspend the caller's transfer guard, NaN checks and device mesh.

    The solver moves data on purpose, chooses its own devices, and expects that a coarse run may overflow.
    """
    with (
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        precision(x64),
        contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(_NO_MESH),
    ):
        yield


def program(
    name: Hashable, function: Callable[..., Result], hardware: Hardware, *examples: object
) -> Callable[..., Result]:
    """`function`, compiled for arguments like `examples`. Any thread may call it, for NumPy arrays.

    `name` is the cache's key, so it must determine the function. That compiles in the background, so several
    programs can compile together, and Ctrl-C does not have to interrupt the compiler.
    """
    leaves, structure = jax.tree.flatten(examples)
    types, x64 = (
        tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves),
        bool(jax.config.read("jax_enable_x64")),
    )
    label: tuple[object, ...] = (name, structure, types, hardware, x64, jax.default_device.value)
    if (future := _PROGRAMS.pop(label, None)) is None or (future.done() and future.exception()):
        with _own_settings(x64):
            lowered = jax.jit(function).lower(*examples)
        future = threads("compile", 4).submit(_own_settings(x64)(hardware.compile), lowered)
    _PROGRAMS[label] = future
    if len(_PROGRAMS) > _MOST_PROGRAMS:
        _PROGRAMS.popitem(last=False)

    def call(*arguments: object) -> Result:
        with _own_settings(x64):
            return jax.tree.map(np.asarray, future.result()(*arguments))  # type: ignore[no-any-return]

    return call
