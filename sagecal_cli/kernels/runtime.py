"""How kernels are defined, called and spread over threads.

Kernels release the interpreter's lock and are spread over an ordinary thread pool. They compile
faster than Numba's parallel loops, do not spin on a busy node, and can run while another thread
is inside casacore.
"""

import contextlib
import contextvars
import functools
import math
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar, cast

import numpy as np

from sagecal_cli.kernels.cache import CachedKernel, announcers
from sagecal_cli.kernels.deferred import Function
from sagecal_cli.kernels.deferred import called as called
from sagecal_cli.kernels.deferred import inlined as inlined
from sagecal_cli.kernels.deferred import keep_apart as keep_apart
from sagecal_cli.kernels.deferred import use_wide_vectors as use_wide_vectors

Item = TypeVar("Item")
Result = TypeVar("Result")
#: Unsigned indices need no test for wrapping round.
Index = int | np.uint64

LINE_BYTES = 64

_pool: ThreadPoolExecutor | None = None
_thread_count = 1
# The threads that are at work, the caller's own among them.
_busy_count = 1
_busy_lock = threading.Lock()
_this_thread = threading.local()


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use, and keep the machine code on disk.

    It takes its arguments by position, and `signatures` says what they can be. It returns nothing,
    a real number or a tuple of those. No kernel can call another.
    """
    cached = CachedKernel(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        for entry in cached.entries:
            if (result := entry(arguments)) is not NotImplemented:
                return result
        if (result := cached.entry_for(arguments)(arguments)) is NotImplemented:
            raise TypeError(f"{function.__name__} refuses the arguments that it was compiled for")
        return result

    return cast(Function, call)


@contextlib.contextmanager
def on_first_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call ``callback`` once if, within the block, a kernel is not found in the cache."""
    pending = [callback]
    announcers.append(pending)
    try:
        yield
    finally:
        announcers[:] = [other for other in announcers if other is not pending]


def set_threads(count: int) -> None:
    """Set the number of threads that `in_parallel` uses, for the whole process."""
    global _pool, _thread_count
    if count != _thread_count:
        _pool = ThreadPoolExecutor(count - 1, "kernel") if count > 1 else None
        _thread_count = count


def thread_count() -> int:
    return _thread_count


def in_parallel(work: Callable[[int, int], object], count: int, grain: int) -> None:
    """Call ``work(start, stop)`` on consecutive ranges of ``grain`` items, up to ``count``.

    The ranges do not depend on the number of threads, so neither does the result, provided
    that each call writes only its own items. Threads help while they have nothing else to do.
    Calls may be nested, and any ``np.errstate`` holds in them.
    """
    starts = iter(range(0, count, grain))
    helpers: list[Future[None]] = []

    def help_out() -> None:
        try:
            while _busy_count <= _thread_count and (start := next(starts, None)) is not None:
                work(start, min(start + grain, count))
        finally:  # Before the caller goes on, or its next call would find no thread free.
            _count_busy(-1)

    try:
        for start in starts:
            stop_if_abandoned()
            later_ranges = (count - start - 1) // grain
            while _pool and _busy_count < _thread_count and len(helpers) < later_ranges:
                _count_busy(1)
                helpers.append(_pool.submit(contextvars.copy_context().run, help_out))
            work(start, min(start + grain, count))
    finally:
        for _ in starts:  # After an error or Ctrl-C, leave nothing for the other threads.
            pass
        running = [helper for helper in helpers if not helper.cancel()]
        _count_busy(len(running) - len(helpers))
        if running:
            wait(running)
    for helper in running:
        helper.result()


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return the results of calls that are shared out as by `in_parallel`."""
    listed: list[Any] = list(items)

    def work(n: int, _: int) -> None:
        listed[n] = function(listed[n])

    in_parallel(work, len(listed), 1)
    return listed


def meanwhile(function: Callable[..., object], *arguments: Any) -> None:
    """Have another thread, if there is one, make a call whose only use is to save time later."""
    if _pool:
        _pool.submit(function, *arguments)


class Overlap:
    """Calls that run on other threads, up to ``at_once`` at a time, and finish in order."""

    def __init__(self, executor: ThreadPoolExecutor, at_once: int) -> None:
        self._executor, self._at_once = executor, at_once
        self._pending: deque[Future[Any]] = deque()

    def submit(self, function: Callable[..., Result], *arguments: Any) -> list[Result]:
        """Begin a call. If that leaves no room for another, wait and return the oldest's result."""
        if self._at_once == 1:
            return [function(*arguments)]
        self._pending.append(self._executor.submit(_counted(1)(function), *arguments))
        return [awaited(self._pending.popleft())] if len(self._pending) == self._at_once else []

    def rest(self) -> Iterator[Any]:
        while self._pending:
            yield awaited(self._pending.popleft())


@contextlib.contextmanager
def overlapping(at_once: int) -> Iterator[Overlap]:
    """Calls that are still running when the block ends are abandoned."""
    abandoned = threading.Event()
    executor = ThreadPoolExecutor(at_once, "call", setattr, (_this_thread, "abandoned", abandoned))
    try:
        yield Overlap(executor, at_once)
    finally:
        abandoned.set()
        executor.shutdown(cancel_futures=True)


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], at_once: int
) -> Generator[Result, None, None]:
    """As ``map``. With ``at_once`` above 1, others work ahead while the caller uses a result."""
    with overlapping(at_once) as calls:
        for item in items:
            if ready := calls.submit(function, item):
                yield ready.pop()  # Nothing here then keeps it in memory.
        yield from calls.rest()


def stop_if_abandoned() -> None:
    """Raise CancelledError within a call of an `Overlap` whose result is no longer wanted."""
    abandoned = getattr(_this_thread, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def awaited(future: Future[Result]) -> Result:
    """Return a future's result, and meanwhile leave this thread's core to the others."""
    with _counted(-1):
        return future.result()


@contextlib.contextmanager
def taking_turns(lock: threading.Lock) -> Iterator[None]:
    """Hold ``lock``. While this thread waits for it, its core helps with the others' kernels."""
    with contextlib.ExitStack() as stack:
        with _counted(-1):
            stack.enter_context(lock)
        yield


@contextlib.contextmanager
def _counted(change: int) -> Iterator[None]:
    _count_busy(change)
    try:
        yield
    finally:
        _count_busy(-change)


def _count_busy(change: int) -> None:
    global _busy_count
    with _busy_lock:
        _busy_count += change


def aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Return zeros that start on a cache line, so that no lanes straddle two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % LINE_BYTES
    return raw[start : start + size].view(dtype).reshape(shape)
