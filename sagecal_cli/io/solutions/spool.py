"""Arrays that wait on the disk until a job's gains are saved."""

import contextlib
import math
import os
import tempfile
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from sagecal_cli.core.errors import SagecalError


class Spool:
    """A file without a name, which is gone when its last array is, or when the job is killed.

    It lies beside the solutions ``path``, since the system's temporary folder is often in memory.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._length = path, 0
        try:
            self.file = tempfile.TemporaryFile(dir=path.resolve().parent)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from error
        weakref.finalize(self, _close, self.file)

    def add(self, values: np.ndarray) -> "Spooled":
        start = self._length
        try:
            self.file.seek(start)
            self.file.write(np.ascontiguousarray(values).data)
            self.file.flush()
        except OSError as error:
            raise self._failure(error) from error
        self._length += values.nbytes
        return Spooled(self, start, values.shape, values.dtype)

    def _failure(self, error: OSError) -> SagecalError:
        return SagecalError(
            f"{self._path}: the gains could not be kept in its folder "
            f"({os.strerror(error.errno) if error.errno else error}).\n"
            "Check that the folder is writable and has room, and run the command again."
        )


@dataclass(frozen=True, eq=False)
class Spooled:
    """An array in a spool, which is read by slices of its first axis."""

    spool: Spool
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        values = np.empty((stop - start, *self.shape[1:]), self.dtype)
        self.spool.file.seek(self.offset + start * math.prod(self.shape[1:]) * values.itemsize)
        self.spool.file.readinto(values.data)
        return values


def _close(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # What a full disk left in the buffer is of no use now.
        file.close()
