"""Cells that take a whole axis, and an interval for each scan."""

import numpy as np
import pytest

import sagecal_cli
from tests.observations import stop_after

SCAN_OF_SLOT = np.repeat([7, 3, 7, 9], [3, 17, 1, 9])


@pytest.fixture
def scanned(obs):
    """Scans of 3, 17, 1 and 9 slots, with a number that comes back."""
    obs["SCAN_NUMBER"] = SCAN_OF_SLOT[obs.slots()].astype(np.int32)
    return obs


@pytest.mark.parametrize("word", ["all", 0])
def test_all_makes_one_cell(obs, word):
    summary = obs.calibrate(interval=word, channels=word, dry_run=True)
    band = summary["observations"][0]
    assert (band["interval_slots"], band["cell_count"]) == (30, 1)
    assert summary["settings"]["interval"] == summary["settings"]["channels"] == "all"


@pytest.mark.parametrize("engine", ["sums", "samples"])
def test_each_scan_is_a_cell(scanned, engine):
    cells = scanned.calibrate(interval="scan", engine=engine)["observations"][0]["cells"]
    assert [cell["samples"] // (66 * 16) for cell in cells] == [3, 17, 1, 9]
    assert len(scanned.gains().time_s) == 7  # The ends of each scan.


@pytest.mark.parametrize(("name", "more"), [("g.h5", []), ("g.h5", ["North=3"]), ("g.txt", [])])
def test_saved_gains_give_each_sample_its_own_scan(scanned, name, more):
    path = scanned.folder / name
    scanned.calibrate(interval="scan", solutions=path, subintervals=more)
    sagecal_cli.predict(
        scanned.ms, sky=scanned.sky, solutions=path, operation="subtract", output_column="AGAIN"
    )
    # Single precision, on sources of 10 Jy.
    np.testing.assert_allclose(scanned["AGAIN"], scanned["RESIDUAL_DATA"], atol=1e-4)


def test_subintervals_divide_a_short_scan_too(scanned):
    scanned.calibrate(interval="scan", subintervals=["North=3"])
    gains = scanned.gains()
    north = gains.jones[:3, 0, 1, gains.direction_names.index("North"), 0, 0]
    np.testing.assert_array_equal(gains.time_s[:3], np.unique(scanned["TIME"])[:3])
    assert len(np.unique(north)) == 3


def test_job_on_scans_does_not_resume_one_of_the_longest_length(scanned):
    with pytest.raises(KeyboardInterrupt):
        scanned.calibrate(interval=17, listener=stop_after(1))
    assert not scanned.calibrate(interval="scan")["observations"][0]["resumed"]
