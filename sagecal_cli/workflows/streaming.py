"""What ``predict`` and ``apply`` share: gains from a file, and one pass that writes one column."""

import math
import shlex
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import (
    Listener,
    Notice,
    NoticeLog,
    Progress,
    format_bytes,
    format_enough_bytes,
    listing,
    recorded,
    warning,
)
from sagecal_cli.core.gains import ChunkGains, Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Piece, make_grid
from sagecal_cli.core.version import VERSION
from sagecal_cli.gains.corrupt import add_model
from sagecal_cli.gains.lookup import gains_for, nearest, without_gain
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.model.provider import JoinedProvider
from sagecal_cli.options.schema import flags_of, values_of
from sagecal_cli.options.solutions import GainJobSettings
from sagecal_cli.sky.model import Sky
from sagecal_cli.workflows import fingerprint, in_place
from sagecal_cli.workflows.correction import (
    correct,
    flag_advice,
    has_leakage,
    invalid_flags,
    inverse_gains,
    mixes_correlations,
    refuse_correction,
)
from sagecal_cli.workflows.outputs import (
    PathOrPaths,
    distinct_paths,
    unfinished_once_begun,
    unless_done,
)
from sagecal_cli.workflows.resources import (
    BASE_MEMORY_BYTES,
    allowed_memory_bytes,
    allowed_threads,
    using_threads,
)

# Bytes per row and channel: the data, weights and result, with their copies in the file's order
# and in the undo log; each model column; each term of the coherencies.
_SAMPLE_BYTES = 300
_COLUMN_BYTES = 32
_TERM_BYTES = 8
# Gains are held as read, as matched, and twice for the piece at hand.
_GAIN_COPIES = 4
_COUNTS = ("samples", "invalid_samples", "mixed_samples")


@dataclass(frozen=True, eq=False)
class BandWork:
    """What to do to one observation.

    ``facts`` go into the summary. If it corrects, that is for the last direction of ``gains``.
    """

    observation: Observation
    gains: Gains | None
    predictor: JoinedProvider | None
    facts: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Stream:
    """A job that writes one column. ``plan`` makes every check for a Measurement Set's bands."""

    command: str
    settings: GainJobSettings
    data_column: str | None
    model_columns: tuple[str, ...]
    output_column: str
    sky: Sky | None
    plan: Callable[[Path, list[Observation], Listener], list[BandWork]]
    #: With which the model is added to the data.
    sign: float = 1.0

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
        return in_place.reversible_column(self.outputs, self.data_column, self.model_columns)

    def command_line(self, path: Path) -> str:
        return shlex.join(["sagecal-cli", self.command, str(path), *flags_of(self.settings)])


def output_column(named: str | None, default: str, inputs: Sequence[str | None]) -> str:
    """Return the column to write. Only one that the user has named may be among the inputs."""
    if named == "FLAG":
        raise InputError("FLAG does not hold visibilities.\nGive --output-column another name.")
    if not named and default in inputs:
        raise InputError(
            f"{default} is an input, and by default it is also the output.\nGive --output-column "
            f"another name. To overwrite the input, give --output-column {default}."
        )
    return named or default


def run_stream(stream: Stream, ms: PathOrPaths, tell: NoticeLog) -> dict[str, Any]:
    """Check every Measurement Set, and then write each."""
    paths, column = distinct_paths(ms), stream.output_column
    begun: list[str] = []

    def check(path: Path) -> Path:
        with MeasurementSet(path, writable=True) as opened:
            planned = _plan(stream, opened, tell)
            if not Ledger.check(opened, **_ledger_arguments(stream, opened.path, planned)):
                _check_loss(stream, opened, planned)
        return path

    with using_threads(allowed_threads(stream.settings.resources), tell):
        if len(paths) > 1:  # A lone one is checked as it is opened for writing.
            paths = unless_done(paths, check, tell)
        with unfinished_once_begun(begun.copy):
            bands = [band for path in paths for band in _write_ms(stream, path, tell, begun)]
    return {"column": column, **recorded(tell.notices), "observations": bands}


Planned = list[tuple[BandWork, list[Piece]]]


def _plan(stream: Stream, ms: MeasurementSet, listener: Listener) -> Planned:
    ms.require_columns(stream.inputs)
    bands = stream.plan(ms.path, ms.observations(stream.settings.data), listener)
    gain_bytes = sum(band.gains.jones.nbytes for band in bands if band.gains)
    allowed_bytes = allowed_memory_bytes(stream.settings.resources)
    planned = []
    for band in bands:
        _check_correction(stream, ms.path, band, listener)
        predictor = band.predictor
        sample_bytes = _SAMPLE_BYTES + _COLUMN_BYTES * len(stream.model_columns)
        sample_bytes += _TERM_BYTES * len(predictor.terms) if predictor else 0
        tiles = ms.units(band.observation, make_grid(band.observation, None, None), sample_bytes)
        pieces = [piece for tile in tiles for piece in tile.pieces]
        piece_bytes = max(
            sample_bytes * math.prod(shape) + (predictor.memory_bytes(*shape) if predictor else 0)
            for shape in {(piece.row_count, piece.chan_count) for piece in pieces}
        )
        needed_bytes = BASE_MEMORY_BYTES + ms.plan_bytes + _GAIN_COPIES * gain_bytes + piece_bytes
        if needed_bytes > allowed_bytes:
            enough = format_enough_bytes(needed_bytes)
            raise InputError(
                f"{ms.path}: this job needs {enough} of memory, and "
                f"{format_bytes(allowed_bytes)} is allowed.\nGive it more with --memory."
            )
        planned.append((band, pieces))
    return planned


def _check_correction(stream: Stream, path: Path, band: BandWork, listener: Listener) -> None:
    """Refuse to lose data for want of gains, and warn of gains that the data cannot undo."""
    name, observation, gains = band.facts["corrected_direction"], band.observation, band.gains
    if not (gains and name):
        return
    settings, place = stream.settings, f"{path}, field {observation.field_id}"
    times = np.unique(nearest(gains.time_s, observation.slot_time_s))
    freqs = np.unique(nearest(gains.freq_hz, observation.freq_hz))
    jones = gains.jones[times[:, None], freqs, :, -1]
    if not (settings.correction.correct_ridge or settings.allow_loss):
        size = np.abs(jones).sum(axis=(3, 4))
        useless = ~(size > 0).any(axis=2)
        dropped = useless & (size == 0).any(axis=2)
        problem = f"{place}: {name} was dropped from {dropped.sum()} of {dropped.size} cells"
        if dropped.any() and stream.is_in_place:
            refuse_correction(problem, stream.output_column)
        if dropped.any() and useless.all() and settings.gains.flag_invalid:
            refuse_correction(problem, "FLAG")
    lacks_some = stream.data_column and not all(observation.correlations)
    if lacks_some and has_leakage(jones, settings.correction).any():
        text = (
            f"{place}: the gains of {name} mix the four correlations, and the data lack some. "
            "Those count as zero, which biases the others. Use gains of --mode diagonal."
        )
        listener(warning("correlations-missing", text, ms=str(path), direction=name))


def _check_loss(stream: Stream, ms: MeasurementSet, planned: Planned) -> None:
    """Refuse what could not be undone, and gains that would spoil the data or flag most of them."""
    settings, flag_invalid = stream.settings, stream.settings.gains.flag_invalid
    if settings.allow_loss:
        return
    in_place.check_columns(ms, stream.outputs, stream.data_column, stream.model_columns)
    corrected = stream.reversible_column if planned[0][0].facts["corrected_direction"] else None
    if not (corrected or flag_invalid):
        return

    def lacking(band: BandWork, sampling: Sampling) -> np.ndarray:
        change = _change(stream, band, sampling)
        invalid = flag_invalid and without_gain(change.gains, sampling)
        return np.asarray(change.uncorrectable(sampling) | invalid)

    def has_gaps(band: BandWork) -> bool:
        assert band.gains is not None
        every = ChunkGains(band.gains.jones, np.empty(0), np.empty(0))
        inverse = inverse_gains(every, -1, settings.correction)
        return not (np.isfinite(every.jones).all() and np.isfinite(inverse.jones).all())

    if any(has_gaps(band) for band, _ in planned):
        counts = np.sum([in_place.count_lacking(ms, p, partial(lacking, b)) for b, p in planned], 0)
        why = "have gains that are missing, invalid, zero or singular"
        in_place.check_lacking(ms.path, counts, why, corrected, flag_invalid)


def _ledger_arguments(stream: Stream, path: Path, planned: Planned) -> dict[str, Any]:
    settings, values = stream.settings, values_of(stream.settings)
    shared = fingerprint.model_plan(values, stream.sky)
    shared |= fingerprint.chosen(values, {"operation": "replace", **fingerprint.CORRECTION})
    shared |= {"job": stream.command, "inputs": stream.inputs}
    plans = {
        fingerprint.band_name(band.observation): shared
        | {"gains": fingerprint.gains_plan(band.gains)}
        for band, _ in planned
    }
    gains = [band.gains for band, _ in planned if band.gains]
    command, column = stream.command_line(path), stream.reversible_column
    return {
        "fingerprint": {"version": fingerprint.VERSION, "columns": {stream.output_column: plans}},
        "former": [fingerprint.version_1(stream.command, values, stream.sky, gains)],
        "input_columns": stream.inputs,
        "output_columns": stream.outputs,
        "data_column": settings.data.data_column,
        "redo": settings.redo,
        "recipe": in_place.recipe(command, column, stream.model_columns, values, stream.sky),
    }


def _write_ms(
    stream: Stream, path: Path, listener: Listener, begun: list[str]
) -> list[dict[str, Any]]:
    summaries = []
    with MeasurementSet(path, writable=True, listener=listener) as ms:
        planned = _plan(stream, ms, listener)
        task = f"Writing {stream.output_column} of {path}"
        done, total = 0, sum(len(pieces) for _, pieces in planned)
        ledger = Ledger(ms, listener=listener, **_ledger_arguments(stream, path, planned))
        if not ledger.is_begun:
            _check_loss(stream, ms, planned)
        with ledger:
            begun.append(str(path))
            listener(Progress(task, done, total))
            for band, pieces in planned:
                notes = []
                for piece in pieces:
                    if not ledger.is_written(piece):
                        _write_piece(stream, ms, ledger, band, piece)
                    notes.append(ledger.note_of(piece) or {})
                    done += 1
                    listener(Progress(task, done, total))
                summaries.append(_summary(path, band, notes) | {"resumed": ledger.resumed})
            ms.add_history(stream.command_line(path), f"sagecal-cli {VERSION}")
            ledger.finish()
    for summary in summaries:
        for notice in _warnings(stream, summary):
            listener(notice)
    return summaries


def _change(stream: Stream, band: BandWork, sampling: Sampling) -> in_place.Change:
    count = len(band.facts.get("directions", ()))
    if band.gains:
        gains = gains_for(band.gains, sampling)
    else:
        shape = (1, 1, sampling.ant2.max() + 1, count, 2, 2)
        row_set, chan_set = (np.zeros(length, np.int32) for length in sampling.shape)
        gains = ChunkGains(np.broadcast_to(np.eye(2, dtype=complex), shape), row_set, chan_set)
    corrects = band.facts["corrected_direction"]
    inverse = inverse_gains(gains, -1, stream.settings.correction) if corrects else None
    return in_place.Change(gains, np.full(count, stream.sign), inverse)


def _write_piece(
    stream: Stream, ms: MeasurementSet, ledger: Ledger, band: BandWork, piece: Piece
) -> None:
    # To replace, no column is read, and the chunk's visibilities are zero.
    loaded = ms.read(piece, stream.data_column, stream.model_columns)
    chunk, sampling, settings = loaded.chunk, loaded.chunk.sampling, stream.settings
    change, predictor = _change(stream, band, sampling), band.predictor
    usable, mixed = chunk.weight.any(axis=2), np.zeros(sampling.shape, bool)
    if stream.data_column and change.inverse and (flagged := loaded.partial_flags()) is not None:
        mixed = flagged.any(2) & mixes_correlations(sampling, change.gains, -1, settings.correction)
    # A flagged NaN spreads to the whole sample, although its gains are valid.
    spoilt = mixed & ~np.isfinite(chunk.vis).all(axis=2) if mixed.any() else mixed
    vis = chunk.vis.copy() if stream.reversible_column else chunk.vis
    model = (predictor.predict(sampling, chunk.models), predictor.terms) if predictor else None
    invalid = without_gain(change.gains, sampling)
    if model:
        add_model(vis, sampling, *model, change.gains, change.factor, vis)
    if change.inverse:
        correct(vis, sampling, change.gains, -1, settings.correction, vis)
        invalid |= np.isnan(vis).all(axis=2)
    invalid &= ~spoilt
    flag = invalid_flags(invalid | mixed, [vis]) if settings.gains.flag_invalid else None
    way_back = None
    if stream.reversible_column:
        # Unflagged, an uncorrected value would pass for a corrected one.
        left = change.uncorrectable(sampling) & (flag is not None or ~loaded.unflagged())
        np.copyto(vis, chunk.vis, where=left[..., None])
        way_back = change.way_back(loaded, band.observation, vis, model)
    places = zip(_COUNTS, (usable, invalid & usable, mixed & usable), strict=True)
    note = {key: int(where.sum()) for key, where in places}
    ledger.write(loaded, {stream.output_column: vis}, note, flag, way_back=way_back)


def _summary(path: Path, band: BandWork, notes: Sequence[dict[str, Any]]) -> dict[str, Any]:
    place = {"field": int(band.observation.field_id), "spw": int(band.observation.spw_id)}
    counts = {key: sum(note.get(key, 0) for note in notes) for key in _COUNTS}
    return {"ms": str(path)} | place | band.facts | counts


def _warnings(stream: Stream, summary: dict[str, Any]) -> Iterator[Notice]:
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
