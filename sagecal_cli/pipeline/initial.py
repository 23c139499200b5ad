"""``--initial FILE``: read the gains that a band starts from, and give each cell its own."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sagecal_cli.core.events import Listener, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Grid, Unit, part_of
from sagecal_cli.gains.lookup import match_gains, misplaced, nearest
from sagecal_cli.gains.start import Start
from sagecal_cli.io.solutions.files import path_to_read, read_solutions
from sagecal_cli.model.beams.beam import Beam

if TYPE_CHECKING:
    from sagecal_cli.pipeline.band import CalibrationBand
    from sagecal_cli.pipeline.calibration import Calibration

# Gains that differ by less than this share are the same but for rounding.
_ALIKE = 1e-5


def read_initial(
    job: "Calibration",
    ms_path: Path,
    observation: Observation,
    beam: Beam | None,
    listener: Listener,
) -> Gains:
    """Return the file's gains, with the stations and directions in the order of the job."""
    path = job.initial_path(ms_path)
    assert path is not None
    sky = job.model.sky
    gains = read_solutions(path_to_read(path, observation), observation=observation, sky=sky)
    far = gains.misses(observation)
    if far and any(job.frozen):  # For the other directions they are only a start.
        text = f"{path} does not cover {ms_path}, and frozen directions take its nearest gains."
        place = {"file": str(path), "ms": str(ms_path)}
        listener(warning("solutions-do-not-cover", " ".join([text, *far]), **place))
    frozen = list(itertools.compress(sky.directions, job.frozen))
    other_model = gains.other_model(job.settings.model, str(path), beam) if frozen else ()
    for notice in [
        *gains.unshared(str(path)),
        *misplaced(gains, frozen, str(path)),
        *other_model,
    ]:
        listener(notice)
    return match_gains(gains, observation.stations, job.model.names, str(path))


def start_from(gains: Gains, band: "CalibrationBand", unit: Unit) -> Start:
    """Give each cell the initial gains that are nearest to the centres of its subintervals."""
    interval, block = (index[:, None, None] for index in unit.cells())
    counts, parts = np.array(band.subintervals), band.gain_shape[0]
    subinterval = np.arange(parts)[:, None] * counts // parts
    time = nearest(gains.time_s, _centre_s(band.grid, interval, subinterval, counts))
    freq = nearest(gains.freq_hz, band.grid.freq_hz[block])
    return Start(gains.jones[time, freq, :, np.arange(len(counts))].swapaxes(2, 3))


def varies_within_cells(band: "CalibrationBand", direction: int) -> bool:
    """Say whether `start_from` misses some samples' own initial gains for a direction."""
    if not isinstance(gains := band.initial, Gains):
        return False
    grid, count = band.grid, band.subintervals[direction]
    time_s, freq_hz = band.observation.slot_time_s, band.observation.freq_hz
    subinterval = part_of(grid.slot_of(time_s), grid.slots_per_interval, count)
    centre_s = _centre_s(band.grid, grid.interval_of(time_s), subinterval, count)
    times = np.unique(nearest(gains.time_s, np.stack([time_s, centre_s])), axis=1)
    centre_hz = grid.freq_hz[grid.block_of(freq_hz)]
    freqs = np.unique(nearest(gains.freq_hz, np.stack([freq_hz, centre_hz])), axis=1)
    own, taken = (
        gains.jones[t[:, None], f, :, direction] for t, f in zip(times, freqs, strict=True)
    )
    return bool((np.abs(own - taken) > _ALIKE * np.abs(own).max(axis=(3, 4), keepdims=True)).any())


def _centre_s(
    grid: Grid, interval: np.ndarray, subinterval: np.ndarray, count: np.ndarray | int
) -> np.ndarray:
    return grid.time_s[interval] + ((subinterval + 0.5) / count - 0.5) * grid.length_s[interval]
