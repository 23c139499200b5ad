"""What a job is known by: its resolved plan, or the id that release 0.1.0 gave it."""

import shutil

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.core.errors import AlreadyDoneError
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.resume import Journal
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.schema import options_of
from sagecal_cli.options.solutions import ApplySettings, PredictSettings
from sagecal_cli.pipeline.identity import version_1
from sagecal_cli.workflows.convert import convert_solutions
from tests.io.solutions.examples import GOLDEN
from tests.ms_builder import make_rows, write_ms
from tests.observations import snapshot, stop_after
from tests.workflows.gain_jobs import fitting_gains, save

pytestmark = pytest.mark.slow

CATALOGUE = """\
format = Name, Type, Patch, Ra, Dec, I, ReferenceFrequency, SpectralIndex, MajorAxis, MinorAxis, \
Orientation, RotationMeasure, PolarizedFraction, PolarizationAngle
g, GAUSSIAN, A, 08:17:30.0, +49.05.20.0, 5, 130e6, [-0.7, 0.1], 120, 45, 30, , ,
p, POINT, B, 08:09:05.25, +47.20.10.5, 4, 130e6, [-0.8], , , , 1.5, 0.2, 0.4
"""
SOLVE = {"sky": "sky.skymodel", "interval": 2, "residual_column": "DATA"}
SHAPELET = {"sky": "shapelet_near.lsm", "clusters": "shapelet_near.cluster"}
STREAM = {"solutions": "gains.txt", "output_column": "DATA"}
SUBTRACT = STREAM | {"sky": "sky.skymodel", "operation": "subtract"}
TUNED = {
    "channels": 2,
    "subintervals": "A=2",
    "uv_min": 1,
    "algorithm": "em",
    "beta": "A=0.4",
    "sweeps": 2,
    "mode": "diagonal",
    "keep": "B",
    "correct": "A",
    "correct_ridge": 0.1,
    "smearing": "both",
    "flag_invalid": True,
    "spw": 0,
}
#: Jobs, and the ids that release 0.1.0 left in the keyword of DATA when it had run them.
RELEASED = [
    ("calibrate", SOLVE, "job-7205fd1e64cfb99bd4a1"),
    ("calibrate", SOLVE | SHAPELET, "job-4159e65c8bf19c3a6aed"),
    ("calibrate", SOLVE | TUNED, "job-af74d012e39888099861"),
    ("calibrate", SOLVE | {"initial": 0.5, "interval": "20s"}, "job-fa2705e9db84ac9bcdb1"),
    ("calibrate", SOLVE | {"initial": "gains.txt", "freeze": "A"}, "job-955dbccfc192c8f5c7d6"),
    (
        "calibrate",
        SOLVE | dict.fromkeys(("initial", "solutions"), "gains.txt"),
        "job-2d29b960d5e182f9e9ea",
    ),
    # The same, from before such a job was known whatever its initial gains.
    (
        "calibrate",
        SOLVE | dict.fromkeys(("initial", "solutions"), "gains.txt"),
        "job-1501c0d818eeab8f0b0b",
    ),
    ("calibrate", SOLVE | {"consensus": 1, "channels": 2}, "job-5bd43cbe1e79b61d5d8c"),
    ("predict", SUBTRACT | {"only": "B", "correct": "A"}, "job-8a2933dd0839a977792f"),
    ("predict", SUBTRACT | SHAPELET | {"solutions": None}, "job-9e82d4d110833de794ae"),
    ("apply", STREAM | {"correct_phases": True}, "job-4babc62245feb3c8edf4"),
]


def lay_out(folder):
    write_ms(folder / "obs.ms", [make_rows()])
    (folder / "sky.skymodel").write_text(CATALOGUE)
    save(folder / "gains.txt", fitting_gains())
    for name in (*SHAPELET.values(), "S1.fits.modes"):
        shutil.copy(GOLDEN / name, folder)


@pytest.fixture
def leave_keyword(tmp_path, monkeypatch):
    lay_out(tmp_path)
    monkeypatch.chdir(tmp_path)

    def leave(job, status):
        applied = job if status == "complete" else ""
        record = {"version": 1, "status": status, "job": job, "in_place": True, "applied": applied}
        with tables.table("obs.ms", readonly=False, ack=False) as table:
            table.putcolkeyword("DATA", "SAGECAL_CLI", record)

    return leave


@pytest.mark.parametrize(("command", "options", "job"), RELEASED)
def test_job_that_the_release_finished_is_not_done_again(leave_keyword, command, options, job):
    leave_keyword(job, "complete")
    with pytest.raises(AlreadyDoneError):
        getattr(sagecal_cli, command)("obs.ms", **options)


@pytest.mark.parametrize(("command", "options", "job"), RELEASED)
def test_job_that_the_release_began_resumes(leave_keyword, tmp_path, command, options, job):
    leave_keyword(job, "incomplete")
    (folder := tmp_path / "obs.ms" / "sagecal-state" / job).mkdir(parents=True)
    log = Journal(folder / "log")
    log.append({"kind": "start"})
    log.close()
    assert getattr(sagecal_cli, command)("obs.ms", **options)["observations"][0]["resumed"]


@pytest.mark.parametrize(
    "other", [{"interval": "20s"}, {"measure_suppression": True}, {"corrected_column": "none"}]
)
def test_job_of_the_release_is_known_in_other_spellings(leave_keyword, other):
    leave_keyword(RELEASED[0][2], "complete")
    with pytest.raises(AlreadyDoneError):
        sagecal_cli.calibrate("obs.ms", **SOLVE | other)


def test_same_work_in_other_words_is_not_done_again(obs):
    first = {"residual_column": "DATA", "keep": ["North", "West"]}
    obs.calibrate(**first)
    renamed = obs.folder / "renamed.skymodel"
    renamed.write_text(obs.sky.read_text().replace("c1,", "first,"))
    before = snapshot(obs.folder)
    for other in (
        {"interval": "600s"},
        {"interval": "9.8min"},
        {"measure_suppression": True},
        {"channels": 4},
        {"keep": ["[West]", "North"]},
        {"subintervals": "North=1"},
        {"uv_min": 0},
        {"spw": 0, "field": 0},
        {"corrected_column": "none"},
        {"correct": "North", "correct_phases": True},
        {"flag_outliers": True, "weight_column": "ROBUST"},
        {"sky": renamed},
    ):
        with pytest.raises(AlreadyDoneError):
            obs.calibrate(**first | other)
    assert snapshot(obs.folder) == before


def test_stopped_job_resumes_in_other_words(obs, tmp_path):
    unbroken = obs.copy(tmp_path / "unbroken")
    unbroken.calibrate(residual_column="DATA")
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(residual_column="DATA", listener=stop_after(1))
    other = {"interval": "600s", "correct": "Centre", "measure_suppression": True}
    assert obs.calibrate(residual_column="DATA", **other)["observations"][0]["resumed"]
    np.testing.assert_array_equal(obs["DATA"], unbroken["DATA"])


def test_window_that_is_done_is_not_done_again_with_the_others(obs):
    obs.add_window(20e6)
    obs.calibrate(residual_column="DATA", spw=0)
    with pytest.raises(sagecal_cli.InputError, match=r"for field 0, window 0\.\nChoose the rest"):
        obs.calibrate(residual_column="DATA")
    obs.calibrate(residual_column="DATA", spw=1)
    with pytest.raises(AlreadyDoneError):
        obs.calibrate(residual_column="DATA")


@pytest.mark.parametrize(("mode", "counts"), [("ionosphere", True), ("scalar-phase", False)])
def test_position_of_a_column_counts_where_it_changes_the_fit(obs, monkeypatch, mode, counts):
    fingerprints = []

    def note_and_stop(ms, fingerprint, **arguments):
        fingerprints.append(fingerprint)
        raise KeyboardInterrupt

    monkeypatch.setattr(Ledger, "check", note_and_stop)
    for dec in ("+51.00.00", "+49.00.00"):
        model = {"model_column": "TRUE", "column_position": f"TRUE=08:00:00,{dec}"}
        with pytest.raises(KeyboardInterrupt):
            obs.calibrate(mode=mode, channels=1, **model)
    assert (fingerprints[0] != fingerprints[1]) == counts


def test_gains_are_known_by_their_values_in_either_format(obs):
    h5parm, text = obs.folder / "gains.h5", obs.folder / "gains.txt"
    obs.calibrate(solutions=h5parm)
    convert_solutions(h5parm, text)
    sagecal_cli.apply(obs.ms, solutions=h5parm, output_column="DATA")
    with pytest.raises(AlreadyDoneError):
        sagecal_cli.apply(obs.ms, solutions=text, output_column="DATA", correct="Centre")
    sagecal_cli.apply(obs.ms, solutions=text, output_column="DATA", correct="North")


@pytest.mark.parametrize(
    ("job", "settings"),
    [("calibrate", CalibrateSettings), ("predict", PredictSettings), ("apply", ApplySettings)],
)
def test_no_option_is_left_out_of_a_job_by_oversight(job, settings):
    """A new option that changes a column belongs in the plan, and any other in this list."""
    harmless = "summary report redo allow_loss dry_run threads memory workers scheduler"
    harmless += " worker_timeout engine summary_cells strict"
    harmless += " normalise reference fill"
    known_by_effect = "sky clusters directions angle_unit gaussian_widths weights initial solutions"
    known_by_effect += " extrapolate soltab interval only exclude correct"
    known_by_effect += " known corrupt recipe patches column_position times screen"
    # These make a new set, whose ledger has an identity of its own.
    known_by_effect += " output_ms average_time average_channels compress"
    known_by_effect += " add_sky peel"
    known_by_effect += " consensus_loose"  # It is in the plan, and only the old id is without it.
    names = {option.name for option in options_of(settings)}
    counted = version_1(job, dict.fromkeys(names, "changed"), None)
    assert names - set(counted) - {*harmless.split(), *known_by_effect.split()} == set()
