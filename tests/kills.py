"""Jobs that are killed, in a fork of the test's process, which need not import anything again."""

import importlib
import itertools
import os
import signal
import traceback
import warnings

import sagecal_cli


def in_fork(job):
    """Return the exit code of a child that calls ``job``: 0, 2 if it is refused, or 1."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pid = os.fork()
    if pid:
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    code = 1
    try:
        job()
        code = 0
    except sagecal_cli.InputError:
        code = 2
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def kill_calibration(module, name, count, paths, options):
    """Calibrate, and be killed the given time that a function of a module of ours is called."""
    module = importlib.import_module(f"sagecal_cli.{module}")
    original, calls = getattr(module, name), itertools.count(1)

    def fatal(*arguments, **keywords):
        if next(calls) == count:
            die()
        return original(*arguments, **keywords)

    def job():
        setattr(module, name, fatal)
        sagecal_cli.calibrate(paths, **options)

    assert in_fork(job) == -signal.SIGKILL
