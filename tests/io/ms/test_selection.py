import json
import os

import numpy as np
import pytest
from casacore import tables

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.ms.describe import describe_ms
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.options.data import DataSettings
from tests.io.ms.jobs import Stop, change, concatenate, plan, run_job
from tests.ms_builder import Storage, make_rows, write_ms


@pytest.fixture
def path(tmp_path):
    parts = [make_rows(), make_rows(channels=3, spw_id=1), make_rows(slots=2, field_id=1)]
    return write_ms(tmp_path / "a.ms", parts, Storage(phase_centres_rad=((-1.0, 0.5), (1.0, 0.2))))


def observations(path, **settings):
    with MeasurementSet(path) as ms:
        return ms.observations(DataSettings(**settings))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [(0, 0, 36), (0, 1, 36), (1, 0, 12)]),
        ({"field": ("field1",)}, [(1, 0, 12)]),
        ({"field": ("0",), "spw": (1,)}, [(0, 1, 36)]),
        ({"spw": (0,)}, [(0, 0, 36), (1, 0, 12)]),
    ],
)
def test_fields_and_windows_are_chosen(path, settings, expected):
    assert [(o.field_id, o.spw_id, o.row_count) for o in observations(path, **settings)] == expected


def test_negative_right_ascension_is_wrapped(path):
    assert observations(path)[0].phase_centre_rad == (2 * np.pi - 1, 0.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"field": ("feld1",)}, 'Did you mean "field1"'),
        ({"field": ("7",)}, 'one of: 0 "field0", 1 "field1"'),
        ({"field": ("1",), "spw": (1,)}, "window 1 has no rows in the chosen fields"),
    ],
)
def test_a_choice_without_rows_is_refused(path, settings, message):
    with pytest.raises(InputError, match=message):
        observations(path, **settings)


def test_a_moving_phase_centre_is_refused_only_if_chosen(path):
    change(path / "FIELD", "PHASE_DIR", lambda old: np.vstack([old, [1e-6, 0]]), row=1)
    with pytest.raises(InputError, match=r'row 1 \("field1"\): the phase centre moves'):
        observations(path)
    assert len(observations(path, field=("0",))) == 2
    assert [field["moving"] for field in describe_ms(path)["fields"]] == [False, True]


def test_another_frame_is_refused_by_name(path):
    with tables.table(str(path / "FIELD"), readonly=False, ack=False) as table:
        table.putcolkeyword("PHASE_DIR", "MEASINFO.Ref", "AZELGEO")
    with pytest.raises(InputError, match="frame AZELGEO"):
        observations(path)


@pytest.mark.parametrize("correlations", [("I",), ("XX", "RR"), ("XX", "XX")])
def test_correlations_that_are_not_of_one_feed_are_refused(tmp_path, correlations):
    path = write_ms(tmp_path / "a.ms", [make_rows()], Storage(correlations=correlations))
    with pytest.raises(InputError, match=f"has the correlations {' '.join(correlations)}"):
        observations(path)


@pytest.mark.parametrize(
    ("column", "value"), [("TIME", np.nan), ("FIELD_ID", 9), ("DATA_DESC_ID", -1), ("ANTENNA2", 9)]
)
def test_a_bad_row_is_named(path, column, value):
    change(path, column, lambda _: value)
    with pytest.raises(InputError, match=f"{column}.* row 0"), MeasurementSet(path) as ms:
        ms.read(plan(ms)[0].pieces[0], "DATA")


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent", "does not exist"), (".", "not a readable"), ("a.ms/FIELD", "no ANTENNA subtable")],
)
def test_what_is_not_a_measurement_set_is_refused(path, name, message):
    with pytest.raises(InputError, match=message):
        MeasurementSet(path.parent / name)


def test_stations_past_the_limit_are_refused(path):
    with tables.table(str(path / "ANTENNA"), readonly=False, ack=False) as antennas:
        antennas.addrows(8192)
    with pytest.raises(InputError, match="limit of 8,192 stations"):
        observations(path)


def test_a_damaged_table_is_refused(path):
    (path / "table.dat").write_bytes(b"not a table")
    with pytest.raises(InputError, match="cannot open"):
        MeasurementSet(path)


def test_a_copy_that_was_cut_short_is_refused_before_casacore_crashes(path):
    with tables.table(str(path), ack=False) as table:
        file = path / f"table.f{table.getdminfo('TIME')['SEQNR']}"
    os.truncate(file, file.stat().st_size - 1)
    with pytest.raises(InputError, match=f"{file.name} is cut short"):
        MeasurementSet(path)


def test_a_column_whose_file_was_cut_short_is_refused(path):
    for file in path.glob("table.f*_TSM*"):
        os.truncate(file, 10)
    with pytest.raises(InputError, match=r"column DATA.*cannot be"), MeasurementSet(path) as ms:
        ms.require_columns(["DATA"])


@pytest.mark.parametrize(
    ("name", "message"), [("data", 'Did you mean "DATA"'), ("FLAG", "does not hold visibilities")]
)
def test_input_columns_are_checked(path, name, message):
    with pytest.raises(InputError, match=message), MeasurementSet(path) as ms:
        ms.require_columns(["DATA", name])


@pytest.mark.parametrize(
    ("rows", "storage", "table"),
    [
        ({"freq_hz": 160e6 + 1e6 * np.arange(4)}, {}, "SPECTRAL_WINDOW"),
        ({}, {"channel_order": "descending"}, "SPECTRAL_WINDOW"),
        ({}, {"phase_centres_rad": ((2.001, 0.8),)}, "FIELD"),
        ({}, {"correlations": ("XX", "YY", "XY", "YX")}, "POLARIZATION"),
    ],
)
def test_concatenation_of_unlike_parts_is_refused(tmp_path, rows, storage, table):
    first = write_ms(tmp_path / "a.ms", [make_rows()])
    second = write_ms(tmp_path / "b.ms", [make_rows(**rows)], Storage(**storage))
    path = concatenate(tmp_path / "both.ms", [first, second])
    with pytest.raises(InputError, match=f"table {table}: .*b.ms"), MeasurementSet(path) as ms:
        ms.observations(DataSettings())


def test_description_shows_flags_and_a_half_written_column(tmp_path):
    rows = make_rows()
    rows.flag_row[0] = True
    path = write_ms(tmp_path / "a.ms", [rows], Storage(position_m=np.ones((5, 3))))
    with pytest.raises(Stop):
        run_job(path, stop_after=1)
    described = json.loads(json.dumps(describe_ms(path), allow_nan=False))
    assert described["flagged_share"] == (rows.cubes["FLAG"] | rows.flag_row[:, None, None]).mean()
    assert [station["has_data"] for station in described["stations"]] == [True] * 4 + [False]
    assert (described["times"]["slots"], described["times"]["duration_s"]) == (6, 60)
    assert [c["name"] for c in described["columns"] if c["half_written"]] == ["OUT"]
    run_job(path)
    assert not any(column["half_written"] for column in describe_ms(path)["columns"])
