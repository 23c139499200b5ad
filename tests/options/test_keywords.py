"""Editors, type checkers and help() see each option as a keyword, with its type and default."""

import inspect
import pydoc
import re
import subprocess
import sys
import tomllib
from fnmatch import fnmatch
from pathlib import Path

import click
import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.cli.main import program
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.keywords import SETTINGS, keywords_of
from sagecal_cli.options.schema import build
from sagecal_cli.options.simulate import SimulateSettings

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
PROGRAM_ONLY = {"quiet", "verbose", "log_file", "help_all"}
RIGHT = [
    'calibrate("a.ms", sky=Path("sky.txt"), interval=30, uv_min=30, mode="diagonal")["status"]',
    'calibrate(["a.ms"], interval="5min", keep=names, spw=0, threads=None, config="job.toml")',
    'predict("a.ms", solutions=["a.h5", Path("b.h5")], operation="subtract", only="CasA")',
    'apply("a.ms", solutions="a.h5", correct=4, memory="4GB")',
    'undo("a.ms", all=True)',
    'simulate("a.ms", array=Path("b.ms"), seed=1).gains.jones',
    'image("a.ms", size=64, pixel="2arcmin").peak',
    'solve([], [], [], [], threads=2, algorithm="em").jones',
    'read_sky("sky.txt")',
]
WRONG = {
    'calibrate("a.ms", intervall=30)': "call-arg",
    'calibrate("a.ms", mode="diagnal")': "arg-type",
    'predict("a.ms", threads="many")': "arg-type",
    'apply("a.ms", operation="add")': "call-arg",
    'undo("a.ms", all="yes")': "arg-type",
    'simulate("a.ms", seed=1.5)': "arg-type",
    'image("a.ms").peek': "attr-defined",
    "solve([], [], [], [], memory=1)": "call-arg",
}


def test_mypy_accepts_right_calls_and_refuses_wrong_ones(tmp_path):
    pytest.importorskip("mypy")
    head = ["from pathlib import Path", "import sagecal_cli", 'names = ["A", "B"]']
    lines = head + [f"sagecal_cli.{call}" for call in [*RIGHT, *WRONG]]
    (script := tmp_path / "script.py").write_text("\n".join(lines))
    words = [sys.executable, "-m", "mypy", script]
    result = subprocess.run(words, cwd=ROOT, capture_output=True, text=True)
    found = re.findall(r"script\.py:(\d+): error: .*\[([a-z-]+)\]", result.stdout)
    errors = {lines[int(line) - 1].removeprefix("sagecal_cli."): code for line, code in found}
    assert errors == WRONG, result.stdout + result.stderr


def test_the_stub_is_packaged():
    setup = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    for name in ("__init__.pyi", "py.typed"):
        assert (ROOT / "sagecal_cli" / name).is_file()
        assert any(fnmatch(name, pattern) for pattern in setup["package-data"]["*"])


@pytest.mark.parametrize("name", sorted(set(SETTINGS) - {"solve"}))
def test_the_signature_has_every_flag_of_the_command(name):
    group = program.get_command(None, "solutions") if name == "screen" else program
    parameters = group.get_command(None, name).params
    flags = {item.name for item in parameters if isinstance(item, click.Option)}
    keywords = set(inspect.signature(getattr(sagecal_cli, name)).parameters)
    argument = "solutions" if name == "screen" else "ms"
    assert keywords - {argument, "listener", "options"} == flags - PROGRAM_ONLY


def test_no_public_function_takes_untyped_options():
    for name in sagecal_cli.__all__:
        if inspect.isfunction(item := getattr(sagecal_cli, name)):
            assert not re.search(r"\*\*\w+: Any", str(inspect.signature(item))), name


def test_help_shows_types_and_defaults():
    text = pydoc.render_doc(sagecal_cli.calibrate)
    assert "interval: int | str | None = '300s'" in text
    assert "dry_run: bool | None = False" in text


@pytest.mark.parametrize(
    ("name", "settings"), [("calibrate", CalibrateSettings), ("simulate", SimulateSettings)]
)
def test_the_defaults_shown_are_those_used_and_none_stands_for_them(name, settings):
    defaults = {item.name: item.default for item in keywords_of(name)}
    assert build(settings, defaults) == build(settings, dict.fromkeys(defaults)) == settings()


@pytest.mark.parametrize("name", SETTINGS)
def test_an_unknown_keyword_is_an_input_error(name):
    arguments = [np.zeros(1)] * 4 if name == "solve" else ["obs.ms"]
    with pytest.raises(sagecal_cli.InputError, match='no option "colour"'):
        getattr(sagecal_cli, name)(*arguments, colour="red")
