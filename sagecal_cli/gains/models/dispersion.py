"""Phases that follow a law across the band: the ionosphere's ∝ 1/ν, and a clock's ∝ ν."""

from sagecal_cli.gains.model import DIAGONAL, SCALAR, GainModel

TEC = GainModel(SCALAR, unit_modulus=True, laws=("tec",))
TEC_PHASE = GainModel(SCALAR, unit_modulus=True, laws=("tec", "phase"))
DELAY = GainModel(SCALAR, unit_modulus=True, laws=("clock",))
TEC_DELAY = GainModel(SCALAR, unit_modulus=True, laws=("tec", "clock"))
#: Tec under the prior of a turbulent layer, times slow gains for each feed.
IONOSPHERE = GainModel(DIAGONAL, has_layer=True)
