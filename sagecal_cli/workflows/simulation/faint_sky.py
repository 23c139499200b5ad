"""Faint sources that the catalogue does not list.

Each has the gains of the nearest direction, and the attenuation of its own elevation.
"""

import dataclasses

import numpy as np

from sagecal_cli.core.chunk import Sampling, Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.corrupt import add_model
from sagecal_cli.model.provider import provider_for
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.simulate import DisturbanceSettings
from sagecal_cli.sky.coordinates import azimuth_elevation, local_axes, separation_rad, unit_vectors
from sagecal_cli.sky.model import Sky, Sources, directions_from_labels
from sagecal_cli.workflows.simulation.gain_tracks import dipole_response
from sagecal_cli.workflows.simulation.streams import Stream


def faint_sources(
    sky: Sky,
    centre_rad: tuple[float, float],
    settings: DisturbanceSettings,
    seed: int,
    dipole: bool,
) -> Sources:
    """Return flat, unpolarised points spread evenly over a cap, with counts N(>S) ∝ S^−1.5."""
    sources = sky.sources
    flux_jy = settings.faint_flux
    if flux_jy is None:
        totals_jy = [np.abs(sources.stokes_jy[item.sources, 0]).sum() for item in sky.directions]
        flux_jy = 0.01 * float(np.median(totals_jy))
    if settings.faint_radius is not None:
        radius_rad = np.radians(settings.faint_radius)
    elif dipole:
        radius_rad = np.pi
    else:
        reach_rad = separation_rad(sources.ra_rad, sources.dec_rad, *centre_rad).max()
        radius_rad = max(reach_rad, np.radians(1))

    area, turns, rank = Stream.FAINT_SKY.generator(seed).random((settings.faint_count, 3)).T
    offset_rad = 2 * np.arcsin(np.sqrt(area) * np.sin(radius_rad / 2))
    across = np.sin(offset_rad) * np.exp(2j * np.pi * turns)
    lmn = np.column_stack([across.real, across.imag, np.cos(offset_rad)])
    x, y, z = (lmn @ local_axes(*centre_rad)).T
    stokes_jy = np.outer(flux_jy * (1 + rank * (10**1.5 - 1)) ** (-2 / 3), [1, 0, 0, 0])
    names = [f"faint{index}" for index in range(settings.faint_count)]
    ra_rad, dec_rad = np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))
    return Sources.of(names, ra_rad, dec_rad, stokes_jy=stokes_jy)


class FaintSky:
    """Predicts faint sources through the gains of the catalogue's directions."""

    def __init__(
        self,
        sources: Sources,
        sky: Sky,
        observation: Observation,
        model: ModelSettings,
        dipole: bool,
    ) -> None:
        centres = np.array([unit_vectors(item.ra_rad, item.dec_rad) for item in sky.directions])
        host = np.argmax(unit_vectors(sources.ra_rad, sources.dec_rad) @ centres.T, axis=1)
        order = np.argsort(host, kind="stable")
        self._sources, host = sources.take(order), host[order]
        self._hosts, self._starts = np.unique(host, return_index=True)
        self._position_m = observation.stations.position_m
        self._dipole = dipole
        # To be attenuated, the sources are predicted one by one and summed afterwards.
        labels = np.arange(len(host)) if dipole else host
        names = [str(label) for label in range(labels.max() + 1)]
        directions = directions_from_labels(self._sources, labels, names)
        self._predictor = provider_for(Sky(self._sources, directions), observation, model)
        self.term_count = len(directions)

    def predict(self, sampling: Sampling, gains: ChunkGains) -> np.ndarray:
        """Return the visibilities. ``gains`` are those of all directions, unattenuated."""
        coherency = self._predictor.predict(sampling)
        if self._dipole:
            time_s, slot = np.unique(sampling.time_s, return_inverse=True)
            ra_rad, dec_rad = self._sources.ra_rad, self._sources.dec_rad
            _, elevation_rad = azimuth_elevation(ra_rad, dec_rad, time_s, self._position_m)
            power = (dipole_response(elevation_rad.T) ** 2).astype(np.float32)
            coherency *= power[:, None, None, slot]
            groups = np.split(coherency, self._starts[1:])
            coherency = np.stack([group.sum(axis=0) for group in groups])
        count = len(self._hosts)
        terms = Terms(np.arange(count, dtype=np.int32), np.zeros(count, np.int32))
        hosted = dataclasses.replace(gains, jones=gains.jones.take(self._hosts, axis=3))
        return add_model(None, sampling, coherency, terms, hosted, np.ones(count))
