"""What ``--mode ionosphere`` finds beside the gains reaches the file, the summary and the user."""

import json

import h5py
import jsonschema
import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.cli.calibrate import closing_table
from sagecal_cli.core.summary_schema import SUMMARY_SCHEMA
from sagecal_cli.diagnostics.ionosphere import ionosphere_warnings
from sagecal_cli.io.solutions.describe import describe_solutions
from sagecal_cli.pipeline import saving
from sagecal_cli.workflows.convert import convert_solutions
from tests.kills import kill_calibration
from tests.layers import CALIBRATORS, WINDOWS, LayerNight, datasets
from tests.ms_builder import START_S
from tests.nights import CENTRE_RAD, SLOT_S, TEC_RAD_HZ
from tests.observations import rms
from tests.pipeline.test_wide_band import stop_at


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    night = LayerNight(tmp_path_factory.mktemp("parts")).observed()
    return night, night.calibrate(**WINDOWS)


def assert_same_file(one, other):
    for solset in ("sol000", "sol001"):
        np.testing.assert_equal(*(datasets(night.solutions, solset) for night in (one, other)))


def test_the_parts_are_those_of_the_gains_in_every_window(solved):
    night, parts = solved[0], datasets(solved[0].solutions)
    windows = json.loads(parts["sagecal_cli_record"][0])["windows"]
    assert parts["sagecal_cli_window"][:, 0].tolist() == [0] * 4 + [1] * 4 + [2] * 4
    assert [w["start_mjd_s"] - START_S for w in windows] == [SLOT_S * (n - 0.5) for n in (0, 4, 8)]
    np.testing.assert_allclose(windows[0]["phase_centre_rad"], CENTRE_RAD)
    tec, error = parts["tec000/val"][..., 0], parts["error000/val"][..., 0]
    common = np.exp(1j * parts["phase000/val"][:, :, 0, :, 0]).swapaxes(1, 2)[..., None]
    left = (
        night.jones()[..., 0, 0] / common / np.exp(1j * TEC_RAD_HZ * tec[:, None] / night.freq_hz)
    )
    # What is left are the slow gains, of 0.05 rad at this station and at the reference.
    assert np.angle(left).std() < 0.12 < np.angle(night.jones()[..., 0, 0]).std() / 2
    assert 0 < np.median(error) < tec.std() / 2
    assert parts["phase000/dir"].tolist() == [b"[POINTING]"]


def test_readers_take_the_gains_alone_and_say_nothing(solved, tmp_path):
    night, path = solved[0], solved[0].solutions
    assert describe_solutions(path)["tables"] == ["sol000/amplitude000", "sol000/phase000"]
    job = {"sky": night.sky, "smearing": "none", "solutions": path, "output_column": "OUT"}
    for soltab in ((), ("amplitude000", "phase000")):
        assert not sagecal_cli.predict(night.paths, operation="subtract", soltab=soltab, **job)[
            "warnings"
        ]
        np.testing.assert_allclose(night.column("OUT"), night.column(), atol=1e-4)
    assert not sagecal_cli.apply(night.paths, solutions=path)["warnings"]
    step = {"mode": "scalar", "interval": "all", "channels": None, "residual_column": "none"}
    assert not night.calibrate(known=path, solutions=tmp_path / "next.h5", **step)["warnings"]
    convert_solutions(path, tmp_path / "plain.h5")
    with h5py.File(tmp_path / "plain.h5") as file:
        assert list(file) == ["sol000"]
    assert sagecal_cli.read_solutions(path, soltab="sol001/tec000").mode == "scalar-phase"


def test_several_sets_give_the_parts_of_one(solved, tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "_MOST_HELD_BYTES", 5000)  # Most of them wait on the disk.
    night = LayerNight(tmp_path).observed(sets=3)
    night.calibrate(**WINDOWS)
    one, many = datasets(solved[0].solutions), datasets(night.solutions)
    assert one.keys() == many.keys()
    for name in ("tec000/val", "phase000/val", "amplitude000/val", "sagecal_cli_window"):
        # The sums are taken in another order.
        assert rms(many[name] - one[name]) <= 0.02 * rms(one[name])
    night.calibrate(solutions=tmp_path / "{ms}.h5", **WINDOWS)
    (own,) = map(datasets, tmp_path.glob("sb1*.h5"))
    np.testing.assert_array_equal(own["tec000/val"], many["tec000/val"])
    np.testing.assert_array_equal(own["phase000/val"], many["phase000/val"][:, :, :, 4:8])


@pytest.mark.parametrize("column", ["RESIDUAL_DATA", "DATA"])
def test_an_interrupted_job_saves_the_same_parts(tmp_path, column):
    unbroken, night = (LayerNight(tmp_path / name).observed(sets=2) for name in "ab")
    options = WINDOWS | {"residual_column": column}
    expected = unbroken.calibrate(**options)["observations"][0]
    for count in (1, 12):  # Between two sets of a window, and later.
        with pytest.raises(KeyboardInterrupt):
            night.calibrate(listener=stop_at(count), **options)
    found = night.calibrate(**options)["observations"][0]
    assert found["resumed"] and found["ionosphere"] == expected["ionosphere"]
    assert_same_file(night, unbroken)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fatal", [("pipeline.identity", "to_record", 11), ("pipeline.saving", "write_solutions", 1)]
)
def test_a_job_that_is_killed_saves_the_same_parts(tmp_path, fatal):
    unbroken, night = (LayerNight(tmp_path / name).observed(sets=2) for name in "ab")
    options = WINDOWS | {"residual_column": "DATA"}
    unbroken.calibrate(**options)
    kill_calibration(*fatal, night.paths, night.options(**options))
    night.calibrate(**options)
    assert_same_file(night, unbroken)


def test_a_window_without_data_has_no_parts(tmp_path):
    night = LayerNight(tmp_path)
    night.flag[night.slot < 5] = True
    windows = night.observed().calibrate(**WINDOWS)["observations"][0]["ionosphere"]["windows"]
    parts = datasets(night.solutions)
    assert len(windows) == 2
    assert parts["sagecal_cli_window"][:, 0].tolist() == [-1] * 4 + [0] * 4 + [1] * 4
    assert not parts["tec000/weight"][:4].any() and parts["tec000/weight"][5:].all()


def test_text_says_that_it_has_no_parts(solved, tmp_path):
    summary = solved[0].calibrate(solutions=tmp_path / "gains.txt", dry_run=True)
    assert "parts-not-saved" in [notice["code"] for notice in summary["notices"]]


def test_the_summary_and_the_table_show_what_was_learned(solved):
    summary = solved[1]
    jsonschema.validate(json.loads(json.dumps(summary, allow_nan=False)), SUMMARY_SCHEMA)
    (band,) = summary["observations"]
    assert [list(w["coherence"]) for w in band["ionosphere"]["windows"]] == 3 * [list(CALIBRATORS)]
    coherence = [direction["coherence"] for direction in band["directions"]]
    assert 1 > coherence[0] > coherence[-1] > 0.9  # The first is the brightest.
    text = closing_table(summary)
    assert "diffractive scale 15 km" in text and f"{coherence[-1]:.3f}" in text
    assert not summary["warnings"]


def test_a_calm_night_is_called_so(tmp_path):
    night = LayerNight(tmp_path, strength=0)
    night.clock = np.ones_like(night.clock)
    summary = night.observed().calibrate()
    jsonschema.validate(summary, SUMMARY_SCHEMA)
    assert "none was found" in closing_table(summary) and not summary["warnings"]
    result = sagecal_cli.screen(night.solutions, toward=night.sky, output=tmp_path / "screen.h5")
    assert [notice["code"] for notice in result["notices"]] == ["screen-without-layer"]
    assert not datasets(tmp_path / "screen.h5", "sol000")["tec000/val"].any()


def test_a_broken_station_and_a_wrong_flux_are_named_once_and_in_the_verdict(tmp_path):
    pytest.importorskip("matplotlib")
    night = LayerNight(tmp_path)
    factor = np.ones(night.shape, complex)
    factor[:, :, 4] = np.exp(7j * night.rng.normal(size=(12, 12, 5)))
    factor[..., 2] *= 1.5
    report = tmp_path / "report.html"
    summary = night.observed(factor, sets=2).calibrate(diffractive_scale="15km", report=report)
    (flux,) = (n["values"] for n in summary["notices"] if n["code"] == "direction-flux-differs")
    assert flux["flux_ratios"] == {"C2": pytest.approx(2.25, rel=0.2)}
    sentence = report.read_text().partition("he model did not hold for ")[2][:60]
    assert "S4" in sentence and "direction C2" in sentence
    assert "S4" in closing_table(summary).partition("Off its model")[2].splitlines()[0]


def test_warnings_give_the_times_of_each_fault():
    def window(n, **faults):
        keys = ("freed_stations", "noisy_stations", "invalid_stations", "freed_directions")
        times = {"start_mjd_s": 60.0 * n, "end_mjd_s": 60.0 * (n + 1)}
        plain = {key: [] for key in keys} | {"flux_ratio": {"A": 1.4, "B": None}}
        return plain | times | {"freed_directions": ["A"]} | faults

    windows = [
        window(0, freed_stations=["P"]),
        window(1, freed_stations=["P"], flux_ratio={"A": 0.6}),
        window(2, freed_stations=["P"], invalid_stations=["P"], noisy_stations=["P", "Q"]),
        window(3, freed_stations=["P"]),
    ]
    found = {n.code: n for n in ionosphere_warnings({"ionosphere": {"windows": windows}})}
    assert {code: notice.values["times_mjd_s"] for code, notice in found.items()} == {
        "ionosphere-stations-freed": {"P": [[0, 120], [180, 240]]},
        "ionosphere-stations-invalid": {"P": [[120, 180]]},
        "ionosphere-stations-noisy": {"Q": [[120, 180]]},
        "ionosphere-directions-freed": {"A": [[0, 240]]},
        "direction-flux-differs": {"A": [[60, 120]]},
    }
    assert "A (throughout)" in found["ionosphere-directions-freed"].text
    assert "Q (1858-11-17 00:02:00 to 00:03:00)" in found["ionosphere-stations-noisy"].text
