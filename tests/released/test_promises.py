"""What each release offered and stored, against today's code.

A release's job.tar.gz holds an in-place job that was stopped after half its intervals, with its
configuration. Beside it are the gains of the same job, run to the end by that release.
"""

import tarfile
from pathlib import Path

import numpy as np
import pytest
from casacore.tables import table

import sagecal_cli
from tests.released.interface import interface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.txt"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@pytest.fixture
def job(release, tmp_path, monkeypatch):
    with tarfile.open(release / "job.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return np.load("expected.npz")


def test_there_is_a_release():
    assert RELEASES


@each_release
def test_flags_names_and_keys_are_still_there(release):
    assert set((release / "interface.txt").read_text().splitlines()) - set(interface()) == set()


@each_release
@pytest.mark.parametrize("name", ["finished.h5", "finished.txt"])
def test_solutions_still_open(job, name):
    gains = sagecal_cli.read_solutions(name)
    assert list(gains.direction_names) == ["near", "far"]
    np.testing.assert_allclose(gains.time_s, job["time_s"], rtol=0, atol=1e-3)
    np.testing.assert_allclose(gains.jones, job["jones"], rtol=0, atol=1e-6)  # The text's digits.


@each_release
def test_a_stopped_job_still_resumes_and_is_not_done_twice(job):
    assert sagecal_cli.calibrate("obs.ms", config="job.toml")["observations"][0]["resumed"]
    with table("obs.ms", ack=False) as ms:
        # A tenth of the noise: two converged fits differ by less.
        np.testing.assert_allclose(ms.getcol("DATA"), job["residual"], rtol=0, atol=0.01)
    with pytest.raises(sagecal_cli.InputError, match="--redo"):
        sagecal_cli.calibrate("obs.ms", config="job.toml")
