"""Gains that only turn the phase, as the ionosphere and the clocks do."""

from sagecal_cli.gains.model import DIAGONAL, SCALAR, GainModel

EACH_FEED = GainModel(DIAGONAL, unit_modulus=True)
BOTH_FEEDS = GainModel(SCALAR, unit_modulus=True)
