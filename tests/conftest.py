import os
from pathlib import Path

import pytest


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
