"""Interference in whole jobs: the summary, the flags and the weights."""

import jsonschema
import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.core.events import Progress
from sagecal_cli.core.summary_schema import SUMMARY_SCHEMA
from tests.observations import CONVERGED, NOISE_JY, snapshot, warned

pytestmark = pytest.mark.slow


@pytest.fixture
def hit(obs):
    """Put interference in the first two of the three intervals."""
    data, rng = obs["DATA"], np.random.default_rng(0)
    hit = (rng.random(data.shape[:2]) < 0.05) & (obs.slots() < 20)[:, None]
    data[hit] += 100 * NOISE_JY * np.exp(2j * np.pi * rng.random((hit.sum(), 4)))
    obs["DATA"] = data
    return hit


@pytest.mark.parametrize("options", [{}, {"cross_fit": 10}, {"measure_suppression": True}])
def test_default_run_withstands_interference_and_reports_it(obs, hit, options):
    weights = obs["WEIGHT_SPECTRUM"]
    summary = obs.calibrate(**options)
    jsonschema.validate(summary, SUMMARY_SCHEMA)
    first, second, clean = summary["observations"][0]["cells"]
    # Cross-fitting adds noise.
    assert obs.error() < CONVERGED * (1.5 if "cross_fit" in options else 1)
    assert first["outliers"] + second["outliers"] == hit.sum()
    assert 1 < first["degrees_of_freedom"] < 5
    assert "degrees_of_freedom" not in clean
    assert not obs["FLAG"].any()
    np.testing.assert_array_equal(obs["WEIGHT_SPECTRUM"], weights)


@pytest.mark.parametrize(
    "options", [{}, {"uv_min": 300, "channels": 2}, {"noise": "student"}, {"consensus": 1}]
)
def test_outliers_are_added_to_the_flags(obs, hit, options):
    before = obs["FLAG"]
    before[5, 1, 2] = True
    obs["FLAG"] = before
    obs.calibrate(flag_outliers=True, **options)
    np.testing.assert_array_equal(obs["FLAG"], before | hit[..., None])


def test_weights_go_to_a_new_column(obs, hit):
    own = obs["WEIGHT_SPECTRUM"]
    obs.calibrate(weight_column="ROBUST", residual_column="none", corrected_column="none")
    factor = obs["ROBUST"] / own
    assert factor[hit].max() < 0.01
    assert np.median(factor[~hit]) == 1
    assert (factor[obs.slots() >= 20] == 1).all()
    np.testing.assert_array_equal(obs["WEIGHT_SPECTRUM"], own)
    assert not obs["FLAG"].any()


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"flag_outliers": True, "noise": "gaussian"}, "needs --noise"),
        ({"weight_column": "WEIGHT_SPECTRUM"}, "new name"),
        ({"weight_column": "RESIDUAL_DATA"}, "new name"),
        ({"weight_column": "DATA"}, "DATA"),
        ({"weight_column": "TRUE"}, "does not hold"),
        ({"stop": "held-out", "cross_fit": 5}, "Leave out --stop"),
    ],
)
def test_refusals(obs, options, text):
    before = snapshot(obs.folder)
    with pytest.raises(sagecal_cli.InputError, match=text):
        obs.calibrate(**options)
    assert snapshot(obs.folder) == before


def test_interrupted_job_ends_with_the_same_flags_and_weights(obs, hit, tmp_path):
    options = {"flag_outliers": True, "weight_column": "ROBUST"}
    whole = obs.copy(tmp_path / "whole")
    whole.calibrate(**options)

    def interrupt(event):
        if isinstance(event, Progress) and event.done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(listener=interrupt, **options)
    assert obs.calibrate(**options)["observations"][0]["resumed"]
    for column in ("FLAG", "ROBUST", "RESIDUAL_DATA"):
        np.testing.assert_array_equal(obs[column], whole[column])


def test_baseline_that_is_merely_noisier_is_not_flagged(obs):
    data, rng = obs["DATA"], np.random.default_rng(0)
    rows = obs.rows_of_station(1) & obs.rows_of_station(2)
    data[rows] += 5 * NOISE_JY * rng.normal(size=(*data[rows].shape, 2)) @ np.array([1, 1j])
    obs["DATA"] = data
    obs.calibrate(noise="student", flag_outliers=True)
    assert obs["FLAG"][rows].mean() < 0.02


def test_outliers_that_fixed_sweeps_leave_are_reported(obs):
    assert not warned(obs.calibrate(sweeps=10), "have outliers")
    data, rng = obs["DATA"], np.random.default_rng(0)
    # Fainter than the sky, so that they show only after a fit.
    data[(rng.random(data.shape[:2]) < 0.05) & (obs.slots() < 20)[:, None]] += 50 * NOISE_JY
    obs["DATA"] = data
    assert warned(obs.calibrate(sweeps=10), "2 of 3 cells have outliers")
    assert not warned(obs.calibrate(), "have outliers")
