"""Direction-dependent calibration of radio interferometers with the SAGE algorithm."""
