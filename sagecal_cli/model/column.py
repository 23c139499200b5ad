"""The provider of model columns: visibilities that another program has predicted."""

from collections.abc import Sequence

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.gains.corrupt import write_as_terms
from sagecal_cli.kernels.predict import SampleLayout


class ColumnProvider:
    """A direction of four terms for each column. It gets no smearing, horizon or beam."""

    held_bytes = 0

    def __init__(self, columns: Sequence[str]) -> None:
        self.terms = Terms(*np.divmod(np.arange(4 * len(columns), dtype=np.int32), 4))

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        for model, terms in zip(models, np.split(out, len(models)), strict=True):
            write_as_terms(model, layout.sampling, terms)

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        return 0
