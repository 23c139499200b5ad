"""What becomes of a calibration's cells: they are settled, logged and tallied."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.events import detail
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.gains.ambiguity import Continuity
from sagecal_cli.gains.corrupt import elements_of, without_spare_digits
from sagecal_cli.gains.model import form_of
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.solutions.files import prepare_to_write
from sagecal_cli.kernels.runtime import meanwhile
from sagecal_cli.pipeline import identity
from sagecal_cli.pipeline.driver import Sink, Writer
from sagecal_cli.pipeline.resources import Site
from sagecal_cli.pipeline.safeguards import note_use_in_place
from sagecal_cli.pipeline.saving import KeptGains, save_gains
from sagecal_cli.pipeline.work_unit import TABLE_LOCK, Band, PieceOutput, Pieces, Reader, Settled
from sagecal_cli.sky.coordinates import station_uvw_m
from sagecal_cli.solvers.batch import UV_EDGES, CellRecords, SolvedUnit
from sagecal_cli.solvers.evidence import Evidence
from sagecal_cli.solvers.noise import LEAST_SIGNIFICANCE, ROUNDING_SHARE, SILENT_GAIN_RATIO

if TYPE_CHECKING:
    from sagecal_cli.pipeline.band import CalibrationBand
    from sagecal_cli.pipeline.calibration import Calibration

#: A cell whose residual has this many times the power of the typical cell's is disturbed.
_LOUD = 25.0
#: At this significance, noise does not bring a station's gain in one cell near zero.
_CLEAR = 20.0
#: Two stations give one product of their gains, and neither gain.
_LEAST_STATIONS = 3
# What a tally keeps of each cell's record.
_KEPT = (
    *("status", "mode", "sweeps", "cost_before", "cost_after", "history", "sample_count"),
    *("unknown_count", "restarted", "heavy_tails", "stopped_early", "dropped", "significance"),
    *("degrees_of_freedom", "outlier_count", "consensus_iterations", "consensus_misfit"),
)
# The stations' amplitudes are compared on a sample of about this many gains of a work unit.
_MOST_COMPARED = 50_000


def is_troubled(cells: Any) -> np.ndarray:
    """Say which of some records, or of a tally's cells, need a look."""
    is_sound = (cells.status == "solved") | (cells.status == "empty")
    return np.asarray(~is_sound | cells.restarted | cells.heavy_tails)


@dataclass(frozen=True, eq=False)
class Condensed:
    """What the writer needs of a work unit's settled gains. Making it takes no turn.

    Attributes
    ----------
    elements : (cell, part, ant, dir, element); the independent elements of the gains.
    has_gains : bool (cell, ant).
    direction_gain, station_gain, silent_cells : what the unit adds to those of the `Tally`.
    silent : the station and the interval of each gain near zero that was seen.
    """

    elements: np.ndarray
    has_gains: np.ndarray
    direction_gain: np.ndarray
    station_gain: np.ndarray
    silent_cells: np.ndarray
    silent: tuple[np.ndarray, np.ndarray]

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, band: "CalibrationBand", unit: Unit, records: CellRecords) -> "Condensed":
        # Frozen directions keep whole matrices, of which the job's form might drop part.
        frozen = records.jones[:, :, :, np.flatnonzero(band.frozen)]
        elements = elements_of(records.jones, max(band.solver.model.form, form_of(frozen)))
        has_gain = np.isfinite(elements[..., 0].real) & ~records.dropped[:, None, None]
        step = -(-elements[:, 0, ..., 0].size // _MOST_COMPARED)
        sample, significance = elements[::step, 0], records.significance[::step]
        detected = ((significance >= LEAST_SIGNIFICANCE) & np.isfinite(significance))[:, None]
        # A matrix's rows belong to the feeds.
        reals = sample.view(float).reshape(*sample.shape[:3], min(sample.shape[3], 2), -1)
        power = np.where(detected, np.einsum("cpkfe,cpkfe->fcpk", reals, reals), 1)
        known = np.isfinite(power).all(axis=(0, 3), keepdims=True)
        ordered, count = (
            np.sort(np.where(known, power, np.inf), axis=2),
            known.sum(2, keepdims=True),
        )
        typical = sum(np.take_along_axis(ordered, n // 2, 2) for n in (count - 1, count)) / 2
        counted = detected & known & np.all(typical > 0, axis=3, keepdims=True)
        amplitude = np.log(np.mean(typical, axis=0)[:, 0]) / 2
        is_known = detected[:, 0] & np.isfinite(amplitude)
        direction_gain = step * np.where(is_known, [amplitude, is_known], 0).sum(axis=1)
        gain, weight = (
            np.where(counted, values * significance[:, None], 0).sum(axis=3)
            for values in (power / typical, 1)
        )
        station_gain = step * np.array([gain.sum(axis=1).T, weight.sum(axis=1).T])
        is_silent = ((gain < SILENT_GAIN_RATIO**2 * weight) & (weight > _CLEAR)).all(axis=0)
        cell, station = np.nonzero(is_silent)
        return cls(
            without_spare_digits(elements) if band.solver.model.has_layer else elements,
            has_gain.any(axis=3).any(axis=1),
            direction_gain,
            station_gain,
            step * is_silent.sum(axis=0),
            (station, unit.cells()[0][::step][cell]),
        )


class Tally:
    """What is left of a band's work units once they are written.

    Attributes
    ----------
    cells : a record array, in order of interval and block, with those two, the fields `_KEPT`
        and the ``station_count`` that have data.
    station_cost, station_samples, station_cells : (ant,); summed over the cells that have gains.
    station_gain : (2, ant, feed); Σ |J|² over the median station's, weighted by each direction's
        significance, and the sum of those weights.
    silent_cells, silent_span : (ant,) and (ant, 2); about how many cells have gains near zero in
        both feeds, and the first and the last of their intervals.
    direction_gain : (2, dir); Σ log of the median station's amplitude, over the cells in which the
        direction is detected, and the number of those.
    evidence : what a sample of the residual shows, if there was any.
    has_split_cells : whether some intervals are read in several pieces.
    invalidated : whether the saved gains of the `unsound` cells were made invalid.
    without_gains, one_feed, absent : bool (ant,); the stations that lacked a gain for unflagged
        samples, that lacked a feed for a whole interval, and that have no rows.
    in_failed_cells : bool (ant,); those that had data in a cell that could not be solved.
    varying : the frozen directions whose initial gains change within a cell.
    learned : for each work unit, its mean time and what its solve learned from the data.
    counts : of samples that are "non_finite", "uncorrected" and "unsubtracted".
    """

    def __init__(self, band: "CalibrationBand") -> None:
        self.ms_path, self.engine = band.ms_path, band.engine
        self.label, self.observation, self.grid = band.label, band.observation, band.grid
        self.subintervals, count = band.subintervals, len(band.observation.stations)
        self.station_cost, self.station_samples, self.station_cells = np.zeros((3, count))
        self.station_gain, self.silent_cells = np.zeros((2, count, 2)), np.zeros(count)
        self.silent_span = np.tile([np.iinfo(int).max, -1], (count, 1))
        self.without_gains, self.one_feed, self.absent = np.zeros((3, count), bool)
        self.in_failed_cells = np.zeros(count, bool)
        self.counts = dict.fromkeys(("non_finite", "uncorrected", "unsubtracted"), 0)
        self.varying: list[int] = []
        if any(band.frozen):
            # Imported here and below, since most jobs have no use for it and start-up time counts.
            from sagecal_cli.pipeline.initial import varies_within_cells

            self.varying = [
                k for k, held in enumerate(band.frozen) if held and varies_within_cells(band, k)
            ]
        self.direction_gain = np.zeros((2, len(band.frozen)))
        self.evidence: Evidence | None = None
        self.invalidated = False
        self.wide = band.wide
        self.has_split_cells = any(len(unit.pieces) > len(unit.intervals) for unit in band.units)
        self._coupled_axes = np.array(
            band.windows.coupling.axes if band.windows else (False, False)
        )
        self.learned: list[tuple[float, dict[str, Any]]] = []
        self.absorbed = np.zeros((2, len(UV_EDGES) - 1))
        blank = CellRecords.blank(0, band.gain_shape)
        kinds = [
            (name, getattr(blank, name).dtype, getattr(blank, name).shape[1:]) for name in _KEPT
        ]
        counts = [(name, int) for name in ("interval", "block", "station_count")]
        self.cells: Any = np.recarray(band.cell_count, [*counts, *kinds])
        self._filled = 0

    @functools.cached_property
    def unsound(self) -> dict[str, np.ndarray]:
        """For each fault, which cells have it. Ask only when all are there."""
        found, cells = unsound_cells(self.cells), self.cells
        # A cell with too few stations is determined by those that it is coupled to.
        if self._coupled_axes.any():
            group = np.column_stack([cells.interval, cells.block]) @ ~self._coupled_axes
            has_others = np.bincount(group, cells.station_count >= _LEAST_STATIONS) > 0
            found["undetermined"] &= ~has_others[group]
        return found

    @property
    def larger_cells(self) -> list[str]:
        """The ways in which the data leave room for larger cells, as advice."""
        has_room = len(self.grid.time_s) > 1, len(self.grid.freq_hz) > 1
        return list(itertools.compress(("a longer --interval", "more --channels"), has_room))

    @functools.cached_property
    def baseline_lengths(self) -> np.ndarray:
        """(ant, ant), in wavelengths half way through, of the stations that have gains."""
        observation = self.observation
        position_m = observation.stations.position_m[self.station_cells > 0]
        middle_s = observation.slot_time_s[[len(observation.slot_time_s) // 2]]
        u, v, _ = station_uvw_m(position_m, observation.phase_centre_rad, middle_s)[0].T
        uv = (u + 1j * v) * observation.freq_hz.mean() / SPEED_OF_LIGHT_M_S
        return np.asarray(np.abs(uv[:, None] - uv))

    @property
    def suppression(self) -> float | None:
        """The share of a faint source's flux that the fit absorbs, if it was measured."""
        absorbed, power = self.absorbed.sum(axis=1)
        return float(absorbed / power) if power and np.isfinite(absorbed + power) else None

    def add(self, unit: Unit, solved: SolvedUnit, condensed: Condensed) -> None:
        """Take in a unit's cells."""
        records = solved.records
        cells = self.cells[self._filled : self._filled + len(records)]
        cells.interval, cells.block = unit.cells()
        cells.station_count = np.count_nonzero(records.station_samples, axis=1)
        for name in _KEPT:
            cells[name] = getattr(records, name)
        self._filled += len(records)
        if self._filled == len(self.cells):
            self.cells = self.cells[np.lexsort((self.cells.block, self.cells.interval))]
        if solved.learned:
            self.learned.append((self.grid.time_s[list(unit.intervals)].mean(), solved.learned))
        self.counts["non_finite"] += solved.non_finite
        self.absorbed[:, : records.absorbed.shape[2]] += records.absorbed.sum(axis=0)
        fitted = (records.status != "empty") & (records.status != "failed")
        self.station_cost += records.station_cost[fitted].sum(axis=0)
        self.station_samples += records.station_samples[fitted].sum(axis=0)
        self.in_failed_cells |= records.station_samples[records.status == "failed"].any(axis=0)
        self.station_cells += condensed.has_gains[fitted].sum(axis=0)
        self.direction_gain += condensed.direction_gain
        self.station_gain += condensed.station_gain
        self.silent_cells += condensed.silent_cells
        station, interval = condensed.silent
        np.minimum.at(self.silent_span[:, 0], station, interval)
        np.maximum.at(self.silent_span[:, 1], station, interval)

    def add_notes(self, notes: Sequence[dict[str, Any]]) -> None:
        """Take in the notes that a unit's pieces were written with."""
        for note in notes:
            self.counts["uncorrected"] += note.get("uncorrected", 0)
            self.counts["unsubtracted"] += note.get("unsubtracted", 0)
            self.without_gains[note.get("without_gains", [])] = True
            if "evidence" in note:
                found = Evidence.from_note(note["evidence"])
                self.evidence = self.evidence + found if self.evidence else found
        if notes and all("feeds" in note for note in notes):
            listed = list(itertools.zip_longest(*(note["feeds"] for note in notes), fillvalue=0))
            feeds = np.bitwise_or.reduce(listed, axis=1).reshape(-1, len(self.one_feed))
            # If no station has both feeds, the cell's gains are scalar, and fully measured.
            self.one_feed |= np.isin(feeds[(feeds == 3).any(axis=1)], (1, 2)).any(axis=0)

    def add_unseen(self) -> None:
        """Tell the evidence of any power that its sample missed. The costs hold every sample."""
        cells = self.cells
        used = ~np.isin(cells.status, ("empty", "failed")) & ~self.unsound["interference"]
        if self.evidence and (count := cells.sample_count[used].sum()):
            cost = cells.cost_after[used].sum() - ROUNDING_SHARE * cells.cost_before[used].sum()
            self.evidence = self.evidence.with_whole(cost / count)


@dataclass(frozen=True, eq=False)
class CalibratedSet:
    """A Measurement Set that is finished, with a tally for each of its bands.

    ``log_folder`` is to be forgotten when the whole job is done. Until then it lets a rerun pass
    quickly over this Measurement Set, and still give the whole summary. In a chain,
    ``earlier`` has the tallies of each step before the last.
    """

    path: Path
    tallies: list[Tally]
    resumed: bool
    seconds: dict[str, float]
    log_folder: Path | None
    earlier: Sequence[list[Tally]] = ()


class CalibrationWriter(Writer):
    """Makes each unit's gains follow the last's, logs them, writes the columns, and saves.

    ``unlogged`` holds units that were solved elsewhere, for a job that has no columns to log.
    """

    def __init__(
        self,
        job: "Calibration",
        ms: MeasurementSet,
        bands: Sequence["CalibrationBand"],
        site: Site,
        ledger: Ledger | None = None,
    ) -> None:
        ledger = ledger or job.ledger(ms, bands, site.listener)
        super().__init__(ms, bands, ledger, site, job.command(ms.path), job.reading)
        self.job, self._tallies = job, {band: Tally(band) for band in bands}
        self.kept = KeptGains(job.solutions_path(ms.path), bands)
        self._continuity: dict[CalibrationBand, Continuity] = {}
        self._notes: dict[str, dict[str, Any]] = {}
        self.unlogged: dict[str, SolvedUnit] = {}

    def begin(self) -> None:
        meanwhile(prepare_to_write, self.job.solutions_path(self.ms.path))
        identity.check_start(self.job, self.bands, self.ledger)
        identity.keep_weights(self.job, self.ms, self.ledger, self.site.listener)
        for column in set(self.job.input_columns) & set(self.job.output_columns):
            note_use_in_place(self.job.known_paths(self.bands), self.ms.path, column)

    def work(self) -> list[tuple[Band, Reader, Sink]]:
        if self.bands[0].wide is None:
            return super().work()
        from sagecal_cli.pipeline.wide_band import wide_work

        return wide_work(self.job, [self])

    def recall(self, band: "CalibrationBand", unit: Unit) -> SolvedUnit | None:
        record = self.ledger.recall(unit.key)
        return (
            self.unlogged.get(unit.key)
            if record is None
            else identity.from_record(record, band.blank(unit))
        )

    def remember(self, unit: Unit, solved: SolvedUnit, elements: np.ndarray | None = None) -> None:
        """Log a unit. ``elements`` are those of its gains, if they are at hand."""
        if self.ledger.writes and not self.ledger.holds(unit.key):
            with TABLE_LOCK, self.stopwatch.stage("write"):
                self.ledger.remember(unit.key, identity.to_record(solved, elements), unit.pieces)

    def settle(self, band: "CalibrationBand", pieces: Pieces, solved: SolvedUnit) -> list[Settled]:
        """Turn the gains to follow the last unit's. A wide band does that for all its members."""
        if band not in self._continuity:
            shape = len(band.grid.freq_hz), band.gain_shape[1], band.subintervals
            self._continuity[band] = Continuity(*shape)
        with pieces.stopwatch.stage("solve"):
            solved.records.follow(self._continuity[band], pieces.unit.cells()[1], solved.initial)
        if pieces.unit is band.units[-1]:
            del self._continuity[band]
        return [self.still_due(band, pieces.unit, solved)]

    def still_due(self, band: "CalibrationBand", unit: Unit, solved: SolvedUnit | None) -> Settled:
        if self.ledger.writes or solved is None:
            return super().still_due(band, unit, solved)
        due = [p for p in unit.pieces if p.key in band.examined and p.key not in self._notes]
        return Settled(band, unit, solved, due, has_columns=False)

    def write(self, band: "CalibrationBand", pieces: Pieces, solved: SolvedUnit) -> None:
        unit, records = pieces.unit, solved.records
        with self.stopwatch.stage("save"):
            condensed = pieces.condensed.pop(unit, None) or band.condense(unit, solved)
            self.kept.add(band, unit, solved, condensed.elements)
        self.remember(unit, solved, condensed.elements)
        self.write_columns(band, pieces, solved)
        self._tallies[band].add(unit, solved, condensed)
        self._tell(unit, records, is_each_told=len(unit.intervals) == 1 and not band.windows)
        self.advance(len(records))

    def put(self, piece: Piece, loaded: Any, output: PieceOutput) -> None:
        """Without columns there is no ledger to hold the notes, and they are kept here."""
        if self.ledger.writes:
            super().put(piece, loaded, output)
        else:
            self._notes[piece.key] = output.note

    def invalidate(self, band: "CalibrationBand") -> None:
        """Take the gains of the unsound cells out of those that will be saved.

        A job in place that cannot be undone needs its gains to go back. An array of two stations
        has nothing better to offer.
        """
        tally, job = self._tallies[band], self.job
        is_bad = tally.unsound["interference"] | tally.unsound["undetermined"]
        is_needed = {*job.input_columns} & {*job.output_columns} and not job.reversible_column
        if is_needed or is_bad.sum() in (0, np.count_nonzero(tally.cells.sample_count)):
            return
        tally.invalidated, at = True, (tally.cells.interval, tally.cells.block)
        bad, sound = np.zeros((2, len(band.grid.time_s), len(band.grid.freq_hz)), bool)
        bad[at], sound[at] = is_bad, ~is_bad & (tally.cells.sample_count > 0)
        self.kept.invalidate(band, bad, sound)

    def _tell(self, unit: Unit, records: CellRecords, is_each_told: bool) -> None:
        """Give the details of each cell. Of many small ones, only the first and the troubled."""
        (interval, block), is_told = unit.cells(), is_troubled(records) | is_each_told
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
        paths = self.job.solution_paths(self.bands)
        for path in dict.fromkeys(paths):
            bands = [band for band, own in zip(self.bands, paths, strict=True) if own == path]
            save_gains(path, [self], bands)
        return self.closed()

    def notes(self, unit: Unit) -> list[dict[str, Any]]:
        if not self.ledger.writes:
            return [self._notes.get(piece.key, {}) for piece in unit.pieces]
        return [self.ledger.note_of(piece) or {} for piece in unit.pieces]

    def closed(self) -> CalibratedSet:
        """Do the rest of `finish`, once the gains are saved."""
        with self.stopwatch.stage("save"):
            self.close(keep_log=True)
        self.kept.close()
        for band, tally in self._tallies.items():
            for unit in band.units:
                tally.add_notes(self.notes(unit))
            if not self.job.settings.output.flag_outliers:  # The costs include what that flags.
                tally.add_unseen()
            unsolved = (tally.station_samples == 0) & (tally.station_cells == 0)
            tally.absent = self.ms.without_rows(unsolved, (p for u in band.units for p in u.pieces))
        tallies, ledger = list(self._tallies.values()), self.ledger
        return CalibratedSet(
            self.ms.path, tallies, ledger.resumed, self.stopwatch.seconds, ledger.log_folder
        )


def unsound_cells(cells: Any) -> dict[str, np.ndarray]:
    """Judge each of a tally's cells beside the others, and return a mask for each fault.

    A "loud" cell has a residual far above that of the cells in which the sky is detected. If it
    detects none itself, its gains are fitted to "interference". An "undetermined" cell has too
    few stations.
    """
    fitted = ~np.isin(cells.status, ("empty", "failed")) & (cells.sample_count > 0)
    detects = fitted & (cells.significance >= LEAST_SIGNIFICANCE).any(axis=1)
    undetermined = fitted & (cells.unknown_count > 0) & (cells.station_count < _LEAST_STATIONS)
    power = cells.cost_after / (cells.sample_count - cells.unknown_count).clip(1)
    loud, typical = np.zeros_like(fitted), detects & ~undetermined
    if typical.any():
        # In data without noise, the residual is rounding and varies at will.
        data = cells.cost_before / cells.sample_count.clip(1)
        usual = [np.quantile(each[typical], 0.5, method="lower") for each in (power, 1e-4 * data)]
        loud = fitted & (power > _LOUD * max(usual))
    # Gains that are fitted to noise can pass for a detection, but only just.
    detects &= (cells.significance >= 2 * LEAST_SIGNIFICANCE).any(axis=1)
    return {
        "interference": loud & ~detects,
        "undetermined": undetermined & ~loud,
        "loud": loud & detects,
    }
