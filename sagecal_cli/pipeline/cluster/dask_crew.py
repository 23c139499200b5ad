"""Calls to Dask workers that run while the job's own process does something else."""

import asyncio
import contextlib
import itertools
import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import dask.config
import distributed

from sagecal_cli.pipeline.cluster import dask_worker
from sagecal_cli.pipeline.cluster.dask_cluster import CONNECT_S, POLL_S, DaskExecutor

_NUMBERS = itertools.count()


@dataclass(eq=False)
class Call:
    """A task on a worker. Its value stays there until it is fetched into ``reply``."""

    worker: str
    task: Any
    reply: Future[dask_worker.Reply] | None = None

    @property
    def has_come(self) -> bool:
        return self.reply is not None and self.reply.done() and not self.is_killed

    @property
    def is_killed(self) -> bool:
        """A worker on a fixed port can die and be back, under its old address, between polls."""
        reply = self.reply
        has_ended = reply is not None and reply.done() and not reply.cancelled()
        return has_ended and isinstance(reply and reply.exception(), distributed.KilledWorker)

    def cancel(self) -> None:
        """This also ends any fetch. Cancelling that itself would make Dask print a traceback."""
        self.task.release()


class Crew:
    """All the workers of an executor, each with its own ``factory(site, *arguments)``.

    ``threads`` has the workers, each with the threads that it has for the job. Calls are pinned to
    a worker, so whoever makes them must look for `lost` ones, and make them again.
    """

    def __init__(
        self,
        executor: DaskExecutor,
        factory: Callable[..., AbstractContextManager[Any]],
        arguments: tuple[Any, ...],
    ) -> None:
        self._executor, self._client, self._number = executor, executor.client, next(_NUMBERS)
        self._build = pickle.dumps(dask_worker.Build(factory, arguments, 1))
        self._builds: dict[str, Any] = {}
        self._is_in_reach: dict[str, asyncio.Future[bool]] = {}
        self.threads = executor.await_workers()
        self._polled_s = time.monotonic()

    @contextlib.contextmanager
    def working(self, calls: Callable[[], Iterable[Call]]) -> Iterator[None]:
        """Give up the ``calls`` that are left at the end, and turn Dask's errors into ours."""
        # Gains are what the workers need, so there is no smaller way to send them.
        quiet = dask.config.set({"distributed.admin.large-graph-warning-threshold": "1PB"})
        with quiet, self._executor.reporting_cluster_errors():
            try:
                yield
            finally:
                for call in calls():
                    call.cancel()
                self._builds.clear()
            self._executor.dismiss()

    def put(self, worker: str, value: Any) -> Any:
        """Send a value to a worker, for as long as what is returned is kept."""
        return self._executor.submit(worker, dask_worker.load, pickle.dumps(value, protocol=5))

    def call(
        self, worker: str, method: Callable[..., Any], *arguments: Any, given: Any, rank: int
    ) -> Call:
        """Begin ``method(resident, *arguments, given)``, where ``given`` is what `put` returned.

        Of the calls that wait on a worker, that of the lowest ``rank`` is next.
        """
        if worker not in self._builds:
            self._executor.lease(worker)
            self._builds[worker] = self._executor.submit(worker, dask_worker.load, self._build)
        task = self._executor.submit(
            worker,
            dask_worker.assist,
            self._number,
            method,
            arguments,
            needs=(self._builds[worker], given),
            priority=-rank,
        )
        return Call(worker, task)

    def fetch(self, call: Call) -> None:
        """Have a call's value brought here as soon as there is one."""
        if call.reply is None:
            loop = self._client.loop.asyncio_loop
            call.reply = asyncio.run_coroutine_threadsafe(self._gather(call), loop)
            call.reply.add_done_callback(self._executor.wake)

    async def _gather(self, call: Call) -> dask_worker.Reply:
        """Go round the scheduler, unless a firewall stands between this process and the worker."""
        if call.worker not in self._is_in_reach:
            self._is_in_reach[call.worker] = asyncio.ensure_future(self._answers(call.worker))
        is_direct = await asyncio.shield(self._is_in_reach[call.worker])
        reply: dask_worker.Reply = await self._client.gather(
            call.task, direct=is_direct, asynchronous=True
        )
        return reply

    async def _answers(self, worker: str) -> bool:
        try:
            await asyncio.wait_for(self._client.rpc(worker).identity(), CONNECT_S)
        except (OSError, RuntimeError):
            return False
        return True

    def value(self, call: Call) -> Any:
        """Return the value of a call that `has_come`, or raise its error."""
        assert call.reply is not None
        reply = call.reply.result()
        call.task.release()
        return self._executor.opened(reply)

    def lost(self, calls: Sequence[Call]) -> set[str]:
        """Bring `threads` up to date, and return the workers whose calls will never come."""
        before = self.threads
        lost = {call.worker for call in calls if call.is_killed}
        if not before:
            self.threads = self._executor.await_workers()
        elif time.monotonic() - self._polled_s > POLL_S:
            self.threads, self._polled_s = self._executor.workers(), time.monotonic()
            self._executor.check_pauses({call.worker for call in calls})
        lost |= before.keys() - self.threads.keys()
        for worker in lost:
            self._builds.pop(worker, None)
        return lost

    def tell_of_loss(self, worker: str, losses: int) -> None:
        self._executor.tell_of_loss(worker, losses)

    def wait(self, is_idle: bool) -> None:
        """Pass on what the workers have said. If idle, first wait a while for something to come."""
        self._executor.pass_on_events(POLL_S * is_idle)
