"""Files that appear whole or not at all."""

import contextlib
import os
import re
import shutil
import zlib
from collections.abc import Iterator
from pathlib import Path

from sagecal_cli.core.errors import SagecalError


@contextlib.contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside ``path``, and move what was written there into place."""
    target = path.resolve()
    temporary = temporary_beside(target)
    try:
        yield temporary
        sync(temporary)
        temporary.replace(target)
        sync(target.parent)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise SagecalError(
            f"{path}: could not be written ({reason}).\n"
            "Check that its folder exists, is writable and has room, and run the command again."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink(missing_ok=True)


def temporary_beside(path: Path) -> Path:
    """Return a hidden name that no other job uses, and clear what killed jobs left for ``path``.

    The name holds the machine and the process, so that only the files of dead ones are removed.
    """
    place = zlib.crc32(os.fsencode(f"{os.uname().nodename} {path.name}"))
    start = f".{path.stem[:32]}.partial-{place:08x}-"
    with contextlib.suppress(OSError):
        for name in os.listdir(path.parent):  # noqa: PTH208 (far quicker in a large folder)
            process = name.startswith(start) and re.match(r"\d+", name[len(start) :])
            if process and not Path("/proc", process[0]).exists():
                left = path.with_name(name)
                shutil.rmtree(left) if left.is_dir() else left.unlink()
    return path.with_name(f"{start}{os.getpid()}-{os.urandom(4).hex()}{path.suffix[:16]}")


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of files, is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
