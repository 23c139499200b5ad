"""The executor for a Dask cluster.

Each task is pinned to one worker, and all that worker's threads and memory serve it. If a worker
disappears, its task goes to another.
"""

import collections
import contextlib
import copy
import functools
import json
import logging
import math
import os
import signal
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import AbstractContextManager
from multiprocessing import resource_tracker
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import dask.config
import distributed

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import Event, Listener, Notice, Progress, info
from sagecal_cli.core.version import VERSION
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.pipeline.cluster import dask_worker
from sagecal_cli.pipeline.cluster.dask_worker import Build, JobContext
from sagecal_cli.pipeline.cluster.executor import Arguments
from sagecal_cli.pipeline.resources import allowed_memory_bytes

POLL_S = 0.25
CONNECT_S = 20
#: Work that has taken this many workers down with it is not tried again.
_MOST_LOSSES = 3
#: A worker that is found paused and idle twice, this long apart, will not free its memory.
PAUSE_S = 30.0
#: How long to wait, by default, for a scheduler's first worker, which may be in a batch queue; and
#: for local workers, for one to replace the last, or for the scheduler to answer.
_FIRST_WORKER_S = 600.0
_WORKER_S = 60.0
#: A scheduler that is merely busy can take this long to answer.
_BUSY_S = 5.0
#: Dask would otherwise measure itself many times a second, for a dashboard that is not there.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
}
#: A worker's threads begin before `keep_freed_memory` is called, and would each take a heap that
#: gives every large array back to the system.
_ONE_HEAP = {"distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1}


@contextlib.contextmanager
def local_cluster(worker_count: int, patience_s: float | None) -> Iterator[Any]:
    """Yield a client of new workers, which listen on loopback only and end with this process."""
    nannies: list[Any] = []

    class Nanny(distributed.Nanny):
        def __init__(self, *arguments: Any, **keywords: Any) -> None:
            super().__init__(*arguments, **keywords)
            nannies.append(self)

    def start() -> Any:
        # Ctrl-C reaches the whole process group, and it is for the job to stop its own workers.
        # They inherit this thread's mask, which starting the tracker later would clear.
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        return distributed.LocalCluster(
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            n_workers=worker_count,
            threads_per_worker=1,
            worker_class=Nanny,
            memory_limit=None,
            config=copy.deepcopy(dask.config.config),
            # Even progress that arrives after the client has closed is logged as critical.
            silence_logs=logging.CRITICAL + 1,
        )

    def run() -> None:
        try:
            with dask.config.set(_UNWATCHED | _ONE_HEAP):
                cluster = start()
            starting.set_result(cluster)
        except Exception as error:
            starting.set_exception(error)

    patience_s = patience_s or _WORKER_S
    starting: futures.Future[Any] = futures.Future()
    try:
        threading.Thread(target=run, daemon=True).start()
        if not futures.wait([starting], patience_s).done:
            raise SagecalError(
                f"The local Dask workers did not start within {patience_s:g} s.\n"
                "Allow more with --worker-timeout, or run without --workers."
            )
        if error := starting.exception():
            raise SagecalError(
                f"The local Dask workers could not start ({error}).\nRun without --workers. "
                'A script that starts them must do so under: if __name__ == "__main__"'
            ) from error
        with distributed.Client(starting.result(), set_as_default=False) as client:
            yield client
    finally:
        # Dask gives up starting a worker only when its process has ended, and then not always.
        deadline_s = time.monotonic() + _BUSY_S
        while not starting.done() and time.monotonic() < deadline_s:
            for nanny in nannies:
                with contextlib.suppress(ProcessLookupError, AttributeError, ValueError):
                    if pid := nanny.pid:
                        nanny.close_gracefully()  # Or it would start another.
                        os.kill(pid, signal.SIGKILL)
            futures.wait([starting], POLL_S)
        if starting.done() and not starting.exception():
            starting.result().close()


def join(scheduler: str) -> Any:
    """Return a client of a running scheduler, given its address or its scheduler file."""
    place = {"scheduler_file" if Path(scheduler).is_file() else "address": scheduler}
    try:
        return distributed.Client(**place, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"--scheduler {scheduler}: no Dask scheduler answers there ({error}).\n"
            "Give the address that it printed, such as tcp://node1:8786, or its scheduler file."
        ) from error


class DaskExecutor:
    """Implements `executor.Executor` on a client."""

    def __init__(
        self,
        client: Any,
        listener: Listener,
        resources: ResourceSettings,
        patience_s: float | None = None,
    ) -> None:
        self.client, self._listener, self._patience_s = client, listener, patience_s
        self._has_had_workers = False
        topic = f"sagecal-cli-{uuid.uuid4().hex}"
        io = os.environ.get(dask_worker.IO_VARIABLE)
        self.context = JobContext(topic, VERSION, Path.cwd(), resources, io)
        self._events: SimpleQueue[Event | None] = SimpleQueue()
        self._leases: dict[str, Any] = {}
        self._paused: set[str] = set()
        self._checked_s = time.monotonic()
        client.subscribe_topic(topic, self._receive)

    def map(self, function: Callable[..., Any], arguments: Arguments) -> list[Any]:
        def start(index: int, worker: str) -> Any:
            return self.submit(worker, dask_worker.run, function, arguments[index])

        return self.dispatch(len(arguments), start, lambda workers, idle, index: idle[:1])

    @contextlib.contextmanager
    def host(
        self, factory: Callable[..., AbstractContextManager[Any]], arguments: Arguments
    ) -> Iterator["DaskResidents"]:
        residents = DaskResidents(self, factory, arguments)
        yield residents
        # After an error the leases see to this, without our waiting for work that is under way.
        self.dismiss()

    def lease(self, worker: str) -> None:
        """See to it that a worker's residents leave when this process does."""
        if worker not in self._leases:
            self._leases[worker] = self.submit(worker, dask_worker.lease)

    def dismiss(self) -> None:
        """Have all residents leave."""
        with contextlib.suppress(TimeoutError):
            self.client.run(
                dask_worker.leave, self.context, on_error="ignore", callback_timeout=_WORKER_S
            )

    def submit(
        self,
        worker: str,
        function: Callable[..., Any],
        *arguments: Any,
        needs: Sequence[Any] = (),
        priority: int = 0,
    ) -> Any:
        """Begin a task, whose ``arguments`` are followed by the values of those it ``needs``."""
        # Wrapped, so that Dask does not search the arguments for keys and futures.
        task = _Call(function, (self.context, *arguments))
        key = f"sagecal-cli-{uuid.uuid4().hex}"
        future = self.client.submit(task, *needs, key=key, workers=[worker], priority=priority)
        future.add_done_callback(self.wake)
        return future

    def wake(self, _: object) -> None:
        """End the wait of `pass_on_events`. Any thread may call this."""
        self._events.put(None)

    def dispatch(
        self,
        count: int,
        start: Callable[[int, str], Any],
        place: Callable[[list[str], list[str], int], list[str]],
    ) -> list[Any]:
        """Run ``count`` tasks, and return their values.

        ``place(workers, idle workers, index)`` gives the worker for a task, or none for now.
        """
        waiting, losses = collections.deque(range(count)), [0] * count
        running: dict[int, tuple[str, Any]] = {}
        values: dict[int, Any] = {}
        with self.reporting_cluster_errors():
            while waiting or running:
                workers = list(self.workers() if running else self.await_workers())
                for index, (worker, future) in list(running.items()):
                    if future.done() and self._collect(index, future, values):
                        del running[index]
                    elif worker not in workers or self._is_killed(future):
                        running.pop(index)[1].cancel()
                        losses[index] += 1
                        self.tell_of_loss(worker, losses[index])
                        waiting.appendleft(index)
                while waiting and workers:
                    idle = sorted(set(workers) - {worker for worker, _ in running.values()})
                    if not (chosen := place(workers, idle, waiting[0])):
                        break
                    index = waiting.popleft()
                    running[index] = chosen[0], start(index, chosen[0])
                if waiting or running:
                    self.check_pauses({worker for worker, _ in running.values()})
                    self.pass_on_events(POLL_S)
        self.pass_on_events()
        return [values[index] for index in range(count)]

    @staticmethod
    def _is_killed(future: Any) -> bool:
        """A worker on a fixed port can die and be back, under its old address, between polls."""
        return future.status == "error" and isinstance(future.exception(), distributed.KilledWorker)

    def workers(self) -> dict[str, int]:
        """Return the workers in order, each with the threads that it has for this job."""
        patience_s = max(self._patience_s or _WORKER_S, _BUSY_S)
        try:
            found = self.client.nthreads(callback_timeout=patience_s)
        except TimeoutError as error:
            raise SagecalError(
                f"The Dask scheduler has not answered for {patience_s:g} s.\nRestart it, or allow "
                "more with --worker-timeout, and run the command again to carry on."
            ) from error
        return {worker: self.context.resources.threads or found[worker] for worker in sorted(found)}

    def worker_memory_bytes(self) -> int:
        """Return the least memory that any worker has for this job."""
        given, workers = self.context.resources, self.client.scheduler_info(n_workers=-1)["workers"]
        limits = filter(None, (facts["memory_limit"] for facts in workers.values()))
        return given.memory or min(limits, default=allowed_memory_bytes(given))

    def await_workers(self) -> dict[str, int]:
        """Return the `workers`, as soon as there is one."""
        if not (workers := self.workers()):
            limit_s = self._patience_s or (_WORKER_S if self._has_had_workers else _FIRST_WORKER_S)
            deadline_s, address = time.monotonic() + limit_s, self.client.scheduler.address
            text = (
                f"The Dask scheduler at {address} has no worker. Waiting up to {limit_s:g} s for "
                "one; --worker-timeout changes that."
            )
            self._listener(info("waiting-for-worker", text, scheduler=address, limit_s=limit_s))
            while not (workers := self.workers()):
                if time.monotonic() > deadline_s:
                    raise SagecalError(
                        f"The Dask scheduler at {address} has had no worker for {limit_s:g} s.\n"
                        "Start one, or allow more with --worker-timeout, and run the command again "
                        "to carry on."
                    )
                self.pass_on_events(POLL_S)
        self._has_had_workers = True
        return workers

    def _collect(self, index: int, future: Any, values: dict[int, Any]) -> bool:
        """Take a finished task's value. It can still be lost with its worker on the way here."""
        if future.status != "finished":
            error = future.exception()
            if isinstance(error, distributed.KilledWorker):
                return False
            raise error
        try:
            reply = future.result(timeout=CONNECT_S)
        except TimeoutError:
            return False
        values[index] = self.opened(reply)
        return True

    def opened(self, reply: dask_worker.Reply) -> Any:
        """Pass on a reply's warnings, and return its value."""
        for warning in reply.warnings:
            self._listener(warning)
        return reply.value

    def check_pauses(self, workers: set[str]) -> None:
        """Near its limit on memory a worker starts no task, and ours are pinned to it."""
        if time.monotonic() - self._checked_s < PAUSE_S:
            return
        self._checked_s = time.monotonic()
        paused = {
            worker
            for worker, facts in self.client.scheduler_info(n_workers=-1)["workers"].items()
            if worker in workers
            and facts["status"] == "paused"
            and not facts["metrics"].get("task_counts", {}).get("executing")
        }
        if stuck := sorted(paused & self._paused):
            raise SagecalError(
                f"Dask has paused worker {stuck[0]}, which is near its limit on memory.\nStart the "
                "workers with a higher --memory-limit, or lower --memory, and run the job again."
            )
        self._paused = paused

    def tell_of_loss(self, worker: str, losses: int) -> None:
        if losses >= _MOST_LOSSES:
            raise SagecalError(
                f"{losses} workers were lost while doing the same work, the last at {worker}.\n"
                "See their logs, lower --memory if they ran out, and run the command again."
            )
        text = f"Worker {worker} was lost. Its share is being redone."
        self._listener(info("worker-lost", text, worker=worker))

    def _receive(self, stamped: tuple[float, Any]) -> None:
        fields = json.loads(stamped[1])
        self._events.put(Progress(**fields) if "task" in fields else Notice(**fields))

    def pass_on_events(self, wait_s: float = 0) -> None:
        """Wait a while for an event or for a task to end, then pass on all that have come."""
        with contextlib.suppress(Empty):
            while True:
                if event := self._events.get(timeout=wait_s):
                    self._listener(event)
                wait_s = 0

    @contextlib.contextmanager
    def reporting_cluster_errors(self) -> Iterator[None]:
        try:
            yield
        except ModuleNotFoundError as error:
            raise SagecalError(
                f"A Dask worker lacks a package ({error}).\nStart the workers in this environment."
            ) from error
        except Exception as error:
            if isinstance(error, SagecalError) or self.client.status == "running":
                raise
            raise SagecalError(
                "The Dask scheduler has gone.\nStart it, and run the command again to carry on."
            ) from error


class _Call:
    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self, *more: Any) -> Any:
        return self._function(*self._arguments, *more)


class DaskResidents:
    """Implements `executor.Residents`. A call that finds its resident missing builds it."""

    def __init__(
        self,
        executor: DaskExecutor,
        factory: Callable[..., AbstractContextManager[Any]],
        arguments: Arguments,
    ) -> None:
        self._executor, self._factory, self._arguments = executor, factory, arguments
        self._homes: dict[int, str] = {}
        self._share = len(arguments)

    def call(self, method: Callable[..., Any], arguments: Arguments) -> list[Any]:
        start = functools.partial(self._start, method, arguments)
        return self._executor.dispatch(len(self._arguments), start, self._place)

    def _place(self, workers: list[str], idle: list[str], index: int) -> list[str]:
        if self._homes.get(index) in workers:
            return [self._homes[index]]
        self._share = math.ceil(len(self._arguments) / len(workers))
        load = collections.Counter(self._homes.values())
        return [min(workers, key=load.__getitem__)]

    def _start(
        self, method: Callable[..., Any], arguments: Arguments, index: int, worker: str
    ) -> Any:
        build = None
        if self._homes.get(index) != worker:
            self._homes[index] = worker
            build = Build(self._factory, self._arguments[index], self._share)
            self._executor.lease(worker)
        call = method, arguments[index]
        return self._executor.submit(worker, dask_worker.serve, index, build, *call)
