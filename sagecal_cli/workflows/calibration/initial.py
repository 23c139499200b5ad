"""The gains of ``--initial``: read for an observation, and laid on its cells."""

import itertools
from pathlib import Path

import numpy as np

from sagecal_cli.core.cell import part_of
from sagecal_cli.core.events import Listener, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Grid
from sagecal_cli.gains.lookup import match_gains, misplaced, nearest
from sagecal_cli.io.solutions.files import path_to_read, read_solutions
from sagecal_cli.model.beams.beam import Beam
from sagecal_cli.workflows.calibration.job import Job

# Gains that differ by less than this share are the same but for rounding.
_ALIKE = 1e-5


def read_initial(
    job: Job, ms_path: Path, observation: Observation, beam: Beam | None, listener: Listener
) -> Gains | float | None:
    """Return the gains in the order of the job, or a number for the diagonal, or None."""
    path = job.initial_path(ms_path)
    if path is None:
        diagonal = job.settings.start.initial
        return diagonal if isinstance(diagonal, float) else None
    gains = read_solutions(
        path_to_read(path, observation), observation=observation, sky=job.model.sky
    )
    far = gains.misses(observation)
    if far and any(job.frozen):  # For the other directions they are only a start.
        text = f"{path} does not cover {ms_path}, and frozen directions take its nearest gains."
        place = {"file": str(path), "ms": str(ms_path)}
        listener(warning("solutions-do-not-cover", " ".join([text, *far]), **place))
    frozen = list(itertools.compress(job.model.sky.directions, job.frozen))
    other_model = gains.other_model(job.settings.model, str(path), beam) if frozen else ()
    for notice in [*gains.unshared(str(path)), *misplaced(gains, frozen, str(path)), *other_model]:
        listener(notice)
    return match_gains(gains, observation.stations, job.model.names, str(path))


def cell_gains(
    gains: Gains, grid: Grid, subintervals: tuple[int, ...], interval: int, block: int
) -> np.ndarray:
    """Return (part, ant, dir, 2, 2): the gains nearest to the centre of each subinterval."""
    counts = np.array(subintervals)
    part_count = np.lcm.reduce(counts)
    subinterval = np.arange(part_count)[:, None] * counts // part_count
    time = nearest(gains.time_s, _centre_s(grid, interval, subinterval, counts))
    at_freq = gains.jones[:, nearest(gains.freq_hz, grid.freq_hz[block])]
    return at_freq[time, :, np.arange(len(counts))].swapaxes(1, 2)


def varies_within_cells(
    gains: Gains, direction: int, count: int, grid: Grid, observation: Observation
) -> bool:
    """Say whether a direction with ``count`` subintervals misses some samples' own gains."""
    time_s, freq_hz = observation.slot_time_s, observation.freq_hz
    subinterval = part_of(grid.slot_of(time_s), grid.slots_per_interval, count)
    centre_s = _centre_s(grid, grid.interval_of(time_s), subinterval, count)
    times = np.unique(nearest(gains.time_s, np.stack([time_s, centre_s])), axis=1)
    centre_hz = grid.freq_hz[grid.block_of(freq_hz)]
    freqs = np.unique(nearest(gains.freq_hz, np.stack([freq_hz, centre_hz])), axis=1)
    own, taken = (
        gains.jones[t[:, None], f, :, direction] for t, f in zip(times, freqs, strict=True)
    )
    return bool((np.abs(own - taken) > _ALIKE * np.abs(own).max(axis=(3, 4), keepdims=True)).any())


def _centre_s(
    grid: Grid, interval: np.ndarray | int, subinterval: np.ndarray, count: np.ndarray | int
) -> np.ndarray:
    length_s = grid.slots_per_interval * grid.slot_s
    return grid.time_s[interval] + ((subinterval + 0.5) / count - 0.5) * length_s
