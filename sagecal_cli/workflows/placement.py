"""Chooses where a job runs, and what each process there may use."""

import contextlib
import functools
from collections.abc import Iterator

from sagecal_cli.core.errors import import_extra
from sagecal_cli.core.events import Listener
from sagecal_cli.executors.base import Executor, Site
from sagecal_cli.executors.local import LocalExecutor
from sagecal_cli.options.calibrate import ClusterSettings
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.workflows.resources import (
    BASE_MEMORY_BYTES,
    allowed_memory_bytes,
    allowed_threads,
    using_threads,
)


def share_of_process(resources: ResourceSettings, cluster: ClusterSettings) -> tuple[int, int]:
    """Return the threads and the bytes for each process on this machine that does the work."""
    threads, memory_bytes = allowed_threads(resources), allowed_memory_bytes(resources)
    if cluster.workers or cluster.scheduler:
        import_extra("distributed", "dask", "--workers" if cluster.workers else "--scheduler")
    if cluster.workers:
        spare_bytes = max(memory_bytes - BASE_MEMORY_BYTES, 0)
        return max(threads // cluster.workers, 1), spare_bytes // cluster.workers
    return threads, memory_bytes


@contextlib.contextmanager
def open_executor(
    resources: ResourceSettings, cluster: ClusterSettings, listener: Listener
) -> Iterator[Executor]:
    threads, memory_bytes = share_of_process(resources, cluster)
    if not cluster.workers and not cluster.scheduler:
        yield LocalExecutor(Site(listener, memory_bytes))
        return
    from sagecal_cli.executors.dask_cluster import DaskExecutor, join, local_cluster

    if cluster.workers:
        connection = local_cluster(cluster.workers, cluster.worker_timeout)
        resources = ResourceSettings(threads, memory_bytes)
    else:
        connection = join(str(cluster.scheduler))
    with connection as client:
        allowance = functools.partial(_allowance, resources)
        yield DaskExecutor(client, listener, allowance, using_threads, cluster.worker_timeout)


def _allowance(given: ResourceSettings, threads: int, memory_bytes: int | None) -> tuple[int, int]:
    """On a worker, the options come first and then what the worker was started with."""
    return given.threads or threads, given.memory or memory_bytes or allowed_memory_bytes(given)
