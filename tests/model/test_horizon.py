import dataclasses

import numpy as np
import pytest

from sagecal_cli.core.chunk import Stations
from sagecal_cli.model.provider import provider_for
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.sky.coordinates import azimuth_elevation
from sagecal_cli.sky.model import Sources
from tests.model.reference import observe, predicted, sky_of

DECLINATIONS = [1.2, 0.3, -0.2, -1.2]
SOURCES = Sources.of(list("abcd"), 1.0, DECLINATIONS, stokes_jy=[1, 0, 0, 0])


def seen(observation, sampling):
    """Return whether each source contributes to each row, and the warnings."""
    notices = []
    sky = sky_of(SOURCES, [0], [1], [2], [3])
    vis = predicted(sky, observation, sampling, "none", listener=notices.append)
    return (vis[..., 0, 0] != 0).all(axis=-1), [notice.text for notice in notices]


@pytest.mark.parametrize(("step_s", "size_m"), [(900, 2e3), (900, 8e5), (200, 2e3), (4e5, 2e3)])
def test_a_source_counts_only_while_it_is_up_at_both_stations(step_s, size_m):
    observation, sampling = observe(slots=96, step_s=step_s, size_m=size_m, centre=(0, 1.5))
    is_up = np.array(
        [
            azimuth_elevation(SOURCES.ra_rad, SOURCES.dec_rad, sampling.time_s, position_m)[1] > 0
            for position_m in observation.stations.position_m
        ]
    )
    rows = np.arange(len(sampling.time_s))
    expected = (is_up[sampling.ant1, rows] & is_up[sampling.ant2, rows]).T
    assert 0 < expected[2].mean() < 1
    actual, warnings = seen(observation, sampling)
    assert np.array_equal(actual, expected)
    assert not warnings


def test_nothing_is_cut_if_the_phase_centre_never_rises():
    actual, (warning,) = seen(*observe(centre=(0, -1.3)))
    assert actual.all()
    assert "below the horizon throughout" in warning


def test_a_phase_centre_that_sets_is_reported_and_the_horizon_holds():
    actual, (warning,) = seen(*observe(slots=24, step_s=3590, centre=(0, 0)))
    assert not actual[3].any()
    assert "50% of the time" in warning


def test_nothing_is_cut_if_the_stations_are_not_on_earth():
    observation, sampling = observe()
    names, position_m = observation.stations.names, observation.stations.position_m
    local = dataclasses.replace(observation, stations=Stations(names, position_m - position_m[0]))
    actual, (warning,) = seen(local, sampling)
    assert actual.all()
    assert "POSITION" in warning


def test_a_station_without_a_position_shares_the_horizon_of_the_others():
    observation, sampling = observe()
    expected, _ = seen(observation, sampling)
    observation.stations.position_m[2] = 0
    actual, warnings = seen(observation, sampling)
    assert np.array_equal(actual, expected)
    assert not warnings


@pytest.mark.parametrize("size_m", [2e3, 8e5])
def test_the_notices_name_exactly_the_directions_that_add_nothing(size_m):
    observation, sampling = observe(slots=24, step_s=900, size_m=size_m, centre=(0, 1.5))
    sources = Sources.of(["s"] * 150, 1.0, np.linspace(-1.5, 1.5, 150), stokes_jy=[1, 0, 0, 0])
    sky = sky_of(sources, *([k] for k in range(150)))
    adds = (predicted(sky, observation, sampling, "none")[..., 0, 0] != 0).any(axis=(1, 2))
    down, partly = provider_for(sky, observation, ModelSettings()).horizon_notices("a.ms")
    silent = [each.name for each, seen in zip(sky.directions, adds, strict=True) if not seen]
    assert down.values["directions"] == silent
    assert (partly.code, partly.level) == ("partly-below-horizon", "info")
