"""casacore's data files, used without casacore: a `TileFile` of cells, and a `BucketFile` of rows.

That is several times as quick, and leaves the interpreter's lock to other threads. But casacore
does not promise the layout of its files. So one is used only once some of its rows agree with what
casacore reads, and never with SAGECAL_IO=casacore in the environment.
"""

import contextlib
import math
import os
import re
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from io import FileIO
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, warning
from sagecal_cli.io.ms.cells import CELL_TYPES, ROW_COLUMNS, Region, Table, numbers_of, runs_of
from sagecal_cli.kernels.runtime import in_parallel

# A system call takes about as long as moving this much.
_CALL_BYTES = 8192
# Buckets are read this much at a time, which stays in the processor's cache.
_BUCKETS_BYTES = 1 << 20
_BUCKETS_START = 512
_COMPARED_ROWS = 64
_IN_BUCKETS = ROW_COLUMNS | dict.fromkeys(("FIELD_ID", "DATA_DESC_ID"), ROW_COLUMNS["ANTENNA1"])
_TYPE_NAMES = {np.float64: "double", np.int32: "int", np.bool_: "boolean"}
# The bit of a column's options which says that its arrays are in the buckets themselves.
_DIRECT = 1


def is_direct() -> bool:
    """Whether the environment lets us use casacore's data files without going through casacore."""
    way = os.environ.get("SAGECAL_IO") or "direct"
    if way not in ("direct", "casacore"):
        raise InputError(
            f'The environment variable SAGECAL_IO is "{way}".\nSet it to casacore, to do all '
            "reading and writing through casacore, or to direct, which is the default."
        )
    return way == "direct"


def _managers(table: Table) -> list[Any]:
    """Return a table's storage managers, or none if their files are all to be left to casacore."""
    is_plain = table.partnames(False) == [table.name()]
    if is_direct() and is_plain and table.endianformat() == "little":
        with contextlib.suppress(RuntimeError):  # One is damaged, and may never be needed.
            return list(table.getdminfo().values())
    return []


def _warn_of_layout(file: Path, column: str, listener: Listener) -> None:
    ms = str(file.resolve().parent)
    text = (
        f"{ms}: column {column} is not laid out in its file as expected, so it goes "
        "through casacore. That is slower, and gives the same result."
    )
    listener(warning("unknown-tile-layout", text, ms=ms, column=column))


@dataclass(frozen=True)
class TileFile:
    """The file of a column in the simplest tiled storage, which is read and written.

    casacore moves whole tiles. Where rows are stored by baseline, or in no order, each piece has a
    few rows in every tile, so the whole column would be moved once for each piece. It also copies
    each tile twice, and reads it before it overwrites it.

    The file is a sequence of tiles, in the order (row tile, channel tile). A tile is a C array
    (row, chan, corr), of full size at the edges too. Flags take a bit each, the lowest first.
    A *strip* is what one tile holds of one row.
    """

    path: Path
    dtype: np.dtype
    cell_shape: tuple[int, int]
    tile_rows: int
    tile_channels: int
    channel_tiles: int
    strip_bytes: int

    def is_worthwhile(self, region: Region) -> bool:
        """Whether a region's tiles hold much more than the region."""
        runs = region.rows
        spare_rows = len(np.unique(runs[:, 0] // self.tile_rows)) * self.tile_rows
        spare_rows -= 2 * region.shape[0]
        return spare_rows * self.strip_bytes > _CALL_BYTES * len(runs)

    def is_quicker(self, region: Region) -> bool:
        """Whether `is_worthwhile` holds, or the region is whole strips in long runs.

        A column whose cells have another shape than the region's is left for casacore to refuse.
        """
        if self.cell_shape != tuple(region.cell_shape):
            return False
        row_count, chan_count, _ = region.shape
        whole = chan_count == region.cell_shape[0] and chan_count % self.tile_channels == 0
        is_long = row_count * self.strip_bytes > _CALL_BYTES * len(region.rows)
        return (whole and is_long) or self.is_worthwhile(region)

    def agrees(self, table: Table, column: str, rows: Iterable[int], listener: Listener) -> bool:
        """Whether some rows of the file are what casacore reads. If not, tell the listener."""
        found = np.empty((1, *self.cell_shape), self.dtype)
        channels = np.array([[0, self.cell_shape[0]]])
        for row in rows:
            self.get(Region(np.array([[row, 1]]), channels, self.cell_shape), found)
            if found.tobytes() != table.getcell(column, row).tobytes():
                _warn_of_layout(self.path, column, listener)
                return False
        return True

    def get(self, region: Region, values: np.ndarray) -> None:
        with self.path.open("rb", buffering=0) as file:
            for spans, within, place in self._channel_tiles(region):
                target = values[:, place]
                is_as_stored = len(within) == self.tile_channels and self.dtype.kind != "b"
                if is_as_stored and target.flags.c_contiguous and target.dtype == self.dtype:
                    _read_into(file, spans, target.reshape(-1).view(np.uint8).data)
                    continue
                strips = self._read(file, spans, region)
                target[...] = strips if len(within) == self.tile_channels else strips[:, within]

    def put(self, region: Region, values: np.ndarray) -> None:
        with self.path.open("r+b", buffering=0) as file:
            for spans, within, place in self._channel_tiles(region):
                if len(within) == self.tile_channels:
                    strips = np.ascontiguousarray(values[:, place], self.dtype)
                else:
                    strips = self._read(file, spans, region)
                    strips[:, within] = values[:, place]
                raw = np.packbits(strips, bitorder="little") if self.dtype.kind == "b" else strips
                _write(file.fileno(), spans, raw.reshape(-1).view(np.uint8).data)

    def _channel_tiles(self, region: Region) -> Iterator[tuple[list[list[int]], np.ndarray, slice]]:
        """Yield the offset and size of each span of the region's strips in one channel tile.

        With them come the region's channels within that tile, and their place in the region.
        """
        spans, channels = region.rows, numbers_of(region.channels)
        if self.channel_tiles > 1:
            row_tile, row = np.divmod(numbers_of(region.rows), self.tile_rows)
            spans = runs_of(row_tile * self.channel_tiles * self.tile_rows + row)
        for tile in np.unique(channels // self.tile_channels).tolist():
            low = tile * self.tile_channels
            start, stop = channels.searchsorted([low, low + self.tile_channels])
            moved = (spans + np.array([tile * self.tile_rows, 0])) * self.strip_bytes
            yield moved.tolist(), channels[start:stop] - low, slice(start, stop)

    def _read(self, file: FileIO, spans: list[list[int]], region: Region) -> np.ndarray:
        raw = np.empty(region.shape[0] * self.strip_bytes, np.uint8)
        _read_into(file, spans, raw.data)
        shape = region.shape[0], self.tile_channels, region.shape[2]
        cells = np.unpackbits(raw, bitorder="little") if self.dtype.kind == "b" else raw
        return cells.view(self.dtype).reshape(shape)


def _read_into(file: FileIO, spans: list[list[int]], raw: memoryview) -> None:
    done = 0
    for offset, size in spans:
        stop, shift = done + size, offset - done
        while done < stop:
            count = os.preadv(file.fileno(), [raw[done:stop]], done + shift)
            if not count:
                raise RuntimeError(f"{Path(file.name).name} is cut short")
            done += count


def _write(descriptor: int, spans: list[list[int]], raw: memoryview) -> None:
    done = 0
    for offset, size in spans:
        stop, shift = done + size, offset - done
        while done < stop:
            done += os.pwrite(descriptor, raw[done:stop], done + shift)


def tile_file(table: Table, column: str) -> TileFile | None:
    """Return the file of a column that has a TiledColumnStMan to itself, in a plain table."""
    folder = Path(table.name())
    manager = next((m for m in _managers(table) if m["COLUMNS"] == [column]), None)
    if manager is None or manager["TYPE"] != "TiledColumnStMan":
        return None
    cubes = list(manager["SPEC"]["HYPERCUBES"].values())
    if table.coldatatype(column) not in CELL_TYPES:
        return None
    if len(cubes) != 1 or len(cubes[0]["CubeShape"]) not in (2, 3):
        return None
    cube, dtype = cubes[0], np.dtype(CELL_TYPES[table.coldatatype(column)])
    # Cells with one axis, such as those of UVW, count as having one channel.
    whole, tile = (
        np.insert(cube[name], 1, [1] * (3 - len(cube[name]))) for name in ("CubeShape", "TileShape")
    )
    corr_count, tile_channels, tile_rows = tile.tolist()
    _, channel_tiles, row_tiles = (-(-whole // tile)).tolist()
    strip_bits = corr_count * tile_channels * (1 if dtype.kind == "b" else 8 * dtype.itemsize)
    path = folder / f"table.f{manager['SEQNR']}_TSM0"
    as_described = (
        corr_count == whole[0]
        and strip_bits % 8 == 0
        and cube["BucketSize"] == tile_rows * strip_bits // 8
        and path.is_file()
        and path.stat().st_size == row_tiles * channel_tiles * int(cube["BucketSize"])
    )
    if not as_described:
        return None
    shape = int(whole[1]), corr_count
    return TileFile(path, dtype, shape, tile_rows, tile_channels, channel_tiles, strip_bits // 8)


@dataclass(frozen=True, eq=False)
class BucketFile:
    """The file of a StandardStMan, from which the times, stations and UVW are read.

    It is a header and then *buckets* of one size. A bucket holds ``bucket_rows`` rows, column after
    column. Flags take a bit each, the lowest first.

    Attributes
    ----------
    buckets : the number of each bucket in the file, in the order of the rows.
    offsets : where each of the columns that can be read begins in a bucket.
    """

    path: Path
    bucket_bytes: int
    bucket_rows: int
    buckets: np.ndarray
    offsets: Mapping[str, int]

    def get(self, columns: Sequence[str], runs: np.ndarray) -> dict[str, np.ndarray]:
        """Return those of the ``columns`` that it has, unless the runs of rows are too short."""
        names, size = [name for name in columns if name in self.offsets], self.bucket_bytes
        first, within = np.divmod(runs[:, 0], self.bucket_rows)
        counts = -(-(within + runs[:, 1]) // self.bucket_rows)
        if not names or (len(runs) > 1 and counts.sum() * self.bucket_rows > 2 * runs[:, 1].sum()):
            return {}
        numbers = self.buckets[numbers_of(np.column_stack([first, counts]))]
        stored = {name: np.empty((len(numbers), self._width(name)), np.uint8) for name in names}

        def read_some(start: int, stop: int) -> None:
            raw = np.empty((stop - start, size), np.uint8)
            spans = runs_of(numbers[start:stop]) * size + np.array([_BUCKETS_START, 0])
            _read_into(file, spans.tolist(), raw.reshape(-1).data)
            for name, values in stored.items():
                values[start:stop] = raw[:, self.offsets[name] :][:, : values.shape[1]]

        with self.path.open("rb", buffering=0) as file:
            in_parallel(read_some, len(numbers), _BUCKETS_BYTES // size + 1)
        rows: Any = slice(within[0], within[0] + runs[0, 1])
        if len(runs) > 1:
            starts = (counts.cumsum() - counts) * self.bucket_rows + within
            rows = numbers_of(np.column_stack([starts, runs[:, 1]]))
        return {name: self._values(name, raw)[rows] for name, raw in stored.items()}

    def _width(self, column: str) -> int:
        kind, shape = _IN_BUCKETS[column]
        bits = 1 if kind is np.bool_ else 8 * np.dtype(kind).itemsize * math.prod(shape)
        return -(-self.bucket_rows * bits // 8)

    def _values(self, column: str, raw: np.ndarray) -> np.ndarray:
        kind, shape = _IN_BUCKETS[column]
        if kind is np.bool_:
            raw = np.unpackbits(raw, axis=1, count=self.bucket_rows, bitorder="little")
        return raw.view(kind).reshape(-1, *shape)

    def where_agreed(self, table: Table, listener: Listener) -> "BucketFile":
        """Return it with only the columns in which the first and last rows are casacore's."""
        count, offsets = min(_COMPARED_ROWS, table.nrows()), dict(self.offsets)
        for start in {0, table.nrows() - count}:
            for name, values in self.get(list(offsets), np.array([[start, count]])).items():
                if values.tobytes() != table.getcol(name, start, count).tobytes():
                    _warn_of_layout(self.path, name, listener)
                    del offsets[name]
        return replace(self, offsets=offsets)


def bucket_files(table: Table, listener: Listener) -> list[BucketFile]:
    """Return the files of a plain table from which some of `_IN_BUCKETS` can be read.

    If this process has the table open for writing, its files may be out of date.
    """
    found = []
    for manager in _managers(table):
        is_wanted = manager["TYPE"] == "StandardStMan" and _IN_BUCKETS.keys() & manager["COLUMNS"]
        if is_wanted and not table.iswritable():
            # It is for casacore to read a file of another kind, or to say what is wrong with it.
            with contextlib.suppress(OSError, RuntimeError, ValueError, struct.error):
                found.append(_bucket_file(table, manager).where_agreed(table, listener))
    return found


def _bucket_file(table: Table, manager: Mapping[str, Any]) -> BucketFile:
    """Raise ValueError unless each bucket but the last is full, as it is until rows are removed."""
    path = Path(table.name()) / f"table.f{manager['SEQNR']}"
    bucket_bytes, index = _index_of(path)
    # After a magic number, a length and its name, the index has a version, the number of buckets,
    # the rows of one and the number of columns. Then come its free places, which we pass over.
    name, version, count, bucket_rows, _, passed = struct.unpack_from("<12x8s5I", index)
    last_rows, end = _block(index, 36 + passed, "<", "u4" if version == 1 else "u8")
    buckets = _block(index, end, "<", "u4")[0].astype(np.int64)
    expected = np.minimum(np.arange(1, count + 1) * bucket_rows, table.nrows()) - 1
    is_whole = 0 < table.nrows() <= count * bucket_rows and len(buckets) == count
    if not (name == b"SSMIndex" and is_whole and np.array_equal(last_rows, expected)):
        raise ValueError(f"{path} has buckets that are not full")
    return BucketFile(path, bucket_bytes, bucket_rows, buckets, _offsets(table, manager))


def _index_of(path: Path) -> tuple[int, bytes]:
    """Return the size of a bucket, and the manager's indexes of which rows each holds.

    Those fill a chain of buckets, each of which begins with the number of the next, twice.
    """
    with path.open("rb", buffering=0) as file:
        head = struct.unpack("<12x13sI?I16xIiI4xI", file.read(70))
        name, version, is_big_endian, size, count, bucket, offset, length = head
        if (name, version, is_big_endian) != (b"StandardStMan", 3, False):
            raise ValueError(f"{path} has an unknown header")
        parts = []
        for _ in range(count):
            raw = os.pread(file.fileno(), size, _BUCKETS_START + bucket * size)
            parts.append(raw[offset or 8 :])
            (bucket,) = struct.unpack_from(">i", raw, 4)
    return size, b"".join(parts)[:length]


def _offsets(table: Table, manager: Mapping[str, Any]) -> dict[str, int]:
    """Return where the columns of `_IN_BUCKETS` begin, for those that use the first index.

    table.dat lists each column's offset and index behind the manager's name, in the table's order.
    """
    text, name = (Path(table.name()) / "table.dat").read_bytes(), manager["NAME"].encode()
    mark = struct.pack(">I3sII", 3, b"SSM", 2, len(name)) + name
    (found,) = re.finditer(re.escape(mark), text)
    offsets, end = _block(text, found.end(), ">", "u4")
    columns = [column for column in table.colnames() if column in manager["COLUMNS"]]
    listed = zip(columns, offsets.tolist(), _block(text, end, ">", "u4")[0], strict=True)
    return {c: offset for c, offset, index in listed if index == 0 and _is_standard(table, c)}


def _is_standard(table: Table, column: str) -> bool:
    if column not in _IN_BUCKETS:
        return False
    (kind, shape), found = _IN_BUCKETS[column], table.getcoldesc(column, actual=False)
    is_direct_array = found["option"] & _DIRECT and tuple(found.get("shape", ())) == shape
    fits = is_direct_array if shape else "ndim" not in found
    return bool(fits and found["valueType"] == _TYPE_NAMES[kind])


def _block(text: bytes, start: int, order: str, kind: str) -> tuple[np.ndarray, int]:
    """Return a list of numbers as casacore stores it, and where it ends."""
    length, name, count = struct.unpack_from(f"{order}I4x5s4xI", text, start)
    if name != b"Block":
        raise ValueError("a list was expected")
    return np.frombuffer(text, order + kind, count, start + 21), start + length
