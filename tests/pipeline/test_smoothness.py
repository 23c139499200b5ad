"""What --smooth, --smooth-time and --tie do to the gains."""

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli.gains.priors.smoothness import spline_axis
from tests.ms_builder import Storage, read_back, write_ms
from tests.nights import SKY, TEC_RAD_HZ, Night
from tests.observations import rms, warned

pytestmark = pytest.mark.slow

ONE = {"Bright": SKY["Bright"]}
#: Stations on a line, 0 to 1.6 km from the median of their positions, which is that of S2 to S5.
ALONG_M = np.array([-1600, -400, 0, 0, 0, 0, 100, 400, 800, 1600])
POSITION_M = np.array([3826577.0, 461022.0, 5064892.0]) + np.outer(ALONG_M, [0, 1, 0])


def phases(night):
    """Return (slot, chan, ant, dir), less the phase of the station S2."""
    gains = night.jones()[..., 0, 0]
    return np.angle(gains * gains[:, :, 2:3].conj())


def kept_of_a_ripple(night, length_hz, stations, **options):
    """Return (chan, station, dir): the fitted size of a small ripple, over its true size."""
    found = []
    for start in (0, np.pi / 2):
        ripple = 0.05 * np.cos(2 * np.pi * night.freq_hz / length_hz + start)
        # Half of the stations go the other way, so that none of the ripple is common to all.
        signs = np.zeros((10, 1))
        signs[stations, 0] = (-1) ** np.arange(len(stations))
        night.observe(np.exp(1j * ripple * signs), 1e-3).write(position_m=POSITION_M)
        night.calibrate(mode="scalar-phase", noise="gaussian", **options)
        found.append(phases(night)[0][:, stations])
    return np.hypot(*found) / 0.05


def half_power_hz(width_hz):
    """The length of the ripple that keeps half of its size."""
    return 2 * np.pi * 0.43 * width_hz


def test_the_width_averages_noise_as_dp3s_kernel_does():
    x, width = np.arange(200.0), 8.0
    kernel = np.exp(-9 * ((x[:, None] - x) / width) ** 2)
    kernel /= kernel.sum(axis=1, keepdims=True)
    # DP3 steps a fifth of the way to the unsmoothed fit and smooths, until nothing changes.
    theirs = np.linalg.solve(np.eye(200) - 0.8 * kernel, 0.2 * kernel)
    axis = spline_axis(x, 1.0, width)
    ours = axis.basis / (1 + axis.roughness(width)) @ axis.basis.T
    assert np.sum(ours[100] ** 2) == pytest.approx(np.sum(theirs[100] ** 2), rel=0.05)


@pytest.mark.parametrize(("multiple", "kept"), [(0.5, 1 / 17), (1, 1 / 2), (2, 16 / 17)])
def test_a_ripple_keeps_the_share_that_its_length_sets(tmp_path, multiple, kept):
    night = Night(tmp_path, 1, 64, ONE, step_hz=1e6)
    found = kept_of_a_ripple(night, multiple * half_power_hz(4e6), [0, 9], smooth="4MHz")
    # A station's curvature is 9/10 of that of such a pattern, which is worth 0.03.
    assert found[24:40].mean() == pytest.approx(kept, abs=0.04)


def test_smooth_at_makes_the_width_grow_with_frequency(tmp_path):
    night = Night(tmp_path, 1, 120, ONE, step_hz=1e6)
    options = {"smooth": "4MHz", "smooth_at": "180MHz"}
    for exponent in (1, -1):
        found = kept_of_a_ripple(
            night, half_power_hz(4e6), [0, 9], smooth_exponent=exponent, **options
        )
        expected = 1 / (1 + (night.freq_hz / 180e6) ** (4 * exponent))
        assert np.abs(found - expected)[20:100].max() < 0.06


def test_smooth_distance_narrows_the_width_of_far_stations(tmp_path):
    night = Night(tmp_path, 1, 64, ONE, step_hz=1e6)
    options = {"smooth": "4MHz", "smooth_distance": "800m"}
    found = kept_of_a_ripple(night, half_power_hz(4e6), [0, 9, 1, 7], **options)
    assert found[24:40].mean(axis=(0, 2)) == pytest.approx([0.94, 0.94, 0.06, 0.06], abs=0.04)


def test_smooth_factor_names_directions_and_stations(tmp_path):
    night = Night(tmp_path, 16, 48, step_hz=1e6)
    options = {"smooth": "4MHz", "smooth_factor": ["Faint=0.5", "S[17]=4"]}
    found = kept_of_a_ripple(night, half_power_hz(4e6), [0, 9, 1, 7], **options)[18:30].mean(0)
    # The two directions leak into each other a little.
    assert found == pytest.approx(np.array([[0.5, 0.94]] * 2 + [[0, 0.06]] * 2), abs=0.15)


@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal-phase", "scalar", "diagonal", "full"])
def test_phases_that_wrap_many_times_across_the_band_survive(tmp_path, mode):
    night = Night(tmp_path)
    # Up to ten turns, and a turn within the width.
    night.observe(np.exp(2j * np.pi * night.random(60e-9) * night.freq_hz), 1.0)
    (band,) = night.write().calibrate(mode=mode, smooth="8MHz")["observations"]
    unknowns = {"scalar-phase": 6, "diagonal": 24, "full": 48}.get(mode, 12)
    assert night.error() < 1.3 * night.best_error(unknowns)
    assert band["sweep_range"][1] < 30


@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal"])
def test_flagged_channels_get_the_gains_between_their_neighbours(tmp_path, mode):
    night = Night(tmp_path)
    night.observe(np.exp(1j * TEC_RAD_HZ * night.random(0.1) / night.freq_hz), 0.3)
    night.flag[:, 9:14] = night.flag[:, 17:] = True
    night.write().calibrate(mode=mode, smooth="4MHz")
    jones = night.jones()
    gap = (night.model(jones) - night.signal)[:, 9:14]
    assert rms(gap) < 0.03 * rms(night.signal)
    # Beyond the data a gain is valid for one width.
    assert np.array_equal(np.isfinite(jones).all(axis=(0, 2, 3, 4, 5)), np.arange(24) < 19)


def test_only_noisy_gains_are_smoothed_more_widely_than_was_asked(tmp_path):
    roughness = []
    for noise_jy in (0.02, 0.5, 12):
        night = Night(tmp_path, 1, 64, ONE, step_hz=1e6).observe(np.ones(1), noise_jy).write()
        night.calibrate(mode="scalar-phase", smooth="2MHz")
        roughness.append(rms(np.diff(phases(night), axis=1)) / noise_jy)
    # The same noise but for its size. It leaves 0.01 rad in the second, and 0.25 in the third.
    assert roughness[1] == pytest.approx(roughness[0], rel=0.02)
    assert 0.3 < roughness[2] / roughness[0] < 0.7


def test_auto_finds_each_directions_width(tmp_path):
    night = Night(tmp_path, channels=48, step_hz=1e6)
    ripple = night.random(0.3) * [1, 0] * np.cos(2 * np.pi * night.freq_hz / 15e6 + night.random(3))
    night.observe(np.exp(1j * (ripple + night.curve(0.3))), 1.5).write()
    errors = []
    for width in ("1MHz", "2MHz", "4MHz", "16MHz", "auto"):
        summary = night.calibrate(mode="scalar-phase", smooth=width)
        errors.append(night.error())
    assert errors[-1] < min(errors[:-1])
    rippled, calm = (each["smooth_hz"] for each in summary["observations"][0]["directions"])
    assert 1e6 < rippled < 4e6 and calm > 3 * rippled


def test_auto_does_not_take_unlisted_sky_for_ripples_of_the_gains(tmp_path):
    places = np.random.default_rng(1).normal([2, 0.8], 0.003, (20, 2))
    unlisted = {f"Unlisted{n}": (*place, 0.1, 0, 0, 0) for n, place in enumerate(places)}
    night = Night(tmp_path, 1, 48, ONE | unlisted, step_hz=1e6).observe(np.ones(1), 0.02).write()
    night.sky.write_text("".join(night.sky.read_text().splitlines(keepends=True)[:2]))
    summary = night.calibrate(mode="scalar-phase", smooth="auto")
    assert summary["observations"][0]["directions"][0]["smooth_hz"] > 8e6


def test_smoothness_with_too_few_cells_is_reported(tmp_path):
    night = Night(tmp_path).observe(np.ones(1)).write()
    summary = night.calibrate(mode="scalar", smooth="3MHz", channels=12, smooth_time="1min")
    assert warned(summary, "fewer than three blocks") and warned(summary, "than three intervals")


@pytest.mark.parametrize(
    ("tie", "groups"),
    [
        (["S[2-4]"], [[2, 3, 4]]),
        (["S0,S9", "150m"], [[0, 9], [2, 3, 4, 5, 6]]),
        (["S0,S1", "S1,S2"], [[0, 1, 2]]),
    ],
)
@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal", "full", "tec"])
def test_tied_stations_share_one_solution(tmp_path, mode, tie, groups):
    night = Night(tmp_path)
    true = night.random(0.01)
    for group in groups:
        true[group] = true[group[0]]
    angle = TEC_RAD_HZ * true / night.freq_hz if mode == "tec" else 100 * true
    night.observe(np.exp(1j * angle), 1.0).write(position_m=POSITION_M)
    night.calibrate(mode=mode, tie=tie)
    distinct = np.unique(night.jones().swapaxes(0, 2).reshape(10, -1), axis=0)
    assert len(distinct) == 10 - sum(len(group) - 1 for group in groups)
    assert night.error() < 1.3 * night.best_error({"diagonal": 4, "full": 8}.get(mode, 1))


@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal", "full", "tec"])
def test_a_tie_of_most_stations_converges_and_gives_a_flagged_one_its_gain(tmp_path, mode):
    night = Night(tmp_path)
    true = night.random(0.01)
    true[:8] = true[0]
    angle = TEC_RAD_HZ * true / night.freq_hz if mode == "tec" else 100 * true
    night.observe(np.exp(1j * angle), 1.0)
    night.flag[night.rows.ant1 == 0] = True
    (band,) = night.write().calibrate(mode=mode, tie="S[0-7]")["observations"]
    assert night.error() < night.best_error({"diagonal": 4, "full": 8}.get(mode, 1))
    assert band["sweep_range"][1] < 40


def test_a_cell_without_data_has_no_gains_beside_cells_that_have(tmp_path):
    night = Night(tmp_path).observe(np.ones(1))
    night.flag[night.rows.ant1 == 0, :6] = True
    night.write().calibrate(mode="scalar", tie="S3,S4", channels=6)
    is_invalid = np.isnan(night.jones()).any(axis=(0, 3, 4, 5))
    assert np.array_equal(is_invalid, np.outer(np.arange(24) < 6, np.arange(10) == 0))


def test_a_tie_of_one_station_is_reported(tmp_path):
    night = Night(tmp_path).observe(np.ones(1)).write()
    assert warned(night.calibrate(tie="S3"), "fewer than two stations")


def drifting(folder, slots, channels=4):
    night = Night(folder, slots, channels)
    slot = np.arange(slots)[:, None, None, None]
    tec = night.random(0.02) * np.sin(slot / 12 + night.random(3))
    return night.observe(np.exp(1j * TEC_RAD_HZ * tec / night.freq_hz), 1.0)


@pytest.mark.parametrize("width", ["40s", "auto"])
@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal", "tec"])
def test_smooth_time_lowers_the_error_and_bridges_flagged_slots(tmp_path, mode, width):
    night = drifting(tmp_path, 40, 8)
    night.flag[np.isin(night.slot, [20, 21])] = True
    options = {"mode": mode, "interval": 1} | ({} if mode == "tec" else {"channels": 2})
    night.write().calibrate(**options)
    alone = night.error(~night.flag)
    summary = night.calibrate(smooth_time=width, **options)
    assert night.error(~night.flag) < 0.6 * alone
    assert rms((night.model(night.jones()) - night.signal)[night.flag]) < alone * 2**0.5
    assert ("smooth_time_s" in summary["observations"][0]["directions"][0]) == (width == "auto")


@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal", "tec"])
def test_windows_of_time_leave_no_seam(tmp_path, mode, monkeypatch):
    night = drifting(tmp_path, 60, 8).write()
    options = {"mode": mode, "interval": 1, "smooth_time": "30s"}
    night.calibrate(**options)
    whole, error = night.column(), night.error()
    monkeypatch.setattr("sagecal_cli.pipeline.sub_bands._WINDOW_SAMPLES", 1)
    night.calibrate(**options)
    apart = [rms((night.column() - whole)[night.slot == slot]) / 2**0.5 for slot in range(60)]
    assert 0 < max(apart) < 0.3 * error
    # The phase that all stations share does not jump either.
    gains = night.jones()[:, 0, ..., 0, 0]
    assert np.abs(np.angle(gains[1:] * gains[:-1].conj())).max() < 0.7


def test_smooth_in_time_and_frequency_together(tmp_path):
    night = drifting(tmp_path, 30, 16).write()
    errors = []
    for options in ({"smooth": "10MHz"}, {"smooth_time": "40s", "channels": 1}):
        night.calibrate(mode="scalar-phase", interval=1, **options)
        errors.append(night.error())
    night.calibrate(mode="scalar-phase", interval=1, smooth="10MHz", smooth_time="40s")
    assert night.error() < 0.6 * min(errors)


@pytest.mark.parametrize(
    "options", [{"mode": "scalar-phase", "smooth": "8MHz"}, {"mode": "tec"}, {"mode": "delay"}]
)
def test_a_set_that_is_averaged_by_baseline(tmp_path, options):
    fine, coarse = Night(tmp_path), Night(tmp_path)
    law = fine.freq_hz / 1e8 if options["mode"] == "delay" else 1e8 / fine.freq_hz
    fine.observe(np.exp(2j * fine.random() * law), 0.1)
    # Short baselines, whose phases hardly change over the two slots and channels of a row.
    short = coarse.rows.ant1 >= 6
    parts = [fine.rows.take(~short), fine.rows.take(short & (fine.slot % 2 == 0))]
    signal = fine.signal[short & (fine.slot % 2 == 0)]
    averaged = parts[1]
    averaged.cubes = {name: cube[:, ::2] for name, cube in averaged.cubes.items()}
    averaged.freq_hz, averaged.width_hz = fine.rows.freq_hz[::2], 2 * fine.rows.width_hz[::2]
    averaged.time_s, averaged.interval_s = averaged.time_s + 5, 2 * averaged.interval_s
    averaged.spw_id = 1
    fine.parts = {write_ms(tmp_path / "obs.ms", parts, Storage(averaged=True)): parts}
    fine.calibrate(interval=2, **options)
    left = read_back(tmp_path / "obs.ms", "RESIDUAL_DATA", parts)
    for part, own, true in zip(parts, left, (fine.signal[~short], signal[:, ::2]), strict=True):
        assert rms(part.cubes["DATA"] - own - true) < 0.05


@pytest.mark.parametrize(
    ("given", "interval"),
    [
        ({"smooth_time": "2min"}, "24s"),
        ({"smooth_time": "2h"}, "300s"),
        ({"smooth_time": "auto"}, "30s"),
        ({"smooth_time": "2min", "interval": "1min"}, "60s"),
    ],
)
def test_the_default_interval_is_short_enough_for_the_width(obs, given, interval):
    summary = sagecal_cli.calibrate(obs.ms, sky=obs.sky, dry_run=True, **given)
    assert summary["settings"]["interval"] == interval
