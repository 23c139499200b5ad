"""``--mode ionosphere`` on small nights, most of which its prior does not describe."""

import itertools
import json

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli import InputError
from sagecal_cli.gains.priors.layer import Layer, Rays
from sagecal_cli.kernels.paths import LANES, best_paths
from tests.layers import CALIBRATORS, STATION_M, LayerNight, datasets, gain_error, place
from tests.ms_builder import START_S
from tests.nights import CENTRE_RAD, STATIONS, TEC_RAD_HZ, diagonal

SLOTS = 24


def solve(night, factor=1.0, noise_jy=1.0, **options):
    """Return the error of the gains that are valid, and the summary."""
    night.observe(night.screen() * night.slow * factor, noise_jy)
    night.write(position_m=STATION_M)
    summary = night.calibrate(**options)
    assert summary["observations"][0]["status_counts"]["solved"] == np.prod(night.shape[:2])
    return error(night), summary


def error(night, where=np.s_[:]):
    return gain_error(night.jones()[..., 0, 0][where], night.true[..., 0, 0][where])


def scales(night, window=0):
    return json.loads(datasets(night.solutions)["sagecal_cli_record"][0])["windows"][window]


def names_in(summary):
    return " ".join(summary["warnings"])


@pytest.fixture
def night(tmp_path):
    return LayerNight(tmp_path, SLOTS)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    night = LayerNight(tmp_path_factory.mktemp("plain"), SLOTS)
    return night, *solve(night)


def test_best_paths_are_those_of_trying_all():
    rng = np.random.default_rng(0)
    scores, costs = rng.normal(size=(19, 4, 5)).astype("f4"), rng.random((19, 4)).astype("f4")
    found = np.empty((19, 4), np.int64)
    best_paths(scores, costs, np.empty((4, 5, LANES), np.float32), found)
    every = np.array(list(itertools.product(range(5), repeat=4)))
    totals = scores[:, range(4), every].sum(axis=2) - costs[:, 1:] @ np.abs(np.diff(every)).T
    np.testing.assert_array_equal(found, every[totals.argmax(axis=1)])


def test_the_layers_factor_is_its_covariance():
    sky_rad = np.array([CENTRE_RAD, *(row[:2] for row in CALIBRATORS.values())])
    rays, layer = Rays.at(START_S, STATION_M, sky_rad, 2), Layer(elongation=2, angle_rad=0.3)
    covariance = rays.covariance(layer)
    for rank in (12, 50):
        patterns, rough = rays.factor(layer, np.ones(50), rank)
        np.testing.assert_allclose(
            (patterns**2).sum(axis=1) + rough, np.diag(covariance), atol=1e-8
        )
    np.testing.assert_allclose(patterns @ patterns.T, covariance, atol=1e-6)
    assert np.diag(covariance)[2::STATIONS] == pytest.approx(0, abs=1e-9)


def test_the_prior_beats_tec_that_is_free_in_every_slot(plain, night):
    night.observed().calibrate(mode="tec-phase")
    assert plain[0].error() < 0.7 * night.error()
    assert not plain[2]["warnings"]


def test_the_true_tec_lies_within_the_stated_errors(plain):
    night, parts = plain[0], datasets(plain[0].solutions)
    tec, stated = parts["tec000/val"][..., 0], parts["error000/val"][..., 0]
    home = int(np.abs(tec).sum(axis=(0, 2)).argmin())
    misses = np.delete((tec - night.tec() + night.tec()[:, home, None]), home, 1)
    assert (np.abs(misses) < 2 * np.delete(stated, home, 1)).mean() > 0.88
    assert misses.std() > stated.mean() / 3


def test_no_ionosphere_is_invented(tmp_path):
    night = LayerNight(tmp_path, SLOTS, strength=0)
    solve(night)
    assert not datasets(night.solutions)["tec000/val"].any()
    assert night.error() < 1.3 * night.best_error(4)


@pytest.mark.parametrize(("strength", "seed"), [(8, 1), (15, 4), (15, 9), (30, 3), (30, 9)])
def test_the_right_turns_are_found_under_a_strong_layer(tmp_path, strength, seed):
    night = LayerNight(tmp_path, SLOTS, strength=strength)
    night.rng = np.random.default_rng(seed)
    assert np.abs(TEC_RAD_HZ * night.tec() / 140e6).max() > strength / 2
    assert solve(night)[0] < 0.06


def test_clocks_and_phases_of_the_stations_are_found(plain, night):
    delay_s, offset = night.rng.normal(size=(2, STATIONS, 1)) * [[[25e-9]], [[9]]]
    night.clock = np.exp(2j * np.pi * delay_s * night.freq_hz + 1j * offset)
    assert solve(night)[0] < 2 * plain[1]
    found = datasets(night.solutions)["clock000/val"].reshape(SLOTS, -1).mean(axis=0)
    assert (found - delay_s[:, 0]).std() < 1.5e-9


def test_feeds_that_were_never_calibrated_are_found(plain, night):
    x, y = np.exp(night.rng.normal(size=(2, STATIONS, 1)) * 0.3 + 7j * night.rng.random((2, 10, 1)))
    gains = night.screen() * night.slow
    night.observe(diagonal(gains * x, gains * y), 1.0).write(position_m=STATION_M).calibrate()
    assert night.error() < 2 * plain[0].error()


def test_a_sky_that_is_not_in_the_data_ends_with_a_warning(night):
    summary = night.observed(1e-3).calibrate()
    assert summary["warnings"] and night.error() < 0.3


def blob(night):
    """A cloud of 3 km crosses the array, and has no power law."""
    place_m = (STATION_M - STATION_M[0])[:, 1:2] + 3e3 * np.arange(5) - 8e3 * night.time
    return np.exp(3j * np.exp(-((place_m / 3e3) ** 2)) * 140e6 / night.freq_hz)


def scintillation(night):
    own = night.rng.normal(size=(2, SLOTS, 1, STATIONS, 1)) * (np.arange(5) == 1)
    return np.exp(0.2 * own[0] + 0.4j * own[1])


def jump(night):
    return np.exp(2j * (night.time > 0.2) * (np.arange(STATIONS) == 4)[:, None])


@pytest.mark.parametrize("disturbance", [blob, scintillation, jump])
def test_what_the_layer_does_not_describe_gets_freedom(plain, night, disturbance):
    assert solve(night, disturbance(night))[0] < 2 * plain[1]


@pytest.mark.parametrize("size", [1, 0], ids=["random phases", "dead"])
def test_a_broken_station_does_not_spread_and_is_named(plain, night, size):
    others, phase = np.arange(STATIONS) != 6, night.rng.random((*night.shape[:2], 1, 1))
    summary = solve(night, np.where(others[:, None], 1, size * np.exp(2j * np.pi * phase)))[1]
    assert error(night, np.s_[:, :, others]) < 1.4 * error(plain[0], np.s_[:, :, others])
    assert "S6" in names_in(summary) and "S5" not in names_in(summary)
    assert size or np.isnan(night.jones()[:, :, 6]).all()


def test_a_misplaced_source_does_not_spread_and_is_named(plain, night):
    # An offset of 2 arcminutes is a delay at each station, in proportion to its position.
    delay_s = 6e-4 * (STATION_M - STATION_M[0])[:, 1:2] / 3e8
    factor = np.where(np.arange(5) == 1, 2**0.5 * np.exp(2j * np.pi * delay_s * night.freq_hz), 1)
    summary, others = solve(night, factor)[1], np.s_[..., [0, 2, 3, 4]]
    assert error(night, others) < 1.2 * error(plain[0], others)
    assert "C1" in names_in(summary) and not names_in(plain[2]).count("C1")


@pytest.mark.parametrize("unit", [1e-3, 300])
def test_the_unit_of_flux_does_not_matter(plain, night, unit):
    solve(night, unit, unit**2)
    assert night.error() == pytest.approx(plain[0].error(), rel=0.05)


def test_data_without_noise_are_fitted(night):
    assert solve(night, noise_jy=1e-5)[0] < 0.01


def test_flags_gaps_and_outliers_are_bridged(plain, night):
    night.observe(night.screen() * night.slow, 1.0)
    own = (night.rows.ant1 == 3) | (night.rows.ant2 == 3)
    night.flag[:, 4:6] = night.flag[night.slot == 7] = night.flag[own & (night.slot // 2 == 8)] = 1
    is_hit = night.rng.random(night.data.shape[:2]) < 0.01
    night.data[is_hit] += 300
    night.write(position_m=STATION_M).calibrate()
    assert night.error(~night.flag[..., 0] & ~is_hit) < 1.5 * plain[0].error()
    assert error(night, np.s_[np.arange(SLOTS) != 7]) < 1.5 * plain[1]


def test_windows_leave_no_seam(tmp_path):
    night = LayerNight(tmp_path, 48)
    solve(night, window="200s")
    assert datasets(night.solutions)["sagecal_cli_window"][:, 0].max() == 2
    at_seams = np.isin(np.arange(48), [15, 16, 31, 32])
    assert error(night, at_seams) < 1.15 * error(night, ~at_seams)


@pytest.mark.parametrize(("slots", "channels", "count"), [(1, 12, 5), (12, 1, 5), (12, 12, 1)])
def test_the_least_of_data_is_solved(tmp_path, slots, channels, count):
    night = LayerNight(tmp_path, slots, dict(list(CALIBRATORS.items())[:count]))
    night.flag[:, channels:] = True
    night.observed().calibrate()
    assert night.error(np.s_[:, :channels]) < 0.5


def test_tied_stations_share_their_gains_and_frozen_directions_keep_theirs(night):
    night.observed().calibrate(tie=["*0,*1"], freeze=["C4"])
    jones = night.jones()
    np.testing.assert_array_equal(jones[:, :, 0], jones[:, :, 1])
    assert np.abs(jones[:, :, 2, 0] - jones[:, :, 1, 0]).max() > 0.1
    np.testing.assert_allclose(jones[..., 4, 0, 0], 1, atol=1e-6)


def test_known_gains_are_held(plain, night, tmp_path):
    night.observe(night.screen() * night.slow, 1.0).write(position_m=STATION_M)
    night.calibrate(mode="scalar-phase", interval="all", solutions=tmp_path / "first.h5")
    night.calibrate(known=[tmp_path / "first.h5"])
    assert night.error() < 2 * plain[0].error()


def test_given_scales_are_used(night):
    given = {"layer_height": "400km", "layer_index": 1.5, "diffractive_scale": "9km"}
    solve(night, layer_time="90s", slow_rms=0.07, smooth="40MHz", smooth_time="1h", **given)
    found = scales(night)
    assert (found["layer"]["height_m"], found["layer"]["index"]) == (400e3, 1.5)
    wanted = {"diffractive_scale_m": 9e3, "layer_time_s": 90, "slow_rms": 0.07}
    assert {name: found[name] for name in wanted} == pytest.approx(wanted, rel=0.05)


def test_cross_fitting_keeps_the_faint_sky_and_the_probes_show_it(tmp_path):
    rng = np.random.default_rng(1)
    faint = {f"F{n}": place(*rng.uniform(-0.012, 0.012, 2), 0.06) for n in range(60)}
    unlisted = LayerNight(tmp_path / "faint", SLOTS, faint).observe(1.0).signal
    night = LayerNight(tmp_path / "night", SLOTS)
    night.observe(night.screen() * night.slow, 1.0).data += unlisted
    night.write(position_m=STATION_M)
    shares = []
    for folds in (None, 9):
        summary = night.calibrate(cross_fit=folds, measure_suppression=True)
        taken = night.data - night.column() - night.signal
        lost = np.vdot(unlisted, taken).real / np.vdot(unlisted, unlisted).real
        shares.append((lost, summary["observations"][0]["suppression"]["share"]))
    assert shares[0][0] > 0.03 and shares[0][1] == pytest.approx(shares[0][0], rel=0.5)
    assert np.abs(shares[1]).max() < shares[0][0] / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model_column": ["DATA"]}, "--column-position"),
        ({"interval": 4, "subintervals": ["C0=2"]}, "Leave out --subintervals"),
        ({"select": "mdl"}, "Leave out --select"),
    ],
)
def test_what_the_mode_cannot_do_is_refused(plain, options, message):
    with pytest.raises(InputError, match=message):
        plain[0].calibrate(**options, dry_run=True)


def test_its_cells_are_fine_unless_they_are_given(plain):
    options = plain[0].options(interval=None, channels=None, dry_run=True)
    settings = sagecal_cli.calibrate(plain[0].paths, **options)["settings"]
    assert settings["interval"] == "4s"
    summary = plain[0].calibrate(mode="tec", layer_height="300km", dry_run=True)
    assert "--layer-height" in names_in(summary)
