"""``--known``: gains that are put on the model and held fixed."""

import dataclasses
import shutil

import h5py
import numpy as np
import pytest

import sagecal_cli
from sagecal_cli import InputError
from sagecal_cli.io.solutions.files import write_solutions
from tests.observations import CONVERGED, rms, stop_after

pytestmark = pytest.mark.slow

NO_COLUMNS = {"residual_column": "none", "corrected_column": "none"}
# The data are tens of Jy, in single precision.
ROUNDING_JY = 1e-4


def first_solve(obs, name="first.h5", **options):
    obs.calibrate(solutions=obs.folder / name, **NO_COLUMNS | options)
    return obs.folder / name


def rewrite(path, mode="full", **changes):
    gains = dataclasses.replace(sagecal_cli.read_solutions(path), **changes)
    write_solutions(path, gains, mode=mode, bandwidth_hz=None, interval_s=None)


def subtracted_by_predict(obs, *files):
    options = {"solutions": files, "operation": "subtract", "output_column": "AGAIN"}
    sagecal_cli.predict(obs.ms, sky=obs.sky, **options)
    return obs["AGAIN"]


def notice(summary, code):
    (found,) = (each for each in summary["notices"] if each["code"] == code)
    return found


@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal", "full"])
def test_predict_and_apply_with_the_files_in_order_give_the_columns(obs, mode):
    first, second = first_solve(obs, mode=mode, interval=8, channels=1), obs.folder / "second.h5"
    obs.calibrate(known=first, solutions=second, interval=15, correct_residual=True)
    assert rms(subtracted_by_predict(obs, first, second) - obs["RESIDUAL_DATA"]) < ROUNDING_JY
    options = {"data_column": "RESIDUAL_DATA", "output_column": "AGAIN"}
    sagecal_cli.apply(obs.ms, solutions=[first, second], **options)
    assert rms(obs["AGAIN"] - obs["CORRECTED_DATA"]) < ROUNDING_JY
    if mode != "scalar-phase":  # The gains do not commute.
        assert rms(subtracted_by_predict(obs, second, first) - obs["RESIDUAL_DATA"]) > 1e-3


def test_one_long_cell_fits_on_top_of_gains_that_follow_the_changes(obs):
    obs.calibrate(interval=30)
    assert obs.error() > 3
    obs.calibrate(known=first_solve(obs, "gains.txt"), interval=30)
    assert obs.error() < 1.2 * CONVERGED  # The second solve adds a third to the unknowns.


def test_several_files_are_put_on_in_turn_and_on_model_columns_too(obs):
    sagecal_cli.predict(obs.ms, sky=obs.sky, only="West", output_column="West")
    obs.sky.write_text("".join(x for x in obs.sky.read_text().splitlines(True) if "West" not in x))
    job = {"model_column": "West", "corrected_column": "none"}
    one = first_solve(obs, "obs.ms.one.h5", mode="diagonal", interval=5, **job)
    two = first_solve(obs, "two.h5", known=one, interval=15, **job)
    last = obs.folder / "last.h5"
    obs.calibrate(known=[obs.folder / "{ms}.one.h5", two], solutions=last, **job)
    options = {"operation": "subtract", "output_column": "AGAIN", "model_column": "West"}
    sagecal_cli.predict(obs.ms, sky=obs.sky, solutions=[one, two, last], **options)
    assert rms(obs["AGAIN"] - obs["RESIDUAL_DATA"]) < ROUNDING_JY


def test_direction_without_a_namesake_takes_the_nearest_and_says_so(obs):
    first, second = first_solve(obs), obs.folder / "second.h5"
    obs.calibrate(known=first, interval=30)
    by_name, gains, order = obs["RESIDUAL_DATA"], sagecal_cli.read_solutions(first), [2, 0, 1]
    moved = {"jones": gains.jones[:, :, :, order], "direction_rad": gains.direction_rad[order]}
    rewrite(first, direction_names=("a", "Centre", "b"), **moved)
    summary = obs.calibrate(known=first, interval=30, solutions=second)
    assert notice(summary, "gains-by-position")["values"]["matches"] == {"North": "b", "West": "a"}
    assert rms(obs["RESIDUAL_DATA"] - by_name) < ROUNDING_JY
    assert rms(subtracted_by_predict(obs, first, second) - by_name) < ROUNDING_JY
    rewrite(first, direction_rad=np.zeros((3, 2)))
    with pytest.raises(InputError, match='direction "North", and no positions'):
        obs.calibrate(known=first)


def test_file_with_one_direction_serves_all(obs):
    first, second = first_solve(obs, directions=1), obs.folder / "second.h5"
    assert notice(obs.calibrate(known=first, solutions=second), "one-direction-for-all")
    assert rms(subtracted_by_predict(obs, first, second) - obs["RESIDUAL_DATA"]) < ROUNDING_JY


def test_tables_of_tec_and_clock_are_evaluated_at_each_channel(obs):
    path, second = first_solve(obs, mode="scalar"), obs.folder / "second.h5"
    with h5py.File(path, "r+") as file:
        for old, kind, scale in (("phase", "tec", 0.05), ("amplitude", "clock", 1e-8)):
            file.move(f"sol000/{old}000", f"sol000/{kind}000")
            file[f"sol000/{kind}000"].attrs["TITLE"] = np.bytes_(kind)
            file[f"sol000/{kind}000/val"][...] *= scale
    obs.calibrate(known=path, solutions=second, channels=1)
    assert rms(subtracted_by_predict(obs, path, second) - obs["RESIDUAL_DATA"]) < ROUNDING_JY
    assert obs.error() < 2 * CONVERGED  # There are four times the unknowns.


def with_a_gap(obs):
    """Station 4 lacks a gain toward North for the first 10 slots."""
    first = first_solve(obs)
    jones = sagecal_cli.read_solutions(first).jones
    jones[0, :, 4, 1] = np.nan
    rewrite(first, jones=jones)
    return first, obs.rows_of_station(4) & (obs.slots() < 10)


@pytest.mark.parametrize("engine", ["sums", "samples"])
def test_samples_without_a_known_gain_are_not_fitted_and_are_reported(obs, engine):
    first, gap = with_a_gap(obs)
    job = {"interval": 30, "mode": "diagonal", "flag_invalid": True, "engine": engine}
    summary = obs.calibrate(known=first, **job)
    (band,), gap = summary["observations"], gap & (obs["ANTENNA1"] != obs["ANTENNA2"])
    assert band["unsubtracted_samples"] == 4 * gap.sum()
    assert band["unsubtracted_stations"] == [band["stations"][4]["name"]]
    assert not band["reweighted_cells"]
    assert obs.error(~gap) < 1.2 * CONVERGED
    np.testing.assert_array_equal(obs["FLAG"].any(axis=(1, 2)), gap)


@pytest.mark.parametrize("column", ["residual_column", "corrected_column"])
def test_job_in_place_resumes_is_not_repeated_and_is_undone_without_the_file(obs, column):
    (first, _), data = with_a_gap(obs), obs["DATA"]
    whole = obs.copy(obs.folder.parent / "whole")
    job = NO_COLUMNS | {"known": first, column: "DATA", "flag_invalid": True, "engine": "sums"}
    whole.calibrate(**job)
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(listener=stop_after(1), **job)
    assert obs.calibrate(**job)["observations"][0]["resumed"]
    np.testing.assert_array_equal(obs["DATA"], whole["DATA"])
    with pytest.raises(InputError, match="already"):
        obs.calibrate(**job | {"known": shutil.copy(first, obs.folder / "copy.h5")})
    first.unlink()
    sagecal_cli.undo(obs.ms)
    assert rms(obs["DATA"] - data) < ROUNDING_JY
    assert not obs["FLAG"].any()


def test_job_does_not_resume_with_other_known_gains(obs):
    first = first_solve(obs)
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(known=first, listener=stop_after(1), engine="sums")
    rewrite(first, jones=1.01 * sagecal_cli.read_solutions(first).jones)
    assert not obs.calibrate(known=first, engine="sums")["observations"][0]["resumed"]


def test_files_that_cannot_serve_are_refused_before_anything_is_written(obs):
    first, _ = with_a_gap(obs)
    with pytest.raises(InputError, match="would overwrite the input"):
        obs.calibrate(known=first, solutions=first)
    with pytest.raises(InputError, match="have no valid gain in --known"):
        obs.calibrate(known=first, corrected_column="DATA")
    with pytest.raises(InputError, match=r"absent\.h5: could not be read"):
        obs.calibrate(known=obs.folder / "absent.h5")
    rewrite(first, time_s=sagecal_cli.read_solutions(first).time_s + 1200)
    with pytest.raises(InputError, match=r"--known \S+first\.h5 does not cover"):
        obs.calibrate(known=first)
    assert not obs.has("RESIDUAL_DATA")
