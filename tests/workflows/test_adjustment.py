"""--normalise, --reference and --fill, on a stored file and in a calibration."""

import dataclasses
import json
import tracemalloc

import h5py
import numpy as np
import pytest

import sagecal_cli
from sagecal_cli import InputError, read_solutions
from sagecal_cli.io.solutions import adjustment
from sagecal_cli.io.solutions.files import write_solutions
from sagecal_cli.workflows.convert import convert_solutions
from tests.io.solutions.examples import random_gains
from tests.observations import HEADER, ROWS, get_column, observe, snapshot
from tests.reports import flag_station

pytestmark = pytest.mark.slow

STATIONS = tuple(f"S{n}" for n in range(6))
#: Float32 rounding of some 20 Jy.
ROUNDING_JY = 1e-4


def drifting(times=9, freqs=7):
    """Diagonal gains that are linear in time and frequency, but for a random phase in each cell."""
    gains, rng = random_gains(times, freqs, STATIONS), np.random.default_rng(2)
    time, freq = np.indices((times, freqs))[..., None, None, None]
    start, by_time, by_freq = rng.uniform(-1, 1, (3, len(STATIONS), 2, 2))
    phase = 3 * start + 0.05 * (by_time * time + by_freq * freq)
    phase = phase + rng.uniform(-3, 3, (times, freqs, 1, 2, 2))
    values = (2 + 0.05 * (by_time * time + by_freq * freq)) * np.exp(1j * phase)
    return dataclasses.replace(gains, jones=values[..., None] * np.eye(2))


def converted(folder, gains, mode="diagonal", name="new.h5", **options):
    write_solutions(folder / "old.h5", gains, mode=mode, bandwidth_hz=None, interval_s=60.0)
    events = []
    convert_solutions(folder / "old.h5", folder / name, listener=events.append, **options)
    return read_solutions(folder / name).jones, {event.code: event for event in events}


def on_baselines(jones):
    """What the gains do to an unpolarised source."""
    return np.einsum("tfpkab,tfqkcb->tfpqkac", jones, jones.conj())


def codes(summary):
    return [notice["code"] for notice in summary["notices"]]


@pytest.fixture(params=[1, 10**6], ids=["by time", "at once"])
def any_slabs(request, monkeypatch):
    monkeypatch.setattr(adjustment, "_SLAB_ELEMENTS", request.param)


@pytest.mark.parametrize("name", ["new.h5", "new.txt"])
def test_normalising_takes_one_factor_from_each_direction_whatever_a_station_does(tmp_path, name):
    gains = random_gains(5, 3, STATIONS)
    gains.jones[...] = np.exp(1j * np.angle(gains.jones)) * np.eye(2) * [[[3.0]], [[0.2]]]
    gains.jones[:, :, 0] *= 1000
    gains.jones[:, :, 1], gains.jones[:3, :, :, 1] = np.nan, 0
    jones, told = converted(tmp_path, gains, name=name, normalise=True)
    np.testing.assert_allclose(jones * [[[3.0]], [[0.2]]], gains.jones, atol=1e-5)
    assert told["gains-normalised"].values["divided_by"] == pytest.approx({"A": 3, "B": 0.2})


@pytest.mark.parametrize("mode", ["full", "diagonal"])
def test_reference_has_phase_zero_and_no_baseline_changes(tmp_path, mode):
    gains = random_gains(4, 3, STATIONS) if mode == "full" else drifting()
    jones, _ = converted(tmp_path, gains, mode, reference="S2")
    np.testing.assert_allclose(np.angle(jones[:, :, 2].diagonal(0, -2, -1)), 0, atol=1e-12)
    np.testing.assert_allclose(on_baselines(jones), on_baselines(gains.jones), atol=1e-12)


def test_phases_do_not_jump_where_the_reference_has_no_gain(tmp_path, any_slabs):
    gains = drifting()
    expected, _ = converted(tmp_path, gains, reference="S2")
    gains.jones[3:5, :, 2] = expected[3:5, :, 2] = np.nan
    jones, _ = converted(tmp_path, gains, reference="S2")
    np.testing.assert_allclose(jones, expected, atol=1e-3)


def test_reference_without_any_gain_gives_way_to_its_neighbour(tmp_path):
    gains = drifting()
    gains.jones[:, :, 5] = np.nan
    jones, told = converted(tmp_path, gains, reference="S5")
    assert told["other-reference"].values["used"] == "S4"
    np.testing.assert_allclose(np.angle(jones[:, :, 4, :, 0, 0]), 0, atol=1e-12)


@pytest.mark.parametrize(
    "gap",
    [
        np.s_[2:6, :, 1],
        np.s_[:, 2:5, 1],
        np.s_[4],
        np.s_[:, 3],
        np.s_[1:8, 3, :, 0],
        np.s_[3, 3, 0],
    ],
)
@pytest.mark.parametrize("value", [np.nan, 0])
def test_gaps_are_interpolated_whatever_phase_each_cell_has(tmp_path, any_slabs, gap, value):
    gains = drifting()
    truth = gains.jones.copy()
    gains.jones[gap] = value
    jones, told = converted(tmp_path, gains, fill=True)
    assert told["gains-filled"].values["count"] == truth[gap].size // 4
    # The nearest value alone would be up to 0.4 off.
    np.testing.assert_allclose(on_baselines(jones), on_baselines(truth), atol=0.02)
    kept = np.ones(truth.shape, bool)
    kept[gap] = False
    np.testing.assert_allclose(jones[kept], truth[kept], atol=1e-12)


@pytest.mark.parametrize("mode", ["full", "scalar-phase"])
@pytest.mark.parametrize("share", [0.3, 0.97])
def test_no_gap_is_left_however_they_lie(tmp_path, any_slabs, mode, share):
    gains = random_gains(8, 5, STATIONS)
    if mode == "scalar-phase":
        gains.jones[...] = np.sign(gains.jones[..., :1, 1:]) * np.eye(2)
    gains.jones[np.random.default_rng(1).random(gains.jones.shape[:4]) < share] = np.nan
    jones, _ = converted(tmp_path, gains, mode, fill=True)
    size = np.abs(jones).max(axis=(-2, -1))
    assert size.min() > 0.3
    assert mode == "full" or np.allclose(size, 1)


def test_station_or_direction_without_gains_takes_the_nearest(tmp_path):
    gains = random_gains(3, 2, STATIONS, ("A", "B", "C"))
    gains.direction_rad[:] = [[0.1, 0.5], [0.4, 0.5], [0.5, 0.5]]
    gains.jones[:, :, 5], gains.jones[:, :, :, 2] = np.nan, 0
    jones, told = converted(tmp_path, gains, "full", fill=True, normalise=True)
    np.testing.assert_array_equal(jones[:, :, 5], jones[:, :, 4])
    np.testing.assert_array_equal(jones[:, :, :, 2], jones[:, :, :, 1])
    assert told["filled-from-station"].values["names"] == ["S5"]
    assert told["filled-from-direction"].values["names"] == ["C"]


def test_file_without_any_gain_becomes_unity_with_a_warning(tmp_path):
    gains = random_gains()
    gains.jones[...] = np.nan
    jones, told = converted(tmp_path, gains, "full", fill=True, normalise=True, reference="S0")
    assert (jones == np.eye(2)).all() and "nothing-to-fill-from" in told


def test_memory_does_not_grow_with_the_length_of_the_file(tmp_path):
    peaks = []
    for times in (60, 240):
        gains = random_gains(times, 60, [f"S{n}" for n in range(20)])
        gains.jones[5::7, :, 3] = np.nan
        write_solutions(tmp_path / "old.h5", gains, bandwidth_hz=None, interval_s=60.0)
        tracemalloc.start()
        options = {"fill": True, "normalise": True, "reference": "S3"}
        convert_solutions(tmp_path / "old.h5", tmp_path / "new.h5", **options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_unknown_reference_is_refused_before_anything_is_written(obs):
    before = snapshot(obs.folder)
    with pytest.raises(InputError, match=r'obs.ms has no station "nowhere"'):
        obs.calibrate(reference="nowhere")
    assert snapshot(obs.folder) == before
    with pytest.raises(InputError, match=r'old.h5 has no station "S9"'):
        converted(obs.folder, drifting(), reference="S9")


@pytest.mark.parametrize(
    ("mode", "option"),
    [("scalar-phase", "normalise"), ("rotation", "normalise"), ("scalar-amplitude", "reference")],
)
def test_adjustment_that_the_mode_has_no_use_for_is_pointed_out(obs, mode, option):
    value = option == "normalise" or get_column(obs.ms / "ANTENNA", "NAME")[0]
    assert "option-unused" in codes(obs.calibrate(mode=mode, dry_run=True, **{option: value}))


def subtracted_again(obs, path):
    job = {"sky": obs.sky, "operation": "subtract", "output_column": "AGAIN"}
    sagecal_cli.predict(obs.ms, solutions=path, **job)
    return obs["AGAIN"]


@pytest.mark.parametrize("mode", ["full", "diagonal"])
def test_referenced_gains_still_give_the_residual_of_a_polarised_sky(tmp_path, mode):
    polarised = ROWS["North"].replace("10, 0, 0, 0", "10, 1, 3, 1")
    obs, path = observe(tmp_path / "obs", ROWS["Centre"] + polarised), tmp_path / "new.h5"
    obs.calibrate(mode=mode)
    station = obs.gains().stations.names[3]
    convert_solutions(obs.folder / "obs.ms.solutions.h5", path, reference=station)
    assert "reference-of-one-feed" in codes(obs.calibrate(mode=mode, reference=station))
    np.testing.assert_allclose(read_solutions(path).jones, obs.gains().jones, atol=1e-9)
    phase = np.abs(np.angle(obs.gains().jones[:, :, 3].diagonal(0, -2, -1))).max(axis=(0, 1))
    assert (phase < 1e-9).tolist() == [[True, True], [True, False]]
    np.testing.assert_allclose(subtracted_again(obs, path), obs["RESIDUAL_DATA"], atol=ROUNDING_JY)


def test_normalised_gains_keep_the_flux_scale_of_the_data_and_not_of_the_model(obs):
    plain = obs.calibrate(mode="diagonal", normalise=True) and obs.gains().jones
    residual = obs["RESIDUAL_DATA"]
    obs.sky.write_text(HEADER + "".join(ROWS.values()).replace("10, 0, 0", "2.5, 0, 0"))
    summary = obs.calibrate(mode="diagonal", normalise=True)
    # The fits stop within a small share of the noise of each other.
    np.testing.assert_allclose(obs.gains().jones, plain, atol=2e-3)
    np.testing.assert_allclose(obs["RESIDUAL_DATA"], residual, atol=0.03)
    assert any("came from the gains as solved" in text for text in summary["warnings"])
    with h5py.File(obs.folder / "obs.ms.solutions.h5") as file:
        record = json.loads(file["sol000"].attrs["sagecal_cli_adjusted"])
    assert record["divided_by"]["North"] == pytest.approx(2, rel=0.1)


def test_filled_gains_leave_the_residual_of_unflagged_data_as_it_is(obs):
    flag_station(obs, 4)
    obs["FLAG"] = obs["FLAG"] | (obs.slots() // 10 == 1)[:, None, None]
    summary = obs.calibrate(fill=True)
    assert {"gains-filled", "filled-from-station", "columns-not-adjusted"} <= set(codes(summary))
    assert np.isfinite(obs.gains().jones).all()
    again, kept = subtracted_again(obs, obs.folder / "obs.ms.solutions.h5"), ~obs["FLAG"]
    np.testing.assert_allclose(again[kept], obs["RESIDUAL_DATA"][kept], atol=ROUNDING_JY)


def test_files_of_a_chain_become_one(obs):
    fast, slow, whole = (obs.folder / f"{name}.h5" for name in ("fast", "slow", "whole"))
    obs.calibrate(mode="scalar-phase", interval=4, channels=1, directions=2, solutions=fast)
    obs.calibrate(known=fast, interval=15, solutions=slow)
    convert_solutions([fast, slow], whole)
    np.testing.assert_allclose(subtracted_again(obs, whole), obs["RESIDUAL_DATA"], atol=ROUNDING_JY)


@pytest.mark.parametrize("mode", ["tec-phase", "rotation-diagonal", "faraday"])
def test_tables_of_parameters_are_adjusted_and_stay_tables(obs, mode, blank_plots):
    obs["FLAG"] = obs["FLAG"] | (obs.rows_of_station(4) & (obs.slots() < 10))[:, None, None]
    flag_station(obs, 6)
    path, station = obs.folder / "obs.ms.solutions.h5", get_column(obs.ms / "ANTENNA", "NAME")[4]
    obs.calibrate(mode=mode, fill=True, reference=station, report=obs.folder / "report.html")
    with h5py.File(path) as file:
        tables = {name: item for name, item in file["sol000"].items() if name.endswith("000")}
        assert set(tables) > {"phase000"} or set(tables) == {"rotationmeasure000"}
        for name, table in tables.items():
            assert np.isfinite(table["val"]).all() and np.all(table["weight"])
            own = (
                np.moveaxis(table["val"][:, 4], -1, 0)[0] if "pol" in table else table["val"][:, 4]
            )
            assert name == "amplitude000" or np.abs(own).max() < 1e-9
    assert "Left out of the gains" not in (obs.folder / "report.html").read_text()
    again, kept = subtracted_again(obs, path), ~obs["FLAG"]
    np.testing.assert_allclose(again[kept], obs["RESIDUAL_DATA"][kept], atol=10 * ROUNDING_JY)


def test_tec_becomes_phases_at_the_channels_of_every_window(obs):
    obs.calibrate(mode="tec", solutions=obs.folder / "tec.h5")
    obs.add_window(20e6)
    convert_solutions(obs.folder / "tec.h5", obs.folder / "phases.h5", ms=obs.ms)
    assert len(read_solutions(obs.folder / "phases.h5").freq_hz) == 8
    expected = subtracted_again(obs, obs.folder / "tec.h5")
    np.testing.assert_allclose(
        subtracted_again(obs, obs.folder / "phases.h5"), expected, atol=ROUNDING_JY
    )
