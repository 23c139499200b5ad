"""Moving cells between memory and a casacore table: through casacore, or straight to its file.

Here a *cell* is casacore's: what one column holds in one row. A *tile* is its storage tile.
"""

import contextlib
import ctypes
import errno
import functools
import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import Listener, warning

Table = Any

#: The columns with one value, or a few, in each row: type, and shape of a cell.
ROW_COLUMNS: dict[str, tuple[type, tuple[int, ...]]] = {
    "TIME": (np.float64, ()),
    "INTERVAL": (np.float64, ()),
    "ANTENNA1": (np.int32, ()),
    "ANTENNA2": (np.int32, ()),
    "FLAG_ROW": (np.bool_, ()),
    "UVW": (np.float64, (3,)),
}
CELL_TYPES: dict[str, type] = {
    "complex": np.complex64,
    "dcomplex": np.complex128,
    "float": np.float32,
    "double": np.float64,
    "boolean": np.bool_,
}
# With shorter runs, one call on a selection of the rows beats a call for each run.
_SHORTEST_RUN = 64
_CACHE_MIB = 16
# StandardStMan keeps a few dozen rows of all its columns in each bucket.
_CACHED_BUCKETS = 256
_ROWS_PER_BUCKET = 16
# A system call takes about as long as moving this much.
_CALL_BYTES = 8192
_being_written: ContextVar[tuple[Path, Path | None]] = ContextVar("being_written")


class ColumnTable(tables.table):
    """A table without access by row, which `close` therefore closes at once.

    python-casacore's row object keeps the files open for as long as anything refers to it, as a
    frame does that a profiler has sampled. Every Dask worker runs such a profiler.
    """

    def _makerow(self) -> None:
        pass


def open_table(path: Path | str) -> Table:
    """Open a table for reading, in a way that neither waits for a writer nor blocks one."""
    try:
        return ColumnTable(str(path), ack=False, lockoptions="usernoread")
    except RuntimeError as error:
        raise InputError(
            f"{path}: casacore cannot open this table ({error}).\n"
            "Check that it is complete and that you may read it."
        ) from error


@contextlib.contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn casacore's failures into a message about ``what``."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path}, {what}: cannot be read ({error}).\n"
            "The Measurement Set is incomplete or damaged there: repair it, or use another copy."
        ) from error


@contextlib.contextmanager
def writing(path: Path, scratch: Path | None = None) -> Iterator[None]:
    """Turn the failures of casacore and of the system into a message.

    casacore finishes its small files in destructors, from which no exception can get out: C++
    aborts the process instead. If that happens here, ``scratch`` is removed, the message goes to
    `sys.excepthook`, and the process ends with status 1. To the data it is a kill like any other.
    """
    _catch_termination()
    token = _being_written.set((path, scratch))
    try:
        yield
    except (OSError, RuntimeError) as error:
        # casacore reports a write that the disk cut short with the text of no error at all.
        reason = str(error).replace(f": {os.strerror(0)}", f": {os.strerror(errno.ENOSPC)}")
        raise _not_written(path, reason) from error
    finally:
        _being_written.reset(token)


def _not_written(path: Path, reason: str) -> SagecalError:
    full = any(os.strerror(code) in reason for code in (errno.ENOSPC, errno.EDQUOT))
    remedy = "Free some disk space" if full else "Check the disk's space and permissions"
    return SagecalError(
        f"{path}: could not be written ({reason}).\n"
        f"{remedy}, and run the same command again: it carries on where it stopped."
    )


@functools.cache
def _catch_termination() -> object:
    """Give C++ a handler by std::set_terminate, and return it so that it is kept."""
    handler_type = ctypes.CFUNCTYPE(None)

    @handler_type
    def terminate() -> None:
        if not (place := _being_written.get(None)):
            return previous()
        try:
            path, scratch = place
            if scratch:
                shutil.rmtree(scratch, ignore_errors=True)
            error = _not_written(path, "casacore could not finish a file, as on a full disk")
            sys.excepthook(type(error), error, None)
        finally:
            os._exit(SagecalError.exit_status)

    with contextlib.suppress(OSError):  # casacore was built with another C++ library.
        set_terminate = ctypes.CDLL("libstdc++.so.6")["_ZSt13set_terminatePFvvE"]
        set_terminate.restype = handler_type
        previous = set_terminate(terminate)
    return terminate


def limit_cache(table: Table, column: str) -> None:
    """Keep casacore from caching a whole tiled column when only some channels are asked for."""
    with contextlib.suppress(RuntimeError):  # The column is not tiled.
        table.setmaxcachesize(column, _CACHE_MIB)


def cache_buckets(table: Table) -> None:
    """Let casacore keep enough of the columns with a value in each row for `Cells.get_rows`."""
    with contextlib.suppress(RuntimeError):  # It only saves time.
        for manager in table.getdminfo().values():
            if manager["TYPE"] == "StandardStMan" and "TIME" in manager["COLUMNS"]:
                most = max(2, (_CACHE_MIB << 18) // manager["SPEC"]["BUCKETSIZE"])
                table.setdmprop("TIME", {"MaxCacheSize": min(_CACHED_BUCKETS, most)})


def has_cell(table: Table, column: str, row: int) -> bool:
    """Whether a cell of an array column holds any values."""
    return table.iscelldefined(column, row) and table.getcell(column, row).size > 0


def runs_of(numbers: np.ndarray) -> np.ndarray:
    """Return int64 (run, 2): the first number and the length of each consecutive run."""
    return merge_runs(np.column_stack([numbers, np.ones(len(numbers), np.int64)]))


def merge_runs(runs: np.ndarray) -> np.ndarray:
    """Join each run to the one before it, where it carries on from that one."""
    if len(runs) == 1:
        return runs
    firsts = np.flatnonzero(np.append(True, runs[1:, 0] != runs[:-1, 0] + runs[:-1, 1]))
    return np.column_stack([runs[firsts, 0], np.add.reduceat(runs[:, 1], firsts)])


def numbers_of(runs: np.ndarray) -> np.ndarray:
    """The inverse of `runs_of`."""
    offsets = runs[:, 0] - (np.cumsum(runs[:, 1]) - runs[:, 1])
    return np.repeat(offsets, runs[:, 1]) + np.arange(runs[:, 1].sum())


@dataclass(frozen=True, eq=False)
class Region:
    """Runs of rows by runs of stored channels, all with cells of ``cell_shape`` (chan, corr)."""

    rows: np.ndarray
    channels: np.ndarray
    cell_shape: tuple[int, int]

    @functools.cached_property
    def shape(self) -> tuple[int, int, int]:
        return int(self.rows[:, 1].sum()), int(self.channels[:, 1].sum()), self.cell_shape[1]


class Cells:
    """A region of one table."""

    def __init__(self, table: Table, region: Region) -> None:
        self._table, self._region, runs = table, region, region.rows
        if len(runs) > 4 and region.shape[0] < _SHORTEST_RUN * len(runs):
            self._table = table.selectrows(numbers_of(runs))
            runs = np.array([[0, region.shape[0]]])
        self._runs = list(_with_places(runs))

    def get(self, column: str, values: np.ndarray, ragged: bool) -> None:
        """Fill ``values``, which is C-contiguous and has the column's type.

        ``ragged`` says that the column does not fix the shape of its cells.
        """
        if ragged:
            self._check_shapes(
                column, self._region.cell_shape if values.ndim == 3 else values.shape[1:]
            )
        whole = values.ndim < 3 or values.shape[1] == self._region.cell_shape[0]
        for start, count, rows in self._runs:
            if whole:
                self._table.getcolnp(column, values[rows], start, count)
                continue
            for channels, low, high in self._corners():
                target = values[rows, channels]
                part = target if target.flags.c_contiguous else np.empty_like(target, order="C")
                self._table.getcolslicenp(column, part, low, high, [], start, count)
                if part is not target:
                    target[...] = part

    def get_rows(self, columns: Sequence[str]) -> dict[str, np.ndarray]:
        """Return some of `ROW_COLUMNS`. They take turns, so that shared buckets are read once."""
        count = self._region.shape[0]
        found: dict[str, np.ndarray] = {
            n: np.empty((count, *ROW_COLUMNS[n][1]), ROW_COLUMNS[n][0]) for n in columns
        }
        step = _CACHED_BUCKETS * min(_ROWS_PER_BUCKET, count // len(self._region.rows))
        for start, length, rows in self._runs:
            for done in range(0, length, step):
                for name, values in found.items():
                    part = values[rows][done : done + step]
                    self._table.getcolnp(name, part, start + done, len(part))
        return found

    def _check_shapes(self, column: str, shape: tuple[int, ...]) -> None:
        """casacore checks only the first cell, and crashes on an empty one further on."""
        expected = str(list(shape))
        for start, count, _ in self._runs:
            for found in set(self._table.getcolshapestring(column, start, count)) - {expected}:
                raise RuntimeError(f"a cell has the shape {found}, not {expected}")

    def get_with_gaps(
        self, column: str, values: np.ndarray, ragged: bool, fallback: str | None = None
    ) -> None:
        """As `get`. An empty cell gives zeros, or the value per correlation in ``fallback``."""
        try:
            self.get(column, values, ragged)
        except RuntimeError:
            table, channels = self._table, numbers_of(self._region.channels)
            rows = (row for start, count, _ in self._runs for row in range(start, start + count))
            for place, row in enumerate(rows):
                if not has_cell(table, column, row):
                    values[place] = table.getcell(fallback, row) if fallback else 0
                elif (cell := table.getcell(column, row)).shape == self._region.cell_shape:
                    values[place] = cell[channels]
                else:
                    raise

    def put(self, column: str, values: np.ndarray) -> None:
        for start, count, rows in self._runs:
            if values.shape[1] == self._region.cell_shape[0]:
                self._table.putcol(column, values[rows], start, count)
                continue
            for channels, low, high in self._corners():
                part = np.ascontiguousarray(values[rows, channels])
                self._table.putcolslice(column, part, low, high, [], start, count)

    def _corners(self) -> Iterator[tuple[slice, list[int], list[int]]]:
        for start, count, place in _with_places(self._region.channels):
            yield place, [start, 0], [start + count - 1, self._region.cell_shape[1] - 1]


def _with_places(runs: np.ndarray) -> Iterator[tuple[int, int, slice]]:
    """Yield each run's start and length, and its place when the runs are laid end to end."""
    done = 0
    for start, count in runs.tolist():
        yield start, count, slice(done, done + count)
        done += count


@dataclass(frozen=True)
class TileFile:
    """The file of a column in the simplest tiled storage, read and written without casacore.

    casacore moves whole tiles. Where rows are stored by baseline, or in no order, each piece has a
    few rows in every tile, so the whole column would be moved once for each piece. It also copies
    each tile twice, reads it before it overwrites it, and holds the interpreter's lock meanwhile.

    The file is a sequence of tiles, in the order (row tile, channel tile). A tile is a C array
    (row, chan, corr), of full size at the edges too. Flags take a bit each, the lowest first.
    A *strip* is what one tile holds of one row. casacore does not promise that layout, so a file
    is used only once it `agrees`, and never with SAGECAL_IO=casacore in the environment.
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
                ms = str(self.path.resolve().parent)
                text = (
                    f"{ms}: column {column} is not laid out in its file as expected, so it goes "
                    "through casacore. That is slower, and gives the same result."
                )
                listener(warning("unknown-tile-layout", text, ms=ms, column=column))
                return False
        return True

    def get(self, region: Region, values: np.ndarray) -> None:
        with self.path.open("rb", buffering=0) as file:
            for spans, within, place in self._channel_tiles(region):
                target = values[:, place]
                is_as_stored = len(within) == self.tile_channels and self.dtype.kind != "b"
                if is_as_stored and target.flags.c_contiguous and target.dtype == self.dtype:
                    self._read_into(file.fileno(), spans, target.reshape(-1).view(np.uint8).data)
                    continue
                strips = self._read(file.fileno(), spans, region)
                target[...] = strips if len(within) == self.tile_channels else strips[:, within]

    def put(self, region: Region, values: np.ndarray) -> None:
        with self.path.open("r+b", buffering=0) as file:
            for spans, within, place in self._channel_tiles(region):
                if len(within) == self.tile_channels:
                    strips = np.ascontiguousarray(values[:, place], self.dtype)
                else:
                    strips = self._read(file.fileno(), spans, region)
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

    def _read(self, descriptor: int, spans: list[list[int]], region: Region) -> np.ndarray:
        raw = np.empty(region.shape[0] * self.strip_bytes, np.uint8)
        self._read_into(descriptor, spans, raw.data)
        shape = region.shape[0], self.tile_channels, region.shape[2]
        cells = np.unpackbits(raw, bitorder="little") if self.dtype.kind == "b" else raw
        return cells.view(self.dtype).reshape(shape)

    def _read_into(self, descriptor: int, spans: list[list[int]], raw: memoryview) -> None:
        done = 0
        for offset, size in spans:
            stop, shift = done + size, offset - done
            while done < stop:
                count = os.preadv(descriptor, [raw[done:stop]], done + shift)
                if not count:
                    raise RuntimeError(f"{self.path.name} is cut short")
                done += count


def _write(descriptor: int, spans: list[list[int]], raw: memoryview) -> None:
    done = 0
    for offset, size in spans:
        stop, shift = done + size, offset - done
        while done < stop:
            done += os.pwrite(descriptor, raw[done:stop], done + shift)


def is_direct() -> bool:
    """Whether the environment lets us use casacore's data files without going through casacore."""
    way = os.environ.get("SAGECAL_IO") or "direct"
    if way not in ("direct", "casacore"):
        raise InputError(
            f'The environment variable SAGECAL_IO is "{way}".\nSet it to casacore, to do all '
            "reading and writing through casacore, or to direct, which is the default."
        )
    return way == "direct"


def tile_file(table: Table, column: str) -> TileFile | None:
    """Return the file of a column that has a TiledColumnStMan to itself, in a plain table."""
    folder = Path(table.name())
    is_plain = table.partnames(False) == [table.name()]
    if not (is_direct() and is_plain and table.endianformat() == "little"):
        return None
    manager = next((m for m in table.getdminfo().values() if m["COLUMNS"] == [column]), None)
    if manager is None or manager["TYPE"] != "TiledColumnStMan":
        return None
    cubes = list(manager["SPEC"]["HYPERCUBES"].values())
    if table.coldatatype(column) not in CELL_TYPES:
        return None
    if len(cubes) != 1 or len(cubes[0]["CubeShape"]) != 3:
        return None
    cube, dtype = cubes[0], np.dtype(CELL_TYPES[table.coldatatype(column)])
    corr_count, tile_channels, tile_rows = cube["TileShape"].tolist()
    _, channel_tiles, row_tiles = (-(-cube["CubeShape"] // cube["TileShape"])).tolist()
    strip_bits = corr_count * tile_channels * (1 if dtype.kind == "b" else 8 * dtype.itemsize)
    path = folder / f"table.f{manager['SEQNR']}_TSM0"
    as_described = (
        corr_count == cube["CubeShape"][0]
        and strip_bits % 8 == 0
        and cube["BucketSize"] == tile_rows * strip_bits // 8
        and path.is_file()
        and path.stat().st_size == row_tiles * channel_tiles * int(cube["BucketSize"])
    )
    if not as_described:
        return None
    shape = int(cube["CubeShape"][1]), corr_count
    return TileFile(path, dtype, shape, tile_rows, tile_channels, channel_tiles, strip_bits // 8)
