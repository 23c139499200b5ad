"""``sagecal-cli compile``. The fixture `only_listed_kernels` checks that its list lacks nothing."""

import importlib
import inspect
import json
import pkgutil
import subprocess
import sys

import pytest
from click.testing import CliRunner

from sagecal_cli import kernels
from sagecal_cli.cli.main import program
from sagecal_cli.kernels import cache, filling, processor
from sagecal_cli.kernels.loading import named
from sagecal_cli.workflows import compile

CHECKSUM = 'sagecal_cli.kernels.rows:checksum ["tuple", "uint32 1d", "int64", "int64"]'


@pytest.fixture
def one_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(filling, "listed", lambda: [CHECKSUM])
    monkeypatch.setattr(compile, "_MOST_PROCESSES", 1)
    monkeypatch.setenv("SAGECAL_CACHE", str(tmp_path / "usual"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))


def invoke(*words):
    return CliRunner().invoke(program, ["compile", *map(str, words)], catch_exceptions=False)


def test_the_list_has_every_kernel_and_fits_its_arguments():
    def check_fields(signature):
        if isinstance(signature, list):
            name, *fields = signature[0].split()
            assert name == "tuple" or list(named(name)._fields) == fields
            for item in signature[1:]:
                check_fields(item)

    for module in pkgutil.iter_modules(kernels.__path__):
        importlib.import_module(f"{kernels.__name__}.{module.name}")
    lines = [line.split(" ", 1) for line in filling.listed()]
    ours = {name for name in cache.KERNELS if name.startswith("sagecal_cli.")}
    assert {name for name, _ in lines} == ours
    for name, text in lines:
        assert len(json.loads(text)) - 1 == len(inspect.signature(named(name)).parameters), name
        check_fields(json.loads(text))


@pytest.mark.slow
def test_a_filled_folder_serves_a_job_and_other_processors(one_kernel, tmp_path, monkeypatch):
    other = "avx2" if processor.PROCESSOR == "avx512" else "avx512"
    result = invoke("--processor", other, "--processor", processor.PROCESSOR)
    assert result.exit_code == 0 and str(tmp_path / "usual") in result.stdout
    code = {path.suffixes[-2][1:]: cache.read(path) for path in (tmp_path / "usual").iterdir()}
    assert code.keys() == {other, processor.PROCESSOR} and len(set(code.values())) == 2

    result = invoke(tmp_path / "new" / "shared")
    assert result.stdout.splitlines()[1].split()[-2:] == ["0", "1"]
    monkeypatch.setenv(*result.stdout.split()[-1].split("="))
    script = """
import sys, numpy as np
from sagecal_cli.kernels.rows import checksum
print(checksum(np.zeros(1, np.uint32), 0, 1) == 0x9E3779B1**2, "numba" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script]) == b"True False\n"

    (kept,) = (tmp_path / "new" / "shared").iterdir()
    (tmp_path / "blocked" / kept.name).mkdir(parents=True)
    result = invoke(tmp_path / "blocked")
    assert result.exit_code == 1 and "could not be written" in result.stderr


def test_a_folder_that_cannot_be_made_is_refused(one_kernel, tmp_path):
    (tmp_path / "usual").touch()
    for words in ([], [tmp_path / "usual" / "below"]):
        result = invoke(*words)
        assert result.exit_code == 2 and "usual" in result.stderr


def test_a_process_that_dies_is_an_error(one_kernel, monkeypatch):
    monkeypatch.setattr(filling, "listed", lambda: [CHECKSUM] * 3)
    monkeypatch.setattr(sys, "executable", "false")
    result = invoke()
    assert result.exit_code == 1 and "ended early" in result.stderr
