import errno
import fcntl
import os
import runpy
import shutil
import subprocess
import sys
import threading
import tomllib
from pathlib import Path

import pytest

from sagecal_cli.kernels import cache, compiler, linking, loading, processor, runtime

SOURCE = """
from sagecal_cli.kernels.runtime import kernel
@kernel
def scaled(x):
    return 2 * x
"""
SCRIPT = """
import sys
import numpy as np
from sagecal_cli.kernels import runtime, sums
out = np.empty((3, 8), np.float32)
with runtime.on_first_compile(lambda: print("compiled")):
    sums.survey_data(np.full((1, 1, 8), -3, np.float32), np.ones((1, 1, 4), np.float32), 0, 1, out)
print(out[0, 0], "numba" in sys.modules)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SAGECAL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return tmp_path / "cache"


@pytest.fixture
def probe(folder, tmp_path):
    """Define a kernel afresh and call it. Return its result, and whether it was compiled."""

    def run(source=SOURCE, place="first"):
        path, compiled = tmp_path / place / "probe.py", []
        path.parent.mkdir(exist_ok=True)
        path.write_text(source)
        cache._read_once.cache_clear()
        with runtime.on_first_compile(lambda: compiled.append(True)):
            return runpy.run_path(str(path))["scaled"](4), bool(compiled)

    return run


def words(script, **options):
    return subprocess.check_output([sys.executable, "-c", script], text=True, **options).split()


def test_a_cached_kernel_runs_without_numba(folder):
    assert words(SCRIPT) == ["compiled", "3.0", "True"]
    assert words(SCRIPT) == ["3.0", "False"]


def test_installations_share_a_kernel_if_their_source_is_the_same(probe):
    assert probe() == (8, True)
    assert probe(place="second") == (8, False)
    assert probe(SOURCE.replace("2", "3"), "second") == (12, True)
    assert probe() == (8, False)


def test_a_kernel_depends_on_all_that_its_module_and_the_compiler_import():
    read = []
    cache._stamp(
        cache._HERE / "predict.py", lambda path: read.append(path) or cache._read_once(path)
    )
    assert {"waves", "lanes", "observation", "entry", "lane_types"} <= {path.stem for path in read}
    assert not {"sweep", "runtime"} & {path.stem for path in read}


def test_every_kernel_has_the_same_stamp_in_every_process():
    for path in cache._HERE.glob("*.py"):
        assert len({cache._stamp(path, cache._read_source) for _ in range(2)}) == 1, path


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda old: old[:-100], lambda old: old[:200] + b"?" + old[201:]]
)
def test_a_damaged_file_is_replaced(probe, folder, damage):
    probe()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert [probe(), probe()] == [(8, True), (8, False)]


def test_code_for_another_processor_is_not_used_even_under_our_name(probe, folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(processor, "PROCESSOR", "avx" if processor.PROCESSOR == "sse2" else "sse2")
        probe()
    (path,) = folder.iterdir()
    shutil.copy(path, path.with_suffix("").with_suffix(f".{processor.PROCESSOR}.kernel"))
    assert probe() == (8, True)


def test_a_read_only_folder_is_read_and_what_it_lacks_is_kept_at_home(probe, folder, monkeypatch):
    probe()
    is_writable = cache.is_writable  # Permissions do not bind root.
    monkeypatch.setattr(cache, "is_writable", lambda other: other != folder and is_writable(other))
    assert probe() == (8, False)
    assert [probe(SOURCE.replace("2", "3")) for _ in range(2)] == [(12, True), (12, False)]
    assert len(list(folder.iterdir())) == 1


def test_a_full_disk_without_locks_costs_a_compilation(probe, folder, monkeypatch):
    def fill(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(Path, "write_bytes", fill)
    monkeypatch.setattr(fcntl, "flock", refuse)
    assert probe() == (8, True)
    assert not list(folder.iterdir())


def test_a_task_waits_for_the_one_that_compiles(probe, folder, monkeypatch):
    probe()
    (path,) = folder.iterdir()
    code, results, waiting = path.read_bytes(), [], threading.Event()
    path.unlink()
    try_lock = cache._try_lock
    with cache._locked(path):
        monkeypatch.setattr(cache, "_try_lock", lambda file: try_lock(file) or waiting.set())
        thread = threading.Thread(target=lambda: results.append(probe()))
        thread.start()
        assert waiting.wait(60)
        path.write_bytes(code)
    thread.join()
    assert results == [(8, False)]

    path.unlink()
    with cache._locked(path):  # This task is suspended.
        monkeypatch.setattr(cache, "_LONGEST_WAIT_S", 0.1)
        assert probe() == (8, True)


def test_code_that_cannot_be_loaded_runs_through_numba(probe, monkeypatch):
    monkeypatch.setattr(loading, "_LIBRARIES", ())
    assert probe() == (8, True)


def test_a_processor_has_the_best_type_for_which_it_has_every_flag():
    flags = set(processor.PROCESSORS["avx512"][0].split())
    lacking = [set(), {"avx512bw"}, {"fma"}, {"avx"}]
    assert [processor.best_type(flags - some) for some in lacking] == list(processor.PROCESSORS)


@pytest.mark.parametrize(
    ("change", "runs"),
    [("numba.__version__ = '0.99.0rc1'", 2), ("del numba.core.codegen.JITCodeLibrary", 1)],
)
def test_a_numba_that_is_not_as_we_know_it_gets_its_public_cache(folder, tmp_path, change, runs):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "public")}
    for expected in (["compiled", "3.0", "True"], ["3.0", "True"])[:runs]:
        assert words(f"import numba; {change}\n{SCRIPT}", env=variables) == expected
    assert not list(folder.iterdir())


def test_no_numba_can_be_installed_that_would_get_the_slower_cache():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (requirement,) = [text for text in project["dependencies"] if text.startswith("numba")]
    major, minor = linking.NEWEST_NUMBA
    assert requirement.endswith(f",<{major}.{minor + 1}")
    assert not compiler.RUNS_THROUGH_NUMBA
