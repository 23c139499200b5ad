"""The series for large catalogues keeps within its tolerance of the float64 sum."""

import dataclasses
import pickle

import numpy as np
import pytest

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.kernels.runtime import set_threads, thread_count
from sagecal_cli.model import provider as choice
from sagecal_cli.model.catalogue import CatalogueProvider
from sagecal_cli.model.large_sky import provider as large
from sagecal_cli.model.provider import provider_for
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.sky.coordinates import station_uvw_m
from sagecal_cli.sky.model import Frame, Shape, Sources, Spectrum, stokes_at
from tests.model.reference import (
    CENTRE_RAD,
    FLOAT32,
    SITE_M,
    START_S,
    each_source,
    matrices,
    observation_of,
    sky_of,
)

DEFAULT = ModelSettings().sky_tolerance
CHANNELS = {
    "one": [1.5e8],
    "narrow": 1.5e8 + 2.4e4 * np.arange(8),
    "wide": 1.2e8 + 2e5 * np.arange(45),
    "uneven": 1.2e8 + 1e5 * np.array([0, 0, 1, 2, 3.001, 4, 9, 11, 13, 13.5, 300, 301]),
    "repeated": [1.5e8] * 10,
}


def observe(freq_hz=CHANNELS["narrow"], slots=9, stations=7):
    """Baselines from 50 m to 30 km, with autocorrelations."""
    rng = np.random.default_rng(5)
    position_m = SITE_M + np.geomspace(30, 2e4, stations)[:, None] * rng.normal(size=(stations, 3))
    position_m *= np.linalg.norm(SITE_M) / np.linalg.norm(position_m, axis=1, keepdims=True)
    time_s = START_S + 8.0 * np.arange(slots)
    ant1, ant2 = (np.repeat(ant, slots).astype(np.int32) for ant in np.triu_indices(stations))
    slot, uvw_m = np.arange(len(ant1)) % slots, station_uvw_m(position_m, CENTRE_RAD, time_s)
    rows = ant1, ant2, time_s[slot], np.full(len(slot), 8.0), uvw_m[slot, ant2] - uvw_m[slot, ant1]
    sampling = Sampling(*rows, np.array(freq_hz, float), np.full(len(freq_hz), 5e4))
    return observation_of(sampling, position_m), sampling


def components(count=45, spread_rad=3e-3, **changes):
    """As an imager lists them: some negative, a third Gaussians, with bent spectra."""
    rng = np.random.default_rng(6)
    stokes_jy = np.zeros((count, 4))
    stokes_jy[:, 0] = (rng.pareto(1.5, count) + 0.2) * np.where(rng.random(count) < 0.2, -1, 1)
    position_rad = np.add(CENTRE_RAD, [0.04, -0.02]) + spread_rad * rng.uniform(-1, 1, (count, 2))
    major_rad = 10 ** rng.uniform(-5, -3, count)
    fields = {
        "stokes_jy": stokes_jy,
        "ref_freq_hz": 1.4e8,
        "spectral_terms": rng.normal(size=(count, 2)) * [1, 3],
        "shape": (np.arange(count) % 3 == 0) * Shape.GAUSSIAN,
        "major_rad": major_rad,
        "minor_rad": major_rad * rng.uniform(0.3, 1, count),
        "orientation_rad": rng.uniform(0, np.pi, count),
    }
    return Sources.of([f"S{k}" for k in range(count)], *position_rad.T, **fields | changes)


@pytest.fixture
def exact_counts(monkeypatch):
    """Take the series for any sky, whatever it costs. The list has the exact sum's sources."""
    monkeypatch.setattr(choice, "LARGE_SKY", 1)
    monkeypatch.setattr("sagecal_cli.model.large_sky.costs._exact_cost", lambda *_: 1e9)
    counts, add = [], CatalogueProvider._add

    def counted(self, layout, members, *rest):
        counts.append(len(members))
        add(self, layout, members, *rest)

    monkeypatch.setattr(CatalogueProvider, "_add", counted)
    return counts


def predicted(sky, observation, sampling, **options):
    provider = provider_for(sky, observation, ModelSettings(**options))
    return matrices(provider.predict(sampling), provider.terms)


def share_of_flux(difference, sources, sampling):
    """Return the largest error in a Stokes parameter, over the flux in its channel."""
    (xx, xy), (yx, yy) = np.moveaxis(difference, (-2, -1), (0, 1))
    worst = abs(np.array([xx + yy, xx - yy, xy + yx, xy - yx])) / 2
    return (worst / abs(stokes_at(sources, sampling.freq_hz)).max(axis=2).sum(axis=0)).max()


def error(sources, observation, sampling, smearing="channel", tolerance=DEFAULT):
    options = {"smearing": smearing, "sky_tolerance": tolerance}
    (actual,) = predicted(sky_of(sources), observation, sampling, **options)
    expected = each_source(sources, sampling, smearing).sum(axis=0)
    return share_of_flux(actual - expected, sources, sampling)


def error_beside_exact(sky, observation, sampling):
    ours, exact = (predicted(sky, observation, sampling, sky_tolerance=t) for t in (DEFAULT, 0))
    assert np.array_equal(np.isnan(ours), np.isnan(exact))
    return share_of_flux(np.nan_to_num(ours - exact), sky.sources, sampling)


@pytest.mark.parametrize("smearing", ["none", "channel", "both"])
@pytest.mark.parametrize("channels", CHANNELS)
def test_the_error_is_within_the_default_tolerance(channels, smearing, exact_counts):
    assert error(components(), *observe(CHANNELS[channels]), smearing) < DEFAULT
    assert not exact_counts


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5, 1e-6])
@pytest.mark.parametrize(("channels", "slots"), [("narrow", 40), ("wide", 1)])
@pytest.mark.parametrize("shape", [Shape.POINT, Shape.GAUSSIAN])
def test_the_bound_holds_and_is_not_idle_with_all_flux_at_the_edge(
    shape, channels, slots, tolerance, exact_counts
):
    """Errors of many sources cancel, so one source at the rim is the worst case."""
    sources = components(40, shape=shape)
    sources.stokes_jy[np.argmax(abs(sources.ra_rad - sources.ra_rad.mean())), 0] = 1e6
    found = error(sources, *observe(CHANNELS[channels], slots, 5), "both", tolerance)
    assert tolerance / 300 < found < tolerance + FLOAT32
    assert not exact_counts


def test_polarised_sources_and_polynomial_spectra(exact_counts):
    sources = components(60, spectrum=Spectrum.POLYNOMIAL)
    sources.stokes_jy[::2, [1, 3]] = np.random.default_rng(0).uniform(-0.3, 0.3, (30, 2))
    assert error(sources, *observe(CHANNELS["wide"], slots=2)) < DEFAULT
    assert not exact_counts


def test_a_direction_larger_than_a_clump_and_sources_that_coincide(exact_counts):
    assert error(components(900), *observe(slots=1)) < DEFAULT
    assert error(components(spread_rad=0), *observe()) < DEFAULT
    assert not exact_counts


def test_gaussians_in_their_own_frames_are_resolved_out_no_sooner_than_they_vanish(exact_counts):
    sources = components(64, shape=Shape.GAUSSIAN, frame=Frame.SOURCE)
    sources.dec_rad[:] -= 0.3
    assert error_beside_exact(sky_of(sources), *observe()) < DEFAULT
    assert exact_counts == [64]  # Only for the comparison.


def test_other_shapes_and_small_or_setting_directions_get_the_exact_sum(exact_counts):
    sources = components(130)
    sources.shape[:4] = Shape.DISK
    sources.dec_rad[50:100] = np.linspace(-0.7, 0.2, 50)
    sky = sky_of(sources, range(50), range(50, 100), range(100, 110), np.zeros(0, int))
    assert error_beside_exact(sky, *observe()) < DEFAULT
    assert exact_counts[0] == exact_counts[1] - 46


@pytest.mark.parametrize("value", [0, np.nan, 1234.5])
@pytest.mark.parametrize("row", [12, 100])
def test_rows_whose_uvw_is_not_that_of_their_stations_are_exact(row, value, exact_counts):
    observation, sampling = observe()
    sampling.uvw_m[row] = value
    assert error_beside_exact(sky_of(components()), observation, sampling) < DEFAULT


def test_uvw_that_fits_no_stations_or_no_circle(exact_counts):
    observation, sampling = observe()
    noise_m = np.random.default_rng(0).normal(size=(9, 7, 3))
    slot = np.arange(len(sampling.ant1)) % 9
    shaken_m = sampling.uvw_m + noise_m[slot, sampling.ant2] - noise_m[slot, sampling.ant1]
    shaken = dataclasses.replace(sampling, uvw_m=shaken_m)
    assert error(components(), observation, shaken) < DEFAULT
    assert not exact_counts
    rounded = dataclasses.replace(sampling, uvw_m=sampling.uvw_m.round())
    assert error(components(), observation, rounded) < FLOAT32
    assert exact_counts == [45]


@pytest.mark.parametrize("case", ["missing", "gap", "shuffled", "repeated", "apart", "exposures"])
def test_irregular_rows(case, exact_counts):
    observation, sampling = observe(slots=24, stations=10)
    rng, every = np.random.default_rng(0), np.arange(len(sampling.ant1))
    rows = {
        "missing": every[rng.random(len(every)) < 0.95],
        "gap": every[abs(every % 24 - 11) > 4],
        "shuffled": rng.permutation(every),
        "repeated": every.repeat(2),
        "apart": every[sampling.ant1 % 2 == sampling.ant2 % 2],
    }.get(case, every)
    sampling.exposure_s[rng.random(len(every)) < 0.05 * (case == "exposures")] = 0
    assert error(components(), observation, sampling.of_rows(rows), "both") < DEFAULT
    assert not exact_counts


def test_threads_pickling_and_kept_series_do_not_change_the_result(exact_counts, monkeypatch):
    observation, sampling = observe(CHANNELS["wide"], slots=40)
    sky = sky_of(components(120), *np.arange(120).reshape(3, -1))
    provider = provider_for(sky, observation, ModelSettings())
    expected, before = provider.predict(sampling), thread_count()
    monkeypatch.setattr(large, "_TRACK_SEGMENTS_PER_CALL", 1)
    set_threads(3)
    try:
        assert np.array_equal(provider.predict(sampling), expected)
        assert np.array_equal(pickle.loads(pickle.dumps(provider)).predict(sampling), expected)
    finally:
        set_threads(before)


@pytest.mark.parametrize(
    ("count", "tolerance", "is_exact"),
    [(2000, DEFAULT, False), (2000, 0, True), (1999, DEFAULT, True)],
)
def test_only_a_large_sky_with_a_tolerance_takes_the_series(count, tolerance, is_exact):
    observation, sampling = observe(stations=12)
    sky = sky_of(components(count))
    actual, exact = (predicted(sky, observation, sampling, sky_tolerance=t) for t in (tolerance, 0))
    assert np.array_equal(actual, exact) == is_exact
    if is_exact:
        few = sampling.of_rows(np.arange(20, 25))
        expected = each_source(sky.sources, few).sum(axis=0)
        assert share_of_flux(actual[0, 20:25] - expected, sky.sources, few) < FLOAT32
