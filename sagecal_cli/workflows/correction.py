"""Correcting for one direction, in the way that the options ask."""

import dataclasses
from collections.abc import Iterable
from typing import NoReturn

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.settings.correction import CorrectionSettings
from sagecal_cli.predict.corrupt import undo_gains


def correct(
    vis: np.ndarray,
    sampling: Sampling,
    gains: ChunkGains,
    direction: int,
    settings: CorrectionSettings,
    out: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:
    """Return the corrected visibilities, and how many samples became NaN; see `undo_gains`."""
    if settings.correct_phases:
        jones = gains.jones[:, :, :, [direction]]
        # The sign of a complex number is z/|z|. It keeps invalid gains NaN and dropped ones 0.
        gains, direction = dataclasses.replace(gains, jones=np.sign(jones) * np.eye(2)), 0
    return undo_gains(vis, sampling, gains, direction, out, settings.correct_ridge)


def invalid_flags(invalid: np.ndarray, columns: Iterable[np.ndarray]) -> np.ndarray:
    """Return what ``--flag-invalid`` adds: these (row, chan), and any value that is not finite."""
    flag = np.repeat(invalid[..., None], 4, axis=2)
    for vis in columns:
        flag |= ~np.isfinite(vis)
    return flag


def flag_advice(flagged: bool, in_place: bool) -> str:
    """Say what to do about spoilt samples. A job in place cannot be run again to flag them."""
    if flagged:
        return "They are flagged."
    return "Flag them before imaging." if in_place else "--flag-invalid flags them."


def refuse_loss(problem: str, lost: str) -> NoReturn:
    """Refuse a correction without gains that would overwrite column ``lost``, or set all FLAG."""
    harm = "--flag-invalid would flag all the data" if lost == "FLAG" else f"{lost} would be lost"
    raise InputError(
        f"{problem}, so it has no gains to correct with, and {harm}.\nGive --correct another "
        f"direction, or {'leave out --flag-invalid' if lost == 'FLAG' else 'write another column'}."
    )


def has_leakage(jones: np.ndarray, settings: CorrectionSettings) -> np.ndarray:
    """Return for each matrix whether correcting with it mixes the correlations."""
    leaks = (np.abs(jones[..., [0, 1], [1, 0]]) > 0).any(axis=-1)
    return np.asarray(leaks & (not settings.correct_phases))


def mixes_correlations(
    sampling: Sampling, gains: ChunkGains, direction: int, settings: CorrectionSettings
) -> np.ndarray:
    """Return bool (row, chan): whether correcting makes each correlation depend on the others."""
    leaks = has_leakage(gains.jones[:, :, :, direction], settings)
    by_set = leaks[gains.row_set, :, sampling.ant1] | leaks[gains.row_set, :, sampling.ant2]
    return np.asarray(by_set[:, gains.chan_set])
