"""Gains with both an amplitude and a phase: the paper's eq. 20, and its simpler forms."""

from sagecal_cli.gains.model import DIAGONAL, FULL, SCALAR, GainModel

FULL_JONES = GainModel(FULL)
EACH_FEED = GainModel(DIAGONAL)
BOTH_FEEDS = GainModel(SCALAR)
