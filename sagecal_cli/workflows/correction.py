"""Correcting for one direction, in the way that the options ask."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from sagecal_cli.core.chunk import Sampling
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


def mixes_correlations(
    sampling: Sampling, gains: ChunkGains, direction: int, settings: CorrectionSettings
) -> np.ndarray:
    """Return bool (row, chan): whether correcting makes each correlation depend on the others."""
    leakage = gains.jones[:, :, :, direction, [0, 1], [1, 0]]
    leaks = (np.abs(leakage) > 0).any(axis=3) & (not settings.correct_phases)
    by_set = leaks[gains.row_set, :, sampling.ant1] | leaks[gains.row_set, :, sampling.ant2]
    return np.asarray(by_set[:, gains.chan_set])
