"""Known gains, as a wrapper round providers: J_p C J_q^H is a coherency like any other."""

from collections.abc import Callable, Sequence

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.corrupt import add_model, write_as_terms
from sagecal_cli.kernels.predict import SampleLayout
from sagecal_cli.model.catalogue import station_slot_count
from sagecal_cli.model.contract import Provider

GainsOf = Callable[[SampleLayout], ChunkGains]


class WithKnownGains:
    """One direction: the sum of ``parts``, each a provider of one direction with its own gains."""

    terms = Terms(np.zeros(4, np.int32), np.arange(4, dtype=np.int32))

    def __init__(self, parts: Sequence[tuple[Provider, GainsOf]], observation: Observation) -> None:
        self._parts, self._observation = parts, observation
        self.held_bytes = sum(provider.held_bytes for provider, _ in parts)

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        sampling = layout.sampling
        vis = np.zeros((*sampling.shape, 4), np.complex64)
        for provider, gains_of in self._parts:
            coherency = out[: len(provider.terms)]
            provider.fill(layout, models, coherency)
            add_model(vis, sampling, coherency, provider.terms, gains_of(layout), np.ones(1), vis)
        write_as_terms(vis, sampling, out)

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        inner = (provider.memory_bytes(row_count, chan_count) for provider, _ in self._parts)
        # Visibilities of 32 bytes, and Jones matrices of 64 in the few copies that they take.
        own = 32 * row_count + 256 * station_slot_count(self._observation, row_count)
        return max(inner, default=0) + chan_count * own
