"""``predict`` and ``apply`` as jobs of the driver: known gains, no solve, and one column."""

import math
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import (
    Listener,
    Notice,
    NoticeLog,
    format_bytes,
    format_enough_bytes,
    listing,
    recorded,
    warning,
)
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Piece, Unit, make_grid
from sagecal_cli.gains.corrupt import add_model, without_gain
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet, choose_weights
from sagecal_cli.io.ms.resume import band_name
from sagecal_cli.io.solutions.files import path_to_read
from sagecal_cli.io.solutions.grid import MATRIX_BYTES, GainGrid
from sagecal_cli.model.provider import JoinedProvider, columns_of
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.new_set import NEW_DATA, NewSetSettings
from sagecal_cli.options.schema import flags_of, values_of
from sagecal_cli.options.solutions import GainJobSettings
from sagecal_cli.pipeline import identity
from sagecal_cli.pipeline.columns import (
    Change,
    correct,
    flag_advice,
    has_leakage,
    invalid_flags,
    inverse_gains,
    mixes_correlations,
    reversible_column,
)
from sagecal_cli.pipeline.driver import Writer, plan_sets, run_sets
from sagecal_cli.pipeline.resources import (
    BASE_MEMORY_BYTES,
    Memory,
    Site,
    allowed_memory_bytes,
    allowed_threads,
    using_threads,
)
from sagecal_cli.pipeline.safeguards import (
    PathOrPaths,
    check_columns,
    check_lacking,
    check_outputs,
    count_lacking,
    distinct_paths,
    for_ms,
    note_use_in_place,
    refuse_correction,
)
from sagecal_cli.pipeline.work_unit import Band, PieceOutput, Pieces
from sagecal_cli.sky.model import Sky

# Bytes per row and channel: the data, weights and result, with their copies in the file's order
# and in the undo log; each model column; each term of the coherencies.
_SAMPLE_BYTES = 300
_COLUMN_BYTES = 32
_TERM_BYTES = 8
# The gains of the piece at hand are held as read, as matched, as multiplied and as used.
_GAIN_COPIES = 4
# A layer keeps the tec of its sources, and solves for a window's patterns.
_LAYER_BYTES = 200_000_000
_COUNTS = ("samples", "invalid_samples", "mixed_samples")


class Screened(NamedTuple):
    """What goes with a provider that has a layer on its sources: itself without, and a digest."""

    plain: JoinedProvider
    digest: str


class BandModel(NamedTuple):
    """What a command knows of one observation.

    ``facts`` go into the summary. If it corrects, that is for the last direction of ``gains``.
    """

    observation: Observation
    gains: GainGrid | None
    provider: JoinedProvider | None
    facts: dict[str, Any]
    screened: Screened | None = None


@dataclass(frozen=True, eq=False)
class StreamBand(Band):
    """``sign`` is that with which the model is added to the data; see `BandModel` for the rest."""

    gains: GainGrid | None
    facts: dict[str, Any]
    settings: GainJobSettings
    sign: float
    column: str
    has_data: bool
    is_reversible: bool
    screened: Screened | None

    @property
    def held_bytes(self) -> int:
        return super().held_bytes + (self.gains.held_bytes if self.gains else 0)

    @cached_property
    def gains_plan(self) -> Any:
        return identity.gains_plan(self.gains)

    def change(self, sampling: Sampling) -> Change:
        count = self.provider.terms.direction_count if self.provider else 0
        if self.gains:
            gains = self.gains.for_samples(sampling)
        else:
            shape = (1, 1, sampling.ant2.max() + 1, count, 2, 2)
            row_set, chan_set = (np.zeros(length, np.int32) for length in sampling.shape)
            gains = ChunkGains(np.broadcast_to(np.eye(2, dtype=complex), shape), row_set, chan_set)
        corrects = self.facts["corrected_direction"]
        inverse = inverse_gains(gains, -1, self.settings.correction) if corrects else None
        return Change(gains, np.full(count, self.sign), inverse)

    def output(self, pieces: Pieces, piece: Piece, solved: Any) -> PieceOutput:
        # To replace, no column is read, and the chunk's visibilities are zero.
        loaded, coherency = pieces.get(piece)
        chunk, sampling, settings = loaded.chunk, loaded.chunk.sampling, self.settings
        change = self.change(sampling)
        usable, mixed = chunk.weight.any(axis=2), np.zeros(sampling.shape, bool)
        if self.has_data and change.inverse and (flagged := loaded.partial_flags()) is not None:
            mixed = flagged.any(2) & mixes_correlations(
                sampling, change.gains, -1, settings.correction
            )
        # A flagged NaN spreads to the whole sample, although its gains are valid.
        spoilt = mixed & ~np.isfinite(chunk.vis).all(axis=2) if mixed.any() else mixed
        vis = chunk.vis.copy() if self.is_reversible else chunk.vis
        model = (coherency, self.provider.terms) if self.provider else None
        invalid = without_gain(change.gains, sampling)
        if model:
            add_model(vis, sampling, *model, change.gains, change.factor, vis)
        if change.inverse:
            correct(vis, sampling, change.gains, -1, settings.correction, vis)
            invalid |= np.isnan(vis).all(axis=2)
        invalid &= ~spoilt
        flag = invalid_flags(invalid | mixed, [vis]) if settings.gains.flag_invalid else None
        way_back = None
        if self.is_reversible:
            # Unflagged, an uncorrected value would pass for a corrected one.
            left = change.uncorrectable(sampling) & (flag is not None or ~loaded.unflagged())
            np.copyto(vis, chunk.vis, where=left[..., None])
            if self.screened:
                # An undo has no layer, so the trial lacks it too, and the old values are kept.
                plain = self.screened.plain
                model = plain.predict(sampling, chunk.models), plain.terms
            way_back = change.way_back(loaded, self.observation, vis, model)
        places = zip(_COUNTS, (usable, invalid & usable, mixed & usable), strict=True)
        note = {key: int(where.sum()) for key, where in places}
        return PieceOutput(
            {self.column: vis} | ({} if flag is None else {"FLAG": flag}), note, way_back
        )


@dataclass(frozen=True, eq=False)
class ColumnJob:
    """A job that writes one column. ``models`` makes a command's own checks for a set's bands."""

    command: str
    settings: GainJobSettings
    data_column: str | None
    model: ModelSettings
    output_column: str
    sky: Sky | None
    models: Callable[[Path, list[Observation], Listener], list[BandModel]]
    sign: float = 1.0

    @property
    def model_columns(self) -> tuple[str, ...]:
        return columns_of(self.model)

    def run(self, ms: PathOrPaths, tell: NoticeLog) -> dict[str, Any]:
        """Check every Measurement Set, then write each, and return the summary."""
        resources, bands = self.settings.resources, []
        site = Site(tell, allowed_memory_bytes(resources))
        paths = distinct_paths(ms)
        if not self.writes:
            from sagecal_cli.pipeline.new_set import new_paths

            check_outputs(new_paths(self.settings.new_set, paths), paths)
        with using_threads(allowed_threads(resources), tell):
            for summaries in run_sets(self, plan_sets(self, paths, site), site):
                bands += summaries
                for notice in (notice for each in summaries for notice in _warnings(self, each)):
                    tell(notice)
        column = self.output_column if self.writes else "DATA"
        return {"column": column, **recorded(tell.notices), "observations": bands}

    def plan(self, ms: MeasurementSet, listener: Listener) -> list[StreamBand]:
        """An unfinished run keeps its pieces, even if they are those of all the directions."""
        ms.require_columns(self.inputs)
        models = self.models(ms.path, ms.observations(self.settings.data), listener)
        summed = [
            model._replace(provider=model.provider.summed())
            if model.provider and not (model.gains or self.is_in_place)
            else model
            for model in models
        ]
        bands = self._cut(ms, summed)
        if self.writes and summed != models and Ledger.has_logs(ms):
            logged = self._ledger(ms, bands, listener).logged_pieces()
            if not {piece.key for piece in ms.pieces}.issuperset(logged):
                ms.planned.clear()
                bands = self._cut(ms, models)
        for band in bands:
            _check_correction(self, ms.path, band, listener)
        if self.writes:
            return bands
        from sagecal_cli.pipeline.new_set import with_room

        choose_weights(ms, self.settings.data.data_column, "auto", listener)
        return with_room(self.settings.new_set, ms, bands)

    def _cut(self, ms: MeasurementSet, models: Sequence[BandModel]) -> list[StreamBand]:
        """Make each piece a work unit of its own."""
        gain_bytes = sum(model.gains.held_bytes for model in models if model.gains)
        gain_bytes += _LAYER_BYTES * sum(model.screened is not None for model in models)
        bands = []
        for observation, gains, provider, facts, screened in models:
            sample_bytes = _SAMPLE_BYTES + _COLUMN_BYTES * len(self.model_columns)
            sample_bytes += _TERM_BYTES * len(provider.terms) if provider else 0
            whole = ms.units(observation, make_grid(observation, None, None), sample_bytes)
            units = [Unit(p.key, u.intervals, u.blocks, (p,)) for u in whole for p in u.pieces]
            shapes = {(piece.row_count, piece.chan_count) for u in units for piece in u.pieces}
            memory = Memory(
                fixed_bytes=BASE_MEMORY_BYTES + ms.plan_bytes + gain_bytes,
                working_bytes=max(provider.memory_bytes(*each) for each in shapes)
                if provider
                else 0,
                piece_bytes=sample_bytes * max(map(math.prod, shapes))
                + (max(_gain_bytes(gains, observation, *each) for each in shapes) if gains else 0),
                # A screen holds only the windows of time that one piece needs.
                unit_count=1 if screened else len(units),
            )
            output = (
                self.sign,
                self.output_column,
                bool(self.data_column),
                bool(self.reversible_column),
            )
            bands.append(
                StreamBand(
                    ms.path,
                    observation,
                    units,
                    provider,
                    memory,
                    gains,
                    facts,
                    self.settings,
                    *output,
                    screened,
                )
            )
        return bands

    def check(self, ms: MeasurementSet, bands: Sequence[StreamBand], site: Site) -> None:
        if (
            least_bytes := max(band.memory.least_bytes(site) for band in bands)
        ) > site.memory_bytes:
            raise InputError(
                f"{ms.path}: this job needs {format_enough_bytes(least_bytes)} of memory, and "
                f"{format_bytes(site.memory_bytes)} is allowed.\nGive it more with --memory."
            )
        if not self.writes:
            self._ledger(ms, bands, site.listener).check_set(needs_log=False)
        elif not Ledger.check(ms, **_ledger_arguments(self, ms.path, bands)):
            _check_loss(self, ms, bands)

    def _ledger(self, ms: MeasurementSet, bands: Sequence[StreamBand], listener: Listener) -> Any:
        arguments = _ledger_arguments(self, ms.path, bands)
        if self.writes:
            return Ledger(ms, listener=listener, **arguments)
        from sagecal_cli.pipeline.new_set import new_ledger

        flags = [self.settings.gains.flag_invalid]
        return new_ledger(self.settings.new_set, ms, bands, listener, arguments, flags)

    def writer(self, ms: MeasurementSet, bands: Sequence[StreamBand], site: Site) -> Writer:
        ledger = self._ledger(ms, bands, site.listener)
        if self.is_in_place:
            named = [for_ms(path, ms.path) for path in self.settings.gains.solutions]
            used = {path_to_read(path, band.observation) for path in named for band in bands}
            note_use_in_place(used, ms.path, self.output_column)
        reading = {"column": self.data_column, "model_columns": self.model_columns}
        return _StreamWriter(ms, bands, ledger, site, self.command_line(ms.path), reading)

    def task(self, path: Path) -> str:
        return f"Writing {self.output_column} of {path}"

    @property
    def writes(self) -> bool:
        """Whether it writes to its input, and not to a new set."""
        return not self.settings.new_set.output_ms

    @property
    def inputs(self) -> list[str]:
        return [*filter(None, [self.data_column]), *self.model_columns]

    @property
    def is_in_place(self) -> bool:
        return self.output_column in self.inputs

    @property
    def outputs(self) -> list[str]:
        return [self.output_column] + ["FLAG"] * self.settings.gains.flag_invalid

    @property
    def reversible_column(self) -> str | None:
        return reversible_column(self.outputs, self.data_column, self.model_columns)

    def command_line(self, path: Path) -> str:
        return shlex.join(["sagecal-cli", self.command, str(path), *flags_of(self.settings)])


class _StreamWriter(Writer):
    def begin(self) -> None:
        self.advance(0)

    def finish(self) -> list[dict[str, Any]]:
        """Return the summary of each band."""
        summaries = []
        for band in self.bands:
            notes = [self.ledger.note_of(unit.pieces[0]) or {} for unit in band.units]
            place: dict[str, Any] = {
                "field": int(band.observation.field_id),
                "spw": int(band.observation.spw_id),
            }
            if new_set := band.settings.new_set.output_ms:
                place |= {"output_ms": str(for_ms(new_set, self.ms.path))}
            counts = {key: sum(note.get(key, 0) for note in notes) for key in _COUNTS}
            summaries.append(
                {"ms": str(self.ms.path)}
                | place
                | band.facts
                | counts
                | {"resumed": self.ledger.resumed}
            )
        self.close()
        return summaries


def output_column(
    named: str | None, default: str, inputs: Sequence[str | None], new_set: NewSetSettings
) -> str:
    """Return the column to write. Only one that the user has named may be among the inputs."""
    if new_set.output_ms and named:
        raise InputError("--output-ms writes DATA of a new set.\nLeave out --output-column.")
    if new_set.output_ms:
        return NEW_DATA
    if named == "FLAG":
        raise InputError("FLAG does not hold visibilities.\nGive --output-column another name.")
    if not named and default in inputs:
        raise InputError(
            f"{default} is an input, and by default it is also the output.\nGive --output-column "
            f"another name. To overwrite the input, give --output-column {default}."
        )
    return named or default


def _gain_bytes(gains: GainGrid, observation: Observation, rows: int, channels: int) -> int:
    """Return the memory that the gains of a piece take."""
    times, freqs, stations, directions = gains.shape
    share = rows / observation.row_count
    times = min(math.ceil(share * min(times, len(observation.slot_time_s))) + 1, times)
    return _GAIN_COPIES * MATRIX_BYTES * times * min(freqs, channels) * stations * directions


def _check_correction(stream: ColumnJob, path: Path, band: StreamBand, listener: Listener) -> None:
    """Refuse to lose data for want of gains, and warn of gains that the data cannot undo."""
    name, observation, gains = band.facts["corrected_direction"], band.observation, band.gains
    if not (gains and name):
        return
    settings, place = stream.settings, f"{path}, field {observation.field_id}"
    lacks_some = stream.data_column and not all(observation.correlations)
    is_guarded = not (settings.correction.correct_ridge or settings.allow_loss)
    is_guarded = is_guarded and (stream.is_in_place or settings.gains.flag_invalid)
    if not (lacks_some or is_guarded):
        return
    cells, leaks = [], False
    for jones in gains.used_by(observation.slot_time_s, observation.freq_hz).in_turn():
        size = np.abs(jones[:, :, :, -1]).sum(axis=(3, 4))
        cells.append([~(size > 0).any(axis=2), (size == 0).any(axis=2)])
        leaks |= bool(has_leakage(jones[:, :, :, -1], settings.correction).any())
    if is_guarded:
        useless, has_zero = np.concatenate(cells, axis=1)
        dropped = useless & has_zero
        problem = f"{place}: {name} was dropped from {dropped.sum()} of {dropped.size} cells"
        if dropped.any() and stream.is_in_place:
            refuse_correction(problem, stream.output_column)
        if dropped.any() and useless.all() and settings.gains.flag_invalid:
            refuse_correction(problem, "FLAG")
    if lacks_some and leaks:
        text = (
            f"{place}: the gains of {name} mix the four correlations, and the data lack some. "
            "Those count as zero, which biases the others. Use gains of --mode diagonal."
        )
        listener(warning("correlations-missing", text, ms=str(path), direction=name))


def _check_loss(stream: ColumnJob, ms: MeasurementSet, bands: Sequence[StreamBand]) -> None:
    """Refuse what could not be undone, and gains that would spoil the data or flag most of them."""
    settings, flag_invalid = stream.settings, stream.settings.gains.flag_invalid
    if settings.allow_loss:
        return
    check_columns(ms, stream.outputs, stream.data_column, stream.model_columns)
    corrected = stream.reversible_column if bands[0].facts["corrected_direction"] else None
    if not (corrected or flag_invalid):
        return

    def lacking(band: StreamBand, sampling: Sampling) -> np.ndarray:
        change = band.change(sampling)
        invalid = flag_invalid and without_gain(change.gains, sampling)
        return np.asarray(change.uncorrectable(sampling) | invalid)

    def has_gaps(jones: np.ndarray) -> bool:
        inverse = inverse_gains(
            ChunkGains(jones, np.empty(0), np.empty(0)), -1, settings.correction
        )
        return not (np.isfinite(jones).all() and np.isfinite(inverse.jones).all())

    if any(has_gaps(jones) for band in bands if band.gains for jones in band.gains.in_turn()):
        counts = np.sum(
            [count_lacking(ms, [u.pieces[0] for u in b.units], partial(lacking, b)) for b in bands],
            0,
        )
        why = "have gains that are missing, invalid, zero or singular"
        check_lacking(ms.path, counts, why, corrected, flag_invalid)


def _ledger_arguments(stream: ColumnJob, path: Path, bands: Sequence[StreamBand]) -> dict[str, Any]:
    settings, values = stream.settings, values_of(stream.settings)
    shared = identity.model_plan(values, stream.sky) | identity.sums_plan(stream.model)
    shared |= identity.chosen(values, {"operation": "replace", **identity.CORRECTION})
    shared |= {"job": stream.command, "inputs": stream.inputs}
    plans = {
        band_name(band.observation): shared
        | {"gains": band.gains_plan}
        | ({"screen": band.screened.digest} if band.screened else {})
        for band in bands
    }
    gains = [band.gains for band in bands if band.gains]
    command, column = stream.command_line(path), stream.reversible_column
    return {
        "fingerprint": {"version": identity.VERSION, "columns": {stream.output_column: plans}}
        | identity.chosen_slots(bands[0].observation),
        # This reads all the gains, so it waits until the set turns out to have an earlier job.
        "former": (identity.version_1(stream.command, values, stream.sky, own) for own in [gains]),
        "observations": [band.observation for band in bands],
        "input_columns": stream.inputs,
        "output_columns": stream.outputs,
        "data_column": settings.data.data_column,
        "redo": settings.redo,
        "recipe": identity.recipe(command, column, stream.model, values, stream.sky),
    }


def _warnings(stream: ColumnJob, summary: dict[str, Any]) -> Iterator[Notice]:
    def notice(code: str, key: str, problem: str) -> Notice:
        text = (
            f"{summary['ms']}, field {summary['field']}, window {summary['spw']}: "
            f"{summary[key]} of {summary['samples']} unflagged samples {problem} "
            + flag_advice(stream.settings.gains.flag_invalid, stream.is_in_place)
        )
        keys = ("ms", "field", "spw", "samples", "absent_stations", key)
        return warning(code, text, **{name: summary[name] for name in keys})

    if summary["invalid_samples"]:
        is_kept = stream.reversible_column and stream.settings.gains.flag_invalid
        effect = "are left as they were" if is_kept else "are NaN"
        effect = effect if summary["corrected_direction"] else "lack those directions"
        absent = summary["absent_stations"]
        yield notice(
            "samples-without-gains",
            "invalid_samples",
            f"have no valid gain, and {effect} in {stream.output_column}."
            + (f" The solutions do not list {listing(absent)}." if absent else ""),
        )
    if summary["mixed_samples"]:
        problem = "have a flagged correlation, which the correction mixes into the others."
        yield notice("flagged-correlation-mixed", "mixed_samples", problem)
