import math

import numpy as np
import pytest
from scipy.special import eval_hermite

from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.sky.model import Frame, Shape, Shapelet, Sources
from tests.model.reference import CENTRE_RAD, FLOAT32, error, observe, predicted, sky_of

UNIT = [1, 0, 0, 0]


def at_centre(sampling_slots=7, **given):
    """Return XX for one source at the phase centre, and u and v in wavelengths."""
    observation, sampling = observe(slots=sampling_slots)
    sources = Sources.of("a", *CENTRE_RAD, stokes_jy=UNIT, **given)
    u, v, _ = sampling.uvw_m.T[..., None] * sampling.freq_hz / SPEED_OF_LIGHT_M_S
    return predicted(sky_of(sources), observation, sampling)[0, ..., 0, 0], u, v


@pytest.mark.parametrize("shape", [Shape.RING, Shape.DISK])
def test_rings_and_disks_are_the_transforms_of_their_images(shape):
    vis, u, v = at_centre(shape=shape, frame=Frame.SAGECAL, major_rad=4e-4)
    # Both quadratures are exact to rounding for so few fringes across the source.
    node, weight = np.polynomial.legendre.leggauss(24)
    radius, weight = (
        ((node + 1) / 2, weight * (node + 1) / 2) if shape == Shape.DISK else ([1], [1])
    )
    angle = np.arange(64) * 2 * np.pi / 64
    fringes = 4e-4 * (u[..., None] * np.cos(angle) + v[..., None] * np.sin(angle))
    image_sum = np.exp(2j * np.pi * fringes[..., None] * radius).mean(axis=-2) @ weight
    assert error(vis, image_sum) < FLOAT32


def test_a_shapelet_of_high_order_follows_the_hermite_polynomials():
    order, scale_rad = 24, 1e-3
    coefficients = np.random.default_rng(0).normal(size=(order, order))
    vis, u, v = at_centre(
        sampling_slots=150,  # more rows than one task takes
        shape=Shape.SHAPELET,
        shapelet=[Shapelet(scale_rad, coefficients)],
        orientation_rad=np.pi / 2,
    )
    n = np.arange(order)
    norm = 1j**n / np.sqrt([2.0 ** (k + 1) * math.factorial(k) for k in n])
    f1, f2 = (
        eval_hermite(n, x[..., None]) * np.exp(-(x[..., None] ** 2) / 2) * norm
        for x in (-scale_rad * u, scale_rad * v)
    )
    assert error(vis, 2 * np.pi * ((f2 @ coefficients) * f1).sum(axis=-1)) < FLOAT32


def test_a_resolved_gaussian_vanishes_but_for_autocorrelations():
    vis, u, _ = at_centre(shape=Shape.GAUSSIAN, major_rad=3.0, minor_rad=2.0)
    assert np.array_equal(vis, u == 0)


def test_different_shapes_in_one_direction_add_up():
    observation, sampling = observe()
    sources = Sources.of(
        list("abcd"),
        CENTRE_RAD[0] + 0.01 * np.arange(4),
        CENTRE_RAD[1],
        stokes_jy=[1, 0.2, 0, 0.1],
        shape=[Shape.DISK, Shape.POINT, Shape.RING, Shape.GAUSSIAN],
        major_rad=[3e-4, 0, 5e-4, 2e-4],
    )
    apart = [predicted(sky_of(sources, [index]), observation, sampling) for index in range(4)]
    assert error(predicted(sky_of(sources), observation, sampling), sum(apart)) < FLOAT32
