"""Small observations, and the measurement equation in plain float64 NumPy to compare with."""

import dataclasses

import numpy as np

from sagecal_cli.core.chunk import PAULI, Sampling, Stations
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S, Observation
from sagecal_cli.model.provider import provider_for
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.sky.coordinates import station_uvw_m, to_lmn
from sagecal_cli.sky.model import Direction, Shape, Sky, Sources, stokes_at

CENTRE_RAD = (2.15, 0.84)
SITE_M = np.array([3826577.0, 461023.0, 5064893.0])
START_S = 58849.875 * 86400
#: Of the peak: a phasor is turned up to 15 times in float32, with an error of 1e-7 each time.
FLOAT32 = 2e-6


def observation_of(sampling, position_m, centre_rad=CENTRE_RAD, feed="linear"):
    names = tuple(f"ST{index}" for index in range(len(position_m)))
    return Observation(
        field_id=0,
        field_name="field",
        spw_id=0,
        stations=Stations(names, position_m),
        phase_centre_rad=tuple(centre_rad),
        freq_hz=sampling.freq_hz,
        width_hz=sampling.width_hz,
        feed=feed,
        correlations=(True,) * 4,
        slot_time_s=np.unique(sampling.time_s),
        slot_s=float(sampling.exposure_s[0]),
        row_count=len(sampling.time_s),
    )


def observe(freq_hz=(1.5e8, 1.51e8, 1.52e8), slots=7, step_s=30.0, size_m=2e3, centre=CENTRE_RAD):
    """Return an observation with five stations, and all its samples."""
    rng = np.random.default_rng(1)
    position_m = SITE_M + size_m * rng.normal(size=(5, 3))
    position_m *= np.linalg.norm(SITE_M) / np.linalg.norm(position_m, axis=1, keepdims=True)
    time_s = START_S + step_s * np.arange(slots)
    ant1, ant2 = (np.repeat(ant, slots).astype(np.int32) for ant in np.triu_indices(5))
    slot = np.arange(len(ant1)) % slots
    uvw_m = station_uvw_m(position_m, centre, time_s)
    sampling = Sampling(
        ant1,
        ant2,
        time_s[slot],
        rng.uniform(20, 60, len(slot)),
        uvw_m[slot, ant2] - uvw_m[slot, ant1],
        np.array(freq_hz, float),
        np.full(len(freq_hz), 1e6),
    )
    return observation_of(sampling, position_m, centre), sampling


def some_rows(sampling, rows):
    names = ("ant1", "ant2", "time_s", "exposure_s", "uvw_m")
    return dataclasses.replace(sampling, **{name: getattr(sampling, name)[rows] for name in names})


def sky_of(sources, *groups):
    groups = groups or [range(len(sources))]
    return Sky(sources, tuple(Direction(f"D{k}", 0, 0, np.array(g)) for k, g in enumerate(groups)))


def random_sources(count=12, spread_rad=0.05):
    """Points and Gaussians with sloped spectra, of which every third is polarised."""
    rng = np.random.default_rng(2)
    stokes_jy = rng.uniform(-1, 1, (count, 4)) * (np.arange(count) % 3 == 0)[:, None]
    stokes_jy[:, 0] = rng.uniform(2, 5, count)
    return Sources.of(
        [f"S{index}" for index in range(count)],
        *(CENTRE_RAD + spread_rad * rng.uniform(-1, 1, (count, 2))).T,
        stokes_jy=stokes_jy,
        ref_freq_hz=1.4e8,
        spectral_terms=rng.normal(size=(count, 2)),
        shape=np.arange(count) % 2 * Shape.GAUSSIAN,
        major_rad=rng.uniform(3e-4, 1e-3, count),
        minor_rad=rng.uniform(1e-4, 3e-4, count),
        orientation_rad=rng.uniform(0, np.pi, count),
    )


def matrices(coherency, terms):
    """Return coherencies as complex (dir, row, chan, 2, 2)."""
    member = terms.direction[:, None] == np.arange(terms.direction_count)
    values = coherency[:, 0].astype(float) + 1j * coherency[:, 1]
    return np.einsum("tk,tcr,tij->krcij", member, values, PAULI[terms.pauli])


def predicted(sky, observation, sampling, smearing="channel", **keywords):
    provider = provider_for(sky, observation, ModelSettings(smearing=smearing), **keywords)
    return matrices(provider.predict(sampling), provider.terms)


def each_source(sources, sampling, smearing="channel", centre_rad=CENTRE_RAD):
    """Return (source, row, chan, 2, 2) for points and Gaussians, linear feeds and no horizon."""
    offset = to_lmn(sources.ra_rad, sources.dec_rad, centre_rad) - [0, 0, 1]
    uvw_s, freq_hz = sampling.uvw_m / SPEED_OF_LIGHT_M_S, sampling.freq_hz
    delay_s = (offset @ uvw_s.T)[..., None]
    value = np.exp(2j * np.pi * freq_hz * delay_s)
    if smearing != "none":
        value *= np.sinc(delay_s * sampling.width_hz)
    if smearing == "both":
        pole = [0, np.cos(centre_rad[1]), np.sin(centre_rad[1])]
        drift_s = offset @ np.cross(uvw_s, pole).T * sampling.exposure_s * 2 * np.pi / 86164.0905
        value *= np.sinc(drift_s[..., None] * freq_hz)
    u, v, angle = uvw_s[:, 0], uvw_s[:, 1], sources.orientation_rad[:, None]
    along = sources.major_rad[:, None] * (u * np.sin(angle) + v * np.cos(angle))
    across = sources.minor_rad[:, None] * (u * np.cos(angle) - v * np.sin(angle))
    extent = (along**2 + across**2) * (sources.shape == Shape.GAUSSIAN)[:, None]
    value *= np.exp(-(np.pi**2) / (4 * np.log(2)) * extent[..., None] * freq_hz**2)
    i, q, u, v = np.moveaxis(stokes_at(sources, freq_hz), -1, 0)
    return np.einsum("src,ijsc->srcij", value, np.array([[i + q, u + 1j * v], [u - 1j * v, i - q]]))


def error(actual, expected):
    """Return the largest difference, as a share of the peak."""
    assert actual.shape == expected.shape
    return np.abs(actual - expected).max() / np.abs(expected).max()


def golden_sampling(data):
    """Return the samples of a file of golden vectors. Prediction takes rows in any order."""
    return Sampling(
        data["antenna1"],
        data["antenna2"],
        data["time"],
        np.full(len(data["time"]), data["interval"]),
        data["uvw"],
        data["freqs"],
        data["widths"],
    )
