"""The compiled parts of the ionosphere's solve, against their formulas."""

import numpy as np
import pytest

from sagecal_cli.gains.priors.layer import inverse_root
from sagecal_cli.solvers.ionosphere.modes import Modes

STATIONS, TIMES, BLOCKS = 5, 7, 21


@pytest.fixture(params=[1, 2], ids=["one feed", "two feeds"])
def case(request):
    rng, feeds = np.random.default_rng(2), request.param
    usage = rng.uniform(1, 2, (TIMES, BLOCKS))
    usage[3] = 0
    modes = Modes(8.0 * np.arange(TIMES), np.linspace(1.2e8, 1.6e8, BLOCKS), usage, feeds)
    coefficients = rng.normal(size=(STATIONS, *modes.shape)) * np.where(modes.is_amplitude, 0.1, 9)
    gains = modes.gains(coefficients.astype("f4"), 0.3)
    z = (rng.normal(size=gains.shape) + 1j * rng.normal(size=gains.shape)).astype("c8")
    return modes, coefficients.astype("f4"), (gains, z, rng.uniform(0, 2, z.shape).astype("f4"))


def test_gains_are_the_exponential_of_their_modes(case):
    modes, coefficients, (gains, _, _) = case
    angle, size = modes.logarithm(modes.at_all_times(modes.courses(coefficients), 1))
    np.testing.assert_allclose(gains, np.exp(0.3 + size + 1j * angle), rtol=1e-4)  # 100 rad in f4.
    mean = modes.logarithm(modes.courses(coefficients))[0].mean(axis=1)
    np.testing.assert_allclose(modes.phasors(coefficients, 2), 2 * np.exp(1j * mean), rtol=1e-4)


def test_pulls_add_up_the_slopes(case):
    modes, _, slopes = case
    gains, z, h = slopes
    size = h * abs(gains) ** 2
    pull, found = gains.conj() * z + size, modes.pulls(slopes)
    np.testing.assert_allclose(found.cells, pull.sum(axis=1)[:, modes.used], atol=1e-4)
    np.testing.assert_allclose(found.size, size.sum(axis=(1, 2, 3)), rtol=1e-5)
    np.testing.assert_allclose(found.along, (pull - size).real.sum(axis=(1, 2, 3)), atol=1e-3)
    usual = (size.sum(axis=1) ** 2 / modes.share).sum(axis=(1, 2)) / found.size
    np.testing.assert_allclose(found.usual, usual, rtol=1e-5)
    both = pull[:, 0] * pull[:, 1:].sum(axis=1).conj()
    np.testing.assert_allclose(found.between_feeds, both.sum(axis=(1, 2)), rtol=1e-4)
    np.testing.assert_allclose(found.scatter, np.linalg.norm(both, axis=(1, 2)), rtol=1e-4)


def test_a_step_leads_to_the_gains_that_the_data_ask_for(case):
    modes, coefficients, (gains, _, _) = case
    wanted = 1e-3 * np.random.default_rng(3).normal(size=coefficients.shape).astype("f4")
    wanted -= wanted.mean(axis=0)
    h = (modes.share / abs(gains) ** 2).astype("f4")
    slopes = gains, h * (modes.gains(coefficients + wanted, 0.3) - gains), h
    steps = modes.steps(slopes, modes.pulls(slopes).usual)
    np.testing.assert_allclose(steps, wanted, atol=1e-4)  # The second order, and rounding.


@pytest.mark.parametrize("size", [1, 47, 131])
def test_the_inverse_root_whitens_a_covariance(size):
    factor = np.random.default_rng(size).normal(size=(size, 2 * size))
    root = inverse_root(factor @ factor.T)
    np.testing.assert_allclose(root @ factor @ factor.T @ root.T, np.eye(size), atol=1e-10)
    assert not np.triu(root, 1).any()
