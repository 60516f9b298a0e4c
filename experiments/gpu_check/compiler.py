"""XLA's GPU compiler, run on the host, and a count of what its program does in the loop over time."""

import collections
import os
import re
import shutil
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

_A100 = """gpu_device_info { threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936 threads_per_core_limit: 2048
core_count: 108 fpus_per_core: 64 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535
block_dim_limit_z: 65535 memory_bandwidth: 2039000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
device_memory_size: 79050250240 registers_per_core_limit: 65536 registers_per_block_limit: 65536
cuda_compute_capability { major: 8 } }
platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } device_description_str: "A100" """
MEMORY = 79050250240


class Counts(NamedTuple):
    """In the loops over time of one run; and the bytes that the program plans to use."""

    launches: float
    waits: float
    turns: float
    """Of loops. Unlike the launches, these do not depend on what XLA chooses to fuse."""
    memory: int

    def over(self, steps: int) -> "Counts":
        return Counts(self.launches / steps, self.waits / steps, self.turns / steps, self.memory)


def a100(dumps: Path) -> jax.Device:
    """A device to compile for. Call this before JAX starts a backend."""
    tools = Path(sysconfig.get_path("purelib"), "nvidia/cu13/bin")
    os.environ["PATH"] = f"{tools}{os.pathsep}{os.environ['PATH']}"
    # The last two only shorten the compilation of each kernel's own code, which is not counted.
    os.environ["XLA_FLAGS"] = (
        f"--xla_gpu_autotune_level=0 --xla_dump_to={dumps} --xla_dump_hlo_as_text "
        "--xla_backend_optimization_level=0 --xla_gpu_disable_gpuasm_optimizations"
    )
    jax.config.update("jax_platforms", "cpu")
    jax.devices()
    return topologies.get_topology_desc("topo", "cuda", target_config=_A100, topology="1x1x1").devices[0]


def in_time_loops(hlo: str, thunks: str, turns: dict[str, int]) -> np.ndarray:
    """Launches, waits and turns under the scope "steps", from the optimised program and its thunks.

    A copy counts as a launch. A loop of unknown length waits for its condition on each turn, and turns as
    often as `turns` says for its scope, or else once. A branch waits for its index, and costs its most.
    """
    launches = collections.Counter(re.findall(r'profile_annotation: "(\S+)"', thunks))
    bodies = dict(re.findall(r"^(ENTRY|%\S+) .*{\n((?:.+\n)+?)}", hlo, re.MULTILINE))

    def cost(computation: str, timed: bool) -> np.ndarray:
        total, (launch, wait, turn) = np.zeros(3), np.eye(3)
        for name, line in re.findall(r"%(\S+) = (.*)", bodies[computation]):
            if loop := re.search(r" while\(.*condition=(%[\w.-]+), body=(%[\w.-]+)", line):
                scopes = "".join(re.findall(r'op_name="([^"]*)/while"', line))
                inside, own = timed or "steps" in scopes, scopes.split("while")[-1]
                if known := re.search(r'known_trip_count":{"n":"(\d+)"', line):
                    total += int(known[1]) * (cost(loop[2], inside) + inside * turn)
                else:
                    times = next((n for scope, n in turns.items() if scope in own), 1)
                    total += times * (cost(loop[1], inside) + cost(loop[2], inside) + inside * (wait + turn))
            elif " conditional(" in line:
                sides = re.findall(r"%[\w.-]+", "".join(re.findall(r"_computations?=({.*?}|\S+)", line)))
                total += np.max([cost(side, timed) for side in sides], 0) + timed * wait
            elif call := re.search(r" call\(.*to_apply=(%[\w.-]+)", line):
                total += cost(call[1], timed)
            else:
                total += timed * launches[name] * launch
        return total

    return cost("ENTRY", False)


def counted(
    program: Callable, arguments: tuple, device: jax.Device, dumps: Path, turns: dict[str, int]
) -> Counts:
    """Compile `program` for arguments like these."""
    shutil.rmtree(dumps, ignore_errors=True)
    place = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(np.shape(a), jax.numpy.result_type(a), sharding=place), arguments
    )
    memory = jax.jit(program).lower(*shapes).compile().memory_analysis()
    (hlo,), (thunks,) = (dumps.glob(f"*{end}.txt") for end in ("gpu_after_optimizations", "thunk_metadata"))
    launches, waits, looped = in_time_loops(hlo.read_text(), thunks.read_text(), turns)
    if not launches:
        raise RuntimeError('Found no kernel under the scope "steps". Has the format of XLA\'s dumps changed?')
    return Counts(launches, waits, looped, memory.temp_size_in_bytes + memory.output_size_in_bytes)
