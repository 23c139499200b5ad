"""A calibration's file of gains.

`KeptGains` holds each work unit's until all are solved. `FileGrid` lays them on the one grid of
time and frequency that a file has, and `save_gains` writes it.
"""

import functools
import itertools
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.gains import Gains
from sagecal_cli.core.plan import Unit, part_of
from sagecal_cli.gains.corrupt import elements_of, matrices_of
from sagecal_cli.gains.model import FORM_NAMES, FULL, GainModel
from sagecal_cli.gains.models import MODE_OF
from sagecal_cli.io.solutions.files import is_h5parm_name, write_solutions
from sagecal_cli.io.solutions.stored import MATRICES, Slabs
from sagecal_cli.options.model import recorded_model
from sagecal_cli.pipeline import identity
from sagecal_cli.pipeline.safeguards import making_way
from sagecal_cli.solvers.batch import SolvedUnit

if TYPE_CHECKING:
    from sagecal_cli.io.solutions.spool import Spool
    from sagecal_cli.pipeline.band import CalibrationBand
    from sagecal_cli.pipeline.calibration import Calibration
    from sagecal_cli.pipeline.parts import KeptParts
    from sagecal_cli.pipeline.results import CalibrationWriter

# Intervals with no rows keep their place on the time axis, unless they are most of it.
_MOST_INTERVALS_PER_USED = 4
# A writer holds this much of its gains in memory. The rest wait on the disk.
_MOST_HELD_BYTES = 16_000_000
# Saving works on one time at least, and holds it as matrices, as parts of them and as weights.
_SLAB_COPIES = 5
# Filling a gap holds its two sides as well, in time and in frequency.
_ADJUSTED_COPIES = 16
# Text is written from whole matrices, which are copied as they are laid out.
_TEXT_BYTES_PER_GAIN = 3 * 64
_TEXT_FILE_BYTES_PER_GAIN = 8 * 17

#: For each band, some of its centres along an axis, and the entries of a file that they fill.
Entries = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class KeptUnit:
    """What will be saved of a work unit, with its checksum.

    ``values`` has its matrices or its tables, (interval, part, block or 1, ant, dir, element), in
    memory or in a spool.
    """

    unit: Unit
    values: dict[str, Any]
    checksum: int = 0


class KeptGains:
    """The gains of some bands that are to be saved at ``path``, with any ``parts``."""

    def __init__(self, path: Path, bands: Sequence["CalibrationBand"]) -> None:
        self.units: dict[CalibrationBand, list[KeptUnit]] = {band: [] for band in bands}
        self.parts: dict[CalibrationBand, list[KeptParts]] = {band: [] for band in bands}
        self._path, self._kept_bytes = path, 0
        self._spool: Spool | None = None

    def add(
        self, band: "CalibrationBand", unit: Unit, solved: SolvedUnit, elements: np.ndarray
    ) -> None:
        path, cells = self._path, (len(unit.intervals), -1)
        if solved.tables and is_h5parm_name(path) and not any(band.frozen):
            # Most tables have no value for a gain of zero. An invalid one subtracts nothing either.
            dropped = solved.records.dropped.reshape(*cells, len(band.frozen))
            arrays = {kind: _without(table, dropped) for kind, table in solved.tables.items()}
        else:
            arrays = {MATRICES: elements.reshape(*cells, *elements.shape[1:]).swapaxes(1, 2)}
        values, checksum = {}, 0
        for kind, array in arrays.items():
            array = np.ascontiguousarray(array)
            checksum = zlib.crc32(array.data, checksum)
            values[kind] = self._held(array)
        self.units[band].append(KeptUnit(unit, values, checksum))
        if solved.parts and is_h5parm_name(path):
            parts = {name: self._held(part) for name, part in solved.parts.items()}
            self.parts[band].append((KeptUnit(unit, parts), solved.learned))

    def invalidate(self, band: "CalibrationBand", bad: np.ndarray, sound: np.ndarray) -> None:
        """Make the gains of the ``bad`` cells invalid. Both masks are bool (interval, block)."""
        for kept in self.units[band]:
            cells = np.ix_(kept.unit.intervals, kept.unit.blocks)
            for kind, held in kept.values.items() if bad[cells].any() else ():
                values, lost = held[:], bad[cells]
                if values.shape[2] == 1:  # One value, such as tec, may stand for the whole band.
                    lost = np.reshape(lost.any(axis=1) & ~sound[cells].any(axis=1), (-1, 1))
                invalid = complex(np.nan, np.nan) if kind == MATRICES else np.nan
                values = np.where(lost[:, None, :, None, None, None], invalid, values)
                kept.values[kind] = self._held(values)

    def _held(self, array: np.ndarray) -> Any:
        self._kept_bytes += array.nbytes
        if self._kept_bytes > _MOST_HELD_BYTES and not self._spool:
            from sagecal_cli.io.solutions.spool import Spool

            self._spool = Spool(self._path)
        # A view would keep its whole window in memory.
        return self._spool.add(array) if self._spool else np.require(array, requirements=["C", "O"])

    def close(self) -> None:
        """Let go of the gains that waited on the disk."""
        self._spool = None


class FileGrid:
    """The cells of some bands, laid on the one grid of a file.

    Readers of solutions take the nearest time and frequency. Where the cells' own centres would
    then hand a sample another cell's gains, as between windows of different widths, the axis gets
    one entry for each time slot or channel instead.
    """

    def __init__(self, kept: dict["CalibrationBand", list[KeptUnit]], path: Path) -> None:
        bands = list(kept)
        time_axes = [_time_axis(band, path) for band in bands]
        self.time_s, self._times = _shared_axis(time_axes, _share_a_cell(bands, time_axes))
        self.freq_hz, self._freqs = _shared_axis(_freq_axes(bands))
        # Hybrid chunks need the time axis to be whole intervals of equal parts.
        self.is_regular = (
            len(self.time_s) == time_axes[0].listed.sum() and bands[0].grid.scans is None
        )
        self._kept, self._bands = kept, bands
        self._spans = [
            np.array([(k.unit.intervals[0], k.unit.intervals[-1]) for k in units]).reshape(-1, 2).T
            for units in kept.values()
        ]

    def slabs(self) -> list[Slabs]:
        """Return the tables that the units have, or else their matrices."""
        shapes: dict[str, list[tuple[int, ...]]] = {}
        for kept in itertools.chain(*self._kept.values()):
            for kind, values in kept.values.items():
                shapes.setdefault(kind, []).append(values.shape)
        if len(shapes) > 1:  # A unit without data may have come without tables.
            shapes.pop(MATRICES, None)
        found = []
        for kind, own in shapes.items():
            count, centre_hz = max(shape[-1] for shape in own), None
            read = functools.partial(self._read, kind, (*own[0][3:5], count))
            if kind != MATRICES and all(s[2] == 1 for s in own) and self._is_one_band(read):
                read = functools.partial(read, join=np.fmax)
                centre_hz = np.concatenate([b.observation.freq_hz for b in self._bands]).mean()
            found.append(Slabs(kind, count, read, centre_hz))
        return found

    def _is_one_band(self, read: Callable[..., np.ndarray]) -> bool:
        """Say whether all frequencies have the same values. Bands solved apart do not."""
        return all(
            np.array_equal(read(times, join=np.fmin), read(times, join=np.fmax), equal_nan=True)
            for times in (slice(start, start + 64) for start in range(0, len(self.time_s), 64))
        )

    def _read(self, kind: str, cell: Sequence[int], times: slice, join: Any = None) -> np.ndarray:
        """Return some times, as `Slabs` says. ``join`` merges all frequencies into one.

        ``cell`` has the numbers of stations, directions and elements.
        """
        (start, stop, _), count = times.indices(len(self.time_s)), cell[-1]
        shape = stop - start, 1 if join else len(self.freq_hz), *cell
        slab = np.full(shape, complex(np.nan, np.nan) if kind == MATRICES else np.nan)
        for band, (centre, row), (block, column), (first, last) in zip(
            self._bands, self._times, self._freqs, self._spans, strict=True
        ):
            within = slice(*row.searchsorted([start, stop]))
            interval, part = np.divmod(centre[within], band.gain_shape[0])
            wanted = (first <= interval[-1]) & (last >= interval[0]) if len(interval) else ()
            for kept in (self._kept[band][n] for n in np.flatnonzero(wanted)):
                unit, used = kept.unit, np.isin(interval, kept.unit.intervals)
                if kind not in kept.values or not used.any():
                    continue
                own, rows = (
                    np.searchsorted(unit.intervals, interval[used]),
                    row[within][used] - start,
                )
                values = kept.values[kind][own[0] : own[-1] + 1][own - own[0], part[used]]
                if kind == MATRICES and values.shape[-1] < count:
                    values = elements_of(matrices_of(values), count)
                if join:
                    slab[rows] = join(slab[rows], values)
                    continue
                inside = slice(*block.searchsorted([unit.blocks.start, unit.blocks.stop]))
                if values.shape[1] > 1 and not np.array_equal(block[inside], unit.blocks):
                    values = values[:, block[inside] - unit.blocks.start]
                slab[rows[:, None], column[inside]] = values
        return slab


@dataclass(frozen=True, eq=False)
class _Axis:
    """One band along time or frequency: sample i, at ``samples[i]``, has ``centres[owner[i]]``."""

    centres: np.ndarray
    samples: np.ndarray
    owner: np.ndarray
    #: Which centres to list in the file.
    listed: np.ndarray
    #: Whether the cells differ in size, and may be far too long for an entry at every sample.
    is_uneven: bool = False


def _share_a_cell(bands: Sequence["CalibrationBand"], time_axes: Sequence[_Axis]) -> bool:
    """Say whether fields that take turns have intervals with one centre, at like frequencies."""
    used = [
        (b.observation.freq_hz[[0, -1]], axis.centres[axis.owner])
        for b, axis in zip(bands, time_axes, strict=True)
    ]
    return any(
        one[0] <= other[1] and other[0] <= one[1] and np.isin(times, other_times).any()
        for (one, times), (other, other_times) in itertools.combinations(used, 2)
    )


def _time_axis(band: "CalibrationBand", path: Path) -> _Axis:
    grid, parts, slots = band.grid, band.gain_shape[0], band.grid.slots_per_interval
    offset_slots = ((np.arange(parts) + 0.5) / parts - 0.5) * slots
    if np.any((2 * np.arange(slots) + 1) * parts % (2 * slots) == 0):
        offset_slots -= 0.25 / parts  # A slot is centred on a boundary: it joins the later part.
    step_s = grid.slot_s if grid.scans is None else grid.length_s[:, None] / slots
    samples = band.observation.slot_time_s
    interval = grid.interval_of(samples)
    listed = np.isin(np.arange(grid.interval_count), interval)
    # SAGECal counts only the intervals that have rows, so its text must list no others.
    if is_h5parm_name(path) and grid.interval_count <= _MOST_INTERVALS_PER_USED * listed.sum():
        listed[:] = True
    return _Axis(
        centres=(grid.time_s[:, None] + offset_slots * step_s).ravel(),
        samples=samples,
        owner=interval * parts + part_of(grid.slot_of(samples), slots, parts),
        listed=np.repeat(listed, parts),
        is_uneven=grid.scans is not None,
    )


def _freq_axes(bands: Sequence["CalibrationBand"]) -> list[_Axis]:
    """Bands that are solved as one may share a grid, of which each has only some blocks."""
    sharing: dict[bytes, list[np.ndarray]] = {}
    for band in bands:
        sharing.setdefault(band.grid.freq_hz.tobytes(), []).append(band.observation.freq_hz)
    axes, channels = [], {key: np.unique(np.concatenate(own)) for key, own in sharing.items()}
    for band in bands:
        grid, samples = band.grid, band.observation.freq_hz
        centres, every = grid.freq_hz.copy(), channels[grid.freq_hz.tobytes()]
        last, before = (every[grid.block_of(every) == len(centres) - back] for back in (1, 2))
        if 0 < len(last) < len(before):  # A narrow last block gets its centre at full width.
            centres[-1] = last[0] + centres[-2] - before[0]
        owner = grid.block_of(samples)
        axes.append(_Axis(centres, samples, owner, np.isin(np.arange(len(centres)), owner)))
    return axes


def _shared_axis(axes: Sequence[_Axis], by_sample: bool = False) -> tuple[np.ndarray, Entries]:
    """Return the file's axis, and where each band goes on it."""
    values = np.unique(np.concatenate([axis.centres[axis.listed] for axis in axes]))
    if not by_sample and all(_own_centre_is_nearest(axis, values) for axis in axes):
        pairs = [(np.flatnonzero(axis.listed), axis.centres[axis.listed]) for axis in axes]
    else:
        values = np.unique(np.concatenate([axis.samples for axis in axes]))
        if axes[0].is_uneven:
            values = _ends_of_cells(axes, values)
        kept = [np.isin(axis.samples, values) for axis in axes]
        pairs = [(axis.owner[k], axis.samples[k]) for axis, k in zip(axes, kept, strict=True)]
    return values, [(owners, values.searchsorted(positions)) for owners, positions in pairs]


def _ends_of_cells(axes: Sequence[_Axis], samples: np.ndarray) -> np.ndarray:
    """Return the samples that begin or end a cell. Any other is nearest to an end of its own."""
    changes = np.zeros(len(samples) - 1, bool)
    for axis in axes:
        owner = np.full(len(samples), -1)
        owner[samples.searchsorted(axis.samples)] = axis.owner
        changes |= owner[1:] != owner[:-1]
    return samples[np.append(True, changes) | np.append(changes, True)]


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


def saving_bytes(job: "Calibration", bands: Sequence["CalibrationBand"]) -> tuple[int, int]:
    """Return the memory and the disk that it takes to keep and to save the bands' gains."""
    held = row = disk = 0
    copies = _ADJUSTED_COPIES if job.settings.output.adjustment.is_asked else _SLAB_COPIES
    for band in bands:
        # Frozen gains may have more elements than the mode.
        form = FULL if any(band.frozen) else band.solver.model.form
        held += 16 * form * band.gain_count
        at_one_time = band.gain_count // (len(band.intervals) * band.gain_shape[0])
        row += (copies * 16 * form + 64) * at_one_time  # With the last gains, to follow.
        disk += 2 * (8 + 4) * form * band.gain_count  # Amplitudes and phases, with weights.
        if band.solver.model.has_layer:
            from sagecal_cli.pipeline.parts import parts_bytes

            held, disk = held + parts_bytes(band), disk + parts_bytes(band) * 3 // 2
    memory = min(held, _MOST_HELD_BYTES) + row
    if not is_h5parm_name(job.solutions_path(bands[0].ms_path)):
        memory += _TEXT_BYTES_PER_GAIN * sum(band.gain_count for band in bands)
        disk = _TEXT_FILE_BYTES_PER_GAIN * sum(band.gain_count for band in bands)
    disk += held * job.writes  # The log.
    return memory, disk + max(held - _MOST_HELD_BYTES, 0)


def _without(table: np.ndarray, dropped: np.ndarray) -> np.ndarray:
    """Return a unit's table, invalid where a direction was ``dropped`` (interval, block, dir)."""
    if table.shape[2] == 1:
        dropped = np.asarray(dropped.all(axis=1, keepdims=True))
    return np.where(dropped[:, None, :, None, :, None], np.nan, table)


def save_gains(
    path: Path, writers: Sequence["CalibrationWriter"], bands: Sequence["CalibrationBand"]
) -> None:
    """Write the gains of some of the writers' bands to a file, and let go of them."""
    job, first, listener = writers[0].job, bands[0], writers[0].site.listener
    with writers[0].stopwatch.stage("save"):
        for writer, band in ((w, b) for w in writers for b in w.bands if b in bands):
            writer.invalidate(band)
        kept = {b: w.kept.units.pop(b) for w in writers for b in w.bands if b in bands}
        parts = {b: w.kept.parts.pop(b) for w in writers for b in w.bands if b in bands}
        if job.wide:
            from sagecal_cli.pipeline.one_file import is_saved_already

            if is_saved_already(path, writers):
                return
        layout = FileGrid(kept, path)
        slabs, position_rad = layout.slabs(), job.model.positions_rad(first.observation)
        axes = layout.time_s, layout.freq_hz, first.observation.stations, job.model.names
        interval_s = first.grid.slots_per_interval * first.grid.slot_s
        windows = {b.observation.freq_hz.tobytes(): b.observation.width_hz for b in bands}
        places = [(int(b.observation.field_id), int(b.observation.spw_id)) for b in bands]
        record = {
            "in_place": next((n for n in job.input_columns if n in job.output_columns), None),
            "ms": ", ".join(writer.ms.path.resolve().name for writer in writers),
            "after": sorted({key for writer in writers for key in writer.ledger.earlier_jobs}),
            **identity.chosen_slots(bands[0].observation),
            "bands": [list(place) for place in dict.fromkeys(places)],
            "gains": f"{sum(unit.checksum for units in kept.values() for unit in units):x}",
        }
        # A column gets no beam or smearing.
        model = recorded_model(job.settings.model) if job.model.sky.directions else {}
        is_partial = bool(job.settings.data.field or job.settings.data.spw)
        gains, adjusted = Gains(np.empty(0), *axes, position_rad), None
        if polarised := _polarised(job, bands, slabs):
            record["polarised"] = polarised
        if job.settings.output.adjustment.is_asked:
            from sagecal_cli.pipeline.adjustment import adjusted_for_job

            slabs, adjusted = adjusted_for_job(job, slabs, gains, polarised, path, listener)
        saved_parts = None
        if any(parts.values()):
            from sagecal_cli.pipeline.parts import parts_to_save

            saved_parts = parts_to_save(job, parts, path)
        with making_way(path, record, is_partial, listener):
            write_solutions(
                path,
                gains,
                adjusted=adjusted,
                slabs=slabs,
                mode=_mode(first.solver.model, slabs[0]),
                model=model,
                bandwidth_hz=float(sum(width_hz.sum() for width_hz in windows.values())),
                interval_s=interval_s if layout.is_regular else interval_s / first.gain_shape[0],
                subintervals=first.subintervals if layout.is_regular else None,
                job=record,
                parts=saved_parts,
            )


def _polarised(
    job: "Calibration", bands: Sequence["CalibrationBand"], slabs: Sequence[Slabs]
) -> list[str]:
    """Return the directions whose model would change with each feed's phase, or with a rotation."""
    has_rotation = any(table.kind.startswith("rotation") for table in slabs)
    if not has_rotation and slabs[0].element_count == 1:
        return []
    terms = (band.provider.terms for band in bands)
    found = {k for own in terms for k in own.direction[own.pauli > (0 if has_rotation else 1)]}
    return [job.model.names[k] for k in sorted(found)]


def _mode(model: GainModel, slabs: Slabs) -> str:
    """Return the mode of the saved matrices, which frozen gains may have made more general."""
    form = slabs.element_count if slabs.kind == MATRICES else model.form
    plain = (
        GainModel(FULL)
        if form == FULL
        else GainModel(form, model.axes, model.least, model.unit_modulus)
    )
    return MODE_OF.get(plain, FORM_NAMES[form])
