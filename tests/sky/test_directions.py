import numpy as np
import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.sky import clustering
from sagecal_cli.sky.clustering import cluster_sources
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.directions import directions_from_labels, find_direction
from sagecal_cli.sky.model import Sources


def points(ra_rad, dec_rad, flux_jy):
    stokes_jy = np.outer(flux_jy, [1, 0, 0, 0])
    return Sources.of([f"s{k}" for k in range(len(flux_jy))], ra_rad, dec_rad, stokes_jy=stokes_jy)


def test_a_direction_is_found_with_or_without_brackets():
    assert find_direction("[CygA]", ["CasA", "CygA"], "--keep") == 1
    assert find_direction("CygA", ["[CasA]", "[CygA]"], "--keep") == 1
    with pytest.raises(InputError, match=r'--keep cyga: .*Did you mean "CygA"'):
        find_direction("cyga", ["CasA", "CygA"], "--keep")


@pytest.mark.parametrize(("flux_jy", "ra_rad"), [([1, 3], 5e-4), ([1, -3], 5e-4), ([0, 0], 0)])
def test_a_centre_is_weighted_by_the_size_of_the_flux_across_zero_hours(flux_jy, ra_rad):
    sources = points([2 * np.pi - 1e-3, 1e-3], 0.0, flux_jy)
    (direction,) = directions_from_labels(sources, np.zeros(2, int), ["A"])
    assert separation_rad(direction.ra_rad, direction.dec_rad, ra_rad, 0) < 1e-9  # Curvature.


@pytest.mark.parametrize("merged", [False, True])
def test_clustering_finds_groups_at_the_pole_and_across_zero_hours(monkeypatch, merged):
    if merged:
        monkeypatch.setattr(clustering, "_CELLS", 30)
        monkeypatch.setattr(clustering, "_FEW_DISTANCES", 0)
    rng = np.random.default_rng(1)
    ra_rad = np.concatenate([rng.normal(0, 0.01, 100), rng.uniform(0, 6.28, 100), np.ones(100)])
    dec_rad = np.repeat([0.0, 1.55, 0.3], 100) + rng.uniform(0, 0.01, 300)
    directions = cluster_sources(points(ra_rad, dec_rad, np.repeat([1, 3, 2], 100)), 3)
    assert [each.name for each in directions] == ["D1", "D2", "D3"]
    expected = np.arange(300).reshape(3, 100)[[1, 2, 0]]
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
