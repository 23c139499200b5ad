import numpy as np
import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.model import (
    Rotation,
    Sources,
    Spectrum,
    directions_from_labels,
    find_direction,
    stokes_at,
    stokes_present,
)


def points(ra_rad, dec_rad, flux_jy):
    stokes_jy = np.outer(flux_jy, [1, 0, 0, 0])
    return Sources.of([f"s{k}" for k in range(len(flux_jy))], ra_rad, dec_rad, stokes_jy=stokes_jy)


def test_a_direction_is_found_with_or_without_brackets():
    assert find_direction("[CygA]", ["CasA", "CygA"], "--keep") == 1
    assert find_direction("CygA", ["[CasA]", "[CygA]"], "--keep") == 1
    with pytest.raises(InputError, match=r'--keep cyga: .*Did you mean "CygA"'):
        find_direction("cyga", ["CasA", "CygA"], "--keep")


@pytest.mark.parametrize(("flux_jy", "ra_rad"), [([1, 3], 5e-4), ([1, -3], 5e-4), ([0, 0], 0)])
def test_a_centre_is_weighted_by_the_size_of_the_flux_across_zero_hours(flux_jy, ra_rad):
    sources = points([2 * np.pi - 1e-3, 1e-3], 0.0, flux_jy)
    (direction,) = directions_from_labels(sources, np.zeros(2, int), ["A"])
    assert separation_rad(direction.ra_rad, direction.dec_rad, ra_rad, 0) < 1e-9  # Curvature.


def test_each_kind_of_spectrum_scales_its_own_stokes_parameters():
    sources = Sources.of(
        list("abcd"),
        0,
        0,
        stokes_jy=[8, 4, 2, 1],
        ref_freq_hz=[1e8, 1e8, 1e8, 0],
        spectrum=[Spectrum.LOGARITHMIC, Spectrum.POLYNOMIAL, Spectrum.LOGARITHMIC_ALL, 0],
        spectral_terms=[[-1, 2], [-1, 2], [-1, 2], [0, 0]],
    )
    stokes = stokes_at(sources, [1e8, 1e9])
    assert np.allclose(stokes[:, 0], [8, 4, 2, 1])
    assert np.allclose(
        stokes[:, 1], [[80, 4, 2, 1], [161, 4, 2, 1], [80, 40, 20, 10], [8, 4, 2, 1]]
    )


def test_a_rotation_measure_turns_q_into_u():
    sources = Sources.of(
        "a",
        0,
        0,
        stokes_jy=[10, 0, 0, 0],
        rotation=Rotation.FRACTION,
        polarised_fraction=0.2,
        rotation_measure_rad_m2=np.pi / 4,
    )
    one_metre_hz = 299792458.0
    assert np.allclose(
        stokes_at(sources, [one_metre_hz, one_metre_hz / 2])[0, :, 1:3], [[0, 2], [2, 0]]
    )
    assert stokes_present(sources).tolist() == [[True, True, True, False]]
