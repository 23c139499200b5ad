"""The tables of a new Measurement Set: its rows, and its input's subtables brought up to date."""

import functools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from sagecal_cli.io.ms import metadata
from sagecal_cli.io.ms.cells import CELL_TYPES, ColumnTable, Table, has_cell, open_table
from sagecal_cli.io.ms.new_set.bins import Bins, ChannelBins
from sagecal_cli.io.ms.new_set.blocks import IDS, Columns
from sagecal_cli.io.ms.shadow import drop_unwritten

#: The keyword of the main table that holds the id of the job that made it.
JOB_KEYWORD = "SAGECAL_CLI_JOB"
#: DP3's own settings.
_DYSCO = {
    "dataBitCount": 10,
    "weightBitCount": 12,
    "distribution": "TruncatedGaussian",
    "distributionTruncation": 2.5,
    "studentTNu": 0.0,
}
_CUBES = {"DATA": "complex", "WEIGHT_SPECTRUM": "float", "FLAG": "boolean"}
#: These seldom change from one row to the next, and only their changes are stored.
_STEADY = (*IDS, "DATA_DESC_ID", "FIELD_ID", "FEED1", "FEED2", "INTERVAL", "TIME", "FLAG_CATEGORY")
#: Keywords that describe the input's storage, its rows or the jobs done to it.
_NOT_COPIED = ("_", "SORT", "CHANNEL_SELECTION", metadata.KEYWORD)
_TYPES = CELL_TYPES | {"int": np.int32}
_TILE_SAMPLES, _TILE_CHANNELS, _BUCKET_BYTES = 8192, 64, 32768


def write_set(
    folder: Path,
    bins: Bins,
    blocks: Iterable[Columns],
    data_column: str | None,
    job_id: str,
    compress: bool,
) -> None:
    """Write a Measurement Set of these rows. Its DATA has the keywords of ``data_column``."""
    source = bins.ms.table
    ranges_s: dict[int, tuple[float, float]] = {}
    with _main_table(folder, bins, compress) as table:
        try:
            _copy_keywords(source, table, data_column)
            _copy_subtables(source, table, folder)
            table.putkeyword(JOB_KEYWORD, job_id)
            types = {name: _TYPES[table.coldatatype(name)] for name in table.colnames()}
            for columns in blocks:
                start, count = table.nrows(), len(columns["TIME"])
                table.addrows(count)
                # Dysco looks up the other columns of a row that it is given, so its own come last.
                for name in sorted(columns, key=lambda name: name in _CUBES):
                    values = _for_dysco(name, columns) if compress else columns[name]
                    table.putcol(name, np.ascontiguousarray(values, types[name]), start, count)
                number, half_s = int(columns["OBSERVATION_ID"][0]), columns["INTERVAL"] / 2
                low_s, high_s = ranges_s.get(number, (math.inf, -math.inf))
                ranges_s[number] = (
                    min(low_s, (columns["TIME"] - half_s).min()),
                    max(high_s, (columns["TIME"] + half_s).max()),
                )
        except BaseException:
            drop_unwritten(folder.resolve())
            raise
    windows = {bins.ms.subtables.description(n).spw_id: own for n, own in bins.channels.items()}
    _average_windows(folder / "SPECTRAL_WINDOW", windows)
    _set_time_ranges(folder / "OBSERVATION", ranges_s)
    if bins.is_baseline_averaged and (folder / "BDA_FACTORS").exists():
        _scale_factors(folder, bins)


def _for_dysco(name: str, columns: Columns) -> np.ndarray:
    """Keep flagged values out of the range that Dysco's few bits must cover.

    Dysco stores the least of the correlations' weights for them all, so a flagged one takes the
    weight of another.
    """
    values, flag = columns[name], columns["FLAG"]
    if name == "DATA":
        return np.where(flag, np.complex64(complex(np.nan, np.nan)), values)
    if name == "WEIGHT_SPECTRUM":
        unflagged = np.where(flag, np.float32(0), values)
        return np.where(flag, unflagged.max(axis=2, keepdims=True), values)
    return values


def _main_table(folder: Path, bins: Bins, compress: bool) -> Table:
    shapes = {bins.cell_shape(number) for number in bins.channels}
    chan_count, corr_count = max(shapes)
    description = {n: c for n, c in tables.required_ms_desc().items() if not n.startswith("_")}
    del description["FLAG"]
    for name, column in description.items():
        manager = "IncrementalStMan" if name in _STEADY else "StandardStMan"
        column.update(dataManagerType=manager, dataManagerGroup=manager)
        if name in ("WEIGHT", "SIGMA") and len({shape[1] for shape in shapes}) == 1:
            column.update(shape=[corr_count], option=5)  # Stored in the row, which is much faster.
    managers = tables.makedminfo(description, {"StandardStMan": {"BUCKETSIZE": _BUCKET_BYTES}})
    table = ColumnTable(str(folder), description, dminfo=managers, ack=False)
    tile_channels = -(-chan_count // -(-chan_count // _TILE_CHANNELS))
    tile = np.array([corr_count, tile_channels, _TILE_SAMPLES // tile_channels], np.int32)
    fixed = [chan_count, corr_count] if len(shapes) == 1 else []
    for name, kind in _CUBES.items():
        storage: dict[str, Any] = {
            "TYPE": "TiledColumnStMan" if fixed else "TiledShapeStMan",
            "NAME": f"Tiled{name}",
            "SPEC": {"DEFAULTTILESHAPE": tile},
        }
        if is_lossy := compress and name != "FLAG":
            storage = {"TYPE": "DyscoStMan", "NAME": f"Dysco{name}", "SPEC": _dysco(bins)}
        options = 5 if is_lossy else 0
        column = tables.makearrcoldesc(name, 0, 2, fixed, options=options, valuetype=kind)
        table.addcols(column, storage)
    return table


def _dysco(bins: Bins) -> dict[str, Any]:
    """DP3's normalisation, by antenna and frequency, would wipe out any autocorrelations."""
    has_autos = (bins.baselines[:, 0] == bins.baselines[:, 1]).any()
    return _DYSCO | {"normalization": "RF" if has_autos else "AF"}


def _copy_keywords(source: Table, table: Table, data_column: str | None) -> None:
    table.putinfo(source.info() | {"type": "Measurement Set"})
    for name in table.colnames():
        origin = data_column if name == "DATA" else name
        keywords = source.getcolkeywords(origin) if origin in source.colnames() else {}
        for key, value in keywords.items():
            if not key.startswith(_NOT_COPIED) and key != "CATEGORY":
                table.putcolkeyword(name, key, value)
    table.putcolkeyword("FLAG_CATEGORY", "CATEGORY", {"shape": [0], "array": []})
    table.putkeyword("MS_VERSION", np.float32(2))


def _copy_subtables(source: Table, table: Table, folder: Path) -> None:
    """Copy by value, so that the new set has no links to the old, nor its permissions."""
    for key, value in source.getkeywords().items():
        if key.startswith(_NOT_COPIED) or key == "MS_VERSION":
            continue
        if not (isinstance(value, str) and value.startswith("Table: ")):
            table.putkeyword(key, value)
        elif (place := Path(value.removeprefix("Table: ")) / "table.dat").exists():
            with (
                open_table(place.parent) as old,
                old.copy(str(folder / key), deep=True, valuecopy=True) as new,
            ):
                table.putkeyword(key, new)


def _average_windows(folder: Path, windows: dict[int, ChannelBins]) -> None:
    """The windows keep their numbers. Those that the job left out are described as they were."""
    if all(len(own) == len(own.bin_of) for own in windows.values()):
        return
    with ColumnTable(str(folder), readonly=False, ack=False) as table:
        for name in ("CHAN_FREQ", "CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"):
            if name not in table.colnames():
                continue
            rows = [row for row in range(table.nrows()) if has_cell(table, name, row)]
            cells = {row: table.getcell(name, row) for row in rows}
            for row in cells.keys() & windows.keys():
                own = windows[row]
                sums = np.bincount(own.bin_of, np.resize(cells[row], len(own.bin_of)))
                cells[row] = own.freq_hz if name == "CHAN_FREQ" else sums
            if "shape" in (old := table.getcoldesc(name)):
                table.removecols(name)
                described = {"comment": old["comment"], "keywords": old["keywords"]}
                table.addcols(tables.makearrcoldesc(name, 0.0, ndim=1, **described))
            for row, cell in cells.items():
                table.putcell(name, row, cell)
        for row, own in windows.items():
            table.putcell("NUM_CHAN", row, len(own))


def _set_time_ranges(folder: Path, ranges_s: dict[int, tuple[float, float]]) -> None:
    if folder.exists():
        with ColumnTable(str(folder), readonly=False, ack=False) as table:
            for row in ranges_s.keys() & range(table.nrows()):
                table.putcell("TIME_RANGE", row, np.array(ranges_s[row]))


def _scale_factors(folder: Path, bins: Bins) -> None:
    """Enter the new averaging in the tables from which DP3 learns each baseline's."""
    count, length_s = bins.baseline_bins
    if count.max() == 1:
        return
    counts = dict(zip(map(tuple, bins.baselines[:, :2].tolist()), count.tolist(), strict=True))
    with ColumnTable(str(folder / "BDA_FACTORS"), readonly=False, ack=False) as table:
        ends = zip(*(table.getcol(name).tolist() for name in ("ANTENNA1", "ANTENNA2")), strict=True)
        factors = table.getcol("FACTOR") * np.array([counts.get(pair, 1) for pair in ends])
        common = functools.reduce(math.gcd, factors.tolist()) or 1
        table.putcol("FACTOR", (factors // common).astype(np.int32))
    with ColumnTable(str(folder / "BDA_TIME_AXIS"), readonly=False, ack=False) as table:
        table.putcol("UNIT_TIME_INTERVAL", table.getcol("UNIT_TIME_INTERVAL") * common)
        table.putcol("MIN_TIME_INTERVAL", np.full(table.nrows(), length_s.min()))
        table.putcol("MAX_TIME_INTERVAL", np.full(table.nrows(), length_s.max()))
