"""Moving cells between memory and a table, through casacore. `direct` does without it.

Here a *cell* is casacore's: what one column holds in one row.
"""

import contextlib
import ctypes
import errno
import functools
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from sagecal_cli.core.errors import InputError, SagecalError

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
_being_written: ContextVar[tuple[Path, Path | None]] = ContextVar("being_written")


class ColumnTable(tables.table):
    """A table without access by row, which `close` therefore closes at once.

    python-casacore's row object keeps the files open for as long as anything refers to it, as a
    frame does that a profiler has sampled. Every Dask worker runs such a profiler.

    An interrupt while it opens or closes leaves it closed. The traceback would otherwise keep it
    open, and casacore aborts the process if the table's folder is gone when it does close.
    """

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        try:
            super().__init__(*arguments, **keywords)
        except KeyboardInterrupt:
            with contextlib.suppress(TypeError):  # It is not open yet.
                self._close()
            raise

    def __exit__(self, *exception: object) -> None:
        try:
            self.close()
        except KeyboardInterrupt:
            self._close()
            raise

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
