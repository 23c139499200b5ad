"""``calibrate`` as a job of the driver: how it plans and checks a Measurement Set.

Planning reads no visibility. It gives a `CalibrationBand` for each field and window.
"""

import dataclasses
import itertools
import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import (
    Listener,
    info,
)
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import (
    PIECE_BYTES,
    make_grid,
    observation_name,
    span_of,
)
from sagecal_cli.gains.model import DIAGONAL, form_of
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet, choose_weights
from sagecal_cli.io.ms.metadata import open_optics
from sagecal_cli.io.solutions.files import band_path, path_to_read
from sagecal_cli.model.provider import SkyModel, provider_for
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.schema import flags_of, values_of
from sagecal_cli.pipeline import identity
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.columns import Subtraction, reversible_column
from sagecal_cli.pipeline.resources import BASE_MEMORY_BYTES, Memory, Site
from sagecal_cli.pipeline.results import CalibrationWriter
from sagecal_cli.pipeline.safeguards import (
    check_calibration,
    check_default_columns,
    check_horizon,
    for_ms,
)
from sagecal_cli.pipeline.saving import saving_bytes
from sagecal_cli.pipeline.work_unit import Band, Stopwatch
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.model import REST, find_direction, find_directions, without_directions
from sagecal_cli.solvers.solve import CellSize, Solver

if TYPE_CHECKING:
    from sagecal_cli.model.known_factors import KnownProvider
    from sagecal_cli.pipeline.ensemble import Ensemble
    from sagecal_cli.pipeline.known import KnownFile
    from sagecal_cli.pipeline.sub_bands import WideObservation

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
_MANY_PIECES = 4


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
            # Imported here and below, since most jobs have no use for it and start-up time counts.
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
        grid, sample_bytes = band.grid, self.sample_bytes(band)
        most_samples = band.windows.piece_samples if band.windows else math.inf
        units = ms.units(
            band.observation,
            grid,
            sample_bytes,
            piece_bytes=int(min(PIECE_BYTES, most_samples * sample_bytes)),
            span=span or 1,
            used=band.wide and np.unique(grid.interval_of(band.wide.observation.slot_time_s)),
            is_whole_band=band.windows is not None,
        )
        band = dataclasses.replace(band, units=units, on_samples=bool(span and not band.windows))
        return self.with_memory(ms, band)

    def with_memory(self, ms: MeasurementSet, band: CalibrationBand) -> CalibrationBand:
        held_bytes, grid, units = self._held_bytes(band), band.grid, band.units
        shapes = {(piece.row_count, piece.chan_count) for unit in units for piece in unit.pieces}
        sample_bytes = _TRANSIT_BYTES + _OUTLIER_BYTES * self.settings.output.marks_outliers
        sample_bytes += _VIS_BYTES * len(self.output_columns[1:])  # They are written side by side.
        working_bytes = max(
            band.provider.memory_bytes(*shape) + sample_bytes * math.prod(shape) for shape in shapes
        )
        parts, stations, directions = band.gain_shape
        if band.known:  # The whole gain is formed: in place for all directions, and else for one.
            count = max(band.known.gain_count(*shape) for shape in shapes)
            working_bytes += _GAIN_BYTES * count // (1 if self.reversible_column else directions)
            working_bytes += sum(file.held_bytes for file in band.known_files)
        transit_bytes = working_bytes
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
            transit_bytes=transit_bytes,
            holds_late=self._is_better_read_twice(ms, band),
        )
        return dataclasses.replace(band, memory=memory)

    def _is_better_read_twice(self, ms: MeasurementSet, band: CalibrationBand) -> bool:
        """It is so for one cell of many pieces, if they are quick to read and to predict."""
        pieces = band.units[0].pieces if band.engine == "sums" and band.cell_count == 1 else ()
        if len(pieces) < _MANY_PIECES or not band.provider.is_quick or band.wide:
            return False
        columns = *self.input_columns, ms.weight_column(pieces[0])
        return all(ms.is_quick_to_read(column, pieces[0]) for column in columns)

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
