import contextlib
import ctypes
import os
import shutil
import subprocess
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from casacore import tables

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.io.ms.ledger import Ledger, forget_log
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.shadow import check_closed_here, open_files
from tests.io.ms.jobs import Stop, change, concatenate, contents, files, plan, refer, run_job
from tests.ms_builder import Storage, make_rows, read_back, write_ms

pytestmark = pytest.mark.slow

IN_PLACE = ("DATA",)


@pytest.fixture
def path(tmp_path):
    return write_ms(tmp_path / "a.ms", [make_rows()])


def interrupt(path, *arguments, stop_after=3, **keywords):
    with pytest.raises(Stop):
        run_job(path, *arguments, stop_after=stop_after, **keywords)


def unbroken(path, *arguments, **keywords):
    """Return what a job gives on a copy, with no trace of an earlier job."""
    copy = shutil.copytree(path, path.with_name("copy.ms"), ignore=lambda *_: ["sagecal-state"])
    with tables.table(str(copy), readonly=False, ack=False) as table:
        for name in table.colnames():
            if "SAGECAL_CLI" in table.colkeywordnames(name):
                table.removecolkeyword(name, "SAGECAL_CLI")
    run_job(copy, *arguments, **keywords)
    return contents(copy)


def test_only_the_output_changes_and_nothing_is_left_behind(path):
    before, names = contents(path), set(files(path))
    run_job(path)
    after = contents(path)
    assert after.pop("OUT")
    assert after == before
    assert all(name.startswith("table.f") for name in set(files(path)) - names)
    with tables.table(str(path), ack=False) as table:
        assert table.getdminfo("OUT")["TYPE"] == "TiledColumnStMan"
        assert table.getcolkeyword("OUT", "SAGECAL_CLI")["status"] == "complete"


def test_without_outputs_nothing_is_written(path):
    before = files(path)
    assert run_job(path, ()).solved == 3
    assert files(path) == before


@pytest.mark.parametrize("outputs", [("OUT",), IN_PLACE])
def test_a_moved_set_carries_on_where_it_stopped(path, outputs):
    expected = unbroken(path, outputs)
    interrupt(path, outputs)
    moved = shutil.copytree(path, path.with_name("moved.ms"))
    shutil.rmtree(path)
    outcome = run_job(moved, outputs)
    assert (outcome.resumed, outcome.solved, outcome.written) == (True, 1, 3)
    assert outcome.notes == [{"rows": 6}] * 6
    assert contents(moved) == expected


def test_records_come_back_as_they_were_given(path):
    record = {"jones": np.eye(2)[::-1] * 1j, "none": np.zeros((0, 2), bool), "key": "x"}
    record |= {"count": np.int64(3), "cost": float("inf"), "scalar": np.array(2.5)}
    with MeasurementSet(path, writable=True) as ms:
        with Ledger(ms, {}, ["DATA"], ["OUT"]) as ledger:
            ledger.remember("unit", record)
        with Ledger(ms, {}, ["DATA"], ["OUT"]) as ledger:
            np.testing.assert_equal(ledger.recall("unit"), record)
            assert ledger.recall("other") is None


@pytest.mark.parametrize("column", ["DATA", "FLAG", "WEIGHT_SPECTRUM", "UVW", "FLAG_ROW"])
def test_changed_input_starts_afresh(path, column):
    interrupt(path)
    change(path, column, np.logical_not if "FLAG" in column else lambda old: old * 2)
    expected = unbroken(path)
    outcome = run_job(path)
    assert not outcome.resumed
    assert f"column {column} has changed" in outcome.notices[0].text
    assert contents(path) == expected


def test_input_of_a_unit_that_was_solved_but_not_written_is_checked_too(path):
    interrupt(path, stop_after=0)
    change(path, "DATA", lambda old: old * 2, row=7)
    assert not run_job(path).resumed


def test_other_settings_or_another_plan_start_afresh(path):
    interrupt(path, scale=2)
    interrupt(path, most_samples=12)
    expected = unbroken(path)
    assert not run_job(path).resumed
    assert contents(path) == expected
    assert not (path / "sagecal-state").exists()


def test_output_that_another_program_changed_is_written_again(path):
    expected = unbroken(path)
    interrupt(path)
    change(path, "OUT", np.zeros_like)
    assert run_job(path).written == 4
    assert contents(path) == expected


def test_a_finished_job_in_place_declines_until_told(path):
    run_job(path, IN_PLACE)
    assert "another job" in run_job(path, IN_PLACE, scale=2).notices[0].text
    before = files(path)
    with pytest.raises(InputError, match=r"(?s)already run to its end.*--redo"):
        run_job(path, IN_PLACE)
    assert files(path) == before
    expected = unbroken(path, IN_PLACE)
    interrupt(path, IN_PLACE, redo=True)
    assert run_job(path, IN_PLACE, redo=True).resumed
    assert contents(path) == expected


@pytest.mark.parametrize("outputs", [IN_PLACE, ("OUT",), ()])
def test_a_half_overwritten_column_is_refused_to_other_jobs(path, outputs):
    interrupt(path, IN_PLACE)
    with pytest.raises(InputError, match="DATA is half overwritten in place"):
        run_job(path, outputs, scale=2)
    assert run_job(path, outputs, scale=2, redo=True).notices[0].level == "warning"


def test_redo_that_only_reads_leaves_the_unfinished_job_alone(path):
    expected = unbroken(path, IN_PLACE)
    interrupt(path, IN_PLACE)
    before = contents(path)["DATA"]
    run_job(path, redo=True)
    assert contents(path)["DATA"] == before
    assert run_job(path, IN_PLACE).resumed
    assert contents(path)["DATA"] == expected["DATA"]


def test_a_job_in_place_that_had_not_begun_to_write_blocks_nothing(path):
    interrupt(path, IN_PLACE, stop_after=0)
    assert not run_job(path, IN_PLACE, scale=2).notices


@pytest.mark.parametrize("damage", ["DATA", "FLAG", "state"])
def test_a_job_in_place_never_resumes_on_changed_input(path, damage):
    interrupt(path, IN_PLACE)
    if damage == "state":
        shutil.rmtree(path / "sagecal-state")
    else:
        change(path, damage, lambda old: np.logical_not(old).astype(old.dtype))
    with pytest.raises(InputError, match="has changed since this job was interrupted"):
        run_job(path, IN_PLACE)
    assert not run_job(path, IN_PLACE, redo=True).resumed


def test_a_column_that_was_restored_is_done_again(path):
    expected = unbroken(path, IN_PLACE)
    with tables.table(str(path), ack=False) as table:
        original = table.getcol("DATA")
    interrupt(path, IN_PLACE)
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.putcol("DATA", original)
    assert run_job(path, IN_PLACE).written == 6
    assert contents(path) == expected


def test_flags_are_added_and_weights_get_a_new_column(tmp_path):
    rows = make_rows()
    path = write_ms(tmp_path / "a.ms", [rows], Storage(swap=True, channel_order="descending"))
    with (
        MeasurementSet(path, writable=True) as ms,
        Ledger(ms, {}, ["DATA"], ["FLAG"], weight_columns=["NEW"]) as ledger,
    ):
        loaded = ms.read(plan(ms, 6)[0].pieces[0], "DATA")
        ledger.write(loaded, {"NEW": loaded.chunk.weight / 2}, flag=loaded.chunk.vis.real > 1)
        ledger.finish()
    data, flag, weight = rows.cubes.values()
    np.testing.assert_array_equal(read_back(path, "FLAG", [rows])[0], flag | (data.real > 1))
    np.testing.assert_array_equal(read_back(path, "NEW", [rows])[0], weight * ~flag / 2)


def test_rows_outside_the_selection_read_as_zero(tmp_path):
    parts = [make_rows(), make_rows(channels=3, spw_id=1)]
    path = write_ms(tmp_path / "a.ms", parts)
    with MeasurementSet(path) as ms:
        assert ms.output_bytes(["OUT", "DATA"]) == 36 * 7 * 4 * 8
    interrupt(path, stop_after=0)
    assert "stays so outside" in run_job(path, scale=0, spw=(1,)).notices[0].text
    skipped, chosen = read_back(path, "OUT", parts)
    np.testing.assert_array_equal(skipped, np.zeros((36, 4, 4)))
    np.testing.assert_array_equal(chosen, parts[1].cubes["DATA"])


@pytest.mark.parametrize("manager", ["TiledShapeStMan", "StandardStMan", "IncrementalStMan"])
def test_a_partly_empty_output_is_replaced_and_keeps_its_cells(tmp_path, manager):
    parts = [make_rows(), make_rows(field_id=1)]
    path = write_ms(tmp_path / "a.ms", parts)
    with tables.table(str(path), readonly=False, ack=False) as table:
        description = tables.makearrcoldesc("OUT", 0j, 2, valuetype="complex", keywords={"A": 1})
        table.addcols(description, {"TYPE": manager, "NAME": "old", "SPEC": {}})
        table.putcell("OUT", 1, np.ones((4, 4), np.complex64))
    text = run_job(path, scale=0, field=("0",)).notices[0].text
    assert "takes its place" in text
    assert "overwrites the old values, in the rows that it works on" in text
    chosen, skipped = read_back(path, "OUT", parts)
    np.testing.assert_array_equal(chosen, parts[0].cubes["DATA"])
    assert (skipped[0] == 1).all()
    with tables.table(str(path), ack=False) as table:
        assert table.getcolkeyword("OUT", "A") == 1
        assert "OUT_REPLACED" not in table.colnames()


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("UVW", "standard column"),
        ("WEIGHT_SPECTRUM", "standard column"),
        ("a b", "not a usable name"),
        ("NARROW", "does not have the data's shape"),
        ("REAL", "does not hold visibilities"),
    ],
)
def test_unfit_outputs_are_refused(path, name, message):
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.addcols(tables.makearrcoldesc("NARROW", 0j, shape=[2, 4], valuetype="complex"))
        table.addcols(tables.makearrcoldesc("REAL", 0.0, shape=[4, 4]))
    with pytest.raises(InputError, match=message):
        run_job(path, (name,))


def test_a_read_only_set_is_refused_only_for_writing(path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)  # Permissions do not bind root.
    with pytest.raises(InputError, match="read-only"):
        run_job(path)
    assert run_job(path, ()).solved == 3


def test_too_little_disk_is_found_before_writing(path, monkeypatch):
    before = files(path)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(SagecalError, match="1 kB is free"):
        run_job(path)
    assert files(path) == before


def test_a_second_job_is_refused_and_harms_nothing(path):
    with MeasurementSet(path, writable=True) as ms, Ledger(ms, {}, ["DATA"], ["OUT"]) as ledger:
        with pytest.raises(InputError, match="in use by another sagecal-cli job"):
            run_job(path)
        ledger.finish()
    run_job(path)


def test_a_table_that_another_program_has_locked_is_refused(path):
    script = (
        "import sys; from casacore.tables import table; "
        "t = table(sys.argv[1], readonly=False, lockoptions='permanent', ack=False); "
        "print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as other:
        other.stdout.readline()
        with pytest.raises(InputError, match=f"another program .process {other.pid}"):
            run_job(path)


def test_a_table_that_is_open_in_this_process_is_refused(path):
    with tables.table(str(path), ack=False), pytest.raises(InputError, match="open elsewhere"):
        run_job(path)


def test_a_profiler_that_keeps_frames_keeps_no_table_open(path):
    """Dask's workers sample the frames of their tasks, and so hold on to their variables."""
    frames = []
    sys.setprofile(lambda frame, event, argument: frames.append(frame))
    try:
        run_job(path)
    finally:
        sys.setprofile(None)
    assert not [file for file in open_files().values() if file.is_relative_to(path)]


def test_a_table_that_is_about_to_be_dropped_is_waited_for(path):
    held = [tables.table(str(path), ack=False)]
    threading.Timer(0.1, held.clear).start()
    check_closed_here(path)
    assert not held


def test_a_mark_of_a_newer_version_is_refused(path):
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.putcolkeyword("DATA", "SAGECAL_CLI", {"version": 2})
    with pytest.raises(InputError, match="newer sagecal-cli"):
        run_job(path)


@pytest.mark.parametrize("outputs", [("OUT",), IN_PLACE])
@pytest.mark.parametrize("kind", ["reference", "concatenation", "references joined", "selected"])
def test_virtual_tables_are_written_through(tmp_path, kind, outputs):
    rows = make_rows()
    plain = write_ms(tmp_path / "plain.ms", [rows.take(rows.ant1 < 2)])
    run_job(plain, outputs)
    parent = write_ms(tmp_path / "parent.ms", [rows])
    if kind == "reference":
        path = refer(tmp_path / "a.ms", parent, "ANTENNA1 < 2")
    elif kind == "selected":
        parts = [write_ms(tmp_path / f"{n}.ms", [rows.take(rows.ant2 % 2 == n)]) for n in (1, 0)]
        path = refer(tmp_path / "a.ms", concatenate(tmp_path / "all.ms", parts), "ANTENNA1 < 2")
    elif kind == "concatenation":
        parts = [write_ms(tmp_path / f"{n}.ms", [rows.take(rows.ant1 == n)]) for n in (1, 0)]
        path = concatenate(tmp_path / "a.ms", parts)
    else:
        parts = [refer(tmp_path / f"{n}.ms", parent, f"ANTENNA1 = {n}") for n in (1, 0)]
        path = concatenate(tmp_path / "a.ms", parts)
    interrupt(path, outputs)
    assert run_job(path, outputs).written == 3
    np.testing.assert_array_equal(*(read_back(p, outputs[0], [rows])[0] for p in (path, plain)))


def test_an_output_that_is_the_input_under_another_name_is_refused(path):
    run_job(path)
    before, view = contents(path), path.with_name("view.ms")
    names = ", ".join(before.keys() - {"DATA", "OUT"})
    tables.taql(f"select {names}, OUT as DATA from '{path}' giving '{view}'").close()
    with pytest.raises(SagecalError, match="column DATA has another name"):
        run_job(view)
    assert contents(path) == before


def test_a_kept_log_lets_a_finished_job_resume_until_it_is_forgotten(path):
    for resumed in (False, True):
        with (
            MeasurementSet(path, writable=True) as ms,
            Ledger(ms, {}, ["DATA"], IN_PLACE) as ledger,
        ):
            assert ledger.resumed == resumed
            ledger.finish(keep_log=True)
    forget_log(next((path / "sagecal-state").iterdir()))
    assert not (path / "sagecal-state").exists()


@pytest.mark.parametrize("exchange", [True, False])
def test_history_gains_a_row(path, monkeypatch, exchange):
    if not exchange:  # A C library without renameat2.
        load = ctypes.CDLL
        monkeypatch.setattr(ctypes, "CDLL", lambda name: load(name) if name else object())
    names = set(files(path))
    with contextlib.closing(MeasurementSet(path, writable=True)) as ms:
        ms.add_history("first", "one")
        ms.add_history("calibrate \udcff.ms", "two")
    with tables.table(str(path / "HISTORY"), ack=False) as table:
        assert table.getcol("MESSAGE") == ["one", "two"]
        assert table.getcell("CLI_COMMAND", 0) == ["first"]
    assert set(files(path)) == names
