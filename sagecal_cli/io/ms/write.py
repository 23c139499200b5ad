"""Writing columns: checking and making them, and putting their cells (`ColumnWriter.put`).

A Measurement Set may refer to other tables or join several, so this is done to each of the plain
tables behind it. `ledger.Ledger` decides the order of the steps.
"""

import contextlib
import itertools
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from casacore import tables

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import Listener
from sagecal_cli.io.ms.cells import (
    CELL_TYPES,
    Cells,
    ColumnTable,
    Region,
    Table,
    limit_cache,
    numbers_of,
    open_table,
    reading,
    runs_of,
    writing,
)
from sagecal_cli.io.ms.direct import is_direct
from sagecal_cli.io.ms.selection import SLICE_ROWS
from sagecal_cli.io.ms.shadow import (
    FORWARDING,
    STATE_FOLDER,
    Shadow,
    TableLock,
    check_closed_here,
    check_free,
    discard,
    publish,
)
from sagecal_cli.io.output_files import atomic_path

_PENDING = "sagecal-pending.json"
_VISIBILITIES = ("DATA", "MODEL_DATA", "CORRECTED_DATA")
_OTHER_STANDARD = (
    "ANTENNA1 ANTENNA2 ANTENNA3 ARRAY_ID BASELINE_REF CORRECTED_WEIGHT_SPECTRUM DATA_DESC_ID "
    "EXPOSURE FEED1 FEED2 FEED3 FIELD_ID FLAG FLAG_CATEGORY FLAG_ROW FLOAT_DATA IMAGING_WEIGHT "
    "INTERVAL LAG_DATA OBSERVATION_ID PHASE_ID PROCESSOR_ID PULSAR_BIN PULSAR_GATE_ID SCAN_NUMBER "
    "SIGMA SIGMA_SPECTRUM STATE_ID TIME TIME_CENTROID TIME_EXTRA_PREC UVW UVW2 VIDEO_POINT WEIGHT "
    "WEIGHT_SPECTRUM"
)
_ACCEPTED = {
    "complex": ("complex", "dcomplex"),
    "float": ("float", "double"),
    "boolean": ("boolean",),
}
_CONTENT = {"complex": "visibilities", "float": "new weights", "boolean": "flags"}
_TILE_BYTES = 1 << 18
_TILE_CHANNELS = 64
_COPY_VALUES = 1 << 21

Shape = tuple[int, int]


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

    def _resolve(self, table: Table) -> np.ndarray:
        folder, parts = Path(table.name()).resolve(), table.partnames(False)
        if [Path(name).resolve() for name in parts] == [folder]:
            if folder not in self.paths:
                self.paths.append(folder)
            return np.array([[0, table.nrows(), self.paths.index(folder)]])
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
            first, _, number = self.runs[0].tolist()
            yield number, replace(region, rows=region.rows + np.array([first, 0])), slice(None)
            return
        rows, numbers = _look_up(self.runs, numbers_of(region.rows))
        for number in np.unique(numbers).tolist():
            chosen = np.flatnonzero(numbers == number)
            chosen = chosen[np.argsort(rows[chosen])]
            yield number, replace(region, rows=runs_of(rows[chosen])), chosen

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


class ColumnWriter:
    """Holds the locks on the plain tables, and writes to them through their shadows."""

    def __init__(self, backing: Backing, listener: Listener) -> None:
        self._backing, self._listener = backing, listener
        self._locks: list[TableLock] = []
        self._shadows: list[Shadow] = []
        self._restructuring = False

    def lock(self, columns: Sequence[str]) -> None:
        """Take the tables, to write to ``columns``."""
        for path in self._backing.paths:
            check_free(path, columns)
            check_closed_here(path)
            self._locks.append(TableLock(path, columns))

    def open(self, columns: Sequence[str] = ()) -> None:
        """Make fresh shadows, ready for cells to be put in ``columns``."""
        self._close_shadows()
        for lock in self._locks:
            lock.renew()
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
            publish(path, lock)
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

    def go_directly(self, columns: Iterable[str]) -> bool:
        """Say whether threads may `put` these columns at the same time, one each."""
        return all(item.goes_directly(name) for name in columns for item in self._shadows)

    def flush(self, durable_columns: Sequence[str] = ()) -> None:
        for lock in self._locks:
            lock.renew()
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
        while self._shadows:
            with contextlib.suppress(SagecalError), writing(self._backing.path):
                self._shadows.pop().abandon(keep_cells=not self._restructuring)
        for path, lock in zip(self._backing.paths, self._locks, strict=False):
            with contextlib.suppress(OSError):
                if not (self._backing.folder / _PENDING).exists():
                    discard(path)
                    (path / STATE_FOLDER).rmdir()
            lock.close()
        self._locks = []


def complete_publication(folder: Path) -> None:
    """Finish a `ColumnWriter.restructure` that was cut short between a concatenation's parts."""
    pending = folder / _PENDING
    if pending.exists():
        with writing(folder), contextlib.ExitStack() as stack:
            paths = [(folder / name).resolve() for name in json.loads(pending.read_text())]
            held = [stack.enter_context(contextlib.closing(TableLock(p))) for p in paths]
            if pending.exists():
                for path, lock in zip(paths, held, strict=True):
                    publish(path, lock)
                pending.unlink()


def visibility_columns(table: Table) -> list[str]:
    return [
        name
        for name in table.colnames()
        if table.coldatatype(name) in _ACCEPTED["complex"]
        and not table.isscalarcol(name)
        and name not in ("LAG_DATA", "VIDEO_POINT")
    ]


def output_kinds(names: Iterable[str], weight_columns: Iterable[str]) -> dict[str, str]:
    """Return casacore's type for each output column."""
    kinds = {name: "boolean" if name == "FLAG" else "complex" for name in names}
    return kinds | dict.fromkeys(weight_columns, "float")


def check_outputs(path: Path, parts: Sequence[Path], kinds: Mapping[str, str]) -> None:
    """Raise InputError unless each of the plain tables ``parts`` can take these columns."""
    reserved = _OTHER_STANDARD.split()
    for name, kind in kinds.items():
        if not re.fullmatch(r"[A-Za-z_][\w.+-]*", name, re.ASCII):
            problem = "is not a usable name: use letters, digits and underscores"
        elif (name in reserved and kind != "boolean") or (
            name in _VISIBILITIES and kind == "float"
        ):
            problem = f"is a standard column that does not hold {_CONTENT[kind]}"
        else:
            problem = next(filter(None, (_misfit(part, name, kind) for part in parts)), "")
        if problem:
            raise InputError(f'{path}: the output column "{name}" {problem}.\nName another one.')


def _misfit(part: Path, name: str, kind: str) -> str:
    with reading(part, f"column {name}"), open_table(part) as table:
        if name not in table.colnames():
            return ""
        if table.isscalarcol(name) or table.coldatatype(name) not in _ACCEPTED[kind]:
            return f"exists, and does not hold {_CONTENT[kind]}"
        for shape, runs in _shapes(table):
            row = int(runs[0, 0])
            if table.iscelldefined(name, row) and table.getcell(name, row).shape != shape:
                return f"exists, and its cell in row {row} does not have the data's shape {shape}"
    return ""


def _shapes(table: Table) -> Iterator[tuple[Shape, np.ndarray]]:
    """Yield cell shapes, each with some runs of the rows that have it, until all are covered."""
    count, fixed = table.nrows(), tuple(table.getcoldesc("FLAG").get("shape", ()))
    if count and len(fixed) == 2:
        yield (int(fixed[0]), int(fixed[1])), np.array([[0, count]])
        return
    for start in range(0, count, SLICE_ROWS):
        ids = table.getcol("DATA_DESC_ID", start, min(SLICE_ROWS, count - start))
        for number in np.unique(ids):
            runs = runs_of(start + np.flatnonzero(ids == number))
            yield table.getcell("FLAG", int(runs[0, 0])).shape, runs


def new_bytes(part: Path, kinds: Mapping[str, str]) -> int:
    """Return the disk space of the columns that `prepare_column` will make."""
    with reading(part, "main table"), open_table(part) as table:
        made = [kind for name, kind in kinds.items() if not _overwritable(table, name)]
        if not made:
            return 0
        count = sum(shape[0] * shape[1] * int(runs[:, 1].sum()) for shape, runs in _shapes(table))
    return count * sum(np.dtype(CELL_TYPES[kind]).itemsize for kind in made)


def _overwritable(table: Table, name: str) -> bool:
    """Whether writing a cell changes that cell's bytes and nothing else."""
    if name not in table.colnames():
        return False
    manager, description = table.getdminfo(name), table.getcoldesc(name)
    if manager["TYPE"] in ("TiledColumnStMan", "TiledShapeStMan", "TiledDataStMan"):
        cubes = [cube["CubeShape"] for cube in manager["SPEC"]["HYPERCUBES"].values()]
        return sum(int(np.prod(cube[2:])) for cube in cubes if len(cube)) >= table.nrows()
    # Direct arrays lie among the other columns, under an index that is rewritten in place.
    if manager["TYPE"] != "StandardStMan" or description["option"] & 1:
        return False
    if len(description.get("shape", ())):
        return True
    try:  # Only cells that exist have a place in the file.
        for start in range(0, table.nrows(), SLICE_ROWS):
            table.getcolshapestring(name, start, min(SLICE_ROWS, table.nrows() - start))
    except RuntimeError:
        return False
    return True


def prepare_column(shadow: Shadow, name: str, kind: str) -> str:
    """Make sure that a column exists and can be overwritten. Say if one had to be replaced."""
    table = shadow.table
    if name not in table.colnames():
        _create(shadow, name, kind, None)
        return ""
    if _overwritable(table, name):
        return ""
    manager = table.getdminfo(name)
    if manager["TYPE"] == FORWARDING:
        return _stop_forwarding(shadow, name, kind)
    lossy = manager["TYPE"] == "DyscoStMan"
    reason = "lossy (Dysco)" if lossy else f"not safe to overwrite ({manager['TYPE']})"
    aside = _unused(f"{name}_REPLACED", table.colnames())
    table.renamecol(name, aside)
    _create(shadow, name, kind, aside)
    for keyword, value in table.getcolkeywords(aside).items():
        table.putcolkeyword(name, keyword, value)
    message = (
        f"Column {name} was {reason}; a tiled column without compression takes its place. "
        "The job then overwrites the old values, in the rows that it works on."
    )
    shared = any(len(m["COLUMNS"]) > 1 for m in table.getdminfo().values() if aside in m["COLUMNS"])
    if shared or not manager["TYPE"].endswith("StMan"):
        return f"{message} The original shares its storage with others, and is kept as {aside}."
    shadow.remove_column(aside, manager["SEQNR"])
    return message


def _stop_forwarding(shadow: Shadow, name: str, kind: str) -> str:
    """A forwarded column finds its cells by its name, so it cannot be renamed and kept."""
    table = shadow.table
    copy, keywords = _unused(f"{name}_COPY", table.colnames()), table.getcolkeywords(name)
    _create(shadow, copy, kind, name)
    table.removecols(name)
    table.renamecol(copy, name)
    for keyword, value in keywords.items():
        if not keyword.startswith("_Forward"):
            table.putcolkeyword(name, keyword, value)
    return f"Column {name} lay in other tables, which stay as they are; a copy takes its place."


def _unused(name: str, taken: Sequence[str]) -> str:
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(candidate for candidate in names if candidate not in taken)


def _create(shadow: Shadow, name: str, kind: str, source: str | None) -> None:
    """Add a tiled column that holds zeros, or a copy of the column ``source``."""
    table = shadow.table
    shapes = {shape for shape, _ in _shapes(table)}
    chan_count, corr_count = max(shapes, default=(1, 4))
    tile_channels = -(-chan_count // -(-chan_count // _TILE_CHANNELS))
    tile_rows = min(_TILE_BYTES // (8 * tile_channels * corr_count), max(1, table.nrows()))
    taken = [manager["NAME"] for manager in table.getdminfo().values()]
    manager = {
        "TYPE": "TiledColumnStMan" if len(shapes) == 1 else "TiledShapeStMan",
        "NAME": _unused(f"Tiled_{name}", taken),
        "SPEC": {"DEFAULTTILESHAPE": np.array([corr_count, tile_channels, tile_rows], np.int32)},
    }
    fixed = [chan_count, corr_count] if len(shapes) == 1 else []
    table.addcols(tables.makearrcoldesc(name, 0, ndim=2, shape=fixed, valuetype=kind), manager)
    if source is None and fixed and is_direct():
        shadow.leave_blank(name)
        return
    for region in regions(table):
        values: np.ndarray = np.zeros(region.shape, CELL_TYPES[table.coldatatype(source or name)])
        cells = Cells(table, region)
        if source is not None:
            cells.get_with_gaps(source, values, table.isvarcol(source))
        cells.put(name, values.astype(CELL_TYPES[kind], copy=False))


def regions(table: Table) -> Iterator[Region]:
    """Cover the table with regions of whole cells that are small enough to hold."""
    for shape, runs in _shapes(table):
        step = max(1, _COPY_VALUES // (shape[0] * shape[1]))
        channels, batch, size = np.array([[0, shape[0]]]), [], 0
        for first, count in runs.tolist():
            for start in range(first, first + count, step):
                batch.append((start, min(step, first + count - start)))
                size += batch[-1][1]
                if size >= step:
                    yield Region(np.array(batch), channels, shape)
                    batch, size = [], 0
        if batch:
            yield Region(np.array(batch), channels, shape)
