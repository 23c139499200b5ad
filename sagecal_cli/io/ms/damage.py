"""Noticing a copy that was cut short, on which casacore would crash rather than complain."""

import contextlib
import struct
from pathlib import Path

from sagecal_cli.core.errors import InputError

# A StandardStMan file is a header and then buckets of one size. After the manager's name the
# header has a version, from version 3 a byte for the byte order, and the buckets' size and count.
_NAME = b"StandardStMan"
_NAME_OFFSET = 12
_HEADER_BYTES = 512


def check_whole(path: Path) -> None:
    """Raise InputError if a StandardStMan file of a table is shorter than its header says."""
    for file in path.glob("table.f*[0-9]"):
        with contextlib.suppress(OSError), file.open("rb") as opened:
            if file.stat().st_size < _promised_bytes(opened.read(64)):
                raise InputError(
                    f"{path}: its file {file.name} is cut short, as by an unfinished copy.\n"
                    "Copy the Measurement Set again."
                )


def _promised_bytes(head: bytes) -> int:
    if len(head) < 64 or not head.startswith(_NAME, _NAME_OFFSET):
        return 0
    order = ">" if head[_NAME_OFFSET - 1] else "<"
    start = _NAME_OFFSET + len(_NAME)
    (version,) = struct.unpack_from(f"{order}I", head, start)
    size, count = struct.unpack_from(f"{order}II", head, start + 4 + (version >= 3))
    return _HEADER_BYTES + size * count if version <= 3 else 0
