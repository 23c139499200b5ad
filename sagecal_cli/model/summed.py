"""The provider of a direction that is made of several kinds of model."""

from collections.abc import Sequence

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.kernels.predict import SampleLayout
from sagecal_cli.model.contract import Provider


class SummedProvider:
    """One direction: the sum of ``parts``, each a provider of one direction."""

    def __init__(self, parts: Sequence[Provider]) -> None:
        self.parts = parts
        pauli = np.unique(np.concatenate([part.terms.pauli for part in parts]))
        self.terms = Terms(np.zeros_like(pauli), pauli)
        self.held_bytes = sum(part.held_bytes for part in parts)

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        out[:] = 0
        for part in self.parts:
            own = np.empty_like(out[: len(part.terms)])
            part.fill(layout, models, own)
            for term, values in zip(
                self.terms.pauli.searchsorted(part.terms.pauli), own, strict=True
            ):
                out[term] += values

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        most = max(part.memory_bytes(row_count, chan_count) for part in self.parts)
        return most + 8 * len(self.terms) * row_count * chan_count
