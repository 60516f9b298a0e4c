"""One value that describes the devices in use."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxmc._errors import ModelError
from jaxmc._jax.devices.entries import mapped_by_entry
from jaxmc._jax.devices.limits import host_cores, host_memory

Arrays = TypeVar("Arrays")

_AXIS = "replicates"
_KNOWN_XLA = jax.__version_info__ < (0, 13)
_WRONG_IF_WIDE = re.compile("atan|complex")
"""With AVX-512, JAX 0.10.2 to 0.11.2 get a wide arctangent wrong. Complex logs and powers use one too."""


class Tuning(NamedTuple):
    """What suits a kind of processor."""

    on_cpu: bool
    """Whether work goes in blocks that fit a cache, one replicate after another. Or all at once."""
    launch: int | None
    """What it costs to launch one step of one block, in particle steps.

    None counts it as half of the largest cloud, so that more particles never take more launches.
    """
    block_words: int
    """The largest block."""
    speed: float
    """Roughly, in CPU cores."""
    options: tuple[tuple[str, int | str], ...] = ()
    """For the compiler."""
    keeps_barriers: bool = False
    """Whether these make it respect `optimization_barrier`."""
    wide: bool = False
    """Whether to ask for vectors of 512 bits, where that is safe."""


CPU = Tuning(on_cpu=True, launch=400, block_words=2**14, speed=1.0)
_TUNED_CPU = CPU._replace(
    # No threads within a loop, since a block is too small to share; and barriers stay until after fusion.
    options=(("xla_disable_hlo_passes", "cpu-parallel-task-assigner,cse_barrier_expander"),),
    # A later XLA may rename that pass, and a step without fences is twenty times as slow.
    keeps_barriers=_KNOWN_XLA,
    wide=_KNOWN_XLA,
)
ACCELERATOR = Tuning(on_cpu=False, launch=None, block_words=2**30, speed=100.0)


@dataclasses.dataclass(frozen=True)
class Hardware:
    """The devices that share the replicates of a job, and how to use them."""

    devices: tuple[jax.Device, ...]
    tuning: Tuning

    @classmethod
    def of(cls, devices: object = None) -> "Hardware":
        """The devices given, or else all of them, on every host."""
        if isinstance(devices, Hardware):
            return devices
        if devices is None:
            chosen = jax.default_device.value
            devices = jax.devices(chosen) if chosen is None or isinstance(chosen, str) else chosen
        members = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
        if not members or not all(isinstance(one, jax.Device) for one in members):
            raise ModelError(f"devices must be JAX devices, such as jax.devices()[:2], not {devices!r}.")
        return cls(tuple(dict.fromkeys(members)), CPU if members[0].platform == "cpu" else ACCELERATOR)

    @classmethod
    def holding(cls, arrays: object) -> "Hardware":
        """The device that some of these arrays are committed to, or else the default one."""
        for leaf in jax.tree.leaves(arrays):
            if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
                return cls.of(next(iter(leaf.devices())))
        return cls.of().first

    @property
    def tuned(self) -> "Hardware":
        """For programs that `compile` compiles. A user's own `jit` does not take our options."""
        return dataclasses.replace(self, tuning=_TUNED_CPU) if self.tuning == CPU else self

    @property
    def count(self) -> int:
        return len(self.devices)

    @property
    def first(self) -> "Hardware":
        """The first device that this process can address, alone."""
        local = [one for one in self.devices if one.process_index == jax.process_index()]
        return dataclasses.replace(self, devices=(*local, *self.devices)[:1])

    @property
    def memory(self) -> int:
        """Bytes on one device."""
        return _memory(self.first.devices[0])

    @property
    def threads(self) -> int:
        """Calls to make at once. XLA gains little from threads within a replicate, so each core has one."""
        return _cores() if self.tuning.on_cpu and self.count == 1 else 1

    def barrier(self, arrays: Arrays) -> Arrays:
        """The same arrays, written to memory before anything reads them. So are their derivatives.

        XLA's CPU backend fuses lookups, reshapes and stacking into the arithmetic around them, and the
        loop then fails to vectorise, which makes a step many times as slow. By default it ignores
        `optimization_barrier`, but it cannot fuse through a branch.
        """
        if not self.tuning.on_cpu:
            return arrays
        if self.tuning.keeps_barriers:
            return jax.lax.optimization_barrier(arrays)  # type: ignore[no-any-return]
        always = jax.lax.optimization_barrier(np.True_)
        return jax.lax.cond(
            always, lambda same: same, lambda same: jax.tree.map(jnp.zeros_like, same), arrays
        )

    def each(self, function: Callable[..., Arrays], axes: tuple, *, matrices: bool) -> Callable[..., Arrays]:
        """`jax.vmap(function, axes, -1)`. If a particle has `matrices`, a CPU takes their entries apart."""
        if matrices and self.tuning.keeps_barriers:
            return mapped_by_entry(function, axes)
        return jax.vmap(function, axes, -1)

    def updated(self, array: jax.Array, new: jax.Array, starts: list[jax.Array]) -> jax.Array:
        """`array` with `new` written in from `starts` on, where replicates may run side by side.

        Under `vmap` JAX makes that a scatter, and its checks of the bounds cost two more launches.
        """
        return (_update if self.tuning.on_cpu else _update_each)(array, new, starts)

    def compile(self, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        """The options only tune, so one that this version of XLA does not know is left out."""
        options = dict(self.tuning.options)
        if self.tuning.wide and not _WRONG_IF_WIDE.search(lowered.as_text()):
            options["xla_cpu_prefer_vector_width"] = 512
        while True:
            try:
                return lowered.compile(options or None)  # type: ignore[arg-type]
            except jax.errors.JaxRuntimeError as error:
                if not (unknown := [name for name in options if name in str(error)]):
                    raise
                del options[unknown[0]]

    def spread(self, function: Callable[..., Arrays]) -> Callable[..., Arrays]:
        """`function(share, *arguments)` on each device, where `share` is the device's number.

        The results are stacked along a new first axis, and every device and host gets all of them.
        """
        if self.devices == (jax.local_devices()[0],) and jax.default_device.value is None:
            return lambda *arguments: jax.tree.map(lambda a: a[None], function(np.int32(0), *arguments))

        def on_one(*arguments: object) -> Arrays:
            return jax.lax.all_gather(function(jax.lax.axis_index(_AXIS), *arguments), _AXIS)

        mesh, whole = Mesh(np.array(self.devices), (_AXIS,), axis_types=(AxisType.Auto,)), PartitionSpec()
        return jax.shard_map(on_one, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)

    def agreed(self, number: float) -> float:
        """The first host's `number`, so that all hosts take one decision from a clock."""
        if len({one.process_index for one in self.devices}) == 1:
            return number
        from jax.experimental import multihost_utils

        return float(multihost_utils.broadcast_one_to_all(np.float32(number)))


def _update(array: jax.Array, new: jax.Array, starts: list[jax.Array]) -> jax.Array:
    return jax.lax.dynamic_update_slice(array, new, starts, allow_negative_indices=False)


_batched_update = jax.custom_batching.custom_vmap(_update)
_update_each = jax.custom_jvp(_batched_update)
_update_each.defjvp(lambda primals, tangents: jax.jvp(_update, primals, tangents))


@_batched_update.def_vmap
def _(size: int, batched: list, array: jax.Array, new: jax.Array, starts: list) -> tuple[jax.Array, bool]:
    if any(batched[2]):
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(batched))
        return jax.vmap(_update, axes)(array, new, starts), True
    array, new = (
        one if mapped else jnp.broadcast_to(one, (size, *one.shape))
        for one, mapped in zip((array, new), batched[:2], strict=True)
    )
    return _update(array, new, [jnp.int32(0), *starts]), True


_cores = functools.cache(host_cores)


@functools.cache
def _memory(device: jax.Device) -> int:
    return int((device.memory_stats() or {}).get("bytes_limit") or host_memory())
