"""Gathers what a report shows, from the files that a calibration left."""
