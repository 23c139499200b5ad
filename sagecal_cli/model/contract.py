"""What a provider is: anything that turns rows into coherencies."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.kernels.predict import SampleLayout


class Provider(Protocol):
    """The coherencies of some directions of one observation.

    Threads share a provider, so calls share no state. It travels to Dask workers, so it pickles.

    Attributes
    ----------
    terms : those of its own directions, which count from 0.
    held_bytes : about how much memory it holds between calls.
    """

    terms: Terms
    held_bytes: int

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        """Write the coherencies of ``layout.sampling`` to all of float32 (term, 2, chan, row).

        ``models`` are the model columns of those samples, complex64 (row, chan, 4) each.
        """

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        """Return about how much memory `fill` needs beside ``out``."""
