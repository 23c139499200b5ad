"""Whole jobs on the engine for samples, whose work units hold many intervals."""

import json
import shutil

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.solvers import solve
from tests.observations import NOISE_JY, rms, stop_after, warned

pytestmark = pytest.mark.slow

SMALL = {"interval": 2, "channels": 2, "mode": "diagonal"}


@pytest.fixture(autouse=True)
def short_units(monkeypatch):
    """Cut the 15 intervals into units of 4, 4, 4 and 3."""
    monkeypatch.setattr(solve, "UNIT_SAMPLES", 1000)


def outcome(obs, column="RESIDUAL_DATA", **options):
    (band,) = obs.calibrate(residual_column=column, **SMALL | options)["observations"]
    return band, obs[column], obs["CORRECTED_DATA"], obs.gains().jones


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mode": "full", "interval": 7},
        {"mode": "scalar-phase"},
        {"channels": 3},
        {"uv_min": 40},
    ],
    ids=str,
)
def test_both_engines_write_the_same_residual(obs, options):
    sums, expected, *_ = outcome(obs, engine="sums", **options)
    samples, residual, *_ = outcome(obs, engine="samples", **options)
    assert (sums["engine"], samples["engine"]) == ("sums", "samples")
    keys = ("interval", "block", "samples", "unknowns", "mode")
    np.testing.assert_equal(*([[c[k] for k in keys] for c in b["cells"]] for b in (sums, samples)))
    assert samples["cost_after"] < 1.01 * sums["cost_after"]
    if "mode" not in options or options["mode"] == "full":
        assert np.median(abs(residual - expected)) < 0.1 * NOISE_JY


def test_many_small_cells_go_to_the_samples_and_few_large_ones_to_the_sums(obs):
    engines = [
        obs.calibrate(dry_run=True, **options)["observations"][0]["engine"]
        for options in (
            {"interval": 1, "channels": 1},
            {},
            {"interval": 1, "channels": 1, "sweeps": 3},
        )
    ]
    assert engines == ["samples", "sums", "sums"]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"step": "lm"}, "--step lm"),
        ({"subintervals": "North=2"}, "subintervals"),
        ({"cross_fit": 2}, "--cross-fit"),
    ],
)
def test_samples_refuse_what_only_the_sums_can_do(obs, options, named):
    with pytest.raises(sagecal_cli.InputError, match=f"--engine samples cannot.*{named}"):
        obs.calibrate(engine="samples", **options)


def test_saved_gains_give_the_residual(obs):
    _, residual, *_ = outcome(obs, engine="samples")
    solutions = obs.folder / "obs.ms.solutions.h5"
    sagecal_cli.predict(
        obs.ms, sky=obs.sky, solutions=solutions, operation="subtract", output_column="AGAIN"
    )
    np.testing.assert_allclose(obs["AGAIN"], residual, atol=1e-4)


@pytest.mark.parametrize("second", ["samples", "auto", "sums"])
def test_job_in_place_resumes_with_the_units_that_it_began_with(obs, second):
    expected = outcome(obs, engine="samples")[1:]
    with pytest.raises(KeyboardInterrupt):
        outcome(obs, "DATA", engine="samples", listener=stop_after(16))
    band, *resumed = outcome(obs, "DATA", engine=second)
    assert band["resumed"]
    np.testing.assert_equal(resumed, expected)


def test_job_that_began_on_sums_subtracts_nothing_twice_on_samples(obs):
    data, (_, expected, *_) = obs["DATA"], outcome(obs, engine="sums")
    with pytest.raises(KeyboardInterrupt):
        outcome(obs, "DATA", engine="sums", listener=stop_after(6))
    band, residual, *_ = outcome(obs, "DATA", engine="samples")
    assert (band["resumed"], band["engine"]) == (True, "samples")
    assert rms(residual - expected) < 0.5 * NOISE_JY
    sagecal_cli.undo(obs.ms)
    np.testing.assert_allclose(obs["DATA"], data, atol=1e-4)


def test_outliers_are_flagged_in_their_own_cells(obs):
    data, struck = obs["DATA"], np.zeros(obs["DATA"].shape[:2], bool)
    struck[5::97, 1] = True
    data[struck] += 30
    obs["DATA"] = data
    band, *_ = outcome(obs, engine="samples", interval=5, flag_outliers=True)
    np.testing.assert_array_equal(obs["FLAG"].any(axis=2), struck)
    assert band["outliers"] == struck.sum()


def test_initial_gains_reach_each_cell(obs):
    _, expected, _, jones = outcome(obs, engine="samples")
    initial = shutil.copy(obs.folder / "obs.ms.solutions.h5", obs.folder / "first.h5")
    _, residual, _, again = outcome(obs, engine="samples", initial=initial, freeze="North")
    np.testing.assert_allclose(again[:, :, :, 1], jones[:, :, :, 1], atol=1e-5)
    assert rms(residual - expected) < 0.2 * NOISE_JY


def test_summary_can_list_only_the_troubled_cells(obs):
    data = obs["DATA"]
    data[obs.slots() // 2 == 3, :2] = 0
    obs["DATA"] = data
    path, events = obs.folder / "summary.json", []
    summary = obs.calibrate(
        engine="samples", summary=path, summary_cells="troubled", listener=events.append, **SMALL
    )
    (band,) = summary["observations"]
    assert [(cell["interval"], cell["block"]) for cell in band["cells"]] == [(3, 0)]
    assert band["cell_count"] == sum(band["status_counts"].values()) == 30
    assert json.loads(path.read_text())["observations"][0]["cells"] == band["cells"]
    assert warned(summary, "1 of 30 cells")
    assert any(getattr(event, "text", "").startswith("interval 3 block 0") for event in events)


def test_held_out_baselines_that_stop_no_fit_are_a_warning(obs):
    assert warned(obs.calibrate(stop="held-out"), "ended no fit early")


def test_frozen_feeds_stay_apart_in_a_cell_that_has_only_yy(obs):
    obs.calibrate(mode="diagonal", solutions=obs.folder / "first.h5")
    flag = obs["FLAG"]
    flag[:, 2:, :3] = True
    obs["FLAG"] = flag
    options = {"initial": obs.folder / "first.h5", "freeze": "North"}
    sums, samples = (outcome(obs, engine=each, **options)[1] for each in ("sums", "samples"))
    np.testing.assert_allclose(samples[:, 2:, 3], sums[:, 2:, 3], atol=0.1 * NOISE_JY)


def test_flagged_value_in_a_model_column_spoils_no_cell(obs):
    flag, model = obs["FLAG"], obs["TRUE"]
    flag[0, 0], model[0, 0] = True, 1e30
    obs["FLAG"], obs["TRUE"] = flag, model
    band, residual, *_ = outcome(obs, engine="samples", sky=None, model_column="TRUE")
    assert band["directions"][0]["dropped_cells"] == 0
    assert rms(residual[1:]) < 2**0.5 * NOISE_JY


def test_the_noise_is_judged_over_the_whole_observation(obs, monkeypatch):
    monkeypatch.setattr(solve, "UNIT_SAMPLES", 1)
    late = (obs.slots() >= 9)[:, None, None]
    obs["DATA"] = obs["DATA"] + late * np.exp(2j * obs["ANTENNA1"] * obs["ANTENNA2"])[:, None, None]
    (sums, *_), (samples, *_) = (
        outcome(obs, engine=each, interval=4, channels=1) for each in ("sums", "samples")
    )
    assert samples["residual_over_noise"] == pytest.approx(sums["residual_over_noise"], rel=0.2)
    assert samples["residual_over_noise"] > 3


def test_resumed_job_says_that_it_cannot_measure_the_suppression(obs):
    with pytest.raises(KeyboardInterrupt):
        outcome(obs, engine="samples", listener=stop_after(8))
    assert warned(obs.calibrate(measure_suppression=True, **SMALL), "--measure-suppression has no")


def test_the_results_of_every_window_count_towards_the_memory(obs):
    def planned():
        return obs.calibrate(dry_run=True, interval=1, channels=1, threads=1)["memory_bytes"]

    one = planned()
    obs.add_window(20e6)
    assert planned() - one > 120 * 12 * 3 * 64
