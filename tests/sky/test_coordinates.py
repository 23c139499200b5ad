import erfa
import numpy as np

from sagecal_cli.sky import coordinates
from tests.model.reference import SITE_M, START_S

ARCSEC = np.radians(1 / 3600)


def test_l_is_east_m_is_north_and_n_is_signed():
    lmn = coordinates.to_lmn([1.1, 1.0, 1.0 + np.pi], [0.0, 0.1, 0.0], (1.0, 0.0))
    sin, cos = np.sin(0.1), np.cos(0.1)
    assert np.allclose(lmn, [[sin, 0, cos], [0, sin, cos], [0, 0, -1]])


def test_separations_hold_across_zero_and_at_tiny_angles():
    separation = coordinates.separation_rad(
        [2 * np.pi - 0.1, 1], [0, 0.5], [0.1, 1], [0, 0.5 + 1e-9]
    )
    np.testing.assert_allclose(separation, [0.2, 1e-9], rtol=1e-6)


def test_azimuth_and_elevation_match_the_full_astrometry():
    ra, dec, time_s = np.array([0.3, 2.0, 4.0]), np.array([1.0, 0.2, -0.5]), START_S + np.r_[0, 3e4]
    azimuth, elevation = coordinates.azimuth_elevation(ra, dec, time_s, SITE_M)
    date, site = (2400000.5, time_s[:, None] / 86400, 0), erfa.gc2gd(1, SITE_M)
    true_azimuth, zenith, *_ = erfa.atco13(ra, dec, 0, 0, 0, 0, *date, *site, 0, 0, 0, 0, 0, 1)
    distance = erfa.seps(azimuth, elevation, true_azimuth, np.pi / 2 - zenith)
    assert distance.max() < 22 * ARCSEC  # aberration, which we leave out


def test_w_is_the_distance_towards_the_phase_centre():
    time_s, centre = START_S + np.r_[0, 5e3], (2.0, 0.8)
    up = coordinates.horizon_axes(SITE_M)[2]
    uvw_m = coordinates.station_uvw_m(np.array([SITE_M, SITE_M + up]), centre, time_s)
    _, elevation = coordinates.azimuth_elevation(*centre, time_s, SITE_M)
    assert np.allclose((uvw_m[:, 1] - uvw_m[:, 0])[:, 2], np.sin(elevation[:, 0]))


def test_years_without_known_leap_seconds_give_no_warning(recwarn):
    assert np.isfinite(coordinates.celestial_to_itrf([0.0, 9e9])).all()
    assert not recwarn
