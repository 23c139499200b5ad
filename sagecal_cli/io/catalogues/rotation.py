"""Rotation measures, from the ways in which catalogues give them."""

import dataclasses

import numpy as np

from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.io.catalogues.table import Rows
from sagecal_cli.sky.model import Rotation, Sources, stokes_at


def reference_wavelength_m(sources: Sources) -> np.ndarray:
    """Return the wavelength of each reference frequency, or 0 where there is none."""
    known = sources.ref_freq_hz > 0
    return np.divide(
        SPEED_OF_LIGHT_M_S, sources.ref_freq_hz, out=np.zeros(len(sources)), where=known
    )


def fraction_from_stokes(
    rows: Rows, sources: Sources, measure_rad_m2: np.ndarray, wavelength_m: np.ndarray
) -> np.ndarray:
    """Return (Q + iU)/I at zero wavelength, from Q and U that hold at ``wavelength_m``.

    Where that is 0 they hold at the reference frequency.
    """
    # Each source has its own frequency, so count frequencies in units of that.
    relative = np.where(
        wavelength_m > 0, sources.ref_freq_hz * wavelength_m / SPEED_OF_LIGHT_M_S, 1
    )
    flux_jy = stokes_at(dataclasses.replace(sources, ref_freq_hz=relative), 1.0)[:, 0, 0]
    wavelength_m = np.where(wavelength_m > 0, wavelength_m, reference_wavelength_m(sources))
    rows.refuse(
        (wavelength_m == 0) & (measure_rad_m2 != 0),
        "name",
        "has a rotation measure but no reference frequency.",
        "Give the frequency, in Hz, at which its Q and U hold.",
    )
    rows.refuse(
        flux_jy == 0,
        "name",
        "has a rotation measure, Q and U, but no I.",
        "Give it a flux, or leave its rotation measure blank.",
    )
    linear_jy = sources.stokes_jy[:, 1] + 1j * sources.stokes_jy[:, 2]
    return linear_jy / flux_jy * np.exp(-2j * measure_rad_m2 * wavelength_m**2)


def with_rotation(sources: Sources, measure_rad_m2: np.ndarray, fraction: np.ndarray) -> Sources:
    """Return the sources with rotation wherever the complex ``fraction`` is not zero."""
    rotating = fraction != 0
    turn = np.exp(2j * measure_rad_m2 * reference_wavelength_m(sources) ** 2)
    linear_jy = (sources.stokes_jy[:, 0] * fraction * turn)[rotating]
    stokes_jy = sources.stokes_jy.copy()
    stokes_jy[rotating, 1], stokes_jy[rotating, 2] = linear_jy.real, linear_jy.imag
    return dataclasses.replace(
        sources,
        stokes_jy=stokes_jy,
        rotation=np.where(rotating, Rotation.FRACTION, Rotation.NONE).astype(np.int8),
        rotation_measure_rad_m2=np.where(rotating, measure_rad_m2, 0.0),
        polarised_fraction=np.abs(fraction),
        polarisation_angle_rad=np.angle(fraction) / 2,
    )
