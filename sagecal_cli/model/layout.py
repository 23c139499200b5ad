"""A chunk's rows and channels, in the form that the prediction kernel takes."""

from functools import cached_property

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.kernels.lanes import aligned_zeros, padded
from sagecal_cli.kernels.predict_inputs import Rows, channel_runs

#: What a `Layout` holds for each row, and needs while it sorts the times.
BYTES_PER_ROW = 80


class Layout:
    """Made once for a chunk. Only the horizon and the beam need its time slots."""

    def __init__(self, sampling: Sampling, smearing: str, station_count: int) -> None:
        self.sampling = sampling
        self.station_count = station_count
        count = sampling.shape[0]
        self._uvw_s = aligned_zeros((3, padded(count)), np.float64)
        np.divide(sampling.uvw_m.T, SPEED_OF_LIGHT_M_S, out=self._uvw_s[:, :count])
        self._exposure_s = np.zeros(padded(count) if smearing == "both" else 0, np.float32)
        if smearing == "both":
            self._exposure_s[:count] = sampling.exposure_s
        self.channels = channel_runs(sampling.freq_hz, sampling.width_hz * (smearing != "none"))

    @cached_property
    def slot_time_s(self) -> np.ndarray:
        """The distinct times of the rows, ascending."""
        return np.unique(self.sampling.time_s)

    @cached_property
    def slot(self) -> np.ndarray:
        """For each row, the index of its time in `slot_time_s`."""
        return np.searchsorted(self.slot_time_s, self.sampling.time_s).astype(np.int32)

    @cached_property
    def _station_slot(self) -> np.ndarray:
        """Flat indices into (ant, slot), in which a baseline's rows are neighbours."""
        ants = np.stack([self.sampling.ant1, self.sampling.ant2])
        if not 0 <= ants.min() <= ants.max() < self.station_count:
            raise ValueError("a row names a station that the observation does not have")
        index = np.zeros((2, self._uvw_s.shape[1]), np.int32)
        index[:, : ants.shape[1]] = ants * len(self.slot_time_s) + self.slot
        return index

    def rows(self, *, with_stations: bool) -> Rows:
        rows = Rows(self._uvw_s, self._exposure_s)
        return rows._replace(station_slot=self._station_slot) if with_stations else rows
