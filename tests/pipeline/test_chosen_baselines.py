"""The baselines that are fitted: cuts in metres, and ``--baselines``."""

import numpy as np
import pytest
from casacore import tables

from sagecal_cli import InputError
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from tests.observations import snapshot, stop_after

NAMES = [f"CS{n:03}" for n in range(8)] + ["RS106", "RS205", "RS208", "DE601"]
VALUES_PER_ROW = 16


@pytest.fixture
def lofar(obs):
    with tables.table(str(obs.ms / "ANTENNA"), readonly=False, ack=False) as table:
        table.putcol("NAME", NAMES)
    return obs


def fitted_values(summary):
    return sum(cell["samples"] for cell in summary["observations"][0]["cells"])


def test_cut_in_metres_mixes_with_one_in_wavelengths(obs):
    length_m = np.hypot(*obs["UVW"].T[:2])
    with tables.table(str(obs.ms / "SPECTRAL_WINDOW"), ack=False) as table:
        wavelengths = np.outer(length_m, table.getcell("CHAN_FREQ", 0)) / 299792458
    least_m, most_m = np.quantile(length_m, [0.1, 0.95]).round()
    most = float(np.quantile(wavelengths, 0.95).round())
    summary = obs.calibrate(uv_min=f"{least_m}m", uv_max=f"{most_m / 1e3}km")
    inside = (length_m >= least_m) & (length_m <= most_m)
    assert fitted_values(summary) == inside.sum() * VALUES_PER_ROW
    summary = obs.calibrate(uv_min=f"{least_m}m", uv_max=str(most))
    assert (
        fitted_values(summary) == 4 * ((length_m >= least_m)[:, None] & (wavelengths <= most)).sum()
    )
    assert (summary["settings"]["uv_min"], summary["settings"]["uv_max"]) == (f"{least_m:g}m", most)


@pytest.mark.parametrize(
    ("selection", "count"),
    [
        ("CS*&", 28),
        ("[CR]S*&", 55),
        ("CS*&RS*", 24),
        ("!DE*", 55),
        ("CS*&;!CS001&CS002", 27),
        ("/RS.*/&", 3),
        ("3&1", 1),
        ("[DE*]", 11),
        ("[[RS106, CS*], [RS205, RS208]]", 9),
    ],
)
def test_selection_takes_the_baselines_that_dp3_would(lofar, selection, count):
    notices = []
    with MeasurementSet(lofar.ms) as ms:
        chosen = ms.baselines(selection, notices.append)
    assert (chosen == chosen.T).all()
    assert chosen.sum() == 2 * count
    assert [notice.code for notice in notices] == ["baselines-chosen"]


def test_other_baselines_stay_out_of_the_fit_and_are_still_subtracted_from(lofar):
    among_remote = lofar["ANTENNA1"] >= 8
    lofar["DATA"] = lofar["DATA"] + 1e3 * among_remote[:, None, None]
    summary = lofar.calibrate(baselines="CS*&*;!RS999", noise="gaussian")
    assert fitted_values(summary) == (~among_remote).sum() * VALUES_PER_ROW
    # The gains come from 60 of the 66 baselines, and leave about a seventh of the noise.
    assert lofar.error(among_remote) < 0.3
    (unknown,) = (n for n in summary["notices"] if n["code"] == "stations-unknown")
    assert unknown["values"]["names"] == ["RS999"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baselines": "&&("}, "Parse error"),
        ({"baselines": "CS')"}, "quotes"),
        ({"baselines": "RS1066"}, 'leaves no baseline.*Did you mean "RS106"'),
        ({"uv_min": "2km", "uv_max": "150m"}, "more than 2000m"),
        ({"uv_min": "3miles"}, "150m, 80km"),
        ({"uv_min": "-3m"}, "at least 0"),
        ({"baselines": "RS*&", "corrected_column": "DATA"}, "among --baselines"),
    ],
)
def test_bad_choice_is_refused_before_anything_is_written(lofar, options, message):
    before = snapshot(lofar.folder)
    with pytest.raises(InputError, match=message):
        lofar.calibrate(**options)
    assert snapshot(lofar.folder) == before


@pytest.mark.parametrize("other", [{"uv_min": "30m"}, {"uv_min": 30, "baselines": "!0&1"}])
def test_job_does_not_resume_one_on_other_baselines(obs, other):
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(uv_min=30, listener=stop_after(1))
    assert not obs.calibrate(**other)["observations"][0]["resumed"]
