"""Whatever a job does to a column can be undone, or it is refused before anything is written."""

import dataclasses
import functools
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli import InputError, apply, predict, read_solutions, undo
from sagecal_cli.io.solutions.files import recorded_job, write_solutions
from sagecal_cli.workflows.convert import convert_solutions
from tests.io.ms.jobs import concatenate, refer
from tests.ms_builder import Storage, make_rows, write_ms
from tests.observations import INTERVAL, get_column, snapshot, stop_after, warned
from tests.pipeline.test_fingerprint import SHAPELET, lay_out
from tests.workflows.gain_jobs import fitting_gains, save

pytestmark = pytest.mark.slow

#: The promised 2e-5 of visibilities of up to 50 Jy. The noise is 0.1 Jy.
RESTORED_JY = 1e-3
SUBTRACT = {"operation": "subtract", "output_column": "DATA"}
ABSENT = "x1, POINT, Absent, 08:09:00, +48.00.00, 3, 0, 0, 0\n"


def assert_undone(obs, raw, flag, **options):
    undo(obs.ms, **options)
    np.testing.assert_allclose(obs["DATA"], raw, rtol=2e-5, atol=RESTORED_JY)
    np.testing.assert_array_equal(obs["FLAG"], flag)
    assert not (obs.ms / "sagecal-undo").exists()


def assert_refused(obs, job, match):
    before = snapshot(obs.folder)
    with pytest.raises(InputError, match=f"(?s){match}"):
        job()
    assert snapshot(obs.folder) == before


def kept_bytes(obs):
    return sum(path.stat().st_size for path in (obs.ms / "sagecal-undo").iterdir())


def edited(obs, edit):
    """Solve, and return a file of the gains as ``edit`` leaves them."""
    obs.calibrate(residual_column="none", corrected_column="none")
    gains, path = obs.gains(), obs.folder / "edited.h5"
    edit(gains.jones)
    write_solutions(path, gains, bandwidth_hz=None, interval_s=60 * INTERVAL)
    return path


@pytest.mark.parametrize(
    "options",
    [
        {"residual_column": "DATA", "keep": "West", "solutions": "gains.txt"},
        {"residual_column": "DATA", "cross_fit": 3, "subintervals": "North=2"},
        {"residual_column": "DATA", "consensus": 1, "channels": 2},
        {"corrected_column": "DATA"},
        {"corrected_column": "DATA", "correct_ridge": 0.3, "correct_residual": True},
        {"corrected_column": "DATA", "correct_phases": True, "mode": "diagonal"},
    ],
)
def test_calibration_is_undone_from_the_set_alone(obs, tmp_path, monkeypatch, options):
    monkeypatch.chdir(obs.folder)
    raw, flag = obs["DATA"], obs["FLAG"]
    obs.calibrate(**options)
    assert np.abs(obs["DATA"] - raw).max() > 1
    assert kept_bytes(obs) < raw.nbytes / 2  # The gains bring the data back, and not a copy.
    moved = dataclasses.replace(obs, folder=tmp_path / "moved")
    shutil.copytree(obs.ms, moved.ms)
    shutil.rmtree(obs.folder)
    monkeypatch.chdir(tmp_path)
    assert_undone(moved, raw, flag)


def test_correction_among_flags_nan_and_a_dropped_direction_is_undone(obs):
    obs.sky.write_text(obs.sky.read_text() + ABSENT)
    raw, flag, chance = obs["DATA"], obs["FLAG"], np.random.default_rng(0).random(obs["DATA"].shape)
    raw[chance < 0.01], raw[chance > 0.99] = np.nan, 1e30
    flag[(chance < 0.005) | (chance > 0.98)] = True
    flag[obs.rows_of_station(3)] = True
    obs["DATA"], obs["FLAG"] = raw, flag
    obs.calibrate(corrected_column="DATA", select="mdl", correct="Absent", flag_outliers=True)
    assert_undone(obs, raw, flag)


def test_samples_that_get_no_gains_keep_their_values_and_are_flagged(obs):
    rows, flag, raw = obs.rows_of_station(4) & (obs.slots() < 10), obs["FLAG"], obs["DATA"]
    flag[np.flatnonzero(rows)[1:]] = True
    flag[np.flatnonzero(rows)[0], 1:] = True
    obs["FLAG"] = flag
    assert warned(
        obs.calibrate(corrected_column="DATA"), "left uncorrected there. They are flagged"
    )
    np.testing.assert_array_equal(obs["DATA"][rows], raw[rows])
    np.testing.assert_array_equal(obs["FLAG"].all(axis=(1, 2)), rows)
    assert_undone(obs, raw, flag)


@pytest.mark.parametrize("options", [{"corrected_column": "DATA"}, {"flag_invalid": True}])
def test_uv_range_that_leaves_most_stations_without_gains_is_refused(obs, options):
    raw, flag = obs["DATA"], obs["FLAG"]
    uv_max = np.quantile(np.hypot(*obs["UVW"][:, :2].T), 0.03) / 2  # The wavelength is 2 m.
    assert_refused(obs, lambda: obs.calibrate(uv_max=uv_max, **options), "most of.*--allow-loss")
    obs.calibrate(uv_max=uv_max, allow_loss=True, **options)
    assert obs["FLAG"].mean() > 0.75
    assert_undone(obs, raw, flag)


@pytest.mark.parametrize("matrix", [np.nan, 0, [[1, 2], [2, 4]]])
def test_one_useless_gain_needs_a_flag_or_leave_to_spoil(obs, matrix):
    path = edited(obs, lambda jones: jones.__setitem__((1, 0, 2), matrix))
    raw, flag = obs["DATA"], obs["FLAG"]
    rows = obs.rows_of_station(2) & (obs.slots() // INTERVAL == 1)
    options = {"solutions": path, "output_column": "DATA"}
    assert_refused(obs, lambda: apply(obs.ms, **options), "440 of.*--flag-invalid.*--allow-loss")
    apply(obs.ms, flag_invalid=True, **options)
    np.testing.assert_array_equal(obs["DATA"][rows], raw[rows])
    np.testing.assert_array_equal(obs["FLAG"].all(axis=(1, 2)), rows)
    assert_undone(obs, raw, flag)
    apply(obs.ms, allow_loss=True, **options)
    assert np.isnan(obs["DATA"][rows]).all()
    assert_undone(obs, raw, flag)


def test_flagged_station_needs_no_gains(obs):
    path = edited(obs, lambda jones: jones.__setitem__(np.s_[:, :, 2], np.nan))
    obs["FLAG"] = obs["FLAG"] | obs.rows_of_station(2)[:, None, None]
    apply(obs.ms, solutions=path, output_column="DATA")
    assert np.isfinite(obs["DATA"]).all()


def test_gains_of_few_stations_do_not_flag_the_rest(obs):
    path = edited(obs, lambda jones: jones.__setitem__(np.s_[:, :, 3:], np.nan))
    options = {"solutions": path, "flag_invalid": True}
    assert_refused(obs, lambda: apply(obs.ms, **options), "flag most.*--allow-loss")
    assert_refused(obs, lambda: predict(obs.ms, sky=obs.sky, **options), "flag most")


@pytest.mark.parametrize("matrix", [1e6 * np.eye(2), [[1, 1], [1, 1.00001]], 1e-25 * np.eye(2)])
def test_gains_that_drown_the_data_are_undone(obs, matrix):
    path = edited(obs, lambda jones: jones.__setitem__((1, 0, slice(2)), matrix))
    raw, flag, options = obs["DATA"], obs["FLAG"], {"solutions": path, "output_column": "DATA"}
    predict(obs.ms, sky=obs.sky, operation="add", correct="North", **options)
    assert_undone(obs, raw, flag)


@pytest.mark.parametrize(
    "storage", [Storage("random", "descending", swap=True), Storage(correlations=("XX", "YY"))]
)
def test_any_storage_and_sky_is_undone(tmp_path, monkeypatch, storage):
    lay_out(tmp_path)
    monkeypatch.chdir(tmp_path)
    path = write_ms(tmp_path / "other.ms", [make_rows(autos=True)], storage)
    raw = get_column(path, "DATA")
    apply(path, solutions=save(tmp_path / "gains.h5", fitting_gains()), output_column="DATA")
    for sky in (SHAPELET, {"sky": "sky.skymodel", "solutions": "gains.txt"}):
        predict(path, operation="subtract", output_column="DATA", **sky)
    assert len(undo(path, all=True)["undone"]) == 3
    np.testing.assert_allclose(get_column(path, "DATA"), raw, atol=1e-4)


@pytest.mark.parametrize("kind", ["reference", "concatenation"])
def test_job_is_undone_on_the_table_that_it_was_given(tmp_path, kind):
    rows = make_rows()
    early = rows.time_s < np.median(rows.time_s)
    parts = [write_ms(tmp_path / f"{n}.ms", [rows.take(early == n)]) for n in (True, False)]
    raw = [get_column(part, "DATA") for part in parts]
    if kind == "reference":
        path = refer(tmp_path / "given.ms", parts[0], "ANTENNA1 > 0")
    else:
        path = concatenate(tmp_path / "given.ms", parts)
    apply(path, solutions=save(tmp_path / "gains.h5", fitting_gains()), output_column="DATA")
    with pytest.raises(InputError, match="the table that it was given"):
        undo(parts[0])
    undo(path)
    for part, values in zip(parts, raw, strict=True):
        np.testing.assert_allclose(get_column(part, "DATA"), values, atol=1e-4)


@pytest.fixture
def halves(obs):
    """Two sets with a model column, and their concatenation."""
    predict(obs.ms, sky=obs.sky)
    parts = [obs.folder / name for name in ("a.ms", "b.ms")]
    with tables.table(str(obs.ms), ack=False) as table:
        for path, rows in zip(parts, np.array_split(np.arange(table.nrows()), 2), strict=True):
            with table.selectrows(rows) as some:
                some.copy(str(path), deep=True).close()
    return *parts, concatenate(obs.folder / "ab.ms", parts)


@pytest.mark.parametrize(("first", "second"), [(2, 0), (2, 1), (0, 2), (1, 2)])
def test_model_column_is_kept_between_a_concatenation_and_its_parts(obs, halves, first, second):
    predict(halves[first], model_column="MODEL_DATA", **SUBTRACT)
    assert_refused(obs, lambda: predict(halves[second], sky=obs.sky), "no longer be undone")
    undo(halves[first])
    np.testing.assert_allclose(get_column(halves[2], "DATA"), obs["DATA"], atol=RESTORED_JY)
    predict(halves[second], sky=obs.sky)


@pytest.mark.parametrize("part", [0, 1])
def test_jobs_on_a_concatenation_and_then_on_a_part_are_undone_in_turn(obs, halves, part):
    predict(halves[2], sky=obs.sky, only="West", **SUBTRACT)
    predict(halves[part], sky=obs.sky, only="North", **SUBTRACT)
    again = functools.partial(predict, halves[2], sky=obs.sky, only="Centre", **SUBTRACT)
    assert_refused(obs, again, "in each part.*--allow-loss")
    assert_refused(obs, lambda: undo(halves[2]), "job")
    undo(halves[part])
    undo(halves[2])
    np.testing.assert_allclose(get_column(halves[2], "DATA"), obs["DATA"], atol=RESTORED_JY)


@pytest.mark.parametrize(("column", "factor"), [("UVW", 1.01), ("TRUE", 0.5), ("TRUE", 0)])
def test_job_whose_model_has_changed_is_not_undone_wrongly(obs, column, factor):
    raw, flag, values = obs["DATA"], obs["FLAG"], obs[column]
    predict(obs.ms, sky=obs.sky, model_column="TRUE", **SUBTRACT)
    obs[column] = factor * values
    assert_refused(obs, lambda: undo(obs.ms), "would not bring the old values back")
    obs[column] = values
    assert_undone(obs, raw, flag)


def test_raw_data_are_overwritten_only_on_request(obs):
    obs.calibrate()
    (obs.folder / "all.cluster").write_text("1 1 c1\n")
    for job in (
        lambda: predict(obs.ms, sky=obs.sky, output_column="DATA"),
        lambda: obs.calibrate(data_column="RESIDUAL_DATA", residual_column="DATA"),
        lambda: obs.calibrate(model_column="TRUE", residual_column="TRUE"),
        lambda: predict(obs.ms, model_column="TRUE", operation="add", output_column="TRUE"),
    ):
        assert_refused(obs, job, "would be lost.*--allow-loss")
    words = [sys.executable, "-m", "sagecal_cli", "legacy", "-d", "obs.ms", "-s", "sky.skymodel"]
    words += ["-c", "all.cluster", "-a", "1", "-O", "DATA"]
    assert subprocess.run(words, cwd=obs.folder, capture_output=True).returncode == 2
    subprocess.run([*words, "--allow-loss"], cwd=obs.folder, capture_output=True, check=True)
    assert np.abs(obs["DATA"]).max() == pytest.approx(6)


def test_blank_data_column_takes_a_model(obs):
    obs["DATA"] = 0 * obs["DATA"]
    predict(obs.ms, sky=obs.sky, output_column="DATA")
    assert obs["DATA"].any()


def test_model_column_is_kept_until_its_job_is_undone(obs):
    raw, flag = obs["DATA"], obs["FLAG"]
    predict(obs.ms, sky=obs.sky)
    obs.calibrate(sky=None, model_column="MODEL_DATA", residual_column="DATA")
    assert_refused(obs, lambda: predict(obs.ms, sky=obs.sky, only="West"), "no longer be undone")
    assert_undone(obs, raw, flag)
    predict(obs.ms, sky=obs.sky, only="West")


def test_stopped_job_is_undone_and_can_be_run_afresh(obs):
    raw, flag = obs["DATA"], obs["FLAG"]
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(residual_column="DATA", listener=stop_after(2))
    with pytest.raises(KeyboardInterrupt):
        undo(obs.ms, listener=stop_after(1))
    assert_undone(obs, raw, flag)
    assert not obs.calibrate(residual_column="DATA")["observations"][0]["resumed"]
    assert_undone(obs, raw, flag)
    assert_refused(obs, lambda: undo(obs.ms), "no job to undo")


def test_column_that_another_program_changed_is_not_undone(obs):
    obs.calibrate(residual_column="DATA")
    obs["DATA"] = obs["DATA"] + 5
    assert_refused(obs, lambda: undo(obs.ms), "another program has changed it")


@pytest.mark.parametrize("name", ["gains.h5", "gains.txt"])
def test_gains_of_a_job_in_place_say_so_and_outlive_other_outputs(obs, name):
    path, raw = obs.folder / name, obs["DATA"]
    obs.calibrate(residual_column="DATA", solutions=path)
    assert recorded_job(path)["in_place"] == "DATA"
    for job in (
        lambda: convert_solutions(obs.folder / "obs.true.h5", path),
        lambda: sagecal_cli.simulate(obs.folder / "new.ms", sky=obs.sky, true_gains=path),
        lambda: obs.calibrate(summary=path),
    ):
        assert_refused(obs, job, "left as")
    assert warned(obs.calibrate(solutions=path), "is kept as")
    obs.calibrate(solutions=path, mode="scalar")
    (kept,) = obs.folder.glob("gains.job-*")
    predict(obs.ms, sky=obs.sky, solutions=kept, operation="add", output_column="RAW")
    np.testing.assert_allclose(obs["RAW"], raw, atol=RESTORED_JY)


@pytest.mark.parametrize("command", ["calibrate", "apply"])
def test_unmarked_gains_are_known_from_the_history(obs, command):
    path = obs.folder / "obs.ms.solutions.h5"
    obs.calibrate(residual_column="DATA" if command == "calibrate" else None)
    if command == "apply":
        apply(obs.ms, solutions=path, output_column="DATA")
    else:
        with h5py.File(path, "r+") as file:  # As release 0.1.0 wrote it.
            del file["sol000"].attrs["sagecal_cli_job"]
    expected = path.read_bytes()
    assert_refused(obs, lambda: convert_solutions(obs.folder / "obs.true.h5", path), "in place")
    obs.calibrate()
    assert [file.read_bytes() for file in obs.folder.glob("*.job-*")] == [expected]


def test_sets_of_one_name_at_once_both_leave_their_gains(obs, tmp_path):
    other = obs.copy(tmp_path / "other")
    other["DATA"] = 4 * other["DATA"]
    more = "--residual-column", "DATA", "--solutions", tmp_path / "{ms}.h5", "--quiet"
    program = [sys.executable, "-m", "sagecal_cli"]
    jobs = [subprocess.Popen([*program, *each.arguments(*more)]) for each in (obs, other)]
    assert [job.wait() for job in jobs] == [0, 0]
    low, high = sorted(np.abs(read_solutions(path).jones).mean() for path in tmp_path.glob("*.h5"))
    assert high / low == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("choice", ["spw", "overlapping", "field"])
def test_bands_in_turn_leave_gains_for_all_that_the_columns_hold(obs, choice):
    if choice == "field":
        obs.split_into_fields(obs.slots() % 2 == 1)
    else:
        obs.add_window(20e6 * (choice == "spw"))
        with tables.table(str(obs.ms), ack=False) as table:
            obs["DATA"] = obs["DATA"] * (1 + table.getcol("DATA_DESC_ID"))[:, None, None]
    for number, interval in ((0, 10), (1, 10), (0, 5), (1, 15)):
        obs.calibrate(interval=interval, **{"field" if choice == "field" else "spw": number})
    options = {"solutions": obs.folder / "obs.ms.solutions.h5", "output_column": "AGAIN"}
    assert not predict(obs.ms, sky=obs.sky, operation="subtract", **options)["warnings"]
    np.testing.assert_allclose(obs["AGAIN"], obs["RESIDUAL_DATA"], atol=1e-4)


@pytest.mark.parametrize("command", ["apply", "predict", "known"])
def test_gains_that_a_job_in_place_only_reads_are_kept_until_it_is_undone(obs, tmp_path, command):
    calibrator = obs.copy(tmp_path / "calibrator")
    path = calibrator.folder / "gains.h5"
    calibrator.calibrate(solutions=path)
    if command == "known":
        obs.calibrate(known=path, residual_column="DATA")
    elif command == "apply":
        apply(obs.ms, solutions=path, output_column="DATA")
    else:
        predict(obs.ms, sky=obs.sky, solutions=path, **SUBTRACT)
    expected, replace = path.read_bytes(), (obs.folder / "obs.true.h5", path)
    assert_refused(calibrator, lambda: convert_solutions(*replace), "column DATA of .*in place")
    assert warned(calibrator.calibrate(solutions=path, interval=15), "is kept as")
    assert not warned(calibrator.calibrate(solutions=path, interval=30), "is kept as")
    assert [file.read_bytes() for file in path.parent.glob("*.job-*")] == [expected]
    path.write_bytes(expected)
    undo(obs.ms)
    convert_solutions(*replace)


@pytest.mark.parametrize("command", ["calibrate", "predict"])
@pytest.mark.parametrize("order", [1, -1])
def test_rows_are_not_subtracted_from_again_through_another_table(obs, command, order):
    part = refer(obs.folder / "part.ms", obs.ms, "ANTENNA1 > 0 && ROWNUMBER() >= 660")
    options = {"interval": INTERVAL, "residual_column": "DATA", "corrected_column": "none"}
    if command == "predict":
        options = SUBTRACT | {"solutions": obs.folder / "obs.true.h5"}
    job = functools.partial(getattr(sagecal_cli, command), sky=obs.sky, **options)
    first, second = [obs.ms, part][::order]
    job(first)
    assert_refused(obs, lambda: job(second), "through another table")
    undo(first)
    job(second)


@pytest.mark.parametrize("chosen", ["ROWNUMBER() < 660", "ANTENNA1 % 2 == 0"])
def test_references_to_other_rows_take_the_same_job(obs, chosen):
    for n, query in enumerate([chosen, f"!({chosen})"]):
        predict(refer(obs.folder / f"{n}.ms", obs.ms, query), model_column="TRUE", **SUBTRACT)
    assert obs["DATA"].std() == pytest.approx(0.1 * 2**0.5, rel=0.05)  # Only the noise is left.
