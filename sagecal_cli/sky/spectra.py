"""The flux of sources against frequency. `Spectrum` and `Rotation` give the formulas."""

import numpy as np
from numpy.typing import ArrayLike

from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.sky.model import Rotation, Sources, Spectrum


def stokes_at(sources: Sources, freq_hz: ArrayLike) -> np.ndarray:
    """Return I, Q, U and V in Jy, as float64 (source, chan, 4)."""
    freq = np.atleast_1d(np.asarray(freq_hz, float))
    stokes = np.repeat(sources.stokes_jy[:, None, :], len(freq), axis=1)

    sloped = (sources.ref_freq_hz > 0) & sources.spectral_terms.any(axis=1)
    for spectrum in Spectrum:
        index = np.flatnonzero(sloped & (sources.spectrum == spectrum))
        ratio = freq / sources.ref_freq_hz[index, None]
        terms = sources.spectral_terms[index]
        if spectrum == Spectrum.POLYNOMIAL:
            stokes[index, :, 0] += _series(terms, ratio - 1)
        else:
            scaled = 4 if spectrum == Spectrum.LOGARITHMIC_ALL else 1
            stokes[index, :, :scaled] *= 10 ** _series(terms, np.log10(ratio))[..., None]

    index = np.flatnonzero(sources.rotation == Rotation.FRACTION)
    turn = sources.rotation_measure_rad_m2[index, None] * (SPEED_OF_LIGHT_M_S / freq) ** 2
    angle = sources.polarisation_angle_rad[index, None] + turn
    linear_jy = stokes[index, :, 0] * sources.polarised_fraction[index, None]
    stokes[index, :, 1] = linear_jy * np.cos(2 * angle)
    stokes[index, :, 2] = linear_jy * np.sin(2 * angle)
    return stokes


def stokes_present(sources: Sources) -> np.ndarray:
    """Return bool (source, 4): I, and whichever of Q, U and V is not zero at every frequency."""
    present = sources.stokes_jy != 0
    present[:, 0] = True
    rotated = sources.rotation == Rotation.FRACTION
    present[rotated, 1:3] = sources.polarised_fraction[rotated, None] != 0
    return present


def _series(terms: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return c0·x + c1·x² + … for terms (source, term) and x (source, chan)."""
    total = np.zeros_like(x)
    for term in terms.T[::-1]:
        total = (total + term[:, None]) * x
    return total
