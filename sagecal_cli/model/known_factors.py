"""A job's whole model with known gains on it, as ``--known`` and the steps of a chain ask."""

from collections.abc import Sequence

import numpy as np

from sagecal_cli.core.chunk import Chunk, Sampling
from sagecal_cli.gains.corrupt import without_gain
from sagecal_cli.gains.known import Factor, KnownGains, put_on, terms_with
from sagecal_cli.gains.model import FULL, SCALAR
from sagecal_cli.model.catalogue import station_slot_count
from sagecal_cli.model.provider import JoinedProvider

# A piece's gains as they are read, evaluated, put in order and handed to the kernels.
_ELEMENT_BYTES = 64


class KnownProvider(JoinedProvider):
    """The directions of ``plain``, with each of ``factors`` put on them in turn."""

    def __init__(self, plain: JoinedProvider, factors: Sequence[Factor]) -> None:
        vars(self).update(vars(plain))
        self.plain, self.factors = plain, tuple(factors)
        self.form = max((factor.form for factor in factors), default=SCALAR)
        self.terms = terms_with(plain.terms, self.form)

    def gains(self, sampling: Sampling) -> KnownGains:
        return KnownGains.at(self.factors, sampling)

    def leave_out(self, chunk: Chunk) -> None:
        """Set to 0 the weight of the samples that lack a gain, whose model is not whole."""
        factors = (factor for factor in self.factors if factor.has_gaps)
        for gaps in KnownGains.at(factors, chunk.sampling).gaps():
            chunk.weight[without_gain(gaps, chunk.sampling)] = 0

    def predict(self, sampling: Sampling, models: Sequence[np.ndarray] = ()) -> np.ndarray:
        model = self.plain.predict(sampling, models), self.plain.terms
        for gains in self.gains(sampling).factors:
            model = put_on(*model, sampling, gains)
        return model[0]

    def gain_count(self, row_count: int, chan_count: int) -> int:
        """Return a bound on the gains that a factor has within a piece."""
        stations = station_slot_count(self._observation, row_count)
        return stations * chan_count * self.terms.direction_count

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        elements = sum(each.form for each in self.factors) * self.gain_count(row_count, chan_count)
        # Terms that become more are copied, and leakage is applied to visibilities.
        per_sample = 4 * len(self.terms) * (len(self.terms) > len(self.plain.terms))
        per_sample += 32 * (self.form == FULL)
        own = _ELEMENT_BYTES * elements + per_sample * row_count * chan_count
        return self.plain.memory_bytes(row_count, chan_count) + own
