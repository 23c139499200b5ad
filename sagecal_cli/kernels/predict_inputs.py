"""What the sum over sources is given. `predict` has the formula."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.kernels.lanes import aligned_zeros, padded

#: Each turn of the phasor adds up to 1e-7 to its error, so a run of channels is no longer.
LONGEST_RUN = 16
# Over this share of its frequency, the first order of a Gaussian's bend is good to 4e-8.
_WIDEST_RUN = 0.04
# At 150 MHz on 1000 km, channels this uneven err in phase by less than float32 does.
_EVEN = 1e-14
#: The vectors of a source. Each is multiplied with a row's UVW in seconds.
DELAY, DELAY_RATE, MAJOR, MINOR = range(4)
#: The traits of a source. The last two index `Tables`, and are −1 where they do not apply.
TERM_COUNT, IS_GAUSSIAN, ENVELOPE, HORIZON = range(4)
POINT_TRAITS = np.array([1, False, -1, -1], np.int32)


class Rows(NamedTuple):
    """The rows of a chunk, padded to whole lanes.

    Attributes
    ----------
    uvw_s : float64 (3, row)
    exposure_s : float32 (row,); empty without time smearing.
    station_slot : int32 (2, row); where each of the two stations is, at the row's time, on the
        last axis of `Tables`. It may be empty if they are.
    """

    uvw_s: np.ndarray
    exposure_s: np.ndarray = np.zeros(0, np.float32)
    station_slot: np.ndarray = np.zeros((2, 0), np.int32)


class Channels(NamedTuple):
    """The channels of a chunk.

    Attributes
    ----------
    freq_hz, width_hz : float64 (chan,); a width of 0 gives no smearing.
    run_edges : int64 (run + 1,); the first channel of each run, and then the number of channels.
    bend : float32 (chan,); see `_bend`.
    """

    freq_hz: np.ndarray
    width_hz: np.ndarray
    run_edges: np.ndarray
    bend: np.ndarray


def channel_runs(freq_hz: np.ndarray, width_hz: np.ndarray) -> Channels:
    """Split the channels into runs that are evenly spaced, equally wide and not too long."""
    freq, width = freq_hz.tolist(), width_hz.tolist()
    edges = [0]
    for chan in range(1, len(freq)):
        first = edges[-1]
        expected = freq[first] + (chan - first) * (freq[first + 1] - freq[first])
        is_even = abs(freq[chan] - expected) <= _EVEN * freq[chan]
        is_as_wide = abs(width[chan] - width[first]) <= 1e-8 * abs(width[first])
        is_near = 0 < abs(freq[chan] - freq[first]) <= _WIDEST_RUN * freq[first]
        if chan - first == LONGEST_RUN or not (is_even and is_as_wide and is_near):
            edges.append(chan)
    freqs, run_edges = np.array(freq, float), np.array([*edges, len(freq)])
    return Channels(freqs, np.array(width, float), run_edges, _bend(freqs, run_edges))


def _bend(freq_hz: np.ndarray, run_edges: np.ndarray) -> np.ndarray:
    """Return b, by which a Gaussian departs from a geometric series along a run from ν₀ to ν₁.

    With x = −e·ν₀², and n steps of Δ from ν₀ to ν,

        2^(−e·ν²) = 2^x · [2^(x·Δ·(ν₀ + ν₁)/ν₀²)]^n · exp(x·b)      b = −ln 2·(ν − ν₀)(ν₁ − ν)/ν₀²
    """
    counts = np.diff(run_edges)
    low, high = (np.repeat(freq_hz[ends], counts) for ends in (run_edges[:-1], run_edges[1:] - 1))
    return (-np.log(2) * (freq_hz - low) * (high - freq_hz) / low**2).astype(np.float32)


class SourceList(NamedTuple):
    """Sources, in groups that are each summed into some consecutive terms.

    Attributes
    ----------
    groups : int64 (group, 5); first source, last source + 1, first term, number of terms, and
        whether the terms already hold a sum to add to.
    vectors : float64 (source, 4, 3). With x = UVW in seconds: τ = x·DELAY; dτ/dt = x·DELAY_RATE;
        and a Gaussian is 2^−(ν²·((x·MAJOR)² + (x·MINOR)²)).
    traits : int32 (source, 4); a source adds to the first TERM_COUNT terms of its group.
    flux_jy : float32 (source, chan, term)
    """

    groups: np.ndarray
    vectors: np.ndarray
    traits: np.ndarray
    flux_jy: np.ndarray


class Tables(NamedTuple):
    """Factors that were computed elsewhere. An axis of 2 is the real and the imaginary part.

    Attributes
    ----------
    envelope : float32 (n, chan, 2, row − start); shapes other than points and Gaussians.
    above_horizon : float32 (n, station slot); 1 or 0.
    array_factor : float32 (source, chan, 2, station slot); A, or empty without a beam.
    """

    envelope: np.ndarray = np.zeros((0, 0, 2, 0), np.float32)
    above_horizon: np.ndarray = np.zeros((0, 0), np.float32)
    array_factor: np.ndarray = np.zeros((0, 0, 2, 0), np.float32)


Given = tuple[Rows, Channels, SourceList, Tables]


class SampleLayout:
    """A chunk's ``sampling``, with the forms of it that providers share, each made on first use."""

    #: What it holds for each row, and needs while it sorts the times.
    BYTES_PER_ROW = 80

    def __init__(self, sampling: Sampling, smearing: str, station_count: int) -> None:
        self.sampling, self._smearing, self.station_count = sampling, smearing, station_count

    @cached_property
    def channels(self) -> Channels:
        width_hz = self.sampling.width_hz * (self._smearing != "none")
        return channel_runs(self.sampling.freq_hz, width_hz)

    @cached_property
    def rows(self) -> Rows:
        """The rows without their stations, which only the horizon and the beam need."""
        count = self.sampling.shape[0]
        uvw_s = aligned_zeros((3, padded(count)), np.float64)
        np.divide(self.sampling.uvw_m.T, SPEED_OF_LIGHT_M_S, out=uvw_s[:, :count])
        if self._smearing != "both":
            return Rows(uvw_s)
        exposure_s = np.zeros(padded(count), np.float32)
        exposure_s[:count] = self.sampling.exposure_s
        return Rows(uvw_s, exposure_s)

    @cached_property
    def rows_with_stations(self) -> Rows:
        """Stations are flat indices into (ant, slot), in which a baseline's rows are neighbours."""
        ants = np.stack([self.sampling.ant1, self.sampling.ant2])
        if not 0 <= ants.min() <= ants.max() < self.station_count:
            raise ValueError("a row names a station that the observation does not have")
        index = np.zeros((2, padded(ants.shape[1])), np.int32)
        index[:, : ants.shape[1]] = ants * len(self.slot_time_s) + self.slot
        return self.rows._replace(station_slot=index)

    @cached_property
    def slot_time_s(self) -> np.ndarray:
        """The distinct times of the rows, ascending."""
        return np.unique(self.sampling.time_s)

    @cached_property
    def slot(self) -> np.ndarray:
        """For each row, the index of its time in `slot_time_s`."""
        return np.searchsorted(self.slot_time_s, self.sampling.time_s).astype(np.int32)
