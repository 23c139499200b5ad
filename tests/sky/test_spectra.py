import numpy as np

from sagecal_cli.sky.model import Rotation, Sources, Spectrum
from sagecal_cli.sky.spectra import stokes_at, stokes_present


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
