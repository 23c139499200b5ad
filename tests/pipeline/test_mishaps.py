"""Ordinary mishaps in the data cost only what they must, and are named."""

import re
import shutil

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.solvers.solve import Solver
from tests.observations import CONVERGED, HEADER, observe, warned

pytestmark = pytest.mark.slow


def flag(obs, where):
    """Flag samples, and fill them with what would wreck a fit."""
    data, flags = obs["DATA"], obs["FLAG"]
    data[where], flags[where] = 1e30, True
    obs["DATA"], obs["FLAG"] = data, flags


def test_dead_station_is_named_and_spoils_nothing_else(obs):
    dead = obs.rows_of_station(0)
    flag(obs, dead)
    summary = obs.calibrate()
    (band,) = summary["observations"]
    assert summary["status"] == "ok"
    assert band["dead_stations"] == [obs.gains().stations.names[0]]
    assert warned(summary, band["dead_stations"][0])
    assert np.isnan(obs.gains().jones[:, :, 0]).all()
    assert np.isfinite(obs.gains().jones[:, :, 1:]).all()
    assert obs.error(~dead) < CONVERGED
    assert np.isnan(obs["CORRECTED_DATA"][dead]).all()
    assert band["uncorrected_samples"] == dead.sum() * 4
    np.testing.assert_array_equal(obs["RESIDUAL_DATA"][dead], obs["DATA"][dead])


def test_noisy_station_is_named(obs):
    data, rows = obs["DATA"], obs.rows_of_station(3)
    data[rows] += 5 * np.random.default_rng(0).normal(size=data[rows].shape)
    obs["DATA"] = data
    assert obs.calibrate()["observations"][0]["noisy_stations"] == [obs.gains().stations.names[3]]


def test_station_that_records_only_noise_is_named(obs):
    assert obs.calibrate()["observations"][0]["silent_stations"] == []
    obs["DATA"] = obs["DATA"] - obs["TRUE"] * obs.rows_of_station(2)[:, None, None]
    summary, name = obs.calibrate(), obs.gains().stations.names[2]
    assert summary["observations"][0]["silent_stations"] == [name]
    assert warned(summary, f"flag {name}")


def test_unflagged_interval_of_zeros_is_named_as_such(obs):
    obs["DATA"] = obs["DATA"] * (obs.slots() >= 10)[:, None, None]
    assert warned(obs.calibrate(), "interval 0 block 0. Their data are all zero")


def test_missing_history_table_does_not_stop_the_job(obs):
    shutil.rmtree(obs.ms / "HISTORY")
    assert obs.calibrate()["status"] == "ok"


def test_flagged_interval_is_empty_and_no_failure(obs):
    first = obs.slots() < 10
    flag(obs, first)
    summary = obs.calibrate()
    assert summary["exit_status"] == 0
    statuses = [cell["status"] for cell in summary["observations"][0]["cells"]]
    assert statuses == ["empty", "solved", "solved"]
    assert np.isnan(obs.gains().jones[0]).all()
    assert obs.error(~first) < CONVERGED


def test_wholly_flagged_data_are_refused(obs):
    flag(obs, np.s_[:])
    with pytest.raises(sagecal_cli.InputError, match="flagged"):
        obs.calibrate()
    assert not obs.has("RESIDUAL_DATA")


def test_unflagged_nan_is_skipped_and_counted(obs):
    data = obs["DATA"]
    lost = np.random.default_rng(0).random(data.shape) < 0.01
    data[lost] = np.nan
    obs["DATA"] = data
    summary = obs.calibrate()
    assert summary["observations"][0]["non_finite_samples"] == lost.sum()
    assert warned(summary, str(lost.sum()))
    assert obs.error(~lost) < CONVERGED
    assert not obs["FLAG"].any()


@pytest.mark.parametrize("scale", [1e-20, 1e-6, 1e6, 1e25])
def test_data_in_any_units_give_the_same_residual(obs, scale):
    obs.calibrate()
    residual, corrected = obs["RESIDUAL_DATA"], obs["CORRECTED_DATA"]
    obs["DATA"] = obs["DATA"] * np.float32(scale)
    assert obs.calibrate()["status"] == "ok"
    # Rounding may move the stop by a sweep, which changes far less than the noise of 0.1.
    np.testing.assert_allclose(obs["RESIDUAL_DATA"] / scale, residual, atol=5e-3)
    np.testing.assert_allclose(obs["CORRECTED_DATA"], corrected, atol=2e-2)


def test_failed_cell_gives_status_3_and_spoils_no_other(obs, monkeypatch):
    solve, calls = Solver.solve_sums, []

    def fail_first(solver, cell, start, record, validation):
        solve(solver, cell, start, record, validation)
        if not calls:
            record.status[:], record.jones[:] = "failed", np.nan
        calls.append(record)

    monkeypatch.setattr(Solver, "solve_sums", fail_first)
    summary = obs.calibrate()
    assert (summary["status"], summary["exit_status"]) == ("bad_cells", 3)
    assert warned(summary, "interval 0 block 0")
    assert obs.error(obs.slots() >= 10) < CONVERGED


def test_the_stations_of_cells_that_failed_are_not_called_dead(obs, monkeypatch):
    solve = Solver.solve_sums

    def fail(solver, cell, start, record, validation):
        solve(solver, cell, start, record, validation)
        record.status[:], record.jones[:] = "failed", np.nan

    monkeypatch.setattr(Solver, "solve_sums", fail)
    summary = obs.calibrate()
    assert summary["exit_status"] == 3 and not summary["observations"][0]["dead_stations"]


def test_too_few_samples_for_the_unknowns_is_a_warning(obs):
    assert warned(obs.calibrate(interval=1, channels=1, sweeps=2), "too few samples")
    assert not warned(obs.calibrate(), "too few samples")


def test_sky_of_another_field_is_a_warning(obs):
    assert not warned(obs.calibrate(), "match the data")
    obs.sky.write_text(HEADER + "x, POINT, X, 11:00:00, +65.00.00, 10, 0, 0, 0\n")
    assert warned(obs.calibrate(), "match the data")


def test_wrong_sky_near_the_field_shows_in_the_residual(obs):
    assert obs.calibrate()["observations"][0]["residual_over_noise"] == pytest.approx(1, abs=0.1)
    obs.sky.write_text(HEADER + "x, POINT, X, 08:06:00, +49.00.00, 10, 0, 0, 0\n")
    assert warned(obs.calibrate(), "times the noise")


def test_wrong_sky_shows_although_the_edge_of_the_band_is_flagged(tmp_path):
    obs = observe(tmp_path / "obs", channel_count=64, gain_channels=64, duration=10)
    flags = obs["FLAG"]
    flags[:, :20] = True
    obs["FLAG"] = flags
    assert obs.calibrate()["observations"][0]["residual_over_noise"] == pytest.approx(1, abs=0.1)
    obs.sky.write_text(HEADER + "x, POINT, X, 08:06:00, +49.00.00, 10, 0, 0, 0\n")
    assert warned(obs.calibrate(), "times the noise")


def test_small_share_of_the_signal_far_above_the_noise_is_a_warning(obs):
    true = obs["TRUE"]
    obs["DATA"] = obs["DATA"] + 0.2 * true * np.sin(obs.slots() * np.pi / 5)[:, None, None]
    (text,) = [text for text in obs.calibrate()["warnings"] if "times the noise" in text]
    assert "holds 2% of the signal" in text


def test_station_without_rows_is_absent_and_not_dead(obs):
    with tables.table(str(obs.ms / "ANTENNA"), readonly=False, ack=False) as antennas:
        antennas.addrows(1)
        antennas.putcell("POSITION", 12, antennas.getcell("POSITION", 0) + 100)
    summary = obs.calibrate()
    (band,) = summary["observations"]
    assert (band["absent_stations"], band["dead_stations"]) == (["#12"], [])
    assert not warned(summary, "No usable data")


def test_memory_that_a_refusal_asks_for_is_enough(obs):
    with pytest.raises(sagecal_cli.InputError) as refusal:
        obs.calibrate(memory="1MB")
    amount = re.search(r"at least (.+) of memory", str(refusal.value))[1]
    assert obs.calibrate(memory=amount)["status"] == "ok"


def test_frozen_gains_from_another_night_are_a_warning(obs, tmp_path):
    other = observe(tmp_path / "other", start="2020-01-01T00:00").folder / "obs.true.h5"
    assert warned(obs.calibrate(initial=other, freeze="West", dry_run=True), "does not cover")
    assert not warned(obs.calibrate(initial=other, dry_run=True), "does not cover")


def test_sky_for_another_frequency_is_a_warning(obs):
    header = "format = Name, Type, Ra, Dec, I, ReferenceFrequency, SpectralIndex\n"
    obs.sky.write_text(header + "x, POINT, 08:00:00, +50.00.00, 10, 150, [-0.1]\n")
    assert warned(obs.calibrate(dry_run=True), "another frequency")


def test_direction_that_is_not_there_is_named_or_dropped(tmp_path):
    obs = observe(tmp_path / "observation")
    obs.sky.write_text(obs.sky.read_text() + "g, POINT, Ghost, 08:09:00, +48.30.00, 5, 0, 0, 0\n")
    assert warned(obs.calibrate(), "Ghost")
    summary = obs.calibrate(select="mdl")
    assert [cell["dropped"] for cell in summary["observations"][0]["cells"]] == [["Ghost"]] * 3
    assert (obs.gains().jones[:, :, :, 3] == 0).all()
    assert summary["status"] == "ok"


def test_finished_job_in_place_declines_to_subtract_twice(obs):
    obs.calibrate()
    expected = obs["RESIDUAL_DATA"]
    obs.calibrate(residual_column="DATA")
    np.testing.assert_array_equal(obs["DATA"], expected)
    with pytest.raises(sagecal_cli.InputError, match="--redo"):
        obs.calibrate(residual_column="DATA")
    np.testing.assert_array_equal(obs["DATA"], expected)
    obs.calibrate(residual_column="DATA", redo=True, sweeps=None)
    assert not np.array_equal(obs["DATA"], expected)


def test_directions_that_cancel_each_other_are_not_detected_in_what_is_left(obs):
    obs.calibrate(corrected_column="none")
    obs["DATA"] = obs["RESIDUAL_DATA"]
    summary = obs.calibrate()
    assert all(d["significance"] < 2.5 for d in summary["observations"][0]["directions"])
    assert warned(summary, "no direction fits better than noise")


def test_memory_that_a_refusal_asks_for_all_workers_is_enough(obs):
    pytest.importorskip("distributed")
    with pytest.raises(sagecal_cli.InputError, match="each of the 2 workers") as refusal:
        obs.calibrate(workers=2, memory="900MB", dry_run=True)
    (total,) = re.findall(r"take (.*) in all", str(refusal.value))
    assert obs.calibrate(workers=2, memory=total, dry_run=True)["status"] == "planned"
