"""What runs on a Dask worker: one piece of work at a time, with all the worker's threads."""

import contextlib
import json
import os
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
from sagecal_cli.core.version import VERSION
from sagecal_cli.executors.base import Site
from sagecal_cli.executors.local import allow_many_open_files

#: The threads and the memory that a worker may use, given those that Dask says it has.
Allowance = Callable[[int, int | None], tuple[int, int]]
IO_VARIABLE = "SAGECAL_IO"


@dataclass(frozen=True)
class Terms:
    """What every task of a job is told. ``topic`` names the job, and carries its progress.

    ``io`` is the job's value of `IO_VARIABLE`, which then holds instead of the worker's own.
    """

    topic: str
    version: str
    folder: Path
    allowance: Allowance
    using_threads: Callable[[int, Listener], AbstractContextManager[None]]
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


def lease(terms: Terms) -> Lease:
    allow_many_open_files()
    held = Lease()
    # In a thread of its own, since the lease is dropped in the worker's event loop.
    finalizer = weakref.finalize(
        held, lambda: threading.Thread(target=leave, args=(terms,)).start()
    )
    finalizer.atexit = False
    return held


def leave(terms: Terms) -> None:
    """Close a job's residents."""
    with _ONE_AT_A_TIME:
        if terms.topic in _presences:
            with contextlib.chdir(terms.folder):
                _presences.pop(terms.topic).stack.close()


def run(terms: Terms, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Reply:
    warnings: list[Notice] = []
    with _working(terms, warnings) as (listener, memory_bytes):
        return Reply(function(Site(listener, memory_bytes), *arguments), warnings)


def serve(
    terms: Terms, index: int, build: Build | None, method: str, arguments: tuple[Any, ...]
) -> Reply:
    """Build a resident if told how, and call one of its methods."""
    presence = _presences.setdefault(terms.topic, _Presence())
    with _working(terms, presence.warnings) as (listener, memory_bytes):
        if build is not None:
            site = Site(listener, memory_bytes, build.resident_count)
            resident = presence.stack.enter_context(build.factory(site, *build.arguments))
            presence.residents[index] = resident
        value = getattr(presence.residents[index], method)(*arguments)
        reply = Reply(value, presence.warnings.copy())
        presence.warnings.clear()
        return reply


@contextlib.contextmanager
def _working(terms: Terms, warnings: list[Notice]) -> Iterator[tuple[Listener, int]]:
    worker = distributed.get_worker()
    if terms.version != VERSION or not terms.folder.is_dir():
        raise SagecalError(
            f"Worker {worker.address} must have sagecal-cli {terms.version} (it has {VERSION}) and "
            f"see the folder {terms.folder}.\nStart it in this environment, on this file system."
        )
    threads, memory_bytes = terms.allowance(
        worker.state.nthreads, worker.memory_manager.memory_limit
    )

    def listener(event: Event) -> None:
        if isinstance(event, Progress):
            _stop_if_unwanted(worker)
        if isinstance(event, Notice) and event.level == "warning":
            warnings.append(event)
        else:  # As JSON, since Dask's own packing turns lists into tuples.
            worker.log_event(terms.topic, json.dumps(asdict(event)))

    with _ONE_AT_A_TIME, contextlib.chdir(terms.folder), terms.using_threads(threads, listener):
        own = os.environ.get(IO_VARIABLE, "")
        os.environ[IO_VARIABLE] = terms.io or own
        try:
            yield listener, memory_bytes
        finally:
            os.environ[IO_VARIABLE] = own


def _stop_if_unwanted(worker: Any) -> None:
    """Dask cannot interrupt a task, so one whose client was stopped or killed must end itself."""
    task = worker.state.tasks.get(worker.get_current_task())
    if task is None or task.state == "cancelled":
        raise SagecalError("The job that this work belongs to has stopped.")
