import numpy as np
import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.sky.clustering import cluster_sources
from tests.sky.test_model import points


# So many sources are merged into bins first, and their nearest centres are found with a tree.
@pytest.mark.parametrize("size", [100, 25_000])
def test_clustering_finds_groups_at_the_pole_and_across_zero_hours(size):
    rng = np.random.default_rng(1)
    ra_rad = np.concatenate([rng.normal(0, 0.01, size), rng.uniform(0, 6.28, size), np.ones(size)])
    dec_rad = np.repeat([0.0, 1.55, 0.3], size) + rng.uniform(0, 0.01, 3 * size)
    directions = cluster_sources(points(ra_rad, dec_rad, np.repeat([1, 3, 2], size)), 3)
    assert [each.name for each in directions] == ["D1", "D2", "D3"]
    expected = np.arange(3 * size).reshape(3, size)[[1, 2, 0]]
    np.testing.assert_array_equal([each.sources for each in directions], expected)


def test_bright_sources_get_directions_before_faint_outliers_do():
    directions = cluster_sources(points([0.0, 0.01, 0.05], 0.0, [100, 90, 0.01]), 2)
    assert [each.sources.tolist() for each in directions] == [[0], [1, 2]]


@pytest.mark.parametrize("count", [1, 7, 50])
def test_every_source_is_in_exactly_one_of_the_directions_asked_for(count):
    rng = np.random.default_rng(2)
    directions = cluster_sources(points(*rng.random((2, 50)), rng.normal(size=50).round()), count)
    assert len(directions) == count
    assert sorted(np.concatenate([each.sources for each in directions])) == list(range(50))


def test_more_directions_than_positions_are_refused():
    with pytest.raises(InputError, match="only 2 distinct"):
        cluster_sources(points([0.1, 0.1, 0.2], 0.3, [1, 2, 3]), 3)
