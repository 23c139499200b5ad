"""Keeps the gains of earlier jobs from being lost under a new file of the same name.

A calibration records its job in its file (`io.solutions.files.recorded_job`):

- "in_place": the column that it changed in place, or None, and "ms": the set's name.
- "after": the ids of the jobs that had changed the set in place before.
- "bands": the field and window of each band that it solved.
- "gains": a digest, by which a rerun knows the file that it has saved already.
"""

import contextlib
import fcntl
import hashlib
import itertools
import os
import shlex
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Notice, info
from sagecal_cli.io.ms.cells import open_table
from sagecal_cli.io.ms.metadata import history_commands, read_marks
from sagecal_cli.io.output_files import atomic_path
from sagecal_cli.io.solutions.files import recorded_job, tagged_path

_OUTPUT_FLAGS = ("--residual-column", "--corrected-column", "--output-column")


def changed_in_place(path: Path) -> str:
    """Return the column that a file's gains changed in place, as it or a set beside it says."""
    job = recorded_job(path)
    if job.get("in_place"):
        return f"column {job['in_place']} of {job.get('ms')}"
    for table in sorted(path.parent.glob("*/HISTORY")):
        with contextlib.suppress(InputError, RuntimeError, OSError, ValueError):  # Not our set.
            if column := _column_changed_with(table.parent, path.name):
                return f"column {column} of {table.parent}"
    return ""


def _column_changed_with(ms_path: Path, name: str) -> str | None:
    """Release 0.1.0 marked no gains, and ``predict`` and ``apply`` do not write to theirs."""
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
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # Some network file systems lock no folder.
            descriptor = os.open(path.resolve().parent, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        if path.is_file() and path.stat().st_size and (earlier := recorded_job(path)) != job:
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


def _keep_if_needed(
    path: Path,
    earlier: Mapping[str, Any],
    job: Mapping[str, Any],
    is_partial: bool,
    listener: Listener,
) -> None:
    may_be = {*job["after"]} - {*earlier.get("after", ())} or (not earlier and job["in_place"])
    if (earlier.get("in_place") or not earlier) and (column := changed_in_place(path)):
        why = f"holds the gains that changed {column} in place"
    elif may_be:
        why = "may hold the gains of an earlier job in place"
    elif is_partial and not earlier:
        why = "may hold the gains of other fields or windows"
    else:
        return
    with path.open("rb") as file:
        copy = path.with_stem(
            f"{path.stem}.job-{hashlib.file_digest(file, 'sha256').hexdigest()[:8]}"
        )
    _copy(path, copy)
    text, values = f"{path} {why}, so it is kept as {copy}", {"file": str(path), "kept": str(copy)}
    listener(Notice("warning" if earlier.get("in_place") else "info", text, "gains-kept", values))


def _copy(path: Path, target: Path) -> None:
    with atomic_path(target) as temporary:
        shutil.copy2(path, temporary)
