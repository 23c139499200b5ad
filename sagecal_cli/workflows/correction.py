"""Correcting for one direction, in the way that the options ask."""

import dataclasses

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
