"""Samples that a calibration cannot subtract from or correct, and those flagged in part."""

import numpy as np
import pytest

from sagecal_cli import InputError, apply
from tests.observations import CONVERGED, ROWS, observe, rms, snapshot, warned

pytestmark = pytest.mark.slow

PLAIN = {"gain_scatter": 0, "phase_scatter": 0, "noise_rms": 0}
ABSENT = "x1, POINT, Absent, 08:09:00, +48.00.00, 3, 0, 0, 0\n"


@pytest.fixture
def sparse(obs):
    """Leave station 4 one sample in the first interval, too few for gains. Return its rows."""
    rows = obs.rows_of_station(4) & (obs.slots() < 10)
    flag = obs["FLAG"]
    flag[rows] = True
    flag[np.flatnonzero(rows)[0], 0] = False
    obs["FLAG"] = flag
    return rows


def test_unflagged_samples_without_gains_are_counted_and_their_station_is_named(obs, sparse):
    summary = obs.calibrate()
    band, name = summary["observations"][0], obs.gains().stations.names[4]
    assert (band["unsubtracted_samples"], band["unsubtracted_stations"]) == (1, [name])
    assert warned(summary, "Nothing is subtracted from 1 unflagged")
    assert not obs["FLAG"][sparse].all()


def test_station_outside_the_uv_range_counts_too(obs):
    uvw_m, rows = obs["UVW"], obs.rows_of_station(4)
    uvw_m[rows] *= 1e6
    obs["UVW"] = uvw_m
    summary = obs.calibrate(uv_max=1e6)
    assert summary["observations"][0]["unsubtracted_samples"] == rows.sum() * 4
    assert warned(summary, "too few in the uv range")


def test_flagged_station_leaves_nothing_unsubtracted(obs):
    obs["FLAG"] = obs["FLAG"] | obs.rows_of_station(4)[:, None, None]
    summary = obs.calibrate()
    assert summary["observations"][0]["unsubtracted_samples"] == 0
    assert not warned(summary, "Nothing is subtracted")


@pytest.mark.parametrize("options", [{}, {"flag_outliers": True}, {"corrected_column": "none"}])
def test_flag_invalid_flags_those_samples_and_no_others(obs, sparse, options):
    assert warned(obs.calibrate(flag_invalid=True, **options), "They are flagged")
    np.testing.assert_array_equal(obs["FLAG"].all(axis=(1, 2)), sparse)
    assert not obs["FLAG"][~sparse].any()


def test_correction_for_a_dropped_direction_is_warned_of(obs):
    obs.sky.write_text(obs.sky.read_text() + ABSENT)
    summary = obs.calibrate(select="mdl", correct="Absent")
    assert np.isnan(obs["CORRECTED_DATA"]).all()
    assert warned(summary, "Absent, which was dropped or is below the horizon in 3 of 3 cells")


def test_direction_that_data_are_corrected_for_in_place_is_never_dropped(obs):
    obs.sky.write_text(obs.sky.read_text() + ABSENT)
    summary = obs.calibrate(select="mdl", correct="Absent", corrected_column="DATA")
    assert np.isfinite(obs["DATA"]).all()
    assert warned(summary, "DATA is corrected for Absent, whose gains are mostly noise")
    assert not warned(summary, "use --select")


@pytest.mark.parametrize("options", [{"corrected_column": "DATA"}, {"flag_invalid": True}])
def test_data_are_not_lost_to_a_direction_that_never_rises(obs, options):
    obs.sky.write_text(obs.sky.read_text() + ABSENT.replace("+48.", "-80."))
    before = snapshot(obs.folder)
    with pytest.raises(InputError, match="Absent is below the horizon"):
        obs.calibrate(correct="Absent", **options)
    assert snapshot(obs.folder) == before


def test_data_are_not_overwritten_for_a_direction_that_sets(tmp_path):
    obs = observe(tmp_path / "day", ROWS["Centre"], integration="2400s")
    obs.sky.write_text(obs.sky.read_text() + ABSENT.replace("+48.", "+00."))
    with pytest.raises(InputError, match="Absent is below the horizon for part of the time"):
        obs.calibrate(correct="Absent", corrected_column="DATA")


@pytest.mark.parametrize("options", [{"output_column": "DATA"}, {"flag_invalid": True}])
def test_data_are_not_lost_to_the_saved_gains_of_a_dropped_direction(obs, options):
    obs.sky.write_text(obs.sky.read_text() + ABSENT)
    obs.calibrate(select="mdl", solutions=obs.folder / "gains.h5")
    before = snapshot(obs.folder)
    with pytest.raises(InputError, match="Absent was dropped from 3 of 3 cells"):
        apply(obs.ms, solutions=obs.folder / "gains.h5", correct="Absent", **options)
    assert snapshot(obs.folder) == before


@pytest.mark.parametrize(
    ("first", "second"),
    [({}, {"flag_invalid": True}), ({"flag_outliers": True, "flag_invalid": True}, {})],
)
def test_other_options_for_flags_do_not_subtract_twice(obs, sparse, first, second):
    summary = obs.calibrate(residual_column="DATA", **first)
    assert not warned(summary, "--flag-invalid flags")
    with pytest.raises(InputError, match=r"already run .* other options for flags"):
        obs.calibrate(residual_column="DATA", **second)


def test_flag_invalid_does_not_correct_twice(obs):
    obs.calibrate(solutions=obs.folder / "gains.h5")
    options = {"solutions": obs.folder / "gains.h5", "output_column": "DATA"}
    apply(obs.ms, **options)
    with pytest.raises(InputError, match="already run"):
        apply(obs.ms, flag_invalid=True, **options)


def test_correlation_without_weight_does_not_leak_either(obs):
    data, weight = obs["DATA"], obs["WEIGHT_SPECTRUM"]
    hit = np.random.default_rng(0).random(data.shape[:2]) < 0.05
    weight[hit, 1] = 0
    obs["WEIGHT_SPECTRUM"] = weight
    obs.calibrate(solutions=obs.folder / "gains.h5")
    clean = obs["CORRECTED_DATA"]
    data[hit, 1] = 1e6
    obs["DATA"] = data
    obs.calibrate(solutions=obs.folder / "gains.h5")
    np.testing.assert_array_equal(obs["CORRECTED_DATA"][weight > 0], clean[weight > 0])
    (band,) = apply(obs.ms, solutions=obs.folder / "gains.h5")["observations"]
    assert band["mixed_samples"] == hit.sum()


def test_flagged_nan_is_not_taken_for_a_missing_gain(obs):
    obs.calibrate(solutions=obs.folder / "gains.h5")
    data, flag = obs["DATA"], obs["FLAG"]
    data[7, 0, 1], flag[7, 0, 1] = np.nan, True
    obs["DATA"], obs["FLAG"] = data, flag
    (band,) = apply(obs.ms, solutions=obs.folder / "gains.h5")["observations"]
    assert (band["invalid_samples"], band["mixed_samples"]) == (0, 1)


def test_station_without_weight_leaves_nothing_unsubtracted(obs):
    obs["WEIGHT_SPECTRUM"] = obs["WEIGHT_SPECTRUM"] * ~obs.rows_of_station(4)[:, None, None]
    assert obs.calibrate()["observations"][0]["unsubtracted_samples"] == 0


@pytest.mark.parametrize(("slots", "named"), [(10, True), (9, False)])
def test_feed_that_is_flagged_for_a_whole_interval_is_warned_of(obs, slots, named):
    flag, early = obs["FLAG"], obs.slots() < slots
    flag[early & (obs["ANTENNA1"] == 4), :, :2] = True
    flag[early & (obs["ANTENNA2"] == 4), :, ::2] = True
    obs["FLAG"] = flag
    summary = obs.calibrate()
    names = summary["observations"][0]["one_feed_stations"]
    assert names == [obs.gains().stations.names[4]] * named
    assert warned(summary, "One feed is flagged") == named


@pytest.mark.parametrize("options", [{}, {"correct_residual": True}, {"keep": "Centre"}])
def test_flagged_correlation_does_not_leak_into_the_corrected_others(obs, options):
    data, flag = obs["DATA"], obs["FLAG"]
    hit = np.random.default_rng(0).random(data.shape[:2]) < 0.05
    flag[hit, 1] = True
    obs["FLAG"] = flag
    obs.calibrate(**options)
    clean = obs["CORRECTED_DATA"]
    data[hit, 1] = 1e4
    obs["DATA"] = data
    obs.calibrate(**options)
    np.testing.assert_array_equal(obs["CORRECTED_DATA"][~flag], clean[~flag])
    others = np.s_[:, [0, 2, 3]]
    assert rms(clean[hit][others]) == pytest.approx(rms(clean[~hit][others]), rel=0.1)


def test_cells_that_lack_correlations_have_simpler_gains_and_say_so(obs):
    flag = obs["FLAG"]
    flag[obs.slots() < 10, :, 1:3] = True
    obs["FLAG"] = flag
    summary = obs.calibrate()
    modes = [cell["mode"] for cell in summary["observations"][0]["cells"]]
    assert modes == ["diagonal", "full", "full"]
    assert warned(summary, "1 of 3 cells have some correlations wholly flagged")
    assert not warned(obs.calibrate(mode="diagonal"), "wholly flagged")


def test_station_whose_model_is_zero_has_invalid_gains(tmp_path):
    obs = observe(tmp_path / "seen", ROWS["Centre"])
    model, rows = (
        observe(tmp_path / "plain", ROWS["Centre"], **PLAIN)["DATA"],
        obs.rows_of_station(4),
    )
    model[rows] = 0
    truth, obs["TRUE"] = obs["TRUE"], model
    obs.calibrate(sky=None, model_column="TRUE")
    obs["TRUE"] = truth
    valid = np.isfinite(obs.gains().jones).all(axis=(0, 1, 3, 4, 5))
    assert np.flatnonzero(~valid).tolist() == [4]
    assert obs.error(~rows) < CONVERGED
