"""What is known of an observation before any visibility is read."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sagecal_cli.core.chunk import Stations

SPEED_OF_LIGHT_M_S = 299792458.0
SIDEREAL_DAY_S = 86164.0905
#: A position is on the Earth if its distance from the centre lies between these.
EARTH_RADIUS_M = (6.33e6, 6.40e6)
#: These differ by 0.02 arcseconds, and catalogues use the names interchangeably.
FIXED_FRAMES = ("J2000", "ICRS")

Feed = Literal["linear", "circular"]


@dataclass(frozen=True, eq=False)
class Observation:
    """The part of a Measurement Set that is solved together: one field in one band.

    A band is a spectral window. With baseline-dependent averaging it is all the windows that
    cover the same frequencies, and the channels here are the finest of them.

    Attributes
    ----------
    phase_centre_rad : J2000 right ascension and declination.
    freq_hz, width_hz : float64 (chan,); ascending centres and positive widths.
    correlations : which of XX, XY, YX, YY (or RR, RL, LR, LL) are stored.
    slot_time_s : float64 (slot,); ascending centres of the time slots present, in MJD seconds.
    slot_s : the length of a time slot.
    scans_s : float64 (scan, 2); the first and last slot of each scan, if they were asked for.
    whole, slots : if ``--times`` has cut it short, the observation that it is a part of, and the
        chosen range of the Measurement Set's time slots.
    """

    field_id: int
    field_name: str
    spw_id: int
    stations: Stations
    phase_centre_rad: tuple[float, float]
    freq_hz: np.ndarray
    width_hz: np.ndarray
    feed: Feed
    correlations: tuple[bool, bool, bool, bool]
    slot_time_s: np.ndarray
    slot_s: float
    row_count: int
    scans_s: np.ndarray | None = None
    whole: "Observation | None" = None
    slots: range | None = None
