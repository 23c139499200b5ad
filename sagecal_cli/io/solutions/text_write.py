"""Write gains in SAGECal's text format.

Three lines come first, the last of them ``MHz bandwidth_MHz tile_minutes stations clusters
columns``. Each tile (an interval) then has 8 rows per station: a counter, and a column for each
chunk (subinterval) of each direction. The 8 are the real and imaginary parts of J00, J01, J10, J11.

What that format loses is kept where SAGECal does not look:

- The first line ends with a JSON object: our format version, times, frequencies and names.
- An invalid matrix is eight negative zeros. To SAGECal that subtracts nothing, where NaN would
  spoil the data; a dropped direction has positive zeros.
- SAGECal applies one solution to the whole band, and gets the most complete block of channels
  near its centre. Each other block follows in the same layout, with ``#`` before every row.
"""

import json
import math
from pathlib import Path

import numpy as np

from sagecal_cli.core.version import VERSION
from sagecal_cli.gains.corrupt import is_valid
from sagecal_cli.io.solutions.stored import FORMAT_VERSION, StoredGains

SIGNATURE = "# solution file created by sagecal-cli "
_LEGEND = "# freq(MHz) bandwidth(MHz) time_interval(min) stations clusters effective_clusters"


def columns_of(part: np.ndarray, part_count: int, chunks: tuple[int, ...]) -> np.ndarray:
    """Return the column, (time, dir), of each direction in each equal part of a tile."""
    counts = np.array(chunks)
    return np.cumsum(counts) - counts + part[:, None] * counts // part_count


def tiling(gains: StoredGains) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return each time's place among the parts of all tiles, and each direction's chunks.

    Gains that do not repeat as ``subintervals`` says, perhaps after editing, get a tile each.
    """
    plain = np.arange(len(gains.time_s)), (1,) * len(gains.subintervals)
    part_count = math.lcm(*gains.subintervals)
    if part_count == 1 or not gains.interval_s:
        return plain
    step = np.rint(np.diff(gains.time_s) * part_count / gains.interval_s).astype(int)
    if (step < 1).any():
        return plain
    tile, part = np.divmod(np.append(0, np.cumsum(step)), part_count)
    tile = np.unique(tile, return_inverse=True)[1]
    column = columns_of(part, part_count, gains.subintervals)
    repeats = (tile[1:] == tile[:-1])[:, None] & (column[1:] == column[:-1])
    for time, direction in zip(*np.nonzero(repeats), strict=True):
        first, second = gains.jones[time : time + 2, :, :, direction]
        if not np.array_equal(first, second, equal_nan=True):
            return plain
    return tile * part_count + part, gains.subintervals


def _block_order(gains: StoredGains) -> list[int]:
    """Return the channel blocks in the order written, the one that SAGECal reads first."""
    valid = is_valid(gains.jones).sum(axis=(0, 2, 3))
    from_centre = np.abs(gains.freq_hz - gains.freq_hz.mean())
    first = int(np.lexsort((from_centre, -valid))[0])
    return [first, *(block for block in range(len(valid)) if block != first)]


def _header(gains: StoredGains, place: np.ndarray, chunks: tuple[int, ...], first: int) -> str:
    interval_s = gains.interval_s
    if interval_s and chunks != gains.subintervals:
        interval_s /= math.lcm(*gains.subintervals)
    record = {
        "format": FORMAT_VERSION,
        "version": VERSION,
        "mode": gains.mode,
        **gains.model,
        **({"job": gains.job} if gains.job else {}),
        **({"adjusted": gains.adjusted} if gains.adjusted else {}),
        "interval_s": interval_s,
        "bandwidth_hz": gains.bandwidth_hz,
        "directions": gains.direction_names,
        "direction_rad": gains.direction_rad.tolist(),
        "chunks": chunks,
        "stations": gains.stations.names,
        "position_m": gains.stations.position_m.tolist(),
        "freq_hz": gains.freq_hz.tolist(),
        "first_block": first,
        "time_s": gains.time_s.tolist(),
        "time_part": place.tolist(),
    }
    tile_s = _stated(interval_s, gains.time_s, 1)
    bandwidth_hz = _stated(gains.bandwidth_hz, gains.freq_hz, len(gains.freq_hz))
    return (
        f"{SIGNATURE}{json.dumps(record, separators=(',', ':'))}\n{_LEGEND}\n"
        f"{gains.freq_hz.mean() / 1e6:.6f} {bandwidth_hz / 1e6:.6f} {tile_s / 60:.6f} "
        f"{len(gains.stations)} {len(chunks)} {sum(chunks)}\n"
    )


def _stated(extent: float | None, centres: np.ndarray, cells: int) -> float:
    """Return an extent for the third line: as known, or else from the spacing, or else 0."""
    if extent and math.isfinite(extent):
        return extent
    return float(np.median(np.diff(centres))) * cells if len(centres) > 1 else 0.0


def _tile_rows(jones: np.ndarray, column: np.ndarray, column_count: int) -> np.ndarray:
    """Turn a tile's gains, (time, ant, dir, 2, 2), into its rows, (8 · ant, column)."""
    by_column = np.full((jones.shape[1], column_count, 2, 2), np.nan, np.complex128)
    for one_time, columns in zip(jones, column, strict=True):
        by_column[:, columns] = one_time
    # Adding 0.0 turns negative zeros, which mark invalid gains, into positive ones.
    values = by_column.view(np.float64).reshape(len(by_column), column_count, 8) + 0.0
    values[~is_valid(by_column)] = -0.0
    return values.transpose(0, 2, 1).reshape(-1, column_count)


def write_text(path: Path, gains: StoredGains) -> None:
    """Write the gains, to ten significant digits."""
    place, chunks = tiling(gains)
    part_count, blocks = math.lcm(*chunks), _block_order(gains)
    tile, part = np.divmod(place, part_count)
    column = columns_of(part, part_count, chunks)
    starts = np.searchsorted(tile, np.arange(tile[-1] + 2))
    with path.open("w", encoding="ascii") as file:
        file.write(_header(gains, place, chunks, blocks[0]))
        for block in blocks:
            line = ("" if block == blocks[0] else "#") + "%d " + " %.9e" * sum(chunks) + "\n"
            for times in map(slice, starts[:-1], starts[1:]):
                rows = _tile_rows(gains.jones[times, block], column[times], sum(chunks))
                file.writelines(line % (index, *row) for index, row in enumerate(rows.tolist()))
