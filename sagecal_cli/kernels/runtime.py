"""How kernels are compiled, cached on disk and spread over threads.

Kernels release the interpreter's lock and are spread over an ordinary thread pool. They compile
faster than Numba's parallel loops, do not spin on a busy node, and can run while another thread
is inside casacore.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic

from sagecal_cli.kernels.cache import cache_for

Function = TypeVar("Function", bound=Callable[..., Any])
#: Unsigned indices need no test for wrapping round.
Index = int | np.uint64

# Every fast-math licence except the two that assume there is no NaN or infinity.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}

_pool: ThreadPoolExecutor | None = None
_thread_count = 1
_this_thread = threading.local()


def kernel(function: Function) -> Function:
    """Compile ``function`` on first use, and keep the machine code on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = cache_for(function)
    return dispatcher


def inlined(function: Function) -> Function:
    """Compile a helper into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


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
    that each call writes only its own items. Calls may be nested.
    """
    starts = iter(range(0, count, grain))
    abandoned = getattr(_this_thread, "abandoned", None)

    def drain() -> None:
        try:
            for start in starts:
                if abandoned is not None and abandoned.is_set():
                    raise CancelledError
                work(start, min(start + grain, count))
        finally:
            for _ in starts:  # After an error or Ctrl-C, leave nothing for the other threads.
                pass

    helper_count = min(_thread_count, -(-count // grain)) - 1
    helpers = [_pool.submit(drain) for _ in range(helper_count)] if _pool else []
    try:
        drain()
    finally:
        running = [helper for helper in helpers if not helper.cancel()]
        wait(running)
    for helper in running:
        helper.result()


@contextlib.contextmanager
def background() -> Iterator[Callable[..., Future[Any]]]:
    """Yield a function that starts a call on one other thread, and returns its future.

    On leaving, a call that is still running is abandoned at its next `in_parallel` range.
    """
    abandoned = threading.Event()
    executor = ThreadPoolExecutor(1, "background", setattr, (_this_thread, "abandoned", abandoned))
    try:
        yield executor.submit
    finally:
        abandoned.set()
        executor.shutdown(cancel_futures=True)
