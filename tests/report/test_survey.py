import shutil

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.report import survey
from tests.diagnostics.conftest import small_images  # noqa: F401
from tests.observations import HEADER, NOISE_JY, ROWS, observe, rms
from tests.reports import calibrated, contents_of

pytestmark = pytest.mark.slow

pytest.importorskip("ducc0")


def test_profiles_are_the_rms_of_the_columns(obs):
    found = contents_of(calibrated(obs)).survey
    cross = obs["ANTENNA1"] != obs["ANTENNA2"]
    by_channel = [rms(channel) for channel in obs["DATA"][cross].swapaxes(0, 1)]
    by_slot = [rms(obs["RESIDUAL_DATA"][cross & (obs.slots() == slot)]) for slot in range(30)]
    np.testing.assert_allclose(found.by_freq.before, by_channel, rtol=1e-6)
    np.testing.assert_allclose(found.by_time.after, by_slot, rtol=1e-6)
    # Thirty thousand values give the noise to half a percent, and the fit takes as much again.
    assert rms(found.by_freq.noise) == pytest.approx(NOISE_JY * 2**0.5, rel=0.02)
    assert found.coverage == "All the data were read."


def test_flagged_values_stay_out_of_the_profiles(obs):
    data, flag = obs["DATA"], obs["FLAG"]
    data[::7, 1], data[::11, 2], flag[::7, 1], flag[::11, 2] = 1e30, np.nan, True, True
    obs["DATA"], obs["FLAG"] = data, flag
    found = contents_of(calibrated(obs)).survey
    assert found.by_freq.after.max() < 1.5 * NOISE_JY
    np.testing.assert_allclose(found.by_freq.after, found.by_freq.noise, rtol=0.1)


def test_a_closeup_has_its_source_at_the_centre_before_and_not_after(obs):
    contents = contents_of(calibrated(obs))
    north = [row.name for row in contents.directions].index("North")
    before, after = contents.survey.closeups[north].values()
    middle = before.grid.size // 2
    # Of 10 Jy, phases that scatter by half a radian leave about exp(−0.25).
    assert 6 < before.pixels[middle, middle] < 11
    assert abs(after.peak) < 0.01 * before.peak


def test_large_data_are_sampled_over_all_their_times_and_channels(tmp_path, monkeypatch):
    obs = observe(tmp_path / "long", duration=100, channel_count=16, station_count=8)
    monkeypatch.setattr(survey, "MOST_SAMPLES", 5000)
    contents = contents_of(calibrated(obs, channels=4))
    found, time_s = contents.survey, np.unique(obs["TIME"])
    read = int(found.coverage.partition(": ")[2].split()[0].replace(",", ""))
    assert 4000 < read < 5500
    assert np.ptp(found.by_time.at) > 0.9 * np.ptp(time_s)
    assert len(found.by_freq.at) > 12
    assert contents.verdict.level == "good"


@pytest.mark.parametrize(
    ("options", "columns", "note"),
    [
        (
            {"residual_column": "DATA"},
            {"after": "DATA", "corrected": "CORRECTED_DATA"},
            "overwritten in place",
        ),
        (
            {"residual_column": "none"},
            {"before": "DATA", "after": "CORRECTED_DATA"},
            "No residual column",
        ),
        (
            {"residual_column": "none", "corrected_column": "none"},
            {"before": "DATA"},
            "No column was written",
        ),
    ],
)
def test_only_the_columns_that_hold_what_they_should_are_shown(obs, options, columns, note):
    contents = contents_of(calibrated(obs, **options))
    assert contents.survey.columns == columns
    assert list(contents.survey.field) == list(columns)
    assert note in contents.notes[0]
    assert contents.verdict.level == "good"


def test_a_removed_column_leaves_the_other(obs):
    path = calibrated(obs)
    with tables.table(str(obs.ms), readonly=False, ack=False) as table:
        table.removecols("RESIDUAL_DATA")
    contents = contents_of(path)
    assert contents.survey.columns == {"before": "DATA", "corrected": "CORRECTED_DATA"}
    assert "RESIDUAL_DATA is gone" in contents.notes[0]


def test_a_later_jobs_residual_is_noted_and_does_not_change_the_verdict(obs):
    path = calibrated(obs)
    other = obs.folder / "other.skymodel"
    other.write_text(HEADER + ROWS["West"])
    obs.calibrate(sky=other)
    contents = contents_of(path)
    assert "another job" in contents.notes[0]
    assert "Left out of the gains" in contents.notes[1]
    assert contents.verdict.level == "good"


def test_files_are_found_from_elsewhere_and_after_their_folder_moves(obs, tmp_path, monkeypatch):
    monkeypatch.chdir(obs.folder)
    sagecal_cli.calibrate("obs.ms", sky="sky.skymodel", interval=10, summary="summary.json")
    monkeypatch.chdir(tmp_path)
    assert contents_of(shutil.copy(obs.folder / "summary.json", tmp_path / "a.json")).notes == []
    moved = obs.folder.rename(tmp_path / "moved")
    assert contents_of(moved / "summary.json").notes == []


def test_a_changed_catalogue_is_not_drawn(obs):
    path = calibrated(obs)
    obs.sky.write_text(obs.sky.read_text().replace("+51.30.00", "+52.30.00"))
    contents = contents_of(path)
    assert contents.catalogue is None
    assert "has changed" in contents.notes[0]


def test_images_are_of_a_field_that_has_data(obs):
    obs.split_into_fields(obs.slots() >= 10)
    obs["FLAG"] = obs["FLAG"] | (obs.slots() < 10)[:, None, None]
    with tables.table(str(obs.ms / "FIELD"), readonly=False, ack=False) as table:
        table.putcell("PHASE_DIR", 0, table.getcell("PHASE_DIR", 0) - 0.1)
    assert np.degrees(contents_of(calibrated(obs)).survey.centre_rad) == pytest.approx((120, 50))
