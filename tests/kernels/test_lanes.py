import numpy as np
import pytest

from sagecal_cli.kernels.lanes import add_to_first, all_less, gather_four, load, store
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


@pytest.mark.parametrize("width", [8, 16])
def test_only_the_first_lanes_are_added(width):
    @kernel
    def added(values, count, out):
        add_to_first(out, (2,), load(values, (0,), width), count)

    values = np.arange(1, width + 1, dtype=np.float32)
    for count in range(width + 1):
        out = np.ones(20, np.float32)
        added(values, count, out)
        np.testing.assert_array_equal(out, 1 + np.pad(values[:count], (2, 18 - count)))
