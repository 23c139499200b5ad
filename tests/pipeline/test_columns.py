"""What a calibration writes."""

import json

import jsonschema
import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.core.summary_schema import SUMMARY_SCHEMA
from tests.observations import CONVERGED, HEADER, NOISE_JY, ROWS, get_column, observe, rms, warned

pytestmark = pytest.mark.slow

IDENTITY = {"gain_scatter": 0, "phase_scatter": 0, "noise_rms": 0}
POLARISED_CENTRE = "c1, POINT, Centre, 08:00:00, +50.00.00, 6, 2, -1, 0.5\n" + (
    "c2, POINT, Centre, 08:00:40, +50.05.00, 3, -1, 0.7, 0\n"
)


def test_residual_is_the_noise_and_the_summary_says_so(obs):
    summary = obs.calibrate(summary=obs.folder / "summary.json")
    assert obs.error() < CONVERGED
    assert json.loads((obs.folder / "summary.json").read_text()) == summary
    assert (summary["status"], summary["exit_status"]) == ("ok", 0)
    cells = summary["observations"][0]["cells"]
    assert [cell["status"] for cell in cells] == ["solved"] * 3
    for interval, cell in enumerate(cells):
        rows = obs.slots() // 10 == interval
        for key, column in (("cost_before", "DATA"), ("cost_after", "RESIDUAL_DATA")):
            # The sums are single precision, and the residual's power is 1e-4 of the data's.
            assert cell[key] == pytest.approx(np.sum(abs(obs[column][rows]) ** 2), rel=2e-3)
        assert cell["sweeps"] > 1


def _closed(schema):
    """Forbid keys that the schema does not describe."""
    if not isinstance(schema, dict):
        return schema
    closed = {key: _closed(value) for key, value in schema.items()}
    return closed | {"additionalProperties": False} if "required" in schema else closed


@pytest.mark.parametrize("options", [{}, {"dry_run": True}, {"select": "mdl", "channels": 2}])
def test_schema_describes_the_whole_summary(obs, options):
    jsonschema.validate(obs.calibrate(**options), _closed(SUMMARY_SCHEMA))


@pytest.mark.parametrize("feed", ["linear", "circular"])
@pytest.mark.parametrize("centre", [ROWS["Centre"], POLARISED_CENTRE], ids=["plain", "polarised"])
def test_corrected_column_is_the_true_visibility_of_the_direction(tmp_path, centre, feed):
    catalogue = centre + ROWS["North"] + ROWS["West"]
    seen = observe(tmp_path / "seen", catalogue, noise_rms=0, feed=feed)
    alone = observe(tmp_path / "alone", centre, feed=feed, **IDENTITY)
    assert seen.calibrate()["observations"][0]["corrected_direction"] == "Centre"
    # Without noise, only the convergence test and single precision are left: 1e-4 of the flux.
    assert rms(seen["CORRECTED_DATA"] - alone["DATA"]) < 1e-3


def test_correction_does_not_mix_xx_and_yy(tmp_path):
    """An unpolarised calibrator leaves a rotation free, which would turn Q into U and V."""
    unknown = "q, POINT, Centre, 08:02:00, +49.40.00, 0.2, 0.2, 0, 0\n"
    seen = observe(tmp_path / "seen", ROWS["Centre"] + unknown, noise_rms=0, phase_scatter=3)
    seen.sky.write_text(HEADER + ROWS["Centre"])
    seen.calibrate(correct_residual=True)
    xx, xy, yx, yy = (rms(seen["CORRECTED_DATA"][..., i]) for i in range(4))
    assert xx == pytest.approx(0.4, rel=0.15)
    # The true gains' leakage averages to 0.15 / sqrt(12) over the stations, which cannot be known.
    assert max(xy, yx) < 0.15 * xx
    assert yy < 0.03 * xx


def test_correct_names_another_direction(obs, tmp_path):
    alone = observe(tmp_path / "alone", ROWS["North"], **IDENTITY)
    obs.calibrate(correct="North")
    assert rms(obs["CORRECTED_DATA"] - alone["DATA"]) < 3 * NOISE_JY
    obs.calibrate(correct="North", correct_residual=True)
    assert rms(obs["CORRECTED_DATA"]) < 3 * NOISE_JY


def test_kept_direction_stays_in_the_residual_and_is_corrected_once(obs, tmp_path):
    obs.calibrate()
    residual, corrected = obs["RESIDUAL_DATA"], obs["CORRECTED_DATA"]
    obs.calibrate(keep="Centre")
    np.testing.assert_allclose(obs["CORRECTED_DATA"], corrected, atol=1e-4)
    assert rms(obs["RESIDUAL_DATA"] - residual) > 3


def test_low_weight_discounts_one_correlation_and_keeps_the_others(obs):
    rng = np.random.default_rng(1)
    data, weight = obs["DATA"], obs["WEIGHT_SPECTRUM"]
    spoilt = rng.random(data.shape[:2]) < 0.9
    data[spoilt, 1] += 30 * rng.normal(size=spoilt.sum())
    weight[spoilt, 1] = (NOISE_JY / 30) ** 2
    obs["DATA"], obs["WEIGHT_SPECTRUM"] = data, weight
    obs.calibrate()
    # Dropping those samples whole would raise the error by sqrt(10), and trusting XY by far more.
    assert obs.error(np.s_[..., [0, 3]]) < 1.2 * CONVERGED
    assert obs.error(np.s_[..., 1]) < 3 * CONVERGED


def test_uv_cut_keeps_baselines_out_of_the_fit_but_subtracts_from_them(obs):
    length = np.hypot(*obs["UVW"][:, :2].T) * 150e6 / 299792458
    short = length < np.quantile(length, 0.15)
    data = obs["DATA"]
    data[short] += 50
    obs["DATA"] = data
    obs.calibrate(uv_min=1.3 * np.quantile(length, 0.15))
    assert obs.error(short) < 1
    assert obs.error() < 2 * CONVERGED


def test_threads_and_memory_do_not_change_the_result(tmp_path):
    """Large enough for several threads to share each stage, and for reading ahead."""
    big = observe(tmp_path / "big", station_count=40, channel_count=16, gain_channels=8)
    least = big.calibrate(dry_run=True, channels=8)["memory_bytes"]
    results = []
    for options in ({"threads": 1}, {"threads": 3}, {"threads": 2, "memory": least - 1}):
        big.calibrate(channels=8, **options)
        results.append((big["RESIDUAL_DATA"], big["CORRECTED_DATA"], big.gains().jones))
    for other in results[1:]:
        for expected, found in zip(results[0], other, strict=True):
            np.testing.assert_array_equal(found, expected)


def test_interval_larger_than_memory_is_streamed(obs, monkeypatch):
    from sagecal_cli.io.ms.measurement_set import MeasurementSet

    obs.calibrate(interval=30)
    whole = obs["RESIDUAL_DATA"]
    tiles = MeasurementSet.units
    monkeypatch.setattr(
        MeasurementSet,
        "units",
        lambda *given, **more: tiles(*given, **more | {"piece_bytes": 100_000}),
    )
    obs.calibrate(interval=30)
    held = obs["RESIDUAL_DATA"]
    np.testing.assert_allclose(held, whole, atol=0.05 * NOISE_JY)
    obs.calibrate(
        interval=30, memory=obs.calibrate(interval=30, dry_run=True)["memory_bytes"] - 6e5
    )
    np.testing.assert_array_equal(obs["RESIDUAL_DATA"], held)


@pytest.mark.parametrize("name", ["gains.h5", "gains.txt"])
def test_saved_gains_give_the_same_residual(obs, name):
    """Short last cells, and a slot on the boundary of two subintervals, keep their own gains."""
    path = obs.folder / name
    obs.calibrate(interval=14, channels=3, subintervals="North=4", solutions=path)
    sagecal_cli.predict(
        obs.ms, sky=obs.sky, solutions=path, operation="subtract", output_column="X"
    )
    np.testing.assert_allclose(obs["X"], obs["RESIDUAL_DATA"], atol=1e-4)


def test_direction_that_changes_within_the_interval_needs_subintervals(tmp_path):
    common = {"duration": 40, "drift_time": "10min"}
    slow = observe(tmp_path / "slow", ROWS["Centre"] + ROWS["West"], **common, gain_interval=20)
    fast = observe(tmp_path / "fast", ROWS["North"], **common, gain_interval=5, noise_rms=0)
    slow["DATA"], slow["TRUE"] = slow["DATA"] + fast["DATA"], slow["TRUE"] + fast["DATA"]
    slow.sky.write_text(HEADER + "".join(ROWS.values()))
    slow.calibrate(interval=20)
    assert slow.error() > 5
    slow.calibrate(interval=20, subintervals="North=4")
    assert slow.error() < CONVERGED


def test_model_column_gives_the_solutions_of_its_catalogue(obs):
    obs.calibrate()
    expected = obs.gains().jones
    sagecal_cli.predict(obs.ms, sky=obs.sky, only="West", output_column="WEST")
    obs.sky.write_text(HEADER + ROWS["Centre"] + ROWS["North"])
    obs.calibrate(model_column="WEST")
    assert obs.gains().direction_names == ("Centre", "North", "WEST")
    np.testing.assert_allclose(obs.gains().jones, expected, atol=1e-3)


def test_frozen_direction_keeps_earlier_solutions(obs):
    obs.calibrate(solutions=obs.folder / "first.h5", sweeps=2)
    first = sagecal_cli.read_solutions(obs.folder / "first.h5").jones
    obs.calibrate(initial=obs.folder / "first.h5", freeze="West")
    np.testing.assert_allclose(obs.gains().jones[:, :, :, 2], first[:, :, :, 2], atol=1e-6)
    assert abs(obs.gains().jones - first).max() > 1e-3


def test_history_has_a_command_that_repeats_the_job(obs):
    obs.calibrate(keep=["North", "West"], correct_residual=True)
    with tables.table(str(obs.ms / "HISTORY"), ack=False) as history:
        entry = str(history[history.nrows() - 1])
    assert f"sagecal-cli calibrate {obs.ms} --sky {obs.sky} --interval 10" in entry
    assert "--correct-residual --keep North --keep West" in entry
    assert sagecal_cli.__version__ in entry


def test_several_measurement_sets_each_get_their_own_gains(obs, tmp_path):
    other = obs.ms.with_name("other.ms")
    observe(tmp_path / "second", seed=5).ms.rename(other)
    options = {"sky": obs.sky, "interval": 10, "solutions": obs.folder / "{ms}.h5"}
    summary = sagecal_cli.calibrate([obs.ms, other], **options)
    assert [band["solutions"] for band in summary["observations"]] == [
        f"{obs.ms}.h5",
        f"{other}.h5",
    ]
    for ms in (obs.ms, other):
        assert rms(get_column(ms, "RESIDUAL_DATA")) == pytest.approx(NOISE_JY * 2**0.5, rel=0.03)


def test_default_correction_for_a_model_column_is_warned_of(obs):
    sagecal_cli.predict(obs.ms, sky=obs.sky, only="Centre", output_column="MODEL")
    obs.sky.write_text(HEADER + ROWS["North"] + ROWS["West"])
    assert warned(obs.calibrate(model_column="MODEL"), "is corrected for MODEL, since")
    assert not warned(obs.calibrate(model_column="MODEL", correct="MODEL"), "is corrected for")


def test_outputs_keep_the_record_of_an_applied_beam(obs):
    key = "LOFAR_APPLIED_BEAM_MODE"

    def recorded():
        with tables.table(str(obs.ms), ack=False) as table:
            return [table.getcolkeywords(name).get(key) for name in ("RESIDUAL_DATA", "APPLIED")]

    with tables.table(str(obs.ms), readonly=False, ack=False) as table:
        table.putcolkeyword("DATA", key, "Full")
    for column, expected in (("DATA", "Full"), ("TRUE", None)):
        obs.calibrate(data_column=column, solutions=(path := obs.folder / "gains.h5"))
        sagecal_cli.apply(obs.ms, solutions=path, data_column=column, output_column="APPLIED")
        assert recorded() == [expected] * 2
