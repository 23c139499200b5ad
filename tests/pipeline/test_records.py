"""The keys of the resume state, as release 0.1.0 wrote them."""

import tarfile
from pathlib import Path

import numpy as np
import pytest

from sagecal_cli import InputError
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.resume import read_entries
from sagecal_cli.pipeline.identity import from_record, to_record
from sagecal_cli.solvers.batch import CellRecords
from tests.io.ms.jobs import plan
from tests.ms_builder import make_rows, write_ms


@pytest.fixture
def record(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "released/0.1.0/job.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    (log,) = tmp_path.glob("obs.ms/sagecal-state/*/log")
    entry = next(entry for _, entry in read_entries(log) if entry["kind"] == "record")
    return {key[1:]: value for key, value in entry.items() if key.startswith(".")}


def test_released_record_is_read_whole(record):
    cells = from_record(record, CellRecords.blank(1, (1, 7, 2))).records
    assert (cells.status, cells.sweeps, cells.sample_count) == ("solved", 11, 336)
    assert (cells.cost_before, cells.cost_after) == (26320.43653869629, 890.9894561767578)
    np.testing.assert_array_equal(cells.history[0, :11], record["0.cost_history"])
    for key in ("jones", "dropped", "significance", "station_cost", "station_samples"):
        np.testing.assert_array_equal(getattr(cells, key)[0], record[f"0.{key}"])
    assert np.isnan(cells.degrees_of_freedom)


def test_record_keeps_all_that_is_known_of_a_written_cell(record):
    solved = from_record(record, CellRecords.blank(1, (1, 7, 2), 2, probed=True))
    stored = to_record(solved)
    assert set(vars(solved.records)) - set(stored) == {"free_turns", "reference"}
    again = from_record(stored, CellRecords.blank(1, (1, 7, 2), 2, probed=True))
    np.testing.assert_equal(vars(again.records), vars(solved.records))


def test_record_of_a_newer_release_is_refused(record):
    with pytest.raises(InputError, match="newer"):
        from_record(record | {"version": 99}, CellRecords.blank(1, (1, 7, 2)))


def test_tiles_and_pieces_have_their_released_keys(tmp_path):
    with MeasurementSet(write_ms(tmp_path / "obs.ms", [make_rows()])) as ms:
        tiles = plan(ms, interval=4, channels=2, most_samples=30)
    assert {tile.key: [piece.key for piece in tile.pieces] for tile in tiles} == {
        "f0-w0-t0-b0": ["f0-w0-t0-b0-d0-s0-c0", "f0-w0-t0-b0-d0-s2-c0"],
        "f0-w0-t0-b1": ["f0-w0-t0-b1-d0-s0-c2", "f0-w0-t0-b1-d0-s2-c2"],
        "f0-w0-t1-b0": ["f0-w0-t1-b0-d0-s4-c0"],
        "f0-w0-t1-b1": ["f0-w0-t1-b1-d0-s4-c2"],
    }
