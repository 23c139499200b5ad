"""A file of gains that is asked for some times and frequencies at once, and not read whole."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from sagecal_cli.core.events import Extent
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.known import Elements, joint_sets
from sagecal_cli.gains.lookup import nearest
from sagecal_cli.io.output_files import HDF5_SIGNATURE
from sagecal_cli.io.solutions.files import read_solutions
from sagecal_cli.io.solutions.stored import StoredGains
from sagecal_cli.sky.model import Sky


class Opened(Protocol):
    """A file's gains, for its own stations and directions. ``stored`` may lack their values."""

    @property
    def stored(self) -> StoredGains: ...

    def at(self, time_s: np.ndarray, freq_hz: np.ndarray) -> Elements:
        """Return the gains of rows and channels that have these times and frequencies."""

    def matrices(
        self, time_s: np.ndarray, freq_hz: np.ndarray, directions: np.ndarray
    ) -> np.ndarray:
        """Return the nearest gains of some of its directions, (time, freq, ant, dir, 2, 2)."""


@dataclass(frozen=True, eq=False)
class _Text:
    """SAGECal's text, which can only be read whole."""

    stored: StoredGains

    def at(self, time_s: np.ndarray, freq_hz: np.ndarray) -> Elements:
        times, freqs = nearest(self.stored.time_s, time_s), nearest(self.stored.freq_hz, freq_hz)
        (rows, row_set), (chans, chan_set) = (joint_sets([n], len(n)) for n in (times, freqs))
        jones = self.stored.jones[times[rows, None], freqs[chans]]
        return Elements(jones.reshape(*jones.shape[:4], 4), row_set, chan_set)

    def matrices(
        self, time_s: np.ndarray, freq_hz: np.ndarray, directions: np.ndarray
    ) -> np.ndarray:
        times, freqs = nearest(self.stored.time_s, time_s), nearest(self.stored.freq_hz, freq_hz)
        return np.asarray(self.stored.jones[times[:, None], freqs].take(directions, axis=3))


def open_solutions(
    path: Path,
    *,
    observation: Observation | None = None,
    sky: Sky | None = None,
    interval: Extent | None = None,
    tables: Sequence[str] | None = None,
    anywhere: bool = False,
    at_one_frequency: bool = False,
) -> Opened:
    """Open a file; `read_solutions` describes the arguments.

    With ``at_one_frequency``, tables such as TEC are taken in the middle of their band, and need
    no observation.
    """
    if is_h5parm(path):
        from sagecal_cli.io.solutions.h5parm_read import H5parmRanges

        return H5parmRanges.open(path, observation, tables, anywhere, at_one_frequency)
    return _Text(
        read_solutions(path, observation=observation, sky=sky, interval=interval, tables=tables)
    )


def is_h5parm(path: Path) -> bool:
    """A file that cannot be opened is left to the reader of text, which says why."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
    return False
