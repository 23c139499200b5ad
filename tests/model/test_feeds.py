"""The parallactic angle, beside codex-africanus."""

import numpy as np
import pytest

import sagecal_cli
from tests.model.beams.dishes import Dishes, misfit, put
from tests.observations import NOISE_JY, rms

FEEDS = pytest.mark.parametrize("feed", ["linear", "circular"])


@pytest.fixture
def dishes(tmp_path):
    return Dishes(tmp_path / "dishes")


@FEEDS
def test_feeds_turn_as_in_africanus(tmp_path, feed):
    pytest.importorskip("africanus")
    dishes = Dishes(tmp_path / "dishes", feed)
    feeds = dishes.africanus_feeds()
    # We leave out aberration, of 1e-4 radians.
    assert misfit(dishes.predict(parallactic_angle="on"), dishes.through(feeds)) < 1e-4
    only_polarised = np.stack(np.broadcast_arrays(np.eye(2), feeds, feeds, np.eye(2)))
    assert misfit(dishes.predict(), dishes.through(only_polarised)) < 1e-4
    assert "feeds-turned" in dishes.codes


def test_each_station_has_its_own_mount_and_receptor(dishes):
    pytest.importorskip("africanus")
    dishes.receptor_rad = np.linspace(-1, 1, 5)
    put(
        dishes.ms,
        "FEED",
        RECEPTOR_ANGLE=[np.array([a, a + np.pi / 2]) for a in dishes.receptor_rad],
    )
    put(dishes.ms, "ANTENNA", MOUNT=["alt-az"] * 4 + ["EQUATORIAL"])
    feeds = dishes.africanus_feeds()
    feeds[:, 4] = [[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]]
    assert misfit(dishes.predict(parallactic_angle="on"), dishes.through(feeds)) < 1e-4


def test_a_column_is_turned_only_on_request(dishes):
    dishes.predict(parallactic_angle="off", output_column="SKY")
    turned = dishes.predict(parallactic_angle="on")
    column = {"sky": None, "smearing": None, "model_column": "SKY"}
    assert misfit(dishes.predict(**column), dishes.obs["SKY"]) < 1e-6
    assert misfit(dishes.predict(parallactic_angle="on", **column), turned) < 1e-6


def test_nothing_turns_if_it_is_turned_off_or_the_array_is_fixed(dishes):
    plain = dishes.through(np.eye(2))
    assert misfit(dishes.predict(parallactic_angle="off"), plain) < 1e-5
    put(dishes.ms, "OBSERVATION", TELESCOPE_NAME="MWA")
    assert misfit(dishes.predict(), plain) < 1e-5
    assert "feeds-turned" not in dishes.codes
    put(dishes.ms, "ANTENNA", MOUNT="X-Y")
    put(dishes.ms, "FEED", RECEPTOR_ANGLE=np.zeros(2))
    assert misfit(dishes.predict(parallactic_angle="on"), plain) < 1e-5
    assert "option-unused" in dishes.codes


def test_a_bad_receptor_angle_is_refused_only_if_it_is_needed(dishes):
    put(dishes.ms, "FEED", RECEPTOR_ANGLE=np.full(2, np.nan))
    assert np.isfinite(dishes.predict(only="Plain")).all()
    with pytest.raises(sagecal_cli.InputError, match="table FEED: a RECEPTOR_ANGLE"):
        dishes.predict()


@FEEDS
def test_a_polarised_source_fits_to_the_noise_over_six_hours(tmp_path, feed):
    pytest.importorskip("africanus")
    source = [("s", "S", 0.2, 0.1, (20, 3.2, 2.4, 0))]
    times = {"duration": 24, "integration": "15min", "station_count": 8}
    dishes, random = Dishes(tmp_path / "dishes", feed, source, **times), np.random.default_rng(0)
    gains = random.uniform(0.8, 1.2, (8, 2)) * np.exp(1j * random.uniform(-1, 1, (8, 2)))
    true = dishes.through(gains[:, None, :, None] * dishes.africanus_feeds())
    noise = random.normal(scale=NOISE_JY, size=(*true.shape, 2)) @ [1, 1j]
    dishes.obs["DATA"] = true + noise

    def left(**options):
        dishes.obs.calibrate(mode="diagonal", interval="all", smearing="none", **options)
        return rms(dishes.obs["RESIDUAL_DATA"]) / rms(noise)

    assert 0.99 < left() < 1.005  # 31 unknowns take 0.1% of the noise.
    assert left(parallactic_angle="off", solutions=tmp_path / "off.h5") > 5
    dishes.predict(solutions=tmp_path / "off.h5")
    assert "other-model" in dishes.codes
