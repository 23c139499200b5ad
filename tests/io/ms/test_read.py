import dataclasses

import numpy as np
import pytest
from casacore import tables
from hypothesis import given, settings
from hypothesis import strategies as st

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.core.plan import make_grid
from sagecal_cli.io.ms import read, selection
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.options.data import DataSettings
from tests.io.ms.jobs import plan
from tests.ms_builder import START_S, Storage, make_rows, read_back, write_ms

STORAGES = st.builds(
    Storage,
    row_order=st.sampled_from(["time", "baseline", "random"]),
    channel_order=st.sampled_from(["ascending", "descending", "random"]),
    correlations=st.sampled_from(
        [("XX", "XY", "YX", "YY"), ("XX", "YY", "XY", "YX"), ("LL", "RR"), ("YY",)]
    ),
    swap=st.booleans(),
    jitter_s=st.sampled_from([0.0, 1e-3, 1.0]),
    weights=st.sampled_from(["spectrum", "row", "empty"]),
    tiled=st.booleans(),
)


def read_all(path, column="DATA", **keywords):
    with MeasurementSet(path) as ms:
        (unit,) = plan(ms, interval=10**6)
        return ms.read(unit.pieces[0], column, **keywords)


def place_of(rows, sampling):
    """Return an index into the cubes of ``rows`` for a chunk's samples."""
    keys = zip(rows.ant1, rows.ant2, rows.time_s, strict=True)
    number = {key: row for row, key in enumerate(keys)}
    time_s = START_S + 10 * np.round((sampling.time_s - START_S) / 10)
    found = [number[key] for key in zip(sampling.ant1, sampling.ant2, time_s, strict=True)]
    assert found == sorted(found)
    return np.ix_(found, np.searchsorted(rows.freq_hz, sampling.freq_hz))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(STORAGES, st.sampled_from([5, 20, 1000]), st.sampled_from([None, 2]), st.booleans())
def test_any_storage_is_read_and_written_alike(
    tmp_path_factory, storage, most_samples, channels, two_windows
):
    parts = [make_rows(slots=5, channels=5).take(np.arange(30) % 7 != 3)]
    parts += [make_rows(slots=3, channels=2, seed=1, spw_id=1)] * two_windows
    path = write_ms(tmp_path_factory.mktemp("any") / "a.ms", parts, storage)
    present = [name[0] + name[1] in storage.correlations for name in ("XX", "XY", "YX", "YY")]
    present = np.array([1, 0, 0, 1] if "RR" in storage.correlations else present, bool)
    with MeasurementSet(path, writable=True) as ms, Ledger(ms, {}, ["DATA"], ["OUT"]) as ledger:
        tiles = plan(ms, 2, channels, most_samples)
        assert {tile.intervals[0] for tile in tiles} == {0, 1, 2}
        for piece in (piece for tile in tiles for piece in tile.pieces):
            loaded, rows = ms.read(piece, "DATA"), parts[piece.description_id]
            chunk, place = loaded.chunk, place_of(rows, loaded.chunk.sampling)
            weight = rows.cubes["WEIGHT_SPECTRUM"]
            weight = weight if storage.weights == "spectrum" else weight[:, :1]
            np.testing.assert_array_equal(chunk.vis, rows.cubes["DATA"][place] * present)
            np.testing.assert_array_equal(
                chunk.weight, (weight * ~rows.cubes["FLAG"])[place] * present
            )
            np.testing.assert_array_equal(chunk.sampling.uvw_m, rows.uvw_m[place[0].ravel()])
            assert (chunk.sampling.width_hz == 1e6).all()
            ledger.write(loaded, {"OUT": chunk.vis * 1j})
        ledger.finish()
    for rows, written in zip(parts, read_back(path, "OUT", parts), strict=True):
        np.testing.assert_array_equal(written, rows.cubes["DATA"] * 1j * present)


@pytest.mark.parametrize("row_order", ["time", "baseline", "random"])
def test_scanning_in_slices_finds_the_same_rows(tmp_path, monkeypatch, row_order):
    parts = [make_rows(slots=20), make_rows(slots=9, field_id=1)]
    path = write_ms(tmp_path / "a.ms", parts, Storage(row_order=row_order, jitter_s=0.5))

    def runs():
        with MeasurementSet(path) as ms:
            return [(p.key, p.runs.tolist()) for unit in plan(ms, 7) for p in unit.pieces]

    whole = runs()
    monkeypatch.setattr(selection, "SLICE_ROWS", 5)
    monkeypatch.setattr(selection, "MOST_KEPT_RUNS", 10)
    assert runs() == whole
    assert sum(count for _, found in whole for _, count in found) == 6 * 29


def test_bad_values_stay_out_of_the_fit_and_are_counted(tmp_path):
    rows = make_rows(autos=True)
    data, flag, weight = (rows.cubes[name] for name in ("DATA", "FLAG", "WEIGHT_SPECTRUM"))
    flag[:] = False
    data[6, 0] = np.nan, np.inf * 1j, 3e38, np.nan
    flag[6, 0, 3] = True
    weight[7, 1] = np.nan, np.inf, -1, 0
    rows.flag_row[8] = True
    rows.uvw_m[9, 2] = np.nan
    loaded = read_all(write_ms(tmp_path / "a.ms", [rows]))
    expected = weight * (rows.ant1 != rows.ant2)[:, None, None]
    expected[6, 0, [0, 1, 3]] = expected[7, 1] = expected[8:10] = 0
    np.testing.assert_array_equal(loaded.chunk.weight, expected)
    np.testing.assert_array_equal(loaded.chunk.vis, data)
    assert np.isfinite(loaded.chunk.sampling.uvw_m).all()
    assert (loaded.non_finite, loaded.usable) == (2 + 2 + 16, np.count_nonzero(expected))


@pytest.mark.parametrize("tiled", [True, False])
def test_weight_stands_in_where_the_spectrum_is_empty(tmp_path, tiled):
    rows = make_rows()
    path = write_ms(tmp_path / "a.ms", [rows], Storage(weights="empty", tiled=tiled))
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.putcell("WEIGHT_SPECTRUM", 0, np.full((4, 4), 7, np.float32))
    expected = np.repeat(rows.cubes["WEIGHT_SPECTRUM"][:, :1], 4, axis=1)
    expected[0] = 7
    np.testing.assert_array_equal(read_all(path).chunk.weight, expected * ~rows.cubes["FLAG"])


@pytest.mark.parametrize("second", [None, (3, 4)])
def test_an_input_with_an_empty_or_misshapen_cell_is_refused(tmp_path, second):
    path = write_ms(tmp_path / "a.ms", [make_rows(stations=2, slots=2)])
    with tables.table(str(path), readonly=False, ack=False) as table:
        description = tables.makearrcoldesc("PART", 0j, ndim=2, valuetype="complex")
        table.addcols(description, {"TYPE": "TiledShapeStMan", "NAME": "part", "SPEC": {}})
        for row, shape in enumerate(filter(None, [(4, 4), second])):
            table.putcell("PART", row, np.ones(shape, np.complex64))
    with pytest.raises(InputError, match="column PART, from row 0: cannot be read"):
        read_all(path, "PART")


@pytest.mark.parametrize("shape", [(4, 2), (8, 4), (2, 4)])
def test_a_column_with_cells_of_another_shape_is_refused(tmp_path, shape):
    path = write_ms(tmp_path / "a.ms", [make_rows(stations=12)])
    with tables.table(str(path), readonly=False, ack=False) as table:
        description = tables.makearrcoldesc("ODD", 0j, shape=shape, valuetype="complex")
        spec = {"DEFAULTTILESHAPE": np.array([shape[1], 2, 64], np.int32)}
        table.addcols(description, {"TYPE": "TiledColumnStMan", "NAME": "odd", "SPEC": spec})
    with MeasurementSet(path) as ms, pytest.raises(InputError, match=r"window has \(4, 4\)"):
        ms.require_columns(["ODD"])
    with pytest.raises(InputError, match="column ODD, from row 0: cannot be read"):
        read_all(path, "ODD")


def test_uv_cut_is_in_wavelengths_for_each_channel(tmp_path):
    rows = make_rows(freq_hz=np.array([50e6, 100e6, 150e6, 300e6]))
    chunk = read_all(write_ms(tmp_path / "a.ms", [rows]), uv_range=(100, 250)).chunk
    length = np.outer(np.hypot(*rows.uvw_m.T[:2]), rows.freq_hz / SPEED_OF_LIGHT_M_S)
    inside = ((length >= 100) & (length <= 250))[..., None]
    np.testing.assert_array_equal(chunk.weight > 0, inside & ~rows.cubes["FLAG"])
    np.testing.assert_array_equal(chunk.vis, rows.cubes["DATA"])


def test_model_columns_are_finite_and_their_holes_are_left_out(tmp_path):
    rows = make_rows()
    rows.cubes["FLAG"][:] = False
    model = rows.cubes["MODEL_DATA"] = rows.cubes["DATA"] * 2
    model[3, 1, 2] = np.nan
    path = write_ms(tmp_path / "a.ms", [rows], Storage(swap=True))
    loaded = read_all(path, None, model_columns=["MODEL_DATA"])
    np.testing.assert_array_equal(loaded.chunk.models[0], np.nan_to_num(model))
    assert not loaded.chunk.vis.any()
    assert np.argwhere(loaded.chunk.weight == 0)[:, :2].tolist() == [[3, 1]] * 4
    assert loaded.non_finite == 4


def test_double_precision_columns_are_read_and_written(tmp_path):
    rows = make_rows()
    path = write_ms(tmp_path / "a.ms", [rows])
    with tables.table(str(path), readonly=False, ack=False) as table:
        table.addcols(tables.makearrcoldesc("WIDE", 0j, shape=[4, 4], valuetype="dcomplex"))
        table.putcol("WIDE", table.getcol("DATA"))
    with MeasurementSet(path, writable=True) as ms, Ledger(ms, {}, ["WIDE"], ["WIDE"]) as ledger:
        loaded = ms.read(plan(ms, 6)[0].pieces[0], "WIDE")
        ledger.write(loaded, {"WIDE": -loaded.chunk.vis})
        ledger.finish()
    np.testing.assert_array_equal(read_back(path, "WIDE", [rows])[0], -rows.cubes["DATA"])


def test_averaged_windows_form_one_band_on_the_unaveraged_clock(tmp_path):
    fine = make_rows(slots=8, spw_id=1)
    coarse = make_rows(slots=4, channels=2, slot_s=20.0, freq_hz=np.array([150.5e6, 152.5e6]))
    coarse = dataclasses.replace(coarse, width_hz=np.full(2, 2e6), time_s=coarse.time_s + 5)
    parts = [coarse.take(coarse.ant1 == 0), fine.take(fine.ant1 > 0)]
    with MeasurementSet(write_ms(tmp_path / "a.ms", parts, Storage(averaged=True))) as ms:
        (observation,) = ms.observations(DataSettings(spw=(1,)))
        units = ms.units(observation, make_grid(observation, Extent(4), Extent(2)), 1)
    np.testing.assert_array_equal(observation.freq_hz, fine.freq_hz)
    np.testing.assert_array_equal(observation.slot_time_s, START_S + 10 * np.arange(8))
    shapes = [[(piece.row_count, piece.chan_count) for piece in unit.pieces] for unit in units]
    assert shapes == [[(6, 2), (12, 4)]] * 2


@pytest.mark.parametrize("interval_s", [0.0, 1.0, 9.9, 10.0, 600.0])
def test_slots_follow_the_times_where_interval_is_wrong(tmp_path, interval_s):
    rows = make_rows(stations=2, slots=300, channels=1)
    rows.interval_s[:] = interval_s
    with MeasurementSet(write_ms(tmp_path / "a.ms", [rows])) as ms:
        assert [unit.pieces[0].row_count for unit in plan(ms, 30)] == [30] * 10


@pytest.mark.parametrize(("slots", "jitter"), [(20, 0.4), (600, 0.2), (600, 0.35)])
def test_large_jitter_moves_no_slot_to_another_interval(tmp_path, slots, jitter):
    rows = make_rows(stations=2, slots=slots, channels=1)
    rows.time_s[:] += rows.interval_s * np.random.default_rng(3).uniform(-jitter, jitter, slots)
    with MeasurementSet(write_ms(tmp_path / "a.ms", [rows])) as ms:
        assert [unit.pieces[0].row_count for unit in plan(ms, 10)] == [10] * (slots // 10)


def test_interval_stays_the_slot_when_most_slots_are_missing(tmp_path):
    rows = make_rows(stations=2, slots=12).take([0, 1, 4, 7, 10])
    with MeasurementSet(write_ms(tmp_path / "a.ms", [rows])) as ms:
        assert [tile.intervals[0] for tile in plan(ms, 2)] == [0, 2, 3, 5]


def test_checksum_of_cells_does_not_depend_on_how_it_is_shared_out(monkeypatch):
    flags = np.random.default_rng(0).random(4003) < 0.5
    whole = read.digest(flags)
    monkeypatch.setattr(read, "_GRAIN_WORDS", 7)
    assert read.digest(flags) == whole != read.digest(np.append(flags[:-1], ~flags[-1]))
