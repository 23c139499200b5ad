"""Rotation measures, from the ways in which catalogues give them."""

import dataclasses

import numpy as np

from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.io.catalogues.catalogue import TextRows
from sagecal_cli.sky.model import Rotation, Sources, stokes_at


def with_rotation(
    rows: TextRows,
    sources: Sources,
    measure_rad_m2: np.ndarray,
    fraction: np.ndarray,
    from_stokes: np.ndarray,
    wavelength_m: np.ndarray,
) -> Sources:
    """Return the sources with rotation wherever they have a polarised fraction.

    ``fraction`` is (Q + iU)/I at zero wavelength. Under the mask ``from_stokes`` it is found from
    Q and U instead, which hold at ``wavelength_m`` or, where that is 0, at the reference frequency.
    """
    freq_hz = sources.ref_freq_hz
    reference_m = np.where(freq_hz > 0, SPEED_OF_LIGHT_M_S / freq_hz, 0.0)
    # Each source has its own frequency, so count frequencies in units of that.
    relative = np.where(wavelength_m > 0, freq_hz * wavelength_m / SPEED_OF_LIGHT_M_S, 1)
    given = dataclasses.replace(sources, ref_freq_hz=relative).take(from_stokes)
    flux_jy = stokes_at(given, 1.0)[:, 0, 0]
    wavelength_m = np.where(wavelength_m > 0, wavelength_m, reference_m)
    rows.refuse(
        from_stokes & (wavelength_m == 0) & (measure_rad_m2 != 0),
        "name",
        "has a rotation measure but no reference frequency.",
        "Give the frequency, in Hz, at which its Q and U hold.",
    )
    rows.take(from_stokes).refuse(
        flux_jy == 0,
        "name",
        "has a rotation measure, Q and U, but no I.",
        "Give it a flux, or leave its rotation measure blank.",
    )
    linear_jy = given.stokes_jy[:, 1] + 1j * given.stokes_jy[:, 2]
    back = np.exp(-2j * measure_rad_m2[from_stokes] * wavelength_m[from_stokes] ** 2)
    fraction = fraction.copy()
    fraction[from_stokes] = linear_jy / flux_jy * back

    rotating = fraction != 0
    turn = np.exp(2j * measure_rad_m2 * reference_m**2)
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
