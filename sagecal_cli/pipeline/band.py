"""What ``calibrate`` does to one field and window, one work unit at a time.

`CalibrationBand.solve` hands a unit's cells to an engine, `CalibrationBand.output` makes the
columns from their gains, and `examine` compares a sample of the residual with the noise.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.chunk import Chunk, Sampling
from sagecal_cli.core.gains import ChunkGains, Gains
from sagecal_cli.core.plan import (
    Grid,
    Piece,
    Unit,
    part_of,
)
from sagecal_cli.gains.corrupt import add_model, without_gain
from sagecal_cli.gains.model import FULL
from sagecal_cli.gains.start import Start
from sagecal_cli.model.provider import JoinedProvider
from sagecal_cli.pipeline.columns import Subtraction
from sagecal_cli.pipeline.results import Condensed
from sagecal_cli.pipeline.work_unit import Band, PieceOutput, Pieces
from sagecal_cli.solvers.batch import CellRecords, SolvedUnit, UnitCells
from sagecal_cli.solvers.evidence import (
    Evidence,
    Fitted,
    coherency_at,
    sampled,
    selected,
    station_sums,
    values_at,
)
from sagecal_cli.solvers.noise import Noise
from sagecal_cli.solvers.solve import Solver

if TYPE_CHECKING:
    from sagecal_cli.model.known_factors import KnownProvider
    from sagecal_cli.pipeline.known import KnownFile
    from sagecal_cli.pipeline.sub_bands import WideObservation, Windows
    from sagecal_cli.solvers.sums.validation import CrossValidation

# The share of a band's samples that is examined, and the limits on their number.
_SHARE, _LEAST_SAMPLES, _MOST_SAMPLES = 1 / 128, 16_000, 400_000
# The same for its pieces, which a job without columns may have to read again.
_PIECE_SHARE, _LEAST_PIECES, _MOST_PIECES = 1 / 10, 4, 32
# A residual with this many times the power of the noise may have raised the estimate of that too.
_SOME_SKY_LEFT = 1.1
# With this many times the noise that the fit leaves, a warning may have to name the cause.
_SKY_LEFT = 1.4


@dataclass(frozen=True, eq=False)
class CalibrationBand(Band):
    """The plan for one field and window, with the objects that will carry it out.

    Attributes
    ----------
    subintervals, frozen : one entry for each direction.
    initial : the gains of ``--initial`` in the order of the job, or the constant given there.
    on_samples : whether the engine for samples solves it, and not the one for sums.
    validation : the folds and the probes, if the faint sky is to be kept or measured.
    known : ``provider`` again, if it puts known gains on the model.
    known_files : those of its factors that ``--known`` names.
    wide : the wide band that it is a member of, if any. ``grid`` is then that band's.
    windows : how that band is solved, if its cells or stations are coupled.
    earlier : in the last step of a chain, the same band in each of the steps before.
    """

    provider: JoinedProvider
    grid: Grid
    solver: Solver
    subtraction: Subtraction
    subintervals: tuple[int, ...]
    frozen: tuple[bool, ...]
    initial: Gains | float | None
    on_samples: bool = False
    validation: "CrossValidation | None" = None
    known: "KnownProvider | None" = None
    known_files: "tuple[KnownFile, ...]" = ()
    wide: "WideObservation | None" = None
    windows: "Windows | None" = None
    earlier: "tuple[CalibrationBand, ...]" = ()

    @property
    def engine(self) -> str:
        return "coupled" if self.windows else "samples" if self.on_samples else "sums"

    def solve(self, pieces: Pieces) -> SolvedUnit:
        """Solve every cell of a work unit."""
        unit = pieces.unit
        cells, start, records = self.cells(pieces), self.start(unit), self.blank(unit)
        with pieces.stopwatch.stage("solve"):
            self.solve_cells(cells, start, records)
        return SolvedUnit(records, pieces.non_finite_in(unit), start.initial)

    def solve_cells(self, cells: UnitCells, start: Start, records: CellRecords) -> None:
        """Fill the records of cells that are independent of each other."""
        if self.on_samples:
            self.solver.solve_samples(cells, start, records)
        for n in range(0 if self.on_samples else len(records)):
            one = slice(n, n + 1)
            self.solver.solve_sums(
                cells.cell(n), start.of_cells(one), records[one], self.validation
            )

    def output(self, pieces: Pieces, piece: Piece, solved: SolvedUnit) -> PieceOutput:
        """Subtract and correct one piece, with the gains of its cells."""
        unit, records, (loaded, coherency) = pieces.unit, solved.records, pieces.get(piece)
        interval, own, gains = self._gains_of(unit, records, loaded.chunk.sampling)
        model, block = (coherency, self.provider.terms), own.chan_set
        output = self.subtraction.output(loaded, model, gains, interval, self.known)
        chunk = loaded.chunk
        if self.subtraction.settings.marks_outliers:
            # The uv range is for the solve only, so samples outside it are judged like the others.
            has_cut = self.subtraction.has_uv_cut
            whole = pieces.read(piece, uv_range=(0, math.inf)).chunk if has_cut else chunk
            self.leave_out_unknown(whole)
            cell = interval[:, None] * len(unit.blocks) + block
            lenient = self.solver.settings.noise == "auto"
            noise = Noise(records.noise_scale[cell], records.degrees_of_freedom[cell], lenient)
            output = self.subtraction.with_outliers(output, whole, model, own, cell, noise)
        if count := self.examined.get(piece.key):
            if self.subtraction.settings.flag_outliers:
                chunk = dataclasses.replace(chunk, weight=chunk.weight * ~output.columns["FLAG"])
            column = output.columns.get(self.subtraction.settings.residual or "")
            output.note.update(examine(self, (chunk, coherency, gains), records, count, column))
        return output

    def condense(self, unit: Unit, solved: SolvedUnit) -> Condensed:
        return Condensed.of(self, unit, solved.records)

    def note(self, pieces: Pieces, piece: Piece, solved: SolvedUnit) -> dict[str, Any]:
        """Return the note on one of the `examined` pieces, in a job that writes no column."""
        loaded, coherency = pieces.get(piece)
        gains = self._gains_of(pieces.unit, solved.records, loaded.chunk.sampling)[2]
        whole = loaded.chunk, coherency, gains
        return examine(self, whole, solved.records, self.examined[piece.key])

    @functools.cached_property
    def examined(self) -> dict[str, int]:
        """The keys of the pieces on which the noise is measured, each with its count of samples."""
        return examined_pieces(self.units)

    def _gains_of(
        self, unit: Unit, records: CellRecords, sampling: Sampling
    ) -> tuple[np.ndarray, ChunkGains, ChunkGains]:
        """Return each row's interval in its unit, its cells' gains, and those to subtract with."""
        grid, parts = self.grid, self.gain_shape[0]
        intervals = grid.interval_of(sampling.time_s)
        interval = (
            np.searchsorted(unit.intervals, intervals) if unit.intervals[1:] else 0 * intervals
        )
        row_set = ((interval - interval.min()) * parts).astype(np.int32)
        if parts > 1:
            row_set += part_of(grid.slot_of(sampling.time_s), grid.slots_per_interval, parts)
        block, count = (
            grid.block_of(sampling.freq_hz) - np.int32(unit.blocks.start),
            len(unit.blocks),
        )
        cells = slice(interval.min() * count, (interval.max() + 1) * count)
        gains = own = ChunkGains(_by_sets(records.jones[cells, None], count), row_set, block)
        if self.validation and self.validation.fold_count:
            fold = self.validation.folds[sampling.ant1, sampling.ant2] * np.int32(len(own.jones))
            gains = ChunkGains(_by_sets(records.fold_jones[cells], count), fold + row_set, block)
        return interval, own, gains

    def cells(self, pieces: Pieces) -> UnitCells:
        """Return a work unit's cells. The time spent on reducing their samples counts as "sums"."""
        unit = pieces.unit

        def each_piece() -> Iterator[tuple[Chunk, np.ndarray]]:
            with pieces.stopwatch.stage("sums"):
                for loaded, coherency in pieces.each(pieces.get, unit.pieces):
                    self.leave_out_unknown(loaded.chunk)
                    yield loaded.chunk, coherency
                    del loaded, coherency  # Before the next piece is read.

        directions = self.provider.terms, self.gain_shape[1], self.subintervals, self.frozen
        return UnitCells(each_piece, self.grid, unit.intervals, unit.blocks, *directions)

    def leave_out_unknown(self, chunk: Chunk) -> None:
        """Take the weight from the samples that lack a known gain."""
        if self.known:
            self.known.leave_out(chunk)

    def start(self, unit: Unit) -> Start:
        """Return the gains that a unit's cells start from."""
        if not isinstance(gains := self.initial, Gains):
            return Start(gains)
        # Imported here and below, since most jobs have no use for it and start-up time counts.
        from sagecal_cli.pipeline.initial import start_from

        return start_from(gains, self, unit)

    def blank(self, unit: Unit) -> CellRecords:
        folds, probes = (
            (self.validation.fold_count, self.validation.probe_sky)
            if self.validation
            else (0, None)
        )
        return CellRecords.blank(self.size(unit), self.gain_shape, folds, probes is not None)

    def size(self, unit: Unit) -> int:
        return len(unit.intervals) * len(unit.blocks)

    @property
    def held_bytes(self) -> int:
        return (
            self.provider.held_bytes
            + sum(file.held_bytes for file in self.known_files)
            + (self.initial.jones.nbytes if isinstance(self.initial, Gains) else 0)
        )

    @property
    def gain_shape(self) -> tuple[int, int, int]:
        """The parts of an interval, the stations and the directions."""
        return math.lcm(*self.subintervals), len(self.observation.stations), len(self.frozen)

    @property
    def cell_count(self) -> int:
        return sum(map(self.size, self.units))

    @property
    def gain_count(self) -> int:
        return self.cell_count * math.prod(self.gain_shape)

    @functools.cached_property
    def intervals(self) -> np.ndarray:
        """The intervals that have rows."""
        return np.array(sorted({interval for unit in self.units for interval in unit.intervals}))


def _by_sets(jones: np.ndarray, block_count: int) -> np.ndarray:
    """Turn (cell, fold, part, ...) into the axes of `ChunkGains`: (row set, block, ...)."""
    ordered = np.moveaxis(jones.reshape(-1, block_count, *jones.shape[1:]), (2, 1), (0, 3))
    return np.ascontiguousarray(ordered, complex).reshape(-1, *ordered.shape[3:])


def examined_pieces(units: Sequence[Unit]) -> dict[str, int]:
    """Return, by their keys, some pieces spread over a band, and how many samples each gives."""
    pieces = list({piece.key: piece for unit in units for piece in unit.pieces}.values())
    total = sum(piece.row_count * piece.chan_count for piece in pieces)
    samples = min(max(_SHARE * total, _LEAST_SAMPLES), _MOST_SAMPLES)
    count = max(_PIECE_SHARE * len(pieces), _LEAST_PIECES, samples * len(pieces) / total)
    count = min(math.ceil(count), _MOST_PIECES, len(pieces))
    chosen: list[Piece] = [pieces[int((n + 0.5) * len(pieces) / count)] for n in range(count)]
    return {piece.key: int(samples / count) for piece in chosen}


def examine(
    band: CalibrationBand,
    whole: tuple[Chunk, np.ndarray, ChunkGains],
    records: CellRecords,
    count: int,
    column: np.ndarray | None = None,
) -> dict[str, Any]:
    """Return the note on ``count`` samples of a piece, given with its coherencies and gains.

    Its residual ``column`` spares a second subtraction, if no direction is kept.
    """
    places, grid, freq_hz = sampled(whole[0], count), band.grid, band.observation.freq_hz
    chunk, gains = selected(whole[0], whole[2], *places)
    sampling, taken, written = chunk.sampling, np.array(band.subtraction.subtracted, float), None
    band.leave_out_unknown(chunk)
    # Nothing is subtracted where a gain is invalid, which is no fault of the sky.
    if not np.isfinite(gains.jones).all():
        chunk.weight[without_gain(gains, sampling)] = 0
    if column is not None and taken.all():
        residual = values_at(column, *places)
    else:
        model = sampling, coherency_at(whole[1], *places), band.provider.terms, gains
        residual = add_model(chunk.vis, *model, -taken)
        if not taken.all():
            residual, written = add_model(residual, *model, taken - 1), residual
    if written is None and band.subtraction.settings.flag_outliers:
        written = residual
    is_held_out = band.validation is not None and band.validation.fold_count > 0
    share = records.unknown_count.sum() / max(records.sample_count.sum(), 1)
    time_s = band.observation.slot_time_s
    slot, channel = _nearest(time_s, sampling.time_s), _nearest(freq_hz, sampling.freq_hz)
    fitted = Fitted(
        gains,
        0.0 if is_held_out else float(share),
        band.solver.model.form == FULL or bool(band.provider.terms.pauli.any()),
        slot,
        channel,
    )
    if not (evidence := Evidence.of(chunk, residual, written, fitted)):
        return {}
    if evidence.residual > _SOME_SKY_LEFT * evidence.noise:
        from sagecal_cli.solvers.baseline_fits import with_fitted_noise

        evidence = with_fitted_noise(evidence, *whole, band.provider.terms, band.leave_out_unknown)
    if evidence.residual > _SKY_LEFT * max(1 - fitted.share, 0.8) * evidence.noise:
        from sagecal_cli.solvers.error_shares import error_sums

        cells = grid.interval_of, grid.block_of
        errors = error_sums(whole, band.provider.terms, cells, band.leave_out_unknown)
        evidence = dataclasses.replace(evidence, errors=errors)
    if band.solver.model.has_fixed_amplitude:
        by_station = station_sums(chunk, residual, evidence.noise, band.gain_shape[1])
        evidence = dataclasses.replace(evidence, by_station=by_station)
    return {"evidence": evidence.scaled().to_note()}


def _nearest(centres: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray(np.searchsorted((centres[1:] + centres[:-1]) / 2, values))
