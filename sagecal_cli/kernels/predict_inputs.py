"""What the sum over sources is given. `predict` has the formula."""

from typing import NamedTuple

import numpy as np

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
    bend : float32 (chan,); see `predict._bend`.
    """

    freq_hz: np.ndarray
    width_hz: np.ndarray
    run_edges: np.ndarray
    bend: np.ndarray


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
