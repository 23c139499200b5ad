"""The beam of the MWA's tiles, through hyperbeam."""

import os
import threading
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from sagecal_cli.core.errors import InputError, import_extra
from sagecal_cli.model.beams.beam import JonesBeam, times
from sagecal_cli.sky.coordinates import (
    WGS84,
    azimuth_elevation,
    parallactic_angle,
    ra_dec_rad,
)

#: A tile has this many dipoles, and the delay that marks one as dead.
DIPOLES, DEAD = 16, 32
# hyperbeam's caches have locks that two callers can each wait for.
_lock = threading.Lock()


class MwaBeam(JonesBeam):
    """Tiles at ``position_m`` that have ``delays`` (pointing, dipole), each from its ``start_s``.

    With the file ``coefficients`` it is the fully embedded element model, and otherwise the
    analytic one. Both are 1 at the zenith of a tile that points there. X is the east-west dipole,
    as in the MWA's Measurement Sets.
    """

    def __init__(
        self,
        position_m: np.ndarray,
        start_s: np.ndarray,
        delays: np.ndarray,
        coefficients: Path | None,
    ) -> None:
        self._position_m, self._start_s, self._delays = position_m, start_s, delays
        self._latitude_rad = float(erfa.gc2gd(WGS84, position_m)[1])
        self._coefficients = coefficients
        self._library: Any = self._open()

    def __getstate__(self) -> dict[str, Any]:
        """hyperbeam's objects do not pickle, so a copy opens its own when it is first used."""
        return vars(self) | {"_library": None}

    def _open(self) -> Any:
        # It would otherwise start a thread for each core, whatever --threads says.
        os.environ.setdefault("RAYON_NUM_THREADS", "1")
        hyperbeam = import_extra("mwa_hyperbeam", "mwa", "The MWA's beam")
        if self._coefficients is None:
            return hyperbeam.AnalyticBeam()
        try:
            return hyperbeam.FEEBeam(str(self._coefficients))
        except hyperbeam.HyperbeamError as error:
            raise InputError(
                f"--beam-model {self._coefficients}: hyperbeam cannot read this ({error}).\n"
                "Give mwa_full_embedded_element_pattern.h5, or mwa for the analytic beam."
            ) from error

    def jones(self, direction: np.ndarray, time_s: float, freq_hz: np.ndarray) -> np.ndarray:
        (azimuth,), (elevation,) = azimuth_elevation(
            *ra_dec_rad(direction), time_s, self._position_m
        )
        zenith_angle = np.pi / 2 - np.maximum(elevation, 0)
        delays = self._delays[self._start_s[1:].searchsorted(time_s, "right")].tolist()
        site = {} if self._coefficients else {"latitude_rad": self._latitude_rad}
        tile = {"delays": delays, "amps": [1.0] * DIPOLES, "norm_to_zenith": True, **site}
        with _lock:
            self._library = self._library or self._open()
            planes = [
                self._library.calc_jones_array(azimuth, zenith_angle, float(freq), **tile)
                for freq in freq_hz
            ]
        # hyperbeam's columns are the fields along rising zenith angle and rising azimuth. This
        # makes them of those towards the north and the east.
        angle_rad = parallactic_angle(direction, time_s, self._position_m)[0]
        cos, sin = np.cos(angle_rad), np.sin(angle_rad)
        from_sky = np.stack([-cos, -sin, sin, -cos], axis=-1).reshape(-1, 1, 1, 2, 2)
        return times(np.stack(planes, axis=1).reshape(len(direction), -1, 1, 2, 2), from_sky)
