"""The disk fills at some step of a job, and whatever is freed afterwards is taken at once."""

import contextlib
import itertools
import math
import os
import shutil
import sys

import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.workflows.convert import convert_solutions
from tests.io.ms.jobs import contents
from tests.observations import INTERVAL, SIMULATION

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]

STEPS = [(os, name) for name in ("pwrite", "posix_fallocate", "replace", "fsync")]
STEPS += [(tables.table, name) for name in ("__init__", "putcol", "addcols", "flush", "close")]
NEVER_FULL = 10


def fill(disk):
    with (disk / "filler").open("ab", buffering=0) as file, contextlib.suppress(OSError):
        while file.write(bytes(1 << 20)):
            pass


def in_child(job, disk, step, messages):
    """Return the exit code of a job for which the disk is full from some step on."""
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    counter, code = itertools.count(), 99

    def wrap(function):
        def filling(*arguments, **keywords):
            if next(counter) >= step:
                fill(disk)
            return function(*arguments, **keywords)

        return filling

    try:
        for owner, name in STEPS:
            setattr(owner, name, wrap(getattr(owner, name)))
        sys.excepthook = lambda kind, error, trace: messages.write_text(str(error))
        job()
        code = 0 if next(counter) > step else NEVER_FULL
    except sagecal_cli.SagecalError as error:
        messages.write_text(str(error))
        code = error.exit_status
    finally:
        os._exit(code)


def each_failure(job, disk, reset, stride):
    """Yield after each run that the full disk has stopped, with room made again."""
    messages = disk.with_name("messages")
    for step in itertools.count(0, stride):
        reset()
        messages.write_text("")
        code = in_child(job, disk, step, messages)
        if code == NEVER_FULL:
            return
        (disk / "filler").unlink()
        assert code in (0, 1), f"step {step}"
        if code:
            assert "disk" in messages.read_text() or "space" in messages.read_text()
            yield step


@pytest.mark.parametrize("way", ["direct", "casacore"])
def test_job_in_place_ends_with_a_message_and_its_rerun_is_right(obs, small_disk, monkeypatch, way):
    monkeypatch.setenv("SAGECAL_IO", way)
    ms = small_disk / "job" / "obs.ms"

    def reset():
        shutil.rmtree(ms.parent, ignore_errors=True)
        shutil.copytree(obs.ms, ms)

    def job():
        options = {"residual_column": "DATA", "flag_outliers": True, "threads": 1, "sweeps": 2}
        sagecal_cli.calibrate(ms, sky=obs.sky, interval=INTERVAL, **options)

    reset()
    job()
    expected, count = contents(ms), 0
    for _ in each_failure(job, small_disk, reset, stride=7):
        job()
        assert contents(ms) == expected
        count += 1
    assert count > 10


def test_disk_that_stays_full_between_two_pieces_is_an_exception_for_the_caller(obs, small_disk):
    ms, messages = shutil.copytree(obs.ms, small_disk / "obs.ms"), obs.folder / "messages"

    def job():
        def listener(event):
            if isinstance(event, sagecal_cli.Progress) and event.done:
                for name in ("flush", "close"):
                    function = getattr(tables.table, name)
                    setattr(tables.table, name, lambda t, f=function: (fill(small_disk), f(t)))
                fill(small_disk)

        options = {"interval": INTERVAL, "residual_column": "DATA", "threads": 1}
        with pytest.raises(sagecal_cli.SagecalError, match="No space left"):
            sagecal_cli.calibrate(ms, sky=obs.sky, listener=listener, **options)

    assert in_child(job, small_disk, math.inf, messages) == NEVER_FULL  # Not by a step.


def test_simulation_ends_with_a_message_and_leaves_no_half_set(obs, small_disk):
    ms = small_disk / "job" / "new.ms"

    def reset():
        shutil.rmtree(ms.parent, ignore_errors=True)
        ms.parent.mkdir()

    def job():
        sagecal_cli.simulate(ms, sky=obs.sky, threads=1, **SIMULATION | {"duration": INTERVAL})

    reset()
    job()
    expected, count = contents(ms), 0
    for _ in each_failure(job, small_disk, reset, stride=5):
        assert [path for path in ms.parent.iterdir() if path.is_dir()] in ([], [ms])
        assert not ms.exists() or contents(ms) == expected
        count += 1
    assert count > 5


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_gains_are_saved_whole_or_not_at_all_whatever_room_is_left(obs, small_disk):
    obs.calibrate(residual_column="none", corrected_column="none")
    source, target = obs.folder / "obs.ms.solutions.h5", small_disk / "gains.h5"
    fill(small_disk)
    for count in itertools.count():
        try:
            convert_solutions(source, target)
        except sagecal_cli.SagecalError as error:
            assert "No space left" in str(error)
            assert [path.name for path in small_disk.iterdir()] == ["filler"]
            os.truncate(small_disk / "filler", (small_disk / "filler").stat().st_size - 4096)
        else:
            assert count > 3
            break
    convert_solutions(source, obs.folder / "whole.h5")
    assert target.read_bytes() == (obs.folder / "whole.h5").read_bytes()
