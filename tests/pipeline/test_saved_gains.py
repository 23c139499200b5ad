"""The gains that a job saves are not lost, and are not taken for those of other data."""

import numpy as np
import pytest

import sagecal_cli
from tests.observations import HEADER, ROWS, observe, stop_after, warned

pytestmark = pytest.mark.slow


def subtract(obs, solutions="obs.ms.solutions.h5", **options):
    options = {"sky": obs.sky, "operation": "subtract", "output_column": "AGAIN"} | options
    return sagecal_cli.predict(obs.ms, solutions=obs.folder / solutions, **options)


@pytest.mark.parametrize("name", ["gains.h5", "gains.txt"])
def test_fields_that_take_turns_within_an_interval_keep_their_own_gains(tmp_path, name):
    obs = observe(tmp_path / "obs", gain_interval=5)
    obs.split_into_fields((obs.slots() >= 10) & (obs.slots() % 10 < 5))
    obs.calibrate(solutions=obs.folder / name)
    subtract(obs, name)
    # Float32 rounding of some 20 Jy.
    np.testing.assert_allclose(obs["AGAIN"], obs["RESIDUAL_DATA"], atol=1e-4)


def test_older_file_that_would_be_read_instead_of_each_windows_own_is_a_warning(obs):
    obs.add_window(0)
    assert not warned(obs.calibrate(dry_run=True), "from an earlier run")
    obs.calibrate(spw=0)
    assert warned(obs.calibrate(dry_run=True), "from an earlier run")


def test_reading_a_file_that_is_older_than_each_windows_own_is_a_warning(obs):
    obs.add_window(0)
    obs.calibrate()
    assert not warned(subtract(obs), "is older than")
    obs.calibrate(spw=0)
    assert not warned(subtract(obs), "is older than")
    obs.calibrate()
    assert warned(subtract(obs), "is older than obs.ms.solutions.field0.spw0.h5")


def test_initial_files_of_each_window_are_replaced_only_if_named_as_the_output(obs):
    obs.add_window(0)
    obs.calibrate()
    name = obs.folder / "obs.ms.solutions.h5"
    with pytest.raises(sagecal_cli.InputError, match=r"overwrite the input .*field0\.spw0"):
        obs.calibrate(initial=name)
    assert obs.calibrate(initial=name, solutions=name)["status"] == "ok"


def test_second_job_in_place_keeps_a_copy_of_the_gains_of_the_first(obs):
    obs.calibrate(residual_column="DATA")
    assert not list(obs.folder.glob("*.job-*"))
    expected = obs.gains().jones
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(residual_column="DATA", interval=5, listener=stop_after(1))
    obs.calibrate(residual_column="DATA", interval=5)
    (copy,) = obs.folder.glob("obs.ms.solutions.job-*.h5")
    np.testing.assert_array_equal(sagecal_cli.read_solutions(copy).jones, expected)


def test_gains_of_two_windows_do_not_cover_the_gap_between_them(obs, tmp_path):
    obs.add_window(20e6)
    obs.calibrate()
    between = observe(tmp_path / "between", frequency="160MHz")
    with pytest.raises(sagecal_cli.InputError, match="channels have no solution near them"):
        subtract(between, obs.folder / "obs.ms.solutions.h5")
    assert not subtract(obs)["warnings"]


def test_gains_of_another_number_of_clusters_are_a_warning(obs):
    obs.calibrate(directions=3)
    assert not subtract(obs, directions=3)["warnings"]
    assert warned(subtract(obs, directions=2), "Give the number that it was solved with")


def test_names_that_stand_for_other_directions_are_a_warning(obs):
    obs.calibrate(solutions=obs.folder / "first.h5")
    north, west = ROWS["North"].replace("North", "West"), ROWS["West"].replace("West", "North")
    obs.sky.write_text(HEADER + ROWS["Centre"] + north + west)
    assert warned(subtract(obs, "first.h5"), "West, North would be nearer")
    assert not subtract(obs, "first.h5", only="Centre")["warnings"]
    assert warned(obs.calibrate(initial=obs.folder / "first.h5", freeze="West"), "West would be")
