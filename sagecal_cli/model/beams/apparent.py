"""A catalogue through a beam whose Jones matrix E differs from one source to the next.

Where all stations have the same E, a source is simply another source, of brightness E B E^H, in
each time slot. So the sum over sources runs slot by slot, at the cost of a polarised sky. Where
they differ, each source is predicted alone and gets its own gains, which is many times slower.
"""

from collections.abc import Sequence

import numpy as np

from sagecal_cli.core.chunk import PAULI
from sagecal_cli.core.observation import Observation
from sagecal_cli.kernels.predict import SampleLayout
from sagecal_cli.model.beams.beam import Beam, JonesBeam, times
from sagecal_cli.model.beams.clumps import in_clumps
from sagecal_cli.model.catalogue import STOKES_OF_PAULI, CatalogueProvider, Horizon
from sagecal_cli.model.contract import Provider
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.sky.model import Sources, stokes_at


def through_jones(
    sources: Sources,
    groups: Sequence[np.ndarray],
    observation: Observation,
    horizon: Horizon | None,
    beam: Beam,
    jones: JonesBeam,
) -> Sequence[Provider]:
    """Return the providers of a direction for each of ``groups``. ``jones`` is part of ``beam``."""
    if jones.is_shared:
        return [ApparentProvider(sources, groups, observation, horizon, beam, jones)]
    direction = unit_vectors(sources.ra_rad, sources.dec_rad)
    alone = (zip(direction[group], group[:, None], strict=True) for group in groups)
    return [in_clumps(sources, each, observation, horizon, beam, jones.towards) for each in alone]


class ApparentProvider(CatalogueProvider):
    """Directions of four terms each, as stations that share one beam see them."""

    # The matrices of a source, and what a beam needs to make them.
    BYTES_PER_CHANNEL = 640

    def __init__(
        self,
        sources: Sources,
        groups: Sequence[np.ndarray],
        observation: Observation,
        horizon: Horizon | None,
        beam: Beam,
        jones: JonesBeam,
    ) -> None:
        super().__init__(sources, groups, observation, horizon, beam)
        self._jones_beam = jones
        self._pauli_of_stokes = PAULI[np.argsort(STOKES_OF_PAULI[observation.feed])].reshape(4, 4)
        self.held_bytes += jones.held_bytes

    def _stokes_present(self, sources: Sources) -> np.ndarray:
        return np.ones((len(sources), 4), bool)

    def _stokes_jy(self, sources: Sources, layout: SampleLayout) -> np.ndarray:
        freq_hz, (time_s,) = layout.channels.freq_hz, layout.slot_time_s
        direction = unit_vectors(sources.ra_rad, sources.dec_rad)
        jones = self._jones_beam.jones(direction, time_s, freq_hz)[:, :, 0]
        brightness = (stokes_at(sources, freq_hz) @ self._pauli_of_stokes).reshape(jones.shape)
        apparent = times(times(jones, brightness), jones.conj().swapaxes(-1, -2))
        return (apparent.reshape(*jones.shape[:2], 4) @ self._pauli_of_stokes.conj().T).real / 2

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        order = np.argsort(layout.slot, kind="stable")
        for rows in np.split(order, np.cumsum(np.bincount(layout.slot))[:-1]):
            sampling = layout.sampling.of_rows(rows)
            part = np.empty((*out.shape[:3], len(rows)), np.float32)
            super().fill(SampleLayout(sampling, layout.smearing, layout.station_count), (), part)
            out[..., rows] = part

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        count = len(self._observation.stations)
        slot_bytes = 8 * len(self.terms) * chan_count * min(row_count, count * (count + 1) // 2)
        return super().memory_bytes(row_count, chan_count) + slot_bytes
