"""Checks, before any work, that the files a job will write can be written and harm nothing."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from sagecal_cli.core.errors import AlreadyDoneError, InputError, SagecalError
from sagecal_cli.core.events import Listener, warning
from sagecal_cli.core.text import listing

T = TypeVar("T")
PathOrPaths = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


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


def check_output_files(outputs: Iterable[tuple[str, Path]], inputs: Iterable[Path | None]) -> None:
    """Refuse outputs that cannot be written, or that would replace an input or each other.

    ``outputs`` pairs each path with the flag that sets it.
    """
    protected = {_identity(path): path for path in inputs if path is not None}
    claimed: dict[object, str] = {}
    for flag, path in outputs:
        target = path.resolve()
        identity = _identity(target)
        if identity in protected:
            problem = f"this would overwrite the input {protected[identity]}"
        elif identity in claimed:
            problem = f"{claimed[identity]} writes this file too"
        else:
            problem = _obstacle(target)
        if problem:
            raise InputError(f"{path}: {problem}.\nGive {flag} another name.")
        claimed[identity] = flag


def _obstacle(target: Path) -> str:
    folder = target.parent
    if not folder.is_dir():
        return f"the folder {folder} does not exist"
    if len(os.fsencode(target.name)) > 240:
        return "the name is too long"
    if target.exists() and not target.is_file():
        return "this is a folder or a device, not a file"
    if not os.access(folder, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        return "this place is not writable"
    if target.name.startswith("table.") and (folder / "table.dat").exists():
        return "this name belongs to the table that it lies in"
    return ""


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return status.st_dev, status.st_ino
