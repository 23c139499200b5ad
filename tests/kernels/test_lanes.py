import numpy as np
import pytest

from sagecal_cli.kernels.lanes import all_less, gather_four, load, store
from sagecal_cli.kernels.runtime import kernel


@pytest.mark.parametrize("width", [8, 16])  # AVX2's and AVX-512's, whichever this processor has
def test_gather_four_is_four_gathers(width):
    @kernel
    def gathered(values, offsets, out):
        for n, some in enumerate(gather_four(values, (5,), load(offsets, (0,), width))):
            store(out, (n, 0), some)

    values, out = np.arange(200, dtype=np.float32), np.empty((4, width), np.float32)
    offsets = np.random.default_rng(0).integers(190, size=width)
    gathered(values, offsets, out)
    np.testing.assert_array_equal(out, 5 + offsets + np.arange(4)[:, None])


def test_all_less_sees_every_lane():
    small = kernel(lambda values: all_less(load(values, (0,), 32), 1))
    assert small(np.zeros(32, np.float32))
    assert not any(small(row) for row in np.eye(32, dtype=np.float32))
    assert not small(np.full(32, np.nan, np.float32))
