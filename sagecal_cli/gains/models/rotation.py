"""Gains that turn the plane of polarisation, as the magnetised ionosphere does by an angle ∝ λ²."""

from sagecal_cli.gains.model import FULL, GainModel

ANGLE = GainModel(FULL, rotation="alone")
WITH_DIAGONAL = GainModel(FULL, rotation="diagonal")
FARADAY = GainModel(FULL, rotation="alone", laws=("rotationmeasure",))
