"""The program when its streams fail, and when it is stopped at an awkward moment."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

PROGRAM = [sys.executable, "-m", "sagecal_cli"]
STOPPED = "Error: Stopped by a signal. Run the same command again to carry on.\n"


def redirected(words, redirection):
    """Run the program in a shell, in which descriptor 0 is a pipe that nobody reads."""
    unread, pipe = os.pipe()
    os.close(unread)
    with os.fdopen(pipe, "wb") as stdin:
        command = ["sh", "-c", f'exec "$@" {redirection}', "sh", *PROGRAM, *map(str, words)]
        return subprocess.run(command, stdin=stdin, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("redirection", "warns"),
    [(">&0 2>&0", False), (">/dev/full", True), ("2>/dev/full", False), ("<&- >&- 2>&-", False)],
)
def test_job_finishes_with_status_0_whatever_becomes_of_its_streams(obs, redirection, warns):
    result = redirected(obs.arguments("--residual-column", "DATA"), redirection)
    assert result.returncode == 0
    assert ("Warning: standard output could not be written" in result.stderr) == warns
    assert "Traceback" not in result.stderr
    assert abs(obs["DATA"]).mean() < 0.2 * abs(obs["TRUE"]).mean()


@pytest.mark.parametrize("words", [["schema", "summary"], ["--help"], ["apply", "--help"]])
def test_printed_result_that_is_lost_is_an_error_unless_its_reader_has_left(words):
    for redirection in (">/dev/full", ">&-"):
        result = redirected(words, redirection)
        assert result.returncode == 1
        assert result.stderr.startswith("Error: standard output could not be written")
        assert len(result.stderr.splitlines()) == 1
    result = redirected(words, ">&0")
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.parametrize("words", [["calibrate", "--nonsense"], ["inspect", "/no/such/file"]])
@pytest.mark.parametrize("redirection", ["2>&0", "2>/dev/full", "2>&-"])
def test_refusal_keeps_its_status_when_its_message_is_lost(words, redirection):
    assert redirected(words, redirection).returncode == 2


def run_with(preamble, words):
    """Run the program after some Python of the test's own."""
    script = f"""
import atexit, os, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
{preamble}
from sagecal_cli.__main__ import main
main()
"""
    command = [sys.executable, "-c", script, *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize(
    ("folder", "method"), [("sagecal-state/table", "_makerow"), (".HISTORY.partial", "close")]
)
def test_signal_while_casacore_opens_or_closes_a_table_that_is_then_removed(obs, folder, method):
    preamble = f"""
from sagecal_cli.io.ms.cells import ColumnTable
def interrupted(table, method=ColumnTable.{method}):
    if table.iswritable() and table.name().endswith({folder!r}):
        os.kill(os.getpid(), signal.SIGTERM)
    method(table)
ColumnTable.{method} = interrupted
"""
    result = run_with(preamble, obs.arguments("--quiet"))
    assert (result.returncode, result.stderr) == (1, STOPPED)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize(
    "module", ["/click/core", "/cli/calibrate", "/numpy/_core/_dtype", "/casacore/tables"]
)
def test_signal_while_the_program_is_being_imported(obs, number, module):
    preamble = f"""
def audit(event, arguments):
    if event == "exec" and {module!r} in getattr(arguments[0], "co_filename", ""):
        os.kill(os.getpid(), {number})
sys.addaudithook(audit)
"""
    result = run_with(preamble, obs.arguments("--quiet", "--interval", 1, "--channels", 1))
    assert (result.returncode, result.stderr.splitlines(True)[-1]) == (1, STOPPED)
    assert "Traceback" not in result.stderr


def in_job(statements):
    """Return a preamble that runs some statements once, when a job opens its catalogue."""
    return f"""
class Doomed:
    def __del__(self):
        os.kill(os.getpid(), signal.SIGINT)
pending = [1]
def audit(event, arguments):
    if event == "open" and str(arguments[0]).endswith(".skymodel") and pending and pending.pop():
        {statements}
sys.addaudithook(audit)
"""


def test_a_job_that_cannot_stop_is_ended_after_a_while(obs):
    stuck = "threading.Thread(target=threading.Event().wait).start(); os.kill(os.getpid(), 15)"
    preamble = "import threading, sagecal_cli.cli.process as p; p._MOST_WAIT_S = 0.5" + in_job(
        stuck
    )
    result = run_with(preamble, obs.arguments("--quiet"))
    assert (result.returncode, result.stderr.splitlines(True)[-1]) == (1, STOPPED)


def test_signal_that_meets_a_destructor_still_stops_the_job(obs):
    result = run_with(in_job("Doomed(); time.sleep(100)"), obs.arguments())
    assert (result.returncode, result.stderr) == (1, STOPPED)


def test_second_signal_ends_a_job_that_is_slow_to_stop(obs):
    statements = """try: os.kill(os.getpid(), signal.SIGTERM)
        finally: time.sleep(1.2); os.kill(os.getpid(), signal.SIGTERM); time.sleep(1000)"""
    result = run_with(in_job(statements), obs.arguments())
    assert (result.returncode, result.stderr) == (1, STOPPED)


def test_signal_after_the_job_leaves_its_status(obs):
    statements = "atexit.register(os.kill, os.getpid(), signal.SIGINT)"
    result = run_with(in_job(statements), obs.arguments())
    assert result.returncode == 0
    assert "Traceback" not in result.stderr
