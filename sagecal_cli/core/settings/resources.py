"""What a job may use of the machine."""

from dataclasses import dataclass
from typing import ClassVar

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.options import NAME, Kind, integer, option
from sagecal_cli.core.units import MEMORY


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

    def __post_init__(self) -> None:
        if self.workers and self.scheduler:
            raise InputError("--workers starts a cluster and --scheduler joins one. Give only one.")
