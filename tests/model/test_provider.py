import dataclasses
import tracemalloc

import numpy as np
import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.kernels.predict import SampleLayout
from sagecal_cli.kernels.runtime import set_threads, thread_count
from sagecal_cli.model import catalogue
from sagecal_cli.model.provider import provider_for
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.sky.model import Sky, Sources
from tests.model.reference import (
    CENTRE_RAD,
    FLOAT32,
    each_source,
    error,
    matrices,
    observe,
    predicted,
    random_sources,
    sky_of,
    some_rows,
)

CHANNELS = {
    "one": [1.5e8],
    "many": 1.2e8 + 1e5 * np.arange(300),
    "wide runs": 1.2e8 + 3.1e5 * np.arange(33),
    "an octave": 1.2e8 + 8e6 * np.arange(16),
    "repeated": 1.2e8 + 1e5 * np.array([0, 0, 0, 1, 2, 2]),
    "uneven": 1.2e8 + 1e5 * np.array([0, 1, 2, 3.001, 4, 9, 11, 13, 13.5]),
    "slowly bending": 1.2e8 + 1e5 * np.arange(20) + 0.5 * np.arange(20) ** 2,
}
GROUPS = [0, 1, 2, 3, 11], [4, 5, 7], [8, 6, 9]


def coherency(sky, observation, sampling):
    return provider_for(sky, observation, ModelSettings()).predict(sampling)


@pytest.mark.parametrize("smearing", ["none", "channel", "both"])
@pytest.mark.parametrize("channels", CHANNELS)
def test_each_direction_is_the_sum_of_its_sources(channels, smearing):
    observation, sampling = observe(CHANNELS[channels])
    sources = random_sources()
    each = each_source(sources, sampling, smearing)
    expected = np.array([each[group].sum(axis=0) for group in GROUPS])
    actual = predicted(sky_of(sources, *GROUPS), observation, sampling, smearing)
    assert error(actual, expected) < FLOAT32


def test_channels_and_uvw_are_those_of_the_samples_not_of_the_observation():
    observation, sampling = observe()
    sampling = dataclasses.replace(
        sampling,
        uvw_m=np.random.default_rng(0).normal(size=sampling.uvw_m.shape) * 3e3,
        freq_hz=np.array([1.3e8, 1.4e8, 1.5e8]),
        width_hz=np.array([1e6, 1e6, 3e6]),
    )
    sources = random_sources()
    actual = predicted(sky_of(sources), observation, sampling)[0]
    assert error(actual, each_source(sources, sampling).sum(axis=0)) < FLOAT32


def test_phases_of_millions_of_turns_keep_their_accuracy():
    observation, sampling = observe(1.4e9 + 1e6 * np.arange(8))
    sampling = dataclasses.replace(sampling, uvw_m=sampling.uvw_m * 2e3)
    sources = random_sources(spread_rad=0.2).take(slice(0, 1))
    actual = predicted(sky_of(sources), observation, sampling, "none")
    assert error(actual, each_source(sources, sampling, "none")) < FLOAT32


def test_a_direction_has_only_the_terms_that_its_sources_need():
    observation, _ = observe()
    stokes_jy = [[1, 0, 0, 0], [1, 0, 0, 0.1], [1, 0.2, 0, 0]]
    sky = sky_of(Sources.of(list("abc"), *CENTRE_RAD, stokes_jy=stokes_jy), [0], [0, 1], [1, 2])
    terms = provider_for(sky, observation, ModelSettings()).terms
    assert terms.direction.tolist() == [0, 1, 1, 2, 2, 2]
    assert terms.pauli.tolist() == [0, 0, 3, 0, 1, 3]


def test_a_spectrum_that_overflows_is_refused_by_name():
    sources = Sources.of(
        ["a", "b"], *CENTRE_RAD, stokes_jy=1, ref_freq_hz=[1.5e8, 150], spectral_terms=[-1, 0, 0.5]
    )
    with pytest.raises(InputError, match=r'(?s)"b".* 150 MHz.* 150 Hz'):
        provider_for(sky_of(sources), observe()[0], ModelSettings())


def test_circular_feeds_see_v_in_the_parallel_hands():
    observation, sampling = observe()
    observation = dataclasses.replace(observation, feed="circular")
    sky = sky_of(Sources.of("a", *CENTRE_RAD, stokes_jy=[10, 1, 2, 3]))
    assert np.allclose(predicted(sky, observation, sampling), [[13, 1 + 2j], [1 - 2j, 7]])


@pytest.mark.parametrize("has_sky", [False, True])
def test_model_columns_follow_the_sky_unchanged(has_sky):
    observation, sampling = observe()
    sky = sky_of(random_sources()) if has_sky else Sky(random_sources(0), ())
    models = np.random.default_rng(0).normal(size=(2, *sampling.shape, 8)).astype("f4").view("c8")
    provider = provider_for(sky, observation, ModelSettings(model_column=("A", "B")))
    result = matrices(provider.predict(sampling, tuple(models)), provider.terms)
    assert len(result) == 2 + has_sky
    assert error(result[-2:].reshape(models.shape), models) < 2e-7  # one rounding


def test_all_of_the_result_is_overwritten_and_nothing_beyond_it_is_touched():
    observation, sampling = observe()
    sources, groups = random_sources(), [GROUPS[0], np.zeros(0, int), GROUPS[1]]
    expected = coherency(sky_of(sources, *groups), observation, sampling)
    buffer = np.full(expected.size + 99, np.nan, np.float32)
    layout = SampleLayout(sampling, "channel", len(observation.stations))
    provider = catalogue.CatalogueProvider(sources, groups, observation, None, None)
    provider.fill(layout, (), buffer[:-99].reshape(expected.shape))
    assert np.array_equal(buffer[:-99], expected.ravel())
    assert np.isnan(buffer[-99:]).all()


@pytest.mark.parametrize("rows", [slice(0, 0), slice(40, 41), slice(3, 67), slice(1, None, 2)])
def test_a_row_does_not_depend_on_the_rows_beside_it(rows):
    observation, sampling = observe(slots=12, step_s=7200)
    sky = sky_of(random_sources(spread_rad=0.7), *GROUPS)
    whole = coherency(sky, observation, sampling)
    assert np.array_equal(coherency(sky, observation, some_rows(sampling, rows)), whole[..., rows])


def test_threads_and_portions_do_not_change_the_result(monkeypatch):
    observation, sampling = observe(slots=300)
    sky = sky_of(random_sources(), *GROUPS)
    expected, before = coherency(sky, observation, sampling), thread_count()
    monkeypatch.setattr(catalogue, "PORTION_BYTES", 2000)
    set_threads(3)
    try:
        assert np.array_equal(coherency(sky, observation, sampling), expected)
    finally:
        set_threads(before)


@pytest.mark.parametrize("tolerance", [0, 1e-4])
def test_many_sources_stay_within_the_stated_memory(tolerance):
    observation, sampling = observe(CHANNELS["many"][:64], slots=1)
    settings = ModelSettings(sky_tolerance=tolerance)
    provider = provider_for(sky_of(random_sources(30_000)), observation, settings)
    provider.predict(some_rows(sampling, slice(0, 1)))  # Compiling takes memory too.
    tracemalloc.start()
    try:
        provider.predict(sampling)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    every_spectrum = 30_000 * 64 * 4 * 8
    stated = provider.memory_bytes(*sampling.shape)
    assert peak < min(stated, every_spectrum / 2)
    # The series of a large sky are kept between calls, and count too.
    assert stated - provider.held_bytes * bool(tolerance) < every_spectrum * (
        0.7 if tolerance else 0.5
    )
