"""What becomes of a calibration's cells: they are logged, tallied, and saved as a file of gains."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.events import detail
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.plan import Unit, part_of
from sagecal_cli.gains.ambiguity import Continuity
from sagecal_cli.gains.model import FULL, GainModel, form_of
from sagecal_cli.gains.models import MODE_OF
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.solutions.files import H5PARM_SUFFIXES, write_solutions
from sagecal_cli.io.solutions.stored import MODEL_OPTIONS
from sagecal_cli.pipeline import identity
from sagecal_cli.pipeline.driver import TABLE_LOCK, Pieces, Writer
from sagecal_cli.pipeline.resources import Site
from sagecal_cli.pipeline.safeguards import making_way
from sagecal_cli.solvers.batch import UV_EDGES, CellRecords, SolvedUnit
from sagecal_cli.solvers.noise import LEAST_SIGNIFICANCE

if TYPE_CHECKING:
    from sagecal_cli.pipeline.calibration import Calibration, CalibrationBand

# What a tally keeps of each cell's record.
_KEPT = (
    *("status", "mode", "sweeps", "cost_before", "cost_after", "history", "sample_count"),
    *("unknown_count", "restarted", "heavy_tails", "stopped_early", "dropped", "significance"),
    *("degrees_of_freedom", "outlier_count", "consensus_iterations", "consensus_misfit"),
)
# Intervals with no rows keep their place on the time axis, unless they are most of it.
_MOST_INTERVALS_PER_USED = 4

#: For each band, some of its centres along an axis, and the entries of a file that they fill.
Entries = list[tuple[np.ndarray, np.ndarray]]


def is_troubled(cells: Any) -> np.ndarray:
    """Say which of some records, or of a tally's cells, need a look."""
    is_sound = (cells.status == "solved") | (cells.status == "empty")
    return np.asarray(~is_sound | cells.restarted | cells.heavy_tails)


class Tally:
    """What is left of a band's work units once they are written.

    Attributes
    ----------
    cells : a record array, in order of interval and block, with those two and the fields `_KEPT`.
    station_cost, station_samples, station_cells : (ant,); summed over the cells that have gains.
    station_gain : (2, ant); Σ |J|² over the median station's, weighted by each direction's
        significance, and the sum of those weights.
    without_gains, one_feed, absent : bool (ant,); the stations that lacked a gain for unflagged
        samples, that lacked a feed for a whole interval, and that have no rows.
    varying : the frozen directions whose initial gains change within a cell.
    counts : of samples that are "non_finite", "uncorrected" and "unsubtracted".
    """

    def __init__(self, band: "CalibrationBand") -> None:
        self.ms_path, self.on_samples = band.ms_path, band.on_samples
        self.label, self.observation, self.grid = band.label, band.observation, band.grid
        self.subintervals, count = band.subintervals, len(band.observation.stations)
        self.station_cost, self.station_samples, self.station_cells = np.zeros((3, count))
        self.station_gain = np.zeros((2, count))
        self.without_gains, self.one_feed, self.absent = np.zeros((3, count), bool)
        self.counts = dict.fromkeys(("non_finite", "uncorrected", "unsubtracted"), 0)
        self.varying = [
            k for k, held in enumerate(band.frozen) if held and band.varies_within_cells(k)
        ]
        self.powers_over_noise: list[float] = []
        self.absorbed = np.zeros((2, len(UV_EDGES) - 1))
        blank = CellRecords.blank(0, band.gain_shape)
        kinds = [
            (name, getattr(blank, name).dtype, getattr(blank, name).shape[1:]) for name in _KEPT
        ]
        self.cells: Any = np.recarray(band.cell_count, [("interval", int), ("block", int), *kinds])
        self._filled = 0

    @property
    def suppression(self) -> float | None:
        """The share of a faint source's flux that the fit absorbs, if it was measured."""
        absorbed, power = self.absorbed.sum(axis=1)
        return float(absorbed / power) if power and np.isfinite(absorbed + power) else None

    def add(self, unit: Unit, solved: SolvedUnit, notes: Sequence[dict[str, Any]]) -> None:
        records = solved.records
        cells = self.cells[self._filled : self._filled + len(records)]
        cells.interval, cells.block = unit.cells()
        for name in _KEPT:
            cells[name] = getattr(records, name)
        self._filled += len(records)
        if self._filled == len(self.cells):
            self.cells = self.cells[np.lexsort((self.cells.block, self.cells.interval))]
        self.counts["non_finite"] += solved.non_finite
        self._add_notes(notes)
        self.absorbed[:, : records.absorbed.shape[2]] += records.absorbed.sum(axis=0)
        fitted = (records.status != "empty") & (records.status != "failed")
        self.station_cost += records.station_cost[fitted].sum(axis=0)
        self.station_samples += records.station_samples[fitted].sum(axis=0)
        has_gain = np.isfinite(records.jones[..., 0, 0]) & ~records.dropped[:, None, None]
        self.station_cells += has_gain.any(axis=(1, 3))[fitted].sum(axis=0)
        self._add_gains(records)

    def _add_notes(self, notes: Sequence[dict[str, Any]]) -> None:
        for note in notes:
            self.counts["uncorrected"] += note["uncorrected"]
            self.counts["unsubtracted"] += note.get("unsubtracted", 0)
            self.without_gains[note.get("without_gains", [])] = True
            if note.get("power_over_noise"):
                self.powers_over_noise.append(note["power_over_noise"])
        if notes and all("feeds" in note for note in notes):
            listed = list(itertools.zip_longest(*(note["feeds"] for note in notes), fillvalue=0))
            feeds = np.bitwise_or.reduce(listed, axis=1).reshape(-1, len(self.one_feed))
            # If no station has both feeds, the cell's gains are scalar, and fully measured.
            self.one_feed |= np.isin(feeds[(feeds == 3).any(axis=1)], (1, 2)).any(axis=0)

    @np.errstate(all="ignore")
    def _add_gains(self, records: CellRecords) -> None:
        significance = records.significance
        detected = ((significance >= LEAST_SIGNIFICANCE) & np.isfinite(significance))[:, None]
        reals = records.jones[:, 0].view(float)
        power = np.where(detected, np.einsum("cpkab,cpkab->cpk", reals, reals), 1)
        known = np.isfinite(power).all(axis=2, keepdims=True)
        ordered, count = (
            np.sort(np.where(known, power, np.inf), axis=1),
            known.sum(1, keepdims=True),
        )
        typical = sum(np.take_along_axis(ordered, n // 2, 1) for n in (count - 1, count)) / 2
        counted = detected & known & np.all(typical > 0, axis=2, keepdims=True)
        for total, values in zip(self.station_gain, (power / typical, 1), strict=True):
            total += np.where(counted, values * significance[:, None], 0).sum(axis=(0, 2))


@dataclass(frozen=True, eq=False)
class CalibratedSet:
    """A Measurement Set that is finished, with a tally for each of its bands.

    ``log_folder`` is to be forgotten when the whole job is done. Until then it lets a rerun pass
    quickly over this Measurement Set, and still give the whole summary.
    """

    path: Path
    tallies: list[Tally]
    resumed: bool
    seconds: dict[str, float]
    log_folder: Path | None


class CalibrationWriter(Writer):
    """Makes each unit's gains follow the last's, logs them, writes the columns, and saves.

    ``unlogged`` holds units that were solved elsewhere, for a job that has no columns to log.
    """

    def __init__(
        self, job: "Calibration", ms: MeasurementSet, bands: Sequence["CalibrationBand"], site: Site
    ) -> None:
        ledger = job.ledger(ms, bands, site.listener)
        super().__init__(ms, bands, ledger, site, job.command(ms.path), job.reading)
        self._job, self._tallies = job, {band: Tally(band) for band in bands}
        self._jones: dict[CalibrationBand, np.ndarray] = {}
        self._continuity: dict[CalibrationBand, Continuity] = {}
        self.unlogged: dict[str, SolvedUnit] = {}

    def begin(self) -> None:
        identity.check_start(self._job, self.bands, self.ledger)
        identity.keep_weights(self.ms, self.bands, self.ledger, self.site.listener)

    def recall(self, band: "CalibrationBand", unit: Unit) -> SolvedUnit | None:
        record = self.ledger.recall(unit.key)
        return (
            self.unlogged.get(unit.key)
            if record is None
            else identity.from_record(record, band.blank(unit))
        )

    def remember(self, unit: Unit, solved: SolvedUnit) -> None:
        if not self.ledger.holds(unit.key):
            with TABLE_LOCK, self.stopwatch.stage("write"):
                self.ledger.remember(unit.key, identity.to_record(solved))

    def write(self, band: "CalibrationBand", pieces: Pieces, solved: SolvedUnit) -> None:
        unit, records, (parts, stations, _) = pieces.unit, solved.records, band.gain_shape
        if band not in self._jones:
            shape = len(band.intervals), parts, len(band.grid.freq_hz), *records.jones.shape[2:]
            self._jones[band] = np.full(shape, complex(np.nan, np.nan))
            self._continuity = {band: Continuity(shape[2], stations, band.subintervals)}
        interval, block = unit.cells()
        with self.stopwatch.stage("solve"):
            records.follow(self._continuity[band], block, solved.initial)
        self._jones[band][band.intervals.searchsorted(interval), :, block] = records.jones
        self.remember(unit, solved)
        self.write_columns(band, pieces, solved)
        notes = [self.ledger.note_of(piece) or {} for piece in unit.pieces if self.ledger.writes]
        self._tallies[band].add(unit, solved, notes)
        self._tell(unit, records)
        self.advance(len(records))

    def _tell(self, unit: Unit, records: CellRecords) -> None:
        """Give the details of each cell. Of many small ones, only the first and the troubled."""
        (interval, block), is_told = unit.cells(), is_troubled(records) | (len(unit.intervals) == 1)
        for n in np.flatnonzero(is_told | (np.arange(len(records)) == 0)):
            cell = {
                "interval": int(interval[n]),
                "block": int(block[n]),
                "status": str(records.status[n]),
            }
            text = (
                f"interval {cell['interval']} block {cell['block']}: {cell['status']}, "
                f"{records.sweeps[n]} sweeps, cost {records.cost_before[n]:.6g} to "
                f"{records.cost_after[n]:.6g}"
            )
            self.site.listener(detail("cell-solved", text, **cell))

    def finish(self) -> CalibratedSet:
        """Save the gains, and mark the columns as complete."""
        paths = self._job.solution_paths(self.bands)
        with self.stopwatch.stage("save"):
            for path in dict.fromkeys(paths):
                self._save(
                    path, [band for band, own in zip(self.bands, paths, strict=True) if own == path]
                )
            self.close(keep_log=True)
        for band, tally in self._tallies.items():
            unsolved = (tally.station_samples == 0) & (tally.station_cells == 0)
            tally.absent = self.ms.without_rows(unsolved, (p for u in band.units for p in u.pieces))
        tallies, ledger = list(self._tallies.values()), self.ledger
        return CalibratedSet(
            self.ms.path, tallies, ledger.resumed, self.stopwatch.seconds, ledger.log_folder
        )

    def _merged(
        self,
        bands: Sequence["CalibrationBand"],
        times: Entries,
        freqs: Entries,
        shape: tuple[int, int],
    ) -> np.ndarray:
        """Return the bands' gains on axes of this ``shape``, and let go of their own."""
        first = self._jones[bands[0]]
        is_alone = len(bands) == 1 and (len(first) * first.shape[1], first.shape[2]) == shape
        if is_alone and all(np.all(np.diff(axis[0][0]) == 1) for axis in (times, freqs)):
            return self._jones.pop(bands[0]).reshape(*shape, *first.shape[3:])
        jones = np.full((*shape, *first.shape[3:]), complex(np.nan, np.nan))
        for band, (centre, row), (block, column) in zip(bands, times, freqs, strict=True):
            interval, part = np.divmod(centre, band.gain_shape[0])
            used = np.isin(interval, band.intervals)
            own = band.intervals.searchsorted(interval[used])[:, None], part[used, None], block
            jones[row[used, None], column] = self._jones.pop(band)[own]
        return jones

    def _save(self, path: Path, bands: Sequence["CalibrationBand"]) -> None:
        """Lay the cells of some bands on one grid, and write them to a file.

        Readers of solutions take the nearest time and frequency. Where the cells' own centres would
        then hand a sample another cell's gains, as between windows of different widths, the axis
        gets one entry for each time slot or channel instead.
        """
        job, first, observation = self._job, bands[0], bands[0].observation
        time_axes = [_time_axis(band, path) for band in bands]
        time_s, times = _shared_axis(time_axes, _share_a_cell(bands, time_axes))
        freq_hz, freqs = _shared_axis([_freq_axis(band) for band in bands])
        jones = self._merged(bands, times, freqs, (len(time_s), len(freq_hz)))
        position_rad = job.model.positions_rad(observation)
        gains = Gains(jones, time_s, freq_hz, observation.stations, job.model.names, position_rad)
        # Hybrid chunks need the time axis to be whole intervals of equal parts.
        regular = len(time_s) == time_axes[0].listed.sum() and first.grid.scans is None
        interval_s = first.grid.slots_per_interval * first.grid.slot_s
        windows = {band.observation.spw_id: band.observation for band in bands}
        record = {
            "in_place": next((n for n in job.input_columns if n in job.output_columns), None),
            "ms": first.ms_path.resolve().name,
            "after": self.ledger.earlier_jobs,
            "bands": [[int(b.observation.field_id), int(b.observation.spw_id)] for b in bands],
            "gains": identity.gains_plan(gains),
        }
        model_options = MODEL_OPTIONS if job.model.sky.directions else ()  # A column gets neither.
        is_partial = bool(job.settings.data.field or job.settings.data.spw)
        # Frozen directions keep whole matrices, of which a file in the job's form might drop part.
        model, form = first.solver.model, form_of(jones[:, :, :, list(job.frozen)])
        if form > model.form:
            model = GainModel(FULL) if form == FULL else dataclasses.replace(model, form=form)
        with making_way(path, record, is_partial, self.site.listener):
            write_solutions(
                path,
                gains,
                mode=MODE_OF[model],
                model={name: getattr(job.settings.model, name) for name in model_options},
                bandwidth_hz=float(sum(window.width_hz.sum() for window in windows.values())),
                interval_s=interval_s if regular else interval_s / first.gain_shape[0],
                subintervals=first.subintervals if regular else None,
                job=record,
            )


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
    is_h5parm = path.suffix.lower() in H5PARM_SUFFIXES
    if is_h5parm and grid.interval_count <= _MOST_INTERVALS_PER_USED * listed.sum():
        listed[:] = True
    return _Axis(
        centres=(grid.time_s[:, None] + offset_slots * step_s).ravel(),
        samples=samples,
        owner=interval * parts + part_of(grid.slot_of(samples), slots, parts),
        listed=np.repeat(listed, parts),
        is_uneven=grid.scans is not None,
    )


def _freq_axis(band: "CalibrationBand") -> _Axis:
    grid, samples = band.grid, band.observation.freq_hz
    owner, centres = grid.block_of(samples), grid.freq_hz.copy()
    last, before = (samples[owner == len(centres) - back] for back in (1, 2))
    if len(last) < len(before):  # A narrow last block gets the centre it would have at full width.
        centres[-1] = last[0] + centres[-2] - before[0]
    return _Axis(centres, samples, owner, np.ones(len(centres), bool))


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
