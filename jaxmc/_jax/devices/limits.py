"""The memory and the cores that this process may use, which a container or a job scheduler may limit."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path


def _limits(root: Path, controller: str, *names: str) -> Iterator[list[float]]:
    """The numbers in these files, for the process's control group and each above it, of either version."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and controller not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / controllers / one for one in (group, *group.parents)):
            # A group with no limit has no such file, or writes "max" or -1.
            with contextlib.suppress(OSError, ValueError):
                numbers = [float(word) for name in names for word in (folder / name).read_text().split()]
                if numbers and min(numbers) > 0:
                    yield numbers


def _installed_memory() -> int:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong(8 << 20)
        ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return kilobytes.value << 10
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def host_memory(root: Path = Path("/")) -> int:
    """The bytes of memory that the process may use."""
    limits = (*_limits(root, "memory", "memory.max"), *_limits(root, "memory", "memory.limit_in_bytes"))
    return int(min([_installed_memory(), *(limit[0] for limit in limits)]))


def host_cores(root: Path = Path("/")) -> int:
    """The cores that the process may run on, or fewer if its quota of their time is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = (
        *_limits(root, "cpu", "cpu.max"),
        *_limits(root, "cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    )
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas)])
