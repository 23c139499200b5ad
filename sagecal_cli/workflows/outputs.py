"""Checks, before any work, that the files a job will write can be written and harm nothing."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from sagecal_cli.core.errors import AlreadyDoneError, InputError, SagecalError
from sagecal_cli.core.events import Listener, listing, warning
from sagecal_cli.io import output_files as kinds

T = TypeVar("T")
AnyPath = str | os.PathLike[str]
PathOrPaths = AnyPath | Iterable[AnyPath]
#: The flag that names a file, its path if it is asked for, and its kind, from `io.output_files`.
Output = tuple[str, Path | None, str]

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


def unless_done(paths: Sequence[Path], check: Callable[[Path], T], listener: Listener) -> list[T]:
    """Check each Measurement Set, and leave out those that the job has finished in place.

    A job that was interrupted between two of them so carries on. One with none left is refused.
    """
    checked, done = [], []
    for path in paths:
        try:
            checked.append(check(path))
        except AlreadyDoneError as error:
            done.append((path, error))
    if not checked:
        raise done[0][1]
    for path, _ in done:
        text = f"{path} is left out: this job has finished it, in place."
        listener(warning("already-done", text, ms=str(path)))
    return checked


@contextlib.contextmanager
def unfinished_once_begun(begun: Callable[[], Sequence[str]]) -> Iterator[None]:
    """An InputError promises that nothing was written, so after that it becomes a SagecalError.

    ``begun`` returns the Measurement Sets that may have been written to.
    """
    try:
        yield
    except InputError as error:
        if not (paths := begun()):
            raise
        raise SagecalError(
            f"{error}\nThe job may already have written to {listing(paths, 3)}. Once this "
            "is mended, the same command carries on."
        ) from error


def for_ms(template: Path, ms_path: Path) -> Path:
    """Put the name of a Measurement Set, without its folder, in the place of ``{ms}``."""
    return Path(str(template).replace("{ms}", Path(os.path.normpath(ms_path.absolute())).name))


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
        if not problem and kind == kinds.SOLUTIONS and flag != "--solutions":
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
    from sagecal_cli.workflows.earlier_gains import changed_in_place  # It loads casacore.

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
