"""What prediction asks of a station beam."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from sagecal_cli.core.events import Notice
from sagecal_cli.sky.model import Sources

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
    def source_jones(self) -> "JonesBeam | None":
        """What gives each source a Jones matrix of its own, in the element's place."""

    @property
    def is_applied(self) -> bool:
        """Whether the data have been corrected for a part of this beam, in some direction."""

    def array_factor(
        self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray
    ) -> np.ndarray:
        """Return float32 (source, chan, real or imaginary, ant, time), for (source, 3)."""

    def element(self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        """Return complex128 (time, chan, ant, 2, 2) for linear feeds, towards one direction."""


class SourceBeam:
    """A beam that is evaluated towards every source. It has none of a `Beam`'s parts by default."""

    has_array_factor = has_element = is_applied = False

    @property
    def source_jones(self) -> "JonesBeam | None":
        return None

    def array_factor(
        self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray
    ) -> np.ndarray:
        raise NotImplementedError

    def element(self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class JonesBeam(SourceBeam, ABC):
    """A beam with a Jones matrix for every source, beside any array factor.

    Attributes
    ----------
    is_shared : whether one matrix serves all stations.
    held_bytes : about how much memory it holds.
    """

    is_shared = True
    held_bytes = 0

    @property
    def source_jones(self) -> "JonesBeam":
        return self

    @abstractmethod
    def jones(self, direction: np.ndarray, time_s: float, freq_hz: np.ndarray) -> np.ndarray:
        """Return complex128 (source, chan, ant, 2, 2) for the data's feeds, towards (source, 3).

        If the beam is shared, the axis of the stations has a length of 1.
        """

    def towards(self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        """Return (time, chan, ant, 2, 2) towards one direction."""
        return np.concatenate([self.jones(direction[None], time, freq_hz) for time in time_s])

    def notices(self, sources: Sources) -> Iterator[Notice]:
        """Say if the beam does not hold for some of the sources."""
        return iter(())


def times(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left @ right`` for stacks of 2 × 2 matrices, for which NumPy's own is slow."""
    return left[..., :1] * right[..., :1, :] + left[..., 1:] * right[..., 1:, :]
