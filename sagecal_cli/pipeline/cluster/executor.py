"""What a job asks of the place where it runs, and how this process provides it.

Functions, their arguments and their results may cross to another process, so they must pickle.
When a worker is lost its work is done again elsewhere, so it must be deterministic, and safe to
repeat from any point: the ledger makes it so for whatever is written to a Measurement Set.
"""

import contextlib
import dataclasses
import resource
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from sagecal_cli.core.events import Listener
from sagecal_cli.options.calibrate import ClusterSettings
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.pipeline.resources import Site, share_of_process

Arguments = Sequence[tuple[Any, ...]]


class Residents(Protocol):
    """Objects that stay where they were built, so that only arguments and results travel."""

    def call(self, method: Callable[..., Any], arguments: Arguments) -> list[Any]:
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


@dataclass(frozen=True)
class LocalResidents:
    members: list[Any]

    def call(self, method: Callable[..., Any], arguments: Arguments) -> list[Any]:
        pairs = zip(self.members, arguments, strict=True)
        return [method(member, *each) for member, each in pairs]


@dataclass(frozen=True)
class LocalExecutor:
    site: Site

    def map(self, function: Callable[..., Any], arguments: Arguments) -> list[Any]:
        return [function(self.site, *each) for each in arguments]

    @contextlib.contextmanager
    def host(
        self, factory: Callable[..., AbstractContextManager[Any]], arguments: Arguments
    ) -> Iterator[LocalResidents]:
        allow_many_open_files()
        site = dataclasses.replace(self.site, resident_count=len(arguments))
        with contextlib.ExitStack() as stack:
            yield LocalResidents([stack.enter_context(factory(site, *each)) for each in arguments])


def allow_many_open_files() -> None:
    """An open Measurement Set takes dozens of the 1024 files that a process usually may have."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


@contextlib.contextmanager
def open_executor(
    resources: ResourceSettings, cluster: ClusterSettings, listener: Listener
) -> Iterator[Executor]:
    threads, memory_bytes = share_of_process(resources, cluster)
    if not cluster.workers and not cluster.scheduler:
        yield LocalExecutor(Site(listener, memory_bytes))
        return
    from sagecal_cli.pipeline.cluster.dask_cluster import DaskExecutor, join, local_cluster

    if cluster.workers:
        connection = local_cluster(cluster.workers, cluster.worker_timeout)
        resources = ResourceSettings(threads, memory_bytes)
    else:
        connection = join(str(cluster.scheduler))
    with connection as client:
        yield DaskExecutor(client, listener, resources, cluster.worker_timeout)
