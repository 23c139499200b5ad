"""A child's job is stopped. The table must open, and a rerun must match an unbroken run."""

import errno
import itertools
import os
import resource
import shutil
import signal

import numpy as np
import pytest
from casacore import tables

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.io.ms.direct import TileFile
from tests.io.ms.jobs import Stop, concatenate, contents, run_job
from tests.ms_builder import Storage, make_rows, write_ms

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]

# Everything that changes what is on the disk, except for making the stand-in's copies and links.
STEPS = [
    (os, name) for name in ("pwrite", "posix_fallocate", "ftruncate", "replace", "rename", "rmdir")
]
STEPS += [(tables.table, name) for name in ("putcol", "addcols", "addrows", "flush")]
STEPS += [(shutil, "rmtree")]
MODES = {"new column": ("OUT",), "in place": ("DATA", "FLAG", "OUT")}
FINISHED, STOPPED, REFUSED = 0, 10, 11


class Trial:
    """Fresh copies of a folder that holds a.ms, and the result of an unbroken job on one."""

    def __init__(self, original, outputs, **planning):
        self.original, self.outputs, self.planning = original, outputs, planning
        self.path = original.with_name("work") / "a.ms"
        self.before = contents(original / "a.ms")
        self.reset()
        self.job()
        self.expected = contents(self.path)

    def reset(self):
        shutil.rmtree(self.path.parent, ignore_errors=True)
        shutil.copytree(self.original, self.path.parent)

    def job(self):
        return run_job(self.path, self.outputs, **self.planning)

    def in_child(self, prepare):
        """Run the job in a child that calls ``prepare`` first, and return its exit code."""
        pid = os.fork()
        if pid == 0:
            code = 1
            try:
                prepare()
                self.job()
                code = FINISHED
            except Stop:
                code = STOPPED
            except SagecalError:
                code = REFUSED
            finally:
                os._exit(code)
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def check(self, must_open=True):
        if must_open:
            found = contents(self.path)
            others = self.before.keys() - set(self.outputs)
            assert all(found[name] == self.before[name] for name in others)
            with tables.table(str(self.path), ack=False) as table:
                tables.table(table.getkeyword("HISTORY"), ack=False).close()
                for name in self.outputs:
                    if found.get(name) not in (self.before.get(name), self.expected[name]):
                        assert table.getcolkeyword(name, "SAGECAL_CLI")["status"] == "incomplete"
        try:
            self.job()
        except InputError as error:
            assert "already run to its end" in str(error)
        assert contents(self.path) == self.expected


def make_trial(tmp_path, mode, storage=None):
    (tmp_path / "original").mkdir()
    write_ms(tmp_path / "original" / "a.ms", [make_rows(slots=2)], storage)
    return Trial(tmp_path / "original", MODES[mode])


def at_step(number, action, steps=STEPS):
    """Return what makes a process call ``action`` at a step, with the step's own arguments."""

    def prepare():
        counter = itertools.count()

        def wrap(function):
            def step(*arguments, **keywords):
                if next(counter) == number:
                    action(function, *arguments)
                return function(*arguments, **keywords)

            return step

        for owner, name in steps:
            setattr(owner, name, wrap(getattr(owner, name)))

    return prepare


def kill(function=None, *arguments):
    """Die, after doing half of the step if it can be done by halves."""
    if getattr(function, "__name__", "") == "pwrite" and len(arguments[1]) > 100:
        function(arguments[0], arguments[1][: len(arguments[1]) // 2], arguments[2])
    elif getattr(function, "__name__", "") == "putcol":
        table, column, values, start, count = arguments
        function(table, column, values[: count // 2], start, count // 2)
        table._flush(False)
    os.kill(os.getpid(), signal.SIGKILL)


def interrupt(*_):
    raise Stop


def fill_disk(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def each_step(trial, action, codes, stride=1, must_open=True, steps=STEPS):
    for number in itertools.count(0, stride):
        trial.reset()
        code = trial.in_child(at_step(number, action, steps))
        trial.check(must_open)
        if code == FINISHED:
            return number
        assert code in codes, f"step {number}"


@pytest.mark.parametrize("mode", MODES)
def test_a_kill_at_each_step(tmp_path, mode):
    assert each_step(make_trial(tmp_path, mode), kill, [-signal.SIGKILL]) > 20


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("way", ["direct", "casacore"])
def test_a_kill_with_either_way_of_writing_is_resumed_by_the_other(
    tmp_path, monkeypatch, mode, way
):
    monkeypatch.setattr(TileFile, "is_worthwhile", lambda *_: True)
    trial = make_trial(tmp_path, mode)
    monkeypatch.setenv("SAGECAL_IO", "casacore" if way == "direct" else "direct")
    for number in itertools.count(0, 3):
        trial.reset()

        def prepare(number=number):
            os.environ["SAGECAL_IO"] = way
            at_step(number, kill)()

        code = trial.in_child(prepare)
        trial.check()
        if code == FINISHED:
            break
        assert code == -signal.SIGKILL
    assert number > 20


def test_a_kill_while_scattered_rows_are_overwritten(tmp_path, monkeypatch):
    monkeypatch.setattr(TileFile, "is_worthwhile", lambda *_: True)
    trial = make_trial(tmp_path, "in place", Storage(row_order="random"))
    assert each_step(trial, kill, [-signal.SIGKILL], stride=3, steps=[(os, "pwrite")]) > 20


@pytest.mark.parametrize(("action", "code"), [(interrupt, STOPPED), (fill_disk, REFUSED)])
def test_an_exception_at_any_step(tmp_path, action, code):
    trial = make_trial(tmp_path, "in place", Storage(tiled=False))
    assert each_step(trial, action, [code], stride=5) > 20


def test_a_kill_during_recovery(tmp_path):
    trial = make_trial(tmp_path, "in place")
    for number in range(8):
        trial.reset()
        trial.in_child(at_step(3, kill, [(tables.table, "putcol")]))
        assert trial.in_child(at_step(number, kill)) == -signal.SIGKILL
        trial.check()


def test_a_kill_between_the_parts_of_a_concatenation(tmp_path):
    rows, folder = make_rows(slots=2), tmp_path / "original"
    folder.mkdir()
    parts = [write_ms(folder / f"{n}.ms", [rows.take(rows.ant1 % 2 == n)]) for n in (0, 1)]
    concatenate(folder / "a.ms", parts)
    trial = Trial(folder, MODES["in place"])
    steps = [(os, "replace")]
    assert each_step(trial, kill, [-signal.SIGKILL], must_open=False, steps=steps) > 6


@pytest.mark.parametrize("mode", MODES)
def test_kills_at_random_moments(tmp_path, mode):
    trial = make_trial(tmp_path, mode, Storage(row_order="random"))
    codes = []
    for cpu_s in np.random.default_rng(0).uniform(0.001, 0.06, 12):
        trial.reset()

        def prepare(cpu_s=cpu_s):
            # By default this signal ends the process at once, also from inside casacore.
            signal.signal(signal.SIGPROF, signal.SIG_DFL)
            signal.setitimer(signal.ITIMER_PROF, cpu_s)

        codes += [trial.in_child(prepare), trial.in_child(prepare)]
        trial.check()
    assert -signal.SIGPROF in codes


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("most_bytes", [100, 20_000, 200_000])
def test_writes_that_fail_inside_casacore_give_a_message(tmp_path, mode, most_bytes):
    (tmp_path / "original").mkdir()
    rows = make_rows(slots=1, channels=2000)
    write_ms(tmp_path / "original" / "a.ms", [rows])
    trial = Trial(tmp_path / "original", MODES[mode], most_samples=6000)
    trial.reset()

    def prepare():
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    assert trial.in_child(prepare) == REFUSED
    trial.check()
