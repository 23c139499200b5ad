"""What a workflow asks of the place where it runs.

Functions, their arguments and their results may cross to another process, so they must pickle.
When a worker is lost its work is done again elsewhere, so it must be deterministic, and safe to
repeat from any point: the ledger makes it so for whatever is written to a Measurement Set.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from sagecal_cli.core.events import Listener

Arguments = Sequence[tuple[Any, ...]]


@dataclass(frozen=True)
class Site:
    """The process that a piece of work finds itself in. Its kernel threads are set already.

    Attributes
    ----------
    listener : reaches the job's own listener.
    memory_bytes : for the whole process.
    resident_count : how many residents share the process, at most. They run one at a time.
    """

    listener: Listener
    memory_bytes: int
    resident_count: int = 1


class Residents(Protocol):
    """Objects that stay where they were built, so that only arguments and results travel."""

    def call(self, method: str, arguments: Arguments) -> list[Any]:
        """Call a method of each resident, with its own arguments, and return the results.

        A lost resident is built afresh for the call, so no result may depend on earlier calls.
        """


class Executor(Protocol):
    def map(self, function: Callable[..., Any], arguments: Arguments) -> list[Any]:
        """Return ``function(site, *each)`` for each of the arguments."""

    def host(
        self, factory: Callable[..., AbstractContextManager[Any]], arguments: Arguments
    ) -> AbstractContextManager[Residents]:
        """Enter ``factory(site, *each)`` for each of the arguments. What it gives is a resident."""
