import numpy as np
import pytest

from sagecal_cli.kernels.rows import checksum, gather, gather_plain, scatter


@pytest.mark.parametrize("weight_channels", [1, 5])
@pytest.mark.parametrize("corrs", [[0, 1, 2, 3], [0, 2, 3, 1], [1, -1, -1, 0]])
@pytest.mark.parametrize("chan_index", [[0, 1, 2, 3, 4], [4, 2, 3, 0, 1]])
def test_gather_matches_numpy_and_scatter_undoes_it(chan_index, corrs, weight_channels):
    rng, shape = np.random.default_rng(0), (40, 5, max(corrs) + 1)
    stored = (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)
    stored.view(np.float32)[rng.random((40, 5, 2 * shape[2])) < 0.05] = np.nan
    flag = rng.random(shape) < 0.2
    stored_weight = rng.choice(
        np.float32([0, -1, np.inf, np.nan, 1, 2, 3, 4]), (40, weight_channels, shape[2])
    )
    order, swapped = rng.permutation(40), rng.random(40) < 0.3
    fitted = rng.integers([0, 3], [2, 6], (40, 2)).astype(np.int32)
    chan_index, corr_index = np.array(chan_index), np.array(corrs)[[[0, 1, 2, 3], [0, 2, 1, 3]]]
    arrangement = order, swapped, chan_index, corr_index
    vis, weight = np.empty((40, 5, 4), np.complex64), np.empty((40, 5, 4), np.float32)

    counts = gather(stored, flag, stored_weight, *arrangement, fitted, vis, weight)

    corr = corr_index[swapped.astype(int)][:, None]
    place = order[:, None, None], chan_index[:, None], corr
    value = np.where(swapped[:, None, None], stored[place].conj(), stored[place])
    w, chan = np.broadcast_to(stored_weight, shape)[place], np.arange(5)[:, None]
    wanted = (chan >= fitted[:, :1, None]) & (chan < fitted[:, 1:, None])
    wanted = wanted & (corr >= 0) & ~flag[place] & (w != 0)
    finite = np.isfinite(value) & np.isfinite(w)
    np.testing.assert_array_equal(vis, np.where(corr >= 0, value, 0))
    np.testing.assert_array_equal(weight, np.where(wanted & finite & (w > 0), w, 0))
    assert counts == ((wanted & ~finite).sum(), np.count_nonzero(weight))

    again = np.empty_like(stored)
    scatter(vis, *arrangement, again)
    np.testing.assert_array_equal(again.view(np.float32), stored.view(np.float32))


def test_the_plain_path_matches_the_general_one():
    rng, shape = np.random.default_rng(0), (30, 11, 4)
    odd = np.float32([0, -1, np.inf, -np.inf, np.nan, 3e38, *range(1, 20)])
    stored, stored_weight = rng.choice(odd, (30, 11, 8)).view(np.complex64), rng.choice(odd, shape)
    flag, order = rng.random(shape) < 0.2, rng.permutation(30)
    fitted = rng.integers([0, 7], [3, 12], (30, 2)).astype(np.int32)
    vis, weight = np.empty((2, *shape), np.complex64), np.empty((2, *shape), np.float32)
    as_stored = np.zeros(30, bool), np.arange(11), np.array([[0, 1, 2, 3]] * 2)

    expected = gather(stored, flag, stored_weight, order, *as_stored, fitted, vis[0], weight[0])
    arrays = stored.view(np.uint64), flag.view(np.uint8), stored_weight, vis[1].view(np.uint64)
    *cells, out = (array.reshape(30, 44) for array in arrays)

    assert gather_plain(*cells, order, fitted, out, weight[1].reshape(30, 44)) == expected
    np.testing.assert_array_equal(*vis.view(np.float32))
    np.testing.assert_array_equal(*weight)


def test_checksum_matches_numpy_and_depends_on_order():
    words = np.random.default_rng(0).integers(0, 2**32, 1001, np.uint32)
    keys = (2 * np.arange(1001, dtype=np.uint64) + 1) * 0x9E3779B1 % 2**32
    assert checksum(words, 0, 1001) == np.sum((words ^ keys) * keys)
    assert checksum(words, 13, 700) == np.sum(((words ^ keys) * keys)[13:700])
    assert checksum(words, 0, 1001) != checksum(words[::-1].copy(), 0, 1001)
