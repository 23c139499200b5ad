"""Settings of the whole process, which the program may choose and a library may not.

They are its signals, heap, streams and exit. The module is imported first, and so imports little.

Before a job begins there is nothing to tidy, and the process ends at once. Within a job a signal
becomes KeyboardInterrupt. After it the job's own status stands. A second signal, sent because the
first takes too long, always ends the process at once, which every job survives as it does a kill.
So does half a minute's wait, since an interrupt can leave a lock taken that another thread needs.
"""

import atexit
import contextlib
import gc
import io
import os
import select
import signal
import sys
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any

STOPPED = "Stopped by a signal. Run the same command again to carry on."
# A signal that comes sooner than this is the same one: `timeout` sends it twice.
_REPEAT_S = 1.0
_RETRY_S, _MOST_WAIT_S = 0.05, 30.0
# An exception would leave a module half imported, or be dropped in a callback of LLVM's.
_NOT_INTERRUPTED = ("importlib._bootstrap", "_frozen_importlib", "llvmlite.")

_has_written_files = False
_stage = "before"
_signalled_s: float | None = None


def catch_signals() -> None:
    """Handle both signals, unless the parent has asked for one to be ignored."""
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _on_signal)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Run a job. After a signal, whatever error a library has made of it is KeyboardInterrupt."""
    global _stage
    _stage = "job"
    try:
        yield
    except Exception:
        if _signalled_s is None:
            raise
        raise KeyboardInterrupt from None
    finally:
        _stage = "after"
        if _signalled_s is not None:
            signal.setitimer(signal.ITIMER_REAL, _MOST_WAIT_S)


def _on_signal(number: int, frame: FrameType | None) -> None:
    global _signalled_s
    if _stage == "before" or (_signalled_s and time.monotonic() - _signalled_s > _REPEAT_S):
        _end_at_once()
    if _signalled_s is None and _stage == "job":
        # Python drops an exception that meets a destructor, so it is raised until it takes hold.
        sys.unraisablehook = lambda _: None
        signal.signal(signal.SIGALRM, _interrupt)
        signal.setitimer(signal.ITIMER_REAL, _RETRY_S, _RETRY_S)
    _signalled_s = _signalled_s or time.monotonic()
    _interrupt(number, frame)


def _end_at_once() -> None:
    with contextlib.suppress(OSError):
        os.write(2, f"Error: {STOPPED}\n".encode())
    os._exit(1)


def _interrupt(number: int, frame: FrameType | None) -> None:
    if _signalled_s and time.monotonic() - _signalled_s > _MOST_WAIT_S:
        _end_at_once()
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    while frame and not frame.f_globals.get("__name__", "").startswith(_NOT_INTERRUPTED):
        frame = frame.f_back
    if _stage == "job" and error is None and frame is None:
        raise KeyboardInterrupt


def prepare_process() -> None:
    """Call this before NumPy is imported."""
    catch_signals()
    # The threads are ours to hand out. Left alone, BLAS starts one per core as it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from sagecal_cli.core.heap import keep_freed_memory

    keep_freed_memory()


class _Outlet(io.FileIO):
    """A standard stream that stops no job. After an ``error`` it writes nothing more."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            while self.error is None:
                if (count := super().write(data)) is not None:
                    return count
                select.select([], [self], [])
        except OSError as error:
            self.error = error
        return len(data)


def note_files_written() -> None:
    """Say that the command's results are on disk, and that what it prints is only about them."""
    global _has_written_files
    _has_written_files = True


@contextlib.contextmanager
def safe_streams() -> Iterator[None]:
    """Let standard output and error be closed or full, from the start or from any moment.

    A reader that leaves, as ``head`` does, has what it wanted. Any other loss of standard output
    is reported, and gives status 1 if that output was the command's result.
    """
    # The number of a closed stream would go to the next file, and with it a library's messages.
    while (descriptor := os.open(os.devnull, os.O_RDONLY)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    output, errors = _Outlet(1, "w", closefd=False), _Outlet(2, "w", closefd=False)
    sys.stdout, sys.stderr = (
        io.TextIOWrapper(
            io.BufferedWriter(outlet),
            getattr(before, "encoding", None),
            getattr(before, "errors", "backslashreplace"),
            line_buffering=True,
        )
        for outlet, before in ((output, sys.stdout), (errors, sys.stderr))
    )
    try:
        yield
    except SystemExit as request:
        sys.stdout.flush()
        if output.error and not isinstance(output.error, BrokenPipeError):
            level = "Warning" if _has_written_files else "Error"
            reason = output.error.strerror
            sys.stderr.write(f"{level}: standard output could not be written ({reason}).\n")
            request.code = request.code or int(not _has_written_files)
        raise


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Import quickly: the garbage collector never searches what the block imports."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextlib.contextmanager
def quick_exit() -> Iterator[None]:
    """If the block exits, end the process without taking the libraries apart object by object.

    Threads are still joined, and what the block registered with `atexit` still runs.
    """
    statuses: list[int] = []

    @atexit.register
    def leave() -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):  # Python will report it.
            sys.stdout.flush()
            sys.stderr.flush()
            for status in statuses:
                os._exit(status)

    try:
        yield
    except SystemExit as request:
        if isinstance(request.code, int):
            statuses.append(request.code)
        raise
