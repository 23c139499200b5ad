"""Whole jobs with --consensus."""

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.pipeline.consensus import Member
from tests.observations import CONVERGED, ROWS, observe, snapshot, stop_after, warned
from tests.sub_bands import COUNT, observe_sub_bands

pytestmark = pytest.mark.slow

#: Two terms for six sub-bands leave sqrt(2 / 6) = 0.58 of the error of separate solves, 0.117.
TIED = 0.08


@pytest.fixture(scope="module")
def pristine(tmp_path_factory):
    return observe_sub_bands(tmp_path_factory.mktemp("consensus") / "bands")


@pytest.fixture
def bands(pristine, tmp_path):
    return pristine.copy(tmp_path / "bands")


def keep_rows(member, rows):
    with tables.table(str(member.ms), ack=False) as table:
        table.selectrows(np.flatnonzero(rows)).copy(
            str(member.folder / "cut.ms"), deep=True
        ).close()
    tables.tabledelete(str(member.ms), ack=False)
    (member.folder / "cut.ms").rename(member.ms)


def test_tied_gains_have_less_error_and_lie_on_the_polynomial(bands):
    summary = bands.calibrate(consensus=2)
    assert bands.error() < TIED
    assert not warned(summary, "--consensus 2")
    cells = [cell for band in summary["observations"] for cell in band["cells"]]
    assert {cell["status"] for cell in cells} == {"solved"}
    assert all(0.7 < cell["consensus"]["misfit"] < 1.4 for cell in cells)
    jones = np.array([member.gains().jones for member in bands.members])
    # The sub-bands are evenly spaced, and the solver's gains are float32.
    np.testing.assert_allclose(np.diff(jones, 2, axis=0), 0, atol=2e-6)


def test_a_loose_consensus_keeps_to_a_polynomial_that_suits_the_data(bands):
    bands.calibrate(consensus=2, consensus_loose=True)
    assert bands.error() < TIED


def test_order_memory_and_threads_change_nothing(bands):
    least = bands.calibrate(consensus=2, cross_fit=3, threads=2, dry_run=True)["memory_bytes"]
    bands.calibrate(consensus=2, cross_fit=3, threads=1)
    expected = bands.written()
    bands.calibrate(bands.members[::-1], consensus=2, cross_fit=3, threads=2, memory=least)
    assert bands.written() == expected


def test_channel_blocks_of_one_measurement_set_are_tied(tmp_path):
    wide = {"channel_count": 24, "channel_width": "1MHz", "drift_bandwidth": "400MHz"}
    obs = observe(tmp_path / "wide", duration=10, **wide)
    obs.calibrate(channels=4, consensus=2)
    assert obs.error() < TIED


def test_windows_of_one_measurement_set_are_tied(bands):
    whole, *others = bands.members
    for number, other in enumerate(others, 1):
        other["DATA_DESC_ID"] = other["DATA_DESC_ID"] + number
        for name in ("", "/SPECTRAL_WINDOW", "/DATA_DESCRIPTION"):
            with (
                tables.table(f"{other.ms}{name}", ack=False) as rows,
                tables.table(f"{whole.ms}{name}", readonly=False, ack=False) as table,
            ):
                rows.copyrows(table)
                if name == "/DATA_DESCRIPTION":
                    table.putcell("SPECTRAL_WINDOW_ID", number, number)
    assert len(whole.calibrate(consensus=2)["observations"]) == 6
    assert whole.error() < TIED


def test_missing_flagged_and_late_sub_bands_and_dead_stations(bands):
    flagged, dead, late, short, *_ = members = bands.members
    flagged["FLAG"] = flagged["FLAG"] | True
    dead["FLAG"] = dead["FLAG"] | dead.rows_of_station(3)[:, None, None]
    keep_rows(late, late.slots() >= 3)
    keep_rows(short, short.slots() >= 10)
    summary = bands.calibrate(consensus=2)
    assert summary["status"] == "ok"
    assert not warned(summary, "stiff")
    # With only four or five sub-bands left, sqrt(2 / 4) of 0.117, and more at the band's edge.
    assert bands.error(members[2:]) < 0.095
    assert dead.error(~dead.rows_of_station(3)) < CONVERGED
    assert np.isnan(dead.gains().jones[:, :, 3]).all()
    np.testing.assert_array_equal(flagged["RESIDUAL_DATA"], flagged["DATA"])
    np.testing.assert_array_equal(late.gains().time_s, dead.gains().time_s)


@pytest.mark.parametrize(("index", "factor"), [(0, 100), (3, 300)])
def test_sub_band_full_of_interference_does_not_spoil_the_others(bands, index, factor):
    others = bands.members
    noisy = others.pop(index)
    noisy["DATA"] = noisy["DATA"] + np.float32(factor) * (noisy["DATA"] - noisy["TRUE"])
    assert warned(bands.calibrate(consensus=2), f"{noisy.ms}: some cells are far noisier")
    # Five sub-bands are left.
    assert bands.error(others) < TIED * (6 / 5) ** 0.5


def test_stations_are_matched_by_name(bands):
    member = bands.members[2]
    with tables.table(f"{member.ms}/ANTENNA", readonly=False, ack=False) as table:
        for column in ("NAME", "POSITION"):
            table.putcol(column, table.getcol(column)[::-1])
    for column in ("ANTENNA1", "ANTENNA2"):
        member[column] = 11 - member[column]
    bands.calibrate(consensus=2)
    assert bands.error() < TIED


@pytest.mark.parametrize(
    "options",
    [
        {"subintervals": "North=2"},
        {"noise": "student"},
        {"penalty": [1e-9, "North=1e12"]},
        {"algorithm": "joint"},
    ],
    ids=str,
)
def test_other_options_combine(bands, options):
    assert bands.calibrate(consensus=2, **options)["status"] == "ok"
    # A second subinterval adds a third to the unknowns.
    assert bands.error() < TIED * (4 / 3) ** 0.5


@pytest.mark.parametrize("mode", ["diagonal", "scalar"])
def test_restricted_gains_keep_their_form(tmp_path, mode):
    bands = observe_sub_bands(tmp_path / "bands", gain_scatter=0, duration=10)
    bands.calibrate(consensus=2, mode=mode)
    assert bands.error() < TIED * 0.5**0.5
    assert not bands.members[0].gains().jones[..., 0, 1].any()


def test_polarised_and_dropped_directions(tmp_path):
    rows = (
        "".join(ROWS.values()).replace("10, 0, 0, 0", "10, 3, 1, 0").replace("3, 0, 0", "3, 0, 1")
    )
    bands = observe_sub_bands(tmp_path / "bands", rows, duration=10)
    sky = bands.members[0].sky
    sky.write_text(sky.read_text() + "g, POINT, Ghost, 08:09:00, +48.30.00, 5, 0, 0, 0\n")
    assert not warned(bands.calibrate(consensus=2, select="mdl"), "stiff")
    assert bands.error() < TIED
    assert not bands.members[0].gains().jones[:, :, :, 3].any()


def test_stiff_polynomial_is_a_warning(tmp_path):
    bands = observe_sub_bands(tmp_path / "bands", drift_bandwidth="40MHz", duration=10)
    assert warned(bands.calibrate(consensus=1), "too stiff")
    assert not warned(bands.calibrate(consensus=4), "too stiff")
    assert warned(bands.calibrate(consensus=6), "has no effect in")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"consensus": 7}, "more terms than there are sub-bands"),
        ({"consensus": 2, "mode": "scalar-phase"}, "--mode scalar"),
        ({"consensus": 2, "interval": "auto"}, "--interval"),
        ({"consensus": 2, "penalty": "Nort=1"}, 'Did you mean "North"'),
        ({"consensus": 2, "memory": "450MB"}, "keeps the sums"),
        ({"penalty": 1}, "needs --consensus"),
    ],
    ids=str,
)
def test_refusals_write_nothing(pristine, options, words):
    before = snapshot(pristine.folder)
    with pytest.raises(sagecal_cli.InputError, match=words):
        pristine.calibrate(**options)
    assert snapshot(pristine.folder) == before


@pytest.fixture(scope="module")
def in_place(pristine, tmp_path_factory):
    bands = pristine.copy(tmp_path_factory.mktemp("unbroken") / "bands")
    bands.calibrate(consensus=2, residual_column="DATA")
    return bands.written("DATA")


@pytest.mark.parametrize(("method", "call"), [("remember", 9), ("write_columns", 3), ("finish", 3)])
def test_interrupted_job_resumes_in_place(bands, in_place, monkeypatch, method, call):
    original, calls = getattr(Member, method), []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(Member, method, interrupted)
    with pytest.raises(KeyboardInterrupt):
        bands.calibrate(consensus=2, residual_column="DATA")
    # Sets are finished side by side, so the first may be done by now.
    refusal = "other settings" + "|run to its end" * (method == "finish")
    with pytest.raises(sagecal_cli.InputError, match=refusal):
        bands.calibrate(bands.members[:-1], consensus=2, residual_column="DATA")
    bands.calibrate(consensus=2, residual_column="DATA")
    assert bands.written("DATA") == in_place


def test_job_without_columns_saves_the_same_gains(bands, in_place):
    bands.calibrate(consensus=2, residual_column="none", corrected_column="none")
    assert [gains for _, gains in bands.written("DATA")] == [gains for _, gains in in_place]


def test_results_tied_to_a_sub_band_that_was_replaced_are_not_kept(bands, pristine, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        bands.calibrate(consensus=2, listener=stop_after(COUNT + 1))
    whole = pristine.copy(tmp_path / "whole")
    for member in (bands.members[0], whole.members[0]):
        member["DATA"] = 1.2 * member["DATA"]
    bands.calibrate(consensus=2)
    whole.calibrate(consensus=2)
    assert bands.written() == whole.written()
