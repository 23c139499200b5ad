"""A job's log, and working out from it, before the job writes, how far an earlier run came.

The log holds checksums of what the job read from each piece and of what it meant to write there.
They are compared with the Measurement Set as it is, so the log need not be trusted to be up to
date, and a change by any other program is noticed.
"""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from sagecal_cli.core.errors import AlreadyDoneError, InputError
from sagecal_cli.core.events import Notice, info, warning
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import observation_name
from sagecal_cli.io.ms.cells import ROW_COLUMNS, Region, open_table
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.metadata import KEYWORD, Mark, read_marks
from sagecal_cli.io.ms.read import digest
from sagecal_cli.io.ms.shadow import STATE_FOLDER

Entry = dict[str, Any]

_VERSION = 1
_ONE_WRITE_BYTES = 1 << 20
_FRAME = struct.Struct("<QI")
LOG, UNDO = "log", "undo"
_ALL_SLOTS = range(10**9)
#: The options that do nothing but add flags.
_FLAG_SWITCHES = ("flag_invalid", "flag_outliers")
#: What a band's plan says of the other bands and scans that happened to be given with it.
_COMPANY = ("band", "sub_bands", "penalty", "scans")
_FLAG_CHOICES = ((), _FLAG_SWITCHES[:1], _FLAG_SWITCHES[1:], _FLAG_SWITCHES)


def _encode(entry: Mapping[str, Any]) -> list[Any]:
    arrays = {name: value for name, value in entry.items() if isinstance(value, np.ndarray)}
    head = {
        "version": _VERSION,
        "values": {name: value for name, value in entry.items() if name not in arrays},
        "arrays": [(name, array.dtype.str, array.shape) for name, array in arrays.items()],
    }
    parts: list[Any] = [json.dumps(head, default=np.generic.item).encode() + b"\n"]
    parts += [array.ravel().view(np.uint8) for array in arrays.values()]
    crc = 0
    for part in parts:
        crc = zlib.crc32(part, crc)
    return [_FRAME.pack(sum(len(part) for part in parts), crc), *parts]


def _read_entry(file: BinaryIO) -> Entry | None:
    frame = file.read(_FRAME.size)
    size, crc = _FRAME.unpack(frame) if len(frame) == _FRAME.size else (0, 0)
    if not 0 < size <= os.fstat(file.fileno()).st_size - file.tell():
        return None
    body = file.read(size)
    if zlib.crc32(body) != crc:
        return None
    offset = body.index(b"\n") + 1
    head = json.loads(body[:offset])
    if head["version"] != _VERSION:
        raise InputError(
            f"{file.name} was written by a newer sagecal-cli.\nFinish the job with that version."
        )
    entry = head["values"]
    for name, kind, shape in head["arrays"]:
        array = np.frombuffer(body, kind, int(np.prod(shape)), offset)
        entry[name], offset = array.reshape(shape).copy(), offset + array.nbytes
    return entry


def read_entries(path: Path, offset: int = 0) -> Iterator[tuple[range, Entry]]:
    """Yield the entries from ``offset`` on, each with the bytes that it takes."""
    if path.exists():
        with path.open("rb") as file:
            file.seek(offset)
            while (entry := _read_entry(file)) is not None:
                place, offset = range(offset, file.tell()), file.tell()
                yield place, entry


class Journal:
    """A file of entries that are read back whole or not at all, open for adding from ``length``.

    An entry is a flat dict of arrays and JSON values. On disk it is its length and CRC-32, a line
    of JSON, and the arrays' bytes. Reading stops at the first entry that is cut short or damaged.
    """

    def __init__(self, path: Path, length: int = 0) -> None:
        self.path, self._length = path, length
        self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        os.ftruncate(self._descriptor, length)

    def append(self, entry: Mapping[str, Any]) -> int:
        """Add an entry and return its offset. After a failure the next one takes its place."""
        start = end = self._length
        parts = _encode(entry)
        if sum(len(part) for part in parts) < _ONE_WRITE_BYTES:
            parts = [b"".join(parts)]
        for part in parts:
            view = memoryview(part)
            while view:
                written = os.pwrite(self._descriptor, view, end)
                view, end = view[written:], end + written
        self._length = end
        return start

    def replace(self, entry: Mapping[str, Any]) -> None:
        """Make ``entry`` the first. A kill may leave neither it nor the one that was there."""
        self._length = 0
        self.append(entry)

    def clear(self) -> None:
        os.ftruncate(self._descriptor, 0)
        self._length = 0

    def sync(self) -> None:
        os.fdatasync(self._descriptor)

    def close(self) -> None:
        if self._descriptor >= 0:
            descriptor, self._descriptor = self._descriptor, -1
            os.close(descriptor)


class Trace(NamedTuple):
    """Work in place on one band, in terms that hold whichever table leads to its rows.

    ``what`` is an id of the work. It was done from ``start_ms`` to ``end_ms``, on all the rows of
    those times if it ``is_whole``. A reference table may have had only some.
    """

    what: str
    start_ms: int
    end_ms: int
    is_whole: bool

    @property
    def key(self) -> str:
        return f"trace-{self.what}:{self.start_ms}:{self.end_ms}:{self.is_whole:d}"

    @classmethod
    def of(cls, key: str) -> "Trace":
        what, start, end, is_whole = key.removeprefix("trace-").split(":")
        return cls(what, int(start), int(end), is_whole == "1")

    def repeats(self, other: "Trace") -> bool:
        """Say whether both do the same to some row. Two references may hold other baselines."""
        overlap = self.start_ms <= other.end_ms and other.start_ms <= self.end_ms
        return self.what == other.what and overlap and (self.is_whole or other.is_whole)


@dataclass(frozen=True)
class JobIdentity:
    """What a job is known by. ``outputs`` gives casacore's type for each column.

    ``inputs`` include FLAG.

    Attributes
    ----------
    work : for each column that it changes in place, an id of what it does to each band. Jobs that
        differ in their other columns or bands share these.
    former_ids : those under which release 0.1.0 may have done the same, perhaps with other flags.
    was_misread : whether that release read its sky otherwise, so that its ids are not known.
    slots : the time slots that it is limited to, if any. They end the ids of its ``work``.
    traces : its ``work`` again, as a job through another table or with other sets would know it.
    """

    id: str
    inputs: tuple[str, ...]
    outputs: Mapping[str, str]
    work: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    former_ids: tuple[str, ...] = ()
    was_misread: bool = False
    slots: range | None = None
    traces: Mapping[str, list[Trace]] = field(default_factory=dict)

    @property
    def in_place(self) -> list[str]:
        return [name for name in self.outputs if name in self.inputs]


@dataclass
class ResumeState:
    """How far earlier runs of a job came.

    Attributes
    ----------
    marks : of all the Measurement Set's columns, before the job starts.
    log_bytes : how much of the log is kept.
    records : the offset in the log of each unit's record.
    logged : the pieces whose inputs the log has checksums of.
    weights : the `MeasurementSet.weights` that those pieces were read with.
    written : the note of each piece that is wholly written.
    undo : what to put back into a piece that is partly overwritten.
    """

    marks: dict[str, Mark]
    resumed: bool = False
    log_bytes: int = 0
    records: dict[str, int] = field(default_factory=dict)
    logged: set[str] = field(default_factory=set)
    weights: str | None = None
    written: dict[str, Any] = field(default_factory=dict)
    undo: list[Entry] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)


def identify(
    ms: MeasurementSet,
    fingerprint: Mapping[str, Any],
    inputs: Iterable[str],
    outputs: Mapping[str, str],
    former: Iterable[Mapping[str, Any]] = (),
    observations: Sequence[Observation] = (),
) -> JobIdentity:
    """Name a job after its fingerprint and what the subtables say, but not after any path.

    One that release 0.1.0 began, under one of the ``former`` fingerprints, keeps that name.
    """
    inputs = tuple(dict.fromkeys([*inputs, "FLAG"]))
    if not outputs:
        return JobIdentity("", inputs, outputs)
    data = description(ms)

    def named(prefix: str, *settings: Any) -> str:
        text = json.dumps(settings, sort_keys=True, default=str)
        return f"{prefix}-{hashlib.sha256(text.encode() + data).hexdigest()[:20]}"

    name, former_ids, was_misread = named("job", fingerprint, inputs, outputs), [], False
    plans = fingerprint.get("columns", {})
    slots = range(*fingerprint["slots"]) if "slots" in fingerprint else None
    work = {
        column: {
            band: _on_slots(named("work", band, plan), slots)
            for band, plan in plans[column].items()
        }
        for column in plans.keys() & set(inputs) - {"FLAG"}
    }
    is_whole = not ms.backing.references
    traces = {
        column: [_trace(each, plans[column][band_name(each)], is_whole) for each in observations]
        for column in work
    }
    marks, unflagged = marks_of(ms), {n: kind for n, kind in outputs.items() if n != "FLAG"}
    begun = {m.job for m in marks.values() if not m.complete or state_folder(ms, m.job).exists()}
    for spelt in former if begun or any(mark.applied for mark in marks.values()) else ():
        was_misread = "misread" in spelt
        for other, written in _with_other_outputs(spelt, unflagged):
            former_ids.append(named("job", other, inputs, written))
            if other == spelt and former_ids[-1] in begun and not slots:
                name = former_ids[-1]
    return JobIdentity(name, inputs, outputs, work, tuple(former_ids), was_misread, slots, traces)


def band_name(observation: Observation) -> str:
    return f"field {observation.field_id}, window {observation.spw_id}"


def _trace(observation: Observation, plan: Mapping[str, Any], is_whole: bool) -> Trace:
    def alone(plan: Mapping[str, Any]) -> dict[str, Any]:
        own = {key: value for key, value in plan.items() if key not in _COMPANY}
        own["blocks"] = [count for count in plan.get("blocks", ()) if count]
        return own | {"steps": list(map(alone, plan.get("steps", ())))}

    text = json.dumps([band_name(observation), alone(plan)], sort_keys=True, default=str)
    start_ms, end_ms = (round(1000 * time_s) for time_s in observation.slot_time_s[[0, -1]])
    return Trace(hashlib.sha256(text.encode()).hexdigest()[:20], start_ms, end_ms, is_whole)


def _on_slots(work: str, slots: range | None) -> str:
    return f"{work}@{slots.start}:{slots.stop}" if slots else work


def _slots_of(work: str) -> tuple[str, range]:
    """Take the id of some work apart, into what was done and to which time slots."""
    what, _, slots = work.partition("@")
    return what, range(*map(int, slots.split(":"))) if slots else _ALL_SLOTS


def _shared_slots(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def work_outside(applied: Iterable[str], slots: range | None) -> tuple[str, ...]:
    """Return what is left of the work in place on a column, once ``slots`` are written afresh."""
    if not slots:
        return ()
    return tuple(
        _on_slots(what, left)
        for what, own in (_slots_of(key) for key in applied if key.startswith("work-"))
        for side in (range(slots.start), range(slots.stop, _ALL_SLOTS.stop))
        if (left := _shared_slots(own, side))
    )


def _with_other_outputs(
    spelt: Mapping[str, Any], outputs: dict[str, str]
) -> Iterator[tuple[dict[str, Any], dict[str, str]]]:
    """Yield a job of 0.1.0 and its outputs, with and without flags and a default second column."""
    plain = {key: value for key, value in spelt.items() if key not in _FLAG_SWITCHES}
    ways = [(plain, outputs)]
    for key, column in ("residual_column", "RESIDUAL_DATA"), ("corrected_column", "CORRECTED_DATA"):
        if plain.get(key) == "none" and column not in outputs:
            ways.append(
                ({k: v for k, v in plain.items() if k != key}, outputs | {column: "complex"})
            )
        elif key not in plain and column in outputs:
            ways.append((plain | {key: "none"}, {n: k for n, k in outputs.items() if n != column}))
    for options, columns in ways:
        for on in _FLAG_CHOICES:
            yield options | dict.fromkeys(on, True), columns | ({"FLAG": "boolean"} if on else {})


def description(ms: MeasurementSet) -> bytes:
    """Return what tells these data from others, wherever they lie. Every job's id depends on it."""
    stations, groups = ms.subtables.stations, ms.index.groups
    text, arrays = f" {stations.names} {list(groups)}", [stations.position_m, ms.backing.runs]
    for (field_id, number), stamps in groups.items():
        window = ms.subtables.description(number)
        row = ms.subtables.fields[field_id]
        text += (
            f"Field(name={row.name!r}, direction_rad={row.direction_rad!r}, frame={row.frame!r}, "
            f"motion={row.motion!r}) {window.correlations}"
        )
        arrays += [window.freq_hz, window.width_hz, window.chan_order]
        arrays += [stamps.time_s, stamps.row_count]
    return text.encode() + b"".join(array.tobytes() for array in arrays)


def state_folder(ms: MeasurementSet, job_id: str) -> Path:
    return ms.backing.paths[0] / STATE_FOLDER / job_id


def region_entry(region: Region) -> Entry:
    return {"rows": region.rows, "channels": region.channels, "shape": region.cell_shape}


def region_of(entry: Entry) -> Region:
    return Region(entry["rows"], entry["channels"], tuple(entry["shape"]))


def marks_of(ms: MeasurementSet) -> dict[str, Mark]:
    """Return the columns' marks. Of plain tables that disagree, all work counts, and unfinished."""
    marks: dict[str, Mark] = {}
    for own in marks_by_part(ms):
        for name, mark in own.items():
            before = marks.get(name, mark)
            applied = tuple(dict.fromkeys(before.applied + mark.applied))
            marks[name] = dataclasses.replace(mark if before.complete else before, applied=applied)
    return marks


def marks_by_part(ms: MeasurementSet) -> list[dict[str, Mark]]:
    """Return the marks of each plain table behind a Measurement Set."""
    found = []
    for path in ms.table.partnames(True):
        with open_table(path) as table:
            found.append(read_marks(table))
    return found


def assess(ms: MeasurementSet, job: JobIdentity, redo: bool, compare: bool) -> ResumeState:
    """Decide whether a job resumes, starts afresh or is refused. Nothing is written.

    Without ``compare``, the job's own log is not looked at.
    """
    marks = marks_of(ms)
    unfinished = {name: mark for name, mark in marks.items() if not mark.complete}
    state = ResumeState(marks)
    ours = [mark for name, mark in marks.items() if mark.job == job.id and name in job.outputs]
    log_was_kept = len(ours) == len(job.outputs) > 0 and (state_folder(ms, job.id) / LOG).exists()
    if any(not mark.complete for mark in ours) or (log_was_kept and not redo):
        state = _compare(ms, job, marks, redo) if compare else state
    else:
        _check_finished(ms, job, state, redo)
    if job.slots:
        state.notices += _other_times(ms, job, job.slots)
    for name, mark in unfinished.items():
        concerned = name in job.inputs or (mark.in_place and name in job.outputs)
        if mark.job == job.id:
            continue
        if not concerned:
            if name in job.outputs and (ms.is_partly_planned or job.slots):
                text = f"{ms.path}: an unfinished job left column {name} half written, and it"
                text += " stays so outside the chosen fields, windows and times."
                state.notices.append(warning("half-written", text, ms=str(ms.path), column=name))
            continue
        folder = state_folder(ms, mark.job)
        if mark.in_place and _untouched(folder):
            continue
        how = "half overwritten in place" if mark.in_place else "half written"
        problem = f"{ms.path}: column {name} is {how} by an unfinished job with other settings"
        remedy = "Run that job's command again to finish it"
        _object(state, problem, remedy + ", or sagecal-cli undo" * mark.in_place, redo)
        if name in job.outputs:
            entries = _undo_entries(ms, folder)
            state.undo += [e | {"columns": [name]} for e in entries if name in e["columns"]]
    return state


def _other_times(ms: MeasurementSet, job: JobIdentity, slots: range) -> Iterator[Notice]:
    """Say what the rows that ``--times`` leaves out will hold."""
    place = {"ms": str(ms.path), "slots": [slots.start, slots.stop]}
    text = f"{ms.path}: only the time slots {slots.start}:{slots.stop} are written."
    if new := [name for name in job.outputs if name not in ms.table.colnames()]:
        text += f" At other times {' and '.join(new)} will hold zeros, until a job fills them."
        yield warning("other-times-zero", text, columns=new, **place)
    else:
        yield info("other-times-kept", f"{text} The other rows stay as they are.", **place)


def _object(
    state: ResumeState, problem: str, remedy: str, redo: bool, error: type[InputError] = InputError
) -> None:
    if not redo:
        raise error(
            f"{problem}.\n{remedy}, or give --redo to work on the column as it stands, "
            "knowing that what is done to it already will be done again."
        )
    state.notices.append(warning("redone", f"{problem}. With --redo it is taken as it stands."))


def _check_finished(ms: MeasurementSet, job: JobIdentity, state: ResumeState, redo: bool) -> None:
    for name in job.in_place:
        applied = state.marks[name].applied if name in state.marks else ()
        if name == "FLAG":  # Adding the same flags again changes nothing.
            continue
        work = job.work.get(name, {})
        slots = job.slots or _ALL_SLOTS
        earlier = [_slots_of(key) for key in applied if key.startswith("work-")]
        repeated = [
            (band, shared)
            for what, own in earlier
            for band, key in work.items()
            if what == _slots_of(key)[0] and (shared := _shared_slots(own, slots))
        ]
        done = list(dict.fromkeys(band for band, shared in repeated if shared == slots))
        problem = f"{ms.path}: this job has already run to its end on column {name}, in place"
        if {job.id, *job.former_ids} & set(applied) or 0 < len(done) == len(work):
            problem += (
                "" if job.id in applied else ", perhaps with other options for flags or outputs"
            )
            _object(state, problem, "Use the result as it is", redo, AlreadyDoneError)
            return
        if spans := [shared for _, shared in repeated if shared != slots]:
            ends = sorted({(span.start, span.stop) for span in spans})
            texts = (f"{a}:{b if b < _ALL_SLOTS.stop else ''}" for a, b in ends)
            problem += f", for the time slots {', '.join(texts)}"
            _object(state, problem, "Choose the rest with --times", redo)
            return
        if done:
            remedy = "Choose the rest with --field and --spw"
            _object(state, f"{problem}, for {'; '.join(done)}", remedy, redo)
            return
        traces = [Trace.of(key) for key in applied if key.startswith("trace-")]
        if any(own.repeats(each) for own in job.traces.get(name, ()) for each in traces):
            problem += ", through another table or together with other Measurement Sets"
            _object(state, problem, "Leave this set out, or undo that job first", redo)
            return
        # Release 0.1.0 recorded its jobs without their work.
        if job.was_misread and applied and applied[0].startswith("job-"):
            problem = (
                f"{ms.path}: release 0.1.0 has changed column {name} in place, perhaps with this "
                "very job, for it misread the catalogue or the regions in the way noted above"
            )
            _object(state, problem, "Use the result as it is", redo)
            return
        is_elsewhere = earlier and not any(_shared_slots(own, slots) for _, own in earlier)
        is_elsewhere = is_elsewhere and not applied[0].startswith("job-")
        if (earlier or any(key.startswith("job-") for key in applied)) and not is_elsewhere:
            text = f"{ms.path}: another job has already changed column {name} in place."
            text += " This one starts from its result."
            state.notices.append(warning("changed-in-place", text, ms=str(ms.path), column=name))


def _untouched(folder: Path) -> bool:
    """Whether a job's log shows that it had not begun to write."""
    entries = read_entries(folder / LOG)
    return (folder / LOG).exists() and not any(entry["kind"] == "written" for _, entry in entries)


def _compare(
    ms: MeasurementSet, job: JobIdentity, marks: dict[str, Mark], redo: bool
) -> ResumeState:
    folder = state_folder(ms, job.id)
    state = ResumeState(marks, resumed=True)
    read, written = {}, {}
    for place, entry in read_entries(folder / LOG):
        state.log_bytes = place.stop
        if entry["kind"] == "record":
            state.records[entry["key"]] = place.start
        elif entry["kind"] == "read":
            read[entry["key"]] = entry
        elif entry["kind"] == "written":
            written[entry["key"]] = entry
    state.logged = set(read)
    for entry in itertools.islice(read.values(), 1):
        for name in entry["digests"].keys() - {*ROW_COLUMNS, *job.inputs}:
            is_standard = name in ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM")
            state.weights = name.removesuffix("_SPECTRUM") if is_standard else name
    undo = {entry["key"]: entry for entry in _undo_entries(ms, folder)}
    changed = _planned_otherwise(ms, read)
    overwritten = False
    if not state.log_bytes:
        changed, overwritten = f"its folder {STATE_FOLDER}", True
    for key, entry in read.items():
        differing = _differing(ms, region_of(entry), entry["digests"])
        done = key in written and not _differing(ms, region_of(entry), written[key]["digests"])
        touched = [name for name in differing if name in job.in_place]
        if done:
            state.written[key] = written[key]["note"]
        elif touched and key in undo:
            state.undo.append(undo[key])
        overwritten |= bool(touched) and key in written
        if done or key in undo:
            differing = [name for name in differing if name not in touched]
        if differing:
            changed = changed or f"column {differing[0]}"
            if overwritten or not job.in_place:
                break
    if not changed:
        return state
    fresh = ResumeState(marks, undo=list(undo.values()))
    problem = f"{ms.path}: {changed} has changed since this job was interrupted"
    if overwritten and job.in_place:
        problem += f", and column {job.in_place[0]} is half overwritten in place"
        remedy = f"Run sagecal-cli undo, or restore the column and remove its keyword {KEYWORD}"
        _object(fresh, problem, remedy, redo)
    else:
        text = f"{problem}, so it starts afresh."
        fresh.notices.append(info("starting-afresh", text, ms=str(ms.path), changed=changed))
    return fresh


def _planned_otherwise(ms: MeasurementSet, read: Mapping[str, Entry]) -> str:
    """Notice if the data are cut into other pieces than they were, as by another version."""
    pieces = {piece.key: piece for piece in ms.pieces}
    observations = set(map(observation_name, pieces))
    for key, entry in read.items():
        planned = observation_name(key) in observations
        if planned and (
            key not in pieces or ms.region(pieces[key]).shape != region_of(entry).shape
        ):
            return "the plan"
    return ""


def _differing(ms: MeasurementSet, region: Region, digests: Mapping[str, int]) -> list[str]:
    """Return the columns whose cells no longer have these checksums."""
    differing = list(digests)
    for name, value in digests.items():
        with contextlib.suppress(InputError):  # The column is gone, or has lost its cells.
            if digest(ms.fetch(name, region)) == value:
                differing.remove(name)
    return differing


def low_bytes(values: np.ndarray) -> np.ndarray:
    """Return the least significant byte of each four: enough to recognise values by."""
    return values.reshape(-1).view(np.uint8)[::4].copy()


def _undo_entries(ms: MeasurementSet, folder: Path) -> list[Entry]:
    """Return the last piece's old values, if the piece holds only a mix of old and new ones."""
    for _, entry in read_entries(folder / UNDO):
        for name in entry["columns"]:
            if name not in ms.table.colnames():
                return []
            now = low_bytes(ms.fetch(name, region_of(entry)))
            if ((now != low_bytes(entry[f"old {name}"])) & (now != entry[f"new {name}"])).any():
                return []
        return [entry]
    return []


def data_digest(ms: MeasurementSet) -> str:
    return hashlib.sha256(description(ms)).hexdigest()[:20]
