"""The job's own figures, warnings and verdict, on faults whose truth is known."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import sagecal_cli
from sagecal_cli.cli.calibrate import closing_table
from sagecal_cli.cli.main import program
from sagecal_cli.diagnostics.run import read_run
from sagecal_cli.diagnostics.verdict import judge
from sagecal_cli.pipeline import calibration
from tests.observations import HEADER, NOISE_JY, ROWS, observe, rms
from tests.reports import noise

BATTERY = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "verdicts"))
NO_COLUMNS = {"residual_column": "none", "corrected_column": "none"}


def warnings_of(summary):
    return {n["code"]: n["values"] for n in summary["notices"] if n["level"] == "warning"}


def ratio_of(summary):
    return summary["observations"][0]["residual_over_noise"]


def true_ratio(obs):
    cross = obs["ANTENNA1"] != obs["ANTENNA2"]
    return rms(obs["RESIDUAL_DATA"][cross]) / (NOISE_JY * 2**0.5)


def test_a_sound_run_has_no_warning_and_passes_strict(obs):
    summary = obs.calibrate(strict=True)
    assert (summary["warnings"], summary["verdict"]["level"]) == ([], "good")
    assert (summary["status"], summary["exit_status"]) == ("ok", 0)


def test_only_strict_makes_a_bad_verdict_fail_and_it_still_writes(obs):
    obs.sky.write_text(HEADER + ROWS["Centre"])
    path = obs.folder / "summary.json"
    assert CliRunner().invoke(program, obs.arguments("--strict", "--summary", path)).exit_code == 3
    assert json.loads(path.read_text())["status"] == "bad_verdict"
    assert obs.has("RESIDUAL_DATA")
    summary = obs.calibrate()
    assert (summary["verdict"]["level"], summary["exit_status"]) == ("bad", 0)


@pytest.mark.parametrize(
    "options",
    [
        {"mode": "scalar-phase", "interval": 1, "channels": 2},
        {"mode": "diagonal", "interval": 30},
        {"mode": "full", "interval": 1, "channels": 2},
    ],
)
def test_table_summary_and_report_have_one_ratio_which_is_the_true_one(tmp_path, options):
    # Sampled as finely as real data are, so that neighbouring samples share their sky.
    fine = {"integration": "5s", "channel_width": "20kHz", "duration": 6, "gain_interval": 3}
    obs = observe(tmp_path / "fine", **fine)
    path = obs.folder / "summary.json"
    summary = obs.calibrate(summary=path, engine="sums", sweeps=8, **options)
    assert ratio_of(summary) == pytest.approx(true_ratio(obs), rel=0.15)
    assert f" {ratio_of(summary):.2f} " in closing_table(summary)
    assert judge(read_run(path)).sentence == summary["verdict"]["sentence"]
    if options["interval"] == 1:
        assert "--interval" not in " ".join(summary["verdict"]["advice"])


def test_the_noise_is_measured_with_a_kept_direction_and_without_columns(obs):
    expected = pytest.approx(ratio_of(obs.calibrate()), rel=1e-3)
    assert ratio_of(obs.calibrate(**NO_COLUMNS)) == expected
    summary = obs.calibrate(keep="North")
    assert ratio_of(summary) == expected
    cross = obs["ANTENNA1"] != obs["ANTENNA2"]
    written = rms(obs["RESIDUAL_DATA"][cross]) / rms(obs["DATA"][cross])
    assert summary["observations"][0]["residual_over_data"] == pytest.approx(written, rel=1e-3)


@pytest.mark.parametrize("mode", ["diagonal", "scalar-amplitude"])
def test_the_ratio_is_true_where_fast_fringes_leak_into_the_cross_hands(obs, mode):
    """Here neighbouring samples differ by more than their noise, in every hand."""
    summary = obs.calibrate(mode=mode, engine="sums", sweeps=8, corrected_column="none")
    assert true_ratio(obs) > 5
    assert ratio_of(summary) == pytest.approx(true_ratio(obs), rel=0.15)
    assert warnings_of(summary)["residual-above-noise"]["cause"] == "mode"


def test_cross_hands_full_of_leakage_give_no_ratio_where_nothing_else_can(tmp_path):
    snapshot = {"duration": 1, "channel_count": 1, "gain_interval": 1, "gain_channels": 1}
    obs = observe(tmp_path / "snapshot", ROWS["North"], station_count=20, **snapshot)
    assert ratio_of(obs.calibrate(**NO_COLUMNS)) == pytest.approx(1, abs=0.15)
    assert ratio_of(obs.calibrate(mode="diagonal", **NO_COLUMNS)) is None


def test_the_ionosphere_of_a_single_channel_has_a_ratio(tmp_path):
    narrow = {"channel_count": 1, "gain_channels": 1, "integration": "10s", "duration": 40}
    obs = observe(tmp_path / "narrow", ROWS["North"], gain_interval=40, **narrow)
    summary = obs.calibrate(mode="ionosphere", interval=None, window="200s")
    assert ratio_of(summary) == pytest.approx(true_ratio(obs), rel=0.15)


def test_interference_in_a_channel_that_is_not_sampled_counts_in_the_ratio(tmp_path):
    obs = observe(tmp_path / "wide", channel_count=40, gain_channels=40, duration=10)
    data = obs["DATA"]
    data[:, 0] += 50 * noise(data[:, 0].shape)
    obs["DATA"] = data
    summary = obs.calibrate()
    assert ratio_of(summary) == pytest.approx(true_ratio(obs), rel=0.15)
    assert warnings_of(summary)["residual-above-noise"]["remedy"] == "--flag-outliers"
    mended = obs.calibrate(flag_outliers=True)
    assert mended["verdict"]["level"] == "good"
    used = ~obs["FLAG"] & (obs["ANTENNA1"] != obs["ANTENNA2"])[:, None, None]
    written = rms(obs["RESIDUAL_DATA"][used]) / rms(obs["DATA"][used])
    assert mended["observations"][0]["residual_over_data"] == pytest.approx(written, rel=0.15)


@pytest.mark.parametrize(
    "options",
    [{}, {"residual_column": "DATA"}, {"mode": "diagonal", "smooth": "1MHz"}, {"mode": "tec"}],
)
def test_gains_fitted_to_interference_are_invalid_and_named(obs, options):
    data, early = obs["DATA"], obs.slots() < 10
    data[early] = 1e5 * noise(data[early].shape)
    obs["DATA"] = data
    summary = obs.calibrate(**options)
    assert {cell[0] for cell in warnings_of(summary)["cells-interference"]["cells"]} == {0}
    assert summary["verdict"]["level"] == "bad"
    assert np.isnan(obs.gains().jones[0]).all()
    assert np.isfinite(obs.gains().jones[1:]).all()
    if "residual_column" in options:
        assert any("sagecal-cli undo" in text for text in summary["warnings"])
        sagecal_cli.undo(obs.ms)
        np.testing.assert_allclose(obs["DATA"], data, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"mode": "diagonal", "smooth": "1MHz"}])
def test_gains_of_a_lone_baseline_are_invalid_and_named(obs, options):
    others = (obs["ANTENNA2"] > 1) & (obs.slots() >= 20)
    obs["FLAG"] = obs["FLAG"] | others[:, None, None]
    cells = warnings_of(obs.calibrate(**options))["cells-undetermined"]["cells"]
    assert {cell[0] for cell in cells} == {2}
    assert np.isnan(obs.gains().jones[2]).all()
    assert np.isfinite(obs.gains().jones[:2]).all()


def test_smoothing_determines_the_gains_of_a_channel_with_a_lone_baseline(obs):
    flag = obs["FLAG"]
    flag[obs["ANTENNA2"] > 1, 1] = True
    obs["FLAG"] = flag
    assert "cells-undetermined" not in warnings_of(obs.calibrate(mode="diagonal", smooth="1MHz"))
    assert np.isfinite(obs.gains().jones).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "seed", "has_remedy"),
    [
        ("spikes", 1, True),
        ("drift in time", 5, True),
        ("drift in frequency", 7, True),
        ("scintillation", 27, True),
        ("leakage", 23, True),
        ("amplitude errors", 25, True),
        ("diffuse emission", 11, True),
        ("missing source", 9, False),
        ("noisy station", 17, False),
        ("twin directions", 19, False),
        ("flux scale", 21, False),
        ("dead receiver", 15, False),
    ],
)
def test_the_cause_is_named_alone_and_its_remedy_helps(fault, seed, has_remedy):
    found, change = BATTERY["score"](seed, fault)
    assert list(found) == [BATTERY["FAULTS"][fault]]
    assert change < 0.5 if has_remedy else change is None


@pytest.mark.slow
def test_a_coarse_model_is_named_by_its_direction_and_no_station_is_blamed():
    found, _ = BATTERY["score"](204, "coarse model")
    assert {code: values["directions"] for code, values in found.items()} == {
        "long-baselines": ["D0"]
    }


def test_a_dead_receiver_is_named_by_a_mode_that_has_no_amplitudes(tmp_path):
    obs = observe(tmp_path / "phases", gain_scatter=0)
    data, rows = obs["DATA"], obs.rows_of_station(3)
    data[rows] -= obs["TRUE"][rows]
    obs["DATA"] = data
    summary = obs.calibrate(mode="scalar-phase", **NO_COLUMNS)
    (values,) = warnings_of(summary).values()
    assert (values["cause"], values["stations"]) == ("silent-stations", ["ST003"])
    assert "also" not in summary["verdict"]["sentence"]


@pytest.mark.parametrize("fault", ["reversed dipole", "dropout", "interference"])
def test_a_station_that_has_signal_is_not_taken_for_a_dead_receiver(tmp_path, fault):
    obs, random = observe(tmp_path / "phases", gain_scatter=0), np.random.default_rng(1)
    data, rows = obs["DATA"], obs.rows_of_station(3)
    if fault == "reversed dipole":
        data[rows, :, 3] *= -1
    elif fault == "dropout":
        rows &= obs.slots() < 10
        data[rows] -= obs["TRUE"][rows]
    else:
        hit = random.random(data.shape[:2]) < 0.01
        data[hit] += 1e4 * (random.normal(size=(hit.sum(), 4, 2)) @ [1, 1j])
    obs["DATA"] = data
    found = warnings_of(obs.calibrate(mode="scalar-phase", **NO_COLUMNS))
    assert found["residual-above-noise"]["cause"] != "silent-stations"


def test_a_cell_with_a_lone_baseline_does_not_hide_interference_in_the_others(obs):
    data, flag, random = obs["DATA"], obs["FLAG"], np.random.default_rng(1)
    hit = random.random(data.shape[:2]) < 0.02
    data[hit] += 100 * (random.normal(size=(hit.sum(), 4, 2)) @ [1, 1j])
    flag[(obs.slots() < 10) & ~(obs.rows_of_station(0) & obs.rows_of_station(1))] = True
    obs["DATA"], obs["FLAG"] = data, flag
    found = warnings_of(obs.calibrate(**NO_COLUMNS))
    assert "cells-undetermined" in found
    assert found["residual-above-noise"]["cause"] == "interference"


@pytest.mark.parametrize("fault", ["one feed", "one interval"])
def test_a_station_that_is_dead_only_in_part_is_named(obs, fault):
    data, true = obs["DATA"], obs["TRUE"]
    if fault == "one feed":
        for end, dead in (("ANTENNA1", np.s_[:2]), ("ANTENNA2", np.s_[::2])):
            data[obs[end] == 3, :, dead] -= true[obs[end] == 3, :, dead]
    else:
        rows = obs.rows_of_station(3) & (obs.slots() // 10 == 1)
        data[rows] -= true[rows]
    obs["DATA"] = data
    ((code, values),) = warnings_of(obs.calibrate(**NO_COLUMNS)).items()
    assert values["stations"] == ["ST003"]
    if fault == "one feed":
        assert code == "silent-stations"
    else:
        assert (code, values["intervals"]) == ("stations-silent-at-times", [[1, 1]])


def test_a_null_in_a_side_lobe_is_no_dropout(tmp_path):
    obs = observe(tmp_path / "far", "s, POINT, Far, 08:00:00, +62.00.00, 10, 0, 0, 0\n")
    data, rows = obs["DATA"], obs.rows_of_station(3) & (obs.slots() // 10 == 1)
    data[rows] -= obs["TRUE"][rows]
    obs["DATA"] = data
    assert not warnings_of(obs.calibrate(**NO_COLUMNS))


def test_a_bad_baseline_is_named_and_its_stations_are_not_blamed(obs):
    data = obs["DATA"]
    data[(obs["ANTENNA1"] == 2) & (obs["ANTENNA2"] == 5)] += 10
    obs["DATA"] = data
    summary = obs.calibrate(**NO_COLUMNS)
    (values,) = warnings_of(summary).values()
    assert values["cause"] == "baseline"
    assert "ST002&ST005" in summary["warnings"][0]


def test_gains_that_drift_between_the_pieces_of_a_cell_are_found(tmp_path, monkeypatch):
    """Each piece has one time slot, and so shows no change by itself."""
    obs = observe(tmp_path / "drift", duration=10, gain_interval=1, drift_time="20min")
    monkeypatch.setattr(calibration, "PIECE_BYTES", 80_000)
    values = warnings_of(obs.calibrate(**NO_COLUMNS))["residual-above-noise"]
    assert (values["cause"], values["remedy"].split()[0]) == ("gains-change", "--interval")


def test_a_lone_cell_is_not_told_to_grow(obs):
    whole = obs.calibrate(times="0:1", channels="all", smearing="none", **NO_COLUMNS)
    texts = [notice["text"] for notice in whole["notices"] if "fewer directions" in notice["text"]]
    assert texts
    assert not any("--interval" in text or "--channels" in text for text in texts)


@pytest.mark.slow
def test_international_stations_get_a_uv_cut_and_are_not_to_be_flagged(shared, real_ms):
    ms = next(real_ms("lofar_dysco_circular").glob("*.ms"))
    sky = shared / "real" / "ms" / "lofar_dysco_circular.skymodel"
    summary = sagecal_cli.calibrate(ms, sky=sky, **NO_COLUMNS)
    found = warnings_of(summary)
    remote = found["remote-stations-faint"]
    assert len(remote["stations"]) == 11
    assert ",".join(remote["stations"]) in " ".join(summary["warnings"])
    assert [v["remedy"] for v in found.values() if v.get("remedy")] == ["--uv-min 40000"]
    after = sagecal_cli.calibrate(ms, sky=sky, uv_min=40000, **NO_COLUMNS)
    assert ratio_of(after) < ratio_of(summary) / 2
    assert "silent-stations" not in found | warnings_of(after)


@pytest.mark.slow
def test_demixing_on_seven_stations_is_sent_to_selection_and_not_to_cross_fitting(real_ms):
    ms = next(real_ms("tDemix").rglob("tDemix.MS"))
    options = {"sky": ms.parent / "sky.txt", "recipe": "a-team", "keep": "CIZA*"}
    summary = sagecal_cli.calibrate(ms, select="none", **options)
    found = warnings_of(summary)["faint-sky-absorbed"]
    assert (found["remedy"], found["ambiguous"]) == ("--select mdl", True)
    selected = sagecal_cli.calibrate(ms, **options)
    assert ratio_of(selected) == pytest.approx(1, abs=0.05)
    # One feed of CS006HBA0 is near a null toward Cas A, and Vir A is below the horizon.
    assert selected["verdict"]["level"] == "good"
    assert not any("--cross-fit" in n["text"] for n in summary["notices"] + selected["notices"])
