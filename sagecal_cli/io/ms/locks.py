"""One writer for each table, and no reader of the columns that it writes.

The locks are on bytes of casacore's table.lock, far beyond its end: one for the table, and one for
each name of a column. A reader shares the locks of its columns, and a writer has them to itself.
"""

import contextlib
import fcntl
import functools
import os
import struct
import time
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, warning

# casacore locks byte 0 of table.lock to read or write, and bytes 1 and 2 to show that it has the
# table open. From byte 260 it keeps a length and a summary of the table.
_OUR_BYTE = 1 << 20
SUMMARY_OFFSET = 260
_PATIENCE_S = 1.0
_FLOCK = "hhqqi4x"


class TableLock:
    """A writer's locks on a table and its output ``columns``, which end with the process.

    Ours belong to this descriptor and keep out other jobs of ours. One more is
    casacore's write lock, which makes other programs wait. It belongs to the process, so that
    casacore does not wait for it here, and the system drops it whenever casacore closes the
    table here: hence `renew`.
    """

    def __init__(self, folder: Path, columns: Iterable[str] = ()) -> None:
        self._folder = folder
        self._descriptor = os.open(folder / "table.lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if not _soon(lambda: self._take(fcntl.F_OFD_SETLK, _OUR_BYTE) and self.renew()):
                raise _busy(folder, self._descriptor) or _in_use(folder, "another program")
            for name in columns:
                if not _soon(functools.partial(self._take, fcntl.F_OFD_SETLK, _byte_of(name))):
                    raise _being_read(folder, name)
        except BaseException:
            self.close()
            raise

    def _take(self, command: int, byte: int) -> bool:
        try:
            return _lock(self._descriptor, command, byte, fcntl.F_WRLCK)
        except OSError as error:
            raise InputError(
                f"{self._folder}: its file system gives no locks ({error.strerror}), so two jobs "
                "could write at once.\nMount it with locking, or copy the data to another disk."
            ) from error

    def renew(self) -> bool:
        return self._take(fcntl.F_SETLK, 0)

    def read(self) -> bytes:
        return os.pread(self._descriptor, os.fstat(self._descriptor).st_size, 0)

    def put_summary(self, summary: bytes) -> None:
        os.pwrite(self._descriptor, summary, SUMMARY_OFFSET)

    def close(self) -> None:
        if self._descriptor >= 0:
            descriptor, self._descriptor = self._descriptor, -1
            os.close(descriptor)


class ReadLocks:
    """A reader's locks. They need no permission to write, and are done without where the file
    system gives none, since no job of ours can write there."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._files: dict[Path, BinaryIO] = {}

    def share(self, folder: Path, column: str | None) -> None:
        """Keep jobs from writing to a column, or with None to any. Refuse if one is doing so."""
        byte = _OUR_BYTE if column is None else _byte_of(column)
        with contextlib.suppress(OSError):
            if folder not in self._files:
                self._files[folder] = (folder / "table.lock").open("rb", buffering=0)
                self._warn_of_other_programs(folder)
            descriptor = self._files[folder].fileno()
            if not _soon(lambda: _lock(descriptor, fcntl.F_OFD_SETLK, byte, fcntl.F_RDLCK)):
                doing = f", which is writing column {column}" if column else ""
                raise _in_use(folder, f"another sagecal-cli job{doing}")

    def _warn_of_other_programs(self, folder: Path) -> None:
        """casacore's lock names no column, and an idle session may keep it, so it refuses none."""
        descriptor = self._files[folder].fileno()
        pid = _holder(descriptor, 0, fcntl.F_RDLCK)
        is_ours = _holder(descriptor, _OUR_BYTE, fcntl.F_RDLCK) is not None
        if pid not in (None, os.getpid()) and not is_ours:
            text = (
                f"{folder}: another program (process {pid}) has it locked for writing. If that "
                "changes the data while they are read, the result is wrong."
            )
            self._listener(warning("locked-by-other-program", text, ms=str(folder), process=pid))

    def release(self, folders: Iterable[Path] | None = None) -> None:
        """Let go of some tables, or of all."""
        for folder in set(self._files).intersection(self._files if folders is None else folders):
            self._files.pop(folder).close()


def check_free(folder: Path, columns: Iterable[str] = ()) -> None:
    """Raise InputError if another of our jobs is writing to the table, or reading ``columns``."""
    with contextlib.suppress(OSError), (folder / "table.lock").open("rb") as file:
        if _holder(file.fileno(), _OUR_BYTE, fcntl.F_RDLCK) is not None:
            raise _in_use(folder, "another sagecal-cli job")
        for name in columns:
            if _holder(file.fileno(), _byte_of(name)) is not None:
                raise _being_read(folder, name)


def check_closed_here(folder: Path) -> None:
    """Raise InputError if this process has the table open: casacore would keep a stale copy."""
    if not _soon(lambda: (folder / "table.lock").resolve() not in open_files().values()):
        raise InputError(
            f"{folder} is open elsewhere in this Python process.\n"
            "Close every casacore table of it, selections included, and try again."
        )


def open_files() -> dict[int, Path]:
    """Return the file behind each of this process's descriptors."""
    found = {}
    for link in Path("/proc/self/fd").glob("*"):
        with contextlib.suppress(OSError):
            found[int(link.name)] = link.readlink()
    return found


def _soon(is_free: Callable[[], bool]) -> bool:
    """Give another process or thread a moment to let go, and say whether it did."""
    deadline = time.monotonic() + _PATIENCE_S
    while not is_free():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.05)
    return True


def _byte_of(column: str) -> int:
    # Below 2 GiB, which is all that some network file systems can lock.
    return _OUR_BYTE + 1 + zlib.crc32(os.fsencode(column)) % (1 << 30)


def _request(byte: int, kind: int) -> bytes:
    return struct.pack(_FLOCK, kind, os.SEEK_SET, byte, 1, 0)


def _lock(descriptor: int, command: int, byte: int, kind: int) -> bool:
    """Lock a byte, or return False if it is taken."""
    try:
        fcntl.fcntl(descriptor, command, _request(byte, kind))
    except (BlockingIOError, PermissionError):
        return False
    return True


def _holder(descriptor: int, byte: int, wanted: int = fcntl.F_WRLCK) -> int | None:
    """Return the process whose lock bars the one wanted: -1 if it is not known, None if none."""
    kind, *_, pid = struct.unpack(
        _FLOCK, fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, _request(byte, wanted))
    )
    return None if kind == fcntl.F_UNLCK else pid


def _being_read(folder: Path, column: str) -> InputError:
    return _in_use(folder, f"another sagecal-cli job, which is reading column {column}")


def _busy(folder: Path, descriptor: int) -> InputError | None:
    if _holder(descriptor, _OUR_BYTE) is not None:
        return _in_use(folder, "another sagecal-cli job")
    pid = _holder(descriptor, 0)
    return _in_use(folder, f"another program (process {pid})") if pid and pid > 0 else None


def _in_use(folder: Path, user: str) -> InputError:
    return InputError(
        f"{folder} is in use by {user}. Nothing was changed in it.\n"
        "Wait until that has ended, and run the command again."
    )
