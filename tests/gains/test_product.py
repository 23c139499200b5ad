import numpy as np

from sagecal_cli.gains.lookup import Span, nearest
from sagecal_cli.gains.product import common_axis


def test_the_common_axis_gives_every_sample_the_nearest_entry_of_each_axis():
    rng = np.random.default_rng(0)
    for trial in range(200):
        # Whole numbers of samples, as solvers make them, and then any lengths.
        lengths = rng.integers(1, 40, 3) if trial % 2 else rng.uniform(1, 40, 3)
        axes = [5e9 + length * (np.arange(np.ceil(100 / length)) + 0.5) for length in lengths]
        samples = 5e9 + 0.5 + np.arange(100)
        edges = np.concatenate([(axis[1:] + axis[:-1]) / 2 for axis in axes])
        is_clear = np.abs(samples[:, None] - edges).min(axis=1) > 0.05  # Near edges are merged.
        for given, tried in ((samples, samples), (None, samples[is_clear])):
            centres = common_axis(axes, given)
            for axis in axes:
                taken = nearest(axis, centres)[nearest(centres, tried)]
                np.testing.assert_array_equal(taken, nearest(axis, tried))
        assert not Span("", centres, np.zeros(1), None, None).misses_times(samples, 1.0).any()
