import pytest

from sagecal_cli.workflows.sky import convert_sky
from tests.observations import observe


@pytest.fixture(scope="session")
def small_set(tmp_path_factory):
    """Twenty slots on eight stations, with gains that change once."""
    small = observe(tmp_path_factory.mktemp("dp3") / "job", station_count=8, duration=20)
    convert_sky(small.sky.rename(small.folder / "plain.txt"), small.sky)  # DP3 needs patch lines.
    return small


@pytest.fixture
def job(small_set, tmp_path, monkeypatch):
    """A copy, in the working directory."""
    copy = small_set.copy(tmp_path / "ours")
    monkeypatch.chdir(copy.folder)
    return copy
