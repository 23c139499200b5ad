"""The pieces of one tile, read and predicted, and kept in memory as far as the budget allows."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.cell import Cell, Samples
from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.io.ms.measurement_set import Loaded, MeasurementSet
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.plan import Band
from sagecal_cli.workflows.stopwatch import Stopwatch

#: Held around every use of a Measurement Set, since casacore is not safe across threads.
TABLE_LOCK = threading.RLock()


@dataclass(frozen=True, eq=False)
class Predicted:
    loaded: Loaded
    coherency: np.ndarray


class TilePieces:
    """Hands out a tile's pieces. The first ``kept`` are read once, and the others each time."""

    def __init__(self, job: Job, ms: MeasurementSet, band: Band, tile: Unit, kept: int) -> None:
        self.tile = tile
        self._job, self._ms, self._band = job, ms, band
        self._keys_to_keep = {piece.key for piece in tile.pieces[:kept]}
        self._kept: dict[str, Predicted] = {}
        self._non_finite: dict[str, int] = {}

    @property
    def non_finite(self) -> int:
        """Unflagged values that were skipped, in the pieces that have been read."""
        return sum(self._non_finite.values())

    def get(self, piece: Piece, stopwatch: Stopwatch) -> Predicted:
        if piece.key in self._kept:
            return self._kept[piece.key]
        settings = self._job.settings
        with TABLE_LOCK, stopwatch.stage("read"):
            loaded = self._ms.read(
                piece, settings.data.data_column, self._job.model.columns, settings.cells.uv_range
            )
        with stopwatch.stage("predict"):
            coherency = self._band.predictor.predict(loaded.chunk.sampling, loaded.chunk.models)
        predicted = Predicted(loaded, coherency)
        self._non_finite[piece.key] = loaded.non_finite
        if piece.key in self._keys_to_keep:
            self._kept[piece.key] = predicted
        return predicted

    def uncut_weight(self, piece: Piece) -> np.ndarray:
        """Return a piece's weights as they would be without the uv range."""
        with TABLE_LOCK:
            column = self._job.settings.data.data_column
            return self._ms.read(piece, column, self._job.model.columns).chunk.weight

    def release(self, piece: Piece) -> None:
        self._kept.pop(piece.key, None)

    def cell(self, block: int, stopwatch: Stopwatch) -> Cell:
        """Return one of the tile's cells. The time spent on its samples counts as "sums"."""
        band = self._band

        def samples() -> Iterator[Samples]:
            with stopwatch.stage("sums"):
                for piece in self.tile.pieces:
                    yield from self.samples(self.get(piece, stopwatch), block)

        return Cell(
            samples=samples,
            terms=band.predictor.terms,
            station_count=len(band.observation.stations),
            slot_count=band.grid.slots_per_interval,
            subintervals=band.subintervals,
            frozen=self._job.frozen,
        )

    def samples(self, predicted: Predicted, block: int) -> Iterator[Samples]:
        """Yield the part of a piece that lies in a block of channels, if any does."""
        chunk, grid = predicted.loaded.chunk, self._band.grid
        start, stop = np.searchsorted(grid.block_of(chunk.sampling.freq_hz), [block, block + 1])
        if stop > start:
            channels = slice(int(start), int(stop))
            yield Samples(chunk, predicted.coherency, channels, grid.slot_of(chunk.sampling.time_s))
