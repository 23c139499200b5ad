"""The weighted coherencies of a cell that has few samples, which are quicker to sweep than G.

A sweep costs terms² for each baseline on G, and terms × samples on these. See `kernels.samples`.
"""

import numpy as np

from sagecal_cli.core.cell import Cell, Samples
from sagecal_cli.kernels.complex_lanes import LANES, zero_lanes
from sagecal_cli.solvers.layout import Components

# Samples are quicker if there are at least this many terms, and this many for each sample.
_LEAST_TERMS = 24
_TERMS_PER_SAMPLE = 4


class RootBuilder:
    """Collects a cell's pieces. ``root`` is None from when it is clear that G is the better.

    ``scales`` are those of the weights and of each term. All correlations must weigh the same.
    """

    def __init__(
        self, cell: Cell, components: Components, tile_count: int, scales: tuple[float, np.ndarray]
    ) -> None:
        self._cell, self._sources, self._scales = cell, components.sources, scales
        self._filled = np.zeros((tile_count, LANES), int)
        self._is_first = True
        self.root: np.ndarray | None = None

    def add(self, samples: Samples, rows: np.ndarray) -> None:
        """Take in a piece. ``rows`` is from `Baselines.rows`."""
        width, terms = samples.channels.stop - samples.channels.start, len(self._sources)
        count = self._cell.slot_count * width
        if self._is_first and terms >= max(_LEAST_TERMS, _TERMS_PER_SAMPLE * count):
            self.root = zero_lanes(terms, len(rows), count)
        self._is_first = False
        if self.root is None:
            return
        # A further window, or a row that is there twice, brings more than the first piece promised.
        if (self._filled + rows[..., 1] * width).max() > self.root.shape[2]:
            self.root = None
            return
        for step in range(rows[..., 1].max()):
            tile, lane = np.nonzero(step < rows[..., 1])
            for chan in range(samples.channels.start, samples.channels.stop):
                values = self._weighted(samples, rows[tile, lane, 0] + step, chan)
                self.root[:, tile, self._filled[tile, lane], :, lane] = values.transpose(2, 0, 1)
                self._filled[tile, lane] += 1

    def _weighted(self, samples: Samples, row: np.ndarray, chan: int) -> np.ndarray:
        """Return R as (term, 2, row): zero outside the parts that a term covers."""
        (weight_scale, term_scale), (source, first, stop, _) = self._scales, self._sources.T
        part = self._cell.part_of(samples.slot[row]).clip(0, self._cell.part_count - 1)
        covers = (first[:, None] <= part) & (part < stop[:, None])
        root_weight = np.sqrt(samples.chunk.weight[row, chan, 0] * np.float32(weight_scale))
        scaled = samples.coherency[:, :, chan, row][source] * term_scale[:, None, None]
        return scaled * (covers * root_weight)[:, None]
