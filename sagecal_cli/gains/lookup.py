"""Find the gains that belong to a station, a direction and a sample.

Stations and directions match by name. A sample takes the solution whose centre is nearest in
time and in frequency, and the later or higher one where two are equally near; nothing is
interpolated. `nearest` extends the outermost solutions without limit, so whoever
writes their effect into data first asks `uncovered` whether the solutions are of those data.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import Notice, info, listing, utc, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.model import Direction

#: The name that DP3 gives to direction-independent gains. Alone in a file, it fits any direction.
EVERY_DIRECTION = "POINTING"

#: How far a lone solution of unknown length may be from the data and still be of the same night.
_SAME_NIGHT_S = 12 * 3600.0
#: How wide a band of unknown width may be, as a share of its frequency.
_LONE_BAND = 0.2
# Programs place a patch in different ways, which may differ by this much.
_SAME_PLACE_RAD = np.radians(0.05)


def match_gains(
    gains: Gains, stations: Stations, direction_names: Sequence[str], source: str
) -> Gains:
    """Return the gains of these stations and directions, in this order.

    A station that the solutions lack gets invalid gains, since many files leave out the stations
    that had no data. A missing direction is an error. ``source`` names the file in messages.
    """
    station = station_indices(gains.stations, stations, source)
    direction = [direction_index(gains, name, source) for name in direction_names]
    jones = gains.jones[:, :, station[:, None], np.array(direction, dtype=int)]
    jones[:, :, station < 0] = np.nan
    return dataclasses.replace(
        gains,
        jones=np.ascontiguousarray(jones),
        stations=stations,
        direction_names=tuple(direction_names),
        direction_rad=gains.direction_rad[direction],
    )


def patches_of(name: str) -> list[str]:
    """Return the patches of a direction. DP3 calls one that joins several ``A,B``."""
    return [patch.strip() for patch in name.split(",")]


def place_of_direction(names: Sequence[str], name: str) -> int | None:
    """Return the direction with this name, or the one, such as ``[A,B]``, that lists it."""
    for spelling in (name, name.removeprefix("[").removesuffix("]")):
        if spelling in names:
            return names.index(spelling)
    for index, joined in enumerate(names):
        if name in patches_of(joined):
            return index
    return 0 if tuple(names) == (EVERY_DIRECTION,) else None


def direction_index(gains: Gains, name: str, source: str) -> int:
    """As `place_of_direction`, but a direction that is missing is an error."""
    names = gains.direction_names
    if (index := place_of_direction(names, name)) is not None:
        return index
    raise InputError(
        f'{source}: there are no solutions for direction "{name}".{did_you_mean(name, names)}\n'
        f"It has {listing(names)}. Use the sky and the directions that it was solved with."
    )


def serving_directions(
    gains: Gains, names: Sequence[str], positions_rad: np.ndarray, source: str
) -> tuple[np.ndarray, list[Notice]]:
    """Return the direction of ``gains`` that serves each of these, and notices that say how.

    That is its namesake, or else the nearest to its position, (dir, 2). A lone one serves all.
    """
    own, (ra_rad, dec_rad) = gains.direction_names, gains.direction_rad.T
    found = [place_of_direction(own, name) for name in names]
    others = [k for k, index in enumerate(found) if index is None]
    if not others:
        return np.array(found, int), []
    if len(own) == 1:
        text = (
            f"{source} has only the direction {own[0]}. Its gains are taken to hold in every "
            f"direction, and are used for {listing(list(dict.fromkeys(names)))}."
        )
        notice = warning("one-direction-for-all", text, file=source, direction=own[0])
        return np.zeros(len(names), int), [notice]
    matches, described = {}, []
    for k in others:
        distance_rad = separation_rad(ra_rad, dec_rad, *positions_rad[k])
        # Some programs fill the source table with zeros.
        is_placed = gains.direction_rad.any() and positions_rad[k].any()
        if not (is_placed and np.isfinite(distance_rad).all()):
            raise InputError(
                f'{source}: there are no solutions for direction "{names[k]}", and no positions by '
                f"which to find the nearest.{did_you_mean(names[k], own)}\nIt has {listing(own)}. "
                "Use the sky and the directions that it was solved with."
            )
        found[k] = index = int(np.argmin(distance_rad))
        matches[names[k]] = own[index]
        described.append(f"{names[k]} takes {own[index]} ({np.degrees(distance_rad[index]):.2f}°)")
    text = f"{source} lacks some directions by name, so the nearest serve: {listing(described)}."
    return np.array(found, int), [info("gains-by-position", text, file=source, matches=matches)]


def central_direction(gains: Gains, observation: Observation, source: str) -> str:
    """Return the name of the direction that is nearest to the phase centre."""
    names = gains.direction_names
    if len(names) == 1:
        return names[0]
    ra_rad, dec_rad = gains.direction_rad.T
    distance_rad = separation_rad(ra_rad, dec_rad, *observation.phase_centre_rad)
    # Some programs fill the source table with zeros.
    if not np.isfinite(distance_rad).all() or not gains.direction_rad.any():
        raise InputError(
            f"{source}: it does not say where its directions are.\n"
            f"Give --correct one of: {listing(names)}."
        )
    return names[np.argmin(distance_rad)]


def misplaced(gains: Gains, directions: Sequence[Direction], source: str) -> list[Notice]:
    """Return a warning if some directions lie nearer to other solutions than to their namesakes."""
    (ra_rad, dec_rad), moved = gains.direction_rad.T, []
    for direction in directions:
        own = direction_index(gains, direction.name, source)
        distance_rad = separation_rad(ra_rad, dec_rad, direction.ra_rad, direction.dec_rad)
        # Positions that a file does not give are NaN or zero. Joined patches share one.
        is_placed = gains.direction_rad[own].any() and "," not in gains.direction_names[own]
        if is_placed and (distance_rad + _SAME_PLACE_RAD < distance_rad[own]).any():
            moved.append(direction.name)
    text = (
        f"{source} seems to be for other directions: in the sky given, {listing(moved)} would be "
        "nearer to another of its solutions. Use the sky and the directions it was solved with."
    )
    return [warning("other-directions", text, file=source, directions=moved)] if moved else []


def station_indices(have: Stations, want: Stations, source: str) -> np.ndarray:
    """Return each wanted station's place in ``have``, or −1."""
    if have.names == want.names:
        return np.arange(len(want))
    for name in want.names:
        if name in have.names and (have.names.count(name) > 1 or want.names.count(name) > 1):
            raise InputError(
                f'{source}: several stations are called "{name}", so their solutions cannot be '
                "told apart.\nGive every row of the ANTENNA table its own NAME."
            )
    place = {name: index for index, name in enumerate(have.names)}
    indices = np.array([place.get(name, -1) for name in want.names], dtype=int)
    if (indices < 0).all():
        raise InputError(
            f"{source}: none of its stations ({listing(have.names)}) is in the Measurement Set "
            f"({listing(want.names)}).\nGive solutions from the same telescope."
        )
    return indices


def nearest(centres: np.ndarray, values: np.ndarray | float) -> np.ndarray:
    """Return the index of the nearest of some ascending centres."""
    # MJD seconds are rounded to a microsecond; the margin settles exact ties one way.
    edges = centres[:-1] + np.diff(centres) * (0.5 - 1e-5)
    return np.asarray(np.searchsorted(edges, values, side="right"))


@dataclasses.dataclass(frozen=True, eq=False)
class Span:
    """The times and frequencies at which a ``table`` has solutions.

    ``interval_s`` and ``bandwidth_hz`` are the length of an interval and the width of the whole
    band, where the file states them. Otherwise a cell is as wide as the spacing of the solutions;
    a lone time reaches 12 hours, and a lone frequency covers a band that contains it. A solution
    reaches half a cell beyond the edges of its own cell.
    """

    table: str
    time_s: np.ndarray
    freq_hz: np.ndarray
    interval_s: float | None
    bandwidth_hz: float | None
    #: Whether it holds something other than amplitudes or phases, such as TEC.
    is_parameter: bool = False

    def misses_times(self, time_s: np.ndarray, slot_s: float) -> np.ndarray:
        """Return for each time slot whether no solution reaches it."""
        length_s = _cell_sizes(self.time_s, self.interval_s or _SAME_NIGHT_S)
        return _beyond(self.time_s, np.maximum(length_s, self.interval_s or 0), time_s, slot_s)

    def misses_channels(self, freq_hz: np.ndarray, width_hz: np.ndarray) -> np.ndarray:
        """Return for each channel of a band whether no solution reaches it."""
        low_hz, high_hz = freq_hz[0] - width_hz[0] / 2, freq_hz[-1] + width_hz[-1] / 2
        inside = ((low_hz <= self.freq_hz) & (self.freq_hz <= high_hz)).any()
        band_hz = self.bandwidth_hz or math.inf
        if len(self.freq_hz) == 1 and inside and width_hz.sum() <= 1.01 * band_hz:
            # The channels may be far apart, so that their band is wider than they add up to.
            return np.zeros(len(freq_hz), bool)
        cell_hz = _cell_sizes(self.freq_hz, self.bandwidth_hz or 0)
        if not inside:  # The spacing may be that of windows with a gap between them.
            cell_hz = np.minimum(cell_hz, band_hz)
        return _beyond(self.freq_hz, cell_hz, freq_hz, width_hz)

    def __str__(self) -> str:
        times = "any time" if self.interval_s == math.inf else _span(self.time_s, utc)
        band = "any frequency" if self.bandwidth_hz == math.inf else _span(self.freq_hz, _mhz)
        return f"{self.table} is of {times}, at {band}"


def uncovered(spans: Sequence[Span], observation: Observation) -> list[str]:
    """Say which of an observation's samples some table does not reach, a sentence for each axis."""
    time_s, freq_hz = observation.slot_time_s, observation.freq_hz
    problems: dict[str, list[str]] = {}
    for span in spans:
        if (late := span.misses_times(time_s, observation.slot_s)).any():
            text = (
                f"{late.sum()} of the {len(late)} time slots have no solution near them: the data "
                f"are of {_span(time_s, utc)} and the solutions of {_span(span.time_s, utc)}."
            )
            problems.setdefault(text, []).append(span.table)
        if (wide := span.misses_channels(freq_hz, observation.width_hz)).any():
            text = (
                f"{wide.sum()} of the {len(wide)} channels have no solution near them: the data "
                f"are at {_span(freq_hz, _mhz)} and the solutions at {_span(span.freq_hz, _mhz)}."
            )
            problems.setdefault(text, []).append(span.table)
    return [
        text if len(tables) == len(spans) else f"In {listing(tables)}, {text}"
        for text, tables in problems.items()
    ]


def reached_by_all(
    spans: Sequence[Span], time_s: np.ndarray, freq_hz: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return which of these times, and which of these frequencies, every table reaches."""
    width_hz = _cell_sizes(freq_hz, _LONE_BAND * freq_hz[0])
    late = np.any([span.misses_times(time_s, 0) for span in spans], axis=0)
    wide = np.any([span.misses_channels(freq_hz, width_hz) for span in spans], axis=0)
    return ~late, ~wide


def _cell_sizes(centres: np.ndarray, lone: float) -> np.ndarray:
    """Return the width of each cell. A gap between solutions does not widen its neighbours."""
    if len(centres) == 1:
        return np.array([lone])
    steps = np.diff(centres)
    to_neighbour = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))
    return np.maximum(to_neighbour, np.quantile(steps, 0.5, method="lower"))


def _beyond(
    centres: np.ndarray, sizes: np.ndarray, values: np.ndarray, widths: np.ndarray | float
) -> np.ndarray:
    index = nearest(centres, values)
    # A sample that is wider than the cell only has to overlap it.
    reach = np.maximum(sizes[index], (sizes[index] + widths) / 2)
    return np.abs(values - centres[index]) >= 0.999 * reach


def _span(values: np.ndarray, show: Callable[[float], str]) -> str:
    first, last = show(values[0]), show(values[-1])
    return first if first == last else f"{first} to {last}"


def _mhz(freq_hz: float) -> str:
    return f"{freq_hz / 1e6:.3f} MHz"
