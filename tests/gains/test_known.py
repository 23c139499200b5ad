"""Known gains on coherencies, against the formula."""

import numpy as np
import pytest

from sagecal_cli.core.chunk import PAULI, Sampling, Terms
from sagecal_cli.gains.known import Elements, put_on

ROWS, CHANS, STATIONS = 300, 3, 5
# Unpolarised; with Q; with U; with V alone; and with all four.
TERMS = Terms(
    np.array([0, 1, 1, 2, 2, 3, 4, 4, 4, 4], np.int32),
    np.array([0, 0, 1, 0, 2, 3, 0, 1, 2, 3], np.int32),
)


def as_matrices(coherency, terms):
    """Return (dir, row, chan, 2, 2)."""
    each = np.einsum("tcr,tab->trcab", coherency[:, 0] + 1j * coherency[:, 1], PAULI[terms.pauli])
    return np.array([each[terms.direction == k].sum(axis=0) for k in range(terms.direction_count)])


@pytest.mark.parametrize(
    ("form", "counts"), [(1, [1, 2, 2, 1, 4]), (2, [2, 2, 4, 2, 4]), (4, [4, 4, 4, 4, 4])]
)
def test_gains_go_on_as_the_formula_says_with_no_more_terms_than_they_need(form, counts):
    rng = np.random.default_rng(form)
    ant1, ant2 = np.sort(rng.integers(STATIONS, size=(2, ROWS), dtype=np.int32), axis=0)
    zeros = np.zeros(ROWS)
    sampling = Sampling(ant1, ant2, zeros, zeros, np.zeros((ROWS, 3)), *np.ones((2, CHANS)))
    values = rng.normal(size=(4, 2, STATIONS, 5, form, 2)) @ [1, 1j]
    values[1, 0, 2, 3, -1] = np.nan
    row_set, chan_set = rng.integers(4, size=ROWS, dtype=np.int32), np.array([0, 0, 1], np.int32)
    coherency = rng.normal(size=(len(TERMS), 2, CHANS, ROWS)).astype(np.float32)

    jones = values.reshape(*values.shape[:4], 2, 2) if form == 4 else values[..., None] * np.eye(2)
    jones = np.where(np.isfinite(values).all(axis=-1)[..., None, None], jones, 0)
    p, q = (jones[row_set[:, None], chan_set, ant[:, None]] for ant in (ant1, ant2))
    expected = np.einsum("rckab,krcbd,rcked->krcae", p, as_matrices(coherency, TERMS), q.conj())

    result, terms = put_on(coherency, TERMS, sampling, Elements(values, row_set, chan_set))
    assert np.bincount(terms.direction).tolist() == counts
    assert np.shares_memory(result, coherency) == (form == 1)
    # Single precision, on values of up to about 50.
    np.testing.assert_allclose(as_matrices(result, terms), expected, atol=3e-5)
