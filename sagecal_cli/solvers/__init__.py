"""Fits gains to the cells of a work unit, on sums or on samples; start at `solve`."""
