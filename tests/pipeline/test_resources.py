import os

import pytest

from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.pipeline import resources


@pytest.fixture
def node(tmp_path, monkeypatch):
    """A node with 64 cores, and a function that puts the process in cgroups with given files."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(resources, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(resources, "CGROUP_MEMBERSHIP", tmp_path / "membership")

    def limits(files, **given):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        settings = ResourceSettings(**given)
        return resources.allowed_threads(settings), resources.allowed_memory_bytes(settings)

    return limits


def test_tightest_ancestor_of_a_version_2_cgroup_counts(node):
    files = {"membership": "0::/job/step", "job/cpu.max": "250000 100000"}
    files |= {"job/step/cpu.max": "max 100000", "job/memory.max": "700", "memory.max": "max"}
    assert node(files) == (3, 700)
    assert node(files, threads=8, memory=900) == (8, 900)


def test_version_1_cgroups_count(node):
    files = {"membership": "4:memory:/a\n2:cpu,cpuacct:/a", "memory/a/memory.limit_in_bytes": "500"}
    files |= {"cpu,cpuacct/a/cpu.cfs_period_us": "100", "cpu,cpuacct/a/cpu.cfs_quota_us": "-1"}
    assert node(files) == (64, 500)
    assert node({"cpu,cpuacct/a/cpu.cfs_quota_us": "400"}) == (4, 500)


def test_slurm_counts(node, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "10")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert node({}) == (6, 60 * 2**20)
