"""Files of entries that are read back whole or not at all.

An entry is a flat dict of arrays and JSON values. On disk it is its length and CRC-32, a line of
JSON, and the arrays' bytes. Reading stops at the first entry that is cut short or damaged.
"""

import json
import os
import struct
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from sagecal_cli.core.errors import InputError

Entry = dict[str, Any]

_VERSION = 1
_ONE_WRITE_BYTES = 1 << 20
_FRAME = struct.Struct("<QI")


def _encode(entry: Mapping[str, Any]) -> list[Any]:
    arrays = {name: value for name, value in entry.items() if isinstance(value, np.ndarray)}
    head = {
        "version": _VERSION,
        "values": {name: value for name, value in entry.items() if name not in arrays},
        "arrays": [(name, array.dtype.str, array.shape) for name, array in arrays.items()],
    }
    parts: list[Any] = [json.dumps(head, default=np.generic.item).encode() + b"\n"]
    parts += [array.ravel().view(np.uint8) for array in arrays.values()]
    crc = 0
    for part in parts:
        crc = zlib.crc32(part, crc)
    return [_FRAME.pack(sum(len(part) for part in parts), crc), *parts]


def _read_entry(file: BinaryIO) -> Entry | None:
    frame = file.read(_FRAME.size)
    size, crc = _FRAME.unpack(frame) if len(frame) == _FRAME.size else (0, 0)
    if not 0 < size <= os.fstat(file.fileno()).st_size - file.tell():
        return None
    body = file.read(size)
    if zlib.crc32(body) != crc:
        return None
    offset = body.index(b"\n") + 1
    head = json.loads(body[:offset])
    if head["version"] != _VERSION:
        raise InputError(
            f"{file.name} was written by a newer sagecal-cli.\nFinish the job with that version."
        )
    entry = head["values"]
    for name, kind, shape in head["arrays"]:
        array = np.frombuffer(body, kind, int(np.prod(shape)), offset)
        entry[name], offset = array.reshape(shape).copy(), offset + array.nbytes
    return entry


def read_entries(path: Path, offset: int = 0) -> Iterator[tuple[range, Entry]]:
    """Yield the entries from ``offset`` on, each with the bytes that it takes."""
    if path.exists():
        with path.open("rb") as file:
            file.seek(offset)
            while (entry := _read_entry(file)) is not None:
                place, offset = range(offset, file.tell()), file.tell()
                yield place, entry


class Journal:
    """A file to which entries are added. Whatever lies beyond ``length`` bytes is dropped."""

    def __init__(self, path: Path, length: int = 0) -> None:
        self.path, self._length = path, length
        self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        os.ftruncate(self._descriptor, length)

    def append(self, entry: Mapping[str, Any]) -> int:
        """Add an entry and return its offset. After a failure the next one takes its place."""
        start = end = self._length
        parts = _encode(entry)
        if sum(len(part) for part in parts) < _ONE_WRITE_BYTES:
            parts = [b"".join(parts)]
        for part in parts:
            view = memoryview(part)
            while view:
                written = os.pwrite(self._descriptor, view, end)
                view, end = view[written:], end + written
        self._length = end
        return start

    def replace(self, entry: Mapping[str, Any]) -> None:
        """Make ``entry`` the first. A kill may leave neither it nor the one that was there."""
        self._length = 0
        self.append(entry)

    def clear(self) -> None:
        os.ftruncate(self._descriptor, 0)
        self._length = 0

    def sync(self) -> None:
        os.fdatasync(self._descriptor)

    def close(self) -> None:
        if self._descriptor >= 0:
            descriptor, self._descriptor = self._descriptor, -1
            os.close(descriptor)
