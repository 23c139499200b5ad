"""The built-in arrays."""

import erfa
import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.sky.coordinates import WGS84, horizon_axes

_LONGITUDE_RAD = np.radians(6.87)

# East and north, in metres. CS1 had four fields a few hundred metres apart; these figures have
# its size and are not a survey of it.
_CS1_FIELDS_M = np.array([[0, 0], [-120, 155], [305, 95], [85, -265]])
_CS1_DIPOLES_M = np.array([[-27, -12], [-8, 29], [31, 9], [11, -22]])


def cs1_array(latitude_rad: float) -> Stations:
    """Return 16 dipoles in four groups, with baselines from about 35 to 500 m."""
    # Each group is turned by another angle, so that no two baselines are the same.
    turn = np.exp(0.9j * np.arange(4))[:, None]
    offset_m = (_CS1_FIELDS_M @ [1, 1j])[:, None] + turn * (_CS1_DIPOLES_M @ [1, 1j])
    names = tuple(f"CS{field + 1}D{dipole + 1}" for field in range(4) for dipole in range(4))
    return Stations(names, _on_the_ground(offset_m.ravel(), latitude_rad))


def random_array(
    count: int, diameter_m: float, latitude_rad: float, random: np.random.Generator
) -> Stations:
    """Return stations in a disk, denser toward its middle as real arrays are."""
    radius, turns = random.random((count, 2)).T
    offset_m = diameter_m / 2 * radius * np.exp(2j * np.pi * turns)
    names = tuple(f"ST{index:03d}" for index in range(count))
    return Stations(names, _on_the_ground(offset_m, latitude_rad))


def _on_the_ground(offset_m: np.ndarray, latitude_rad: float) -> np.ndarray:
    """Return the ITRF positions on the ellipsoid below offsets given as east + i·north."""
    site_m = erfa.gd2gc(WGS84, _LONGITUDE_RAD, latitude_rad, 0.0)
    east, north, _ = horizon_axes(site_m)
    level_m = site_m + np.outer(offset_m.real, east) + np.outer(offset_m.imag, north)
    longitude, latitude, _ = erfa.gc2gd(WGS84, level_m)
    return erfa.gd2gc(WGS84, longitude, latitude, 0.0)
