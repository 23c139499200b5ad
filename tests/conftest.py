import gc
import os
import subprocess
from pathlib import Path

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector the libraries and the tests themselves, which all stay."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def no_waiting_for_the_disk():
    """Only a loss of power could tell: what a killed process has written is kept anyway."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("fsync", "fdatasync"):
            patch.setattr(os, name, lambda _: None)
        yield


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and the yardstick, which is not part of the project."""
    folder = os.environ.get("SAGECAL_SHARED")
    if not folder:
        pytest.skip("SAGECAL_SHARED does not name the folder of real data and the yardstick")
    return Path(folder).resolve()


@pytest.fixture
def real_ms(shared, tmp_path):
    """Unpack an archive of real data, such as "se607", and return the folder that holds it."""
    import tarfile

    def unpack(name):
        (archive,) = (shared / "real" / "ms").glob(f"{name}.*gz")
        with tarfile.open(archive) as tar:
            tar.extractall(tmp_path / name, filter="data")
        return tmp_path / name

    return unpack


@pytest.fixture(scope="session")
def pristine_observation(tmp_path_factory):
    from tests.observations import observe

    return observe(tmp_path_factory.mktemp("pristine") / "observation")


@pytest.fixture
def obs(pristine_observation, tmp_path):
    """A fresh copy of a small simulated observation; see `tests.observations`."""
    return pristine_observation.copy(tmp_path / "observation")


@pytest.fixture
def blank_plots(monkeypatch):
    """For tests of a report's words. Its figures are made, but drawing them takes seconds."""
    pytest.importorskip("matplotlib")
    monkeypatch.setattr("sagecal_cli.report.style.to_png", lambda figure: b"\x89PNG\r\n\x1a\n")
    monkeypatch.setattr("sagecal_cli.report.survey.FIELD_PIXELS", 128)


@pytest.fixture
def small_disk(tmp_path):
    """An empty file system of 16 MB."""
    folder = tmp_path / "disk"
    folder.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", folder]
    if subprocess.run(command, capture_output=True).returncode:
        pytest.skip("mounting a file system is not allowed")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)
