"""Output files: what is at a name already, and replacing it whole or not at all."""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path

from sagecal_cli.core.errors import (
    InputError,  # Each kind is named as messages name it.
    SagecalError,
)

SOLUTIONS, SUMMARY, PAGE = "solutions", "a summary", "a web page"
CATALOGUE, DIRECTIONS, MODES = "a catalogue", "clusters or regions", "a shapelet's modes"
FITS, PNG, LOG, FOLDER = "a FITS file", "a PNG picture", "a log", "a folder"
TEXT, BINARY = "other text", "data of another kind"

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_STARTS = {
    rb"(\xef\xbb\xbf)?# solution file": SOLUTIONS,
    rb'\s*\{\s*"format_version"': SUMMARY,
    rb"(?is)\s*<html>.{0,200}mdltype": CATALOGUE,  # Tigger's own format.
    rb"(?i)\s*<(!doctype )?html": PAGE,
    rb"SIMPLE  =": FITS,
    rb"\x89PNG": PNG,
    rb"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ": LOG,
    rb"Type = .*\nSubType = ": "a table's description",
}
_HEAD_BYTES = 4096
#: Where a job keeps its state, within a Measurement Set.
_OWN_NAMES = ("sagecal-state", "sagecal-undo", "sagecal-pending.json")


@contextlib.contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, and move what was written there into place."""
    target = path.resolve()
    temporary = temporary_beside(target)
    try:
        yield temporary
        sync(temporary)
        temporary.replace(target)
        sync(target.parent)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise SagecalError(
            f"{path}: could not be written ({reason}).\n"
            "Check that its folder exists, is writable and has room, and run the command again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink(missing_ok=True)


def temporary_beside(path: Path) -> Path:
    """Return a hidden name that no other job uses, and clear what killed jobs left for ``path``.

    The name holds the machine and the process, so that only the files of dead ones are removed.
    """
    place = zlib.crc32(os.fsencode(f"{os.uname().nodename} {path.name}"))
    start = f".{path.stem[:32]}.partial-{place:08x}-"
    with contextlib.suppress(OSError):
        for name in os.listdir(path.parent):  # noqa: PTH208 (far quicker in a large folder)
            process = name.startswith(start) and re.match(r"\d+", name[len(start) :])
            if process and not Path("/proc", process[0]).exists():
                left = path.with_name(name)
                shutil.rmtree(left) if left.is_dir() else left.unlink()
    return path.with_name(f"{start}{os.getpid()}-{os.urandom(4).hex()}{path.suffix[:16]}")


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of files, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def content_digest(path: Path) -> str:
    """Return the SHA-256 of a file, which is read again only if it has changed."""
    status = path.stat()
    return _digest(path.absolute(), status.st_ino, status.st_size, status.st_ctime_ns)


@functools.lru_cache(16)
def _digest(path: Path, *state: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def kind_of(path: Path) -> str | None:
    """Return what a regular file holds, by its content, or None if it is empty."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head.strip():
        return None
    if head.startswith(HDF5_SIGNATURE):
        # The usual name of a solution set spares most jobs the slow import of h5py.
        return SOLUTIONS if b"sol000\0" in head or _may_be_h5parm(path) else BINARY
    known = (kind for start, kind in _STARTS.items() if re.match(start, head))
    return next(known, None) or _kind_of_text(path, BINARY if b"\0" in head else TEXT)


def _may_be_h5parm(path: Path) -> bool:
    """Say whether some group holds a table of solutions. A damaged file has nothing to lose."""
    import h5py

    def groups(parent: h5py.Group) -> list[h5py.Group]:
        return [item for item in parent.values() if isinstance(item, h5py.Group)]

    try:
        with h5py.File(path, "r", locking=False) as file:
            return not len(file) or any(
                "antenna" in solset or any("val" in table for table in groups(solset))
                for solset in groups(file)
            )
    except OSError:
        return True


def _kind_of_text(path: Path, otherwise: str) -> str:
    from sagecal_cli.io.catalogues.foreign import identify
    from sagecal_cli.io.catalogues.read import GROUPINGS, format_of
    from sagecal_cli.io.catalogues.shapelets import read_shapelet
    from sagecal_cli.io.catalogues.text import TextFile

    try:
        read_shapelet(path)
    except InputError:
        pass
    else:
        return MODES
    try:
        file = TextFile(path)
    except InputError:
        return BINARY
    if otherwise == TEXT and identify(path):  # In a format that is not read.
        return CATALOGUE
    format = format_of(file)
    return DIRECTIONS if format in GROUPINGS else CATALOGUE if format else otherwise


def owning_table(path: Path) -> Path | None:
    """Return the table that an absolute path is a part of, whether or not the part exists yet.

    Other names in a table's folder are free: DP3 keeps its solutions in ``obs.ms/instrument.h5``.
    """
    parts = [part for part in (path, *path.parents) if os.path.isfile(part.parent / "table.dat")]  # noqa: PTH113 (Path.is_file fails on a long name)
    for part in reversed(parts):
        is_subtable = os.path.isfile(part / "table.dat")  # noqa: PTH113
        if is_subtable or part.name.startswith("table.") or part.name in _OWN_NAMES:
            return part.parent
    return None
