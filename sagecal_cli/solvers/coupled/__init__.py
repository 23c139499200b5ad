"""The engine for cells that a prior or a gain model couples, across the band or in time."""
