"""Jobs that start from a file of gains, hold some of them, or refine them in their own file."""

import h5py
import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.io.solutions.describe import describe_solutions
from sagecal_cli.workflows.convert import convert_solutions
from tests.observations import CONVERGED, INTERVAL, observe, stop_after, warned

pytestmark = pytest.mark.slow

NORTH = 1


def is_warned(summary):
    return warned(summary, "change within a cell, and a frozen")


@pytest.fixture
def first(obs):
    """A file of full gains, for the intervals in which the true ones are constant."""
    path = obs.folder / "first.h5"
    obs.calibrate(solutions=path, residual_column="none", corrected_column="none")
    return path


def test_frozen_direction_keeps_the_gains_of_each_subinterval(obs, first):
    thirds = [f"{name}=3" for name in ("Centre", "North", "West")]
    summary = obs.calibrate(interval=30, subintervals=thirds, initial=first, freeze="North")
    expected = sagecal_cli.read_solutions(first).jones[:, :, :, NORTH]
    np.testing.assert_allclose(obs.gains().jones[:, :, :, NORTH], expected, atol=1e-12)
    assert obs.error() < CONVERGED
    assert not is_warned(summary)


def test_station_without_data_in_one_frozen_subinterval_is_fitted_in_the_others(obs):
    gap = obs.rows_of_station(4) & (obs.slots() < INTERVAL)
    obs["FLAG"] = obs["FLAG"] | gap[:, None, None]
    obs.calibrate(solutions=obs.folder / "first.h5")
    thirds = [f"{name}=3" for name in ("Centre", "North", "West")]
    obs.calibrate(interval=30, subintervals=thirds, initial=obs.folder / "first.h5", freeze="North")
    assert np.isfinite(obs.gains().jones[1:, :, 4]).all()
    assert obs.error(~gap) < CONVERGED


@pytest.mark.parametrize(
    ("solved", "frozen", "expected"),
    [
        ({}, {}, False),
        ({}, {"interval": 5, "channels": 2}, False),
        ({}, {"interval": 30}, True),
        ({}, {"interval": 15, "subintervals": "North=3"}, False),
        ({"channels": 2}, {}, True),
        ({"subintervals": "West=2"}, {}, False),
    ],
    ids=str,
)
def test_frozen_gains_that_are_finer_than_the_cells_are_a_warning(obs, solved, frozen, expected):
    path = obs.folder / "first.h5"
    obs.calibrate(solutions=path, **solved)
    assert is_warned(obs.calibrate(initial=path, freeze="North", **frozen)) == expected


@pytest.mark.parametrize(
    ("before", "mode"),
    [("full", "diagonal"), ("full", "scalar-phase"), ("diagonal", "scalar"), ("scalar", "scalar")],
)
def test_saved_gains_are_those_subtracted_whatever_the_form_of_the_frozen_ones(obs, before, mode):
    path = obs.folder / "first.h5"
    obs.calibrate(solutions=path, mode=before)
    (band,) = obs.calibrate(initial=path, freeze="West", mode=mode)["observations"]
    sagecal_cli.predict(
        obs.ms,
        sky=obs.sky,
        solutions=band["solutions"],
        operation="subtract",
        output_column="AGAIN",
    )
    # Float32 rounding of some 20 Jy.
    np.testing.assert_allclose(obs["AGAIN"], obs["RESIDUAL_DATA"], atol=1e-4)
    assert obs.gains().mode == before


def refine(obs, path, **options):
    return obs.calibrate(initial=path, solutions=path, residual_column="DATA", **options)


def test_job_in_place_that_refines_its_own_file_declines_to_subtract_twice(obs, first):
    refine(obs, first, freeze="West")
    expected = obs["DATA"]
    with pytest.raises(sagecal_cli.InputError, match="--redo"):
        refine(obs, first, freeze="West")
    np.testing.assert_array_equal(obs["DATA"], expected)


def test_such_a_job_stopped_between_two_sets_leaves_the_first_as_it_is(obs, tmp_path):
    other = obs.ms.with_name("other.ms")
    observe(tmp_path / "second", seed=5).ms.rename(other)
    options = {"sky": obs.sky, "interval": INTERVAL, "solutions": obs.folder / "{ms}.h5"}
    sagecal_cli.calibrate([obs.ms, other], **options)
    options |= {"initial": options["solutions"], "residual_column": "DATA"}
    with pytest.raises(KeyboardInterrupt):
        sagecal_cli.calibrate([obs.ms, other], listener=stop_after(4), **options)
    expected = obs["DATA"]
    sagecal_cli.calibrate([obs.ms, other], **options)
    np.testing.assert_array_equal(obs["DATA"], expected)


def halve(path):
    with h5py.File(path, "r+") as file:
        file["sol000/amplitude000/val"][...] *= 0.5


def test_such_a_job_does_not_go_on_from_other_gains_unless_asked(obs, first):
    with pytest.raises(KeyboardInterrupt):
        refine(obs, first, listener=stop_after(1))
    halve(first)
    with pytest.raises(sagecal_cli.InputError, match="has changed since an unfinished job"):
        refine(obs, first)
    assert refine(obs, first, redo=True)["observations"][0]["resumed"]


def test_change_to_the_initial_gains_of_a_later_window_starts_afresh(obs):
    obs.add_window(0)
    obs.calibrate(solutions=obs.folder / "first.h5")
    options = {"initial": obs.folder / "first.h5", "freeze": "North"}
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(listener=stop_after(5), **options)
    halve(obs.folder / "first.field0.spw1.h5")
    assert not obs.calibrate(**options)["observations"][0]["resumed"]


def test_data_of_a_station_without_a_frozen_gain_are_not_left_in_silence(obs):
    flags, gap = obs["FLAG"], obs.rows_of_station(4) & (obs.slots() < INTERVAL)
    obs["FLAG"] = flags | gap[:, None, None]
    obs.calibrate(solutions=obs.folder / "first.h5")
    options = {"initial": obs.folder / "first.h5", "freeze": "North"}
    assert not warned(obs.calibrate(**options), "Nothing is subtracted")
    obs["FLAG"] = flags
    assert warned(obs.calibrate(**options), f"Nothing is subtracted from {11 * 10 * 4} ")


@pytest.mark.parametrize("name", ["gains.h5", "gains.txt"])
def test_gains_of_another_smearing_are_warned_of_where_they_are_held(obs, name):
    solved, path = obs.folder / "solved.h5", obs.folder / name
    obs.calibrate(smearing="none", solutions=solved)
    convert_solutions(solved, path)
    assert describe_solutions(path)["smearing"] == "none"
    text, options = "was solved with --smearing none", {"sky": obs.sky, "solutions": path}
    assert warned(sagecal_cli.predict(obs.ms, **options), text)
    assert not warned(sagecal_cli.predict(obs.ms, smearing="none", **options), text)
    assert warned(obs.calibrate(initial=path, freeze="North"), text)
    assert not warned(obs.calibrate(initial=path), text)
