"""Read SAGECal's text solutions: ours, which describe themselves, and SAGECal's own.

`text_write` describes the layout. SAGECal's own files hold no times or names. Their rows follow
the ANTENNA table and their columns the cluster file; a tile starts with the first time slot that
the tile before it does not hold.
"""

import dataclasses
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent, open_text
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.corrupt import is_valid
from sagecal_cli.gains.models import MODES
from sagecal_cli.io.solutions.stored import StoredGains, check_version
from sagecal_cli.io.solutions.text_write import SIGNATURE, columns_of
from sagecal_cli.options.model import MODEL_OPTIONS
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.model import Sky

_DAMAGED = "The file is damaged or incomplete; copy or write it again."
#: Two catalogues of one sky may place a direction this far apart, as they weigh its sources.
_SAME_DIRECTION_RAD = math.radians(0.5)


@dataclass(frozen=True)
class _Header:
    """The third line. Only SAGECal's stochastic solver writes several mini-bands."""

    freq_hz: float
    bandwidth_hz: float
    channel_count: int
    band_count: int
    tile_s: float
    station_count: int
    cluster_count: int
    column_count: int


def read_text(
    path: Path, observation: Observation | None, sky: Sky | None, interval: Extent | None
) -> StoredGains:
    """Read the file. ``observation`` and ``interval`` serve only one that SAGECal wrote."""
    with open_text(path) as file:
        first, _, third = file.readline(), file.readline(), file.readline()
        if first.startswith(SIGNATURE):
            try:
                record = json.loads(first.removeprefix(SIGNATURE))
                check_version(path, record["format"])
                if not _is_sound(record):
                    raise ValueError
                header = _header(path, third)
                gains = _described(record, _tiles(path, file, header, commented=True))
                return _named_by(sky, gains) if sky else gains
            except (ValueError, KeyError, TypeError, IndexError, ArithmeticError) as error:
                raise InputError(
                    f"{path}, line 1: its description is unreadable, or does not fit the rows "
                    f"below it.\n{_DAMAGED}"
                ) from error
        header = _header(path, third)
        values = _tiles(path, file, header, commented=False)
    whole = observation and (observation.whole or observation)  # Its tiles count from the start.
    return _undescribed(path, header, _matrices(values), whole, sky, interval)


def _header(path: Path, line: str) -> _Header:
    words = line.split()
    if len(words) == 5:
        raise InputError(
            f"{path}, line 3: this is sagecal-mpi's global solution, which holds polynomial "
            "coefficients and no gains.\nGive the file NAME.solutions beside each Measurement Set."
        )
    if len(words) == 6:
        words[2:2] = ["1", "1"]
    try:
        freq_mhz, bandwidth_mhz, tile_min = (float(words[index]) for index in (0, 1, 4))
        channels, bands, stations, clusters, columns = map(int, words[2:4] + words[5:])
        sensible = min(channels, bands, stations, clusters) > 0 and columns >= clusters
        if sensible and abs(freq_mhz) + abs(bandwidth_mhz) < 1e9 and 0 <= tile_min < 1e9:
            band = (freq_mhz * 1e6, abs(bandwidth_mhz) * 1e6, channels, bands)
            return _Header(*band, tile_min * 60, stations, clusters, columns)
    except (ValueError, IndexError):
        pass
    raise InputError(
        f"{path}, line 3: expected MHz, bandwidth, tile minutes, stations, clusters and columns, "
        f'but found "{line.strip()[:60]}".\nGive an H5parm or a SAGECal solutions file.'
    )


def _tiles(path: Path, lines: Iterable[str], header: _Header, *, commented: bool) -> np.ndarray:
    """Return float64 (tile, ant, column, 8). With ``commented``, rows behind a # count too."""
    height, width = 8 * header.station_count, header.band_count * header.column_count
    rows: list[np.ndarray] = []
    number, line = 3, "\n"
    for number, line in enumerate(lines, start=4):
        words = (line[1:] if commented and line[0] == "#" and line[1:2].isdigit() else line).split()
        if not words or words[0].startswith("#"):
            continue
        try:
            if len(words) != width + 1 or int(words[0]) != len(rows) % height:
                raise ValueError
            rows.append(np.array(words[1:], dtype=np.float64))
        except ValueError:
            raise InputError(
                f"{path}, line {number}: expected the counter {len(rows) % height} and {width} "
                f'numbers, but found "{line.strip()[:60]}".\n{_DAMAGED}'
            ) from None
    # Our last line has its line end; without it, the last number may have lost digits.
    if not rows or len(rows) % height or (commented and not line.endswith("\n")):
        raise InputError(
            f"{path}, line {number}: the file ends before a tile of {height} rows is complete.\n"
            + _DAMAGED
        )
    return np.array(rows).reshape(-1, header.station_count, 8, width).transpose(0, 1, 3, 2)


def _matrices(values: np.ndarray) -> np.ndarray:
    jones = np.ascontiguousarray(values).view(np.complex128).reshape(*values.shape[:-1], 2, 2)
    jones[~is_valid(jones)] = np.nan
    return jones


def _spread(by_column: np.ndarray, tile: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Turn (tile, freq, ant, column, 2, 2) into (time, freq, ant, dir, 2, 2)."""
    jones = by_column[tile[:, None], :, :, column]
    return np.ascontiguousarray(jones.transpose(0, 2, 3, 1, 4, 5))


def _is_sound(record: dict) -> bool:
    """Return whether the first line could be ours. A wrong type or shape raises, here or later."""
    axes = record["time_s"], record["freq_hz"], [0, *record["time_part"]]
    return (
        record["mode"] in MODES
        and all((np.diff(axis) >= 0).all() for axis in axes)
        and all((record[key] or 0) >= 0 for key in ("interval_s", "bandwidth_hz"))
        and len(record["directions"]) == len(record["chunks"])
        and min(record["chunks"]) > 0
    )


def _described(record: dict, values: np.ndarray) -> StoredGains:
    values[((values == 0) & np.signbit(values)).all(axis=-1)] = np.nan
    chunks, names = tuple(record["chunks"]), tuple(map(str, record["directions"]))
    stations = tuple(map(str, record["stations"]))
    time_s, freq_hz = (np.array(record[key], np.float64) for key in ("time_s", "freq_hz"))
    place = np.array(record["time_part"]).reshape(len(time_s))
    tile, part = np.divmod(place, math.lcm(*chunks))
    shape = (len(freq_hz), tile[-1] + 1, len(stations), sum(chunks), 2, 2)
    stored = list(range(1, len(freq_hz)))
    stored.insert(record["first_block"], 0)
    by_column = _matrices(values).reshape(shape)[stored].swapaxes(0, 1)
    return StoredGains(
        jones=_spread(by_column, tile, columns_of(part, math.lcm(*chunks), chunks)),
        time_s=time_s,
        freq_hz=freq_hz,
        stations=Stations(stations, np.array(record["position_m"], float).reshape(shape[2], 3)),
        direction_names=names,
        direction_rad=np.array(record["direction_rad"], float).reshape(len(chunks), 2),
        mode=record["mode"],
        interval_s=record["interval_s"],
        bandwidth_hz=record["bandwidth_hz"],
        subintervals=chunks,
        model={name: str(record[name]) for name in MODEL_OPTIONS if name in record},
    )


def _named_by(sky: Sky, gains: StoredGains) -> StoredGains:
    """Give the directions the sky's names, if it has the same directions in the same order.

    SAGECal goes by order alone, so its users change the ids, and their signs, between runs.
    """
    if len(sky.directions) != len(gains.direction_names):
        return gains
    for index, direction in enumerate(sky.directions):
        ra_rad, dec_rad = gains.direction_rad.T
        distance_rad = separation_rad(ra_rad, dec_rad, direction.ra_rad, direction.dec_rad)
        if not (distance_rad[index] < _SAME_DIRECTION_RAD and distance_rad.argmin() == index):
            return gains
    return dataclasses.replace(gains, direction_names=tuple(d.name for d in sky.directions))


def _undescribed(
    path: Path,
    header: _Header,
    matrices: np.ndarray,
    observation: Observation | None,
    sky: Sky | None,
    interval: Extent | None,
) -> StoredGains:
    names, direction_rad, chunks = _directions(path, header, sky)
    tile_s, slot_count = _tile_length(path, header, observation, interval)
    start_s, doubts = _tile_starts(len(matrices), tile_s, observation)
    column = _columns_by_part(chunks, slot_count)
    tile, part = np.divmod(np.arange(len(matrices) * len(column)), len(column))
    shape = (len(matrices), header.station_count, header.band_count, header.column_count, 2, 2)
    freq_hz = _band_centres(header, observation)
    by_column = matrices.reshape(shape).swapaxes(1, 2)[:, : len(freq_hz)]
    return StoredGains(
        jones=_spread(by_column, tile, column[part]),
        time_s=start_s[tile] + (part + 0.5) * tile_s / len(column),
        freq_hz=freq_hz,
        stations=_stations(path, header, observation),
        direction_names=names,
        direction_rad=direction_rad,
        mode="full",
        interval_s=tile_s,
        bandwidth_hz=header.bandwidth_hz or None,
        subintervals=tuple(len(column) if len(column) % count else count for count in chunks),
        nominal=("times", "stations") * (observation is None) + ("directions",) * (sky is None),
        doubts=doubts,
    )


def _stations(path: Path, header: _Header, observation: Observation | None) -> Stations:
    count = header.station_count
    if observation is None:
        return Stations(tuple(map(str, range(count))), np.full((count, 3), np.nan))
    if len(observation.stations) != count:
        raise InputError(
            f"{path}, line 3: it is for {count} stations, and the ANTENNA table has "
            f"{len(observation.stations)}.\nSAGECal's files name no stations, so give the "
            "Measurement Set that it was solved on."
        )
    return observation.stations


def _directions(
    path: Path, header: _Header, sky: Sky | None
) -> tuple[tuple[str, ...], np.ndarray, tuple[int, ...]]:
    """Return names, positions and chunks. Without a sky, every column is a direction."""
    if sky is None:
        count = header.column_count
        names = tuple(f"column{index + 1}" for index in range(count))
        return names, np.full((count, 2), np.nan), (1,) * count
    chunks = tuple(direction.subintervals for direction in sky.directions)
    if (len(chunks), sum(chunks)) != (header.cluster_count, header.column_count):
        raise InputError(
            f"{path}, line 3: it has {header.cluster_count} clusters with {header.column_count} "
            f"chunks in all, and the sky has {len(chunks)} with {sum(chunks)}.\nSAGECal's files "
            "name no directions, so give the cluster file that it was solved with."
        )
    positions = np.array([(direction.ra_rad, direction.dec_rad) for direction in sky.directions])
    return tuple(direction.name for direction in sky.directions), positions, chunks


def _tile_length(
    path: Path, header: _Header, observation: Observation | None, interval: Extent | None
) -> tuple[float, int | None]:
    """Return the length of a tile in seconds, and in time slots if it is a whole number of them."""
    tile_s = header.tile_s
    if interval and interval.unit:
        tile_s = interval.size
    elif interval and observation:
        tile_s = interval.size * observation.slot_s
    if observation is not None:
        # The header is rounded to a millionth of a minute, an error that adds up over many tiles,
        # and comes from EXPOSURE, which may be a little less than the time between slots.
        slots = max(1, round(tile_s / observation.slot_s))
        if math.isclose(tile_s, slots * observation.slot_s, rel_tol=2e-3, abs_tol=6e-5):
            return slots * observation.slot_s, slots
    if tile_s <= 0:
        raise InputError(f"{path}, line 3: the length of a tile is 0.\nGive it with --interval.")
    return tile_s, None


def _tile_starts(
    count: int, tile_s: float, observation: Observation | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the start of each tile, and a doubt if the observation has more tiles or fewer."""
    if observation is None:
        return np.arange(count) * tile_s, ()
    begin_s = observation.slot_time_s - observation.slot_s / 2
    end_s, jitter_s = begin_s + observation.slot_s, min(tile_s, observation.slot_s) / 4
    start_s = [begin_s[0]]
    while len(start_s) <= count:
        following_s = start_s[-1] + tile_s
        slot = np.searchsorted(end_s, following_s + jitter_s)
        after_gap = slot < len(begin_s) and begin_s[slot] > following_s + jitter_s
        start_s.append(begin_s[slot] if after_gap else following_s)
    # If the data were averaged after the solve, the last slot may outlast the last tile.
    too_few, too_many = start_s[-1] < begin_s[-1] + jitter_s, start_s[-2] > end_s[-1] - jitter_s
    doubt = (
        f"It has {count} tiles of {tile_s:g} s, {'fewer' if too_few else 'more'} than the data; "
        "SAGECal's files hold no times, so the first tile is taken to start with the data."
    )
    return np.array(start_s[:-1]), (doubt,) if too_few or too_many else ()


def _columns_by_part(chunks: tuple[int, ...], slot_count: int | None) -> np.ndarray:
    """Return the column, (part, dir), of each direction in each equal part of a tile."""
    part_count = math.lcm(*chunks)
    if slot_count is None or slot_count % part_count == 0:
        return columns_of(np.arange(part_count), part_count, chunks)
    # SAGECal solves chunks of ceil(slots / chunks) slots, so here every slot is a part.
    counts = np.array(chunks)
    return np.cumsum(counts) - counts + np.arange(slot_count)[:, None] // -(-slot_count // counts)


def _band_centres(header: _Header, observation: Observation | None) -> np.ndarray:
    """Return the centres of the mini-bands that have channels, a short last one at full width."""
    if header.band_count == 1:
        return np.array([header.freq_hz])
    per_band = -(-header.channel_count // header.band_count)
    step_hz = header.bandwidth_hz / header.channel_count
    if observation is not None and len(observation.freq_hz) == header.channel_count > 1:
        step_hz = np.ptp(observation.freq_hz) / (header.channel_count - 1)
    middle = np.arange(0, header.channel_count, per_band) + per_band / 2
    return header.freq_hz + (middle - header.channel_count / 2) * step_hz
