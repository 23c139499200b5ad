"""The shadow through which a table is written, safe from kills, and its locks against other jobs.

A table has one writer, and no reader of the columns that it writes. The locks are on bytes of
casacore's table.lock, far beyond its end: one for the table, and one for each name of a column.
A reader shares the locks of its columns, and a writer has them to itself.
"""

import contextlib
import fcntl
import functools
import math
import os
import re
import shutil
import struct
import tempfile
import time
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, warning
from sagecal_cli.io.ms.cells import Cells, ColumnTable, Region, Table, open_table
from sagecal_cli.io.ms.direct import TileFile, is_direct, tile_file
from sagecal_cli.io.output_files import sync

# casacore locks byte 0 of table.lock to read or write, and bytes 1 and 2 to show that it has the
# table open. From byte 260 it keeps a length and a summary of the table.
_OUR_BYTE = 1 << 20
_SUMMARY_OFFSET = 260
_PATIENCE_S = 1.0
# The system's struct flock: kind, origin, start, length and process.
_FLOCK = struct.Struct("hhqqi4x")
#: Inside a table's folder, while a job is unfinished.
STATE_FOLDER = "sagecal-state"
#: The manager of columns whose cells lie in another table, as after casacore's ``msconcat``.
FORWARDING = "ForwardColumnEngine"
_FOLDER = "table"
# casacore aborts the process if it cannot write its small files. This file keeps room for them.
_RESERVE = "reserve"
_RESERVE_BYTES = 1 << 17
_MANAGER_FILE = re.compile(r"table\.f(\d+)(.*)")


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
                raise _in_use(folder, _user(self._descriptor))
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
        os.pwrite(self._descriptor, summary, _SUMMARY_OFFSET)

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
    if not _soon(lambda: not _is_open_here(folder)):
        raise _open_elsewhere(folder)


def refresh_if_open_here(folder: Path) -> None:
    """casacore shares a table that this process has open, though another may have changed it."""
    if _is_open_here(folder):
        with open_table(folder) as table:
            try:
                if not table.iswritable():
                    table.resync()
            except RuntimeError as error:
                raise _open_elsewhere(folder) from error


def _is_open_here(folder: Path) -> bool:
    return (folder / "table.lock").resolve() in open_files().values()


def _open_elsewhere(folder: Path) -> InputError:
    return InputError(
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


def _lock(descriptor: int, command: int, byte: int, kind: int) -> bool:
    """Lock a byte, or return False if it is taken."""
    try:
        fcntl.fcntl(descriptor, command, _FLOCK.pack(kind, os.SEEK_SET, byte, 1, 0))
    except (BlockingIOError, PermissionError):
        return False
    return True


def _holder(descriptor: int, byte: int, wanted: int = fcntl.F_WRLCK) -> int | None:
    """Return the process whose lock bars the one wanted: -1 if it is not known, None if none."""
    request = _FLOCK.pack(wanted, os.SEEK_SET, byte, 1, 0)
    kind, *_, pid = _FLOCK.unpack(fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, request))
    return None if kind == fcntl.F_UNLCK else pid


def _being_read(folder: Path, column: str) -> InputError:
    return _in_use(folder, f"another sagecal-cli job, which is reading column {column}")


def _user(descriptor: int) -> str:
    """Say who keeps a table's lock."""
    if _holder(descriptor, _OUR_BYTE) is not None:
        return "another sagecal-cli job"
    pid = _holder(descriptor, 0)
    return f"another program (process {pid})" if pid and pid > 0 else "another program"


def _in_use(folder: Path, user: str) -> InputError:
    return InputError(
        f"{folder} is in use by {user}. Nothing was changed in it.\n"
        "Wait until that has ended, and run the command again."
    )


class Shadow:
    """A stand-in for a table, through which casacore can write without a kill harming the table.

    casacore rewrites some small files in place. At every flush it empties and refills the header
    of a tiled column, and when a column is added it updates table.dat and table.lock in two steps.
    A kill or a full disk in between leaves a table that does not open.

    So casacore gets a folder with copies of the small files and links to the large ones. Cells go
    through the links, to their fixed places. A change of structure is made wholly in the folder,
    and becomes part of the table in one rename of table.dat.

    ``table`` is writable. The caller holds the table's lock, and one shadow at a time.
    """

    def __init__(self, path: Path, lock: TableLock, listener: Listener) -> None:
        self._path, self._lock, self._listener = path, lock, listener
        self._folder = path / STATE_FOLDER / _FOLDER
        self._removed: list[Path] = []
        self._blank: list[str] = []
        self._direct: dict[str, TileFile | None] = {}
        self._files: dict[int, list[Path]] = {}
        self._mirror()
        self.table: Table = ColumnTable(
            str(self._folder), readonly=False, ack=False, lockoptions="permanent"
        )

    def _mirror(self) -> None:
        discard(self._path)
        self._folder.mkdir(parents=True)
        (self._folder / "table.lock").write_bytes(self._lock.read())
        files = [file for file in self._path.glob("table.*") if file.name != "table.lock"]
        tiled = {file.name.partition("_")[0] for file in files if "_TSM" in file.name}
        for file in files:
            if file.name in tiled or file.name in ("table.dat", "table.info"):
                shutil.copyfile(file, self._folder / file.name)
            elif file.name != "table.dat_tmp":
                (self._folder / file.name).symlink_to(Path("..", "..", file.name))
        room_bytes = _RESERVE_BYTES + (self._folder / "table.dat").stat().st_size
        (self._folder / _RESERVE).write_bytes(bytes(room_bytes))
        _link_neighbours(self._path)
        with open_table(self._folder) as table:
            self._files = {manager["SEQNR"]: [] for manager in table.getdminfo().values()}
        for file in files:
            match = _MANAGER_FILE.fullmatch(file.name)
            if match and int(match[1]) in self._files:
                self._files[int(match[1])].append(file)
            elif match:  # Left by a change that was cut short. Its name may be used again.
                (self._folder / file.name).unlink()

    def put(self, column: str, region: Region, values: np.ndarray) -> None:
        """Write cells. A column keeps to one way, or casacore's cached tiles would undo some."""
        if column not in self._direct:
            self._direct[column] = self._trusted_file(column, region, values)
        if file := self._direct[column]:
            file.put(region, values)
        else:
            Cells(self.table, region).put(column, values)

    def goes_directly(self, column: str) -> bool:
        """Say whether `put` has found that a column does without casacore."""
        return bool(self._direct.get(column))

    def _trusted_file(self, column: str, region: Region, values: np.ndarray) -> TileFile | None:
        """Return a column's file, if a row that casacore writes turns up where we would put it."""
        file = tile_file(self.table, column)
        if not (file and file.is_quicker(region)):
            return None
        row = int(region.rows[-1].sum()) - 1
        last = Region(np.array([[row, 1]]), region.channels, region.cell_shape)
        Cells(self.table, last).put(column, values[-1:])
        self.table.flush()  # casacore's cached tiles are then clean, and are not written again.
        return file if file.agrees(self.table, column, [row], self._listener) else None

    def remove_column(self, name: str, manager: int) -> None:
        """Remove a column that has a storage manager to itself. Its files go after `publish`."""
        for file in self._files[manager]:
            # casacore would follow the link and delete the table's file.
            (self._folder / file.name).unlink()
            (self._folder / file.name).touch()
            self._removed.append(file)
        self.table.removecols(name)

    def leave_blank(self, name: str) -> None:
        """Promise that nothing is put in a new tiled column before `stage`."""
        self._blank.append(name)

    def sync_column(self, name: str) -> None:
        """Wait until what was flushed of a column is on the disk."""
        for file in self._files[self.table.getdminfo(name)["SEQNR"]]:
            sync(file)

    def stage(self, durable: bool) -> None:
        """Close, and move new columns' files to the table, which does not yet refer to them."""
        if is_direct():
            self._allocate()
        # On closing, casacore would fill a blank column with zeros, and so every column would be
        # written twice. The room that was allocated reads as zeros already.
        numbers = [self.table.getdminfo(name)["SEQNR"] for name in self._blank]
        _silence({file for n in numbers for file in self._folder.glob(f"table.f{n}_TSM*")})
        self.close()
        for file in self._folder.glob("table.f*"):
            match = _MANAGER_FILE.fullmatch(file.name)
            if match and int(match[1]) not in self._files:
                if durable or "_TSM" not in match[2]:
                    sync(file)
                shutil.copymode(self._path / "table.dat", file)
                file.replace(self._path / file.name)
        shutil.copymode(self._path / "table.dat", self._folder / "table.dat")
        sync(self._folder / "table.dat")

    def _allocate(self) -> None:
        """Take the room for new tiled columns here, where a full disk is an ordinary exception."""
        for manager in self.table.getdminfo().values():
            if manager["SEQNR"] in self._files:
                continue
            files = self._folder.glob(f"table.f{manager['SEQNR']}_TSM*")
            in_order = sorted(files, key=lambda file: (len(file.name), file.name))
            cubes = [c for c in manager["SPEC"]["HYPERCUBES"].values() if len(c["CubeShape"])]
            for file, cube in zip(in_order, cubes, strict=False):
                tile_count = math.prod((-(-cube["CubeShape"] // cube["TileShape"])).tolist())
                with file.open("r+b") as opened:
                    os.posix_fallocate(opened.fileno(), 0, tile_count * int(cube["BucketSize"]))

    def remove_replaced(self) -> None:
        for file in self._removed:
            file.unlink(missing_ok=True)

    def close(self) -> None:
        """Flush and close. After a failure, call `abandon`."""
        if self.table is not None:
            (self._folder / _RESERVE).unlink(missing_ok=True)
            self.table.flush()
            self.table.close()
            self.table = None

    def abandon(self, keep_cells: bool) -> None:
        """Close after a failure. Cells that were not flushed are kept if that can be done."""
        if self.table is None:
            return
        drop_unwritten(self._folder)
        with contextlib.ExitStack() as stack:
            # The small files are of no more use, and in memory they need no room on a full disk.
            with contextlib.suppress(OSError):
                spare = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/dev/shm")))
                for file in self._folder.iterdir():
                    if file.is_symlink():
                        (spare / file.name).symlink_to(file.resolve())
                shutil.rmtree(self._folder)
                self._folder.symlink_to(spare)
            if keep_cells:
                with contextlib.suppress(OSError, RuntimeError):
                    return self.close()
            _silence({file for files in self._files.values() for file in files})
            self.close()


def drop_unwritten(folder: Path) -> None:
    """Let a table that is to be thrown away be closed on a full disk.

    casacore always flushes on closing, and aborts the process if that fails. So the files that it
    has open in the folder are swapped for /dev/null, and emptied to make room for the others.
    """
    own = {
        file
        for file in open_files().values()
        if file.parent == folder and _MANAGER_FILE.fullmatch(file.name)
    }
    _silence(own)
    for file in own:
        with contextlib.suppress(OSError):
            os.truncate(file, 0)


def forwarded(path: Path) -> list[tuple[str, Path]]:
    """Return each forwarded column of a plain table, with each table on the way to its cells."""
    if FORWARDING.encode() not in (path / "table.dat").read_bytes():
        return []
    with open_table(path) as table:
        managers = [m for m in table.getdminfo().values() if m["TYPE"] == FORWARDING]
    found = []
    for manager in managers:
        pending = [manager["SPEC"]["FORWARDTABLE"]]
        while pending:
            name = pending.pop()
            with open_table(name) as table:
                pending += [part for part in table.partnames(False) if part != table.name()]
            found += [(column, Path(name)) for column in manager["COLUMNS"]]
    return found


def _link_neighbours(path: Path) -> None:
    """Let the shadow find the tables that columns are forwarded to: casacore looks beside it."""
    for source in {source for _, source in forwarded(path)}:
        if source.is_relative_to(path.parent):
            link = path / STATE_FOLDER / source.relative_to(path.parent).parts[0]
            if not link.is_symlink():
                link.symlink_to(Path("..", "..", link.name))


def _silence(files: set[Path]) -> None:
    """Send whatever this process still writes to some open files to /dev/null."""
    if files:
        with Path(os.devnull).open("r+b") as null:
            for descriptor, file in open_files().items():
                if file in files:
                    os.dup2(null.fileno(), descriptor, inheritable=False)


def publish(path: Path, lock: TableLock) -> None:
    """Give a table the structure that its shadow has staged, if it does not have it yet."""
    folder = path / STATE_FOLDER / _FOLDER
    if (folder / "table.dat").exists():
        # casacore refuses a summary that disagrees with table.dat, but does without one.
        lock.put_summary(bytes(4))
        (folder / "table.dat").replace(path / "table.dat")
        lock.put_summary((folder / "table.lock").read_bytes()[_SUMMARY_OFFSET:])
        sync(path)


def discard(path: Path) -> None:
    """Remove a table's shadow."""
    for neighbour in (path / STATE_FOLDER).glob("*"):
        if neighbour.is_symlink():
            neighbour.unlink()
        elif neighbour.is_dir() and not neighbour.name.startswith("job-"):
            shutil.rmtree(neighbour)  # The shadow, or a link that a copying program has followed.
