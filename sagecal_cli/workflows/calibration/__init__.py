"""The parts of the calibrate workflow."""
