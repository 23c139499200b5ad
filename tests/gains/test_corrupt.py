import dataclasses

import numpy as np
import pytest

from sagecal_cli.core.chunk import Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.gains.corrupt import add_model, undo_gains, without_spare_digits
from tests.model.reference import error, matrices, observe

TERMS = Terms(np.array([0, 1, 1, 1, 1, 2, 2], np.int32), np.array([0, 0, 1, 2, 3, 0, 3], np.int32))
ROUNDING = 5e-7  # of the peak: a few float32 operations


def complex_noise(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def make(slots_per_set=9, chans_per_set=3, chans=5):
    rng = np.random.default_rng(0)
    _, sampling = observe(1e8 + np.arange(chans), slots=23)
    row_set = (np.arange(sampling.shape[0]) % 23 // slots_per_set).astype(np.int32)
    chan_set = np.arange(chans, dtype=np.int32) // chans_per_set
    jones = np.eye(2) + 0.3 * complex_noise(rng, row_set.max() + 1, chan_set.max() + 1, 5, 3, 2, 2)
    vis = complex_noise(rng, *sampling.shape, 4).astype(np.complex64)
    coherency = rng.normal(size=(len(TERMS), 2, *sampling.shape[::-1])).astype(np.float32)
    return vis, sampling, coherency, ChunkGains(jones, row_set, chan_set)


def sandwich(jones, gains, sampling, middle):
    """Return J_p · middle · J_q^H as (row, chan, 4), for jones (row set, chan set, ant, 2, 2)."""
    p, q = (
        jones[gains.row_set[:, None], gains.chan_set, ant[:, None]]
        for ant in (sampling.ant1, sampling.ant2)
    )
    return (p @ middle.reshape(p.shape) @ q.conj().swapaxes(-1, -2)).reshape(*sampling.shape, 4)


def model(sampling, coherency, gains, factor):
    return sum(
        factor[k] * np.nan_to_num(sandwich(gains.jones[:, :, :, k], gains, sampling, sky))
        for k, sky in enumerate(matrices(coherency, TERMS))
    )


@pytest.mark.parametrize("factor", [(-1, -1, -1), (0, 1, 0), (0.5, 0, -1), (0, 0, 0)])
@pytest.mark.parametrize("sets", [(1, 1, 5), (9, 3, 5), (23, 50, 70), (6, 1, 1)])
def test_each_direction_is_added_with_its_own_gains_and_factor(sets, factor):
    vis, sampling, coherency, gains = make(*sets)
    expected = vis + model(sampling, coherency, gains, factor)
    assert error(add_model(vis, sampling, coherency, TERMS, gains, factor), expected) < ROUNDING
    assert add_model(vis, sampling, coherency, TERMS, gains, factor, out=vis) is vis
    assert error(vis, expected) < ROUNDING


@pytest.mark.parametrize("leakage", [0, 0.1])
def test_gains_for_every_channel_may_be_diagonal_or_leak_in_one_cell(leakage):
    vis, sampling, coherency, gains = make(4, 1, 5)
    gains.jones[:] *= np.eye(2)
    gains.jones[2, 3, 1, 0, 1, 0], gains.jones[1, 0, 2, 1], factor = leakage, np.nan, (0.5, -1, 1)
    expected = vis + model(sampling, coherency, gains, factor)
    assert error(add_model(vis, sampling, coherency, TERMS, gains, factor), expected) < ROUNDING


def test_an_invalid_gain_leaves_out_only_its_own_direction_and_baselines():
    _, sampling, coherency, gains = make()
    gains.jones[1, 0, 2, 1] = np.nan
    actual = add_model(None, sampling, coherency, TERMS, gains, np.ones(3))
    assert error(actual, model(sampling, coherency, gains, np.ones(3))) < ROUNDING
    assert np.isnan(gains.jones[1, 0, 2, 1]).all()


def test_a_nan_in_the_data_stays_in_its_correlation():
    vis, sampling, coherency, gains = make()
    vis[5, 1, 2] = np.nan
    actual = add_model(vis, sampling, coherency, TERMS, gains, -np.ones(3))
    assert np.array_equal(np.isnan(actual), np.isnan(vis))


@pytest.mark.parametrize("scale", [1e-17, 1, 1e17])
def test_undoing_gains_of_any_scale_gives_back_the_sky(scale):
    sky, sampling, _, gains = make()
    gains.jones[...] *= scale
    vis = sandwich(gains.jones[:, :, :, 1], gains, sampling, sky).astype(np.complex64)
    result, count = undo_gains(vis, sampling, gains, 1, out=vis)
    assert count == 0
    assert error(result, sky) < 1e-5  # the rounding of vis, times both condition numbers


def test_a_ridge_is_added_before_inverting():
    vis, sampling, _, gains = make()
    inverse = np.linalg.inv(gains.jones[:, :, :, 0] + 0.4 * np.eye(2))
    result, _ = undo_gains(vis, sampling, gains, 0, ridge=0.4)
    assert error(result, sandwich(inverse, gains, sampling, vis)) < ROUNDING


@pytest.mark.parametrize(
    ("bad", "ridge"), [(np.nan, 0), (np.inf, 0), (0, 0), (0, 1e-9), ([[1, 3j], [0.1, 0.3j]], 0)]
)
def test_samples_that_cannot_be_corrected_are_nan_and_counted(bad, ridge):
    vis, sampling, _, gains = make()
    gains.jones[1, 0, 2, 0] = bad
    rows = (gains.row_set == 1) & ((sampling.ant1 == 2) | (sampling.ant2 == 2))
    lost = np.outer(rows, gains.chan_set == 0)
    result, count = undo_gains(vis, sampling, gains, 0, ridge=ridge)
    assert count == lost.sum() > 0
    assert np.isnan(result[lost]).all()
    assert np.isfinite(result[~lost]).all()


def test_diagonal_gains_keep_a_nan_in_its_correlation():
    vis, sampling, _, gains = make()
    gains.jones[...] *= np.eye(2)
    expected = sandwich(np.linalg.inv(gains.jones[:, :, :, 0]), gains, sampling, vis)
    vis[:, 0, 1] = expected[:, 0, 1] = np.nan
    result, count = undo_gains(vis, sampling, gains, 0)
    assert count == 0
    np.testing.assert_allclose(result, expected, rtol=ROUNDING)


def test_gains_that_do_not_cover_the_samples_are_refused():
    vis, sampling, _, gains = make()
    with pytest.raises(ValueError, match="do not cover"):
        undo_gains(vis, sampling, dataclasses.replace(gains, row_set=gains.row_set + 1), 0)


@pytest.mark.parametrize(
    ("value", "kind"),
    [(0.5j, "c8"), (np.nan, "c8"), (0.1j, "c16"), (1e300, "c16"), (1e-300, "c16")],
)
def test_gains_are_kept_in_single_precision_only_if_that_loses_nothing(value, kind):
    elements = np.array([[1 + 2j, value], [complex(np.nan, np.nan), 0]])
    kept = without_spare_digits(elements)
    assert kept.dtype == kind
    np.testing.assert_array_equal(kept.astype(complex).view(float), elements.view(float))
