"""The layout of LOFAR's stations."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class AntennaField:
    """Dipoles or tiles that are summed into the signal of ``station``. Vectors are in the ITRF.

    Attributes
    ----------
    position_m : float64 (3,)
    axes : float64 (3, 3); the rows are p and q, in the field's plane, and its normal r.
    element_m : float64 (element, 3); the working elements, from the station's phase reference.
    tile_m : float64 (dipole, 3); the dipoles of a tile, from its centre. The low band has none.
    """

    station: int
    position_m: np.ndarray
    axes: np.ndarray
    element_m: np.ndarray
    tile_m: np.ndarray
