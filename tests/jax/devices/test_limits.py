"""Control groups, as files in a folder that stands for the root."""

import os

import pytest

from jaxmc._jax.devices import limits
from jaxmc._jax.devices.limits import host_cores, host_memory

INSTALLED, CORES = 64 << 30, 16
SLURM = "slurm/uid_1/job_2"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_installed_memory", lambda: INSTALLED)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(CORES), raising=False)

    def with_groups(membership, files):
        texts = {"proc/self/cgroup": membership} | {
            f"sys/fs/cgroup/{name}": one for name, one in files.items()
        }
        for name, text in texts.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return tmp_path

    return with_groups


MEMORY = {
    "v2": ("0::/", {"memory.max": 1000}, 1000),
    "v2 without a limit": ("0::/a", {"a/memory.max": "max"}, INSTALLED),
    "v2, limited above": (
        "0::/a/b/c",
        {"a/memory.max": 1000, "a/b/memory.max": 3000, "a/b/c/memory.max": "max"},
        1000,
    ),
    "v2, a neighbour's limit": ("0::/a", {"b/memory.max": 1000}, INSTALLED),
    "v1, limited above": (
        f"5:cpuset:/\n4:memory:/{SLURM}/step_0",
        {
            f"memory/{SLURM}/memory.limit_in_bytes": 1000,
            f"memory/{SLURM}/step_0/memory.limit_in_bytes": 2**63,
        },
        1000,
    ),
    "v1 without a limit": ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, INSTALLED),
    "v1, mounted at its own group": ("4:memory:/docker/1f", {"memory/memory.limit_in_bytes": 1000}, 1000),
    "both versions": ("4:memory:/\n1:name=systemd:/a\n0::/a", {"memory/memory.limit_in_bytes": 1000}, 1000),
    "an empty file": ("0::/", {"memory.max": ""}, INSTALLED),
}


def v1_quota(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": 100000}


QUOTAS = {
    "v2": ("0::/", {"cpu.max": "400000 100000"}, 4),
    "v2 without a quota": ("0::/", {"cpu.max": "max 100000"}, CORES),
    "v2, limited above": ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, 3),
    "part of a core": ("0::/", {"cpu.max": "10000 100000"}, 1),
    "more than the affinity": ("0::/", {"cpu.max": "6400000 100000"}, CORES),
    "v1": (f"3:cpu,cpuacct:/{SLURM}", v1_quota(f"cpu,cpuacct/{SLURM}", 200000), 2),
    "v1 without a quota": ("3:cpu:/", v1_quota("cpu", -1), CORES),
}


@pytest.mark.parametrize(("membership", "files", "expected"), MEMORY.values(), ids=MEMORY)
def test_memory_is_the_least_limit(machine, membership, files, expected):
    assert host_memory(machine(membership, files)) == expected


@pytest.mark.parametrize(("membership", "files", "expected"), QUOTAS.values(), ids=QUOTAS)
def test_cores_follow_the_least_quota(machine, membership, files, expected):
    assert host_cores(machine(membership, files)) == expected


def test_a_system_without_control_groups_or_affinity_has_the_whole_machine(machine, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    assert (host_memory(tmp_path), host_cores(tmp_path)) == (INSTALLED, os.cpu_count())
