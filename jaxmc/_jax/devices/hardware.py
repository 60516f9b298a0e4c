"""The devices in use, and the ways in which programs adapt to them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxmc._errors import ModelError
from jaxmc._jax import internals
from jaxmc._jax.devices.limits import host_cores, host_memory

Arrays = TypeVar("Arrays")

_AXIS = "replicates"


class Tuning(NamedTuple):
    """The settings that suit one kind of processor."""

    on_cpu: bool
    """A CPU works on blocks that fit its cache, one replicate at a time. An accelerator does all at once."""
    launch: int | None
    """The overhead of one step of one block, in particle steps.

    None counts it as half of the largest cloud, so that more particles never take more launches.
    """
    block_size: int
    """The most numbers that one array of a block of particles may hold."""
    speed: float
    """The rough speed of one device, in CPU cores."""
    options: tuple[tuple[str, int | str], ...] = ()
    """The options for XLA's compiler."""
    keeps_barriers: bool = False
    """Whether XLA respects `optimization_barrier` under these options."""


CPU = Tuning(on_cpu=True, launch=400, block_size=2**14, speed=1.0)
_TUNED_CPU = CPU._replace(options=internals.CPU_OPTIONS, keeps_barriers=internals.KEEPS_BARRIERS)
ACCELERATOR = Tuning(on_cpu=False, launch=None, block_size=2**30, speed=100.0)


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
            if isinstance(leaf, jax.Array) and not internals.is_tracer(leaf) and leaf.committed:
                return cls.of(next(iter(leaf.devices())))
        return cls.of().first

    @property
    def tuned(self) -> "Hardware":
        """The same devices with our compiler options. Only `compile` passes them, not a user's `jit`."""
        return dataclasses.replace(self, tuning=_TUNED_CPU) if self.tuning == CPU else self

    @classmethod
    def host(cls) -> "Hardware":
        """This process's own CPU, for a program of many small loops in float64."""
        options = internals.CPU_OPTIONS + internals.MANY_KERNELS_CPU_OPTIONS
        return cls((jax.local_devices(backend="cpu")[0],), CPU._replace(options=options))

    @property
    def quick_to_compile(self) -> "Hardware":
        """The same devices, for a small program whose compilation would take longer than all its runs."""
        options = self.tuning.options + internals.QUICK_CPU_OPTIONS * self.tuning.on_cpu
        return dataclasses.replace(self, tuning=self.tuning._replace(options=options))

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
        """The bytes of memory on one device."""
        return _memory(self.first.devices[0])

    @property
    def threads(self) -> int:
        """How many replicates to run at once: one on each core, since XLA gains little within one."""
        return _cores() if self.tuning.on_cpu and self.count == 1 else 1

    def barrier(self, arrays: Arrays) -> Arrays:
        """An optimisation barrier: the same arrays, which XLA may not fuse with what reads them.

        XLA's CPU backend fuses lookups, reshapes and stacking into the arithmetic around them, and the
        loop then fails to vectorise, which makes a step many times as slow. By default it ignores
        `optimization_barrier`, but it cannot fuse through a branch. Derivatives get a barrier too.
        """
        if not self.tuning.on_cpu:
            return arrays
        if self.tuning.keeps_barriers:
            return jax.lax.optimization_barrier(arrays)  # type: ignore[no-any-return]
        always = jax.lax.optimization_barrier(np.True_)
        return jax.lax.cond(
            always, lambda same: same, lambda same: jax.tree.map(jnp.zeros_like, same), arrays
        )

    def updated(self, array: jax.Array, new: jax.Array, starts: list[jax.Array]) -> jax.Array:
        """`dynamic_update_slice`, in a form that stays one under `vmap` on an accelerator.

        JAX would make it a scatter, whose checks of the bounds cost two more kernel launches.
        """
        return (_update if self.tuning.on_cpu else _update_each)(array, new, starts)

    def compile(self, lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        """Compile with the tuning's options. They affect only speed, so any that XLA refuses is dropped."""
        options = dict(self.tuning.options)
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
        """The first host's `number`, so that a decision that depends on a clock is the same on all."""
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
