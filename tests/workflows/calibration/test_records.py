"""The keys of the resume state, as release 0.1.0 wrote them."""

import tarfile
from pathlib import Path

import numpy as np
import pytest

from sagecal_cli import InputError
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.resume import read_entries
from sagecal_cli.workflows.calibration.records import SolvedTile
from tests.io.ms.jobs import plan
from tests.ms_builder import make_rows, write_ms


@pytest.fixture
def record(tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "released/0.1.0/job.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    (log,) = tmp_path.glob("obs.ms/sagecal-state/*/log")
    entry = next(entry for _, entry in read_entries(log) if entry["kind"] == "record")
    return {key[1:]: value for key, value in entry.items() if key.startswith(".")}


def test_released_record_is_read_whole(record):
    tile = SolvedTile.from_record(record)
    (cell,) = tile.cells.values()
    assert (cell.status, cell.sweeps, cell.sample_count) == ("solved", 11, 336)
    assert (cell.cost_before, cell.cost_after) == (26320.43653869629, 890.9894561767578)
    assert cell.jones.shape == (1, 7, 2, 2, 2)
    np.testing.assert_equal(tile.to_record(), record | {"0.heavy_tails": False, "0.mode": None})


def test_record_of_a_newer_release_is_refused(record):
    with pytest.raises(InputError, match="newer"):
        SolvedTile.from_record(record | {"version": 99})


def test_tiles_and_pieces_have_their_released_keys(tmp_path):
    with MeasurementSet(write_ms(tmp_path / "obs.ms", [make_rows()])) as ms:
        tiles = plan(ms, interval=4, channels=2, most_samples=30)
    assert {tile.key: [piece.key for piece in tile.pieces] for tile in tiles} == {
        "f0-w0-t0-b0": ["f0-w0-t0-b0-d0-s0-c0", "f0-w0-t0-b0-d0-s2-c0"],
        "f0-w0-t0-b1": ["f0-w0-t0-b1-d0-s0-c2", "f0-w0-t0-b1-d0-s2-c2"],
        "f0-w0-t1-b0": ["f0-w0-t1-b0-d0-s4-c0"],
        "f0-w0-t1-b1": ["f0-w0-t1-b1-d0-s4-c2"],
    }
