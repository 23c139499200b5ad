"""The provider of model columns: visibilities that another program has predicted."""

from collections.abc import Sequence

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.gains.corrupt import write_as_terms
from sagecal_cli.kernels.predict import SampleLayout

#: Columns, each with its sign.
ColumnSum = tuple[tuple[int, str], ...]


class ColumnProvider:
    """A direction of four terms for each sum of columns. It gets no smearing, horizon or beam."""

    held_bytes = 0

    def __init__(self, columns: Sequence[str], sums: Sequence[ColumnSum]) -> None:
        self._sums = [[(sign, columns.index(name)) for sign, name in terms] for terms in sums]
        self.terms = Terms(*np.divmod(np.arange(4 * len(self._sums), dtype=np.int32), 4))

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        for own, terms in zip(self._sums, np.split(out, len(self._sums)), strict=True):
            (sign, first), *others = own
            total = models[first] if sign > 0 else -models[first]
            for sign, index in others:
                total = total + models[index] if sign > 0 else total - models[index]
            write_as_terms(total, layout.sampling, terms)

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        # Two partial sums, of 32 bytes for each sample.
        return 64 * row_count * chan_count * any(len(own) > 1 for own in self._sums)
