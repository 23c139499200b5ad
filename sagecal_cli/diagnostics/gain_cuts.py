"""Cuts through the saved gains, along time and along frequency, at a cell near the middle."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import listing
from sagecal_cli.diagnostics.run import Json, Run, first_line, spread
from sagecal_cli.gains.lookup import direction_index
from sagecal_cli.io.solutions.opened import open_solutions

#: Directions times stations times steps, in all cuts. Each takes under 6 bytes of the page.
MOST_GAINS = 400_000
_MOST_STEPS = 200
#: Limits on the files that are read for one cut.
_MOST_FILES, _MOST_FILE_BYTES = 64, 1_000_000_000
#: Frequencies that differ by less than this share are one, as after a Doppler correction.
_SAME_FREQUENCY = 1e-4


@dataclass(frozen=True, eq=False)
class GainCut:
    """The gains along time at one frequency, or along frequency at one time.

    Attributes
    ----------
    at : (step,); ascending MJD seconds or Hz.
    held_at : the frequency or the time that is held fixed.
    diagonal : complex64 (dir, 2, ant, step); NaN where invalid and 0 where dropped.
    step_count : how many steps there were before they were thinned.
    """

    axis: Literal["time", "frequency"]
    at: np.ndarray
    held_at: float
    diagonal: np.ndarray
    step_count: int


@dataclass(frozen=True, eq=False)
class _Line:
    """The cells that lie on a cut: their observations, and their distinct positions along it."""

    axis: Literal["time", "frequency"]
    held_at: float
    bands: list[Json]
    positions: set[float]


def cut_gains(run: Run) -> list[GainCut]:
    """Return the cuts that have more than one step, or else one."""
    found = run.bands_with("solutions", "the gains")
    if unread := [run.bands[k]["solutions"] for k in found if not len(run.places[k].time_s)]:
        run.notes.append(f"Not readable, and so left out of the gains: {listing(unread)}.")
    found = [k for k in found if len(run.places[k].time_s)]
    if not found:
        return []
    in_time, in_frequency = _lines(run, found)
    directions = run.bands[found[0]]["directions"]
    parts = max(direction["subintervals"] for direction in directions)
    lines = [in_time] * (len(in_time.positions) * parts > 1)
    lines += [in_frequency] * (len(in_frequency.positions) > 1)
    room = MOST_GAINS // (len(directions) * len(run.station_names))
    most_steps = min(_MOST_STEPS, max(1, room // max(len(lines), 1)))
    cuts = [_cut(run, line, most_steps) for line in lines or [in_time]]
    return [cut for cut in cuts if cut]


def _lines(run: Run, found: list[int]) -> tuple[_Line, _Line]:
    time_s, freq_hz, unsolved = map(
        np.concatenate, zip(*(run.places[k] for k in found), strict=True)
    )
    owner = np.repeat(found, [len(run.places[k].time_s) for k in found])
    interval_s = np.array([band["interval_s"] for band in run.bands])[owner]
    distance = np.hypot(*(np.abs(x - np.median(x)) / (np.ptp(x) or 1) for x in (time_s, freq_hz)))
    middle = np.lexsort((distance, unsolved))[0]

    def bands_along(position: np.ndarray, on_line: np.ndarray) -> tuple[list[Json], set[float]]:
        order = np.flatnonzero(on_line)[np.argsort(position[on_line], kind="stable")]
        by_file = {run.bands[k]["solutions"]: run.bands[k] for k in owner[order]}
        return list(by_file.values()), set(position[on_line])

    same_freq = np.abs(freq_hz / freq_hz[middle] - 1) < _SAME_FREQUENCY
    same_time = np.abs(time_s - time_s[middle]) <= interval_s / 2
    return (
        _Line("time", float(freq_hz[middle]), *bands_along(time_s, same_freq)),
        _Line("frequency", float(time_s[middle]), *bands_along(freq_hz, same_time)),
    )


def _cut(run: Run, line: _Line, most_steps: int) -> GainCut | None:
    paths = [run.locate(band["solutions"]) for band in line.bands]
    affordable = _MOST_FILE_BYTES // max(path.stat().st_size + 1 for path in paths)
    chosen = spread(len(paths), min(_MOST_FILES, most_steps, affordable))
    parts, step_count = [], 0
    for index in chosen:
        try:
            at, diagonal = _read_line(paths[index], line.bands[index], line, run)
        except SagecalError as error:
            run.notes.append(f"Left out of the gains: {first_line(error)}.")
            continue
        steps = spread(len(at), most_steps // len(chosen))
        parts.append((at[steps], diagonal[..., steps]))
        step_count += len(at)
    if not parts:
        return None
    at, first = np.unique(np.concatenate([at for at, _ in parts]), return_index=True)
    diagonal = np.concatenate([values for _, values in parts], axis=-1)[..., first]
    return GainCut(line.axis, at, line.held_at, diagonal, max(step_count, len(line.positions)))


def _read_line(path: Path, band: Json, line: _Line, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return one file's positions and diagonals, with the run's directions and stations."""
    file = open_solutions(path)
    gains, names = file.stored, [station["name"] for station in band["stations"]]
    if len(gains.stations) != len(names):
        raise InputError(f"{path} does not have the stations that were calibrated.")
    directions = [direction_index(gains, d["name"], str(path)) for d in band["directions"]]
    held, chosen = np.array([line.held_at]), np.array(directions)
    if line.axis == "time":
        at, jones = gains.time_s, file.matrices(gains.time_s, held, chosen)[:, 0]
    else:
        at, jones = gains.freq_hz, file.matrices(held, gains.freq_hz, chosen)[0]
    stations = run.station_index(names)
    own = jones.diagonal(axis1=-2, axis2=-1)
    diagonal = np.full((len(directions), 2, len(run.station_names), len(at)), np.nan, np.complex64)
    diagonal[:, :, stations] = own.transpose(2, 3, 1, 0)
    return at, diagonal
