"""Measurement Sets.

Visibilities are read by `measurement_set.MeasurementSet.read`, with `read.read_piece`. Columns are
written by `ledger.Ledger.write`, with `write.ColumnWriter`. Both move their values with `cells`.
"""
