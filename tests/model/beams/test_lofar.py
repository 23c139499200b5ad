import dataclasses
import importlib.util
import pickle

import numpy as np
import pytest

from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.model.beams.array_factor import AntennaField
from sagecal_cli.model.beams.lofar import LofarBeam, Pointing
from sagecal_cli.model.provider import provider_for
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.sky.coordinates import celestial_to_itrf, horizon_axes, unit_vectors
from sagecal_cli.sky.model import Sources
from tests.model.reference import (
    CENTRE_RAD,
    FLOAT32,
    each_source,
    error,
    observe,
    predicted,
    random_sources,
    sky_of,
)

needs_everybeam = pytest.mark.skipif(
    not importlib.util.find_spec("everybeam"), reason="everybeam is not installed"
)
POINTING = Pointing(CENTRE_RAD, (2.1, 0.8))
OBSERVATION, SAMPLING = observe()
TIME_S, FREQ_HZ = OBSERVATION.slot_time_s, SAMPLING.freq_hz


def make_stations():
    """Station 1 has two fields, station 2 no tiles, and station 3 no working element."""
    rng = np.random.default_rng(0)

    def field(station, elements, dipoles):
        position_m = OBSERVATION.stations.position_m[station]
        offsets_m = 15 * rng.normal(size=(elements, 3)), 2 * rng.normal(size=(dipoles, 3))
        return AntennaField(station, position_m, horizon_axes(position_m), *offsets_m)

    sizes = [[(24, 16)], [(20, 16), (9, 16)], [(48, 0)], [(0, 16)], [(5, 4)]]
    return [[field(station, *size) for size in own] for station, own in enumerate(sizes)]


STATIONS = make_stations()


def make_beam(mode, pointing=POINTING):
    return LofarBeam(STATIONS, pointing, mode, TIME_S[-1])


def plain_array_factor(direction):
    """Return (time, chan, station) from the formula."""

    def phasors(offset_m, towards_rad):
        difference = celestial_to_itrf(TIME_S) @ (direction - unit_vectors(*towards_rad))
        delay_s = difference @ offset_m.T / SPEED_OF_LIGHT_M_S
        return np.exp(2j * np.pi * FREQ_HZ[:, None] * delay_s[:, None])

    factor = np.zeros((len(TIME_S), len(FREQ_HZ), len(STATIONS)), complex)
    for index, fields in enumerate(STATIONS):
        for field in fields:
            count = len(fields) * max(len(field.element_m), 1)
            tile = phasors(field.tile_m, POINTING.tile_rad).mean(-1) if len(field.tile_m) else 1
            factor[..., index] += tile * phasors(field.element_m, CENTRE_RAD).sum(-1) / count
    return factor


def through(jones, vis):
    """Return J_p·vis·J_q^H for jones (time, chan, station, 2, 2)."""
    slot = np.searchsorted(TIME_S, SAMPLING.time_s)
    p, q = jones[slot, :, SAMPLING.ant1], jones[slot, :, SAMPLING.ant2]
    return p @ vis @ q.conj().swapaxes(-1, -2)


@pytest.mark.parametrize(
    ("mode", "spread_rad", "tolerance"),
    [
        ("array", 0.05, FLOAT32),
        pytest.param("element", 0.2, FLOAT32, marks=needs_everybeam),
        pytest.param("full", 0.2, FLOAT32, marks=needs_everybeam),
        # Sources within a degree share the element response of their centroid.
        pytest.param("full", 0.01, 0.01, marks=needs_everybeam),
    ],
)
def test_each_source_is_seen_through_its_own_beam(mode, spread_rad, tolerance):
    sources, beam, expected = random_sources(6, spread_rad), make_beam(mode), 0
    directions = unit_vectors(sources.ra_rad, sources.dec_rad)
    for direction, vis in zip(directions, each_source(sources, SAMPLING), strict=True):
        jones = np.eye(2) if mode == "array" else beam.element(direction, TIME_S, FREQ_HZ)
        if mode != "element":
            jones = jones * plain_array_factor(direction)[..., None, None]
        expected += through(jones, vis)
    actual = predicted(sky_of(sources, [0, 1, 2, 3], [4, 5]), OBSERVATION, SAMPLING, beam=beam)
    assert error(actual.sum(axis=0), expected) < tolerance


@pytest.mark.parametrize(
    ("mode", "applied", "left"),
    [
        ("array", "array", None),
        ("array", "full", None),
        ("array", "element", "array"),
        pytest.param("full", "full", None, marks=needs_everybeam),
        pytest.param("element", "full", None, marks=needs_everybeam),
        pytest.param("full", "array", "element", marks=needs_everybeam),
        pytest.param("full", "element", "array", marks=needs_everybeam),
    ],
)
def test_towards_an_applied_beam_only_the_other_part_is_left(mode, applied, left):
    towards_rad = (2.16, 0.85)
    sky = sky_of(Sources.of("a", *towards_rad, stokes_jy=[5, 1, 2, 0.5]))
    pointing = dataclasses.replace(POINTING, applied_mode=applied, applied_rad=towards_rad)
    actual = predicted(sky, OBSERVATION, SAMPLING, beam=make_beam(mode, pointing))[0]
    expected = predicted(sky, OBSERVATION, SAMPLING, beam=left and make_beam(left))[0]
    working = (SAMPLING.ant1 != 3) & (SAMPLING.ant2 != 3)
    assert np.isfinite(actual).all()
    assert error(actual[working], expected[working]) < FLOAT32


@needs_everybeam
def test_circular_feeds_are_the_linear_dipoles_converted_afterwards():
    sky, beam = sky_of(random_sources(4)), make_beam("full")
    circular = dataclasses.replace(OBSERVATION, feed="circular")
    convert = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)
    expected = convert @ predicted(sky, OBSERVATION, SAMPLING, beam=beam) @ convert.conj().T
    assert error(predicted(sky, circular, SAMPLING, beam=beam), expected) < FLOAT32


@pytest.mark.parametrize("mode", ["array", pytest.param("full", marks=needs_everybeam)])
def test_a_provider_with_a_beam_pickles_and_predicts_the_same(mode):
    sky, settings = sky_of(random_sources(), [0, 1, 2], [3, 4]), ModelSettings(model_column=("A",))
    beam = make_beam(
        mode, dataclasses.replace(POINTING, applied_mode="full", applied_rad=CENTRE_RAD)
    )
    provider = provider_for(sky, OBSERVATION, settings, beam=beam)
    models = [np.ones((*SAMPLING.shape, 4), np.complex64)]
    expected = provider.predict(SAMPLING, models)
    assert np.array_equal(pickle.loads(pickle.dumps(provider)).predict(SAMPLING, models), expected)
