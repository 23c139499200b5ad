"""Lays the cells of a Measurement Set's bands on one grid, and saves them.

Readers of solutions take the nearest time and frequency. Where the cells' own centres would
then hand a sample another cell's gains, as between windows of different widths, the axis gets
one entry for each time slot or channel instead.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.cell import part_of
from sagecal_cli.core.events import Listener, Notice, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.io.solutions.files import H5PARM_SUFFIXES, band_path, write_solutions
from sagecal_cli.io.solutions.stored import MODEL_OPTIONS
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.plan import Band
from sagecal_cli.workflows.earlier_gains import making_way
from sagecal_cli.workflows.fingerprint import gains_plan

# Intervals with no rows keep their place on the time axis, unless they are most of it.
_MOST_INTERVALS_PER_USED = 4


@dataclass(frozen=True, eq=False)
class _Axis:
    """One band along time or frequency: sample i, at ``samples[i]``, has ``centres[owner[i]]``."""

    centres: np.ndarray
    samples: np.ndarray
    owner: np.ndarray
    #: Which centres to list in the file.
    listed: np.ndarray


def solution_paths(job: Job, bands: Sequence[Band]) -> list[Path]:
    """Return each band's file. They share one, unless some overlap in time and frequency."""
    path = job.solutions_path(bands[0].ms_path)
    spans = np.array([_span(band) for band in bands])
    low, high = spans[:, None, :, 0], spans[None, :, :, 1]
    overlap = ((low <= high) & (low <= high).transpose(1, 0, 2)).all(axis=2)
    for i, j in zip(*np.nonzero(np.triu(overlap, 1)), strict=True):
        if np.isin(bands[i].observation.slot_time_s, bands[j].observation.slot_time_s).any():
            return [band_path(path, band.observation) for band in bands]
    return [path] * len(bands)


def hiding_file(job: Job, bands: Sequence[Band]) -> Iterator[Notice]:
    """Yield a warning if readers would take an older file instead of the bands' own."""
    named = job.solutions_path(bands[0].ms_path)
    if named.exists() and (first := solution_paths(job, bands)[0]) != named:
        text = (
            f"{named} is from an earlier run. This one saves a file for each field and window, "
            f"such as {first.name}, which are not read under that name until you remove it."
        )
        yield warning("newer-solutions-hidden", text, file=str(named), newer=[first.name])


def save_gains(
    job: Job,
    bands: Sequence[Band],
    cells: Sequence[dict[tuple[int, int], np.ndarray]],
    after: list[str],
    listener: Listener,
) -> None:
    """Write the gains of each band, given by (interval, block), to its file.

    ``after`` are the other jobs that have changed the Measurement Set in place.
    """
    paths = solution_paths(job, bands)
    model_options = MODEL_OPTIONS if job.model.sky.directions else ()  # A column gets neither.
    for path in dict.fromkeys(paths):
        members = [index for index, other in enumerate(paths) if other == path]
        first = bands[members[0]]
        gains = _merge(job, [bands[i] for i in members], [cells[i] for i in members])
        # Hybrid chunks need the time axis to be whole intervals of equal parts.
        regular = len(gains.time_s) == _time_axis(job, first).listed.sum()
        interval_s = first.grid.slots_per_interval * first.grid.slot_s
        windows = {bands[i].observation.spw_id: bands[i].observation for i in members}
        own = [bands[i].observation for i in members]
        record = {
            "in_place": next((n for n in job.input_columns if n in job.output_columns), None),
            "ms": first.ms_path.resolve().name,
            "after": after,
            "bands": [[int(item.field_id), int(item.spw_id)] for item in own],
            "gains": gains_plan(gains),
        }
        is_partial = bool(job.settings.data.field or job.settings.data.spw)
        with making_way(path, record, is_partial, listener):
            write_solutions(
                path,
                gains,
                mode=_mode_to_store(job, gains),
                model={name: getattr(job.settings.model, name) for name in model_options},
                bandwidth_hz=float(sum(window.width_hz.sum() for window in windows.values())),
                interval_s=interval_s if regular else interval_s / first.part_count,
                subintervals=first.subintervals if regular else None,
                job=record,
            )


def _mode_to_store(job: Job, gains: Gains) -> str:
    """Frozen directions keep whole matrices, of which a file in the job's mode might drop part."""
    mode, frozen = job.settings.solver.mode, np.nan_to_num(gains.jones[:, :, :, list(job.frozen)])
    if frozen[..., 0, 1].any() or frozen[..., 1, 0].any():
        return "full"
    if (frozen[..., 0, 0] != frozen[..., 1, 1]).any():
        return mode.replace("scalar", "diagonal")
    return mode


def _span(band: Band) -> list[tuple[float, float]]:
    observation = band.observation
    return [(axis[0], axis[-1]) for axis in (observation.slot_time_s, observation.freq_hz)]


def _merge(
    job: Job, bands: Sequence[Band], cells: Sequence[dict[tuple[int, int], np.ndarray]]
) -> Gains:
    time_axes = [_time_axis(job, band) for band in bands]
    time_s, time_entries = _shared_axis(time_axes, _share_a_cell(bands, time_axes))
    freq_hz, freq_entries = _shared_axis([_freq_axis(band) for band in bands])
    observation, names = bands[0].observation, job.model.names
    shape = (len(time_s), len(freq_hz), len(observation.stations), len(names), 2, 2)
    jones = np.full(shape, complex(np.nan, np.nan))
    for band, solved, times, freqs in zip(bands, cells, time_entries, freq_entries, strict=True):
        for (interval, block), parts in solved.items():
            for part, part_jones in enumerate(parts):
                rows = times.get(interval * band.part_count + part, [])
                jones[np.ix_(rows, freqs.get(block, []))] = part_jones
    position_rad = job.model.positions_rad(observation)
    return Gains(jones, time_s, freq_hz, observation.stations, names, position_rad)


def _share_a_cell(bands: Sequence[Band], time_axes: Sequence[_Axis]) -> bool:
    """Say whether fields that take turns have intervals with one centre, at like frequencies."""
    used = [
        (_span(b)[1], axis.centres[axis.owner]) for b, axis in zip(bands, time_axes, strict=True)
    ]
    return any(
        one[0] <= other[1] and other[0] <= one[1] and np.isin(times, other_times).any()
        for (one, times), (other, other_times) in itertools.combinations(used, 2)
    )


def _time_axis(job: Job, band: Band) -> _Axis:
    grid, parts, slots = band.grid, band.part_count, band.grid.slots_per_interval
    offset_slots = ((np.arange(parts) + 0.5) / parts - 0.5) * slots
    if np.any((2 * np.arange(slots) + 1) * parts % (2 * slots) == 0):
        offset_slots -= 0.25 / parts  # A slot is centred on a boundary: it joins the later part.
    samples = band.observation.slot_time_s
    interval = grid.interval_of(samples)
    listed = np.isin(np.arange(grid.interval_count), interval)
    # SAGECal counts only the tiles that have rows, so its text must list no others.
    is_h5parm = job.solutions_path(band.ms_path).suffix.lower() in H5PARM_SUFFIXES
    if is_h5parm and grid.interval_count <= _MOST_INTERVALS_PER_USED * listed.sum():
        listed[:] = True
    return _Axis(
        centres=(grid.time_s[:, None] + offset_slots * grid.slot_s).ravel(),
        samples=samples,
        owner=interval * parts + part_of(grid.slot_of(samples), slots, parts),
        listed=np.repeat(listed, parts),
    )


def _freq_axis(band: Band) -> _Axis:
    grid, samples = band.grid, band.observation.freq_hz
    owner, centres = grid.block_of(samples), grid.freq_hz.copy()
    last, before = (samples[owner == len(centres) - back] for back in (1, 2))
    if len(last) < len(before):  # A narrow last block gets the centre it would have at full width.
        centres[-1] = last[0] + centres[-2] - before[0]
    return _Axis(centres, samples, owner, np.ones(len(centres), bool))


def _shared_axis(
    axes: Sequence[_Axis], by_sample: bool = False
) -> tuple[np.ndarray, list[dict[int, list[int]]]]:
    """Return the file's axis, and for each band the entries that each of its centres fills."""
    values = np.unique(np.concatenate([axis.centres[axis.listed] for axis in axes]))
    if not by_sample and all(_own_centre_is_nearest(axis, values) for axis in axes):
        pairs = [(np.flatnonzero(axis.listed), axis.centres[axis.listed]) for axis in axes]
    else:
        values = np.unique(np.concatenate([axis.samples for axis in axes]))
        pairs = [(axis.owner, axis.samples) for axis in axes]
    entries: list[dict[int, list[int]]] = []
    for owners, positions in pairs:
        entries.append({})
        for owner, entry in zip(owners.tolist(), np.searchsorted(values, positions), strict=True):
            entries[-1].setdefault(owner, []).append(int(entry))
    return values, entries


def _own_centre_is_nearest(axis: _Axis, values: np.ndarray) -> bool:
    """Readers break ties in different ways, so a sample must be clear of them."""
    boundaries = (values[1:] + values[:-1]) / 2
    margin = 1e-4 * np.diff(values).min() if len(values) > 1 else 0.0
    return all(
        np.array_equal(
            values[boundaries.searchsorted(axis.samples + step)], axis.centres[axis.owner]
        )
        for step in (-margin, margin)
    )
