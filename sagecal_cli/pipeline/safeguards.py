"""Safeguards against losing what is on disk: files, columns, and the gains of earlier jobs.

Whatever a job does to a column in place can be undone; see `columns.Change`. What is left to refuse
is overwriting a column that the new values do not come from, and spoiling data for a reason that is
known beforehand. ``--allow-loss`` lifts these refusals.
"""

import contextlib
import dataclasses
import fcntl
import functools
import itertools
import json
import os
import shlex
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, info, warning
from sagecal_cli.core.plan import Grid, Piece
from sagecal_cli.io import output_files as kinds
from sagecal_cli.io.catalogues.read import image_files
from sagecal_cli.io.ms import steps
from sagecal_cli.io.ms.cells import open_table
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.metadata import history_commands, read_marks
from sagecal_cli.io.ms.resume import marks_by_part, marks_of
from sagecal_cli.io.output_files import atomic_path, content_digest
from sagecal_cli.io.solutions.files import recorded_job, slots_path, tagged_path
from sagecal_cli.model.provider import columns_of
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.sky import SkySettings

if TYPE_CHECKING:
    from sagecal_cli.pipeline.band import CalibrationBand
    from sagecal_cli.pipeline.calibration import Calibration

AnyPath = str | os.PathLike[str]
PathOrPaths = AnyPath | Iterable[AnyPath]
#: The flag that names a file, its path if it is asked for, and its kind, from `io.output_files`.
Output = tuple[str, Path | None, str]

_HORIZON_CHECKS = 50
_OPENED = (kinds.LOG, kinds.FOLDER)
#: Text that is of no known kind is replaced only if its name says that it is meant to be.
_ENDINGS = {
    kinds.SUMMARY: (".json",),
    kinds.PAGE: (".html", ".htm"),
    kinds.FITS: (".fits",),
    kinds.PNG: (".png",),
    kinds.CATALOGUE: (".skymodel", ".lsm"),
    kinds.DIRECTIONS: (".cluster", ".reg"),
}
_LOGS = (".log", ".out", ".err")
_OUTPUT_FLAGS = ("--residual-column", "--corrected-column", "--output-column")
#: To flag more than this share of what is unflagged is taken for a mistake.
_MOST_FLAGGED = 0.75
_NOT_LOGS = (
    *(ending for endings in _ENDINGS.values() for ending in endings),
    *(".toml", ".yaml", ".yml", ".parset", ".cfg", ".csv", ".osm", ".gaul", ".rho", ".py", ".sh"),
)


def distinct_paths(paths: PathOrPaths) -> list[Path]:
    """Return one or several Measurement Sets as a list, refusing any that is named twice."""
    listed = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    if not listed:
        raise InputError("No Measurement Set was given.")
    seen = set()
    for path in listed:
        if _identity(path) in seen:
            raise InputError(f"{path}: this Measurement Set is named twice.\nName it once.")
        seen.add(_identity(path))
    return listed


def for_ms(template: Path, ms_path: Path) -> Path:
    """Put the name of a Measurement Set, without its folder, in the place of ``{ms}``."""
    return Path(str(template).replace("{ms}", Path(os.path.normpath(ms_path.absolute())).name))


def sky_files(sky: SkySettings) -> list[Path | None]:
    """Return the inputs that describe the sky, for `check_outputs`."""
    named = [path for path in (sky.sky, *sky.add_sky) if path]
    return [*named, *(file for path in named for file in image_files(path)), sky.clusters, sky.peel]


def check_outputs(outputs: Iterable[Output], inputs: Iterable[AnyPath | None]) -> None:
    """Refuse outputs that cannot be written, or that would harm something.

    An output may not be an input or another output under any name, nor a part of a table. It
    replaces only a file of its own kind.
    """
    protected = {_identity(path): path for path in inputs if path}
    claimed: dict[object, str] = {}
    for flag, path, kind in outputs:
        if path is None:
            continue
        identity = _identity(path)
        if identity in protected:
            problem = f"this would overwrite the input {protected[identity]}"
        elif identity in claimed:
            problem = f"{claimed[identity]} writes this file too"
        else:
            problem = _part_of_table(path) or _obstacle(path, kind) or _other_kind(path, kind)
        if not problem and kind == kinds.SOLUTIONS and not flag.startswith("--solutions"):
            problem = _needed_gains(path)  # A calibration keeps them under another name instead.
        if problem:
            raise InputError(f"{path}: {problem}.\nGive {flag} another name.")
        claimed[identity] = flag


def check_log_file(path: Path, named: Sequence[AnyPath]) -> None:
    """Refuse a log that would be appended to other work, or to a file that the command uses.

    ``named`` is all that the command names. The log is opened before the job is planned, so it
    also keeps clear of the endings of files that get their names by default.
    """
    folders = [Path(name) for name in named if os.path.isdir(name)]  # noqa: PTH112 (any word)
    templates = [Path(name) for name in named if "{ms}" in str(name)]
    used = [*named, *(for_ms(template, folder) for template in templates for folder in folders)]
    with contextlib.suppress(OSError):
        if path.is_file() and path.stat().st_nlink > 1:  # Appending goes through a hard link.
            tables = (folder for folder in folders if (folder / "table.dat").exists())
            used += [file for table in tables for file in table.rglob("table.*")]
    if _identity(path) in map(_identity, used):
        raise InputError(f"{path}: the command uses it.\nGive --log-file another name.")
    if path.suffix in (".h5", ".html", ".png", ".cluster", ".modes"):
        raise InputError(f"{path}: this ending is for results.\nGive --log-file another name.")
    check_outputs([("--log-file", path, kinds.LOG)], [])


def _part_of_table(path: Path) -> str:
    """Look both at a link and at what it leads to."""
    for name in (_real(path.parent) / path.name, _real(path)):
        if name.name != ".." and (table := kinds.owning_table(name)):
            return f"this name belongs to the table {table}"
    return ""


def _obstacle(path: Path, kind: str) -> str:
    target = _real(path)
    if not os.path.isdir(target.parent):  # noqa: PTH112 (Path.is_dir fails on a long name)
        # What makes a folder, or opens a log, reports this itself.
        return "" if kind in _OPENED else f"the folder {target.parent} does not exist"
    if len(os.fsencode(target.name)) > 240:
        return "the name is too long"
    if kind in _OPENED:
        return ""
    if not os.access(target.parent, os.W_OK | os.X_OK):
        return "this place is not writable"
    if os.path.lexists(target) and not target.is_file():
        return "this is a folder, a device or a loop of links, not a file"
    return "this file is not writable" if target.exists() and not os.access(target, os.W_OK) else ""


def _other_kind(path: Path, kind: str) -> str:
    try:
        found = kinds.kind_of(path) if path.is_file() else None
    except OSError as error:
        return f"what is there could not be read ({error.strerror})"
    ending = _real(path).suffix.lower()
    if kind == kinds.LOG:
        # Whatever a batch system prints may pass for rows of a catalogue.
        is_text = found in (kinds.TEXT, kinds.CATALOGUE, kinds.DIRECTIONS)
        fits = is_text and (ending in _LOGS or (found == kinds.TEXT and ending not in _NOT_LOGS))
    else:
        fits = found == kinds.TEXT and ending in _ENDINGS.get(kind, ())
    if fits or found in (None, kind):
        return ""
    return f"this exists and holds {found}, not {kind}, so it is left as it is"


def _needed_gains(path: Path) -> str:
    column = changed_in_place(path) if path.is_file() else ""
    return column and f"these gains changed {column} in place, so they are left as they are"


def _real(path: AnyPath) -> Path:
    """Follow the links. Unlike Path.resolve, this takes a loop."""
    return Path(os.path.realpath(path))


def _identity(path: AnyPath) -> object:
    try:
        status = Path(path).stat()
    except OSError:
        return _real(path)
    return status.st_dev, status.st_ino


def refuse_loss(problem: str, remedy: str) -> NoReturn:
    raise InputError(f"{problem}.\n{remedy}, or give --allow-loss to go ahead.")


def check_columns(
    ms: MeasurementSet, outputs: Sequence[str], data_column: str | None, models: Sequence[str]
) -> None:
    """Refuse to overwrite raw data, or a model without which some job could not be undone."""
    existing = [name for name in outputs if name in ms.table.colnames()]
    marks, remedy = marks_of(ms) if existing else {}, "Write another column"
    for name in existing:
        place, mark = f"{ms.path}: column {name}", marks.get(name)
        if name in models:
            refuse_loss(f"{place} is a model that the job reads, and would be lost", remedy)
        if name == data_column:
            histories = {own[name].applied if name in own else () for own in marks_by_part(ms)}
            if len(histories) > 1:
                refuse_loss(
                    f"{place} has been changed in place in other ways in each part of this "
                    "concatenation, and a job on the whole could not be undone",
                    "Run the job on the parts themselves",
                )
            continue
        is_given_up = mark and not (mark.complete or mark.in_place)
        is_raw = name == "DATA" and not is_given_up
        if is_raw and ((mark and mark.applied) or _holds_values(ms, name)):
            refuse_loss(f"{place} is not the job's input, so its data would be lost", remedy)
        for column in (n for n, each in marks.items() if _needs_model(ms, n, each.applied, name)):
            refuse_loss(
                f"{place} is the model of a job that changed {column} in place, "
                "which could no longer be undone",
                f"{remedy}, or run sagecal-cli undo first",
            )


def _needs_model(ms: MeasurementSet, column: str, applied: Sequence[str], model: str) -> bool:
    """Say whether undoing what was ``applied`` to a column would read the column ``model``."""
    heads = (
        step.head
        for part in (ms.backing.paths if applied else ())
        for step in steps.steps_in(part)
        if step.path.name in applied
    )
    return f"model-{model}" in applied or any(
        head["column"] == column and model in head["model_columns"] for head in heads
    )


def _holds_values(ms: MeasurementSet, column: str) -> bool:
    for piece in (piece for unit in ms.planned.values() for piece in unit.pieces):
        try:
            if np.nan_to_num(ms.fetch(column, ms.region(piece))).any():
                return True
        except InputError:  # Its cells were never filled.
            continue
    return False


def count_lacking(
    ms: MeasurementSet, pieces: Iterable[Piece], lacking: Callable[[Sampling], np.ndarray]
) -> np.ndarray:
    """Return how many unflagged samples lack a gain, and how many there are in all."""
    counts = np.zeros(2, int)
    for piece in pieces:
        loaded = ms.read(piece, None)
        unflagged = loaded.unflagged()
        counts += (unflagged & lacking(loaded.chunk.sampling)).sum(), unflagged.sum()
    return counts


def check_lacking(
    place: object, counts: np.ndarray, why: str, corrected: str | None, flag_invalid: bool
) -> None:
    """Refuse to leave NaN in a column that is ``corrected`` in place, or to flag nearly all."""
    lacking, total = counts
    problem = f"{place}: {lacking} of {total} unflagged samples {why}"
    if lacking > _MOST_FLAGGED * total and (corrected or flag_invalid):
        harm = "--flag-invalid would flag most of the data"
        harm = harm if flag_invalid else f"most of {corrected} would be spoilt"
        refuse_loss(f"{problem}, so {harm}", "Use gains for more of the stations")
    if lacking and corrected and not flag_invalid:
        refuse_loss(
            f"{problem}, and cannot be corrected in {corrected}",
            "Give --flag-invalid, which keeps their values and flags them, or write another column",
        )


def changed_in_place(path: Path) -> str:
    """Return the column that a file's gains changed in place, as it or something beside it says."""
    job = recorded_job(path)
    if job.get("in_place"):
        return f"column {job['in_place']} of {job.get('ms')}"
    if noted := _noted_use(path):
        return noted
    for table in sorted(path.parent.glob("*/HISTORY")):
        with contextlib.suppress(InputError, RuntimeError, OSError, ValueError):  # Not our set.
            if column := _column_changed_with(table.parent, path.name):
                return f"column {column} of {table.parent}"
    return ""


def note_use_in_place(gains: Iterable[Path], ms_path: Path, column: str) -> None:
    """Say, in a hidden file beside each, that these inputs are about to change a column in place.

    The files themselves are never written to, since other jobs may be reading them.
    """
    for path in gains:
        with contextlib.suppress(OSError):  # Where no note can go, no output can go either.
            use = {"sha256": content_digest(path), "ms": str(_real(ms_path)), "column": column}
            with _note_path(path).open("a", encoding="utf-8") as file:
                file.write(json.dumps(use) + "\n")


def _note_path(gains: Path) -> Path:
    return _real(gains).with_name(f".{_real(gains).name}.in-place")


def _noted_use(path: Path) -> str:
    """A note lapses when the file has other gains, or the column is as it was or written afresh."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        for use in map(json.loads, _note_path(path).read_text("utf-8").splitlines()):
            if use["sha256"] == content_digest(path) and _may_be_changed(use["ms"], use["column"]):
                return f"column {use['column']} of {use['ms']}"
    return ""


def _may_be_changed(ms_path: str, column: str) -> bool:
    with contextlib.suppress(InputError, RuntimeError), open_table(ms_path) as table:
        return bool((mark := read_marks(table).get(column)) and mark.applied)
    return True  # The set has been moved.


def _column_changed_with(ms_path: Path, name: str) -> str | None:
    """Release 0.1.0 neither marked its gains nor left a note."""
    with open_table(ms_path) as table:
        changed = {column for column, mark in read_marks(table).items() if mark.applied}
    for command in history_commands(ms_path / "HISTORY") if changed else ():
        words = shlex.split(command)
        pairs = list(itertools.pairwise(words))
        files = [value for flag, value in pairs if flag == "--solutions"]
        files = files or ["{ms}.solutions.h5"] * ("calibrate" in words[:2])
        for file in (Path(file.replace("{ms}", ms_path.name)) for file in files):
            if name == file.name or name.startswith(f"{file.stem}.field"):
                for flag, column in pairs:
                    if flag in _OUTPUT_FLAGS and column in changed:
                        return column
    return None


@contextlib.contextmanager
def making_way(
    path: Path, job: Mapping[str, Any], is_partial: bool, listener: Listener
) -> Iterator[None]:
    """Keep what is still needed of ``path``, while the caller writes the gains of ``job`` there.

    Jobs that save into one folder take turns. ``is_partial`` is for a choice of fields or windows.
    ``job`` is what a calibration records in its file:

    - "in_place": the column that it changed in place, or None, and "ms": the set's name.
    - "after": the ids of the jobs that had changed the set in place before.
    - "bands": the field and window of each band that it solved.
    - "slots": the start and stop of its time slots, if it was limited to some.
    - "polarised": the directions, if any, whose model fixes the phase between X and Y.
    - "gains": a digest, by which a rerun knows the file that it has saved already.
    """
    is_partial = is_partial or "slots" in job
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # Some network file systems lock no folder.
            descriptor = os.open(path.resolve().parent, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        if path.is_file() and path.stat().st_size and (earlier := recorded_job(path)) != job:
            if "slots" in job and earlier.get("slots", job["slots"]) != job["slots"]:
                _move_to_its_slots(path, earlier["slots"], job, listener)
            else:
                _keep_if_needed(path, earlier, job, is_partial, listener)
            others = [band for band in earlier.get("bands", ()) if band not in job["bands"]]
            for band in others if is_partial else ():
                own = tagged_path(path, *band)
                if own.is_file():
                    _keep_if_needed(own, recorded_job(own), job, False, listener)
                _copy(path, own)
                text = (
                    f"The gains of field {band[0]}, window {band[1]} move from {path} to {own}, "
                    f"where --solutions {path.name} finds them."
                )
                listener(info("gains-moved", text, file=str(path), kept=str(own)))
        yield


def _move_to_its_slots(
    path: Path, slots: Sequence[int], job: Mapping[str, Any], listener: Listener
) -> None:
    own = slots_path(path, *slots)
    if own.is_file() and (older := recorded_job(own)) != recorded_job(path):
        _keep_if_needed(own, older, job, False, listener)
    _copy(path, own)
    times = f"{slots[0]}:{slots[1]}"
    text = (
        f"The gains of the time slots {times} move from {path} to {own}, where "
        f"--solutions {path.name} finds them with --times {times}."
    )
    listener(info("gains-moved", text, file=str(path), kept=str(own)))


def _keep_if_needed(
    path: Path,
    earlier: Mapping[str, Any],
    job: Mapping[str, Any],
    is_partial: bool,
    listener: Listener,
) -> None:
    may_be = {*job["after"]} - {*earlier.get("after", ())} or (not earlier and job["in_place"])
    # HISTORY has only the file's name, which a later calibration's gains may have taken over.
    is_later = earlier and not earlier.get("in_place")
    if column := _noted_use(path) if is_later else changed_in_place(path):
        why = f"holds the gains that changed {column} in place"
    elif may_be:
        why = "may hold the gains of an earlier job in place"
    elif is_partial and not earlier:
        why = "may hold the gains of other fields, windows or times"
    elif "slots" in job and "slots" not in earlier:
        why = "holds the gains of the other times too"
    else:
        return
    copy = path.with_stem(f"{path.stem}.job-{content_digest(path)[:8]}")
    _copy(path, copy)
    text, values = f"{path} {why}, so it is kept as {copy}", {"file": str(path), "kept": str(copy)}
    listener(
        warning("gains-kept", text, **values)
        if column and earlier
        else info("gains-kept", text, **values)
    )


def _copy(path: Path, target: Path) -> None:
    with atomic_path(target) as temporary:
        shutil.copy2(path, temporary)


def refuse_correction(problem: str, spoilt: str) -> NoReturn:
    """Refuse a correction without gains that would spoil a column in place, or set all FLAG."""
    harm, remedy = f"{spoilt} would be spoilt", "write another column"
    if spoilt == "FLAG":
        harm, remedy = "--flag-invalid would flag all the data", "leave out --flag-invalid"
    refuse_loss(
        f"{problem}, so it has no gains to correct with, and {harm}",
        f"Give --correct another direction, or {remedy}",
    )


def check_horizon(job: "Calibration", band: "CalibrationBand", in_place: bool) -> None:
    """Refuse to lose data by correcting them for a direction that has set."""
    output, time_s = job.settings.output, band.observation.slot_time_s
    index = band.subtraction.corrected
    if output.allow_loss or not output.corrected or not (in_place or output.flag_invalid):
        return
    corrected = job.model.sky.directions[index : index + 1]  # A model column has no horizon.
    problem = f"{band.label}: {job.model.names[index]} is below the horizon"
    if band.provider.is_below_horizon(corrected, time_s):
        refuse_correction(problem, output.corrected if in_place else "FLAG")
    moments_s = np.linspace(time_s.min(), time_s.max(), _HORIZON_CHECKS)[:, None]
    if in_place and any(band.provider.is_below_horizon(corrected, at) for at in moments_s):
        refuse_correction(f"{problem} for part of the time", output.corrected)


def check_calibration(
    job: "Calibration", ms: MeasurementSet, bands: Sequence["CalibrationBand"]
) -> None:
    """Refuse what could not be undone, and a uv range that leaves stations without gains."""
    settings, output = job.settings, job.settings.output
    check_columns(ms, output.columns, settings.data.data_column, job.model.columns)
    corrected = output.corrected if job.corrects_in_place else None
    if not settings.cells.has_uv_cut or not (corrected or output.flag_invalid):
        return
    counts = np.zeros(2, int)
    for band, unit in ((each, unit) for each in bands for unit in each.units):
        unfitted = np.ones((band.grid.interval_count, band.gain_shape[1]), bool)
        for piece in unit.pieces:
            chunk = ms.read(piece, None, (), settings.cells.uv_range).chunk
            rows, sampling = chunk.weight.any(axis=(1, 2)), chunk.sampling
            interval = band.grid.interval_of(sampling.time_s[rows])
            unfitted[interval, sampling.ant1[rows]] = unfitted[interval, sampling.ant2[rows]] = (
                False
            )
        counts += count_lacking(
            ms, unit.pieces, functools.partial(_on_stations, band.grid, unfitted)
        )
    why = "are of stations that have no baseline between --uv-min and --uv-max"
    why += " among --baselines" * bool(settings.cells.baselines) + ", and get no gains"
    check_lacking(ms.path, counts, why, corrected, output.flag_invalid)


def _on_stations(grid: Grid, stations: np.ndarray, sampling: Sampling) -> np.ndarray:
    interval = grid.interval_of(sampling.time_s)
    return np.asarray(
        (stations[interval, sampling.ant1] | stations[interval, sampling.ant2])[:, None]
    )


def with_stored_columns(model: ModelSettings, ms: PathOrPaths) -> ModelSettings:
    """Tell a column that is called A-B from a difference, by looking at the first set."""
    if columns_of(model) == model.model_column:
        return model
    with MeasurementSet(distinct_paths(ms)[0]) as first:
        return dataclasses.replace(model, stored_columns=tuple(first.table.colnames()))


def check_default_columns(settings: CalibrateSettings, model_columns: Sequence[str]) -> None:
    """Refuse to overwrite an input column that the user did not name as an output."""
    output = settings.output
    inputs = {settings.data.data_column: "--data-column"}
    inputs |= dict.fromkeys(model_columns, "--model-column")
    settings.check_auto_interval(model_columns)
    for flag, name, given in (
        ("residual", output.residual, output.residual_column),
        ("corrected", output.corrected, output.corrected_column),
    ):
        if name is not None and name in inputs and given is None:
            raise InputError(
                f"{name} is the {inputs[name]}, and by default it is also the --{flag}-column.\n"
                f"Give --{flag}-column another name, or none. To overwrite the input, "
                f"give --{flag}-column {name}."
            )
