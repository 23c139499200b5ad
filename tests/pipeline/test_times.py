"""``--times``: jobs on parts of an observation, and how they add up."""

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli import InputError
from sagecal_cli.core.events import utc
from sagecal_cli.core.plan import make_grid
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.options.data import DataSettings
from sagecal_cli.options.schema import build, values_of
from tests.ms_builder import Storage, make_rows, write_ms
from tests.observations import snapshot, stop_after

IN_PLACE = {"residual_column": "DATA", "corrected_column": "none"}
# Single precision, on sources of 10 Jy.
ROUNDING_JY = 1e-4


def codes(summary):
    return [notice["code"] for notice in summary["notices"]]


def rows_in(path, times):
    with MeasurementSet(path) as ms:
        settings = build(DataSettings, {"times": times})
        assert build(DataSettings, values_of(settings)) == settings
        (part,) = ms.observations(settings)
        ms.units(part, make_grid(part, None, None), 1)
        rows = [row for p in ms.pieces for a, count in p.runs for row in range(a, a + count)]
    assert len(rows) == part.row_count
    return sorted(rows)


def test_slots_offsets_and_dates_choose_the_same_rows(obs):
    start_s, slots = obs["TIME"].min() - 30, obs.slots()
    first, last = (utc(start_s + 60 * n).replace(" ", "T") for n in (5, 12))
    for times in ("5:12", "5min:0.2h", "5:720s", f"{first}..{last}", f"{first}~12"):
        assert rows_in(obs.ms, times) == np.flatnonzero((slots >= 5) & (slots < 12)).tolist()
    assert rows_in(obs.ms, "28:") == rows_in(obs.ms, "28:99") == list(range(28 * 66, 30 * 66))
    assert rows_in(obs.ms, ":1") == rows_in(obs.ms, "0s:1min") == list(range(66))


def test_adjoining_ranges_share_out_averaged_rows_in_any_order(tmp_path):
    short, long = make_rows(slots=8), make_rows(slots=4, channels=2, slot_s=20.0, spw_id=1)
    long.time_s += 5
    long.freq_hz, long.width_hz = np.array([150.5e6, 152.5e6]), np.full(2, 2e6)
    parts = [short.take(short.ant1 > 0), long.take(long.ant1 == 0)]
    path = write_ms(tmp_path / "a.ms", parts, Storage(row_order="random", averaged=True))
    rows = [rows_in(path, times) for times in (":1", "1:4", "4:")]
    assert [len(some) for some in rows] == [3, 9 + 6, 12 + 6]
    assert sorted(np.concatenate(rows)) == list(range(36))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ("30:40", "has the slots 0:30"),
        ("12:5", "no time slot"),
        ("12", "START:END"),
        ("1.5:3", "START:END"),
        ("2024-03-01T18:00", "START:END"),
        ("2024-13-01..", "UTC date"),
    ],
)
def test_bad_range_is_refused_before_anything_is_written(obs, times, message):
    before = snapshot(obs.folder)
    with pytest.raises(InputError, match=message):
        obs.calibrate(times=times)
    assert snapshot(obs.folder) == before


def test_parts_add_up_to_the_whole_and_each_keeps_its_gains(obs):
    obs.calibrate(residual_column="WHOLE", corrected_column="none", solutions=obs.folder / "w.h5")
    assert "other-times-zero" in codes(obs.calibrate(times="10:"))
    assert not obs["RESIDUAL_DATA"][obs.slots() < 10].any()
    assert {"other-times-kept", "gains-moved"} <= set(codes(obs.calibrate(times=":10")))
    np.testing.assert_allclose(obs["RESIDUAL_DATA"], obs["WHOLE"], atol=ROUNDING_JY)

    options = {"sky": obs.sky, "solutions": obs.folder / "obs.ms.solutions.h5"}
    options |= {"operation": "subtract", "output_column": "AGAIN"}
    with pytest.raises(InputError, match="does not cover"):
        sagecal_cli.predict(obs.ms, **options)
    for times in ("10:", ":10"):
        sagecal_cli.predict(obs.ms, times=times, **options)
    np.testing.assert_allclose(obs["AGAIN"], obs["WHOLE"], atol=ROUNDING_JY)


def test_gains_of_the_whole_are_kept_when_a_part_takes_their_name(obs):
    obs.calibrate()
    (kept,) = (n for n in obs.calibrate(times=":10")["notices"] if n["code"] == "gains-kept")
    assert len(sagecal_cli.read_solutions(kept["values"]["kept"]).time_s) == 3


def test_scans_are_cut_to_the_range(obs):
    obs["SCAN_NUMBER"] = (obs.slots() // 8).astype(np.int32)
    cells = obs.calibrate(interval="scan", times="11:26")["observations"][0]["cells"]
    assert [cell["samples"] // (66 * 16) for cell in cells] == [5, 8, 2]


def test_no_slot_is_subtracted_twice_in_place_and_each_part_is_undone(obs):
    data = obs["DATA"]
    obs.calibrate(times=":5", **IN_PLACE)
    np.testing.assert_array_equal(obs["DATA"][obs.slots() >= 5], data[obs.slots() >= 5])
    for times, message in (None, "slots 0:5"), ("3:20", "slots 3:5"), ("1:3", "as it is"):
        with pytest.raises(InputError, match=message):
            obs.calibrate(times=times, **IN_PLACE)
    assert "changed-in-place" not in codes(obs.calibrate(times="5:", **IN_PLACE))
    assert "changed-in-place" in codes(obs.calibrate(times="4:6", mode="scalar", **IN_PLACE))
    assert len(sagecal_cli.undo(obs.ms, all=True)["undone"]) == 3
    np.testing.assert_allclose(obs["DATA"], data, atol=ROUNDING_JY)


def test_part_of_what_was_subtracted_whole_is_refused(obs):
    obs.calibrate(**IN_PLACE)
    with pytest.raises(InputError, match="already run"):
        obs.calibrate(times="10:13", **IN_PLACE)


def test_writing_some_times_afresh_does_not_forget_the_work_on_the_others(obs):
    def predict(**options):
        sagecal_cli.predict(obs.ms, sky=obs.sky, output_column="X", **options)

    in_place = {"data_column": "X", "operation": "subtract"}
    predict()
    predict(**in_place)
    predict(times="10:20")
    with pytest.raises(InputError, match=r"slots 0:10, 20:\."):
        predict(**in_place)
    predict(times="10:20", **in_place)
    assert np.abs(obs["X"]).max() < ROUNDING_JY


def test_interrupted_part_resumes_and_keeps_other_parts_out(obs):
    obs.calibrate(times="10:", residual_column="WANTED", corrected_column="none")
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(times="10:", listener=stop_after(1), **IN_PLACE)
    with pytest.raises(InputError, match="unfinished job"):
        obs.calibrate(times=":20", **IN_PLACE)
    assert obs.calibrate(times="10min:", **IN_PLACE)["observations"][0]["resumed"]
    rows = obs.slots() >= 10
    np.testing.assert_allclose(obs["DATA"][rows], obs["WANTED"][rows], atol=ROUNDING_JY)
