"""``--interval auto`` on simulated gains that drift."""

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.core.events import Progress
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from tests.observations import ROWS, observe, snapshot
from tests.programs import run_program

pytestmark = pytest.mark.slow

DRIFTING = {"duration": 60, "integration": "10s", "gain_interval": 1, "noise_rms": 1.0}


def lengths(summary):
    (band,) = summary["observations"]
    return [band["interval_slots"] // each["subintervals"] for each in band["directions"]]


def assert_near_best(obs, fixed):
    errors = []
    for interval in (*fixed, "auto"):
        summary = obs.calibrate(interval=interval, corrected_column="none")
        errors.append(obs.error())
    assert 0 < np.argmin(errors[:-1]) < len(fixed) - 1 or fixed[-1] == 60
    assert errors[-1] < 1.1 * min(errors[:-1])
    return summary


@pytest.mark.parametrize(
    ("drift", "fixed", "more"),
    [
        ("20h", (20, 30, 60), {}),
        ("1h", (8, 12, 15, 20, 30), {"outliers": 0.02, "flagged": 0.1}),
        ("5min", (2, 3, 4, 5), {}),
    ],
)
def test_error_is_near_that_of_the_best_fixed_interval(tmp_path, drift, fixed, more):
    assert_near_best(observe(tmp_path / "obs", drift_time=drift, **DRIFTING | more), fixed)


def test_only_the_direction_that_drifts_fast_gets_short_intervals(tmp_path):
    obs = observe(tmp_path / "obs", **DRIFTING)
    common = DRIFTING | {"noise_rms": 0}
    fast = observe(tmp_path / "fast", ROWS["North"], drift_time="10min", **common)
    slow = observe(tmp_path / "slow", ROWS["Centre"] + ROWS["West"], drift_time="99h", **common)
    true = fast["TRUE"] + slow["TRUE"]
    obs["DATA"], obs["TRUE"] = obs["DATA"] - obs["TRUE"] + true, true
    centre, north, west = lengths(assert_near_best(obs, (3, 5, 6, 8, 12)))
    assert north <= 6
    assert min(centre, west) >= 15


def test_gains_that_jump_are_not_averaged_across_the_jump(obs):
    assert 10 % max(lengths(obs.calibrate(interval="auto"))) == 0


def test_gaps_and_flagged_channels_do_not_mislead(tmp_path):
    obs = observe(tmp_path / "obs", drift_time="1h", **DRIFTING)
    flags = obs["FLAG"]
    flags[(obs.slots() > 14) & (obs.slots() < 42)] = flags[:, 1] = True
    obs["FLAG"] = flags
    assert all(10 <= n <= 60 for n in lengths(obs.calibrate(interval="auto", channels=1)))


def test_interrupted_job_resumes_with_the_same_choice(tmp_path):
    obs = observe(tmp_path / "obs", drift_time="5min", **DRIFTING)
    whole = obs.copy(tmp_path / "whole")
    counts = []
    expected = whole.calibrate(interval="auto", threads=2, listener=counts.append)
    last = [event for event in counts if isinstance(event, Progress)][-1]
    assert last.done == last.total == expected["observations"][0]["cell_count"] > 1

    def interrupt(event):
        if isinstance(event, Progress) and event.done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(interval="auto", listener=interrupt)
    assert obs.calibrate(interval="auto", threads=1)["observations"][0]["resumed"]
    np.testing.assert_array_equal(obs["RESIDUAL_DATA"], whole["RESIDUAL_DATA"])


def test_dry_run_makes_no_search_and_bounds_the_memory(obs, monkeypatch):
    read, reads = MeasurementSet.read, []
    monkeypatch.setattr(
        MeasurementSet, "read", lambda *given, **more: reads.append(1) or read(*given, **more)
    )
    planned = obs.calibrate(interval="auto", dry_run=True)
    assert len(reads) == 1
    assert planned["memory_bytes"] > obs.calibrate(interval=1, dry_run=True)["memory_bytes"]


def test_program_prints_the_choice_as_flags(obs):
    words = ["calibrate", obs.ms, "--sky", obs.sky, "--interval", "auto"]
    assert "auto" in run_program("sagecal-cli", *words, "--dry-run", cwd=obs.folder)
    assert "--interval 10" in run_program("sagecal-cli", *words, cwd=obs.folder)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"residual_column": "DATA"}, "column DATA in place"),
        ({"flag_outliers": True}, "column FLAG in place"),
        ({"consensus": 2}, "same intervals"),
        ({"subintervals": "North=2"}, "Leave out --subintervals"),
    ],
)
def test_refusals(obs, options, text):
    before = snapshot(obs.folder)
    with pytest.raises(sagecal_cli.InputError, match=text):
        obs.calibrate(interval="auto", **options)
    assert snapshot(obs.folder) == before


def test_too_few_stations_are_refused(tmp_path):
    with pytest.raises(sagecal_cli.InputError, match="needs 6 stations"):
        observe(tmp_path / "obs", station_count=5).calibrate(interval="auto")
