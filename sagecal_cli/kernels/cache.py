"""The disk cache of compiled kernels.

A file holds one kernel, for one signature and one type of processor: a line that says which, the
machine code, and a checksum. Its name has a hash of the source that it was made from, and not of
where that is installed. So any installations, releases and machines can share a folder, and no
file ever changes. A cache that is damaged, read-only or on a full disk costs a compilation at
most, and is no error.
"""

import contextlib
import fcntl
import functools
import hashlib
import json
import os
import re
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.kernels import processor
from sagecal_cli.kernels.loading import Entry, load
from sagecal_cli.kernels.signatures import Signature, signature_of

FOLDER_VARIABLE = "SAGECAL_CACHE"
_HERE = Path(__file__).parent
# The modules that shape all machine code, and those that shape none.
_TOOLS = [_HERE / "compiler.py"]
_NOT_COMPILED = {_HERE / "cache.py", _HERE / "runtime.py"}
_OWN_IMPORT = re.compile(rb"from sagecal_cli\.([\w.]+) import (\([^)]*\)|[\w ,]*)")
_DIGEST_BYTES = 32
# A task that has held a lock for longer than any kernel takes has been suspended.
_LONGEST_WAIT_S, _RETRY_S = 120.0, 0.05
# Machine code knows where Python and NumPy keep the fields of their objects.
_PLATFORM = (
    sys.platform,
    os.uname().machine,
    sys.implementation.cache_tag,
    sys.abiflags,
    np.__version__.partition(".")[0],
)

#: Every kernel that has been defined, by ``module:name``.
KERNELS: dict[str, "CachedKernel"] = {}
announcers: list[list[Callable[[], None]]] = []


class CachedKernel:
    """A kernel's ``entries`` in this process, and the ``signatures`` that they were made for."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.entries: list[Entry] = []
        self.signatures: list[Signature] = []
        self._function, self._lock = function, threading.Lock()
        self._name = f"{function.__module__}:{function.__name__}"
        self._source = Path(function.__code__.co_filename)
        self._stamp = _stamp(self._source, _read_once)
        KERNELS[self._name] = self

    def entry_for(self, arguments: tuple[Any, ...]) -> Entry:
        signature = signature_of(arguments)
        with self._lock:
            if signature not in self.signatures:
                self.entries.append(self._new_entry(signature))
                self.signatures.append(signature)
            return self.entries[self.signatures.index(signature)]

    def _new_entry(self, signature: Signature) -> Entry:
        if code := self.code_for(signature):
            with contextlib.suppress(NotImplementedError):  # It needs more than our loader does.
                return load(code)
        from sagecal_cli.kernels.compiler import through_numba

        return through_numba(self._function, _announce)

    def describe(self, signature: Signature) -> str:
        return f"{self._name} {json.dumps(signature)}"

    def file_name(self, signature: Signature) -> str:
        key = self._stamp, self._function.__code__.co_firstlineno, signature, _PLATFORM
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:20]
        name = f"{self._source.stem}.{self._function.__name__}"
        return f"{name}-{digest}.{processor.PROCESSOR}.kernel"

    def code_for(self, signature: Signature) -> bytes | None:
        """Return the machine code from the cache, or else compile and keep it.

        There is none if this Numba can only run the kernel itself.
        """
        name = self.file_name(signature)
        # The source does not say what a closure holds.
        for folder in () if self._function.__closure__ else folders():
            if code := read(folder / name):
                return code
            if is_writable(folder):
                return self.keep(signature, folder / name)
        return self._compile(signature)

    def keep(self, signature: Signature, path: Path) -> bytes | None:
        """Compile into this file, unless another task does so first. Return the machine code."""
        with _locked(path):
            if code := read(path):
                return code
            code = self._compile(signature)
            # After an upgrade under a running job, the code is of neither release.
            if code and self._stamp == _stamp(self._source, _read_source):
                _write(path, f"{self.describe(signature)}\n".encode() + code)
            return code

    def _compile(self, signature: Signature) -> bytes | None:
        from sagecal_cli.kernels import compiler

        if compiler.RUNS_THROUGH_NUMBA:
            return None
        _announce()
        return compiler.machine_code(self._function, signature)


def _announce() -> None:
    for pending in list(announcers):
        with contextlib.suppress(IndexError):
            pending.pop()()


def folders() -> Iterator[Path]:
    """Yield the folders to look in. The search ends at the first that can be written."""
    if chosen := os.environ.get(FOLDER_VARIABLE):
        yield Path(chosen)
    elif chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "sagecal-cli")
    else:
        yield _HERE / "__pycache__"
    with contextlib.suppress(RuntimeError):  # The user has no home.
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sagecal-cli")
    with contextlib.suppress(OSError):
        private = Path(tempfile.gettempdir(), f"sagecal-cli-kernels-{os.getuid()}")
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o022:
            yield private


def is_writable(folder: Path) -> bool:
    """Make the folder if need be, and say whether files can be put in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def read(path: Path) -> bytes | None:
    """Return the machine code in a file, if that is whole and has the name that it was given."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    content, digest = stored[:-_DIGEST_BYTES], stored[-_DIGEST_BYTES:]
    return content.partition(b"\n")[2] if digest == _digest(path, content) else None


def copy(source: Path, target: Path) -> None:
    """Copy a file to another folder, under the same name. A failure is no error."""
    with contextlib.suppress(OSError):
        _write(target, source.read_bytes()[:-_DIGEST_BYTES])


def _write(path: Path, content: bytes) -> None:
    partial = path.with_suffix(f".{os.urandom(6).hex()}.partial")
    with contextlib.suppress(OSError):
        try:
            partial.write_bytes(content + _digest(path, content))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Wait while another task compiles this file. Without locks, each task compiles for itself."""
    lock, deadline = path.with_suffix(".lock"), time.monotonic() + _LONGEST_WAIT_S
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            file = stack.enter_context(lock.open("ab"))
            while not _try_lock(file) and time.monotonic() < deadline:
                time.sleep(_RETRY_S)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


def _try_lock(file: Any) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _stamp(source: Path, read_source: Callable[[Path], tuple[bytes, list[Path]]]) -> bytes:
    """Return a hash of a module, of the compiler, and of all that those import from the package."""
    paths, digests = [source, *_TOOLS], []
    for path in paths:
        digest, imported = read_source(path)
        digests.append(digest)
        paths += [other for other in imported if other not in paths]
    return hashlib.sha256(b"".join(digests)).digest()


def _read_source(path: Path) -> tuple[bytes, list[Path]]:
    """Return a module's hash, and the modules of the package that it imports."""
    try:
        text = path.read_bytes()
    except OSError:  # Nothing can be known of it, so nothing that is cached fits.
        return os.urandom(_DIGEST_BYTES), []
    imported = []
    for module, listed in _OWN_IMPORT.findall(text):
        place = _HERE.parent.joinpath(*module.decode().split("."))
        if b"." in module:
            imported.append(place.with_suffix(".py"))
        else:
            names = re.findall(r"[(,]\s*(\w+)", f",{listed.decode()}")
            imported += [place / f"{name}.py" for name in names]
    paths = [other for other in dict.fromkeys(imported) if other not in _NOT_COMPILED]
    return hashlib.sha256(text).digest(), paths


_read_once = functools.cache(_read_source)
