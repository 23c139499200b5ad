"""Works through one band, tile by tile: read, predict, solve, subtract and correct, write."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.cell import Cell, SolveResult
from sagecal_cli.core.plan import Piece, Tile
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.kernels import runtime
from sagecal_cli.solvers.solve import Start
from sagecal_cli.workflows.calibration.columns import output_columns
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.outliers import outlier_columns
from sagecal_cli.workflows.calibration.pieces import TABLE_LOCK, TilePieces
from sagecal_cli.workflows.calibration.plan import Band
from sagecal_cli.workflows.calibration.records import SolvedTile
from sagecal_cli.workflows.stopwatch import Stopwatch

if TYPE_CHECKING:
    from sagecal_cli.solvers.trials import Protection

# Below this size, handing a piece to another thread costs more than it saves.
_LEAST_BYTES_TO_READ_AHEAD = 4_000_000


@dataclass(frozen=True, eq=False)
class FinishedTile:
    tile: Tile
    solved: SolvedTile
    notes: list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class BandRun:
    """One band of an open Measurement Set. What the ledger holds already is not done again."""

    job: Job
    band: Band
    ms: MeasurementSet
    ledger: Ledger
    budget_bytes: int
    stopwatch: Stopwatch
    protection: "Protection | None" = None

    def finish_tiles(self) -> Generator[FinishedTile, None, None]:
        """Solve and write each tile in turn."""
        last_good: dict[int, np.ndarray] = {}
        for pieces in self.read_ahead():
            record = self.ledger.recall(pieces.tile.key)
            if record is None:
                solved = self._solve(pieces, last_good)
                with TABLE_LOCK, self.stopwatch.stage("write"):
                    self.ledger.remember(pieces.tile.key, solved.to_record())
            else:
                solved = SolvedTile.from_record(record)
                for block, result in solved.cells.items():
                    _note_if_good(last_good, block, result)
            yield FinishedTile(pieces.tile, solved, self.write(pieces, solved))

    def read_ahead(self) -> Iterator[TilePieces]:
        """Yield each tile's pieces, while another thread reads and predicts the next tile's."""
        memory, tiles = self.band.memory, self.band.tiles
        held = memory.pieces_held(self.budget_bytes)
        ahead = (
            runtime.thread_count() > 1
            and held >= 2 * memory.pieces_per_tile
            and memory.piece_bytes >= _LEAST_BYTES_TO_READ_AHEAD
        )
        with runtime.background() as start:
            current, loading = None, None
            for index, tile in enumerate(tiles):
                current = loading[0] if loading else self.pieces(tile)
                if loading:
                    self.stopwatch.add(loading[1].result())
                    loading = None
                if ahead and index + 1 < len(tiles) and self.ledger.recall(tile.key) is None:
                    self.stopwatch.add(current.preload())
                    following = self.pieces(tiles[index + 1])
                    loading = following, start(following.preload)
                yield current

    def write(self, pieces: TilePieces, solved: SolvedTile) -> list[dict[str, Any]]:
        """Write the tile's columns, and return the note on each piece."""
        notes = []
        for piece in pieces.tile.pieces:
            if self.job.settings.output.columns:
                if not self.ledger.is_written(piece):
                    self._write_piece(pieces, piece, solved)
                notes.append(self.ledger.note_of(piece) or {})
            pieces.release(piece)
        return notes

    def pieces(self, tile: Tile) -> TilePieces:
        kept = self.band.memory.pieces_kept(self.budget_bytes)
        return TilePieces(self.job, self.ms, self.band, tile, kept)

    def _solve(self, pieces: TilePieces, last_good: dict[int, np.ndarray]) -> SolvedTile:
        cells = {}
        for block in pieces.tile.blocks:
            previous = last_good.get(block, last_good.get(block - 1))
            start = self.band.start(pieces.tile.interval, block, previous)
            with self.stopwatch.stage("solve"):
                cells[block] = self._solve_cell(pieces.cell(block, self.stopwatch), start)
            _note_if_good(last_good, block, cells[block])
        return SolvedTile(cells, pieces.non_finite)

    def _solve_cell(self, cell: Cell, start: Start) -> SolveResult:
        if self.protection is None:
            return self.band.solver.solve(cell, start)
        return self.protection.solve(self.band.solver, cell, start)

    def _write_piece(self, pieces: TilePieces, piece: Piece, solved: SolvedTile) -> None:
        predicted = pieces.get(piece, self.stopwatch)
        folds = self.protection.folds if self.protection else None
        with self.stopwatch.stage("subtract"):
            columns, note = output_columns(self.job, self.band, predicted, solved, folds)
            columns |= outlier_columns(self.job, pieces, predicted, solved.cells)
        with TABLE_LOCK, self.stopwatch.stage("write"):
            self.ledger.write(predicted.loaded, columns, note=note)


def _note_if_good(last_good: dict[int, np.ndarray], block: int, result: SolveResult) -> None:
    """Keep a cell's last gains for its neighbours. A cell that failed never seeds another."""
    if result.is_good:
        last_good[block] = result.jones[-1]
