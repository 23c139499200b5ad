"""Gains that only scale the signal, as the receivers and the beam do."""

from sagecal_cli.gains.model import DIAGONAL, SCALAR, GainModel

# A negative gain would be a phase, and a gain of 0 marks a direction that was dropped.
_LEAST = 1e-15

EACH_FEED = GainModel(DIAGONAL, axes=(1,), least=_LEAST)
BOTH_FEEDS = GainModel(SCALAR, axes=(1,), least=_LEAST)
