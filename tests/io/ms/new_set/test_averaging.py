"""The rows and subtables of a new set, against averages that are worked out one bin at a time."""

from dataclasses import replace

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.new_set import blocks
from tests.ms_builder import START_S, Storage, make_rows, read_back, write_ms
from tests.observations import get_column, rms

pytestmark = pytest.mark.slow

SLOT_S = 10.0


def notices(summary):
    """The first run after a change also tells that it compiles."""
    return [notice for notice in summary["notices"] if notice["code"] != "compiling"]


def codes(summary):
    return [notice["code"] for notice in notices(summary)]


def with_model(rows):
    return replace(rows, cubes=rows.cubes | {"MODEL": np.full_like(rows.cubes["DATA"], 1 + 2j)})


def subtract(tmp_path, parts, storage=None, change=None, **options):
    """Write the parts, subtract their model into a new set, and return that and the summary."""
    ms = write_ms(tmp_path / "in.ms", [with_model(part) for part in parts], storage)
    if change:
        with tables.table(str(ms), readonly=False, ack=False) as table:
            change(table)
    options |= {"model_column": "MODEL", "operation": "subtract"}
    return tmp_path / "out.ms", sagecal_cli.predict(ms, output_ms=tmp_path / "out.ms", **options)


def averaged(rows, slots, channels):
    """Return the columns of each baseline's bins. ``slots`` may be a function of its rows."""
    found = {name: [] for name in ("DATA", "WEIGHT_SPECTRUM", "FLAG", "UVW", "TIME_CENTROID")}
    found |= {"TIME": [], "EXPOSURE": []}
    for one, two in sorted(set(zip(rows.ant1, rows.ant2, strict=True))):
        own = rows.take((rows.ant1 == one) & (rows.ant2 == two))
        length_s = SLOT_S * (slots(own) if callable(slots) else slots)
        number = (own.time_s - START_S + SLOT_S / 2) // length_s
        for each in np.unique(number):
            some = own.take(number == each)
            cubes = [
                _mean(some, slice(n, n + channels)) for n in range(0, len(own.freq_hz), channels)
            ]
            values = *np.swapaxes(cubes, 0, 1), some.uvw_m.mean(axis=0), some.time_s.mean()
            values += START_S - SLOT_S / 2 + (each + 0.5) * length_s, some.interval_s.sum()
            for name, value in zip(found, values, strict=True):
                found[name].append(value)
    return {name: np.array(values) for name, values in found.items()}


def _mean(rows, channels):
    vis, weight, flag = (rows.cubes[n][:, channels] for n in ("DATA", "WEIGHT_SPECTRUM", "FLAG"))
    weight = np.where(np.isfinite(vis), weight, 0)
    good = ~flag & ~rows.flag_row[:, None, None] & (weight > 0)
    is_flagged = ~good.any(axis=(0, 1))
    weight = np.where(good | is_flagged, weight, 0)
    total = weight.sum(axis=(0, 1))
    summed = (weight * np.nan_to_num(vis - (1 + 2j))).sum(axis=(0, 1))
    return summed / np.where(total > 0, total, 1), total, is_flagged


def by_baseline(ms, name, part):
    with tables.table(str(ms), ack=False) as table:
        chosen = f"FIELD_ID={part.field_id} AND DATA_DESC_ID={part.spw_id}"
        with table.query(chosen) as rows:
            one, two, time_s, values = map(rows.getcol, ("ANTENNA1", "ANTENNA2", "TIME", name))
    if name == "UVW":
        values[one > two] *= -1
    return values[np.lexsort([time_s, np.maximum(one, two), np.minimum(one, two)])]


def assert_averaged(ms, part, slots, channels, correlations=np.s_[:], for_dp3=False):
    """``for_dp3`` expects what DP3 needs of a baseline-averaged set."""
    expected = averaged(part, slots, channels)
    if for_dp3:
        expected["WEIGHT_SPECTRUM"][expected["FLAG"] != 0] = 0
        expected["TIME_CENTROID"] = expected["TIME"]
    for name, values in expected.items():
        if values.ndim == 3:  # The cubes are of single precision.
            found = read_back(ms, name, [part])[0][..., correlations]
            np.testing.assert_allclose(found, values[..., correlations], 1e-5, 1e-6, err_msg=name)
        else:  # A time in MJD seconds is rounded to a microsecond.
            np.testing.assert_allclose(by_baseline(ms, name, part), values, 0, 1e-5, err_msg=name)


def awkward_rows(**changes):
    """With autocorrelations, a gap, a missing row, a bin of flags, and values that are unusable."""
    rows = make_rows(stations=4, slots=14, channels=7, autos=True, **changes)
    slot = np.round((rows.time_s - START_S) / SLOT_S)
    first = (rows.ant1 == 0) & (rows.ant2 == 1)
    rows.cubes["FLAG"][first & (slot < 3)] = True
    rows.flag_row[(rows.ant2 == 2) & (slot == 1)] = True
    rows.cubes["DATA"][20, 2] = rows.cubes["DATA"][first & (slot == 0), 0] = np.nan
    rows.cubes["WEIGHT_SPECTRUM"][first & (slot > 11), 6] = 0
    return rows.take(~np.isin(slot, [5, 6, 7, 8]) & ~((rows.ant2 == 3) & (slot == 10)))


def in_small_pieces(monkeypatch):
    """Cut each time slot by channel, and each block by baseline."""
    units = MeasurementSet.units
    monkeypatch.setattr(MeasurementSet, "units", lambda *given: units(*given, piece_bytes=15_000))
    monkeypatch.setattr(blocks, "BLOCK_SAMPLES", 12)


@pytest.mark.parametrize("small_pieces", [False, True])
@pytest.mark.parametrize(
    "storage",
    [
        Storage(),
        Storage(row_order="random", channel_order="descending", swap=True, tiled=False),
        Storage("baseline", "random", ("XX", "YY", "XY", "YX")),
        Storage(correlations=("RR", "LL")),
    ],
)
def test_bins_hold_the_weighted_mean_of_what_is_unflagged(
    tmp_path, monkeypatch, storage, small_pieces
):
    if small_pieces:
        in_small_pieces(monkeypatch)
    rows = awkward_rows()
    ms, summary = subtract(tmp_path, [rows], storage, average_time="30s", average_channels="3MHz")
    assert_averaged(ms, rows, 3, 3, np.s_[:] if len(storage.correlations) == 4 else [0, 3])
    assert (np.diff(get_column(ms, "TIME")) >= 0).all()
    assert (get_column(ms, "INTERVAL") == 30).all()
    assert codes(summary) == ["channels-unequal"]
    freq_hz, width_hz = (
        get_column(ms / "SPECTRAL_WINDOW", n)[0] for n in ("CHAN_FREQ", "CHAN_WIDTH")
    )
    order = np.argsort(freq_hz)
    sign = -1 if storage.channel_order == "descending" else 1
    assert freq_hz[order].tolist() == [151e6, 154e6, 156e6]
    assert (sign * width_hz[order]).tolist() == [3e6, 3e6, 1e6]
    assert storage.channel_order == "random" or order[::sign].tolist() == [0, 1, 2]
    assert get_column(ms / "SPECTRAL_WINDOW", "NUM_CHAN").tolist() == [3]


def test_weight_sigma_and_row_flag_follow_the_channels(tmp_path):
    rows = awkward_rows()
    ms, _ = subtract(tmp_path, [rows], average_time=3)
    flag, spectrum, weight = (get_column(ms, n) for n in ("FLAG", "WEIGHT_SPECTRUM", "WEIGHT"))
    is_flagged = get_column(ms, "FLAG_ROW")
    assert is_flagged.sum() == 1 and (is_flagged == flag.all(axis=(1, 2))).all()
    mean = np.ma.array(spectrum, mask=flag).mean(axis=1)
    np.testing.assert_allclose(weight[~is_flagged], mean[~is_flagged], rtol=1e-6)
    np.testing.assert_allclose(get_column(ms, "SIGMA") ** -2, weight, rtol=1e-6)


@pytest.mark.parametrize("weights", ["row", "empty"])
def test_without_a_spectrum_each_channel_has_the_rows_weight(tmp_path, weights):
    rows = make_rows()
    rows.cubes["WEIGHT_SPECTRUM"][:] = rows.cubes["WEIGHT_SPECTRUM"][:, :1]
    ms, _ = subtract(tmp_path, [rows], Storage(weights=weights), average_time=2, average_channels=2)
    assert_averaged(ms, rows, 2, 2)


def test_without_averaging_rows_keep_their_times_and_order(tmp_path):
    rows = make_rows(autos=True)
    ms, _ = subtract(tmp_path, [rows], Storage(jitter_s=0.5, channel_order="random"))
    for name in ("ANTENNA1", "ANTENNA2", "TIME", "TIME_CENTROID", "FLAG", "WEIGHT_SPECTRUM", "UVW"):
        order = [np.argsort(get_column(path, "TIME")) for path in (ms, tmp_path / "in.ms")]
        expected = get_column(tmp_path / "in.ms", name)[order[1]]
        np.testing.assert_array_equal(get_column(ms, name)[order[0]], expected, name)
    np.testing.assert_array_equal(read_back(ms, "DATA", [rows])[0], rows.cubes["DATA"] - (1 + 2j))


def test_fields_and_windows_are_averaged_apart_and_sorted_by_time(tmp_path):
    parts = [
        make_rows(channels=4),
        make_rows(channels=6, seed=1, spw_id=1),
        make_rows(channels=4, seed=2, field_id=1),
    ]
    ms, _ = subtract(tmp_path, parts, average_time=2, average_channels=2)
    for part in parts:
        assert_averaged(ms, part, 2, 2)
    assert (np.diff(get_column(ms, "TIME")) >= 0).all()
    assert get_column(ms / "SPECTRAL_WINDOW", "NUM_CHAN").tolist() == [2, 3]


def test_new_set_has_only_the_chosen_window(tmp_path):
    parts = [make_rows(channels=4), make_rows(channels=6, seed=1, spw_id=1)]
    ms, _ = subtract(tmp_path, parts, average_channels=2, spw=1)
    assert set(get_column(ms, "DATA_DESC_ID")) == {1}
    assert_averaged(ms, parts[1], 1, 2)


@pytest.mark.parametrize(
    ("scans", "centres", "lengths", "numbers"),
    [
        ([7, 7, 7, 7, 8, 8, 8, 8], [1, 3, 5, 8], [3, 1, 3, 3], [7, 7, 8, 8]),
        (range(8), [1, 4, 7], [3, 3, 3], [0, 3, 6]),
    ],
)
def test_no_bin_spans_two_scans_unless_each_slot_is_one(tmp_path, scans, centres, lengths, numbers):
    def number_scans(table):
        table.putcol("SCAN_NUMBER", np.array(scans, np.int32))

    ms, _ = subtract(tmp_path, [make_rows(2, 8)], change=number_scans, average_time=3)
    assert ((get_column(ms, "TIME") - START_S) / SLOT_S).tolist() == centres
    assert (get_column(ms, "INTERVAL") / SLOT_S).tolist() == lengths
    assert get_column(ms, "SCAN_NUMBER").tolist() == numbers


def test_no_bin_spans_a_gap_in_frequency(tmp_path):
    rows = make_rows(channels=6, freq_hz=1e6 * np.array([150, 151, 152, 160, 161, 162]))
    ms, _ = subtract(tmp_path, [rows], average_channels=2)
    freq_hz = get_column(ms / "SPECTRAL_WINDOW", "CHAN_FREQ")[0]
    assert (freq_hz / 1e6).tolist() == [150.5, 152, 160.5, 162]


def test_a_size_that_cannot_be_met_is_told(tmp_path):
    ms, summary = subtract(tmp_path, [make_rows()], average_time="24s", average_channels=100)
    told = {n["values"]["option"]: n["values"]["count"] for n in notices(summary)}
    assert told == {"--average-time": 2, "--average-channels": 4}
    assert get_column(ms, "DATA").shape == (18, 1, 4)


def averaged_by_baseline():
    """Station 0's baselines are at full resolution, and the others have 3 slots by 2 channels."""
    fine = make_rows(slots=12)
    coarse = make_rows(slots=4, channels=2, slot_s=30.0, seed=1, spw_id=1)
    coarse = replace(coarse, time_s=coarse.time_s + 10, freq_hz=np.array([150.5e6, 152.5e6]))
    coarse = replace(coarse, width_hz=np.full(2, 2e6))
    return [fine.take(fine.ant1 == 0), coarse.take(coarse.ant1 > 0)]


@pytest.mark.parametrize(("slots", "coarse_slots"), [(2, 3), (4, 3), (6, 6), (9, 9)])
def test_baseline_averaged_rows_are_joined_up_to_the_size_asked(tmp_path, slots, coarse_slots):
    fine, coarse = parts = averaged_by_baseline()
    coarse.cubes["FLAG"][:2] = True
    ms, summary = subtract(
        tmp_path, parts, Storage(averaged=True), average_time=slots, average_channels=2
    )
    assert_averaged(ms, fine, slots, 2, for_dp3=True)
    assert_averaged(ms, coarse, coarse_slots, 1, for_dp3=True)
    assert ("rows-unaligned" in codes(summary)) == (slots != coarse_slots)
    assert (np.diff(get_column(ms, "TIME") + get_column(ms, "INTERVAL") / 2) >= 0).all()


@pytest.mark.parametrize("correlations", [("XX", "XY", "YX", "YY"), ("XX", "YY")])
def test_compressed_set_is_padded_and_close_to_the_plain_one(tmp_path, correlations):
    rows = make_rows(stations=12, slots=6, channels=32, autos=True)
    station_m = np.random.default_rng(0).normal(scale=300, size=(12, 3))
    rows.uvw_m[:] = station_m[rows.ant2] - station_m[rows.ant1]
    is_auto = rows.ant1 == rows.ant2
    rows.cubes["DATA"][is_auto] = 1000 + 10 * rows.cubes["DATA"][is_auto].real
    rows.cubes["DATA"][rows.cubes["FLAG"]] = 1e9
    rows.cubes["WEIGHT_SPECTRUM"][:] = rows.cubes["WEIGHT_SPECTRUM"][..., :1]
    is_missing = (rows.ant1 == 0) & (rows.ant2 == 5) & (rows.time_s == START_S)
    storage = Storage(correlations=correlations)
    ms, _ = subtract(tmp_path, [rows.take(~is_missing)], storage, compress=True)
    with tables.table(str(ms), ack=False) as table:
        assert {table.getdminfo(n)["TYPE"] for n in ("DATA", "WEIGHT_SPECTRUM")} == {"DyscoStMan"}
    stored = [0, 1, 2, 3] if len(correlations) == 4 else [0, 3]
    vis, weight, flag = (
        read_back(ms, name, [rows])[0][..., stored] for name in ("DATA", "WEIGHT_SPECTRUM", "FLAG")
    )
    assert (flag == rows.cubes["FLAG"][..., stored] | is_missing[:, None, None]).all()
    np.testing.assert_allclose(by_baseline(ms, "UVW", rows), rows.uvw_m, atol=1e-9)
    # 10 bits leave under a hundredth of the rms, and 12 bits a 4000th of the largest weight.
    expected = rows.cubes["DATA"][..., stored] - (1 + 2j)
    for chosen in (is_auto, ~is_auto):
        where = ~flag & chosen[:, None, None]
        assert rms((vis - expected)[where]) < 0.01 * rms(expected[where])
    assert np.abs(weight - rows.cubes["WEIGHT_SPECTRUM"][..., stored])[~flag].max() < 2 / 4000


def test_windows_of_one_shape_are_compressed_together(tmp_path):
    parts = [make_rows(channels=16, slots=1), make_rows(3, 1, 16, seed=1, spw_id=1)]
    ms, summary = subtract(tmp_path, parts, compress=True)
    vis, flag = (read_back(ms, name, parts)[0] for name in ("DATA", "FLAG"))
    assert rms((vis - parts[0].cubes["DATA"] + (1 + 2j))[~flag]) < 0.03
    assert len(get_column(ms, "TIME")) == 12 and not summary["warnings"]


def test_single_slot_is_left_uncompressed_with_a_warning(tmp_path):
    rows = make_rows()
    ms, summary = subtract(tmp_path, [rows], compress=True, average_time=6)
    assert codes(summary) == ["not-compressed"]
    assert_averaged(ms, rows, 6, 1)


@pytest.mark.parametrize("by_baseline", [False, True])
def test_what_dysco_cannot_hold_is_refused(tmp_path, by_baseline):
    problem = "averaged by baseline" if by_baseline else "cells of one shape"
    with pytest.raises(sagecal_cli.InputError, match=problem):
        subtract(tmp_path, averaged_by_baseline(), Storage(averaged=by_baseline), compress=True)
    assert [path.name for path in tmp_path.iterdir()] == ["in.ms"]


def test_keywords_and_subtables_are_carried_over(tmp_path):
    beam = {"LOFAR_APPLIED_BEAM_MODE": "Full", "LOFAR_APPLIED_BEAM_DIR": {"refer": "J2000"}}

    def describe(table):
        table.putcolkeywords("DATA", beam)
        table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "B1950"})
        table.putkeyword("REMARK", "kept")
        described = tables.maketabdesc(tables.makescacoldesc("ANSWER", 0))
        with tables.table(f"{table.name()}/OWN", described, nrow=3, ack=False) as own:
            table.putkeyword("OWN", own)
        with tables.table(table.getkeyword("OBSERVATION"), readonly=False, ack=False) as own:
            own.addrows(1)

    ms, _ = subtract(tmp_path, [make_rows()], change=describe, average_time=4)
    moved = ms.rename(tmp_path / "moved.ms")
    with tables.table(str(moved), ack=False) as table:
        assert table.getcolkeywords("DATA") == beam
        assert table.getcolkeyword("UVW", "MEASINFO")["Ref"] == "B1950"
        assert table.getkeyword("REMARK") == "kept" and "MODEL" not in table.colnames()
        assert table.getkeyword("OWN") == f"Table: {moved}/OWN"
    assert len(get_column(moved / "OWN", "ANSWER")) == 3
    assert (get_column(moved / "OBSERVATION", "TIME_RANGE") - START_S).tolist() == [[-5, 75]]
    assert "--average-time 4" in get_column(moved / "HISTORY", "CLI_COMMAND")["array"][0]
    with tables.table(str(tmp_path / "in.ms" / "HISTORY"), ack=False) as history:
        assert not history.nrows()
