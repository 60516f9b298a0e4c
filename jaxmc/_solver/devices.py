"""Spreading independent work over devices and hosts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxmc._errors import ModelError

_AXIS = "replicates"


@dataclasses.dataclass(frozen=True)
class Devices:
    """The devices that share the replicates of a job."""

    members: tuple[Any, ...]

    @classmethod
    def of(cls, devices: Any = None) -> "Devices":
        """The devices given, or else all of them, on every host."""
        if devices is None:
            chosen = jax.default_device.value
            devices = jax.devices(chosen) if chosen is None or isinstance(chosen, str) else chosen
        members = tuple(devices) if isinstance(devices, list | tuple | np.ndarray) else (devices,)
        if not members or not all(isinstance(one, jax.Device) for one in members):
            raise ModelError(f"devices must be JAX devices, such as jax.devices()[:2], not {devices!r}.")
        return cls(tuple(dict.fromkeys(members)))

    @property
    def count(self) -> int:
        return len(self.members)

    @property
    def on_cpu(self) -> bool:
        return bool(self.members[0].platform == "cpu")

    @property
    def spans_hosts(self) -> bool:
        return len({one.process_index for one in self.members}) > 1

    def spread(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(share, *arguments)` on each device, where `share` is the device's number.

        The results are stacked along a new first axis, and every device and host gets all of them.
        """
        mesh = Mesh(np.array(self.members), (_AXIS,), axis_types=(AxisType.Auto,))

        def on_one(*arguments: Any) -> Any:
            return jax.lax.all_gather(function(jax.lax.axis_index(_AXIS), *arguments), _AXIS)

        if self.members == (jax.local_devices()[0],) and jax.default_device.value is None:
            return lambda *arguments: jax.tree.map(lambda a: a[None], function(np.int32(0), *arguments))
        whole = PartitionSpec()
        return jax.shard_map(on_one, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)

    def agreed(self, number: float) -> float:
        """The first host's `number`, so that all hosts take one decision from a clock."""
        if not self.spans_hosts:
            return number
        from jax.experimental import multihost_utils

        return float(multihost_utils.broadcast_one_to_all(np.float32(number)))
