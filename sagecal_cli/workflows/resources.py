"""How many threads and how much memory the batch system allows, and keeping within them."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from threadpoolctl import threadpool_limits

from sagecal_cli.core.events import Listener, info
from sagecal_cli.kernels import runtime
from sagecal_cli.options.resources import ResourceSettings

#: The interpreter, the libraries and the compiler, before any data.
BASE_MEMORY_BYTES = 400_000_000

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def allowed_threads(settings: ResourceSettings) -> int:
    """Return ``--threads``, or else the tightest of the affinity, the cgroups and Slurm."""
    if settings.threads:
        return settings.threads
    limits = [len(os.sched_getaffinity(0)), _slurm_cpus()]
    for folder in _cgroup_folders("cpu"):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limit for limit in limits if limit)


def allowed_memory_bytes(settings: ResourceSettings) -> int:
    """Return ``--memory``, or else the tightest of the machine, the cgroups and Slurm."""
    if settings.memory:
        return settings.memory
    limits = [
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        _slurm("SLURM_MEM_PER_NODE") * 2**20,
        _slurm("SLURM_MEM_PER_CPU") * 2**20 * (_slurm_cpus() or 1),
    ]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    return min(limit for limit in limits if limit)


@contextlib.contextmanager
def using_threads(count: int, listener: Listener) -> Iterator[None]:
    """Run the kernels on ``count`` threads, and tell the listener if they must be compiled.

    BLAS gets one thread: it is called from ours, and its sums depend on how many it has.
    """

    def announce() -> None:
        text = "Compiling kernels for this machine. This takes up to a minute, the first time only."
        listener(info("compiling", text))

    before = runtime.thread_count()
    runtime.set_threads(count)
    try:
        with threadpool_limits(1), runtime.on_first_compile(announce):
            yield
    finally:
        runtime.set_threads(before)


def _slurm(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _slurm_cpus() -> int:
    return _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE")


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield this process's cgroup and its ancestors, in version 1 and version 2."""
    for line in _read(_CGROUP_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for ancestor in (group, *group.parents):
                yield _CGROUP_ROOT / controllers / ancestor


def _numbers(path: Path) -> list[int]:
    """Return the numbers in a cgroup file, or none if it says "max" or -1 for no limit."""
    words = _read(path).split()
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
