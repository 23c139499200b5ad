import numpy as np

from sagecal_cli.kernels.convergence import find_leaders, mix_sweeps

DEPTH, SIZE = 4, 1001


def new_history():
    return *np.empty((2, DEPTH, SIZE), np.float32), np.empty((DEPTH, DEPTH))


def test_mixture_is_that_of_the_latest_sweeps_whose_changes_cancel_best():
    rng, history, found = np.random.default_rng(0), new_history(), np.empty(SIZE, np.float32)
    before, after = rng.normal(size=(2, 7, SIZE)).astype(np.float32)
    metric = rng.random(SIZE, np.float32)
    assert not mix_sweeps(history, 0, (before[0], after[0]), metric, found)
    for count in range(1, 7):
        assert mix_sweeps(history, count, (before[count], after[count]), metric, found)
        latest = slice(max(count + 1 - DEPTH, 0), count + 1)
        changes = (after - before)[latest].astype(float) * metric
        shares = np.linalg.inv(changes @ changes.T).sum(axis=1)
        # A few float32 additions of values up to 5.
        np.testing.assert_allclose(found, shares / shares.sum() @ after[latest], atol=3e-6)


def test_there_is_no_mixture_of_sweeps_that_stand_still_or_overflow():
    ones, found = np.ones(SIZE, np.float32), np.empty(SIZE, np.float32)
    for factor in (1, np.inf, np.nan):
        history = new_history()
        mix_sweeps(history, 0, (ones, 2 * ones), ones, found)
        assert not mix_sweeps(history, 1, (ones, factor * ones), ones, found)


def test_leader_has_the_largest_share_of_the_model_in_any_polarisation():
    rng = np.random.default_rng(1)
    jones, power = rng.normal(size=(5, 9, 2, 2, 2)) @ [1, 1j], rng.random((5, 9))
    jones[0, 3, :, 0] *= 100
    power[1, 2] = 0
    found = np.empty(5, np.int64), np.empty(5), np.empty((2, 5, 2, 2), complex)
    find_leaders(jones, power, found)
    squares = jones.conj().swapaxes(2, 3) @ jones * power[..., None, None]
    whole = squares.sum(axis=1)
    leader = np.einsum("kab,kpba->kp", np.linalg.inv(whole), squares).real.argmax(axis=1)
    own = squares[range(5), leader]
    others = (whole - own) / (np.count_nonzero(power, axis=1) - 1)[:, None, None]
    dominance = np.einsum("kab,kba->k", np.linalg.inv(others), own).real / 2
    assert leader[0] == 3
    for each, expected in zip(found, (leader, dominance, [own, others]), strict=True):
        np.testing.assert_allclose(each, expected, rtol=1e-9, atol=1e-9)
