"""Which samples of a Measurement Set are averaged together. A *bin* is what becomes one of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sagecal_cli.core.events import Extent
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Piece, clock_start
from sagecal_cli.io.ms.cells import Cells, reading
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.metadata import Description
from sagecal_cli.options.new_set import NewSetSettings

#: The columns that tell baselines apart.
BASELINE_COLUMNS = ("ANTENNA1", "ANTENNA2", "FEED1", "FEED2")
_BASELINE_SHAPE = (1 << 15,) * len(BASELINE_COLUMNS)
#: No bin spans a change in one of these.
_SCAN_COLUMNS = ("SCAN_NUMBER", "OBSERVATION_ID", "STATE_ID")
# Channels that are this many times the usual step apart have a gap between them.
_GAP_STEPS = 1.5
_ROUNDING = 1e-3

#: A band, and the pieces that a job makes of it.
Part = tuple[Observation, Sequence[Piece]]


@dataclass(frozen=True, eq=False)
class ChannelBins:
    """The bins of one window. They are numbered as they will be stored, in the input's order.

    Attributes
    ----------
    bin_of : int64 (chan,); the bin of each channel as it is stored.
    freq_hz : float64 (bin,); midway between a bin's outer edges.
    """

    bin_of: np.ndarray
    freq_hz: np.ndarray

    @classmethod
    def of(cls, window: Description, size: int) -> "ChannelBins":
        """Bin ``size`` channels at a time, from the lowest and again after each gap."""
        freq_hz, half_hz, steps_hz = window.freq_hz, window.width_hz / 2, np.diff(window.freq_hz)
        usual_hz = np.maximum(np.median(steps_hz) if len(steps_hz) else 0, 2 * half_hz[1:])
        index = np.arange(len(freq_hz))
        after_gap = np.append(True, steps_hz > _GAP_STEPS * usual_hz)
        is_first = (index - np.maximum.accumulate(index * after_gap)) % size == 0
        firsts = np.flatnonzero(is_first)
        lasts = np.append(firsts[1:], len(index)) - 1
        centre_hz = (freq_hz[firsts] + freq_hz[lasts] + (half_hz[lasts] - half_hz[firsts])) / 2
        order = np.argsort(np.minimum.reduceat(window.chan_order, firsts))
        bin_of = np.argsort(order)[is_first.cumsum() - 1][np.argsort(window.chan_order)]
        return cls(bin_of, centre_hz[order])

    def __len__(self) -> int:
        return len(self.freq_hz)


def slots_per_bin(observation: Observation, size: Extent | None) -> int:
    time_s, slot_s = observation.slot_time_s, observation.slot_s
    return _count(size, slot_s, round((time_s[-1] - time_s[0]) / slot_s) + 1)


def channels_per_bin(observation: Observation, window: Description, size: Extent | None) -> int:
    """A baseline-averaged window gets the widest bins that are no wider than its band's."""
    freq_hz, width_hz = observation.freq_hz, observation.width_hz
    step_hz = float(np.median(np.diff(freq_hz) if len(freq_hz) > 1 else width_hz))
    count = _count(size, step_hz or 1.0, len(freq_hz))
    if window.averaging_set is None or count == 1:
        return count
    if count == len(freq_hz):
        return len(window.freq_hz)
    return max(1, int(count * width_hz.max() / window.width_hz.max() + _ROUNDING))


def _count(size: Extent | None, step: float, most: int) -> int:
    asked = 1 if size is None else size.size / step if size.unit else size.size
    return max(1, int(min(asked + 0.5, most)))


def row_values(ms: MeasurementSet, piece: Piece, names: Iterable[str]) -> dict[str, np.ndarray]:
    """Return columns that have no channels, for a piece's rows as they are stored."""
    table, region, found = ms.table, ms.region(piece), {}
    cells, present = Cells(table, region), table.colnames()
    for name in names:
        kind = np.float64 if name.startswith(("TIME", "INTERVAL", "EXPOSURE", "UVW")) else np.int32
        found[name] = np.zeros((piece.row_count, *[3] * (name == "UVW")), kind)
        if name in present:
            with reading(ms.path, f"column {name}, from row {piece.runs[0, 0]}"):
                cells.get(name, found[name], ragged=False)
    return found


class Bins:
    """The bins of all that a job works on. Those in time need a look at every row, made on use.

    Attributes
    ----------
    channels : for each data description.
    observation_of : the band of each piece, by its key.
    """

    def __init__(self, ms: MeasurementSet, parts: Sequence[Part], settings: NewSetSettings) -> None:
        self.ms, self.parts, self.settings = ms, parts, settings
        self.observation_of = {piece.key: each for each, pieces in parts for piece in pieces}
        self.channels: dict[int, ChannelBins] = {}
        bands = {piece.description_id: each for each, pieces in parts for piece in pieces}
        for number, observation in bands.items():
            window = ms.subtables.description(number)
            size = channels_per_bin(observation, window, settings.average_channels)
            self.channels[number] = ChannelBins.of(window, size)

    def cell_shape(self, description_id: int) -> tuple[int, int]:
        window = self.ms.subtables.description(description_id)
        return len(self.channels[description_id]), len(window.correlations)

    @cached_property
    def is_baseline_averaged(self) -> bool:
        windows = map(self.ms.subtables.description, self.channels)
        return any(window.averaging_set is not None for window in windows)

    @cached_property
    def baselines(self) -> np.ndarray:
        """Int (baseline, 4): the `BASELINE_COLUMNS`, in the order in which they first appear."""
        return np.column_stack(np.unravel_index(self._survey.codes, _BASELINE_SHAPE))

    def baseline_of(self, rows: dict[str, np.ndarray]) -> np.ndarray:
        """Return each row's place in `baselines`."""
        survey = self._survey
        return survey.sorter[survey.codes.searchsorted(_codes(rows), sorter=survey.sorter)]

    def times_of(
        self, piece: Piece, rows: dict[str, np.ndarray], baseline: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for each row its bin's place in time, and that bin's TIME and INTERVAL.

        The place tells the bins of a baseline apart, and the new rows are sorted by it.
        """
        observation, time_s, interval_s = (
            self.observation_of[piece.key],
            rows["TIME"],
            rows["INTERVAL"],
        )
        if self.is_baseline_averaged:
            start_s, slot_s = self.ms.index.averaging_clock
            count, length_s = (values[baseline] for values in self.baseline_bins)
            centre_s = start_s + (np.floor((time_s - start_s) / length_s) + 0.5) * length_s
            time_s = np.where(count > 1, centre_s, time_s)
            interval_s = np.where(count > 1, length_s, interval_s)
            # DP3 drops a row that ends before the one above it.
            return np.round((time_s + interval_s / 2 - start_s) / slot_s, 2), time_s, interval_s
        slot = _nearest_slot(observation, time_s)
        if slots_per_bin(observation, self.settings.average_time) == 1:
            place_s = observation.slot_time_s[slot]
            return place_s, place_s if self.settings.compress else time_s, interval_s
        centre_s, length_s = self._slot_bins[observation][:, slot]
        return centre_s, centre_s, length_s

    @cached_property
    def baseline_bins(self) -> tuple[np.ndarray, np.ndarray]:
        """For each baseline of a baseline-averaged set, the rows in a bin and the bin's length.

        A row is never split, so a baseline gets the longest bins that are no longer than asked.
        """
        observation = self.parts[0][0]
        asked_s = slots_per_bin(observation, self.settings.average_time) * observation.slot_s
        row_s = np.maximum(self._survey.longest_s, observation.slot_s)
        count = np.maximum(1, (asked_s / row_s + _ROUNDING).astype(int))
        return count, count * row_s

    @cached_property
    def _slot_bins(self) -> dict[Observation, np.ndarray]:
        size = self.settings.average_time
        return {
            observation: _bins_by_scan(observation, scans, slots_per_bin(observation, size))
            for observation, scans in self._survey.scans.items()
        }

    @cached_property
    def _survey(self) -> "_RowSurvey":
        longest_s: dict[int, float] = {}
        scans = {}
        for observation, pieces in self.parts:
            scans[observation] = np.zeros((len(observation.slot_time_s), len(_SCAN_COLUMNS)), int)
            for piece in (piece for piece in pieces if piece.channels.start == 0):
                names = "TIME", "INTERVAL", *BASELINE_COLUMNS, *_SCAN_COLUMNS
                rows = row_values(self.ms, piece, names)
                labels = np.column_stack([rows[name] for name in _SCAN_COLUMNS])
                scans[observation][_nearest_slot(observation, rows["TIME"])] = labels
                codes, firsts, own = np.unique(_codes(rows), return_index=True, return_inverse=True)
                own_s = np.zeros(len(codes))
                np.fmax.at(own_s, own, rows["INTERVAL"])
                order = np.argsort(firsts)
                for code, length_s in zip(codes[order].tolist(), own_s[order], strict=True):
                    longest_s[code] = max(longest_s.get(code, 0.0), length_s)
        codes = np.array(list(longest_s))
        return _RowSurvey(codes, np.argsort(codes), np.array(list(longest_s.values())), scans)


@dataclass(frozen=True, eq=False)
class _RowSurvey:
    """Each baseline's code and longest INTERVAL, and the `_SCAN_COLUMNS` of each band's slots."""

    codes: np.ndarray
    sorter: np.ndarray
    longest_s: np.ndarray
    scans: dict[Observation, np.ndarray]


def _codes(rows: dict[str, np.ndarray]) -> np.ndarray:
    ends = tuple(rows[name] for name in BASELINE_COLUMNS)
    return np.asarray(np.ravel_multi_index(ends, _BASELINE_SHAPE, mode="clip"))


def _nearest_slot(observation: Observation, time_s: np.ndarray) -> np.ndarray:
    slot_time_s = observation.slot_time_s
    return np.searchsorted((slot_time_s[1:] + slot_time_s[:-1]) / 2, time_s)


def _bins_by_scan(observation: Observation, scans: np.ndarray, size: int) -> np.ndarray:
    """Return float64 (2, slot): the centre and the length of each slot's bin.

    Bins follow the clock from the start of each scan, whatever slots are missing, and end with the
    scan. The very last keeps its full length, since DP3 needs time slots that are evenly spaced.
    """
    slot_s, cuts = observation.slot_s, np.flatnonzero(np.diff(scans, axis=0).any(axis=1)) + 1
    if len(cuts) == len(scans) - 1:  # Some correlators count each slot as a scan.
        cuts = cuts[:0]
    found = []
    for number, time_s in enumerate(np.split(observation.slot_time_s, cuts)):
        start_s = clock_start(time_s, slot_s)
        slot = np.floor((time_s - start_s) / slot_s).clip(0)
        first = slot // size * size
        count = np.minimum(size, slot[-1] + 1 - first if number < len(cuts) else first + size)
        found.append([start_s + (first + count / 2) * slot_s, count * slot_s])
    return np.concatenate(found, axis=1)
