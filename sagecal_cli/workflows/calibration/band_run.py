"""Works through the tiles of one band: read, predict, solve, subtract and correct, write."""

import contextlib
import functools
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.cell import SolveResult
from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.kernels import runtime
from sagecal_cli.solvers.result import finish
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


@dataclass(frozen=True, eq=False)
class FinishedTile:
    tile: Unit
    solved: SolvedTile
    notes: list[dict[str, Any]]


@dataclass(frozen=True, eq=False)
class _Prepared:
    """A tile that is ready to be written. ``last_good`` has each block's latest good gains."""

    pieces: TilePieces
    solved: SolvedTile
    is_new: bool
    last_good: dict[int, np.ndarray]
    seconds: dict[str, float]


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
        """Solve several tiles at a time, as threads and memory allow, and write them in turn."""
        calls = (
            functools.partial(self._prepare, tile, self.ledger.recall(tile.key))
            for tile in self.band.tiles
        )
        at_once = self.band.memory.tiles_at_once(self.budget_bytes)
        with contextlib.closing(runtime.overlapped(calls, at_once)) as prepared:
            for ready in prepared:
                tile = ready.pieces.tile
                self.stopwatch.add(ready.seconds)
                if ready.is_new:
                    with TABLE_LOCK, self.stopwatch.stage("write"):
                        self.ledger.remember(tile.key, ready.solved.to_record())
                yield FinishedTile(tile, ready.solved, self.write(ready.pieces, ready.solved))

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

    def pieces(self, tile: Unit) -> TilePieces:
        kept = self.band.memory.pieces_kept(self.budget_bytes)
        return TilePieces(self.job, self.ms, self.band, tile, kept)

    def _prepare(
        self, tile: Unit, record: dict[str, Any] | None, before: Callable[[], _Prepared | None]
    ) -> _Prepared:
        """Solve a tile, or take its record. Only the ambiguity waits for the tile before."""
        pieces, stopwatch = self.pieces(tile), Stopwatch()
        recalled = None if record is None else SolvedTile.from_record(record)

        @functools.cache
        def last_good() -> dict[int, np.ndarray]:
            earlier = before()
            return dict(earlier.last_good) if earlier else {}

        cells = {}
        for block in tile.blocks:
            if recalled:
                cells[block] = recalled.cells[block]
            else:
                cells[block] = self._solve(pieces, block, last_good, stopwatch)
            known = last_good()
            if cells[block].is_good:  # A cell that failed never guides another.
                known[block] = cells[block].jones[-1]
        solved = recalled or SolvedTile(cells, pieces.non_finite)
        return _Prepared(pieces, solved, recalled is None, last_good(), stopwatch.seconds)

    def _solve(
        self,
        pieces: TilePieces,
        block: int,
        last_good: Callable[[], dict[int, np.ndarray]],
        stopwatch: Stopwatch,
    ) -> SolveResult:
        cell, start = pieces.cell(block, stopwatch), self.band.start(pieces.tile.interval, block)
        with stopwatch.stage("solve"):
            fit = self.band.solver.fit(cell, start)
        if isinstance(fit, SolveResult):
            return fit
        start = Start(start.initial, last_good().get(block, last_good().get(block - 1)))
        with stopwatch.stage("solve"), np.errstate(all="ignore"):
            result = finish(cell, fit, start)
            return self.protection.completed(cell, fit, result) if self.protection else result

    def _write_piece(self, pieces: TilePieces, piece: Piece, solved: SolvedTile) -> None:
        predicted = pieces.get(piece, self.stopwatch)
        folds = self.protection.folds if self.protection else None
        with self.stopwatch.stage("subtract"):
            columns, note, way_back = output_columns(self.job, self.band, predicted, solved, folds)
            marks = outlier_columns(self.job, pieces, predicted, solved.cells)
            if "FLAG" in columns and "FLAG" in marks:
                marks["FLAG"] |= columns["FLAG"]
            columns |= marks
        with TABLE_LOCK, self.stopwatch.stage("write"):
            self.ledger.write(predicted.loaded, columns, note=note, way_back=way_back)
