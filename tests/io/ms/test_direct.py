"""Cells that are moved straight from and to a column's file, against casacore."""

import os
import threading
import time

import numpy as np
import pytest
from casacore import tables

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.ms import direct, ledger
from sagecal_cli.io.ms.cells import CELL_TYPES, ROW_COLUMNS, Region, numbers_of, runs_of
from sagecal_cli.io.ms.direct import BucketFile, TileFile, bucket_files, tile_file
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from tests.io.ms.jobs import Stop, contents, run_job
from tests.ms_builder import Storage, make_rows, write_ms
from tests.observations import observe

ROWS, CHANNELS = 50, 11


def write_column(path, kind, tile, manager="TiledColumnStMan", **options):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(ROWS, CHANNELS, 4, 2)) @ [1, 1j]
    real = values.real > 0 if kind == "boolean" else values.real
    values = (values if "complex" in kind else real).astype(CELL_TYPES[kind])
    description = tables.maketabdesc([tables.makescacoldesc("TIME", 0.0)])
    column = tables.makearrcoldesc("X", 0, shape=[CHANNELS, 4], valuetype=kind)
    spec = {"DEFAULTTILESHAPE": np.array(tile, np.int32)}
    with tables.table(str(path), description, nrow=ROWS, ack=False, **options) as table:
        table.addcols(column, {"TYPE": manager, "NAME": "Tiled", "SPEC": spec})
        table.putcol("X", values)
    return values


@pytest.mark.parametrize("kind", CELL_TYPES)
@pytest.mark.parametrize("tile", [(4, 4, 7), (4, 2, 64), (4, 10, 1)])
@pytest.mark.parametrize("channels", [range(CHANNELS), [1, 2, 3, 4, 5, 6, 7, 10]])
def test_cells_are_those_of_casacore(tmp_path, kind, tile, channels):
    expected = write_column(tmp_path / "t", kind, tile)
    rows = np.array([0, 3, 5, 6, 7, 8, 20, 21, 49])
    region = Region(runs_of(rows), runs_of(np.array(channels)), (CHANNELS, 4))
    with tables.table(str(tmp_path / "t"), ack=False) as table:
        file = tile_file(table, "X")
    found = np.empty(region.shape, expected.dtype)
    file.get(region, found)
    np.testing.assert_array_equal(found, expected[np.ix_(rows, channels)])
    expected[np.ix_(rows, channels)] = found[::-1]
    file.put(region, found[::-1])
    with tables.table(str(tmp_path / "t"), ack=False) as table:
        np.testing.assert_array_equal(table.getcol("X"), expected)


@pytest.mark.parametrize(
    ("kind", "tile", "options"),
    [
        ("complex", (2, 4, 7), {}),
        ("boolean", (4, 3, 8), {}),
        ("complex", (4, 4, 7), {"endian": "big"}),
        ("complex", (4, 4, 7), {"manager": "TiledShapeStMan"}),
    ],
)
def test_other_storage_is_left_to_casacore(tmp_path, kind, tile, options):
    write_column(tmp_path / "t", kind, tile, **options)
    with tables.table(str(tmp_path / "t"), ack=False) as table:
        assert tile_file(table, "X") is None


def test_whole_rows_are_read_in_place_and_a_short_file_is_noticed(tmp_path):
    expected = write_column(tmp_path / "t", "complex", (4, CHANNELS, 7))
    with tables.table(str(tmp_path / "t"), ack=False) as table:
        file = tile_file(table, "X")
    region = Region(np.array([[3, 20], [30, 20]]), np.array([[0, CHANNELS]]), (CHANNELS, 4))
    found = np.empty(region.shape, np.complex64)
    file.get(region, found)
    np.testing.assert_array_equal(found, expected[np.r_[3:23, 30:50]])
    os.truncate(file.path, 45 * file.strip_bytes)
    with pytest.raises(RuntimeError, match="cut short"):
        file.get(region, found)


def test_selection_is_left_to_casacore(tmp_path):
    write_column(tmp_path / "t", "complex", (4, 4, 7))
    with tables.table(str(tmp_path / "t"), ack=False) as table, table.selectrows([3, 1]) as some:
        assert tile_file(some, "X") is None


def test_only_rows_that_are_thinly_spread_are_worthwhile(tmp_path):
    file = TileFile(tmp_path, np.dtype(np.complex64), (64, 4), 512, 64, 1, 2048)

    def region(length):
        runs = np.column_stack([700 * np.arange(100), np.full(100, length)])
        return Region(runs, np.array([[0, 64]]), (64, 4))

    assert file.is_worthwhile(region(5))
    assert not file.is_worthwhile(region(400))


def test_whole_rows_are_put_directly_and_parts_of_rows_are_not(tmp_path):
    file = TileFile(tmp_path, np.dtype(np.complex64), (128, 4), 512, 64, 2, 2048)
    rows = np.array([[100, 5000]])
    assert file.is_quicker(Region(rows, np.array([[0, 128]]), (128, 4)))
    assert not file.is_quicker(Region(rows, np.array([[0, 100]]), (128, 4)))
    assert not file.is_quicker(Region(rows, np.array([[0, 64]]), (64, 4)))  # Not this column's.


@pytest.mark.parametrize("outputs", [("OUT",), ("DATA", "OUT")])
def test_interrupted_job_gives_the_result_of_casacore(tmp_path, monkeypatch, outputs):
    paths = [write_ms(tmp_path / n, [make_rows()], Storage(row_order="random")) for n in "ab"]
    run_job(paths[0], outputs)
    monkeypatch.setattr(TileFile, "is_worthwhile", lambda *_: True)
    with pytest.raises(Stop):
        run_job(paths[1], outputs, stop_after=2)
    assert run_job(paths[1], outputs).resumed
    assert contents(paths[1]) == contents(paths[0])


@pytest.fixture
def twins(tmp_path):
    """Two copies of an observation whose rows are long enough to be moved directly."""
    first = observe(tmp_path / "first", duration=15, channel_count=128, gain_channels=128)
    return first, first.copy(tmp_path / "second")


def test_the_switch_leaves_every_cell_to_casacore_with_the_same_result(twins, monkeypatch):
    used = set()

    def noting(function):
        return lambda *given, **named: used.add(function.__name__) or function(*given, **named)

    for owner, name in (
        (TileFile, "get"),
        (TileFile, "put"),
        (BucketFile, "where_agreed"),
        (os, "dup2"),
    ):
        monkeypatch.setattr(owner, name, noting(getattr(owner, name)))
    for obs, way, expected in zip(
        twins, ("direct", "casacore"), ({"get", "put", "where_agreed", "dup2"}, set()), strict=True
    ):
        monkeypatch.setenv("SAGECAL_IO", way)
        used.clear()
        obs.calibrate(residual_column="DATA", flag_outliers=True)
        assert used == expected
    assert contents(twins[0].ms) == contents(twins[1].ms)


def test_columns_that_are_written_side_by_side_are_the_same(twins, monkeypatch):
    threads, put = set(), TileFile.put

    def noted(*arguments):
        threads.add(threading.current_thread())
        time.sleep(0.02)
        put(*arguments)

    options = {"interval": 5, "threads": 2, "weight_column": "NEW_WEIGHT"}
    twins[0].calibrate(**options)
    monkeypatch.setattr(ledger, "_LEAST_SIDE_BY_SIDE", 0)
    monkeypatch.setattr(TileFile, "put", noted)
    twins[1].calibrate(**options)
    assert len(threads) == 2
    assert contents(twins[0].ms) == contents(twins[1].ms)


def test_a_mistyped_switch_is_refused(obs, monkeypatch):
    monkeypatch.setenv("SAGECAL_IO", "casa")
    with pytest.raises(InputError, match='SAGECAL_IO is "casa"'):
        obs.calibrate()


def test_tiles_in_another_layout_go_through_casacore_with_a_warning(twins, monkeypatch):
    twins[0].calibrate(residual_column="DATA")
    describe = tables.table.getdminfo

    def with_other_tiles(table, *column):
        """As many tiles of the same size, with half the channels and twice the rows."""
        found = describe(table, *column)
        for manager in [] if column else found.values():
            if manager["COLUMNS"] in (["DATA"], ["CORRECTED_DATA"]):
                (cube,) = manager["SPEC"]["HYPERCUBES"].values()
                cube["TileShape"] = cube["TileShape"] // [1, 2, 1] * [1, 1, 2]
        return found

    notices = []
    with monkeypatch.context() as patch:
        patch.setattr(tables.table, "getdminfo", with_other_tiles)
        twins[1].calibrate(residual_column="DATA", listener=notices.append)
    odd = [n for n in notices if getattr(n, "code", "") == "unknown-tile-layout"]
    assert sorted(n.values["column"] for n in odd) == ["CORRECTED_DATA", "DATA"]
    assert contents(twins[0].ms) == contents(twins[1].ms)


def write_rows(path, count=5000, spec=None, uvw_options=5, **options):
    """The columns are not in the order of their names, and another lies between them."""
    rng = np.random.default_rng(1)
    values = {
        "TIME": rng.normal(size=count),
        "OTHER": rng.normal(size=count),
        "FLAG_ROW": rng.random(count) < 0.5,
        "UVW": rng.normal(size=(count, 3)),
        "ANTENNA2": rng.integers(99, size=count, dtype=np.int32),
        "ANTENNA1": rng.integers(99, size=count, dtype=np.int32),
    }
    columns = [
        tables.makescacoldesc(name, each[0].item())
        if name != "UVW"
        else tables.makearrcoldesc(name, 0.0, shape=[3], options=uvw_options)
        for name, each in values.items()
    ]
    manager = {"TYPE": "StandardStMan", "NAME": "Rows", "SPEC": spec or {}, "COLUMNS": list(values)}
    description, managers = tables.maketabdesc(columns), {"*1": manager}
    with tables.table(str(path), description, dminfo=managers, ack=False, **options) as table:
        table.addrows(count // 3)
        table.flush()  # Buckets of the index then lie among those of the rows.
        table.addrows(count - count // 3)
        for name, each in values.items():
            table.putcol(name, each)
    return {name: each for name, each in values.items() if name != "OTHER"}


def read_rows(path, runs):
    notices = []
    with tables.table(str(path), ack=False) as table:
        files = bucket_files(table, notices.append)
    found = {k: v for file in files for k, v in file.get(ROW_COLUMNS, np.array(runs)).items()}
    return found, [notice.values["column"] for notice in notices]


@pytest.mark.parametrize("spec", [{}, {"BUCKETSIZE": 700}, {"BUCKETSIZE": 9000}])
@pytest.mark.parametrize(
    "runs", [[[0, 5000]], [[4999, 1]], [[33, 1700]], [[5, 900], [907, 1000], [4100, 900]]]
)
def test_rows_in_buckets_are_those_of_casacore(tmp_path, monkeypatch, spec, runs):
    monkeypatch.setattr(direct, "_BUCKETS_BYTES", 20_000)
    expected = write_rows(tmp_path / "t", spec=spec)
    found, doubted = read_rows(tmp_path / "t", runs)
    assert (found.keys(), doubted) == (expected.keys(), [])
    for name, values in found.items():
        assert values.flags.c_contiguous
        np.testing.assert_array_equal(
            values, expected[name][numbers_of(np.array(runs))], strict=True
        )


@pytest.mark.parametrize("count", [1, 32, 33])
def test_a_few_rows_in_buckets_are_read_too(tmp_path, count):
    expected = write_rows(tmp_path / "t", count)
    np.testing.assert_equal(read_rows(tmp_path / "t", [[0, count]]), (expected, []))


def test_buckets_follow_columns_that_were_renamed_removed_and_added(tmp_path):
    write_rows(tmp_path / "t")
    with tables.table(str(tmp_path / "t"), readonly=False, ack=False) as table:
        table.removecols(["TIME"])
        table.renamecol("OTHER", "INTERVAL")
        table.removecols(["ANTENNA1"])
        table.renamecol("ANTENNA2", "ANTENNA1")
        # WIDE needs an index of its own, and the others take the places that were left.
        for name, value in (("TIME", 0.0), ("WIDE", 0.0j), ("ANTENNA2", 0)):
            table.addcols(tables.makescacoldesc(name, value))
            table.putcol(name, np.arange(5000) + value)
        expected = {name: table.getcol(name) for name in ROW_COLUMNS}
    np.testing.assert_equal(read_rows(tmp_path / "t", [[0, 5000]]), (expected, []))


def test_buckets_of_other_kinds_are_left_to_casacore(tmp_path):
    runs = [[0, 100]]
    write_rows(tmp_path / "big", endian="big")
    assert read_rows(tmp_path / "big", runs) == ({}, [])
    names = write_rows(tmp_path / "apart", uvw_options=4).keys()
    assert read_rows(tmp_path / "apart", runs)[0].keys() == names - {"UVW"}
    write_rows(tmp_path / "t")
    assert read_rows(tmp_path / "t", [[0, 1], [100, 1], [200, 1]]) == ({}, [])
    with tables.table(str(tmp_path / "t"), readonly=False, ack=False) as table:
        table.putcell("TIME", 2500, 1.0)  # This is not in the file yet.
        assert read_rows(tmp_path / "t", runs) == ({}, [])
        table.removerows([2000])
    assert read_rows(tmp_path / "t", runs) == ({}, [])


def test_column_in_another_place_goes_through_casacore_with_a_warning(tmp_path, monkeypatch):
    names, offsets = write_rows(tmp_path / "t").keys(), direct._offsets
    monkeypatch.setattr(direct, "_offsets", lambda *given: offsets(*given) | {"UVW": 0})
    found, doubted = read_rows(tmp_path / "t", [[0, 100]])
    assert (found.keys(), doubted) == (names - {"UVW"}, ["UVW"])


def test_tiled_uvw_is_read_directly(obs):
    """DP3 and CASA store it so."""
    with tables.table(str(obs.ms), readonly=False, ack=False) as table:
        expected, spec = table.getcol("UVW"), {"DEFAULTTILESHAPE": np.array([3, 100], np.int32)}
        table.removecols("UVW")
        column = tables.makearrcoldesc("UVW", 0.0, shape=[3], options=5)
        table.addcols(column, {"TYPE": "TiledColumnStMan", "NAME": "Uvw", "SPEC": spec})
        table.putcol("UVW", expected)
    with MeasurementSet(obs.ms) as ms:
        found = ms._read_directly(["UVW"], np.array([[7, len(expected) - 7]]))
    np.testing.assert_array_equal(found["UVW"], expected[7:])


def test_a_damaged_column_that_is_not_needed_stops_no_dry_run(obs):
    with tables.table(str(obs.ms), readonly=False, ack=False) as table:
        table.addcols(tables.makescacoldesc("X", 0), {"TYPE": "IncrementalStMan", "NAME": "X"})
        file = obs.ms / f"table.f{table.getdminfo('X')['SEQNR']}"
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    assert obs.calibrate(dry_run=True, residual_column="none", corrected_column="none")


def test_cells_that_this_process_has_not_flushed_are_read_through_casacore(obs):
    with tables.table(str(obs.ms), readonly=False, ack=False) as table:
        row = table.nrows() // 2
        shape = table.getcell("DATA", row).shape
        region = Region(np.array([[0, table.nrows()]]), np.array([[0, shape[0]]]), shape)
        with MeasurementSet(obs.ms) as ms:
            ms.fetch("DATA", region)
            table.lock()
            table.putcell("DATA", row, 2 * table.getcell("DATA", row))
            np.testing.assert_array_equal(ms.fetch("DATA", region), table.getcol("DATA"))
