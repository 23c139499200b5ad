"""Settings of the whole process, which the program may choose and a library may not."""

import atexit
import contextlib
import gc
import io
import os
import select
import sys
from collections.abc import Iterator
from typing import Any

from sagecal_cli.cli.signals import catch_signals
from sagecal_cli.core.heap import keep_freed_memory


def prepare_process() -> None:
    """Call this before NumPy is imported."""
    catch_signals()
    # The threads are ours to hand out. Left alone, BLAS starts one per core as it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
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


_has_written_files = False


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
