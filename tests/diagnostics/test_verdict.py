import re

import numpy as np
import pytest

import sagecal_cli
from tests.observations import HEADER, ROWS, observe
from tests.reports import calibrated, contents_of, edit_summary, flag_station, noise

pytestmark = pytest.mark.slow

pytest.importorskip("ducc0")

# The same three patches, with each source a few beams from where it is.
WRONG_SKY = (
    "c1, POINT, Centre, 08:00:50, +49.50.00, 4, 0, 0, 0\n"
    "c2, POINT, Centre, 07:59:30, +50.12.00, 5, 0, 0, 0\n"
    "n1, POINT, North, 08:04:00, +51.15.00, 10, 0, 0, 0\n"
    "w1, POINT, West, 07:52:00, +49.35.00, 5, 0, 0, 0\n"
)


def verdict_of(obs, **options):
    return contents_of(calibrated(obs, **options)).verdict


def test_a_good_run_is_called_good(obs):
    verdict = verdict_of(obs)
    assert verdict.level == "good"
    assert "at the level of the noise" in verdict.sentence
    assert "RESIDUAL_DATA" in verdict.advice[0]


def test_data_without_noise_are_not_taken_for_a_wrong_sky(tmp_path):
    assert verdict_of(observe(tmp_path / "clean", noise_rms=0)).level == "good"


def test_a_direction_that_is_kept_is_not_taken_for_missing_sky(obs):
    assert verdict_of(obs, keep="North").level == "good"


def test_a_flagged_station_is_named_once(obs):
    flag_station(obs, 4)
    contents = contents_of(calibrated(obs))
    name = contents.stations[4].name
    assert contents.verdict.level == "caution"
    assert contents.verdict.sentence.startswith(
        f"Station {name} has no usable data; otherwise the calibration worked"
    )
    assert sum(name in text for text in contents.verdict.advice) == 1


@pytest.mark.parametrize(
    ("signal", "noise_factor", "fault"),
    [(0, 1, "no signal"), (1, 30, "noisy")],
)
def test_a_faulty_station_that_is_not_flagged_is_named(obs, signal, noise_factor, fault):
    data, rows = obs["DATA"], obs.rows_of_station(4)
    data[rows] = signal * data[rows] + noise_factor * noise(data[rows].shape)
    obs["DATA"] = data
    contents = contents_of(calibrated(obs))
    assert [row.fault for row in contents.stations] == [""] * 4 + [fault] + [""] * 7
    assert contents.verdict.sentence.startswith(f"Station {contents.stations[4].name} ")


def test_a_receiver_that_is_dead_in_one_sub_band_of_several_is_named(tmp_path):
    bands = [observe(tmp_path / f"sb{n}", frequency=f"{150 + n}MHz") for n in range(3)]
    data, rows = bands[0]["DATA"], bands[0].rows_of_station(4)
    data[rows] = noise(data[rows].shape)
    bands[0]["DATA"], path = data, tmp_path / "summary.json"
    sagecal_cli.calibrate([band.ms for band in bands], sky=bands[0].sky, interval=10, summary=path)
    contents = contents_of(path)
    assert contents.verdict.level == "caution"
    assert "records no signal in some observations" in contents.verdict.sentence


@pytest.mark.parametrize("options", [{}, {"residual_column": "DATA"}, {"residual_column": "none"}])
def test_a_wrong_sky_is_noticed_although_every_direction_is_detected(obs, options):
    obs.sky.write_text(HEADER + WRONG_SKY)
    contents = contents_of(calibrated(obs, **options))
    assert all(row.detected for row in contents.directions)
    assert contents.verdict.level == "bad"
    assert contents.verdict.sentence.startswith("The sky model may be wrong")


def test_a_sky_that_leaves_much_of_the_signal_is_serious(obs):
    obs.sky.write_text(HEADER + ROWS["Centre"] + ROWS["West"])
    verdict = verdict_of(obs)
    assert verdict.level == "bad"
    assert verdict.sentence.startswith("The sky model may be wrong or incomplete")
    assert "worked" not in verdict.sentence


def test_a_sky_that_fits_nothing_gets_the_jobs_own_warning(obs):
    obs["DATA"] = noise(obs["DATA"].shape)
    verdict = verdict_of(obs)
    assert verdict.level == "bad"
    assert verdict.sentence.startswith("The sky does not match the data")
    assert "Check that the catalogue" in verdict.advice[0]


def test_a_faint_missing_source_only_needs_a_look(tmp_path):
    faint = "f1, POINT, Faint, 08:09:00, +48.00.00, 0.5, 0, 0, 0\n"
    obs = observe(tmp_path / "more", "".join(ROWS.values()) + faint)
    obs.sky.write_text(HEADER + "".join(ROWS.values()))
    verdict = verdict_of(obs)
    assert verdict.level == "caution"
    assert "incomplete" in verdict.sentence


def test_unflagged_interference_is_not_taken_for_noise(tmp_path):
    contents = contents_of(calibrated(observe(tmp_path / "spiky", outliers=0.02)))
    assert contents.verdict.level == "bad"
    assert contents.verdict.sentence.startswith("The data hold interference")
    assert contents.notes == []


def test_bad_cells_come_before_a_dead_station(obs):
    def spoil(summary):
        band = summary["observations"][0]
        band["cells"][1]["status"] = "worse"
        band["status_counts"] |= {"solved": 2, "worse": 1}

    flag_station(obs, 4)
    path = calibrated(obs)
    edit_summary(path, spoil)
    verdict = contents_of(path).verdict
    assert verdict.level == "bad"
    assert verdict.sentence.startswith("1 of 3 cells could not be solved or came out worse; also")


def test_a_loss_of_faint_sky_is_advice_until_it_is_measured(obs):
    expected = verdict_of(obs, interval=2)
    assert expected.level == "good"
    assert "--cross-fit" in expected.advice[-1]
    contents = contents_of(calibrated(obs, interval=2, measure_suppression=True))
    share = contents.run.bands[0]["suppression"]["share"]
    assert contents.verdict.level == "caution"
    assert contents.verdict.sentence.startswith(f"The gains absorb {share:.0%} of the faint sky;")


def test_a_fit_that_would_absorb_most_of_the_faint_sky_needs_a_look(obs):
    verdict = verdict_of(
        obs, interval=2, subintervals=["North=2", "West=2", "Centre=2"], channels=1
    )
    assert verdict.level == "caution"
    assert verdict.sentence.startswith("The gains may absorb most of the faint sky")


def test_diffuse_emission_on_short_baselines_gets_a_cut_that_removes_it(real_ms):
    folder = real_ms("se607")
    path = folder / "summary.json"

    def cuts(**options):
        ms = next(folder.rglob("obs.ms"))
        sagecal_cli.calibrate(ms, sky=ms.with_name("sky.skymodel"), summary=path, **options)
        return re.findall(r"--uv-min ([\d.]*\d)", " ".join(contents_of(path).verdict.advice))

    (cut,) = cuts()
    # The Galactic plane fills this station's baselines up to about 4 wavelengths.
    assert 2 <= float(cut) <= 5
    assert cuts(uv_min=cut) == []


def _without_notices(summary):
    for part in (summary, *summary["observations"]):
        del part["notices"]


def _reworded(summary):
    for part in (summary, *summary["observations"]):
        part["warnings"] = ["Andere Worte."] * len(part["warnings"])
        for notice in part["notices"]:
            notice["text"] = "Andere Worte."


@pytest.mark.parametrize("fault", ["dead station", "no signal", "part of the sky", "many unknowns"])
def test_the_verdict_needs_either_the_codes_or_the_words_of_the_first_release(obs, fault):
    options = {}
    if fault == "dead station":
        flag_station(obs, 4)
    elif fault == "no signal":
        obs["DATA"] = noise(obs["DATA"].shape)
    elif fault == "part of the sky":
        obs.sky.write_text(HEADER + ROWS["Centre"] + ROWS["West"])
    else:
        options = {"interval": 1, "channels": 1}
    path = calibrated(obs, **options)
    saved, expected = path.read_text(), contents_of(path).verdict
    assert expected.level != "good"
    edit_summary(path, _without_notices)
    assert contents_of(path).verdict == expected
    path.write_text(saved)
    edit_summary(path, _reworded)
    verdict = contents_of(path).verdict
    assert (verdict.level, verdict.sentence) == (expected.level, expected.sentence)


def test_other_warnings_are_passed_on(obs):
    data = obs["DATA"]
    data[np.flatnonzero(obs["ANTENNA1"] != obs["ANTENNA2"])[0]] = np.nan
    obs["DATA"] = data
    contents = contents_of(calibrated(obs))
    assert contents.verdict.level == "caution"
    assert set(contents.run.bands[0]["warnings"]) <= set(contents.verdict.advice)
    assert "but it gave" in contents.verdict.sentence
