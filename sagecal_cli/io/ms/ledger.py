"""The only way to write to a Measurement Set, such that a job can be killed and run again.

1. Take the lock, and find out how far an earlier run came (`resume`).
2. In one step, create the missing columns and mark all outputs as incomplete (`Shadow`).
3. Log each unit's solution, and for each piece checksums of what was read and what is written.
4. Before overwriting an input, save the piece's old values, and wait for the disk at each step.
   Keep for good what it takes to undo the piece (`steps`).
5. In one step, mark the columns as complete. Then remove the log.
"""

import contextlib
import dataclasses
import math
import shutil
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from sagecal_cli.core.errors import SagecalError
from sagecal_cli.core.events import Listener, format_bytes, ignore, info
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import Piece
from sagecal_cli.io.ms import resume, steps
from sagecal_cli.io.ms.cells import ROW_COLUMNS, writing
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.metadata import Mark, applied_beam, put_applied_beam, put_mark, read_marks
from sagecal_cli.io.ms.read import Loaded, digest
from sagecal_cli.io.ms.resume import Entry, Journal, read_entries
from sagecal_cli.io.ms.shadow import Shadow, check_free
from sagecal_cli.io.ms.write import new_bytes, output_kinds, prepare_column
from sagecal_cli.io.output_files import sync
from sagecal_cli.kernels.runtime import parallel_map

_FLUSH_EVERY_S = 3.0
# Columns of fewer values in a piece are not worth a thread each.
_LEAST_SIDE_BY_SIDE = 1 << 18
# For the log and the copies of the table's small files.
_SPARE_BYTES = 2_000_000
_UNDO_BYTES_PER_SAMPLE = 40

#: The head and the model of a job's step; see `steps`.
Recipe = tuple[Mapping[str, Any], Mapping[str, Any]]
#: What a step keeps of a piece's gains, and the canonical values that undoing with them gives.
WayBack = tuple[Entry, np.ndarray]


class Ledger:
    """A context manager within which a job writes its columns. Use it from one thread at a time.

    Parameters
    ----------
    fingerprint : JSON values that cover every setting on which the result depends. Under "columns"
        it may have, for each output and each band, all that decides those values, and under
        "slots" the start and stop of the time slots that the job is limited to.
    output_columns : columns of visibilities, and FLAG if the job adds flags.
    redo : go ahead even where work that was done in place will be done a second time.
    weight_columns : further outputs, which hold weights.
    data_column : the column whose record of an applied beam holds for the outputs too.
    former : the fingerprints that release 0.1.0 may have known the job by.
    observations : the bands that the fingerprint lists.
    recipe : with it, a job in place leaves a step, from which it can be undone.
    undoes : the step that this job takes back.
    """

    def __init__(
        self,
        ms: MeasurementSet,
        fingerprint: Mapping[str, Any],
        input_columns: Iterable[str],
        output_columns: Iterable[str],
        redo: bool = False,
        listener: Listener = ignore,
        *,
        weight_columns: Iterable[str] = (),
        data_column: str | None = None,
        former: Iterable[Mapping[str, Any]] = (),
        observations: Sequence[Observation] = (),
        recipe: Recipe | None = None,
        undoes: steps.Step | None = None,
    ) -> None:
        self._recipe, self._undoes, self._data_column = recipe, undoes, data_column
        self._step: Journal | None = None
        self._ms, self._redo, self._listener = ms, redo, listener
        self._weight_columns = list(weight_columns)
        kinds = output_kinds(output_columns, self._weight_columns)
        self._job = resume.identify(ms, fingerprint, input_columns, kinds, former, observations)
        self._state = resume.ResumeState({})
        self._resources = contextlib.ExitStack()
        self._open = False
        self._flushed_s = time.monotonic()

    @classmethod
    def check(cls, *arguments: Any, **keywords: Any) -> bool:
        """Raise what entering such a Ledger would raise, or return `is_begun`. Write nothing."""
        ledger = cls(*arguments, **keywords)
        ledger._check_outputs()
        # Only a job in place can be refused for what its log shows, and comparing takes time.
        job = ledger._job
        resume.assess(ledger._ms, job, ledger._redo, compare=bool(job.in_place))
        return ledger.is_begun

    @property
    def writes(self) -> bool:
        """Whether there is anything to `write`."""
        return bool(self._job.outputs)

    @property
    def job_id(self) -> str:
        return self._job.id

    @property
    def is_begun(self) -> bool:
        """Whether an earlier run began this job, so that it is too late to object to it."""
        job = self._job
        marks = resume.marks_of(self._ms).values() if job.outputs else ()
        has_log = bool(marks) and resume.state_folder(self._ms, job.id).exists()
        is_unfinished = any(m.job == job.id and (has_log or not m.complete) for m in marks)
        return is_unfinished or any({job.id, *job.former_ids} & set(m.applied) for m in marks)

    @staticmethod
    def has_logs(ms: MeasurementSet) -> bool:
        """Whether any job has left its state. This is quick, since it needs no job's identity."""
        return resume.state_folder(ms, "").exists()

    def logged_pieces(self) -> list[str]:
        """Return the keys of the pieces that an earlier run of this job read."""
        entries = read_entries(self.log_folder / resume.LOG) if self.log_folder else ()
        return [entry["key"] for _, entry in entries if entry["kind"] == "read"]

    def _check_outputs(self) -> None:
        ms, outputs = self._ms, self._job.outputs
        if not outputs:
            return
        ms.check_outputs(outputs, self._weight_columns)
        largest = max((piece.row_count * piece.chan_count for piece in ms.pieces), default=0)
        state_bytes = _SPARE_BYTES + _UNDO_BYTES_PER_SAMPLE * largest * len(self._job.in_place)
        needed: dict[int, int] = {}
        for path in ms.backing.paths:
            check_free(path, outputs)
            device = path.stat().st_dev
            needed[device] = needed.get(device, state_bytes) + new_bytes(path, outputs)
            free = shutil.disk_usage(path).free
            if free < needed[device]:
                raise SagecalError(
                    f"{ms.path}: writing {', '.join(outputs)} needs {format_bytes(needed[device])} "
                    f"of disk space, and {format_bytes(free)} is free. Nothing was changed in it."
                    "\nFree some space, or write fewer columns."
                )

    def __enter__(self) -> Self:
        try:
            if self._job.outputs:
                self._check_outputs()
                with writing(self._ms.path):
                    self._begin()
            else:
                self._assess()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._open, self._ms.digests = False, None
        self._resources.close()

    def _assess(self) -> None:
        """Find out how far earlier runs came, and say so."""
        self._state = resume.assess(self._ms, self._job, self._redo, compare=True)
        for notice in self._state.notices:
            self._listener(notice)
        if self.resumed:
            pieces = self._ms.pieces
            percent = 100 * sum(map(self.is_written, pieces)) // max(1, len(pieces))
            text = f"{self._ms.path}: resuming an earlier run, which wrote {percent}% of the data."
            self._listener(info("resuming", text, ms=str(self._ms.path), percent=percent))

    def _begin(self) -> None:
        ms, job = self._ms, self._job
        self._writer = ms.writer()
        self._resources.callback(ms.close)  # It then sees what was written.
        self._resources.callback(self._writer.close)
        self._writer.lock(list(job.outputs))
        self._assess()
        self._beam = applied_beam(ms.table, self._data_column)
        ms.close()
        self._roll_back()
        self._open_log()
        self._writer.restructure(self._prepare)
        self._writer.show_columns(list(job.outputs))
        self._check_marks()
        self._remove_old_state()
        self._writer.open(list(job.outputs))
        if job.in_place and self.resumed:
            self._writer.flush(list(job.outputs))
        self._open, ms.digests = True, {}

    def _roll_back(self) -> None:
        """Put back the old values of a piece that was partly overwritten."""
        for entry in self._state.undo:
            self._writer.open(entry["columns"])
            for name in entry["columns"]:
                self._writer.put(name, resume.region_of(entry), entry[f"old {name}"])
            self._writer.flush(entry["columns"])
        self._state.undo.clear()

    def _open_log(self) -> None:
        folder = resume.state_folder(self._ms, self._job.id)
        folder.mkdir(parents=True, exist_ok=True)
        self._undo = Journal(folder / resume.UNDO)
        self._resources.callback(self._undo.close)
        self._log = Journal(folder / resume.LOG, self._state.log_bytes)
        self._resources.callback(self._log.close)
        self._open_step()
        if not self.resumed:
            self._log_start()
        if self._job.in_place:
            for path in (self._log.path, folder, folder.parent):
                sync(path)

    def _open_step(self) -> None:
        """A job whose step was never begun, or was removed, goes on without one."""
        job = self._job
        if self.resumed:
            name = next(read_entries(self._log.path))[1].get("step")
            if name and (path := steps.folder_of(self._ms) / name).exists():
                self._step = steps.resume_step(path)
        elif self._recipe and (self._recipe[0]["column"] or "FLAG" in job.outputs):
            head = {**self._recipe[0], "job": job.id, "flags": "FLAG" in job.outputs}
            self._step = steps.begin_step(
                self._ms, head, self._recipe[1], self._state.marks.values()
            )
        if self._step:
            self._resources.callback(self._step.close)

    def _log_start(self) -> None:
        self._log.append({"kind": "start", "step": self._step and self._step.path.name})

    def _prepare(self, shadow: Shadow) -> bool:
        replaced = False
        for name, kind in self._job.outputs.items():
            if message := prepare_column(shadow, name, kind):
                place = {"ms": str(self._ms.path), "column": name}
                self._listener(info("column-replaced", f"{self._ms.path}: {message}", **place))
                replaced = True
            if kind == "complex":
                put_applied_beam(shadow.table, name, self._beam)
            put_mark(shadow.table, name, self._mark(name, complete=False))
        # The other columns of an unfinished job that is undone must not make it resume.
        for name, mark in self._state.marks.items() if self._undoes else ():
            is_left = not mark.complete and name not in self._job.outputs
            if is_left and self._undoes and mark.job == self._undoes.head["job"]:
                self._state.marks[name] = dataclasses.replace(mark, job="undone")
                put_mark(shadow.table, name, self._state.marks[name])
        return replaced

    def _mark(self, name: str, complete: bool) -> Mark:
        job, before = self._job, self._state.marks.get(name)
        applied = before.applied if before else ()
        if name not in job.in_place:
            applied = resume.work_outside(applied, job.slots)
        if self._undoes:
            step = self._undoes.path.name
            if step in applied:  # Its name stays until it is wholly undone.
                applied = applied[: applied.index(step) + (not complete)]
            return Mark(job.id, complete, True, applied)
        step = self._step.path.name if self._step and self._recipe else ""
        if step and self._recipe and name in (self._recipe[0]["column"], "FLAG"):
            is_spread = len(self._ms.backing.paths) > 1 and name != "FLAG"
            models = [f"model-{each}" for each in self._recipe[0]["model_columns"] if is_spread]
            applied = tuple(dict.fromkeys([*applied, step, *models]))
        if complete and name in job.in_place and job.id not in applied:
            # A job that release 0.1.0 began is known as that release's by its id coming first.
            first = [job.id] if job.id in job.former_ids else []
            traces = (trace.key for trace in job.traces.get(name, ()))
            applied += (*first, *job.work.get(name, {}).values(), *traces, job.id)
        return Mark(job.id, complete, name in job.in_place, applied)

    def _check_marks(self) -> None:
        """A reference table can rename columns, and we write by the names behind it."""
        if not self._ms.backing.references:
            return
        marks = read_marks(self._ms.table)
        marked = {n for n, mark in marks.items() if mark.job == self._job.id and not mark.complete}
        for name in sorted(marked ^ set(self._job.outputs)):
            raise SagecalError(
                f"{self._ms.path}: column {name} has another name in the table that this one "
                "refers to. No data were changed.\nName other output columns, or make a deep copy."
            )

    def _remove_old_state(self, finished: bool = False) -> None:
        """Remove the logs of the jobs that no column is waiting for."""
        marks = self._state.marks
        kept = {m.job for n, m in marks.items() if not m.complete and n not in self._job.outputs}
        kept |= set() if finished else {self._job.id}
        for folder in self._log.path.parent.parent.glob("job-*"):
            if folder.name not in kept:
                shutil.rmtree(folder)

    @property
    def resumed(self) -> bool:
        """Whether the job carries on from an earlier run."""
        return self._state.resumed

    @property
    def earlier_weights(self) -> str | None:
        """The `MeasurementSet.weights` of an earlier run, if it has logged any piece."""
        return self._state.weights

    @property
    def has_overwritten(self) -> bool:
        """Whether the job has changed some piece of an input, so that it cannot start afresh."""
        return bool(self._job.in_place and self._state.written)

    @property
    def earlier_jobs(self) -> list[str]:
        """The other jobs that had changed visibilities in place when this one began."""
        applied = {k for name, m in self._state.marks.items() if name != "FLAG" for k in m.applied}
        return sorted(key for key in applied - {self._job.id} if key.startswith("job-"))

    def start_afresh(self) -> None:
        """Forget what earlier runs did, unless they have overwritten an input with it."""
        if not self._open or self.has_overwritten:
            return
        with writing(self._ms.path):
            self._log.clear()
            self._log_start()
        self._state = resume.ResumeState(self._state.marks)

    def holds(self, key: str) -> bool:
        return key in self._state.records

    def recall(self, key: str) -> dict[str, Any] | None:
        """Return what `remember` was given for a unit, in this run or an earlier one."""
        if not self.holds(key):
            return None
        _, entry = next(read_entries(self._log.path, self._state.records[key]))
        return {name[1:]: value for name, value in entry.items() if name.startswith(".")}

    def remember(self, key: str, record: Mapping[str, Any], pieces: Iterable[Piece] = ()) -> None:
        """Keep a unit's solution: a flat dict of arrays and JSON values.

        ``pieces`` are those that it comes from, unless it is one of the set's planned units.
        """
        if not self._job.outputs:
            return
        with writing(self._ms.path):
            for piece in self._ms.planned[key].pieces if key in self._ms.planned else pieces:
                self._log_inputs(piece)
            entry = {"kind": "record", "key": key} | {f".{n}": v for n, v in record.items()}
            self._state.records[key] = self._log.append(entry)

    def is_written(self, piece: Piece) -> bool:
        return piece.key in self._state.written

    def note_of(self, piece: Piece) -> dict[str, Any] | None:
        """Return the note that a piece was written with."""
        return self._state.written.get(piece.key)

    def _log_inputs(self, piece: Piece) -> None:
        if not self._open:
            raise ValueError("the ledger is not open")
        ms = self._ms
        digests = (ms.digests or {}).pop(piece.key, {})
        if piece.key in self._state.logged:
            return
        region = ms.region(piece)
        for name in (*ROW_COLUMNS, *self._job.inputs, ms.weight_column(piece)):
            if name not in digests:  # The piece was read elsewhere, or without this column.
                digests[name] = digest(ms.fetch(name, region))
        entry = {"kind": "read", "key": piece.key, "digests": digests}
        self._log.append(entry | resume.region_entry(region))
        self._state.logged.add(piece.key)

    def write(
        self,
        loaded: Loaded,
        values: Mapping[str, np.ndarray],
        note: dict[str, Any] | None = None,
        flag: np.ndarray | None = None,
        *,
        way_back: WayBack | None = None,
        restored: Entry | None = None,
    ) -> None:
        """Write a piece, once: a canonical array for each output column, and flags to add.

        ``way_back`` is for the recipe's column. ``restored`` is the entry of a step being undone.
        """
        piece, outputs = loaded.piece, self._job.outputs
        if not outputs:
            return
        values = {**values, "FLAG": flag} if flag is not None else values
        if self.is_written(piece) or not set(outputs) - {"FLAG"} <= set(values) <= set(outputs):
            raise ValueError(f"piece {piece.key} takes {list(outputs)}, once")
        entry = {"kind": "written", "key": piece.key, "note": note}
        with writing(self._ms.path):
            self._log_inputs(piece)
            if self._job.in_place:
                self._overwrite(loaded, values, entry, way_back, restored)
            else:
                self._log.append(entry | {"digests": self._put(loaded, values)})
                if time.monotonic() - self._flushed_s > _FLUSH_EVERY_S:
                    self._writer.flush()
                    self._flushed_s = time.monotonic()
        self._state.written[piece.key] = note

    def _put(self, loaded: Loaded, values: Mapping[str, np.ndarray]) -> dict[str, int]:
        """Write columns that are no inputs, and return their checksums.

        The system takes one write at a time for each file, but each column has a file of its own.
        """
        region = self._ms.region(loaded.piece)
        buffers = {name: self._ms.buffer(name, region) for name in values}

        def put(name: str) -> int:
            loaded.arrangement.store(values[name], buffers[name])
            self._writer.put(name, region, buffers[name])
            return digest(buffers[name])

        if math.prod(region.shape) < _LEAST_SIDE_BY_SIDE or not self._writer.go_directly(values):
            return {name: put(name) for name in values}
        buffers |= {name: np.empty_like(buffers[name]) for name in list(values)[1:]}
        return dict(zip(values, parallel_map(put, values), strict=True))

    def _overwrite(
        self,
        loaded: Loaded,
        values: Mapping[str, np.ndarray],
        entry: Entry,
        way_back: WayBack | None,
        restored: Entry | None,
    ) -> None:
        region = self._ms.region(loaded.piece)
        in_place = [name for name in self._job.in_place if name in values]
        undo = {"key": loaded.piece.key, "columns": in_place} | resume.region_entry(region)
        new: dict[str, np.ndarray] = {}
        kept: Entry = {}
        for name, canonical in values.items():
            new[name] = np.empty_like(self._ms.buffer(name, region))
            loaded.arrangement.store(canonical, new[name])
            if name not in in_place:
                continue
            old = self._ms.fetch(name, region).copy()
            if name == "FLAG":
                new[name] |= old
                kept |= steps.flags_entry(old, new[name])
            elif way_back:
                back = self._ms.buffer(name, region)
                loaded.arrangement.store(way_back[1], back)
                kept |= way_back[0] | steps.values_entry(old, new[name], back, loaded.flag)
            if restored:
                steps.restore(restored, name, new[name])
            undo |= {f"old {name}": old, f"new {name}": resume.low_bytes(new[name])}
        if kept and self._step:
            self._step.append(steps.piece_entry(loaded.piece) | kept)
            self._step.sync()
        self._undo.replace(undo)
        self._undo.sync()
        self._log.append(entry | {"digests": {name: digest(new[name]) for name in new}})
        self._log.sync()
        for name, stored in new.items():
            self._writer.put(name, region, stored)
        self._writer.flush(list(new))

    @property
    def log_folder(self) -> Path | None:
        """Where the job's log is, if it writes columns."""
        return resume.state_folder(self._ms, self._job.id) if self._job.outputs else None

    def finish(self, keep_log: bool = False) -> None:
        """Mark the columns as complete, and remove what was kept for resuming.

        With ``keep_log`` the job can still be resumed, until `forget_log` is called.
        """
        if not self._open:
            return

        def complete(shadow: Shadow) -> bool:
            for name in self._job.outputs:
                put_mark(shadow.table, name, self._mark(name, complete=True))
            return False

        self._open = False
        with writing(self._ms.path):
            self._writer.restructure(complete)
            self._log.close()
            self._undo.close()
            self._state.records.clear()
            self._remove_old_state(finished=not keep_log)


def forget_log(folder: Path | None) -> None:
    """Remove a log that `Ledger.finish` kept."""
    if folder is not None:
        with contextlib.suppress(OSError):  # A log that stays is harmless.
            (folder / resume.LOG).unlink()
            shutil.rmtree(folder)
        with contextlib.suppress(OSError):  # It may hold the state of another job.
            folder.parent.rmdir()
