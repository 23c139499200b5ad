"""Which sources each station can see. A baseline sees a source only if both its stations do."""

import numpy as np

from sagecal_cli.core.events import Listener, warning
from sagecal_cli.core.observation import EARTH_RADIUS_M, SIDEREAL_DAY_S, Observation
from sagecal_cli.sky.coordinates import celestial_to_itrf, horizon_axes, unit_vectors

EARTH_ROTATION_RAD_S = 2 * np.pi / SIDEREAL_DAY_S
_SURVEY_STEP_S = 300.0
_SURVEY_SOURCES = 4096


class Horizon:
    """The horizons of stations whose zeniths are ``up_itrf`` (ant, 3)."""

    def __init__(self, up_itrf: np.ndarray) -> None:
        self._up = up_itrf
        self._mean_up = up_itrf.mean(axis=0)
        self._spread = np.linalg.norm(up_itrf - self._mean_up, axis=1).max()

    def above(self, direction: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        """Return bool (source, ant, time), for J2000 unit vectors (source, 3)."""
        return np.einsum("tax,sx->sat", self._up @ celestial_to_itrf(time_s), direction) > 0

    def survey(self, direction: np.ndarray, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which sources are surely up, and which surely down, for all of these times.

        It looks only at the middle of the array, every few minutes, and allows for both.
        """
        span_s = min(np.ptp(time_s), SIDEREAL_DAY_S)
        grid_s, step_s = np.linspace(0, span_s, int(span_s / _SURVEY_STEP_S) + 2, retstep=True)
        zenith = self._mean_up @ celestial_to_itrf(time_s.min() + grid_s)
        # The last term covers the precession of several years.
        margin = self._spread + EARTH_ROTATION_RAD_S * step_s / 2 + 1e-3
        up, down = np.empty((2, len(direction)), bool)
        for start in range(0, len(direction), _SURVEY_SOURCES):
            some = slice(start, start + _SURVEY_SOURCES)
            height = zenith @ direction[some].T
            up[some], down[some] = (height > margin).all(axis=0), (height < -margin).all(axis=0)
        return up, down


def find_horizon(observation: Observation, listener: Listener) -> Horizon | None:
    """Return the horizon, or warn and return None if the positions or times cannot be right."""
    position_m = observation.stations.position_m
    radius_m = np.linalg.norm(position_m, axis=1)
    on_earth = (radius_m > EARTH_RADIUS_M[0]) & (radius_m < EARTH_RADIUS_M[1])
    if not on_earth.any():
        text = (
            "POSITION in the ANTENNA table is not on the Earth's surface, so no source is cut at "
            "the horizon."
        )
        listener(warning("stations-off-earth", text))
        return None
    # Stations that took no part are often given no position.
    position_m = np.where(on_earth[:, None], position_m, position_m[on_earth].mean(axis=0))
    up_itrf = horizon_axes(position_m)[:, 2]

    time_s = observation.slot_time_s[:: len(observation.slot_time_s) // 256 + 1]
    centre_itrf = celestial_to_itrf(time_s) @ unit_vectors(*observation.phase_centre_rad)
    is_down = centre_itrf @ up_itrf.mean(axis=0) <= 0
    if is_down.any():
        share = float(is_down.mean())
        text = (
            "The phase centre is below the horizon throughout, so TIME, PHASE_DIR or the "
            "stations' POSITION is wrong. No source is cut at the horizon."
            if is_down.all()
            else f"The phase centre is below the horizon for {max(share, 0.01):.0%} of the "
            "time, and sources count only while they are up. If that is unexpected, check TIME, "
            "PHASE_DIR and the stations' POSITION."
        )
        listener(warning("centre-below-horizon", text, field=observation.field_id, share=share))
    return None if is_down.all() else Horizon(up_itrf)
