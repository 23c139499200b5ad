"""Directions on the sky, and how they stand to the rotating Earth.

Directions are J2000 and times are MJD seconds. UT1 and TT are taken to be UTC, and polar motion,
aberration and refraction are left out, so nothing here needs a table that goes out of date.
That places a source to within about half a minute of arc.
"""

import erfa
import numpy as np
from numpy.typing import ArrayLike

_MJD_ZERO = 2400000.5
_DAY_S = 86400.0
#: ERFA's number for the ellipsoid.
WGS84 = 1


def unit_vectors(ra_rad: ArrayLike, dec_rad: ArrayLike) -> np.ndarray:
    """Return (..., 3): x points to right ascension 0 and z to the north pole."""
    return erfa.s2c(ra_rad, dec_rad)


def ra_dec_rad(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where vectors (3,) or (source, 3) of any length point. RA is from −π to π."""
    x, y, z = vectors.T
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def local_axes(ra_rad: ArrayLike, dec_rad: ArrayLike) -> np.ndarray:
    """Return (..., 3, 3), whose rows point east, north and along the line of sight."""
    ra, dec = np.broadcast_arrays(np.asarray(ra_rad, float), np.asarray(dec_rad, float))
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], axis=-1)
    north = np.stack([-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)], axis=-1)
    return np.stack([east, north, unit_vectors(ra, dec)], axis=-2)


def to_lmn(ra_rad: ArrayLike, dec_rad: ArrayLike, centre_rad: tuple[float, float]) -> np.ndarray:
    """Return the direction cosines (..., 3): l east, m north, and n negative beyond 90°."""
    return unit_vectors(ra_rad, dec_rad) @ local_axes(*centre_rad).T


def separation_rad(ra1: ArrayLike, dec1: ArrayLike, ra2: ArrayLike, dec2: ArrayLike) -> np.ndarray:
    """Return the angles between directions that are given in radians. Arguments broadcast."""
    return erfa.seps(ra1, dec1, ra2, dec2)


def celestial_to_itrf(time_s: ArrayLike) -> np.ndarray:
    """Return the rotations (time, 3, 3) that take a J2000 column vector to the ITRF."""
    day = np.atleast_1d(time_s) / _DAY_S
    # The short nutation series is good to a milliarcsecond, at a small part of the cost.
    return erfa.c2t00b(_MJD_ZERO, day, _MJD_ZERO, day, 0.0, 0.0)


def horizon_axes(position_m: ArrayLike) -> np.ndarray:
    """Return (..., 3, 3), whose rows point east, north and up at ITRF positions (..., 3)."""
    longitude, latitude, _ = erfa.gc2gd(WGS84, position_m)
    return local_axes(longitude, latitude)


def azimuth_elevation(
    ra_rad: ArrayLike, dec_rad: ArrayLike, time_s: ArrayLike, position_m: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return the azimuth, from north through east, and the elevation: radians (time, source).

    ``position_m`` is one ITRF position, or several (ant, 3) of which the mean is taken.
    """
    site = horizon_axes(np.reshape(position_m, (-1, 3)).mean(axis=0))
    sources = unit_vectors(ra_rad, dec_rad).reshape(-1, 3)
    east, north, up = (site @ celestial_to_itrf(time_s) @ sources.T).swapaxes(0, 1)
    return np.arctan2(east, north) % (2 * np.pi), np.arctan2(up, np.hypot(east, north))


def parallactic_angle(
    direction: np.ndarray, time_s: ArrayLike, position_m: ArrayLike
) -> np.ndarray:
    """Return the zenith's position angle, from the pole of the date through east: (time, n).

    Either the J2000 unit vectors or the ITRF positions may be several, (n, 3).
    """
    towards = np.atleast_2d(direction) @ celestial_to_itrf(time_s).swapaxes(1, 2)
    axes = local_axes(*erfa.c2s(towards))
    up = horizon_axes(position_m)[..., 2, :]
    return np.arctan2((axes[..., 0, :] * up).sum(axis=-1), (axes[..., 1, :] * up).sum(axis=-1))


def station_uvw_m(
    position_m: np.ndarray, centre_rad: tuple[float, float], time_s: ArrayLike
) -> np.ndarray:
    """Return (time, ant, 3). A row's UVW is that of its second station minus that of its first."""
    return position_m @ (celestial_to_itrf(time_s) @ local_axes(*centre_rad).T)
