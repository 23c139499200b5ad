import dataclasses

import numpy as np
import pytest

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.gains.lookup import Span, match_gains, nearest, uncovered
from sagecal_cli.io.solutions.files import write_solutions
from sagecal_cli.io.solutions.grid import GainGrid
from sagecal_cli.io.solutions.opened import open_solutions
from tests.io.solutions.examples import START_S, observation_of, random_gains, stations_named


def problems_of(gains, observation, interval_s, bandwidth_hz):
    return uncovered([Span("", gains.time_s, gains.freq_hz, interval_s, bandwidth_hz)], observation)


def test_stations_and_directions_match_by_name():
    gains = random_gains(directions=["A", "B,C"])
    matched = match_gains(gains, stations_named("S2", "absent", "S0"), ["C", "[A]"], "file")
    np.testing.assert_array_equal(matched.jones[:, :, ::2], gains.jones[:, :, ::-2, ::-1])
    assert np.isnan(matched.jones[:, :, 1]).all()
    assert np.isfinite(gains.jones).all()


@pytest.mark.parametrize(
    ("stations", "direction", "message"),
    [
        (["S0"], "3C169", 'Did you mean "3C196"'),
        (["m000"], "3C196", "none of its stations"),
        (["S0", "S0"], "3C196", 'several stations are called "S0"'),
    ],
)
def test_a_mismatch_is_refused(stations, direction, message):
    with pytest.raises(InputError, match=f"^file: .*{message}"):
        match_gains(
            random_gains(directions=["3C196"]), stations_named(*stations), [direction], "file"
        )


def test_a_chunk_gets_only_the_nearest_solutions_and_ties_go_to_the_later(tmp_path):
    gains = random_gains(times=5, freqs=3)
    write_solutions(tmp_path / "gains.h5", gains, bandwidth_hz=None, interval_s=None)
    grid = GainGrid.of(open_solutions(tmp_path / "gains.h5"))
    time_s, freq_hz = START_S + np.array([200.0, 70.0, 180.0]), np.array([151.1e6, 152.9e6])
    ant = np.zeros(3, np.int32)
    found = grid.for_samples(Sampling(ant, ant, time_s, ant, np.zeros((3, 3)), freq_hz, freq_hz))
    assert found.jones.shape[:2] == (2, 2)
    per_sample = found.jones[found.row_set][:, found.chan_set]
    np.testing.assert_allclose(per_sample, gains.jones[[3, 1, 3], 1:])
    assert (nearest(gains.time_s, 0.0), nearest(gains.freq_hz, 1e12)) == (0, len(gains.freq_hz) - 1)


@pytest.mark.parametrize(
    ("slots", "freq_hz", "expected"),
    [
        (range(-3, 21), [149.6e6, 152.4e6], []),
        (range(22), [151e6], ["1 of the 22 time slots"]),
        ([8640], [151e6], ["1 of the 1 time slots"]),
        ([0], [152.2e6, 152.6e6], ["1 of the 2 channels"]),
    ],
)
def test_solutions_reach_half_a_cell_beyond_their_edges(slots, freq_hz, expected):
    observation = observation_of(slots, freq_hz=freq_hz, width_hz=1e5)
    problems = problems_of(random_gains(), observation, None, None)
    assert [problem.partition(" have")[0] for problem in problems] == expected


def test_a_night_between_two_others_is_not_covered():
    gains = random_gains(times=4)
    two_nights = dataclasses.replace(gains, time_s=gains.time_s + 86400 * np.array([-1, -1, 1, 1]))
    assert problems_of(two_nights, observation_of([0]), None, None)


def test_a_lone_solution_covers_its_own_night_and_band():
    gains = random_gains(times=1, freqs=1)
    assert not problems_of(gains, observation_of([1000]), None, None)
    assert problems_of(gains, observation_of([1000]), 60.0, None)
    assert problems_of(gains, observation_of([8640]), None, None)
    assert problems_of(gains, observation_of([0], freq_hz=[151.5e6]), None, None)
    assert not problems_of(gains, observation_of([0], freq_hz=[151.5e6]), None, 10e6)
    wider = observation_of([0], freq_hz=140.5e6 + 1e6 * np.arange(20))
    assert problems_of(gains, wider, None, 1e6)
