"""The plain tables behind a Measurement Set, which may refer to others or join several."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from casacore import tables

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import Listener
from sagecal_cli.io.atomic import atomic_path
from sagecal_cli.io.ms import locks, shadow
from sagecal_cli.io.ms.access import (
    ColumnTable,
    Region,
    Table,
    limit_cache,
    numbers_of,
    open_table,
    runs_of,
    writing,
)
from sagecal_cli.io.ms.shadow import STATE_FOLDER, Shadow

_PENDING = "sagecal-pending.json"


class Backing:
    """Where each row of a Measurement Set is stored.

    Attributes
    ----------
    paths : the plain tables. An ordinary Measurement Set is its own.
    references : the reference tables on the way to them, each with its own list of columns.
    runs : int64 (run, 3); first row, length and plain table of the runs that make up the rows.
    """

    def __init__(self, path: Path, table: Table) -> None:
        self.path, self.folder = path, Path(table.name()).resolve()
        self.paths: list[Path] = []
        self.references: list[Path] = []
        self.runs = self._resolve(table)

    def _number(self, path: Path) -> int:
        if path not in self.paths:
            self.paths.append(path)
        return self.paths.index(path)

    def _resolve(self, table: Table) -> np.ndarray:
        folder, parts = Path(table.name()).resolve(), table.partnames(False)
        if [Path(name).resolve() for name in parts] == [folder]:
            return np.array([[0, table.nrows(), self._number(folder)]])
        found = []
        for name in parts:
            with open_table(name) as part:
                found.append(self._resolve(part))
        runs = np.concatenate(found)
        # Only the file's first bytes tell a reference from a concatenation.
        with (folder / "table.dat").open("rb") as file:
            if b"ConcatTable" in file.read(64):
                return runs
        self.references.append(folder)
        rows, numbers = _look_up(runs, np.array(table.rownumbers(), np.int64))
        breaks = (np.diff(rows, prepend=-2) != 1) | (np.diff(numbers, prepend=-1) != 0)
        firsts = np.flatnonzero(breaks)
        return np.column_stack([rows[firsts], np.diff(firsts, append=len(rows)), numbers[firsts]])

    def locate(self, region: Region) -> Iterator[tuple[int, Region, np.ndarray | slice]]:
        """Yield each plain table's share of a region, and which of the region's rows those are."""
        if len(self.runs) == 1:
            rows = region.rows + np.array([self.runs[0, 0], 0])
            yield (
                int(self.runs[0, 2]),
                Region(rows, region.channels, region.cell_shape),
                slice(None),
            )
            return
        rows, numbers = _look_up(self.runs, numbers_of(region.rows))
        for number in np.unique(numbers).tolist():
            chosen = np.flatnonzero(numbers == number)
            chosen = chosen[np.argsort(rows[chosen])]
            yield number, Region(runs_of(rows[chosen]), region.channels, region.cell_shape), chosen

    def check_writable(self) -> None:
        for folder in dict.fromkeys([*self.paths, *self.references, self.folder]):
            for file in (folder, *folder.glob("table.*")):
                if not os.access(file, os.W_OK):
                    raise InputError(
                        f"{self.path} is read-only: {file} cannot be written.\nMake it writable, "
                        "work on a copy, or ask for no output columns and keep only the solutions."
                    )


def _look_up(runs: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and the plain table behind some rows of a table that is made of ``runs``."""
    starts = np.cumsum(runs[:, 1]) - runs[:, 1]
    run = np.searchsorted(starts, rows, "right") - 1
    return rows - starts[run] + runs[run, 0], runs[run, 2]


class Writer:
    """Holds the locks on the plain tables, and writes to them through their shadows."""

    def __init__(self, backing: Backing, listener: Listener) -> None:
        self._backing, self._listener = backing, listener
        self._locks: list[locks.TableLock] = []
        self._shadows: list[Shadow] = []
        self._restructuring = False

    def lock(self, columns: Sequence[str]) -> None:
        """Take the tables, to write to ``columns``."""
        for path in self._backing.paths:
            locks.check_free(path, columns)
            locks.check_closed_here(path)
            self._locks.append(locks.TableLock(path, columns))

    def renew_locks(self) -> None:
        for lock in self._locks:
            lock.renew()

    def open(self, columns: Sequence[str] = ()) -> None:
        """Make fresh shadows, ready for cells to be put in ``columns``."""
        self._close_shadows()
        self.renew_locks()
        for path, lock in zip(self._backing.paths, self._locks, strict=True):
            self._shadows.append(Shadow(path, lock, self._listener))
            for name in columns:
                limit_cache(self._shadows[-1].table, name)

    def restructure(self, change: Callable[[Shadow], bool]) -> None:
        """Change the columns or keywords of all the plain tables, or of none.

        ``change`` says whether it made a column that holds the only copy of some data.
        """
        self.open()
        self._restructuring = True
        for item in self._shadows:
            item.stage(durable=change(item))
        self._restructuring = False
        # A concatenation does not open while its parts differ, so the next job must be able to
        # finish this without opening it.
        pending = self._backing.folder / _PENDING
        if len(self._shadows) > 1:
            with atomic_path(pending) as file:
                names = [os.path.relpath(path, pending.parent) for path in self._backing.paths]
                file.write_text(json.dumps(names))
        for path, lock in zip(self._backing.paths, self._locks, strict=True):
            shadow.publish(path, lock)
        pending.unlink(missing_ok=True)
        for item in self._shadows:
            item.remove_replaced()

    def show_columns(self, names: Sequence[str]) -> None:
        """Add the plain tables' columns to the reference tables that do not list them."""
        for path in self._backing.references:
            with open_table(path) as table:
                missing = [name for name in names if name not in table.colnames()]
            if missing:
                with ColumnTable(str(path), readonly=False, ack=False) as table:
                    descriptions = [tables.makearrcoldesc(name, 0j) for name in missing]
                    table.addcols(tables.maketabdesc(descriptions), addtoparent=False)

    def put(self, column: str, region: Region, values: np.ndarray) -> None:
        for number, share, rows in self._backing.locate(region):
            self._shadows[number].put(column, share, values[rows])

    def flush(self, durable_columns: Sequence[str] = ()) -> None:
        self.renew_locks()
        for item in self._shadows:
            item.table.flush()
            for name in durable_columns:
                item.sync_column(name)

    def _close_shadows(self) -> None:
        for item in self._shadows:
            item.close()
        self._shadows = []

    def close(self) -> None:
        """Release everything, and raise nothing: resuming finds what was not flushed."""
        if not self._restructuring:
            with contextlib.suppress(SagecalError), writing(self._backing.path):
                self._close_shadows()
        while self._shadows:
            with contextlib.suppress(SagecalError), writing(self._backing.path):
                self._shadows.pop().abandon()
        for path, lock in zip(self._backing.paths, self._locks, strict=False):
            with contextlib.suppress(OSError):
                if not (self._backing.folder / _PENDING).exists():
                    shadow.discard(path)
                    (path / STATE_FOLDER).rmdir()
            lock.close()
        self._locks = []


def complete_publication(folder: Path) -> None:
    """Finish a `Writer.restructure` of a concatenation that was cut short between its parts."""
    pending = folder / _PENDING
    if pending.exists():
        with writing(folder), contextlib.ExitStack() as stack:
            paths = [(folder / name).resolve() for name in json.loads(pending.read_text())]
            held = [stack.enter_context(contextlib.closing(locks.TableLock(p))) for p in paths]
            if pending.exists():
                for path, lock in zip(paths, held, strict=True):
                    shadow.publish(path, lock)
                pending.unlink()
