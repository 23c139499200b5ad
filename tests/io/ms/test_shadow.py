"""Jobs that read and jobs that write, at the same time."""

import errno
import fcntl
import shutil
import subprocess
import sys

import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.core.errors import InputError
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.workflows.inspect import inspect
from tests.io.ms.jobs import concatenate, contents, refer
from tests.observations import INTERVAL

pytestmark = pytest.mark.slow

ONLY_SOLVE = {"residual_column": "none", "corrected_column": "none"}
# Waits for a line of input in the middle of a job.
PAUSED_JOB = """
import sys, sagecal_cli
def listener(event):
    if isinstance(event, sagecal_cli.Progress) and event.done and not sys.stdin.closed:
        print(flush=True)
        sys.stdin.read()
        sys.stdin.close()
sagecal_cli.{}({!r}, listener=listener, **{!r})
"""


@pytest.fixture
def meanwhile():
    """Start a job in another process, and leave it under way until the test ends."""
    processes = []

    def start(function, ms, **options):
        command = [sys.executable, "-c", PAUSED_JOB.format(function, str(ms), options)]
        processes.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert processes[-1].stdout.readline() == b"\n"
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
        process.communicate()


def subtract(obs, ms=None, **options):
    options = {"operation": "subtract", "output_column": "DATA"} | options
    return sagecal_cli.predict(ms or obs.ms, sky=obs.sky, **options)


def test_no_reader_starts_on_a_column_that_a_job_is_changing(obs, meanwhile):
    view = refer(obs.folder / "view.ms", obs.ms, "ANTENNA1 < 5")
    meanwhile("predict", obs.ms, sky=str(obs.sky), operation="subtract", output_column="DATA")
    for read in (
        lambda: obs.calibrate(**ONLY_SOLVE),
        lambda: sagecal_cli.calibrate(view, sky=obs.sky, **ONLY_SOLVE),
    ):
        with pytest.raises(sagecal_cli.InputError, match="which is writing column DATA"):
            read()
    assert obs.calibrate(data_column="TRUE", **ONLY_SOLVE)["status"] == "ok"
    assert inspect(obs.ms)["kind"] == "measurement_set"


def test_no_image_is_made_of_data_whose_flags_are_changing(obs, meanwhile):
    pytest.importorskip("ducc0")
    meanwhile("calibrate", obs.ms, sky=str(obs.sky), interval=INTERVAL, flag_outliers=True)
    with pytest.raises(sagecal_cli.InputError, match="which is writing column FLAG"):
        sagecal_cli.image(obs.ms, size=32)


def test_no_writer_starts_on_a_column_that_a_job_is_reading(obs, meanwhile, tmp_path):
    other = obs.copy(tmp_path / "other")
    whole = concatenate(tmp_path / "whole.ms", [obs.ms])
    before = contents(obs.ms)
    reader = meanwhile("calibrate", whole, sky=str(obs.sky), interval=INTERVAL, **ONLY_SOLVE)
    with pytest.raises(sagecal_cli.InputError, match="which is reading column DATA"):
        subtract(obs, [other.ms, obs.ms])
    assert contents(obs.ms) == contents(other.ms) == before
    assert obs.calibrate(**ONLY_SOLVE)["status"] == "ok"
    assert subtract(obs, output_column="LESS")["column"] == "LESS"
    reader.kill()
    reader.wait()
    assert subtract(obs)["column"] == "DATA"


def test_a_forwarded_column_is_held_in_the_table_that_stores_it(obs, meanwhile, tmp_path):
    tables.msconcat([str(obs.ms)], str(tmp_path / "joint.ms"))
    meanwhile("calibrate", tmp_path / "joint.ms", sky=str(obs.sky), interval=INTERVAL)
    with pytest.raises(sagecal_cli.InputError, match="which is reading column DATA"):
        subtract(obs)


def test_a_reader_is_warned_of_another_program_that_may_be_writing(obs):
    script = (
        "import sys; from casacore.tables import table; "
        "t = table(sys.argv[1], readonly=False, lockoptions='permanent', ack=False); "
        "print(flush=True); sys.stdin.read()"
    )
    pipes, events = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}, []
    with subprocess.Popen([sys.executable, "-c", script, obs.ms], **pipes) as other:
        other.stdout.readline()
        obs.calibrate(listener=events.append, **ONLY_SOLVE)
    (notice,) = [e for e in events if getattr(e, "code", "") == "locked-by-other-program"]
    assert notice.values["process"] == other.pid


def test_reading_needs_no_locks_from_the_file_system(obs, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "fcntl", no_locks)
    assert obs.calibrate(**ONLY_SOLVE)["status"] == "ok"
    with pytest.raises(sagecal_cli.InputError, match="gives no locks"):
        obs.calibrate()


@pytest.mark.parametrize("has_lock_file", [True, False])
def test_a_set_on_a_read_only_file_system_can_be_solved(obs, small_disk, has_lock_file):
    ms = shutil.copytree(obs.ms, small_disk / "obs.ms")
    if not has_lock_file:
        (ms / "table.lock").unlink()
    subprocess.run(["mount", "-o", "remount,ro", small_disk], check=True)
    options = {"sky": obs.sky, "interval": INTERVAL, "solutions": obs.folder / "gains.h5"}
    assert sagecal_cli.calibrate(ms, **options, **ONLY_SOLVE)["status"] == "ok"


def test_a_table_that_is_open_here_is_read_as_another_process_has_left_it(obs):
    def change(statement):
        opened = f"from casacore import tables; t = tables.table({str(obs.ms)!r}, readonly=False)"
        subprocess.run([sys.executable, "-c", f"{opened}; {statement}; t.close()"], check=True)

    with tables.table(str(obs.ms), ack=False, lockoptions="autonoread") as held:
        count = len(held.getcol("TIME"))
        change("t.copyrows(t, nrow=3); t.putcell('TIME', 0, 7.0)")
        with MeasurementSet(obs.ms) as ms:
            assert (ms.table.nrows(), ms.table.getcell("TIME", 0)) == (count + 3, 7.0)
        change("t.addcols(tables.makescacoldesc('X', 0))")
        with pytest.raises(InputError, match="open elsewhere in this Python process"):
            MeasurementSet(obs.ms)
