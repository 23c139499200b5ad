import dataclasses
import shutil
import subprocess

import numpy as np
import pytest
from casacore import tables

from sagecal_cli import InputError, Progress, apply
from sagecal_cli.io.solutions.files import write_solutions
from tests.io.solutions.examples import stations_named
from tests.ms_builder import START_S, Storage, make_rows, read_back, write_ms
from tests.observations import INTERVAL, snapshot, warned
from tests.workflows.gain_jobs import FLOAT32, column, corrupted, fitting_gains, save


def observed(folder, rows, storage=None, direction=1):
    """Write ``rows`` as seen through one direction's gains. Return the path and the truth."""
    truth = rows.cubes["DATA"]
    rows.cubes["DATA"] = corrupted(truth, rows, fitting_gains(), direction)
    return write_ms(folder / "obs.ms", [rows], storage), truth


@pytest.fixture
def solutions(tmp_path):
    return save(tmp_path / "gains.h5", fitting_gains())


@pytest.mark.parametrize("name", ["gains.h5", "gains.txt"])
def test_the_direction_nearest_the_phase_centre_is_corrected(tmp_path, name):
    rows, storage = make_rows(autos=True), Storage("random", "descending", swap=True)
    path, truth = observed(tmp_path, rows, storage)
    summary = apply(path, solutions=save(tmp_path / name, fitting_gains()))
    np.testing.assert_allclose(column(path, "CORRECTED_DATA", rows), truth, atol=FLOAT32)
    np.testing.assert_array_equal(column(path, "FLAG", rows), rows.cubes["FLAG"])
    assert summary["observations"][0]["corrected_direction"] == "B"


def test_data_at_a_finer_resolution_take_the_nearest_gains(tmp_path, solutions):
    freq_hz = 149.75e6 + 0.5e6 * np.arange(8)
    rows = make_rows(slots=30, channels=8, slot_s=2.0, freq_hz=freq_hz, width_hz=np.full(8, 0.5e6))
    rows.time_s -= 4
    path, truth = observed(tmp_path, rows, direction=0)
    apply(path, solutions=solutions, correct="A")
    np.testing.assert_allclose(column(path, "CORRECTED_DATA", rows), truth, atol=FLOAT32)


def test_each_window_takes_its_own_gains(tmp_path, solutions):
    parts = [
        make_rows(channels=2, spw_id=n, seed=n, freq_hz=150e6 + 2e6 * n + np.array([0, 1e6]))
        for n in (0, 1)
    ]
    path = write_ms(tmp_path / "obs.ms", parts)
    apply(path, solutions=solutions)
    for part, result in zip(parts, read_back(path, "CORRECTED_DATA", parts), strict=True):
        again = corrupted(result, part, fitting_gains(), 1)
        np.testing.assert_allclose(again, part.cubes["DATA"], atol=FLOAT32)


@pytest.mark.parametrize("shift", [{"time_s": 86400.0}, {"freq_hz": 4e6}])
def test_another_night_or_band_is_refused_unless_asked_for(tmp_path, shift):
    path, _ = observed(tmp_path, make_rows())
    gains = fitting_gains()
    moved = {key: getattr(gains, key) + amount for key, amount in shift.items()}
    solutions = save(tmp_path / "far.h5", dataclasses.replace(gains, **moved))
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="--extrapolate"):
        apply(path, solutions=solutions)
    assert snapshot(tmp_path) == before
    (band,) = apply(path, solutions=solutions, extrapolate=True)["observations"]
    assert band["invalid_samples"] == 0


def test_no_measurement_set_is_written_if_a_later_one_is_refused(tmp_path, solutions):
    rows = make_rows()
    late = dataclasses.replace(rows, time_s=rows.time_s + 86400)
    paths = [write_ms(tmp_path / name, [part]) for name, part in (("a.ms", rows), ("b.ms", late))]
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=r"b\.ms"):
        apply(paths, solutions=solutions)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("flag_invalid", [False, True])
def test_what_cannot_be_corrected_is_nan_and_flagged_on_request(tmp_path, flag_invalid):
    rows, gains = make_rows(), fitting_gains()
    rows.cubes["FLAG"][:] = rows.cubes["FLAG"][..., :1]
    path, _ = observed(tmp_path, rows, Storage(swap=True))
    gains.jones[0, :, 1] = np.nan
    gains = dataclasses.replace(gains, stations=stations_named("S0", "S1", "S2", "other"))
    summary = apply(path, solutions=save(tmp_path / "g.h5", gains), flag_invalid=flag_invalid)
    early = rows.time_s < START_S + 15
    lost = (rows.ant2 == 3) | (((rows.ant1 == 1) | (rows.ant2 == 1)) & early)
    lost = np.broadcast_to(lost[:, None, None], rows.cubes["FLAG"].shape)
    np.testing.assert_array_equal(np.isnan(column(path, "CORRECTED_DATA", rows)), lost)
    np.testing.assert_array_equal(
        column(path, "FLAG", rows), rows.cubes["FLAG"] | (lost & flag_invalid)
    )
    assert summary["observations"][0]["invalid_samples"] == (lost & ~rows.cubes["FLAG"]).sum() / 4
    assert "do not list S3" in summary["warnings"][0]


def test_gains_can_be_put_on_a_column(tmp_path, solutions):
    rows = make_rows()
    path = write_ms(tmp_path / "obs.ms", [rows])
    apply(path, solutions=solutions, correct="B", corrupt=True)
    expected = corrupted(rows.cubes["DATA"], rows, fitting_gains(), 1)
    np.testing.assert_allclose(column(path, "CORRECTED_DATA", rows), expected, atol=FLOAT32)


def test_phases_alone_can_be_corrected(tmp_path, solutions):
    rows, gains = make_rows(), fitting_gains()
    path = write_ms(tmp_path / "obs.ms", [rows])
    apply(path, solutions=solutions, correct_phases=True)
    inverse = dataclasses.replace(gains, jones=np.exp(-1j * np.angle(gains.jones)) * np.eye(2))
    expected = corrupted(rows.cubes["DATA"], rows, inverse, 1)
    np.testing.assert_allclose(column(path, "CORRECTED_DATA", rows), expected, atol=FLOAT32)


def test_files_that_are_finished_in_place_are_left_out(tmp_path, solutions):
    rows = make_rows()
    paths = [write_ms(tmp_path / name, [rows]) for name in ("a.ms", "b.ms")]
    options = {"solutions": solutions, "output_column": "DATA"}
    apply(paths[0], **options)
    assert "a.ms is left out" in apply(paths, **options)["warnings"][0]
    np.testing.assert_array_equal(*(column(path, "DATA", rows) for path in paths))
    with pytest.raises(InputError, match="already run"):
        apply(paths, **options)


def test_a_job_in_place_resumes_and_is_never_applied_twice(tmp_path, solutions):
    parts = [make_rows(field_id=n, seed=n) for n in (0, 1)]
    path = write_ms(tmp_path / "obs.ms", parts)
    options = {"correct": "A", "output_column": "DATA"}

    def interrupt(event):
        if isinstance(event, Progress) and event.done == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        apply(path, solutions=solutions, listener=interrupt, **options)
    events = []
    summary = apply(path, solutions=solutions, listener=events.append, **options)
    assert summary["observations"][0]["resumed"]
    assert "resuming an earlier run, which wrote 50% of the data" in str(events)
    with pytest.raises(InputError, match="--redo"):
        apply(path, solutions=solutions.rename(tmp_path / "renamed.h5"), threads=1, **options)
    for part, result in zip(parts, read_back(path, "DATA", parts), strict=True):
        again = corrupted(result, part, fitting_gains(), 0)
        np.testing.assert_allclose(again, part.cubes["DATA"], atol=FLOAT32)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data_column": "CORRECTED_DATA"}, "by default it is also the output"),
        ({"output_column": "FLAG"}, "FLAG"),
        ({"correct": "a"}, 'Did you mean "A"'),
        ({"solutions": None}, "--solutions"),
        ({"memory": "10MB"}, "--memory"),
    ],
)
def test_bad_options_are_refused(tmp_path, solutions, options, message):
    path, _ = observed(tmp_path, make_rows())
    with pytest.raises(InputError, match=message):
        apply(path, **{"solutions": solutions} | options)


def test_the_result_is_that_of_calibrate(obs):
    obs.calibrate(correct="North", correct_residual=True, channels=3, subintervals=["North=4"])
    solutions = obs.folder / "obs.ms.solutions.h5"
    options = {"data_column": "RESIDUAL_DATA", "output_column": "AGAIN", "correct": "North"}
    apply(obs.ms, solutions=solutions, **options)
    np.testing.assert_allclose(obs["AGAIN"], obs["CORRECTED_DATA"], atol=FLOAT32)


@pytest.mark.skipif(not shutil.which("DP3.py"), reason="DP3 is not installed")
@pytest.mark.parametrize("mode", ["full", "diagonal", "scalar-phase"])
def test_dp3_applycal_gives_the_same(obs, mode, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    obs.calibrate(mode=mode, channels=2)
    gains, solutions = obs.gains(), obs.folder / "gains.h5"
    gains.jones[1, :, 3] = np.nan
    write_solutions(solutions, gains, mode=mode, bandwidth_hz=None, interval_s=INTERVAL * 60)
    apply(obs.ms, solutions=solutions, correct="North", output_column="OURS")
    steps = {
        "full": ["a.correction=fulljones", "a.soltab=[amplitude000,phase000]"],
        "diagonal": ["a.steps=[x,y]", "a.x.correction=amplitude000", "a.y.correction=phase000"],
        "scalar-phase": ["a.correction=phase000"],
    }[mode]
    words = ["msin=obs.ms", "msout=dp3.ms", "numthreads=1", "steps=[a]", "a.type=applycal"]
    words += ["a.parmdb=gains.h5", "a.direction=[North]", *steps]
    subprocess.run(["DP3.py", *words], cwd=obs.folder, check=True, capture_output=True, timeout=120)
    with tables.table(str(obs.folder / "dp3.ms"), ack=False) as table:
        theirs, flag = table.getcol("DATA"), table.getcol("FLAG")
    np.testing.assert_array_equal(np.isnan(obs["OURS"]), flag)
    # Both work in float32, on visibilities of about 20 Jy.
    np.testing.assert_allclose(obs["OURS"][~flag], theirs[~flag], atol=1e-4)


@pytest.mark.parametrize("phases", [False, True])
def test_flagged_correlations_that_are_mixed_into_others_are_counted(tmp_path, solutions, phases):
    rows = make_rows()
    path, _ = observed(tmp_path, rows, Storage("random", "descending", swap=True))
    flag = rows.cubes["FLAG"]
    mixed = flag.any(axis=2) & ~flag.all(axis=2) & (not phases)
    summary = apply(path, solutions=solutions, correct_phases=phases, flag_invalid=True)
    assert summary["observations"][0]["mixed_samples"] == mixed.sum()
    assert warned(summary, "mixes into the others") != phases
    np.testing.assert_array_equal(column(path, "FLAG", rows), flag | mixed[..., None])


@pytest.mark.parametrize("phases", [False, True])
def test_full_gains_on_data_without_cross_hands_are_warned_of(tmp_path, solutions, phases):
    path, _ = observed(tmp_path, make_rows(), Storage(correlations=("XX", "YY")))
    summary = apply(path, solutions=solutions, correct_phases=phases)
    assert warned(summary, "the data lack some") != phases
