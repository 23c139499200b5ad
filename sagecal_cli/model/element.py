"""The element beam's part in prediction: E_p C E_q^H for each clump of neighbouring sources.

An element's response changes by about a per cent over a degree, and costs far more than a source
does. So it is evaluated once for each clump, while the array factor is evaluated for each source.
"""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.beams.beam import Beam
from sagecal_cli.core.chunk import Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.observation import Feed
from sagecal_cli.gains.corrupt import add_model, write_as_terms
from sagecal_cli.model.layout import Layout
from sagecal_cli.model.source_sum import SourceSum
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.sky.model import Sources

#: One direction's visibilities.
BYTES_PER_SAMPLE = 32
_CLUMP_RADIUS_RAD = np.radians(1.0)
_TO_CIRCULAR = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)


@dataclass(frozen=True, eq=False)
class Clump:
    """Sources that share the element response towards the unit vector ``centre``."""

    centre: np.ndarray
    sources: SourceSum


def find_clumps(sources: Sources, members: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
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


def fill_through_element(
    clumps: list[Clump], beam: Beam, feed: Feed, layout: Layout, out: np.ndarray
) -> None:
    """Write one direction's four terms to float32 (4, 2, chan, row)."""
    sampling = layout.sampling
    vis = np.zeros((*sampling.shape, 4), np.complex64)
    every_channel = np.arange(sampling.shape[1], dtype=np.int32)
    for clump in clumps:
        (pauli,) = clump.sources.pauli
        coherency = out[: len(pauli)]
        clump.sources.fill(layout, coherency)
        jones = beam.element(clump.centre, layout.slot_time_s, sampling.freq_hz)
        if feed == "circular":
            jones = _TO_CIRCULAR @ jones @ _TO_CIRCULAR.conj().T
        gains = ChunkGains(jones[:, :, :, None], layout.slot, every_channel)
        terms = Terms(np.zeros(len(pauli), np.int32), pauli)
        add_model(vis, sampling, coherency, terms, gains, np.ones(1), out=vis)
    write_as_terms(vis, sampling, out)
