"""What runs on a Dask worker: one piece of work at a time, with all the worker's threads."""

import contextlib
import functools
import gc
import json
import os
import pickle
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import distributed

from sagecal_cli.core.errors import SagecalError
from sagecal_cli.core.events import Event, Listener, Notice, Progress
from sagecal_cli.core.heap import keep_freed_memory
from sagecal_cli.core.version import VERSION
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.pipeline.cluster.executor import allow_many_open_files
from sagecal_cli.pipeline.resources import Site, allowed_memory_bytes, using_threads

IO_VARIABLE = "SAGECAL_IO"


@dataclass(frozen=True)
class JobContext:
    """What every task of a job is told. ``topic`` names the job, and carries its progress.

    ``io`` is the job's value of `IO_VARIABLE`, which then holds instead of the worker's own.
    """

    topic: str
    version: str
    folder: Path
    resources: ResourceSettings
    io: str | None


@dataclass(frozen=True)
class Reply:
    """Warnings travel with the result, since events that are sent apart from it can be late."""

    value: Any
    warnings: list[Notice]


@dataclass(frozen=True)
class Build:
    factory: Callable[..., AbstractContextManager[Any]]
    arguments: tuple[Any, ...]
    resident_count: int


@dataclass
class _Presence:
    """A job's residents on this worker, and the warnings that are not yet sent."""

    stack: contextlib.ExitStack = field(default_factory=contextlib.ExitStack)
    residents: dict[int, Any] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)


class Lease:
    """Dask drops this result when its client goes away, and the residents then leave too."""


_ONE_AT_A_TIME = threading.RLock()
_presences: dict[str, _Presence] = {}


def lease(context: JobContext) -> Lease:
    allow_many_open_files()
    held = Lease()
    # In a thread of its own, since the lease is dropped in the worker's event loop.
    finalizer = weakref.finalize(
        held, lambda: threading.Thread(target=leave, args=(context,)).start()
    )
    finalizer.atexit = False
    return held


def leave(context: JobContext) -> None:
    """Close a job's residents."""
    with _ONE_AT_A_TIME:
        if context.topic in _presences:
            with contextlib.chdir(context.folder):
                _presences.pop(context.topic).stack.close()


def run(context: JobContext, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Reply:
    warnings: list[Notice] = []
    with _working(context, warnings) as (listener, memory_bytes):
        return Reply(function(Site(listener, memory_bytes), *arguments), warnings)


def serve(
    context: JobContext,
    index: int,
    build: Build | None,
    method: Callable[..., Any],
    arguments: tuple[Any, ...],
) -> Reply:
    """Build a resident if told how, and call one of its methods."""
    presence = _presences.setdefault(context.topic, _Presence())
    with _working(context, presence.warnings) as (listener, memory_bytes):
        if build is not None:
            site = Site(listener, memory_bytes, build.resident_count)
            resident = presence.stack.enter_context(build.factory(site, *build.arguments))
            presence.residents[index] = resident
        value = method(presence.residents[index], *arguments)
        reply = Reply(value, presence.warnings.copy())
        presence.warnings.clear()
        return reply


def load(context: JobContext, pickled: bytes) -> Any:
    """Return a value for other tasks to depend on. As bytes it passes the scheduler unopened."""
    _check(context)
    return pickle.loads(pickled)


def assist(
    context: JobContext,
    index: int,
    method: Callable[..., Any],
    arguments: tuple[Any, ...],
    build: Build,
    given: Any,
) -> Reply:
    """As `serve`, for calls that come in any order: whichever is first builds the resident."""
    with _ONE_AT_A_TIME:
        stop_if_unwanted()
        is_built = index in _presences.get(context.topic, _Presence()).residents
        return serve(context, index, None if is_built else build, method, (*arguments, given))


def _check(context: JobContext) -> None:
    worker = distributed.get_worker()
    if context.version != VERSION or not context.folder.is_dir():
        raise SagecalError(
            f"Worker {worker.address} must have sagecal-cli {context.version} (it has {VERSION}) "
            f"and see the folder {context.folder}.\n"
            "Start it in this environment, on this file system."
        )


@contextlib.contextmanager
def _working(context: JobContext, warnings: list[Notice]) -> Iterator[tuple[Listener, int]]:
    _check(context)
    worker = distributed.get_worker()
    # The options come first, and then what the worker was started with.
    given, own_bytes = context.resources, worker.memory_manager.memory_limit
    threads = given.threads or worker.state.nthreads
    memory_bytes = given.memory or own_bytes or allowed_memory_bytes(given)
    if not own_bytes:  # Dask would count the memory that is kept against the worker's limit.
        _settle_in()

    def listener(event: Event) -> None:
        if isinstance(event, Progress):
            stop_if_unwanted()
        if isinstance(event, Notice) and event.level == "warning":
            warnings.append(event)
        else:  # As JSON, since Dask's own packing turns lists into tuples.
            worker.log_event(context.topic, json.dumps(asdict(event)))

    with _ONE_AT_A_TIME, contextlib.chdir(context.folder), using_threads(threads, listener):
        own = os.environ.get(IO_VARIABLE, "")
        os.environ[IO_VARIABLE] = context.io or own
        try:
            yield listener, memory_bytes
        finally:
            os.environ[IO_VARIABLE] = own


@functools.cache
def _settle_in() -> None:
    """Set up the process as the program does its own."""
    keep_freed_memory()
    gc.freeze()


def stop_if_unwanted() -> None:
    """Dask cannot interrupt a task, so one whose client was stopped or killed must end itself."""
    worker = distributed.get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    if task is None or task.state == "cancelled":
        raise SagecalError("The job that this work belongs to has stopped.")
