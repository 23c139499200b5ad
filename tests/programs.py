"""Other programs that the tests drive. A test that needs a missing one is skipped."""

import contextlib
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from sagecal_cli.cli import main

SEARCH_PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def run_command(line, cwd):
    """Run a line that begins with sagecal-cli, in this process, and return what it printed."""
    name, *words = shlex.split(line)
    assert name == "sagecal-cli"
    with contextlib.chdir(cwd):
        result = CliRunner().invoke(main.program, words, catch_exceptions=False)
    assert result.exit_code == 0, result.output[-3000:]
    return result.output


def run_program(name, *words, cwd):
    """Run a program to its end, and return what it printed."""
    program = shutil.which(name, path=SEARCH_PATH)
    if program is None:
        pytest.skip(f"{name} is not installed")
    environment = os.environ | {"PATH": SEARCH_PATH, "OPENBLAS_NUM_THREADS": "1"}
    result = subprocess.run(
        [program, *map(str, words)],
        cwd=cwd,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stdout[-3000:]
    return result.stdout
