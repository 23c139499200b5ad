"""Take back what jobs did in place, from the steps that the Measurement Set keeps."""

import contextlib
import dataclasses
import functools
import itertools
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Progress, ignore, listing
from sagecal_cli.core.plan import Piece
from sagecal_cli.core.version import VERSION
from sagecal_cli.io.ms import steps
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.metadata import open_optics
from sagecal_cli.io.ms.read import Loaded
from sagecal_cli.io.ms.resume import Entry, data_digest, marks_of
from sagecal_cli.model.provider import JoinedProvider, columns_of, provider_for
from sagecal_cli.options.data import DataSettings
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.schema import build, read_settings
from sagecal_cli.options.solutions import UndoSettings
from sagecal_cli.pipeline.columns import Change
from sagecal_cli.pipeline.driver import unfinished_once_begun
from sagecal_cli.pipeline.identity import sky_from_entry
from sagecal_cli.pipeline.resources import allowed_threads, using_threads
from sagecal_cli.pipeline.safeguards import PathOrPaths, distinct_paths

#: Reads a piece of a step, and returns it with the values that its column had before.
Undoer = Callable[[Piece, Entry], tuple[Loaded, dict[str, np.ndarray]]]

_BY_HAND = "Add a subtracted model back with its gains: sagecal-cli predict --operation add."


def undo(ms: PathOrPaths, *, listener: Listener = ignore, **options: Any) -> dict[str, Any]:
    """Take back the last job that changed a column in place or added flags, finished or not.

    ``options`` are the flags of ``sagecal-cli undo``, with underscores for dashes. Returns under
    "undone" the "ms", the "command" and the restored "columns" of each job, the latest first.

    Raises `InputError` before anything is written, and `SagecalError` if the job cannot finish.
    """
    settings, paths = read_settings("undo", UndoSettings, options, listener), distinct_paths(ms)
    undone: list[dict[str, Any]] = []
    begun: list[str] = []
    with using_threads(allowed_threads(settings.resources), listener):
        if not any([_undo_last(path, listener, None) for path in paths]):  # noqa: C419
            raise InputError(
                f"{paths[0]}: its folder {steps.FOLDER} holds no job to undo.\nRelease 0.1.0 kept "
                f"none, and casacore does not copy it. {_BY_HAND}"
            )
        with unfinished_once_begun(begun.copy):
            for path in paths:
                while job := _undo_last(path, listener, begun):
                    undone.append(job)
                    if not settings.all:
                        break
    return {"undone": undone}


def _undo_last(path: Path, listener: Listener, begun: list[str] | None) -> dict[str, Any] | None:
    """Undo the last step that still shows. Without ``begun``, only check that it can be done."""
    with MeasurementSet(path, writable=True, listener=listener) as ms:
        found = [(step, _columns(ms, step)) for step in steps.steps_in(ms.backing.paths[0])]
        if not (shown := [item for item in found if item[1]]):
            return None
        step, columns = shown[-1]
        column = None if columns == ["FLAG"] else columns[0]
        inputs = [column, *step.head["model_columns"]] if column else []
        ms.require_columns(inputs)
        known = {"undo": step.path.name, "job": step.head["job"]}
        ledger = Ledger(ms, known, inputs, columns, redo=True, data_column=column, undoes=step)
        piece_count = _check(ms, step, columns, ledger.job_id)
        if begun is not None:
            undone = _undoer(ms, step, column)
            if column and marks_of(ms)[column].job != ledger.job_id:
                # A kill may have torn the last piece of an unfinished job, until the ledger opens.
                whole = piece_count - (not marks_of(ms)[column].complete)
                _rehearse(ms, step, column, undone, whole)
            with ledger:
                begun.append(str(path))
                for done, (piece, entry) in enumerate(step.pieces(), start=1):
                    if not ledger.is_written(piece):
                        loaded, values = undone(piece, entry)
                        flag = (
                            np.zeros(loaded.chunk.vis.shape, bool) if step.head["flags"] else None
                        )
                        ledger.write(loaded, values, flag=flag, restored=entry)
                    listener(Progress(f"Undoing {', '.join(columns)} of {path}", done, piece_count))
                text = f"sagecal-cli {VERSION} undid: {step.head['command']}"
                ms.add_history(shlex.join(["sagecal-cli", "undo", str(path)]), text)
                ledger.finish()
            for spent, _ in found[found.index(shown[-1]) :]:
                spent.path.unlink()
            with contextlib.suppress(OSError):  # It may hold earlier steps.
                step.path.parent.rmdir()
    return {"ms": str(path), "command": step.head["command"], "columns": columns}


def _columns(ms: MeasurementSet, step: steps.Step) -> list[str]:
    """Return the columns in which a step still shows. One that was written afresh is not."""
    marks, column = marks_of(ms), step.head["column"]
    columns = [column] if column in marks and step.path.name in marks[column].applied else []
    if step.head["flags"]:
        is_open = "FLAG" in marks and not marks["FLAG"].complete
        is_open = is_open and step.path.name in marks["FLAG"].applied
        if columns or is_open or any("added" in entry for _, entry in step.pieces()):
            columns.append("FLAG")
    return columns


def _check(ms: MeasurementSet, step: steps.Step, columns: list[str], own_job: str) -> int:
    """Refuse a column that is no longer as the step left it. Return the number of pieces."""
    command, marks, count = step.head["command"], marks_of(ms), 0
    if step.head["data"] != data_digest(ms):
        raise InputError(
            f"{ms.path}: the last job ran on other rows, or the subtables have changed: {command}\n"
            "Undo it on the table that it was given, such as a reference or a concatenation."
        )
    for name in marks.keys() & set(columns):
        mark = marks[name]
        later = itertools.takewhile(step.path.name.__ne__, reversed(mark.applied))
        others = {
            key
            for key in later
            if name != "FLAG" and not key.startswith(("work-", "trace-", "model-"))
        }
        if (others | {mark.job} if not mark.complete else others) - {step.head["job"], own_job}:
            raise InputError(
                f"{ms.path}: column {name} was last changed by a job that left nothing in the "
                f"folder {steps.FOLDER}.\n{_BY_HAND}"
            )
    for piece, entry in step.pieces():
        count += 1
        column, region = columns[0], ms.region(piece)
        if column != "FLAG" and steps.holds(entry, ms.fetch(column, region)) == "other":
            raise InputError(
                f"{ms.path}, column {column}, from row {piece.runs[0, 0]}: another program has "
                f"changed it since this job: {command}\nUndo that change first."
            )
    return count


def _rehearse(
    ms: MeasurementSet, step: steps.Step, column: str, undone: Undoer, count: int
) -> None:
    """Undo ``count`` pieces in memory, and refuse if their old values do not come back."""
    for piece, entry in itertools.islice(step.pieces(), max(count, 0)):
        loaded, values = undone(piece, entry)
        stored = ms.buffer(column, ms.region(piece))
        loaded.arrangement.store(values[column], stored)
        steps.restore(entry, column, stored)
        if not steps.is_restored(entry, stored):
            inputs = listing(["UVW", "the subtables", *step.head["model_columns"]])
            raise InputError(
                f"{ms.path}, column {column}, from row {piece.runs[0, 0]}: undoing this job would "
                f"not bring the old values back: {step.head['command']}\nIts model was made from "
                f"{inputs}. Put back whichever of them has changed since."
            )


def _undoer(ms: MeasurementSet, step: steps.Step, column: str | None) -> Undoer:
    model = step.model() if column else {}
    # A step that does not name these options is from before they existed.
    former = {"parallactic_angle": "off", "sky_tolerance": 0}
    settings = build(ModelSettings, former | model.get("options", {}))
    settings = dataclasses.replace(settings, stored_columns=tuple(step.head["model_columns"]))

    @functools.lru_cache(1)
    def predictor(field: int, spw: int) -> JoinedProvider:
        (observation,) = ms.observations(DataSettings(field=(str(field),), spw=(spw,)))
        beam, mounts = open_optics(ms.path, observation, settings, column, ignore)
        return provider_for(sky_from_entry(model), observation, settings, beam=beam, mounts=mounts)

    def undone(piece: Piece, entry: Entry) -> tuple[Loaded, dict[str, np.ndarray]]:
        loaded = ms.read(piece, column, columns_of(settings))
        chunk = loaded.chunk
        if not column:
            return loaded, {}
        if steps.holds(entry, ms.fetch(column, ms.region(piece))) == "old":
            return loaded, {column: chunk.vis}
        own = predictor(entry["field"], entry["spw"]) if model else None
        predicted = (own.predict(chunk.sampling, chunk.models), own.terms) if own else None
        return loaded, {
            column: Change.from_entry(entry).undone(chunk.vis, chunk.sampling, predicted)
        }

    return undone
