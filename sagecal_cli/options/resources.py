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
        "The number of threads. Default: every core that the process may use, within the limits "
        "of its container or Slurm job.",
    )
    memory: int | None = option(
        MEMORY,
        None,
        "The memory to stay within, such as 4GB. Default: what the machine, the container or the "
        "Slurm job allows.",
    )
