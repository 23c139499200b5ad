"""What a job may use of the machine."""

from dataclasses import dataclass
from typing import ClassVar

from sagecal_cli.options.schema import MEMORY, integer, option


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
