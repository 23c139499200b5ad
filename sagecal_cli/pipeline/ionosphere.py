"""Plans a band for ``--mode ionosphere``: its lines of sight, and windows of bounded memory."""

from typing import TYPE_CHECKING

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent, Listener, listing
from sagecal_cli.core.observation import EARTH_RADIUS_M
from sagecal_cli.gains.model import GainModel
from sagecal_cli.pipeline.sub_bands import Windows
from sagecal_cli.solvers.coupled.coupling import Coupling, Ionosphere
from sagecal_cli.solvers.coupled.design import Lanes, design_bytes

if TYPE_CHECKING:
    from sagecal_cli.pipeline.band import CalibrationBand
    from sagecal_cli.pipeline.calibration import Calibration

# In this time the sky turns by two degrees, which is as far as one set of pierce points will do.
_WINDOW_S = 540.0
_LEAST_CELLS, _MOST_CELLS = 8, 240
_MOST_WINDOW_BYTES = 5_000_000_000
# Each of a window's two margins is this share of it.
_MARGIN_SHARE = 1 / 17
# A margin is one work unit. The noise is measured within a unit, which takes some samples of each
# baseline, so in a narrow band the margins grow up to this share.
_LEAST_UNIT_SAMPLES, _MOST_MARGIN_SHARE = 32, 1 / 5
# Each gain is held as a track, in the lanes, and as a matrix in its record.
_GAIN_BYTES = 5 * 64
# For each ray: one unknown of the prior in every octave, and its readings at one time.
_RAY_BYTES, _READING_BYTES = 16 * 2 * 8, 8 * 32 * 4


def plan_layer(
    job: "Calibration",
    band: "CalibrationBand",
    model: GainModel,
    intervals: np.ndarray,
    owner: np.ndarray,
    listener: Listener,
) -> Windows:
    assert band.wide is not None
    observation, grid, settings = band.wide.observation, band.grid, job.settings
    _check(job, band)
    stations, terms = observation.stations, band.provider.terms
    ray_count = len(stations) * len(band.frozen)

    def held_bytes(count: int) -> int:
        lanes = Lanes(grid, intervals[:count], 1, observation.freq_hz)
        per_ray = _RAY_BYTES * (min(ray_count, 700) + len(stations))
        per_ray += _GAIN_BYTES * lanes.count + _READING_BYTES * count
        return design_bytes(lanes, terms, model.form, len(stations)) + ray_count * per_ray

    given = settings.ionosphere.window
    count = round((given.size if given else _WINDOW_S) / grid.length_s.max())
    count = min(max(count, 3 if given else _LEAST_CELLS), _MOST_CELLS)
    while not given and count > _LEAST_CELLS and held_bytes(count) > _MOST_WINDOW_BYTES:
        count -= 1
    has_margins = len(intervals) > count
    wanted = _LEAST_UNIT_SAMPLES // (len(observation.freq_hz) * grid.slots_per_interval)
    span = max(round(count * _MARGIN_SHARE), min(wanted, int(count * _MOST_MARGIN_SHARE)), 1)
    span = span if has_margins else len(intervals)
    own_units = max(count // span - 2, 1)
    sky_rad = np.vstack([observation.phase_centre_rad, job.model.positions_rad(observation)])
    widths = (settings.coupling.smooth_time, settings.coupling.smooth)
    smooth = (width.size if isinstance(width, Extent) else None for width in widths)
    layer = Ionosphere(settings.ionosphere, stations.position_m, sky_rad, *smooth)
    coupling = Coupling(model, owner, None, None, band.subintervals, band.frozen, layer)
    longest = span * (own_units + 2) if has_margins else span
    return Windows(coupling, intervals, span, has_margins, held_bytes(longest), own_units)


def _check(job: "Calibration", band: "CalibrationBand") -> None:
    stations = band.observation.stations
    radius_m = np.linalg.norm(stations.position_m, axis=1)
    if not EARTH_RADIUS_M[0] < np.median(radius_m) < EARTH_RADIUS_M[1]:
        raise InputError(
            f"{band.ms_path}, table ANTENNA: the stations are not on the Earth, so --mode "
            "ionosphere cannot place their lines of sight.\nMend column POSITION."
        )
    unplaced = [name for name in job.model.column_names if name not in job.model.column_rad]
    if unplaced:
        raise InputError(
            f"--mode ionosphere needs the position of every direction, and has none for the model "
            f"column {listing(unplaced)}.\nGive it as in --column-position {unplaced[0]}=RA,DEC."
        )
    if max(band.subintervals) > 1:
        raise InputError(
            "--mode ionosphere learns how fast each direction can be followed, and takes no "
            "subintervals.\nLeave out --subintervals, and any counts in the file of clusters."
        )
