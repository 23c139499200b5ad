"""Jones matrices on a grid of time and frequency."""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import Stations


@dataclass(frozen=True, eq=False)
class Gains:
    """The gains that corrupt the sky: V_pq = Σ_k J_pk C_pqk J_qk^H.

    A matrix of NaN is invalid: that station had no usable data, or the solve failed. A matrix of
    zeros belongs to a direction that was dropped from that cell, and subtracts nothing.

    Attributes
    ----------
    jones : complex128 (time, freq, ant, dir, 2, 2)
    time_s : float64 (time,)
        Ascending centres of the intervals, in MJD seconds. A short last interval has the centre
        it would have at full length, so that a sample belongs to the nearest centre.
    freq_hz : float64 (freq,)
        Ascending centres of the channel blocks.
    stations : has their ``names``, and ``position_m`` (ant, 3) in the ITRF.
    direction_names : without the brackets that H5parm puts round them.
    direction_rad : float64 (dir, 2); J2000 right ascension and declination.
    """

    jones: np.ndarray
    time_s: np.ndarray
    freq_hz: np.ndarray
    stations: Stations
    direction_names: tuple[str, ...]
    direction_rad: np.ndarray


@dataclass(frozen=True, eq=False)
class ChunkGains:
    """The gains of one chunk: sample (row, chan) has ``jones[row_set[row], chan_set[chan]]``.

    Attributes
    ----------
    jones : complex128 (row set, channel set, ant, dir, 2, 2); NaN and 0 as in `Gains`.
    row_set : int32 (row,)
    chan_set : int32 (chan,)
    """

    jones: np.ndarray
    row_set: np.ndarray
    chan_set: np.ndarray
