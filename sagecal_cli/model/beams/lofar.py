"""LOFAR's station beam, relative to whatever the data were already corrected for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sagecal_cli.model.beams.array_factor import AntennaField, array_factor
from sagecal_cli.model.beams.element import ElementResponse
from sagecal_cli.sky.coordinates import celestial_to_itrf, unit_vectors

_WITH_ARRAY_FACTOR = ("array", "full")
_WITH_ELEMENT = ("element", "full")


@dataclass(frozen=True)
class Pointing:
    """Where the stations and their tiles point, and where the data were corrected for the beam.

    Directions are J2000 right ascension and declination. ``applied_mode`` is "none", "array",
    "element" or "full".
    """

    station_rad: tuple[float, float]
    tile_rad: tuple[float, float]
    applied_mode: str = "none"
    applied_rad: tuple[float, float] = (0.0, 0.0)


class LofarBeam:
    """A `Beam` with the parts that ``mode`` names. ``stations`` has the fields of each station.

    Data that were corrected for a beam B₀ see a source through B₀⁻¹·B. That is done for each part
    that is both asked for and applied; a part that is not asked for is taken to be the same
    everywhere. Without ``divide`` the beam is B alone, as in DP3, whose gains then hold B₀⁻¹.
    """

    source_jones = None

    def __init__(
        self,
        stations: Sequence[Sequence[AntennaField]],
        pointing: Pointing,
        mode: str,
        last_time_s: float,
        divide: bool = True,
    ) -> None:
        self._stations = stations
        self._pointing = pointing if divide else replace(pointing, applied_mode="none")
        parts = {mode, pointing.applied_mode}
        self.is_applied = parts <= {*_WITH_ARRAY_FACTOR} or parts <= {*_WITH_ELEMENT}
        self._latest: tuple[tuple[bytes, bytes], np.ndarray] | None = None
        self.has_array_factor = mode in _WITH_ARRAY_FACTOR
        self.has_element = mode in _WITH_ELEMENT
        if self.has_element:
            # The dipoles of a station's fields are parallel.
            self._element = ElementResponse([fields[0] for fields in stations], last_time_s)

    def array_factor(
        self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray
    ) -> np.ndarray:
        pointing = self._pointing
        is_relative = pointing.applied_mode in _WITH_ARRAY_FACTOR
        if is_relative:
            direction = np.vstack([direction, unit_vectors(*pointing.applied_rad)])
        rotation = celestial_to_itrf(time_s)
        from_station, from_tile = (
            np.einsum("txy,sy->stx", rotation, direction - unit_vectors(*towards_rad))
            for towards_rad in (pointing.station_rad, pointing.tile_rad)
        )
        factor = array_factor(self._stations, from_station, from_tile, freq_hz)
        if is_relative:
            applied = factor[-1, :, 0] + 1j * factor[-1, :, 1]
            inverse = np.divide(1, applied, out=np.zeros_like(applied), where=applied != 0)
            factor = factor[:-1]
            for source in factor:
                ratio = (source[:, 0] + 1j * source[:, 1]) * inverse
                source[:, 0], source[:, 1] = ratio.real, ratio.imag
        return factor

    def element(self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        rotation = celestial_to_itrf(time_s)
        jones = self._element.at(rotation @ direction, time_s, freq_hz)
        if self._pointing.applied_mode not in _WITH_ELEMENT:
            return jones
        return self._undo_applied(time_s, freq_hz) @ jones

    def _undo_applied(self, time_s: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        """Return E₀⁻¹, or 0 where there is none. Every direction of a chunk asks for the same."""
        key = time_s.tobytes(), freq_hz.tobytes()
        latest = self._latest
        if latest is None or latest[0] != key:
            towards = celestial_to_itrf(time_s) @ unit_vectors(*self._pointing.applied_rad)
            applied = self._element.at(towards, time_s, freq_hz)
            is_regular = np.abs(np.linalg.det(applied)) > 0
            inverse = np.zeros_like(applied)
            inverse[is_regular] = np.linalg.inv(applied[is_regular])
            self._latest = latest = key, inverse
        return latest[1]
