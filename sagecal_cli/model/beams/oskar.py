"""The beam of SKA-Low's and OSKAR's stations: an array factor times EveryBeam's dipole."""

from collections.abc import Sequence

import numpy as np

from sagecal_cli.model.beams.array_factor import AntennaField
from sagecal_cli.model.beams.beam import JonesBeam, times
from sagecal_cli.model.beams.element import ElementResponse
from sagecal_cli.model.beams.lofar import LofarBeam, Pointing
from sagecal_cli.sky.coordinates import celestial_to_itrf, unit_vectors


class OskarBeam(JonesBeam):
    """The whole beam of stations of one field each, whose dipoles follow EveryBeam's ``model``.

    The array factor is LOFAR's, and so is the treatment of data that were corrected for the beam.
    """

    def __init__(
        self,
        fields: Sequence[AntennaField],
        pointing: Pointing,
        mode: str,
        model: str,
        last_time_s: float,
        divide: bool,
    ) -> None:
        self._array = LofarBeam([[f] for f in fields], pointing, "array", last_time_s, divide)
        self.has_array_factor = mode == "full"
        is_element_applied = pointing.applied_mode in ("element", "full")
        self.is_applied = is_element_applied or (self.has_array_factor and self._array.is_applied)
        self._applied = (
            unit_vectors(*pointing.applied_rad) if is_element_applied and divide else None
        )
        self.is_shared = bool(np.ptp([field.axes for field in fields], axis=0).max() < 1e-4)
        self._element = ElementResponse(
            fields[:1] if self.is_shared else fields, last_time_s, model
        )

    def array_factor(
        self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray
    ) -> np.ndarray:
        return self._array.array_factor(direction, time_s, freq_hz)

    def jones(self, direction: np.ndarray, time_s: float, freq_hz: np.ndarray) -> np.ndarray:
        if self._applied is not None:
            direction = np.vstack([direction, self._applied])
        direction_itrf = direction @ celestial_to_itrf(time_s)[0].T
        jones = self._element.at(direction_itrf, np.full(len(direction), time_s), freq_hz)
        return jones if self._applied is None else times(np.linalg.pinv(jones[-1]), jones[:-1])
