"""What a job may use of the machine."""

from dataclasses import dataclass
from typing import ClassVar

from sagecal_cli.core.errors import InputError
from sagecal_cli.options.schema import NAME, Kind, integer, option
from sagecal_cli.options.units import MEMORY, WAIT


@dataclass(frozen=True)
class ResourceSettings:
    GROUP: ClassVar[str] = "Resources"

    threads: int | None = option(
        integer(1, 4096),
        None,
        "Threads to use. Default: what the CPU affinity, the cgroup and Slurm allow.",
    )
    memory: int | None = option(
        MEMORY,
        None,
        "Memory to stay within, such as 4GB. Default: what the cgroup and Slurm allow.",
    )


@dataclass(frozen=True)
class ClusterSettings:
    GROUP: ClassVar[str] = "Resources"

    workers: int | None = option(
        integer(1, 1024),
        None,
        "Spread the Measurement Sets over this many local Dask workers, which share --threads "
        "and --memory.",
    )
    scheduler: str | None = option(
        Kind("ADDRESS", NAME.parse),
        None,
        "Spread them over the workers of a running Dask scheduler, given by its address or its "
        "scheduler file. --threads and --memory then hold for each worker.",
    )
    worker_timeout: float | None = option(
        WAIT,
        None,
        "Give up after this long without a Dask worker, such as 90s or 12h. Default: 10min for a "
        "scheduler's first worker, and 1min for local ones to start or a lost one to be replaced.",
    )

    def __post_init__(self) -> None:
        if self.worker_timeout and not (self.workers or self.scheduler):
            raise InputError("--worker-timeout needs --workers or --scheduler. Give one of them.")
        if self.workers and self.scheduler:
            raise InputError("--workers starts a cluster and --scheduler joins one. Give only one.")
