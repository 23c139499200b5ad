"""How many threads and how much memory a job may use, and how a band keeps within them."""

import contextlib
import ctypes
import dataclasses
import functools
import math
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import ThreadpoolController

from sagecal_cli.core.errors import import_extra
from sagecal_cli.core.events import Listener, info
from sagecal_cli.kernels import runtime
from sagecal_cli.options.calibrate import ClusterSettings
from sagecal_cli.options.resources import ResourceSettings

#: The interpreter, the libraries and the compiler, before any data.
BASE_MEMORY_BYTES = 400_000_000

#: Smaller pieces would spend their time waiting for the interpreter's lock.
LEAST_BYTES_TO_OVERLAP = 4_000_000
CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


@dataclass(frozen=True)
class Site:
    """The process that a piece of work finds itself in. Its kernel threads are set already.

    Attributes
    ----------
    listener : reaches the job's own listener.
    memory_bytes : for the whole process.
    resident_count : how many sets of a consensus share the process, at most. They take turns.
    """

    listener: Listener
    memory_bytes: int
    resident_count: int = 1


@dataclass(frozen=True)
class Memory:
    """What a band needs. It decides how much is done at once, and never what comes out.

    Attributes
    ----------
    fixed_bytes : whatever the work at hand.
    resident_bytes : for each set of a consensus that shares the process.
    working_bytes : for each work unit that is being worked on, beside its pieces.
    piece_bytes : for each piece that is held.
    output_bytes : for each piece whose columns wait to be written, if several units are under way.
    transit_bytes : the part of ``working_bytes`` that reading and writing a piece takes.
    unit_threads : how many threads one unit keeps busy.
    least_pieces : how many of a unit's pieces must be held together.
    most_pieces : how many may be held, where that is fewer than memory would allow.
    holds_late : whether a piece is held only once it is needed again. That suits a band of one
        unit, for which reading twice can be quicker than filling new memory that is used once.
    """

    fixed_bytes: int = 0
    working_bytes: int = 0
    piece_bytes: int = 0
    pieces_per_unit: int = 1
    unit_count: int = 1
    resident_bytes: int = 0
    least_pieces: int = 1
    most_pieces: int | None = None
    output_bytes: int = 0
    transit_bytes: int = 0
    unit_threads: int = 1
    holds_late: bool = False

    def beside(self, more_bytes: int) -> "Memory":
        """Return this need, with something else held throughout."""
        return dataclasses.replace(self, fixed_bytes=self.fixed_bytes + more_bytes)

    def least_bytes(self, site: Site) -> int:
        return self._base_bytes(site) + self.working_bytes + self.least_pieces * self.piece_bytes

    def units_at_once(self, site: Site) -> int:
        """Return how many units to work on together. There are several only if they fit whole."""
        if self.piece_bytes < LEAST_BYTES_TO_OVERLAP:
            return 1
        fitting = (site.memory_bytes - self._base_bytes(site)) // self.unit_bytes
        return max(min(fitting, runtime.thread_count() // self.unit_threads, self.unit_count), 1)

    @property
    def unit_bytes(self) -> int:
        """What one of several units takes. The first piece's output is in ``working_bytes``."""
        count = self.pieces_per_unit
        return self.working_bytes + count * self.piece_bytes + (count - 1) * self.output_bytes

    def pieces_kept(self, site: Site) -> int:
        """Unless a whole unit fits, one place is for the piece that is passing through."""
        held = self._pieces_held(site)
        return held if held == self.pieces_per_unit else held - 1

    def reads_ahead(self, site: Site) -> bool:
        """Say whether a unit that is alone has the room and the threads to overlap two pieces."""
        room_bytes = site.memory_bytes - self._alone_bytes(site)
        has_work = self.pieces_per_unit > 1 and self.piece_bytes >= LEAST_BYTES_TO_OVERLAP
        fits = room_bytes >= self.piece_bytes + self.transit_bytes
        return has_work and fits and runtime.thread_count() > 1

    def peak_bytes(self, site: Site) -> int:
        if (at_once := self.units_at_once(site)) > 1:
            return self._base_bytes(site) + at_once * self.unit_bytes
        ahead_bytes = (self.piece_bytes + self.transit_bytes) * self.reads_ahead(site)
        return self._alone_bytes(site) + ahead_bytes

    def _alone_bytes(self, site: Site) -> int:
        unit_bytes = self.working_bytes + self._pieces_held(site) * self.piece_bytes
        return self._base_bytes(site) + unit_bytes

    def _base_bytes(self, site: Site) -> int:
        return self.fixed_bytes + site.resident_count * self.resident_bytes

    def _pieces_held(self, site: Site) -> int:
        room_bytes = site.memory_bytes - self._base_bytes(site) - self.working_bytes
        most = min(self.pieces_per_unit, self.most_pieces or self.pieces_per_unit)
        return min(max(room_bytes // max(self.piece_bytes, 1), 1), most)


def return_freed_memory() -> None:
    """Give the system back what the heap has kept, when no piece is likely to use it again.

    The cache of the files that are written next can then take its place. That spares the system
    finding other memory, and a job's limit on memory counts that cache too.
    """
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def share_of_process(resources: ResourceSettings, cluster: ClusterSettings) -> tuple[int, int]:
    """Return the threads and the bytes for each process on this machine that does the work."""
    threads, memory_bytes = allowed_threads(resources), allowed_memory_bytes(resources)
    if cluster.workers or cluster.scheduler:
        import_extra("distributed", "dask", "--workers" if cluster.workers else "--scheduler")
    if cluster.workers:
        spare_bytes = max(memory_bytes - BASE_MEMORY_BYTES, 0)
        return max(threads // cluster.workers, 1), spare_bytes // cluster.workers
    return threads, memory_bytes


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
        with _thread_pools(len(sys.modules)).limit(limits=1), runtime.on_first_compile(announce):
            yield
    finally:
        runtime.set_threads(before)


@functools.lru_cache(1)
def _thread_pools(module_count: int) -> ThreadpoolController:
    """The search for BLAS libraries is slow, and only an import can bring a new one."""
    return ThreadpoolController()


def _slurm(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0


def _slurm_cpus() -> int:
    return _slurm("SLURM_CPUS_PER_TASK") or _slurm("SLURM_CPUS_ON_NODE")


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield this process's cgroup and its ancestors, in version 1 and version 2."""
    for line in _read(CGROUP_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            for ancestor in (group, *group.parents):
                yield CGROUP_ROOT / controllers / ancestor


def _numbers(path: Path) -> list[int]:
    """Return the numbers in a cgroup file, or none if it says "max" or -1 for no limit."""
    words = _read(path).split()
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
