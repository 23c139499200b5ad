"""Which sources each station can see. A baseline sees a source only if both its stations do."""

from collections.abc import Iterator

import numpy as np

from sagecal_cli.core.events import Listener, Notice, info, listing, warning
from sagecal_cli.core.observation import EARTH_RADIUS_M, SIDEREAL_DAY_S, Observation
from sagecal_cli.sky.coordinates import celestial_to_itrf, horizon_axes, unit_vectors
from sagecal_cli.sky.model import Sky

EARTH_ROTATION_RAD_S = 2 * np.pi / SIDEREAL_DAY_S
_SURVEY_STEP_S = 300.0
_SURVEY_SOURCES = 4096
#: How many time slots are looked at for the notices.
_LOOKS = 256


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

    def notices(self, sky: Sky, time_s: np.ndarray, place: str) -> Iterator[Notice]:
        """Say which directions and sources are cut, in the observation that ``place`` names."""
        vectors = unit_vectors(sky.sources.ra_rad, sky.sources.dec_rad)
        always, never = self.survey(vectors, time_s)
        unsure = np.flatnonzero(~always & ~never)
        time_s = time_s[np.linspace(0, len(time_s) - 1, min(len(time_s), _LOOKS)).astype(int)]
        zenith = self._mean_up @ celestial_to_itrf(time_s)
        for start in range(0, len(unsure), _SURVEY_SOURCES):
            some = unsure[start : start + _SURVEY_SOURCES]
            is_up = zenith @ vectors[some].T > 0
            always[some], low = is_up.all(axis=0), some[~is_up.any(axis=0)]
            # What never rises at the middle of the array may do so for an outlying station.
            for few in np.array_split(low, len(low) // _LOOKS + 1):
                never[few] = ~self.above(vectors[few], time_s).any(axis=(1, 2))

        down = [each.name for each in sky.directions if never[each.sources].all()]
        partly = [each for each in sky.directions if not never[each.sources].all()]
        if down:
            text = (
                f"{place}: {listing(down)} {'is' if len(down) == 1 else 'are'} below the horizon "
                f"throughout, and {'adds' if len(down) == 1 else 'add'} nothing to the model. If "
                "that is unexpected, check the catalogue's positions and the observation's times."
            )
            yield warning("below-horizon", text, directions=down)
        if cut := [each for each in partly if never[each.sources].any()]:
            lost = np.concatenate([each.sources[never[each.sources]] for each in cut])
            names, first = [each.name for each in cut], sky.sources.name[lost[0]]
            text = (
                f'{place}: {len(lost):,} source(s) of {listing(names)}, such as "{first}", are '
                "below the horizon throughout, and add nothing to the model. Check their positions."
            )
            yield warning("sources-below-horizon", text, directions=names, count=len(lost))
        setting = ~always & ~never
        if names := [each.name for each in partly if setting[each.sources].any()]:
            text = f"{place}: sources of {listing(names)} rise or set, and count only while up."
            yield info("partly-below-horizon", text, directions=names)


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
