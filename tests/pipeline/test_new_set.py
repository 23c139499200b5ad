"""Jobs with --output-ms: what the new set holds, what is left alone, and interruptions."""

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.core.errors import AlreadyDoneError, InputError
from sagecal_cli.solvers.solve import Solver
from tests.io.ms.new_set.test_averaging import codes
from tests.kills import kill_calibration
from tests.observations import get_column, snapshot, stop_after
from tests.pipeline.test_kills import two_sets

pytestmark = pytest.mark.slow

#: Neither size divides that of a cell.
AVERAGING = {"interval": 5, "channels": 3, "average_time": 3, "average_channels": 2}


def averaged(obs, column):
    """The simulation has 30 slots, 4 channels, no flags and equal weights."""
    return obs[column].reshape(10, 3, -1, 2, 2, 4).mean(axis=(1, 4)).reshape(-1, 2, 4)


def assert_holds(ms, expected):
    # The data are some 20 Jy, in single precision.
    np.testing.assert_allclose(get_column(ms, "DATA"), expected, atol=2e-5)


@pytest.mark.parametrize(
    ("column", "options"),
    [
        ("RESIDUAL_DATA", {"keep": "Centre"}),
        ("RESIDUAL_DATA", {"uv_min": 200, "engine": "samples"}),
        ("RESIDUAL_DATA", {"consensus": 1}),
        ("RESIDUAL_DATA", {"smooth": "1MHz", "mode": "scalar-phase"}),
        ("CORRECTED_DATA", {"correct": "North"}),
        ("CORRECTED_DATA", {"correct_residual": True}),
    ],
)
def test_new_set_is_the_average_of_the_column_and_the_input_is_untouched(obs, column, options):
    before, new = snapshot(obs.ms), obs.folder / "new" / "out.ms"
    new.parent.mkdir()
    summary = obs.calibrate(output_ms=new, **AVERAGING, **options)
    assert snapshot(obs.ms) == before
    assert sorted(p.name for p in new.parent.iterdir()) == ["obs.ms.solutions.h5", "out.ms"]
    assert summary["observations"][0]["output_ms"] == str(new)
    assert summary["columns"] == {"residual": None, "corrected": None}
    obs.calibrate(interval=5, channels=3, **options)
    assert_holds(new, averaged(obs, column))
    assert (get_column(new, "WEIGHT_SPECTRUM") == 6).all() and not get_column(new, "FLAG").any()


def test_outliers_are_flagged_before_averaging(obs):
    clean = obs["DATA"]
    obs["DATA"] = np.where((np.arange(len(clean)) == 100)[:, None, None], 300, clean)
    obs.calibrate(output_ms=obs.folder / "out.ms", flag_outliers=True, noise="student", **AVERAGING)
    assert not obs["FLAG"].any()
    assert get_column(obs.folder / "out.ms", "WEIGHT_SPECTRUM")[100 - 66].max() == 4
    assert np.abs(get_column(obs.folder / "out.ms", "DATA")).max() < 1


def test_apply_writes_a_new_set_once(obs):
    options = {"solutions": obs.folder / "obs.true.h5", "correct": "West"}
    new = {"output_ms": obs.folder / "{ms}.new", "average_time": 3, "average_channels": 2}
    paths = two_sets(obs)
    sagecal_cli.apply(paths[0], **options, **new)
    assert codes(sagecal_cli.apply(paths, **options, **new)) == ["already-done"]
    with pytest.raises(AlreadyDoneError):
        sagecal_cli.apply(paths, **options, **new)
    sagecal_cli.apply(obs.ms, **options)
    for path in paths:
        assert_holds(f"{path}.new", averaged(obs, "CORRECTED_DATA"))


@pytest.mark.parametrize(
    ("name", "options", "problem"),
    [
        ("second.ms", {}, "never overwritten"),
        ("sky.skymodel", {}, "never overwritten"),
        ("obs.ms", {}, "never overwritten"),
        ("obs.ms/ANTENNA/out.ms", {}, "belongs to the table"),
        ("absent/out.ms", {}, "not a folder"),
        ("out.ms", {"residual_column": "LEFT"}, "instead of columns"),
        ("out.ms", {"weight_column": "ROBUST"}, "instead of columns"),
    ],
)
def test_bad_output_is_refused_before_anything_is_written(obs, name, options, problem):
    two_sets(obs)
    before = snapshot(obs.folder)
    with pytest.raises(InputError, match=problem):
        obs.calibrate(output_ms=obs.folder / name, solutions=obs.folder / "g.h5", **options)
    assert snapshot(obs.folder) == before and not list(obs.folder.glob(".*"))


def test_several_sets_need_names_of_their_own(obs):
    with pytest.raises(InputError, match=r"Put \{ms\}"):
        sagecal_cli.calibrate(two_sets(obs), sky=obs.sky, output_ms=obs.folder / "out.ms")


def test_dry_run_writes_nothing_and_knows_the_size(obs):
    before, new = snapshot(obs.folder), obs.folder / "out.ms"
    plan = obs.calibrate(output_ms=new, dry_run=True)
    assert snapshot(obs.folder) == before and not list(obs.folder.glob(".*"))
    assert plan["disk_bytes"] > obs["DATA"].nbytes * 1.5


def test_averaging_without_a_new_set_is_not_ignored_in_silence(obs):
    summary = obs.calibrate(average_time=2, compress=True, dry_run=True)
    assert sum("without --output-ms" in text for text in summary["warnings"]) == 2


def test_interrupted_job_leaves_no_set_and_solves_only_the_rest(obs, monkeypatch):
    options = AVERAGING | {"engine": "sums", "output_ms": obs.folder / "out.ms"}
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(listener=stop_after(8), **options)
    assert not options["output_ms"].exists()
    (journal,) = obs.folder.glob(".out.ms*/*/averages")
    journal.write_bytes(journal.read_bytes()[:-500])  # As when the kill comes in mid-write.
    solve, solved = Solver.solve_sums, []
    monkeypatch.setattr(Solver, "solve_sums", lambda *given: solved.append(solve(*given)))
    assert obs.calibrate(**options)["observations"][0]["resumed"]
    assert len(solved) == 12 - 8 and not list(obs.folder.glob(".*"))
    obs.calibrate(interval=5, channels=3, engine="sums")
    assert_holds(options["output_ms"], averaged(obs, "RESIDUAL_DATA"))


@pytest.mark.parametrize("change", ["data", "keep"])
def test_changed_job_starts_afresh(obs, change):
    options = {"interval": 5, "channels": 3, "engine": "sums"}
    new = AVERAGING | {"output_ms": obs.folder / "out.ms"}
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(listener=stop_after(8), **options | new)
    if change == "data":
        obs["DATA"] = 2 * obs["DATA"]
    else:
        options["keep"] = "West"
    assert "starting-afresh" in codes(obs.calibrate(**options | new))
    obs.calibrate(**options)
    assert_holds(new["output_ms"], averaged(obs, "RESIDUAL_DATA"))


def test_second_job_for_the_same_name_is_refused(obs):
    new, refusals = obs.folder / "out.ms", []

    def meanwhile(event):
        if isinstance(event, sagecal_cli.Progress) and event.done and not refusals:
            with pytest.raises(InputError, match="another job") as refusal:
                sagecal_cli.predict(obs.folder / "second.ms", sky=obs.sky, output_ms=new)
            refusals.append(refusal)

    two_sets(obs)
    obs.calibrate(output_ms=new, listener=meanwhile)
    assert refusals and np.abs(get_column(new, "DATA")).max() < 1


@pytest.mark.parametrize(
    ("module", "function", "count", "again"),
    [
        ("io.ms.new_set.blocks", "joined", 14, {}),
        ("workflows.calibrate", "forget_log", 1, {"workers": 1}),
        ("pipeline.columns", "add_model", 2, {"workers": 2}),
    ],
)
def test_killed_job_of_two_sets_gives_the_same_sets(obs, module, function, count, again):
    if again:
        pytest.importorskip("distributed")
    paths = [str(path) for path in two_sets(obs)]
    options = AVERAGING | {"sky": str(obs.sky), "output_ms": str(obs.folder / "{ms}.new")}
    kill_calibration(module, function, count, paths, options)
    assert len(list(obs.folder.glob("*.new"))) == {"joined": 1, "forget_log": 2}.get(function, 0)
    summary = sagecal_cli.calibrate(paths, **options, **again)
    assert summary["observations"][0]["resumed"] and not list(obs.folder.glob(".*"))
    obs.calibrate(interval=5, channels=3)
    for path in paths:
        assert_holds(f"{path}.new", averaged(obs, "RESIDUAL_DATA"))
