"""A Measurement Set, read piece by piece. `ledger.Ledger` writes to it."""

import contextlib
import dataclasses
import math
import os
import struct
from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import Listener, ignore, info, warning
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import (
    PIECE_BYTES,
    Grid,
    Piece,
    Unit,
    WindowRows,
    observation_name,
    plan_units,
    sharing_pieces,
)
from sagecal_cli.io.ms import metadata, selection, write
from sagecal_cli.io.ms.cells import (
    CELL_TYPES,
    ROW_COLUMNS,
    Cells,
    Region,
    Table,
    cache_buckets,
    has_cell,
    limit_cache,
    merge_runs,
    open_table,
    reading,
    runs_of,
)
from sagecal_cli.io.ms.direct import BucketFile, TileFile, bucket_files, is_direct, tile_file
from sagecal_cli.io.ms.metadata import Subtables
from sagecal_cli.io.ms.read import (
    Loaded,
    digest,
    fitted_channels,
    read_piece,
    weights_are_calibrated,
    whitening,
)
from sagecal_cli.io.ms.selection import RowIndex, Scan
from sagecal_cli.io.ms.shadow import ReadLocks, forwarded, refresh_if_open_here
from sagecal_cli.io.ms.write import Backing, ColumnWriter, complete_publication
from sagecal_cli.options.data import DataSettings, UvRange

_NEEDED = (*ROW_COLUMNS, "FIELD_ID", "DATA_DESC_ID", "FLAG")
_BYTES_PER_RUN = 64


class MeasurementSet:
    """An open Measurement Set. Use it from one thread at a time.

    Opening takes no lock and writes nothing; ``writable`` allows a `Ledger` to do both. ``scan``
    is that of its `index`, from an opening just before. Once a column has been required or read,
    no other job can write to it or to the flags until the ``with`` block ends. A process that
    reads for another, which holds the set open meanwhile, takes no ``locks``.

    Attributes
    ----------
    weights : "WEIGHT" or "SIGMA", whichever `read` is to use; see `choose_weights`.
    planned : the units that `units` has given out, by key.
    digests : while it is not None, `read` enters a checksum for each piece and column here.
    """

    def __init__(
        self,
        path: Path | str,
        writable: bool = False,
        scan: Scan | None = None,
        listener: Listener = ignore,
        *,
        locks: bool = True,
    ) -> None:
        self.path, self.writable, self._listener = Path(path), writable, listener
        self._read_locks, self._held = ReadLocks(listener), set[str]()
        self._has_writer, self._takes_locks = False, locks
        self._folder = self.path.resolve()
        if not os.path.exists(self.path / "table.dat"):  # noqa: PTH110 (Path's raises if denied)
            exists = os.path.lexists(path)
            problem = "is not a readable Measurement Set" if exists else "does not exist"
            raise InputError(f"{path} {problem}.\nGive the folder that holds table.dat.")
        is_direct()  # A bad setting is refused before anything is written.
        _check_whole(self.path)
        if locks and scan is None:
            refresh_if_open_here(self._folder)
        if writable:
            complete_publication(self._folder)
            metadata.recover_history(self._folder / "HISTORY")
        self._table: Table | None = None
        try:
            self.subtables = Subtables(self.path, self.table)
            if missing := [name for name in _NEEDED if name not in self.table.colnames()]:
                raise InputError(
                    f"{self.path}: the main table has no column {missing[0]}.\n"
                    "Give a Measurement Set with all the standard columns."
                )
        except BaseException:
            self.close()
            raise
        self.index = RowIndex(
            self.path, lambda: self.table, self._read_directly, self.subtables, scan
        )
        self.weights = "WEIGHT"
        self.planned: dict[str, Unit] = {}
        self.digests: dict[str, dict[str, int]] | None = None
        self._storages: dict[str, tuple[type, bool]] = {}
        self._tile_files: dict[str, TileFile | None] = {}
        self._bucket_files: list[BucketFile] | None = None
        self._baselines: dict[str, np.ndarray] = {}
        self._compared: dict[str, bool] = {}
        self._buffers: dict[type, np.ndarray] = {}
        self._channel_runs: dict[tuple[int, range], np.ndarray] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
        self._read_locks.release()

    def _hold(self, names: Iterable[str]) -> None:
        """Keep other jobs from changing these columns and the flags, wherever they are stored."""
        new = sorted({*names, "FLAG"} - self._held)
        if not (new and self._takes_locks):
            return
        for part in [Path(name).resolve() for name in self.table.partnames(True)]:
            for name in new:
                # A job that will write keeps out all writers, until its own takes over.
                if not self._has_writer:
                    self._read_locks.share(part, None if self.writable else name)
            for name, source in forwarded(part):
                self.close()  # Opening the source has changed how casacore locks it.
                if name in new:
                    self._read_locks.share(source.resolve(), name)
        self._held.update(new)

    def writer(self) -> ColumnWriter:
        """Close, and return the writer whose locks are to take the place of those for reading."""
        backing = self.backing
        self.close()
        self._read_locks.release(backing.paths)
        self._has_writer = True
        return ColumnWriter(backing, self._listener)

    @property
    def table(self) -> Table:
        """The main table, read-only. After `close` it is opened afresh."""
        if self._table is None:
            self._table = open_table(self._folder)
            cache_buckets(self._table)
        return self._table

    def close(self) -> None:
        if self._table is not None:
            self._table.close()
        self._table, self._storages, self._tile_files, self._buffers = None, {}, {}, {}

    @cached_property
    def backing(self) -> Backing:
        """The plain tables that hold the rows."""
        return Backing(self.path, self.table)

    def observations(self, settings: DataSettings, scans: bool = False) -> list[Observation]:
        """Return each chosen field in each chosen band, with its ``scans`` if they are wanted."""
        parts = self.table.partnames(True)
        for part in parts if len(parts) > 1 else ():
            selection.check_part(self.index, Path(part))
        found = selection.select(self.index, settings)
        if scans:
            found = [dataclasses.replace(o, scans_s=self.index.scans_s(o)) for o in found]
        if settings.times:
            from sagecal_cli.io.ms.times import within

            found = within(self.index, found, settings.times)
        return found

    def require_columns(self, names: Iterable[str]) -> None:
        """Raise InputError unless these are columns of visibilities."""
        known, names = write.visibility_columns(self.table), list(names)
        self._hold(names)
        for name in names:
            if name not in known:
                exists = name in self.table.colnames()
                problem = "does not hold visibilities" if exists else "does not exist"
                raise InputError(
                    f'{self.path}: column "{name}" {problem}.{did_you_mean(name, known)}\n'
                    f"The columns of visibilities are: {', '.join(known) or 'none'}."
                )
            self._check_cells(name)
            for column in sorted({name, "FLAG", "WEIGHT_SPECTRUM"} & set(self.table.colnames())):
                if self.index.groups:  # A file that was cut short is then refused in good time.
                    self._has_cell(column, self.table.nrows() - 1)

    def require_weights(self, name: str) -> None:
        """Raise InputError unless a column has a real number for each visibility."""
        row = next(iter(self.index.groups.values())).first_row if self.index.groups else 0
        known = [
            each
            for each in self.table.colnames()
            if self.table.coldatatype(each) in ("float", "double")
            and not self.table.isscalarcol(each)
            and self._has_cell(each, row)
            and np.ndim(self.table.getcell(each, row)) == 2
        ]
        if name not in known:
            raise InputError(
                f'{self.path}: there is no column "{name}" with a weight for each visibility.\n'
                f"Give --weights one of: {', '.join(['auto', 'weight', 'sigma', *known])}."
            )
        self._hold([name])
        self._check_cells(name)

    def _check_cells(self, name: str) -> None:
        """Refuse a column that fits no window. One that fits some may be meant for only those."""
        shapes = [
            (self.table.getcell(name, row).shape, self.subtables.description(number).cell_shape)
            for (_, number), stamps in self.index.groups.items()
            if self._has_cell(name, row := stamps.first_row)
        ]
        if self.index.groups and not shapes:
            raise InputError(f'{self.path}: column "{name}" is empty.\nChoose another column.')
        if shapes and all(found != wanted for found, wanted in shapes):
            raise InputError(
                f'{self.path}: column "{name}" has cells of {shapes[0][0]} channels and '
                f"correlations, where its window has {shapes[0][1]}.\nChoose another column."
            )

    def _has_cell(self, column: str, row: int) -> bool:
        with reading(self.path, f"column {column}, row {row}"):
            return has_cell(self.table, column, row)

    def check_outputs(self, names: Iterable[str], weight_columns: Iterable[str] = ()) -> None:
        """Raise InputError unless these columns can be written. ``names`` may include FLAG."""
        kinds = write.output_kinds(names, weight_columns)
        if kinds:
            if not self.writable:
                raise InputError(f"{self.path} was opened for reading only.")
            self.backing.check_writable()
            write.check_outputs(self.path, self.backing.paths, kinds)

    def output_bytes(self, names: Iterable[str], weight_columns: Iterable[str] = ()) -> int:
        """Return the disk space that the columns will take beyond what they have."""
        kinds = write.output_kinds(names, weight_columns)
        return sum(write.new_bytes(path, kinds) for path in self.backing.paths) if kinds else 0

    def add_history(self, command: str, message: str) -> None:
        """Add a row to the HISTORY subtable, if there is one."""
        if "HISTORY" in self.table.keywordnames():
            folder = Path(self.table.getkeyword("HISTORY").removeprefix("Table: "))
            if (folder / "table.dat").exists():  # Some copies keep the keyword and lack the table.
                metadata.append_history(folder, command, message)

    def units(
        self,
        observation: Observation,
        grid: Grid,
        bytes_per_sample: float,
        piece_bytes: int = PIECE_BYTES,
        span: int = 1,
        **sharing: Any,
    ) -> list[Unit]:
        """Plan the work units, given the memory that the caller needs for each sample.

        ``span`` and ``sharing`` are for `plan_units`.
        """
        field_id, spw_id = observation.field_id, observation.spw_id
        windows = self._windows(observation)
        most_samples = max(1, int(piece_bytes // bytes_per_sample))
        units = plan_units(f"f{field_id}-w{spw_id}", grid, windows, most_samples, span, **sharing)
        units = self._with_rows(field_id, units)
        self.planned |= {unit.key: unit for unit in units}
        return units

    def sharing_pieces(
        self, observation: Observation, plans: Sequence[Sequence[Unit]], bytes_per_sample: float
    ) -> list[list[Unit]]:
        """Cut several plans of a band into the same pieces. Only the last counts as `planned`."""
        most_samples = max(1, int(PIECE_BYTES // bytes_per_sample))
        cut = sharing_pieces(plans, self._windows(observation), most_samples)
        last = self._with_rows(observation.field_id, cut[-1])
        self.planned |= {unit.key: unit for unit in last}
        located = {piece.key: piece for unit in last for piece in unit.pieces}
        return [
            [dataclasses.replace(u, pieces=tuple(located[p.key] for p in u.pieces)) for u in plan]
            for plan in cut[:-1]
        ] + [last]

    def _windows(self, observation: Observation) -> list[WindowRows]:
        windows = []
        for group in self.index.bands[observation.field_id, observation.spw_id]:
            stamps, freq_hz = self.index.groups[group], self.subtables.description(group[1]).freq_hz
            own = range(len(stamps.time_s))
            if observation.whole:
                from sagecal_cli.io.ms.times import stamps_within

                own = stamps_within(observation, stamps.time_s)
            time_s, row_count = (a[own.start : own.stop] for a in (stamps.time_s, stamps.row_count))
            windows.append(WindowRows(group[1], freq_hz, time_s, row_count, own.start))
        return windows

    @property
    def pieces(self) -> list[Piece]:
        """The pieces of all the planned units."""
        return [piece for unit in self.planned.values() for piece in unit.pieces]

    @property
    def plan_bytes(self) -> int:
        """The memory taken to find and list the planned rows. It counts if they are scattered."""
        return _BYTES_PER_RUN * sum({id(p.runs): len(p.runs) for p in self.pieces}.values())

    @property
    def is_partly_planned(self) -> bool:
        """Whether there are units for some of the observations, but not for all."""
        return 0 < len(set(map(observation_name, self.planned))) < len(self.index.bands)

    def _with_rows(self, field_id: int, units: list[Unit]) -> list[Unit]:
        spans = {(p.description_id, p.stamps) for unit in units for p in unit.pieces}
        starts = {}
        for number in {number for number, _ in spans}:
            # The stamps that no piece has, before and after, are spans of their own.
            ends = np.unique([0, *(e for n, s in spans if n == number for e in (s.start, s.stop))])
            starts[field_id, number] = ends[ends < len(self.index.groups[field_id, number].first_s)]
        found, runs = self.index.runs(starts), {}
        for number, stamps in spans:
            low, high = starts[field_id, number].searchsorted([stamps.start, stamps.stop])
            joined = np.concatenate(found[field_id, number][low:high])
            runs[number, stamps] = merge_runs(joined[np.argsort(joined[:, 0])])

        def located(piece: Piece) -> Piece:
            return dataclasses.replace(piece, runs=runs[piece.description_id, piece.stamps])

        return [dataclasses.replace(u, pieces=tuple(map(located, u.pieces))) for u in units]

    def read(
        self,
        piece: Piece,
        column: str | None,
        model_columns: Sequence[str] = (),
        uv_range: UvRange | tuple[float, float] = (0, math.inf),
    ) -> Loaded:
        """Read a piece. Without a ``column`` its visibilities are zero."""
        self._hold(filter(None, [column, *model_columns]))
        fitted_of = partial(self.fitted_channels, uv_range=UvRange(*uv_range))
        region = self.region(piece)
        cells = Cells(self.table, region)
        digests = None if self.digests is None else self.digests.setdefault(piece.key, {})
        together = [name for name in ROW_COLUMNS if not self._storage(name)[1]]
        with reading(self.path, f"columns {', '.join(together)}, from row {region.rows[0, 0]}"):
            ready = self._read_directly(together, region.rows)
            ready |= cells.get_rows([name for name in together if name not in ready])

        def fetch(name: str) -> np.ndarray:
            values = ready.pop(name) if name in ready else self.fetch(name, region, cells)
            if digests is not None and name not in digests:
                digests[name] = digest(values)
            return values

        window = self.subtables.description(piece.description_id)
        weights = self.weight_column(piece)
        loaded = read_piece(piece, window, fetch, column, weights, model_columns, fitted_of)
        sampling, count = loaded.chunk.sampling, len(self.subtables.stations)
        if UvRange(*uv_range).whiten:
            loaded.chunk.weight[...] *= whitening(sampling)
        if sampling.ant1[0] < 0 or sampling.ant2.max() >= count:
            raise InputError(
                f"{self.path}, columns ANTENNA1 and ANTENNA2, from row {piece.runs[0, 0]}: an "
                f"antenna is not among the {count} of table ANTENNA.\nRemove such rows with taql."
            )
        return loaded

    def fitted_channels(self, sampling: Sampling, uv_range: UvRange) -> np.ndarray:
        """Return `read.fitted_channels` for some rows of this set."""
        chosen = self.baselines(uv_range.baselines) if uv_range.baselines else None
        return fitted_channels(sampling, uv_range, chosen)

    def baselines(self, selection: str, listener: Listener | None = None) -> np.ndarray:
        """Return bool (ant, ant) for a selection in casacore's syntax, and say what it takes."""
        # Imported here, since most jobs have no use for it and start-up time counts.
        from sagecal_cli.io.ms.baselines import baseline_notices, chosen_baselines

        names = self.subtables.stations.names
        if selection not in self._baselines:
            self._baselines[selection] = chosen_baselines(self.path, self.table, names, selection)
        if listener:
            for notice in baseline_notices(self.path, names, selection, self._baselines[selection]):
                listener(notice)
        return self._baselines[selection]

    def without_rows(self, stations: np.ndarray, pieces: Iterable[Piece]) -> np.ndarray:
        """Return which of the stations in a mask have no cross-correlation in any of the pieces."""
        absent = stations.copy()
        for piece in pieces:
            if not absent.any():
                break
            ends = np.array(
                [self.fetch(name, self.region(piece)) for name in ("ANTENNA1", "ANTENNA2")]
            )
            absent[ends[:, ends[0] != ends[1]]] = False
        return absent

    def region(self, piece: Piece) -> Region:
        """Return where a piece is stored."""
        description = self.subtables.description(piece.description_id)
        key = piece.description_id, piece.channels
        if key not in self._channel_runs:
            stored = description.chan_order[piece.channels.start : piece.channels.stop]
            self._channel_runs[key] = runs_of(np.sort(stored))
        return Region(piece.runs, self._channel_runs[key], description.cell_shape)

    def weight_column(self, piece: Piece) -> str:
        """Return the spectrum of `weights` if it is filled for this piece, and otherwise that."""
        spectrum = f"{self.weights}_SPECTRUM"
        if spectrum not in self._spectra:
            return self.weights
        ends = int(piece.runs[0, 0]), int(piece.runs[-1, 0] + piece.runs[-1, 1]) - 1
        filled = self._spectra[spectrum] or any(self._has_cell(spectrum, row) for row in ends)
        return spectrum if filled else self.weights

    @cached_property
    def _spectra(self) -> dict[str, bool]:
        """The columns of weights by channel, and whether each is sure to be filled in every row."""
        names = {"WEIGHT_SPECTRUM", "SIGMA_SPECTRUM"} & set(self.table.colnames())
        return {name: not self._storage(name)[1] and self._has_cell(name, 0) for name in names}

    def fetch(self, column: str, region: Region, cells: Cells | None = None) -> np.ndarray:
        """Return a column's cells as stored. Those with channels come in a reused `buffer`."""
        with reading(self.path, f"column {column}, from row {region.rows[0, 0]}"):
            if column in ROW_COLUMNS:
                if found := self._read_directly([column], region.rows):
                    return found[column]
                kind, shape = ROW_COLUMNS[column]
                values: np.ndarray = np.empty((region.shape[0], *shape), kind)
            elif column in ("WEIGHT", "SIGMA"):
                values = np.empty(region.shape[::2], np.float32)
            else:
                values = self.buffer(column, region)
                if file := self._tile_file(column, region):
                    file.get(region, values)
                    return values
            cells, ragged = cells or Cells(self.table, region), self._storage(column)[1]
            if column in ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM"):
                cells.get_with_gaps(column, values, ragged, fallback=column.partition("_")[0])
            else:
                cells.get(column, values, ragged)
        return values

    def is_quick_to_read(self, column: str, piece: Piece) -> bool:
        """Say whether a column is small, or comes straight from its file."""
        return column in ("WEIGHT", "SIGMA") or bool(self._tile_file(column, self.region(piece)))

    def _read_directly(self, columns: Sequence[str], runs: np.ndarray) -> dict[str, np.ndarray]:
        """Return those of some columns without channels that are better read without casacore."""
        if self._bucket_files is None:
            self._bucket_files = bucket_files(self.table, self._listener)
        found = {k: v for file in self._bucket_files for k, v in file.get(columns, runs).items()}
        if "UVW" in columns and "UVW" not in found:
            region = Region(runs, np.array([[0, 1]]), (1, 3))
            if tiles := self._tile_file("UVW", region):
                found["UVW"] = np.empty((region.shape[0], 3))
                tiles.get(region, found["UVW"][:, None])
        return found

    def _tile_file(self, column: str, region: Region) -> TileFile | None:
        if column not in self._tile_files:
            # If this process has the table open for writing, its files may be out of date.
            is_flushed = not self.table.iswritable()
            self._tile_files[column] = tile_file(self.table, column) if is_flushed else None
        file = self._tile_files[column]
        if not (file and file.is_quicker(region)):
            return None
        if column not in self._compared:
            ends = int(region.rows[0, 0]), int(region.rows[-1].sum()) - 1
            self._compared[column] = file.agrees(self.table, column, ends, self._listener)
        return file if self._compared[column] else None

    def _storage(self, column: str) -> tuple[type, bool]:
        """Return a column's type and whether its cells can differ in shape."""
        if column not in self._storages:
            description = self.table.getcoldesc(column, actual=False)
            ragged = "ndim" in description and "shape" not in description
            self._storages[column] = CELL_TYPES.get(description["valueType"], object), ragged
            limit_cache(self.table, column)
        return self._storages[column]

    def buffer(self, column: str, region: Region) -> np.ndarray:
        """Return room for a column's cells. All columns of one type share it."""
        kind, size = self._storage(column)[0], math.prod(region.shape)
        if len(self._buffers.get(kind, ())) < size:
            self._buffers[kind] = np.empty(size, kind)
        return self._buffers[kind][:size].reshape(region.shape)


def choose_weights(ms: MeasurementSet, column: str, choice: str, listener: Listener) -> None:
    """Set ``ms.weights`` for a job that reads ``column``; ``choice`` is that of ``--weights``."""
    ms.weights = {"auto": "WEIGHT", "weight": "WEIGHT", "sigma": "SIGMA"}.get(choice, choice)
    if ms.weights not in ("WEIGHT", "SIGMA"):
        ms.require_weights(choice)
    if choice != "auto" or column == "CORRECTED_DATA":
        return
    with reading(ms.path, "columns WEIGHT and SIGMA"):
        if not weights_are_calibrated(ms.table):
            return
    found = f"{ms.path}: WEIGHT belongs to CORRECTED_DATA, as after CASA's applycal."
    values = {"ms": str(ms.path), "column": column}
    if column == "DATA":
        ms.weights = "SIGMA"
        text = f"{found} So DATA is weighted with 1/SIGMA². --weights weight takes WEIGHT."
        listener(info("weights-from-sigma", text, **values))
    else:
        text = (
            f"{found} It is used for {column} too. If that comes from DATA, give --weights sigma."
        )
        listener(warning("weights-in-doubt", text, **values))


def _check_whole(path: Path) -> None:
    """Refuse a copy that was cut short, on which casacore would crash rather than complain."""
    for file in path.glob("table.f*[0-9]"):
        with contextlib.suppress(OSError), file.open("rb") as opened:
            if file.stat().st_size < _promised_bytes(opened.read(64)):
                raise InputError(
                    f"{path}: its file {file.name} is cut short, as by an unfinished copy.\n"
                    "Copy the Measurement Set again."
                )


def _promised_bytes(head: bytes) -> int:
    """Return the size that a StandardStMan file gives itself, or 0 for any other file.

    It is a header of 512 bytes and then buckets of one size. From byte 12 the header has the
    manager's name, a version, from version 3 a byte for the byte order, and the buckets' size and
    count.
    """
    if len(head) < 64 or not head.startswith(b"StandardStMan", 12):
        return 0
    order, start = ">" if head[11] else "<", 12 + len("StandardStMan")
    (version,) = struct.unpack_from(f"{order}I", head, start)
    size, count = struct.unpack_from(f"{order}II", head, start + 4 + (version >= 3))
    return 512 + size * count if version <= 3 else 0
