"""The product of some files' gains, on one grid, which is computed for the part at hand."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.gains.corrupt import inverses
from sagecal_cli.gains.lookup import nearest
from sagecal_cli.gains.product import multiply
from sagecal_cli.io.solutions.opened import Opened

MATRIX_BYTES = 64
# Gains up to this size are computed once and kept. Larger ones are looked through in such parts.
_MOST_BYTES = 8_000_000


@dataclass(frozen=True, eq=False)
class Matched:
    """A file, with its places for the stations and directions wanted; −1 for a station it lacks."""

    file: Opened
    station: np.ndarray
    direction: np.ndarray

    @classmethod
    def whole(cls, file: Opened) -> "Matched":
        stored = file.stored
        return cls(file, np.arange(len(stored.stations)), np.arange(len(stored.direction_names)))

    def matrices(self, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        jones = self.file.matrices(time_s, freq_hz, self.direction).take(self.station, axis=2)
        jones[:, :, self.station < 0] = np.nan
        return jones


@dataclass(frozen=True, eq=False)
class GainGrid:
    """Gains as in `Gains`. The first of the ``factors`` is nearest to the sky."""

    factors: Sequence[Matched]
    time_s: np.ndarray
    freq_hz: np.ndarray
    is_inverse: bool = False

    @classmethod
    def of(cls, file: Opened) -> "GainGrid":
        return cls([Matched.whole(file)], file.stored.time_s, file.stored.freq_hz)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        first = self.factors[0]
        return len(self.time_s), len(self.freq_hz), len(first.station), len(first.direction)

    @property
    def held_bytes(self) -> int:
        read = sum(factor.file.stored.jones.nbytes for factor in self.factors)
        return read + min(MATRIX_BYTES * math.prod(self.shape), _MOST_BYTES)

    def at(self, times: np.ndarray, freqs: np.ndarray) -> np.ndarray:
        """Return the matrices at some indices of the grid's two axes."""
        if MATRIX_BYTES * math.prod(self.shape) <= _MOST_BYTES:
            return np.asarray(self._whole[times[:, None], freqs])
        return self._computed(self.time_s[times], self.freq_hz[freqs])

    def for_samples(self, sampling: Sampling) -> ChunkGains:
        times, row_set = np.unique(nearest(self.time_s, sampling.time_s), return_inverse=True)
        freqs, chan_set = np.unique(nearest(self.freq_hz, sampling.freq_hz), return_inverse=True)
        jones = np.ascontiguousarray(self.at(times, freqs))
        return ChunkGains(jones, row_set.astype(np.int32), chan_set.astype(np.int32))

    def in_turn(self) -> Iterator[np.ndarray]:
        """Yield all the matrices, a few times at once."""
        times, freqs = np.arange(len(self.time_s)), np.arange(len(self.freq_hz))
        step = max(_MOST_BYTES // (MATRIX_BYTES * math.prod(self.shape[1:])), 1)
        return (self.at(times[start : start + step], freqs) for start in times[::step])

    def used_by(self, time_s: np.ndarray, freq_hz: np.ndarray) -> "GainGrid":
        """Return the part of the grid that samples at these times and frequencies take."""
        times, freqs = nearest(self.time_s, time_s), nearest(self.freq_hz, freq_hz)
        return dataclasses.replace(
            self, time_s=self.time_s[np.unique(times)], freq_hz=self.freq_hz[np.unique(freqs)]
        )

    @functools.cached_property
    def _whole(self) -> np.ndarray:
        return self._computed(self.time_s, self.freq_hz)

    def _computed(self, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        parts = [factor.matrices(time_s, freq_hz) for factor in self.factors[::-1]]
        jones = multiply(parts) if parts[1:] else parts[0]
        return inverses(jones, 0.0).reshape(jones.shape) if self.is_inverse else jones
