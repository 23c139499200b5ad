"""``calibrate`` as a job of the driver: how it plans a Measurement Set, and what it does to a band.

Planning reads no visibility. `CalibrationBand.solve` hands a work unit's cells to an engine, and
`CalibrationBand.output` makes the columns from their gains.
"""

import dataclasses
import functools
import itertools
import math
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.chunk import Chunk, Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import (
    Listener,
    info,
)
from sagecal_cli.core.gains import ChunkGains, Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import (
    PIECE_BYTES,
    Grid,
    Piece,
    Unit,
    make_grid,
    observation_name,
    part_of,
    span_of,
)
from sagecal_cli.gains.corrupt import add_model, without_gain
from sagecal_cli.gains.model import DIAGONAL, FULL, form_of
from sagecal_cli.gains.start import Start
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet, choose_weights
from sagecal_cli.io.ms.metadata import open_optics
from sagecal_cli.io.solutions.files import band_path, path_to_read
from sagecal_cli.model.provider import JoinedProvider, SkyModel, provider_for
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.schema import flags_of, values_of
from sagecal_cli.pipeline import identity
from sagecal_cli.pipeline.columns import Subtraction, reversible_column
from sagecal_cli.pipeline.driver import Band, PieceOutput, Pieces, Stopwatch
from sagecal_cli.pipeline.resources import BASE_MEMORY_BYTES, Memory, Site
from sagecal_cli.pipeline.results import CalibrationWriter, saving_bytes
from sagecal_cli.pipeline.safeguards import (
    check_calibration,
    check_default_columns,
    check_horizon,
    for_ms,
)
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.model import REST, find_direction, find_directions, without_directions
from sagecal_cli.solvers.batch import CellRecords, SolvedUnit, UnitCells
from sagecal_cli.solvers.evidence import (
    Evidence,
    Fitted,
    coherency_at,
    sampled,
    selected,
    values_at,
)
from sagecal_cli.solvers.noise import Noise
from sagecal_cli.solvers.solve import CellSize, Solver

if TYPE_CHECKING:
    from sagecal_cli.model.known_factors import KnownProvider
    from sagecal_cli.pipeline.ensemble import Ensemble
    from sagecal_cli.pipeline.known import KnownFile
    from sagecal_cli.pipeline.sub_bands import WideObservation, Windows
    from sagecal_cli.solvers.sums.validation import CrossValidation

# Bytes per row and channel. A piece in memory holds its data, weights, flags, model columns and
# coherencies. One that is being read or written also has copies in the file's order.
_VIS_BYTES = 32
_WEIGHT_BYTES = 16
_FLAG_BYTES = 4
_TERM_BYTES = 8
_TRANSIT_BYTES = 4 * _VIS_BYTES + 20
_OUTLIER_BYTES = 160
_ROW_BYTES = 120
# The gains of a work unit are copied as they are subtracted, logged and kept.
_GAIN_BYTES = 4 * 64
_CELL_RECORD_BYTES = 2000

# The share of a band's samples that is examined, and the limits on their number.
_SHARE, _LEAST_SAMPLES, _MOST_SAMPLES = 1 / 128, 16_000, 400_000
# The same for its pieces, which a job without columns may have to read again.
_PIECE_SHARE, _LEAST_PIECES, _MOST_PIECES = 1 / 10, 4, 32
# A residual with this many times the power of the noise may have raised the estimate of that too.
_SOME_SKY_LEFT = 1.1
# With this many times that power, a warning may have to name the cause.
_SKY_LEFT = 1.25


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
        interval = np.searchsorted(unit.intervals, grid.interval_of(sampling.time_s))
        part = part_of(grid.slot_of(sampling.time_s), grid.slots_per_interval, parts)
        row_set = ((interval - interval.min()) * parts + part).astype(np.int32)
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
                for piece in unit.pieces:
                    loaded, coherency = pieces.get(piece)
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


@dataclass(frozen=True, eq=False)
class Calibration:
    """The options, with every name resolved. Planning and the writer use it, and no solve does.

    ``subtracted``, ``frozen`` and ``subintervals`` have one entry for each direction.
    ``ensemble`` is what the Measurement Sets of a consensus share. ``wide`` are the wide bands
    of a job whose sets are solved together. ``earlier`` are the steps before this one, in a chain.
    """

    settings: CalibrateSettings
    model: SkyModel
    subtracted: tuple[bool, ...]
    frozen: tuple[bool, ...]
    subintervals: tuple[int, ...]
    correct: int | None
    ensemble: "Ensemble | None" = None
    wide: "tuple[WideObservation, ...]" = ()
    earlier: "tuple[Calibration, ...]" = ()

    @property
    def steps(self) -> "tuple[Calibration, ...]":
        """The solves of a chain, in order, or else this one alone."""
        return (*self.earlier, self)

    @property
    def is_together(self) -> bool:
        """Whether its Measurement Sets are open side by side, for the sake of any step."""
        return any(step.wide for step in self.steps)

    def with_bands(
        self, bands: Sequence[CalibrationBand]
    ) -> "list[tuple[Calibration, Sequence[CalibrationBand]]]":
        """Return each of the `steps`, with its own plan of these bands."""
        plans = zip(*((*band.earlier, band) for band in bands), strict=True)
        return list(zip(self.steps, plans, strict=True))

    @classmethod
    def of(cls, settings: CalibrateSettings, model: SkyModel, listener: Listener) -> "Calibration":
        """Look up the directions that the options name."""
        check_default_columns(settings, model.columns)
        if settings.chosen.only:
            known = model.names
            found = find_directions(settings.chosen.only, known, "--only")
            model = model.with_only({known[index] for index in found})
        names, output, listed = model.names, settings.output, model.sky.directions
        is_peeling = settings.sky.peel is not None
        wanted = find_directions(settings.chosen.subtract, names, "--subtract") or {
            k: False
            for k in range(len(names))
            if (listed[k].subtract if k < len(listed) else not is_peeling)
        }
        kept = find_directions(output.keep, names, "--keep")
        for name in (names[k] for k, is_exact in kept.items() if is_exact and wanted.get(k)):
            raise InputError(f'--subtract and --keep both name "{name}".\nLeave one of them out.')
        taken, held = (
            without_directions(wanted, kept),
            find_directions(settings.start.freeze, names, "--freeze"),
        )
        subtracted, frozen = ([k in some for k in range(len(names))] for some in (taken, held))
        subintervals = [item.subintervals for item in listed] + [1] * (len(names) - len(listed))
        if settings.cells.subintervals:
            from sagecal_cli.pipeline.subintervals import named_subintervals

            for index, count in named_subintervals(settings, names, listener).items():
                subintervals[index] = count
        correct = names.index(REST) if is_peeling and REST in names else None
        if output.correct is not None:
            correct = find_direction(output.correct, names, "--correct")
        return cls(settings, model, tuple(subtracted), tuple(frozen), tuple(subintervals), correct)

    def plan(self, ms: MeasurementSet, listener: Listener) -> list[CalibrationBand]:
        """With ``--interval auto`` the plan is provisional, and has a single interval."""
        bands = self.uncut_bands(ms, listener)
        if self.settings.cells.is_auto:
            from sagecal_cli.pipeline.intervals import provisional

            return [provisional(self, ms, band) for band in bands]
        return self._completed(ms, bands)

    def uncut_bands(
        self, ms: MeasurementSet, listener: Listener, models: "Sequence[KnownProvider]" = ()
    ) -> list[CalibrationBand]:
        """Return bands that have no work units yet. A chain gives its later steps their models."""
        settings = self.settings
        ms.require_columns(self.input_columns)
        choose_weights(ms, settings.data.data_column, settings.data.weights, listener)
        if settings.cells.baselines:
            ms.baselines(settings.cells.baselines, listener)
        members = itertools.zip_longest(self._members(ms, listener), models)
        return [self._plan_band(ms, own, wide, model, listener) for (own, wide), model in members]

    def observations(self, ms: MeasurementSet) -> list[Observation]:
        """Return the chosen parts of a set, with all that `make_grid` needs of them."""
        return ms.observations(self.settings.data, scans=self.settings.cells.interval == "scan")

    def _members(
        self, ms: MeasurementSet, listener: Listener
    ) -> "list[tuple[Observation, WideObservation | None]]":
        """Return the chosen parts of a set, each with the wide band that it belongs to."""
        settings, found, wide = self.settings, self.observations(ms), self.wide
        joins = settings.crosses_channels or ("all" in settings.cells.widths and len(found) > 1)
        if self.ensemble or not (wide or joins or settings.coupled_by):
            return [(observation, None) for observation in found]
        from sagecal_cli.pipeline.sub_bands import joined

        parts = [(ms.path, observation) for observation in found]
        for some in () if wide else [parts] if joins else [[part] for part in parts]:
            wide += tuple(joined(self, some, listener))
        of = {member: each for each in wide for member in each.members}
        return [(each, of[ms.path, each.field_id, each.spw_id]) for each in found]

    def check(self, ms: MeasurementSet, bands: Sequence[CalibrationBand], site: Site) -> None:
        output = self.settings.output
        for band in bands:
            self.check_memory(band, site)
        ms.check_outputs(output.columns, output.weight_columns)
        is_begun = Ledger.check(ms, **identity.ledger_arguments(self, bands))
        if not (is_begun or output.allow_loss):
            check_calibration(self, ms, bands)
            if self.settings.start.known:
                from sagecal_cli.pipeline.known import check_gaps

                check_gaps(self, ms, bands)
        if output.new_set.output_ms:
            self.ledger(ms, bands, site.listener).check_set(needs_log=True)

    def ledger(
        self, ms: MeasurementSet, bands: Sequence[CalibrationBand], listener: Listener
    ) -> Any:
        """Return the `Ledger` through which the job writes its columns, or its new set."""
        output, arguments = self.settings.output, identity.ledger_arguments(self, bands)
        if not output.new_set.output_ms:
            return Ledger(ms, listener=listener, **arguments)
        from sagecal_cli.pipeline.new_set import new_ledger

        flags = output.flag_invalid, output.flag_outliers
        return new_ledger(output.new_set, ms, bands, listener, arguments, flags)

    def writer(
        self, ms: MeasurementSet, bands: Sequence[CalibrationBand], site: Site
    ) -> CalibrationWriter:
        """Return the writer, with the final plan. A worker has its own limit on memory."""
        if not (self.ensemble or self.wide):
            site.listener(info("calibrating", f"Calibrating {ms.path}", ms=str(ms.path)))
        stopwatch = Stopwatch()
        if self.settings.cells.is_auto:
            from sagecal_cli.pipeline.intervals import with_chosen_intervals

            with stopwatch.stage("plan"):
                bands = self._completed(ms, with_chosen_intervals(self, ms, bands, site))
        for band in bands:
            self.check_memory(band, site)
        writer = CalibrationWriter(self, ms, bands, site)
        writer.stopwatch.add(stopwatch.seconds)
        return writer

    def task(self, path: Path) -> str:
        return "Cells"

    @property
    def writes(self) -> bool:
        return bool(self.settings.output.columns)

    @property
    def reading(self) -> dict[str, Any]:
        """The arguments of `MeasurementSet.read`."""
        column, uv_range = self.settings.data.data_column, self.settings.cells.uv_range
        return {"column": column, "model_columns": self.model.columns, "uv_range": uv_range}

    @property
    def input_columns(self) -> list[str]:
        return [self.settings.data.data_column, *self.model.columns]

    @property
    def corrects_in_place(self) -> bool:
        return self.settings.output.corrected == self.settings.data.data_column

    @property
    def output_columns(self) -> list[str]:
        """A correction in place flags the samples that it has to leave as they are."""
        columns = self.settings.output.columns
        return columns + ["FLAG"] * (self.corrects_in_place and "FLAG" not in columns)

    @property
    def reversible_column(self) -> str | None:
        data_column = self.settings.data.data_column
        return reversible_column(self.output_columns, data_column, self.model.columns)

    def command(self, ms_path: Path) -> str:
        return shlex.join(["sagecal-cli", "calibrate", str(ms_path), *flags_of(self.settings)])

    def corrected_direction(self, observation: Observation) -> int:
        if self.correct is not None:
            return self.correct
        ra_rad, dec_rad = self.model.positions_rad(observation).T
        return int(np.argmin(separation_rad(ra_rad, dec_rad, *observation.phase_centre_rad)))

    def solutions_path(self, ms_path: Path) -> Path:
        beside = (ms_path / "..").resolve() if ms_path.name in ("", "..") else ms_path.parent
        if new_set := self.settings.output.new_set.output_ms:  # The input may be out of bounds.
            beside = new_set.parent
        return for_ms(self.settings.output.solutions or beside / "{ms}.solutions.h5", ms_path)

    def solution_paths(self, bands: Sequence[Band]) -> list[Path]:
        """Return each band's file. They share one, unless some overlap in time and frequency."""
        path, observations = self.solutions_path(bands[0].ms_path), [b.observation for b in bands]
        spans = np.array([(o.slot_time_s[[0, -1]], o.freq_hz[[0, -1]]) for o in observations])
        low, high = spans[:, None, :, 0], spans[None, :, :, 1]
        overlap = ((low <= high) & (low <= high).transpose(1, 0, 2)).all(axis=2)
        for i, j in zip(*np.nonzero(np.triu(overlap, 1)), strict=True):
            if np.isin(observations[i].slot_time_s, observations[j].slot_time_s).any():
                return [band_path(path, observation) for observation in observations]
        return [path] * len(bands)

    def initial_path(self, ms_path: Path) -> Path | None:
        initial = self.settings.start.initial
        return for_ms(initial, ms_path) if isinstance(initial, Path) else None

    def known_paths(self, bands: Sequence[Band]) -> list[Path]:
        named = [for_ms(path, bands[0].ms_path) for path in self.settings.start.known]
        return list(dict.fromkeys(path_to_read(p, b.observation) for p in named for b in bands))

    def initial_paths(self, bands: Sequence[Band]) -> list[Path]:
        named = self.initial_path(bands[0].ms_path)
        return list(dict.fromkeys(path_to_read(named, b.observation) for b in bands if named))

    def _plan_band(
        self,
        ms: MeasurementSet,
        observation: Observation,
        wide: "WideObservation | None",
        known: "KnownProvider | None",
        listener: Listener,
    ) -> CalibrationBand:
        settings, model = self.settings, self.model.settings
        timed = self.ensemble.on_clock(observation) if self.ensemble else observation
        grid = make_grid(
            wide.observation if wide else timed, settings.cells.fixed_interval, settings.channels
        )
        column = settings.data.data_column
        beam, mounts = open_optics(ms.path, timed, model, column, listener)
        provider = known or provider_for(
            self.model.sky, timed, model, beam=beam, mounts=mounts, listener=listener
        )
        known_files: tuple[KnownFile, ...] = ()
        if settings.start.known and not known:
            from sagecal_cli.pipeline.known import with_known

            known, known_files = with_known(self, ms.path, timed, provider, beam, listener)
            provider = known
        initial: Any = settings.start.initial
        if isinstance(initial, Path):
            from sagecal_cli.pipeline.initial import read_initial

            initial = read_initial(self, ms.path, timed, beam, listener)
        corrected = self.corrected_direction(observation)
        # Without the gains that they are corrected with, data that are overwritten would be lost.
        in_place = settings.output.corrected in self.input_columns
        required = corrected if in_place else None
        band = CalibrationBand(
            ms_path=ms.path,
            observation=observation,
            units=[],
            provider=provider,
            memory=Memory(),
            grid=grid,
            solver=Solver(
                settings.solver, provider.terms, self.model.names, required, values_of(settings)
            ),
            subtraction=Subtraction(
                settings.output,
                settings.correction,
                observation,
                self.subtracted,
                corrected,
                self.reversible_column,
                settings.cells.has_uv_cut,
            ),
            # A direction cannot be solved more often than there are time slots.
            subintervals=tuple(min(count, grid.slots_per_interval) for count in self.subintervals),
            frozen=self.frozen,
            initial=initial,
            known=known,
            known_files=known_files,
            wide=wide,
        )
        check_horizon(self, band, in_place)
        if settings.coupled_by:
            from sagecal_cli.pipeline.sub_bands import plan_windows

            return dataclasses.replace(band, windows=plan_windows(self, band, listener))
        return band

    def _completed(
        self, ms: MeasurementSet, bands: Sequence[CalibrationBand]
    ) -> list[CalibrationBand]:
        """Choose each band's engine and cut it into work units, as an unfinished run had them."""
        ms.planned.clear()
        planned = [self.with_units(ms, band, self.span(band)) for band in bands]
        if self.writes and not bands[0].wide and Ledger.has_logs(ms):
            keys = Ledger(ms, **identity.ledger_arguments(self, planned)).logged_pieces()
            begun = {observation_name(key): span_of(key) for key in keys}
            names = [observation_name(band.units[0].key) for band in planned]
            ms.planned.clear()
            planned = [
                self.with_units(ms, band, _as_begun(self.span(band), begun.get(name)))
                for band, name in zip(bands, names, strict=True)
            ]
        return self.with_results(ms, planned)

    def with_results(
        self, ms: MeasurementSet, planned: list[CalibrationBand]
    ) -> list[CalibrationBand]:
        """Count the results of all bands, which are held until the gains are saved."""
        kept_bytes = saving_bytes(self, planned)[0]
        kept_bytes += sum(band.cell_count * _CELL_RECORD_BYTES for band in planned)
        planned = [dataclasses.replace(b, memory=b.memory.beside(kept_bytes)) for b in planned]
        if (new_set := self.settings.output.new_set).output_ms:
            from sagecal_cli.pipeline.new_set import with_room

            planned = with_room(new_set, ms, planned)
        if not self.settings.faint_sky.is_asked:
            return planned
        from sagecal_cli.pipeline.validation import with_validation

        return with_validation(self, planned)

    def span(self, band: CalibrationBand) -> int | None:
        """Return the intervals of a work unit for the engine for samples, or None for the sums."""
        if band.windows:
            return band.windows.span
        observation = band.wide.observation if band.wide else band.observation
        grid, initial = band.grid, band.initial
        form = band.solver.model.limited_to(observation.correlations).form
        held = isinstance(initial, Gains) and form_of(initial.jones[:, :, :, list(self.frozen)])
        needs = {
            "subintervals": max(band.subintervals) > 1,
            "--consensus, --cross-fit or --measure-suppression": self.settings.faint_sky.is_asked,
            "frozen gains that have more elements than --mode": held > min(form, DIAGONAL),
        }
        slot_count, block_count = len(observation.slot_time_s), len(grid.freq_hz)
        size = CellSize(
            stations=len(observation.stations),
            baselines=observation.row_count / slot_count,
            samples=grid.slots_per_interval * len(observation.freq_hz) / block_count,
        )
        interval_count = -(-slot_count // grid.slots_per_interval)
        most_samples = PIECE_BYTES // self.sample_bytes(band)
        need = next((name for name, holds in needs.items() if holds), None)
        return band.solver.span_on_samples(size, interval_count, block_count, most_samples, need)

    def with_units(
        self, ms: MeasurementSet, band: CalibrationBand, span: int | None
    ) -> CalibrationBand:
        """Cut a band into work units, and count its memory. ``span`` is as `span` gives it."""
        grid = band.grid
        units = ms.units(
            band.observation,
            grid,
            self.sample_bytes(band),
            span=span or 1,
            used=band.wide and np.unique(grid.interval_of(band.wide.observation.slot_time_s)),
            is_whole_band=band.windows is not None,
        )
        band = dataclasses.replace(band, units=units, on_samples=bool(span and not band.windows))
        return self.with_memory(ms, band)

    def with_memory(self, ms: MeasurementSet, band: CalibrationBand) -> CalibrationBand:
        held_bytes, grid, units = self._held_bytes(band), band.grid, band.units
        shapes = {(piece.row_count, piece.chan_count) for unit in units for piece in unit.pieces}
        transit_bytes = _TRANSIT_BYTES + _OUTLIER_BYTES * self.settings.output.marks_outliers
        working_bytes = max(
            band.provider.memory_bytes(*shape) + transit_bytes * math.prod(shape)
            for shape in shapes
        )
        parts, stations, directions = band.gain_shape
        if band.known:  # The whole gain is formed: in place for all directions, and else for one.
            count = max(band.known.gain_count(*shape) for shape in shapes)
            working_bytes += _GAIN_BYTES * count // (1 if self.reversible_column else directions)
            working_bytes += sum(file.held_bytes for file in band.known_files)
        if band.windows:
            working_bytes += band.windows.design_bytes
        elif band.on_samples:
            samples = max(
                sum(p.row_count * p.chan_count for p in u.pieces) // band.size(u) for u in units
            )
            working_bytes += band.solver.samples_bytes(stations, samples)
            working_bytes += max(map(band.size, units)) * stations * directions * _GAIN_BYTES
        else:
            samples = grid.slots_per_interval * int(
                np.bincount(grid.block_of(band.observation.freq_hz)).max()
            )
            working_bytes += band.solver.sums_bytes(
                stations, parts, samples, subintervals=band.subintervals
            )
        piece_count = max(len(unit.pieces) for unit in units)
        outputs = max(len(self.output_columns), 1) + bool(self.reversible_column)
        memory = Memory(
            fixed_bytes=BASE_MEMORY_BYTES + ms.plan_bytes,
            working_bytes=working_bytes,
            piece_bytes=max(
                rows * (_ROW_BYTES + chans * (held_bytes + _FLAG_BYTES)) for rows, chans in shapes
            ),
            pieces_per_unit=piece_count,
            unit_count=len(units),
            least_pieces=piece_count if band.on_samples else 1,
            output_bytes=_VIS_BYTES * outputs * max(map(math.prod, shapes)),
        )
        return dataclasses.replace(band, memory=memory)

    def sample_bytes(self, band: CalibrationBand) -> int:
        """Return what a row and channel take while they are read or written."""
        return self._held_bytes(band) + _TRANSIT_BYTES

    def _held_bytes(self, band: CalibrationBand) -> int:
        terms_bytes = _TERM_BYTES * len(band.provider.terms)
        return _VIS_BYTES * len(self.input_columns) + _WEIGHT_BYTES + terms_bytes

    def check_memory(self, band: CalibrationBand, site: Site) -> None:
        if band.memory.least_bytes(site) > site.memory_bytes:
            from sagecal_cli.pipeline.short_of_memory import refusal

            raise refusal(self, band, site)


def _as_begun(span: int | None, logged: int | None) -> int | None:
    """Keep the work units of an unfinished run. The sums take one interval at a time."""
    return span if logged is None or (logged == 1 and span is None) else logged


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
    if evidence.residual > _SKY_LEFT * evidence.noise:
        from sagecal_cli.solvers.error_shares import error_sums

        cells = grid.interval_of, grid.block_of
        errors = error_sums(whole, band.provider.terms, cells, band.leave_out_unknown)
        evidence = dataclasses.replace(evidence, errors=errors)
    return {"evidence": evidence.scaled().to_note()}


def _nearest(centres: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray(np.searchsorted((centres[1:] + centres[:-1]) / 2, values))
