"""The stations, times and channels of a simulated observation, and its rows."""

import dataclasses
from pathlib import Path
from typing import cast

import numpy as np

from sagecal_cli.core.chunk import Sampling, Stations
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import UNIX_EPOCH_MJD_S, Extent
from sagecal_cli.core.observation import EARTH_RADIUS_M, SIDEREAL_DAY_S, Feed, Observation
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.station_table import read_station_table
from sagecal_cli.options.data import DataSettings
from sagecal_cli.options.simulate import (
    MAX_SIMULATED_STATIONS,
    ArraySettings,
    ScheduleSettings,
    SimulateSettings,
)
from sagecal_cli.sky.coordinates import celestial_to_itrf, station_uvw_m
from sagecal_cli.sky.model import Sources, centres_rad
from sagecal_cli.workflows.simulation.arrays import cs1_array, random_array
from sagecal_cli.workflows.simulation.streams import Stream

_DEFAULT_DAY_MJD_S = 60370 * 86400.0  # 1 March 2024
_DEFAULT_LATITUDE_RAD = np.radians(53)
_MAX_SLOTS = 10**7


def plan_observation(settings: SimulateSettings, sources: Sources) -> Observation:
    """Return the observation that the settings describe, with defaults that suit the sources."""
    schedule = settings.schedule
    template = _template(settings.array.array)
    if schedule.centre:
        centre_rad = schedule.centre.rad
    elif template:
        centre_rad = template.phase_centre_rad
    else:
        count = len(sources)
        ra_rad, dec_rad = centres_rad(sources, np.arange(count), np.array([count]))[:, 0]
        centre_rad = (float(ra_rad), float(dec_rad))
    stations = (
        template.stations if template else _stations(settings.array, centre_rad, settings.seed)
    )
    if len(stations) > MAX_SIMULATED_STATIONS:
        raise InputError(f"{settings.array.array}: at most {MAX_SIMULATED_STATIONS} stations fit.")
    slot_time_s, slot_s = _slots(schedule, template, _transit_s(stations, centre_rad[0]))
    freq_hz, width_hz = _channels(schedule, template, sources)
    feed = settings.array.feed or (template.feed if template else "linear")
    return Observation(
        field_id=0,
        field_name="simulated",
        spw_id=0,
        stations=stations,
        phase_centre_rad=centre_rad,
        freq_hz=freq_hz,
        width_hz=width_hz,
        feed=cast(Feed, feed),
        correlations=(True, True, True, True),
        slot_time_s=slot_time_s,
        slot_s=slot_s,
        row_count=len(slot_time_s) * len(stations) * (len(stations) - 1) // 2,
    )


def rows_of(observation: Observation, start: int, stop: int) -> tuple[Sampling, np.ndarray]:
    """Return a range of the file's rows, which run through all baselines in each slot.

    The second result is the place in the file of each row of the sampling.
    """
    first, second = np.array(np.triu_indices(len(observation.stations), 1), np.int32)
    rows = np.arange(start, stop)
    rows = rows[np.argsort(rows % len(first), kind="stable")]
    slot, baseline = np.divmod(rows, len(first))
    ant1, ant2 = first[baseline], second[baseline]
    uvw_m = station_uvw_m(
        observation.stations.position_m,
        observation.phase_centre_rad,
        observation.slot_time_s[slot.min() : slot.max() + 1],
    )
    sampling = Sampling(
        ant1=ant1,
        ant2=ant2,
        time_s=observation.slot_time_s[slot],
        exposure_s=np.full(len(rows), observation.slot_s),
        uvw_m=uvw_m[slot - slot.min(), ant2] - uvw_m[slot - slot.min(), ant1],
        freq_hz=observation.freq_hz,
        width_hz=observation.width_hz,
    )
    return sampling, rows


def count_of(extent: Extent, step: float) -> int:
    """Return how many slots or channels of size ``step`` an extent covers: at least one."""
    return max(1, round(extent.size / step if extent.unit else extent.size))


def _template(array: str) -> Observation | None:
    """Return the first field and band of the Measurement Set that ``--array`` names, if any."""
    if array in ("random", "cs1") or not Path(array).is_dir():
        return None
    with MeasurementSet(array) as ms:
        observation = ms.observations(DataSettings())[0]
    # ANTENNA tables hold placeholders at the centre of the Earth for stations that do not exist.
    names, position_m = np.array(observation.stations.names), observation.stations.position_m
    real = np.linalg.norm(position_m, axis=1) > EARTH_RADIUS_M[0]
    if real.sum() < 2:
        raise InputError(
            f"{array}, table ANTENNA, column POSITION: fewer than two stations are on the surface "
            "of the Earth. Give --array a table of their ITRF positions instead."
        )
    stations = Stations(tuple(names[real].tolist()), position_m[real])
    return dataclasses.replace(observation, stations=stations)


def _stations(settings: ArraySettings, centre_rad: tuple[float, float], seed: int) -> Stations:
    if settings.latitude is not None:
        latitude_rad = np.radians(settings.latitude)
    elif abs(centre_rad[1] - _DEFAULT_LATITUDE_RAD) <= np.radians(60):
        latitude_rad = _DEFAULT_LATITUDE_RAD
    else:
        latitude_rad = centre_rad[1]
    if settings.array == "cs1":
        return cs1_array(latitude_rad)
    if settings.array == "random":
        count, diameter_m = settings.station_count or 20, settings.diameter or 3000.0
        return random_array(count, diameter_m, latitude_rad, Stream.ARRAY.generator(seed))
    if not Path(settings.array).exists():
        raise InputError(
            f"--array {settings.array}: there is no such file."
            f"{did_you_mean(settings.array, ['random', 'cs1'])}\n"
            "Give random, cs1, a table of stations or a Measurement Set."
        )
    return read_station_table(Path(settings.array))


def _transit_s(stations: Stations, ra_rad: float) -> float:
    """Return the time on the default day at which a right ascension crosses the meridian."""
    x, y, _ = stations.position_m.mean(axis=0) @ celestial_to_itrf(_DEFAULT_DAY_MJD_S)[0]
    turns = (ra_rad - np.arctan2(y, x)) / (2 * np.pi) % 1
    return _DEFAULT_DAY_MJD_S + round(turns * SIDEREAL_DAY_S)


def _slots(
    schedule: ScheduleSettings, template: Observation | None, transit_s: float
) -> tuple[np.ndarray, float]:
    """Return the centres of the time slots, and their length."""
    if template and not (schedule.start or schedule.duration or schedule.integration):
        return template.slot_time_s, template.slot_s
    slot_s, duration = 10.0, Extent(60)
    if template:
        slot_s = template.slot_s
        duration = Extent(float(np.ptp(template.slot_time_s)) + slot_s, "s")
    slot_s = schedule.integration.size if schedule.integration else slot_s
    count = count_of(schedule.duration or duration, slot_s)
    if count > _MAX_SLOTS or not 1e-3 <= slot_s <= 86400:
        raise InputError(
            f"--duration and --integration give {count} time slots of {slot_s:g} s. "
            f"Keep to at most {_MAX_SLOTS} slots, each from 1 ms to a day long."
        )
    if schedule.start:
        start_s = UNIX_EPOCH_MJD_S + schedule.start.timestamp()
    elif template:
        start_s = template.slot_time_s[0] - template.slot_s / 2
    else:
        start_s = transit_s - count * slot_s / 2
    return start_s + (np.arange(count) + 0.5) * slot_s, slot_s


def _channels(
    schedule: ScheduleSettings, template: Observation | None, sources: Sources
) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres and widths of the channels."""
    if template and not (schedule.frequency or schedule.channel_count or schedule.channel_width):
        return template.freq_hz, template.width_hz
    if template:
        centre_hz, width_hz = template.freq_hz.mean(), template.width_hz.mean()
    else:
        given_hz = sources.ref_freq_hz[sources.ref_freq_hz > 0]
        centre_hz, width_hz = np.median(given_hz) if len(given_hz) else 150e6, 200e3
    centre_hz = schedule.frequency.size if schedule.frequency else centre_hz
    width_hz = schedule.channel_width.size if schedule.channel_width else width_hz
    count = schedule.channel_count or (len(template.freq_hz) if template else 8)
    if count * width_hz / 2 >= centre_hz:
        raise InputError(
            f"{count} channels of {width_hz:g} Hz round {centre_hz:g} Hz reach below 0 Hz. "
            "Raise --frequency, or lower --channel-count or --channel-width."
        )
    return centre_hz + (np.arange(count) - (count - 1) / 2) * width_hz, np.full(count, width_hz)
