"""The program as a shell or a batch system sees it."""

import json
import os
import pty
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import sagecal_cli
from sagecal_cli.cli.main import COMMANDS, program

pytestmark = pytest.mark.slow

PROGRAM = [sys.executable, "-m", "sagecal_cli"]


def invoke(*words):
    return CliRunner().invoke(program, [str(word) for word in words], catch_exceptions=False)


def test_help_of_every_command_loads_no_numerical_library():
    script = f"""
import sys
from sagecal_cli.cli.main import program
for words in [[], *([name] for name in {COMMANDS})]:
    program([*words, "--help"], standalone_mode=False)
sys.exit(str({{"numpy", "scipy", "numba", "casacore", "h5py", "rich"}} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stderr.strip() == "set()"
    assert result.stdout.count("Usage:") == len(COMMANDS) + 1


def test_short_help_works_and_no_summary_is_cut_short():
    assert "Examples:" in invoke("sky", "cluster", "-h").stdout
    listed = invoke("-h").stdout.partition("Commands:")[2]
    assert "save the gains." in " ".join(listed.split())
    assert "..." not in listed


@pytest.mark.parametrize("name", ["calibrate", "predict", "simulate"])
@pytest.mark.parametrize("width", [50, 80, 100])
def test_help_explains_the_main_options_and_names_every_other(name, width):
    def text(flag):
        return CliRunner().invoke(program, [name, flag], terminal_width=width).stdout

    def explained(page):
        return re.findall(r"^  (--[a-z-]+)", page, re.MULTILINE)

    flags = [p.opts[0] for p in program.get_command(None, name).params if p.opts[0] != "ms"]
    assert 8 <= len(explained(text("--help"))) <= 12
    assert set(flags) <= {word.rstrip(",") for word in text("--help").split()}
    assert sorted(explained(text("--help-all"))) == sorted(flags)


def test_a_misspelt_command_gets_a_suggestion():
    result = invoke("calibrat", "obs.ms")
    assert result.exit_code == 2
    assert 'Did you mean "calibrate"?' in result.stderr


def test_batch_log_has_plain_lines_and_the_table_says_it_worked(obs):
    result = invoke(*obs.arguments())
    assert result.exit_code == 0
    assert "Cells: 3 of 3\n" in result.stderr
    assert "\x1b" not in result.output
    assert "3 solved" in result.stdout
    assert "North" in result.stdout


def test_quiet_prints_only_warnings_and_the_log_file_has_everything(obs):
    log = obs.folder / "job.log"
    result = invoke(*obs.arguments("--quiet", "--log-file", log, "--interval", 1, "--channels", 1))
    assert result.stdout == ""
    assert all(line.startswith("Warning:") for line in result.stderr.splitlines())
    assert "too few samples" in result.stderr
    assert "Cells: 120 of 120" in log.read_text()
    assert "Residual/data" in log.read_text()


def test_verbose_tells_of_each_cell(obs):
    assert "interval 2 block 0: solved" in invoke(*obs.arguments("--verbose")).stderr


def test_log_file_is_never_an_input(obs):
    before = obs.sky.read_text()
    assert invoke(*obs.arguments("--log-file", obs.sky)).exit_code == 2
    assert obs.sky.read_text() == before


@pytest.mark.parametrize(
    "words", [["--interval", "x"], ["--intervall", "3"], ["--keep", "Nowhere"]]
)
def test_bad_option_ends_with_status_2(obs, words):
    result = invoke(*obs.arguments(*words))
    assert result.exit_code == 2
    assert words[0] in result.stderr
    assert not obs.has("RESIDUAL_DATA")


def test_flag_turns_off_a_switch_of_the_configuration(obs):
    config = obs.folder / "job.toml"
    config.write_text("dry-run = true\n")
    assert "dry run" in invoke(*obs.arguments("--config", config)).stdout
    assert "3 solved" in invoke(*obs.arguments("--config", config, "--no-dry-run")).stdout


@pytest.mark.parametrize("no_colour", ["", "1"])
def test_terminal_gets_a_bar_with_the_time_left(obs, no_colour):
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "NO_COLOR": no_colour}
    if not no_colour:
        del environment["NO_COLOR"]
    process = subprocess.Popen([*PROGRAM, *obs.arguments()], stderr=theirs, env=environment)
    os.close(theirs)
    shown = b""
    with os.fdopen(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):
        while True:  # Linux reports the other end's closing as an error.
            shown += terminal.read(4096)
    assert process.wait() == 0
    assert b"0/3" in shown
    assert b"left" in shown
    assert bool(re.search(rb"\x1b\[(\d+;)*[39]\d(;\d+)*m", shown)) == (not no_colour)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_signal_stops_the_job_cleanly_and_the_rerun_carries_on(obs, number):
    words = obs.arguments("--interval", 1, "--channels", 1, "--sweeps", 40)
    process = subprocess.Popen(
        [*PROGRAM, *words],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    next(line for line in process.stderr if line.startswith("Cells:"))
    process.send_signal(number)
    rest = process.communicate()[1]
    assert process.returncode == 1
    assert "again to carry on" in rest
    assert "Traceback" not in rest
    summary = obs.calibrate(interval=1, channels=1, sweeps=40)
    assert summary["observations"][0]["resumed"]


def test_inspect_tells_the_three_kinds_of_file_apart(obs):
    solutions = obs.calibrate()["observations"][0]["solutions"]
    for path, kind, word in [
        (obs.ms, "measurement_set", "RESIDUAL_DATA"),
        (obs.sky, "catalogue", "North"),
        (solutions, "solutions", "North"),
    ]:
        assert json.loads(invoke("inspect", path, "--json").stdout)["kind"] == kind
        assert word in invoke("inspect", path).stdout
    assert invoke("inspect", obs.folder).exit_code == 2


def test_shell_completion_offers_choices():
    asked = {"COMP_WORDS": "sagecal-cli calibrate --mode dia", "COMP_CWORD": "3"}
    environment = os.environ | asked | {"_SAGECAL_CLI_COMPLETE": "bash_complete"}
    offered = subprocess.check_output(PROGRAM, env=environment, text=True)
    assert offered.split() == ["plain,diagonal", "plain,diagonal-phase", "plain,diagonal-amplitude"]


def test_demo_reaches_the_noise_and_runs_twice(tmp_path, blank_plots, monkeypatch):
    from sagecal_cli.workflows import demo

    assert "report.html" in invoke("demo", tmp_path / "demo").stdout
    monkeypatch.setattr(demo, "REPORT_MODULES", ["not_installed"])
    result = demo.demo(tmp_path / "demo")
    assert result.residual_rms_jy == pytest.approx(demo.NOISE_JY, rel=0.1)
    assert result.compared_rms_jy > 10 * result.residual_rms_jy
    (tmp_path / "mine.txt").touch()
    assert invoke("demo", tmp_path).exit_code == 2


def test_demo_of_the_ionosphere_reaches_the_noise_where_intervals_do_not(tmp_path, blank_plots):
    lines = invoke("demo", tmp_path, "--ionosphere").stdout.splitlines()
    intervals, layer, noise = (
        float(line.split()[-2])
        for line in lines
        if line.endswith(" Jy") and not line.startswith("Data")
    )
    assert layer == pytest.approx(noise, rel=0.1) and intervals > 5 * noise
    assert any(line.startswith("Verdict: good") for line in lines)
    assert invoke("demo", tmp_path).exit_code == 2


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_kernels_are_cached_from_a_read_only_install(tmp_path, home_is_writable):
    """Files stand where the cache would make its folders, since permissions do not bind root."""
    package = Path(sagecal_cli.__file__).parent
    ignored = shutil.ignore_patterns("__pycache__")
    kernels = shutil.copytree(package, tmp_path / "sagecal_cli", ignore=ignored) / "kernels"
    (kernels / "__pycache__").touch()
    (kernels / "probe.py").write_text(
        "from sagecal_cli.kernels.runtime import kernel\n@kernel\ndef twice(x): return 2 * x\n"
    )
    (tmp_path / "home").mkdir() if home_is_writable else (tmp_path / "home").touch()
    script = """
from sagecal_cli.kernels import probe, runtime
with runtime.on_first_compile(lambda: print("compiling")):
    print(probe.twice(4))
"""
    environment = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    outputs = [
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
        for _ in range(2)
    ]
    assert outputs == [b"compiling\n8\n", b"8\n"]
