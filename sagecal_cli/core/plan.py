"""How an observation is cut into solution cells, and into pieces that fit in memory.

The plan depends only on the shape of the data and on the options that define the solution, never
on the memory budget or the number of threads, so neither do the results.
"""

import bisect
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from sagecal_cli.core.events import Extent
from sagecal_cli.core.observation import Observation

PIECE_BYTES = 200_000_000

# A time that falls on the edge between two slots, as averaged rows do, goes to the later one
# whatever its rounding.
_EDGE_SLOTS = 0.01
_FEW_TIMES = 1000


@dataclass(frozen=True, eq=False)
class Grid:
    """The solution cells: intervals on the clock, by blocks of channels.

    Attributes
    ----------
    start_s : the start of the first time slot, in MJD seconds.
    ticks : int64 (interval,); for each interval, how many interval lengths after ``start_s`` it
        begins. They are consecutive, unless most would be empty: then the empty ones are left out.
    freq_hz : float64 (block,); the centres of the blocks.
    edges_hz : float64 (block - 1,); the boundaries between them.
    scans : int64 (interval, 2), or None; if the intervals are scans, the first slot and the length
        of each. ``slots_per_interval`` is then that of the longest, and ``ticks`` count them.
    """

    start_s: float
    slot_s: float
    slots_per_interval: int
    ticks: np.ndarray
    freq_hz: np.ndarray
    edges_hz: np.ndarray
    scans: np.ndarray | None = None

    @property
    def interval_count(self) -> int:
        return len(self.ticks)

    @property
    def length_s(self) -> np.ndarray:
        """The nominal length of each interval."""
        if self.scans is not None:
            return self.scans[:, 1] * self.slot_s
        return np.full(len(self.ticks), self.slots_per_interval * self.slot_s)

    @property
    def time_s(self) -> np.ndarray:
        """The nominal centres of the intervals, that of a short last one included."""
        if self.scans is not None:
            return self.start_s + self.scans[:, 0] * self.slot_s + self.length_s / 2
        return self.start_s + (self.ticks + 0.5) * (self.slots_per_interval * self.slot_s)

    def interval_of(self, time_s: np.ndarray) -> np.ndarray:
        """Return the interval, int32, of each time."""
        return np.full(np.shape(time_s), self._intervals_of(time_s), np.int32)

    def _intervals_of(self, time_s: np.ndarray) -> np.ndarray:
        """Return just one if all the times share it, as those of a piece mostly do."""
        firsts = self.ticks * self.slots_per_interval if self.scans is None else self.scans[:, 0]

        def found(some_s: np.ndarray) -> np.ndarray:
            slot = _slot_number(some_s, self.start_s, self.slot_s)
            return np.asarray(np.maximum(np.searchsorted(firsts, slot, "right") - 1, 0))

        if np.size(time_s) > _FEW_TIMES:
            first, last = found(np.array([np.min(time_s), np.max(time_s)]))
            if first == last:
                return np.asarray(first)
        return found(time_s)

    def slot_of(self, time_s: np.ndarray) -> np.ndarray:
        """Return the slot, int32, of each time within its interval.

        The slots of a short scan are spread over the numbers of the longest, so that `part_of`
        cuts every scan into equal parts.
        """
        interval, slot = self._intervals_of(time_s), _slot_number(time_s, self.start_s, self.slot_s)
        if self.scans is None:
            slot -= self.ticks[interval] * self.slots_per_interval
        else:
            first, length = self.scans[interval].T
            slot = (2 * (slot - first) + 1) * self.slots_per_interval // (2 * length)
        return np.clip(slot, 0, self.slots_per_interval - 1).astype(np.int32)

    def block_of(self, freq_hz: np.ndarray) -> np.ndarray:
        """Return the block, int32, of each frequency."""
        # An averaged channel that is centred on a boundary goes to the upper block.
        nudged_hz = np.asarray(freq_hz) * (1 + 1e-14)
        return np.searchsorted(self.edges_hz, nudged_hz, "right").astype(np.int32)


def part_of(slot: np.ndarray, slot_count: int, part_count: int) -> np.ndarray:
    """Return which of an interval's equal parts, int32, holds the centre of each slot."""
    if part_count == 1:
        return np.zeros(slot.shape, np.int32)
    return ((2 * slot.astype(np.int64) + 1) * part_count // (2 * slot_count)).astype(np.int32)


def _slot_number(time_s: np.ndarray, start_s: float, slot_s: float) -> np.ndarray:
    return np.floor((np.asarray(time_s) - start_s) / slot_s + _EDGE_SLOTS).astype(np.int64)


def make_grid(
    observation: Observation, interval: Extent | str | None, channels: Extent | str | None
) -> Grid:
    """Lay cells of the given size over an observation. None or "all" takes the whole of that axis.

    The interval "scan" needs an observation that has its ``scans_s``.
    """
    slot_s = observation.slot_s
    start_s = clock_start(observation.slot_time_s, slot_s)
    slots = _slot_number(observation.slot_time_s, start_s, slot_s)
    length = int(slots[-1]) + 1
    if isinstance(interval, Extent):
        asked = interval.size / slot_s if interval.unit else interval.size
        length = max(1, round(min(asked, length)))
    ticks = np.unique(slots // length)
    if ticks[-1] < 3 * len(ticks) + 16:
        ticks = np.arange(ticks[-1] + 1)
    scans = None
    if interval == "scan":
        if observation.scans_s is None:
            raise ValueError("the observation was read without its scans")
        first, last = _slot_number(observation.scans_s, start_s, slot_s).T
        scans = np.column_stack([first, last - first + 1])
        length, ticks = int(scans[:, 1].max()), np.arange(len(scans))

    freq_hz = observation.freq_hz
    firsts = _block_starts(freq_hz, observation.width_hz, channels)
    lasts = np.append(firsts[1:], len(freq_hz)) - 1
    centres_hz = (freq_hz[firsts] + freq_hz[lasts]) / 2
    edges_hz = (freq_hz[lasts[:-1]] + freq_hz[firsts[1:]]) / 2
    return Grid(start_s, slot_s, length, ticks, centres_hz, edges_hz, scans)


def clock_start(time_s: np.ndarray, slot_s: float) -> float:
    """Return the start of the first slot, discounting any jitter of the first time stamp."""
    position = (time_s[:64] - time_s[0]) / slot_s
    # The mean on the circle says where the offsets wrap around.
    mean = float(np.angle(np.exp(2j * np.pi * position).sum())) / (2 * np.pi)
    offsets = position - np.round(position - mean)
    offset = float(np.median(offsets))
    if np.abs(offsets - offset).max() > 0.4:  # Leave the most room on either side.
        offset = float(offsets.min() + offsets.max()) / 2
    return float(time_s[0]) + ((offset if 1e-4 < abs(offset) < 0.45 else 0.0) - 0.5) * slot_s


def _block_starts(
    freq_hz: np.ndarray, width_hz: np.ndarray, size: Extent | str | None
) -> np.ndarray:
    if not isinstance(size, Extent):
        label: np.ndarray = np.zeros(len(freq_hz))
    elif not size.unit:
        label = np.arange(len(freq_hz)) // min(size.size, len(freq_hz))
    else:
        step_hz = float(np.median(np.diff(freq_hz) if len(freq_hz) > 1 else width_hz))
        step_hz = step_hz or float(width_hz[0])
        block_hz = max(1.0, np.round(size.size / step_hz)) * step_hz
        label = (freq_hz - freq_hz[0] + step_hz / 2) // block_hz
    # Channels of one frequency cannot be told apart, so they share a block.
    label = label[np.searchsorted(freq_hz, freq_hz)]
    return np.unique(label, return_index=True)[1]


@dataclass(frozen=True, eq=False)
class WindowRows:
    """The rows of an observation that share a data description, and so a cell shape.

    Attributes
    ----------
    freq_hz : float64 (chan,); ascending.
    time_s, row_count : (stamp,); the ascending time stamps, and the number of rows at each.
    first_stamp : how many earlier stamps are left out. A `Piece` counts those too.
    """

    description_id: int
    freq_hz: np.ndarray
    time_s: np.ndarray
    row_count: np.ndarray
    first_stamp: int = 0


@dataclass(frozen=True, eq=False)
class Piece:
    """What is read and written at once: some time stamps by some channels of one `WindowRows`.

    Attributes
    ----------
    channels : counted in ascending order of frequency.
    runs : int64 (run, 2); the first row and the length of each run of rows in the file.
    """

    key: str
    description_id: int
    stamps: range
    channels: range
    row_count: int
    runs: np.ndarray = field(default_factory=lambda: np.empty((0, 2), np.int64), repr=False)

    @property
    def chan_count(self) -> int:
        return len(self.channels)


@dataclass(frozen=True, eq=False)
class Unit:
    """A work unit is what is solved and then written: some intervals by some blocks of channels."""

    key: str
    intervals: tuple[int, ...]
    blocks: range
    pieces: tuple[Piece, ...]

    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the interval and the block of each cell, in order of time."""
        return np.repeat(self.intervals, len(self.blocks)), np.tile(
            self.blocks, len(self.intervals)
        )


def plan_units(
    name: str,
    grid: Grid,
    windows: Sequence[WindowRows],
    most_samples: int,
    span: int = 1,
    *,
    used: np.ndarray | None = None,
    is_whole_band: bool = False,
) -> list[Unit]:
    """Cover every sample once, in time order and then in frequency order.

    A piece has at most ``most_samples`` rows times channels, unless one channel of one time
    stamp is already more. A unit has ``span`` of the intervals that have rows. The keys begin with
    ``name``, and are a stored format, since a job that is resumed knows its pieces by them.

    Bands that share a grid take the ``used`` intervals of all. With ``is_whole_band`` a unit has
    all the band's blocks, however many pieces that takes.
    """
    intervals = [grid.interval_of(window.time_s) for window in windows]
    block_numbers = np.arange(len(grid.freq_hz) + 1)
    # first_channel[window][block], and one more entry for the end of the last block.
    first_channel = [np.searchsorted(grid.block_of(w.freq_hz), block_numbers) for w in windows]
    units = []
    listed = (np.unique(np.concatenate(intervals)) if used is None else used).tolist()
    filled = np.flatnonzero(sum(np.diff(first) for first in first_channel))
    every = range(filled[0], filled[-1] + 1)
    for own in (tuple(listed[n : n + span]) for n in range(0, len(listed), span)):
        stamps = [
            range(*of.searchsorted(np.array([own[0], own[-1] + 1], of.dtype))) for of in intervals
        ]
        block_samples = sum(
            int(window.row_count[some.start : some.stop].sum()) * np.diff(first)
            for window, some, first in zip(windows, stamps, first_channel, strict=True)
        )
        packed = _pack(np.asarray(block_samples)[every.start : every.stop], most_samples)
        for blocks in [every] if is_whole_band else (every[r.start : r.stop] for r in packed):
            key = f"{name}-t{own[0]}{f'+{span}' * (span > 1)}-b{blocks.start}"
            pieces: list[Piece] = []
            for window, some, first in zip(windows, stamps, first_channel, strict=True):
                channels = range(first[blocks.start], first[blocks.stop])
                if some and channels:
                    pieces += _split(key, window, some, channels, most_samples)
            if pieces:
                units.append(Unit(key, own, blocks, tuple(pieces)))
    return units


def sharing_pieces(
    plans: Sequence[Sequence[Unit]], windows: Sequence[WindowRows], most_samples: int
) -> list[list[Unit]]:
    """Give several plans of one band the same pieces, each of which lies in one unit of each plan.

    The pieces are named after the units of the last plan.
    """
    pieces: dict[Unit, list[Piece]] = {unit: [] for plan in plans for unit in plan}
    for window in windows:
        shared, *others = (_extents(plan, window) for plan in plans)
        for other in others:
            starts, stops = [e[1].start for e in other], [e[1].stop for e in other]
            shared = [
                (units + unit, _common(stamps, own_stamps), both)
                for units, stamps, channels in shared
                for unit, own_stamps, own_channels in other[
                    bisect.bisect(stops, stamps.start) : bisect.bisect_left(starts, stamps.stop)
                ]
                if (both := _common(channels, own_channels))
            ]
        for units, stamps, channels in sorted(shared, key=lambda e: (e[1].start, e[2].start)):
            for piece in _split(units[-1].key, window, stamps, channels, most_samples):
                for unit in units:
                    pieces[unit].append(piece)
    return [[dataclasses.replace(u, pieces=tuple(pieces[u])) for u in plan] for plan in plans]


def _extents(
    plan: Sequence[Unit], window: WindowRows
) -> list[tuple[tuple[Unit, ...], range, range]]:
    """Return each unit that has rows in a window, with its stamps and its channels there."""
    found: list[tuple[tuple[Unit, ...], range, range]] = []
    for unit in plan:
        if own := [p for p in unit.pieces if p.description_id == window.description_id]:
            first, last, skipped = own[0], own[-1], window.first_stamp
            stamps = range(first.stamps.start - skipped, last.stamps.stop - skipped)
            found.append(((unit,), stamps, range(first.channels.start, last.channels.stop)))
    return found


def _common(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def span_of(key: str) -> int:
    """Return the span that `plan_units` was given, from the key of a unit or a piece."""
    return int(key.partition("+")[2].partition("-")[0] or 1)


def observation_name(key: str) -> str:
    """Return the name that `plan_units` was given for the key of a unit or a piece."""
    return key.rpartition("-t")[0]


def _split(
    key: str, window: WindowRows, span: range, channels: range, most: int
) -> Iterator[Piece]:
    """Split by time, and by channel where one time stamp is too large."""
    row_counts = window.row_count[span.start : span.stop]
    for part in _pack(row_counts * len(channels), most):
        first = window.first_stamp + span.start
        stamps = range(first + part.start, first + part.stop)
        row_count = int(row_counts[part.start : part.stop].sum())
        for some in _pack(np.full(len(channels), row_count), most):
            chosen = channels[some.start : some.stop]
            piece_key = f"{key}-d{window.description_id}-s{stamps.start}-c{chosen.start}"
            yield Piece(piece_key, window.description_id, stamps, chosen, row_count)


def _pack(sizes: np.ndarray, most: int) -> list[range]:
    """Group consecutive items into few groups of like size, each at most ``most`` or one item."""
    total = int(sizes.sum())
    if total <= most:
        return [range(len(sizes))]
    ends = np.cumsum(sizes)

    def fill(limit: int) -> list[range]:
        cuts = [0]
        while cuts[-1] < len(sizes):
            done = ends[cuts[-1] - 1] if cuts[-1] else 0
            cuts.append(max(cuts[-1] + 1, int(np.searchsorted(ends, done + limit, "right"))))
        return [range(*pair) for pair in itertools.pairwise(cuts)]

    fullest = fill(most)
    even = fill(min(most, -(-total // len(fullest)) + int(sizes.max()) - 1))
    return even if len(even) == len(fullest) else fullest
