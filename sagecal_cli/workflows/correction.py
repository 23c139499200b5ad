"""Correcting for one direction, in the way that the options ask."""

import dataclasses
from collections.abc import Iterable
from typing import NoReturn

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.gains.corrupt import inverses, undo_gains
from sagecal_cli.options.correction import CorrectionSettings
from sagecal_cli.workflows.in_place import refuse_loss


def correct(
    vis: np.ndarray,
    sampling: Sampling,
    gains: ChunkGains,
    direction: int,
    settings: CorrectionSettings,
    out: np.ndarray | None = None,
) -> tuple[np.ndarray, int]:
    """Return the corrected visibilities, and how many samples became NaN; see `undo_gains`."""
    own = _of_direction(gains, direction, settings)
    return undo_gains(vis, sampling, own, 0, out, settings.correct_ridge)


def inverse_gains(gains: ChunkGains, direction: int, settings: CorrectionSettings) -> ChunkGains:
    """Return what `correct` multiplies by, as gains of one direction; NaN where it cannot."""
    jones = _of_direction(gains, direction, settings).jones
    inverse = inverses(jones, settings.correct_ridge).reshape(jones.shape)
    return dataclasses.replace(gains, jones=inverse)


def _of_direction(gains: ChunkGains, direction: int, settings: CorrectionSettings) -> ChunkGains:
    jones = gains.jones[:, :, :, [direction]]
    if settings.correct_phases:
        # The sign of a complex number is z/|z|. It keeps invalid gains NaN and dropped ones 0.
        jones = np.sign(jones) * np.eye(2)
    return dataclasses.replace(gains, jones=jones)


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


def refuse_correction(problem: str, spoilt: str) -> NoReturn:
    """Refuse a correction without gains that would spoil a column in place, or set all FLAG."""
    harm, remedy = f"{spoilt} would be spoilt", "write another column"
    if spoilt == "FLAG":
        harm, remedy = "--flag-invalid would flag all the data", "leave out --flag-invalid"
    refuse_loss(
        f"{problem}, so it has no gains to correct with, and {harm}",
        f"Give --correct another direction, or {remedy}",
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
