"""One writer for each table."""

import contextlib
import errno
import fcntl
import os
import struct
import time
from collections.abc import Callable
from pathlib import Path

from sagecal_cli.core.errors import InputError

# casacore locks byte 0 of table.lock to read or write, and bytes 1 and 2 to show that it has the
# table open. From byte 260 it keeps a length and a summary of the table.
_OUR_BYTE = 1 << 20
SUMMARY_OFFSET = 260
_PATIENCE_S = 1.0
_FLOCK = "hhqqi4x"


class TableLock:
    """Two locks on a table's lock file, both of which end with the process.

    The first belongs to this descriptor and keeps out other jobs of ours. The second is
    casacore's write lock, which makes other programs wait. It belongs to the process, so that
    casacore does not wait for it here, and the system drops it whenever casacore closes the
    table here: hence `renew`.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._descriptor = os.open(folder / "table.lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            if not _soon(lambda: self._take(fcntl.F_OFD_SETLK, _OUR_BYTE) and self.renew()):
                raise _busy(folder, self._descriptor) or _in_use(folder, "another program")
        except BaseException:
            self.close()
            raise

    def _take(self, command: int, byte: int) -> bool:
        try:
            fcntl.fcntl(self._descriptor, command, _request(byte))
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return False
            raise InputError(
                f"{self._folder}: its file system gives no locks ({error.strerror}), so two jobs "
                "could write at once.\nMount it with locking, or copy the data to another disk."
            ) from error
        return True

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


def check_free(folder: Path) -> None:
    """Raise InputError if another of our jobs is writing to the table."""
    with contextlib.suppress(OSError), (folder / "table.lock").open("rb") as file:
        if _holder(file.fileno(), _OUR_BYTE) is not None:
            raise _in_use(folder, "another sagecal-cli job")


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


def _request(byte: int) -> bytes:
    return struct.pack(_FLOCK, fcntl.F_WRLCK, os.SEEK_SET, byte, 1, 0)


def _holder(descriptor: int, byte: int) -> int | None:
    """Return the process that has a lock on a byte: -1 if it is not known, None if none has."""
    kind, *_, pid = struct.unpack(
        _FLOCK, fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, _request(byte))
    )
    return None if kind == fcntl.F_UNLCK else pid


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
