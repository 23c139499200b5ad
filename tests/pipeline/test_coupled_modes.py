"""Every mode recovers simulated gains when its cells are coupled."""

import numpy as np
import pytest

import sagecal_cli
from tests.nights import LIGHT_M_S, POLARISED, SKY, TEC_RAD_HZ, Night, diagonal, rotation
from tests.observations import observe, rms

pytestmark = pytest.mark.slow


def tec(night):
    return np.exp(1j * TEC_RAD_HZ * night.random(0.1) / night.freq_hz)


def delay(night):
    return np.exp(2j * np.pi * night.random(30e-9)[:, :1] * night.freq_hz)


def full(night):
    elements = np.stack([night.complex_curve(0.1) for _ in range(4)], axis=-1)
    return np.eye(2) + elements.reshape(*elements.shape[:-1], 2, 2)


def two(gain):
    return lambda night: diagonal(gain(night), gain(night))


def phase(night):
    return np.exp(1j * night.curve())


def amplitude(night):
    return 1 + night.curve(0.1)


def element(night):
    return 1 + night.complex_curve()


def faraday(night):
    return rotation(night.random(0.3) * (LIGHT_M_S / night.freq_hz) ** 2)


#: A width of 8 MHz leaves about this many unknowns of a curve across the 48 MHz.
CURVE = 6
#: For each mode, its gains and their real unknowns for one station and direction.
MODES = {
    "scalar-phase": (phase, CURVE),
    "diagonal-phase": (two(phase), 2 * CURVE),
    "scalar-amplitude": (amplitude, CURVE),
    "diagonal-amplitude": (two(amplitude), 2 * CURVE),
    "scalar": (element, 2 * CURVE),
    "diagonal": (two(element), 4 * CURVE),
    "full": (full, 8 * CURVE),
    "rotation": (lambda n: rotation(n.curve(0.4)), CURVE),
    "rotation-diagonal": (lambda n: two(element)(n) @ rotation(n.curve(0.3)), 5 * CURVE),
    "tec": (tec, 1),
    "tec-phase": (lambda n: tec(n) * np.exp(3j * n.random()), 2),
    "delay": (delay, 1),
    "tec-delay": (lambda n: tec(n) * delay(n), 2),
    "faraday": (faraday, 1),
}


def observed(folder, mode, sky=SKY, **night):
    night = Night(folder, sky=sky, **night)
    night.observe(MODES[mode][0](night), noise_jy=1.0)
    return night, {"mode": mode} | ({"smooth": "8MHz"} if MODES[mode][1] >= CURVE else {})


@pytest.mark.parametrize("sky", [SKY, POLARISED], ids=["unpolarised", "polarised"])
@pytest.mark.parametrize("mode", MODES)
def test_a_mode_fits_to_the_noise_and_its_file_gives_its_residual(tmp_path, mode, sky):
    night, options = observed(tmp_path, mode, sky)
    summary = night.write().calibrate(**options)
    (band,) = summary["observations"]
    assert band["engine"] == "coupled" and band["status_counts"]["solved"] == 24
    # With 18 unknowns or more, the error scatters by a sixth at most.
    assert night.error() < 1.5 * night.best_error(MODES[mode][1])
    costs = [cost for _, cost in band["cells"][0]["convergence"]]
    assert (np.diff(costs) <= 0).all()
    given = {"sky": night.sky, "smearing": "none", "solutions": night.solutions}
    sagecal_cli.predict(night.paths, operation="subtract", output_column="AGAIN", **given)
    assert rms(night.column("AGAIN") - night.column()) < 1e-4  # Single precision, of 10 Jy.


@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal", "full", "tec", "rotation-diagonal"])
def test_flags_and_weights_that_differ_between_correlations(tmp_path, mode):
    night, options = observed(tmp_path, mode)
    night.flag[:] = night.rng.random(night.flag.shape) < 0.2
    night.weight[:] = night.rng.uniform(0.7, 1.4, night.weight.shape)
    night.data[night.flag] = np.nan
    night.write(row_order="random", swap=True, channel_order="descending").calibrate(**options)
    assert night.error(~night.flag) < 1.7 * night.best_error(MODES[mode][1])


@pytest.mark.parametrize("seed", [2, 5])
def test_a_smooth_diagonal_behind_rotations_keeps_the_phase_between_its_feeds(tmp_path, seed):
    night, (gains, unknown_count) = Night(tmp_path, seed=seed), MODES["rotation-diagonal"]
    night.observe(gains(night), 1.0).write().calibrate(mode="rotation-diagonal", smooth="8MHz")
    assert night.error() < night.best_error(unknown_count)


@pytest.mark.parametrize("seed", range(3))
def test_tec_of_many_turns_is_found_in_every_interval(tmp_path, seed):
    night = Night(tmp_path, seed=seed)
    true = night.random(0.3) + night.random(0.2) * night.time
    night.observe(np.exp(1j * TEC_RAD_HZ * true / night.freq_hz), 1.0)
    night.write().calibrate(mode="tec", interval=1)
    # A turn is 0.017 TECU.
    assert np.abs(night.table("tec000") - (true - true[:, :, :1])[:, 0]).max() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_tec_and_delay_are_told_apart(tmp_path, seed):
    night = Night(tmp_path, seed=seed)
    true_tec, clock_s = night.random(0.05), night.random(40e-9)[:, :1]
    angle = TEC_RAD_HZ * true_tec / night.freq_hz + 2 * np.pi * clock_s * night.freq_hz
    night.observe(np.exp(1j * angle), 0.3).write().calibrate(mode="tec-delay")
    assert np.abs(night.table("clock000") - (clock_s - clock_s[0])).max() < 0.2e-9
    assert np.abs(night.table("tec000") - (true_tec - true_tec[0])).max() < 1e-3


@pytest.mark.parametrize("mode", ["delay", "scalar-phase"])
def test_a_faint_direction_takes_the_clocks_from_a_bright_one(tmp_path, mode):
    night = Night(tmp_path, sky=SKY | {"Faint": (1.98, 0.78, 0.3, 0, 0, 0)})
    night.observe(np.exp(2j * np.pi * night.random(60e-9)[:, :1] * night.freq_hz), 1.0)
    night.write().calibrate(mode=mode, **{"smooth": "16MHz"} if mode != "delay" else {})
    gains = night.jones()[0, :, :, :, 0, 0]
    apart = gains[..., 1] * gains[..., 0].conj()
    assert np.abs(apart.mean(axis=1)).mean() > 0.95  # The noise leaves 0.15 rad.


def test_faraday_gives_the_rotation_measure(tmp_path):
    night = Night(tmp_path)
    true = night.random(1.0)
    night.observe(rotation(true * (LIGHT_M_S / night.freq_hz) ** 2), 1.0)
    night.write().calibrate(mode="faraday")
    # A turn is 1.4 rad/m², and the noise leaves 0.002.
    assert np.abs(night.table("rotationmeasure000") - (true - true[0])).max() < 0.01


@pytest.mark.parametrize(
    "mode", ["scalar-phase", "diagonal", "tec", "faraday", "rotation-diagonal"]
)
def test_a_solve_may_start_from_its_own_file_and_hold_a_direction(tmp_path, mode):
    night, options = observed(tmp_path, mode)
    night.write().calibrate(**options)
    first, start = night.column(), night.solutions.rename(tmp_path / "start.h5")
    night.calibrate(initial=start, **options)
    # The two fits stop at their tolerance, which is a small share of their error.
    limit = 0.4 * night.best_error(MODES[mode][1])
    assert rms(night.column() - first) < limit
    night.calibrate(initial=start, freeze="Bright", **options)
    assert rms(night.column() - first) < limit


@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal", "tec"])
def test_outliers_are_weighted_down(tmp_path, mode):
    night, options = observed(tmp_path, mode)
    is_hit = night.rng.random(night.data.shape[:2]) < 0.02
    night.data[is_hit] += 300 * np.exp(6j * night.rng.random((is_hit.sum(), 4)))
    (band,) = night.write().calibrate(**options)["observations"]
    assert band["outliers"] == pytest.approx(is_hit.sum(), abs=3)
    assert night.error() < 1.7 * night.best_error(MODES[mode][1])
    night.calibrate(noise="gaussian", **options)
    assert night.error() > 10 * night.best_error(MODES[mode][1])


@pytest.mark.parametrize("mode", ["scalar", "diagonal", "full"])
def test_selection_drops_a_direction_that_is_not_there(tmp_path, mode):
    night, options = observed(tmp_path, mode)
    with night.sky.open("a") as file:
        file.write("g, POINT, Ghost, 2.0rad, 0.83rad, 1, 0, 0, 0\n")
    (band,) = night.write().calibrate(select="mdl", **options)["observations"]
    assert [each["dropped_cells"] for each in band["directions"]] == [0, 0, 24]
    assert night.error() < 1.5 * night.best_error(MODES[mode][1])
    assert not night.jones()[:, :, :, 2].any()


@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal", "tec", "rotation-diagonal"])
def test_a_station_and_an_interval_without_data_have_no_gains(tmp_path, mode):
    night, options = observed(tmp_path, mode)
    night.flag[(night.rows.ant1 == 0) | (night.slot == 2)] = True
    (band,) = night.write().calibrate(interval=1, **options)["observations"]
    assert band["status_counts"]["empty"] == 24 and band["status_counts"]["solved"] == 72
    is_valid = np.isfinite(night.jones()).all(axis=(1, 3, 4, 5))
    assert np.array_equal(is_valid, np.outer(np.arange(4) != 2, np.arange(10) != 0))
    assert night.error(~night.flag) < 1.7 * night.best_error(4 * MODES[mode][1])


@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal", "tec"])
def test_a_direction_with_subintervals_follows_fast_gains(tmp_path, mode):
    night = Night(tmp_path)
    true = night.random(0.005) + night.random(0.003) * [1, 0] * np.sign(night.time)
    night.observe(np.exp(1j * TEC_RAD_HZ * true / night.freq_hz), 1.0)
    options = {"mode": mode} | ({} if mode == "tec" else {"smooth": "8MHz"})
    night.write().calibrate(subintervals="Bright=2", **options)
    jones = night.jones()
    assert np.array_equal(jones[0, :, :, 1], jones[3, :, :, 1])
    assert night.error() < 1.5 * night.best_error(1.5 * MODES[mode][1])


@pytest.mark.parametrize("mode", ["scalar-phase", "diagonal", "full", "tec"])
def test_data_without_cross_hands(tmp_path, mode):
    night, options = observed(tmp_path, "diagonal" if mode == "full" else mode)
    night.write(correlations=("XX", "YY")).calibrate(**options | {"mode": mode})
    assert night.error(np.s_[..., ::3]) < 2.1 * night.best_error(MODES[mode][1])


@pytest.mark.parametrize("scale", [1e-6, 1e8])
def test_data_in_any_unit(tmp_path, scale):
    night, options = observed(tmp_path, "diagonal")
    night.observe(night.true * scale**0.5, scale).write().calibrate(**options)
    assert night.error() < 1.5 * night.best_error(MODES["diagonal"][1])


@pytest.mark.parametrize(
    ("options", "storage", "message"),
    [
        ({"mode": "faraday"}, {"correlations": ("RR", "RL", "LR", "LL")}, "circular feeds"),
        ({"mode": "rotation"}, {"correlations": ("XX", "YY")}, "needs all four"),
        ({"mode": "tec-delay"}, {}, "has 2 channels, and --mode tec-delay needs at least 3"),
        ({"mode": "tec", "algorithm": "joint"}, {}, "Leave out --algorithm joint"),
        ({"smooth": "3MHz", "interval": "auto"}, {}, "Leave out --interval auto"),
        ({"smooth_at": "150MHz"}, {}, "--smooth-at needs --smooth"),
        ({"smooth": "3MHz", "smooth_distance": "2"}, {}, "a length with its unit"),
        ({"smooth": "3"}, {}, "--smooth"),
        ({"smooth": "3MHz", "smooth_factor": "Brihgt=2"}, {}, "Bright"),
        ({"tie": "CS*"}, {}, r'table ANTENNA: no station is called "CS\*"'),
    ],
)
def test_what_cannot_be_solved_is_refused_before_writing(tmp_path, options, storage, message):
    night = Night(tmp_path, channels=2).observe(np.ones(1)).write(**storage)
    with pytest.raises(sagecal_cli.InputError, match=message):
        night.calibrate(**options)
    assert not night.solutions.exists()


def test_searches_of_many_directions_that_look_alike_do_not_drive_each_other_away(tmp_path):
    places = np.random.default_rng(1).uniform([116, 47], [124, 53], (60, 2))
    rows = "".join(
        f"s{k}, POINT, D{k}, {ra}deg, {dec}deg, {10 * (k + 1) ** -0.6}, 0, 0, 0\n"
        for k, (ra, dec) in enumerate(places)
    )
    array = {"station_count": 20, "diameter": 1500, "integration": "20s", "channel_count": 3}
    gains = {"gain_interval": 30, "gain_channels": 3, "gain_scatter": 0, "phase_scatter": 0.6}
    obs = observe(tmp_path / "crowded", rows, **array | gains)
    obs.calibrate(mode="tec-phase", interval=30, sweeps=10, corrected_column="none")
    # Ten sweeps leave about 3% of the data. After searches that have diverged they leave 60%.
    assert rms(obs["RESIDUAL_DATA"]) < 0.06 * rms(obs["DATA"])
