"""Stations and their visibilities in memory, as every layer above the kernels works on them."""

from dataclasses import dataclass

import numpy as np

#: The matrices σ_a in which coherencies are written. With linear feeds they carry I, Q, U and V;
#: with circular feeds I, V, Q and U.
PAULI = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, 1j], [-1j, 0]]])


@dataclass(frozen=True, eq=False)
class Stations:
    """The rows of the ANTENNA table. ``position_m`` is float64 (ant, 3), in the ITRF.

    ``diameter_m`` is that of the median dish or station, or 0 if it is not known.
    """

    names: tuple[str, ...]
    position_m: np.ndarray
    diameter_m: float = 0.0

    def __len__(self) -> int:
        return len(self.names)

    @property
    def labels(self) -> list[str]:
        """The names, with its number for a station that has none."""
        return [name or f"#{p}" for p, name in enumerate(self.names)]


@dataclass(frozen=True, eq=False)
class Sampling:
    """Where and when some visibilities were taken: all that prediction needs.

    Rows are sorted by ``ant1``, ``ant2`` and then time, with ``ant1 <= ant2``, and channels
    ascend, however the file stores them. Any baseline or slot may be absent.

    Attributes
    ----------
    ant1, ant2 : int32 (row,)
    time_s, exposure_s : float64 (row,); centre in MJD seconds, and length of the integration.
    uvw_m : float64 (row, 3); ``ant2`` minus ``ant1``.
    freq_hz, width_hz : float64 (chan,)
    """

    ant1: np.ndarray
    ant2: np.ndarray
    time_s: np.ndarray
    exposure_s: np.ndarray
    uvw_m: np.ndarray
    freq_hz: np.ndarray
    width_hz: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and channels."""
        return len(self.ant1), len(self.freq_hz)

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """``ant1`` and ``ant2``, as kernels take them."""
        return np.ascontiguousarray(self.ant1, np.int32), np.ascontiguousarray(self.ant2, np.int32)

    def of_rows(self, rows: np.ndarray) -> "Sampling":
        """Return that of some rows."""
        of_each = self.ant1, self.ant2, self.time_s, self.exposure_s, self.uvw_m
        ant1, ant2, time_s, exposure_s, uvw_m = (each[rows] for each in of_each)
        return Sampling(ant1, ant2, time_s, exposure_s, uvw_m, self.freq_hz, self.width_hz)

    def baseline_index(self) -> np.ndarray:
        """Number the baselines from 0, and return each row's number."""
        changes = np.zeros(len(self.ant1), bool)
        changes[1:] = (self.ant1[1:] != self.ant1[:-1]) | (self.ant2[1:] != self.ant2[:-1])
        return changes.cumsum()


@dataclass(frozen=True, eq=False)
class Chunk:
    """Visibilities and their weights. All arrays are C-contiguous.

    Attributes
    ----------
    vis : complex64 (row, chan, 4)
        XX, XY, YX, YY (or RR, RL, LR, LL), as stored: NaN stays NaN. A correlation that the
        file lacks is 0.
    weight : float32 (row, chan, 4)
        Finite and not negative. It is 0 for whatever stays out of the fit: flags,
        autocorrelations, non-finite values, absent correlations and the uv cut. Where it is 0,
        ``vis`` may hold anything, so select on it and do not multiply by it.
    models : complex64 (row, chan, 4) each
        The model columns that were asked for, with every value finite.
    """

    sampling: Sampling
    vis: np.ndarray
    weight: np.ndarray
    models: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True, eq=False)
class Terms:
    """How the directions' coherencies are written: C_k = Σ c_t · PAULI[pauli[t]].

    The sum runs over the terms t with ``direction[t] == k``. An unpolarised direction has one
    term and others have up to four. Both arrays are int32 (term,), sorted by direction and then
    by ``pauli``, and every direction has at least one term.

    The coefficients c, in Jy, travel beside this as ``coherency``: C-contiguous float32
    (term, 2, chan, row), where the second axis is the real and the imaginary part.
    """

    direction: np.ndarray
    pauli: np.ndarray

    def __len__(self) -> int:
        return len(self.direction)

    @property
    def direction_count(self) -> int:
        return int(self.direction[-1]) + 1
