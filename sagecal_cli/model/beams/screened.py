"""The ionosphere along each source's own line of sight, as a factor of the station beam.

Like an array factor, it is one complex number for each source, channel, station and time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.laws import RADIANS_PER_UNIT
from sagecal_cli.model.beams.beam import Beam, JonesBeam


@dataclass(frozen=True, eq=False)
class ScreenedBeam:
    """A `Beam` that is ``beam``, or none, seen through a layer.

    Attributes
    ----------
    tec_of : takes times, frequencies and unit vectors, and gives (time, freq or 1, ant, source).
    station : the place among those of each of the observation's stations.
    """

    beam: Beam | None
    tec_of: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    station: np.ndarray

    @property
    def has_array_factor(self) -> bool:
        return True

    @property
    def has_element(self) -> bool:
        return self.beam is not None and self.beam.has_element

    @property
    def source_jones(self) -> JonesBeam | None:
        return self.beam.source_jones if self.beam else None

    @property
    def is_applied(self) -> bool:
        return self.beam is not None and self.beam.is_applied

    def array_factor(
        self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray
    ) -> np.ndarray:
        tec = self.tec_of(time_s, freq_hz, direction)[:, :, self.station].T.swapaxes(1, 2)
        per_tec = RADIANS_PER_UNIT["tec"](freq_hz).astype(np.float32)[:, None, None]
        shape = len(direction), len(freq_hz), 2, len(self.station), len(time_s)
        angle = np.ascontiguousarray(tec) * per_tec
        if self.beam is None or not self.beam.has_array_factor:
            factor = np.empty(shape, np.float32)
            np.cos(angle, out=factor[:, :, 0])
            np.sin(angle, out=factor[:, :, 1])
            return factor
        factor = self.beam.array_factor(direction, time_s, freq_hz)
        for chan in range(len(freq_hz)):
            (real, imaginary), own = factor[:, chan].swapaxes(0, 1), angle[:, chan]
            cos, sin = np.cos(own), np.sin(own)
            real[:], imaginary[:] = real * cos - imaginary * sin, real * sin + imaginary * cos
        return factor

    def element(self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        assert self.beam is not None
        return self.beam.element(direction, time_s, freq_hz)
