"""A beam's Jones matrices, as known gains on each clump of neighbouring sources.

The response of LOFAR's element changes by about a per cent over a degree, and costs far more than a
source does. So it is evaluated once for each clump, while the array factor is evaluated for each
source. Other beams that differ between the stations have a clump for each source.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.observation import Feed, Observation
from sagecal_cli.kernels.predict import SampleLayout
from sagecal_cli.model.beams.beam import Beam
from sagecal_cli.model.catalogue import CatalogueProvider, Horizon
from sagecal_cli.model.known_gains import WithKnownGains
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.sky.model import Sources

_CLUMP_RADIUS_RAD = np.radians(1.0)
_TO_CIRCULAR = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)

#: A unit vector, and the indices of the sources that get the beam towards it.
Clump = tuple[np.ndarray, np.ndarray]
#: From a unit vector, times and frequencies to (time, chan, ant, 2, 2), for the data's feeds.
JonesTowards = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def through_element(
    sources: Sources,
    members: np.ndarray,
    observation: Observation,
    horizon: Horizon | None,
    beam: Beam,
) -> WithKnownGains:
    """Return the provider of one direction, whose sources ``members`` are seen through ``beam``."""
    jones = partial(_element, beam, observation.feed)
    return in_clumps(sources, _find_clumps(sources, members), observation, horizon, beam, jones)


def in_clumps(
    sources: Sources,
    clumps: Iterable[Clump],
    observation: Observation,
    horizon: Horizon | None,
    beam: Beam,
    jones: JonesTowards,
) -> WithKnownGains:
    """Return the provider of one direction, with ``jones`` and the array factor of ``beam``."""
    parts = [
        (
            CatalogueProvider(sources, [members], observation, horizon, beam),
            partial(_gains, jones, centre),
        )
        for centre, members in clumps
    ]
    return WithKnownGains(parts, observation)


def _find_clumps(sources: Sources, members: np.ndarray) -> list[Clump]:
    """Return the flux-weighted centre and the members of each clump, brightest source first."""
    direction = unit_vectors(sources.ra_rad[members], sources.dec_rad[members])
    weight = np.abs(sources.stokes_jy[members, 0]) + 1e-30
    left = np.argsort(-weight, kind="stable")
    clumps = []
    while len(left):
        is_near = direction[left] @ direction[left[0]] >= np.cos(_CLUMP_RADIUS_RAD)
        is_near[0] = True
        near, left = left[is_near], left[~is_near]
        centre = weight[near] @ direction[near]
        clumps.append((centre / np.linalg.norm(centre), members[near]))
    return clumps


def _element(
    beam: Beam, feed: Feed, centre: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray
) -> np.ndarray:
    jones = beam.element(centre, time_s, freq_hz)
    return _TO_CIRCULAR @ jones @ _TO_CIRCULAR.conj().T if feed == "circular" else jones


def _gains(jones_towards: JonesTowards, centre: np.ndarray, layout: SampleLayout) -> ChunkGains:
    freq_hz = layout.sampling.freq_hz
    jones = jones_towards(centre, layout.slot_time_s, freq_hz)
    return ChunkGains(jones[:, :, :, None], layout.slot, np.arange(len(freq_hz), dtype=np.int32))
