"""Gains together with what a file says about them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.gains import Gains

#: The version of what this package adds to H5parm and to SAGECal's text.
FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class StoredGains(Gains):
    """Gains that were read from a file, or are about to be written to one.

    Attributes
    ----------
    mode : the form of the matrices, as in ``--mode``.
    interval_s, bandwidth_hz : the length of a whole interval and the width of the whole band.
        None where the file does not say; infinite where the gains hold everywhere.
    subintervals : for each direction, how many gains it has within an interval.
    nominal : which of "times", "stations" and "directions" are made up, because the file has
        none and nothing was given to take them from.
    doubts : sentences on how the file disagrees with the observation that it was read for.
    """

    mode: str
    interval_s: float | None
    bandwidth_hz: float | None
    subintervals: tuple[int, ...]
    nominal: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def is_valid(jones: np.ndarray) -> np.ndarray:
    """Return, for each matrix, whether all of it is finite."""
    return np.asarray(np.isfinite(jones).all(axis=(-2, -1)))


def check_version(path: Path, version: object) -> None:
    """Refuse a file that a later release wrote in a form that this one may misread."""
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise InputError(
            f"{path}: its format has version {version}, and this sagecal-cli reads up to version "
            f"{FORMAT_VERSION}.\nUpgrade sagecal-cli."
        )
