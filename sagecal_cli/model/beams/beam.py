"""What prediction asks of a station beam."""

from typing import Protocol

import numpy as np

#: What computing the array factor takes for each source, channel, station and time.
ARRAY_FACTOR_BYTES = 24


class Beam(Protocol):
    """A station's response: a scalar array factor times an element's Jones matrix.

    Directions are J2000 unit vectors and times are MJD seconds. Each method is called only if
    the beam has that part.
    """

    @property
    def has_array_factor(self) -> bool: ...

    @property
    def has_element(self) -> bool: ...

    @property
    def is_applied(self) -> bool:
        """Whether the data have been corrected for a part of this beam, in some direction."""

    def array_factor(
        self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray
    ) -> np.ndarray:
        """Return float32 (source, chan, real or imaginary, ant, time), for (source, 3)."""

    def element(self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        """Return complex128 (time, chan, ant, 2, 2) for linear feeds, towards one direction."""
