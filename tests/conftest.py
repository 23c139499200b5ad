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


@pytest.fixture(scope="session")
def unlisted_kernels():
    """The signatures that jobs have needed, and that ``sagecal-cli compile`` would not compile."""
    from sagecal_cli.kernels import cache, filling, signatures

    listed, unlisted, entry_for = filling.listed(), [], cache.CachedKernel.entry_for

    def watched(kernel, arguments):
        line = kernel.describe(signatures.signature_of(arguments))
        is_in_job = bool(cache.announcers)
        if is_in_job and line.startswith("sagecal_cli.") and line not in listed:
            unlisted.append(line)
        return entry_for(kernel, arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache.CachedKernel, "entry_for", watched)
        yield unlisted


@pytest.fixture(autouse=True)
def only_listed_kernels(unlisted_kernels):
    yield
    lines = "\n".join(sorted(set(unlisted_kernels)))
    unlisted_kernels.clear()
    if lines:
        remedy = (
            "Add these lines to sagecal_cli/kernels/signatures.txt, and delete any they replace"
        )
        pytest.fail(f"{remedy}:\n{lines}", pytrace=False)
