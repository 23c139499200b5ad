"""How kernels are compiled, cached on disk and spread over threads.

Kernels release the interpreter's lock and are spread over an ordinary thread pool. They compile
faster than Numba's parallel loops, do not spin on a busy node, and can run while another thread
is inside casacore.
"""

import contextlib
import functools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic

try:
    from sagecal_cli.kernels.cache import cached, load_all
    from sagecal_cli.kernels.linking import SelfContained
except ImportError:  # The parts of Numba that are not public are not as we know them.
    USES_PUBLIC_CACHE = True
else:
    USES_PUBLIC_CACHE = False

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
Call = Callable[[Callable[[], Result | None]], Result]
#: Unsigned indices need no test for wrapping round.
Index = int | np.uint64

# Every fast-math licence except the two that assume there is no NaN or infinity.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}

_unloaded: deque[Any] = deque()
_pool: ThreadPoolExecutor | None = None
_thread_count = 1
# The threads that are at work, the caller's own among them.
_busy_count = 1
_busy_lock = threading.Lock()
_this_thread = threading.local()


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use, and keep the machine code on disk."""
    if USES_PUBLIC_CACHE:
        try:
            return numba.njit(cache=True, **_OPTIONS)(function)
        except RuntimeError:  # No folder is writable.
            return numba.njit(**_OPTIONS)(function)
    dispatcher = cached(numba.njit(pipeline_class=SelfContained, **_OPTIONS)(function))
    _unloaded.append(dispatcher)
    return dispatcher


def load_kernels() -> None:
    """Load the cached kernels that have been imported, so that no thread has to wait for one."""
    with contextlib.suppress(IndexError):
        while not USES_PUBLIC_CACHE:
            load_all(_unloaded.popleft())


def inlined(function: Function) -> Function:
    """Compile a helper into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def called(function: Function) -> Function:
    """Compile a helper that begins with `keep_apart`, and takes only borrowed arrays."""
    return numba.njit(forceinline=False, no_cpython_wrapper=True, **_OPTIONS)(function)


@intrinsic
def keep_apart(context: Any) -> Any:
    """Call this in a helper that must not be inlined, so that its loops have all the registers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add("noinline")
        return context.get_dummy_value()

    return numba.types.none(), generate


@intrinsic
def use_wide_vectors(context: Any) -> Any:
    """Call this in a kernel to let its loops use 512-bit registers, where the CPU has them.

    LLVM otherwise stops at 256 bits on Intel processors.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # llvmlite's own add() takes only the attributes that it knows.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.types.none(), generate


@contextlib.contextmanager
def on_first_compile(callback: Callable[[], None]) -> Iterator[None]:
    """Call ``callback`` once if, within the block, a kernel is not found in the cache."""
    pending = [callback]

    class Watcher(event.Listener):
        def on_start(self, _: Any) -> None:
            if pending:
                pending.pop()()

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Watcher()):
        yield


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
    Calls may be nested.
    """
    starts = iter(range(0, count, grain))
    helpers: list[Future[None]] = []

    def help_out() -> None:
        while _busy_count <= _thread_count and (start := next(starts, None)) is not None:
            work(start, min(start + grain, count))

    try:
        for start in starts:
            stop_if_abandoned()
            later_ranges = (count - start - 1) // grain
            while _pool and _busy_count < _thread_count and len(helpers) < later_ranges:
                _count_busy(1)
                helpers.append(_pool.submit(help_out))
                helpers[-1].add_done_callback(lambda _: _count_busy(-1))
            work(start, min(start + grain, count))
    finally:
        for _ in starts:  # After an error or Ctrl-C, leave nothing for the other threads.
            pass
        running = [helper for helper in helpers if not helper.cancel()]
        if running:
            wait(running)
    for helper in running:
        helper.result()


def overlapped(calls: Iterable[Call[Result]], at_once: int) -> Generator[Result, None, None]:
    """Yield the results of ``calls`` in order, with up to ``at_once`` begun and not yet done with.

    Each call is given a function that waits for the result of the one before, or None for the
    first. On closing, calls that are still running are abandoned.
    """
    abandoned = threading.Event()
    executor = ThreadPoolExecutor(at_once, "call", setattr, (_this_thread, "abandoned", abandoned))
    pending: deque[Future[Result]] = deque()
    latest: Future[Any] = Future()
    latest.set_result(None)

    def run(call: Call[Result], before: Callable[[], Result | None]) -> Result:
        with _counted(1):
            return call(before)

    try:
        for call in calls:
            before = functools.partial(_awaited, latest)
            if at_once == 1:
                latest = Future()
                latest.set_result(call(before))
            else:
                latest = executor.submit(run, call, before)
            pending.append(latest)
            if len(pending) == at_once:
                yield _awaited(pending.popleft())
        while pending:
            yield _awaited(pending.popleft())
    finally:
        abandoned.set()
        executor.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """Raise CancelledError within a call of `overlapped` whose result is no longer wanted."""
    abandoned = getattr(_this_thread, "abandoned", None)
    if abandoned is not None and abandoned.is_set():
        raise CancelledError


def _awaited(future: Future[Result]) -> Result:
    with _counted(-1):
        return future.result()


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
