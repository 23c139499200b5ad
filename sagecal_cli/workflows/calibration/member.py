"""One Measurement Set in a consensus: it stays open, with the sums of the current interval.

Every call says which interval it is about and brings all the gains that it needs. So a member
that is built afresh, on another worker or after a kill, can take the next call as it comes.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from sagecal_cli.core.cell import Cell, SolveResult
from sagecal_cli.core.events import warning
from sagecal_cli.core.plan import Unit
from sagecal_cli.executors.base import Site
from sagecal_cli.solvers.consensus import Agreement, Offer, Pull, Reply
from sagecal_cli.solvers.iteration import Fit
from sagecal_cli.solvers.result import finish
from sagecal_cli.solvers.start import Start
from sagecal_cli.solvers.sub_band import SubBand
from sagecal_cli.solvers.trials import Trials
from sagecal_cli.workflows.calibration.band_run import BandRun, FinishedTile
from sagecal_cli.workflows.calibration.ensemble import Ensemble
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.ms_run import MsRun, Outcome, open_ms
from sagecal_cli.workflows.calibration.pieces import TilePieces
from sagecal_cli.workflows.calibration.records import SolvedTile

#: An interval: the index of its field, and its tick on that field's clock.
Interval = tuple[int, int]
#: A sub-band within a Measurement Set: the index of its band, and its block.
Place = tuple[int, int]
#: Results by the index of the band and the key of the tile.
Results = dict[tuple[int, str], SolvedTile]


@contextlib.contextmanager
def open_member(site: Site, job: Job, path: Path, ensemble: Ensemble) -> Iterator["Member"]:
    with open_ms(site, job, path, ensemble) as opened:
        opened.ms.close()
        yield Member(opened, ensemble)


class Member:
    def __init__(self, opened: MsRun, ensemble: Ensemble) -> None:
        self._opened, self._ensemble, self._ledger = opened, ensemble, opened.ledger
        self._tiles: dict[Interval, list[tuple[int, Unit]]] = defaultdict(list)
        for index, run in enumerate(opened.runs):
            field = ensemble.field_of(run.band.observation)
            for tile in run.band.tiles:
                self._tiles[field, int(run.band.grid.ticks[tile.interval])].append((index, tile))
        self._loaded: Interval | None = None
        self._cells: dict[Place, SubBand | SolveResult] = {}
        self._pieces: dict[str, TilePieces] = {}

    def intervals(self) -> list[Interval]:
        return list(self._tiles)

    def remembered(self) -> list[Interval]:
        """Return the intervals of which an earlier run left some result."""
        tiles = self._tiles.items()
        return [at for at, own in tiles if any(self._ledger.holds(tile.key) for _, tile in own)]

    def start_afresh(self) -> None:
        self._ledger.start_afresh()

    def recall(self, interval: Interval) -> Results | None:
        """Return the interval's results, if an earlier run remembered all of them."""
        tiles = self._tiles.get(interval, [])
        results = self._remembered(tiles)
        return results if len(results) == len(tiles) else None

    def offer(self, interval: Interval, previous: Mapping[Place, np.ndarray]) -> dict[Place, Offer]:
        """Return the solution of each sub-band on its own, for those that have one."""
        cells = self._load(interval).items()
        return {at: cell.offer(previous.get(at)) for at, cell in cells if isinstance(cell, SubBand)}

    def pull(self, interval: Interval, pulls: Mapping[Place, Pull]) -> dict[Place, Reply]:
        cells = self._load(interval).items()
        with self._opened.stopwatch.stage("consensus"), np.errstate(all="ignore"):
            return {at: cell.pull(pulls[at]) for at, cell in cells if isinstance(cell, SubBand)}

    def remember(self, interval: Interval, agreement: Agreement) -> Results:
        """Keep the interval's results, and let its sums go. A tile keeps any that it had."""
        cells, tiles = self._load(interval), self._tiles.get(interval, [])
        results = self._remembered(tiles)
        for index, tile in tiles:
            if (index, tile.key) in results:
                continue
            with self._opened.stopwatch.stage("consensus"):
                solved = {block: _result(cells[index, block], agreement) for block in tile.blocks}
            results[index, tile.key] = SolvedTile(solved, self._pieces[tile.key].non_finite)
            self._release(tile)
            with self._opened.stopwatch.stage("write"):
                self._ledger.remember(tile.key, results[index, tile.key].to_record())
        self._loaded, self._cells, self._pieces = None, {}, {}
        self._opened.ms.close()
        return results

    def write(self, interval: Interval) -> None:
        """Write the interval's columns. Every member must have remembered it by now."""
        for index, tile in self._tiles.get(interval, []):
            self._finished(index, tile, {})
        self._opened.ms.close()

    def finish(self, results: Results) -> Outcome:
        """Save the gains. A job that writes no column has no ledger, and brings its ``results``."""
        return self._opened.conclude(
            (self._finished(index, tile, results) for tile in run.band.tiles)
            for index, run in enumerate(self._opened.runs)
        )

    def _remembered(self, tiles: list[tuple[int, Unit]]) -> Results:
        records = {(index, tile.key): self._ledger.recall(tile.key) for index, tile in tiles}
        return {at: SolvedTile.from_record(record) for at, record in records.items() if record}

    def _finished(self, index: int, tile: Unit, results: Results) -> FinishedTile:
        solved = (results or self._remembered([(index, tile)]))[index, tile.key]
        run = self._opened.runs[index]
        return FinishedTile(tile, solved, run.write(run.pieces(tile), solved))

    def _load(self, interval: Interval) -> dict[Place, SubBand | SolveResult]:
        """Read and fit the interval's cells, unless they are here. No sample is kept."""
        if self._loaded != interval:
            self._cells = {}
            for index, tile in self._tiles.get(interval, []):
                if not self._is_overwritten(tile):
                    self._load_tile(index, tile)
            self._opened.ms.close()
            self._loaded = interval
        return self._cells

    def _is_overwritten(self, tile: Unit) -> bool:
        """Only a member that has lost its log, as in a power cut, makes others come back here."""
        job = self._opened.job
        in_place = {*job.input_columns, "FLAG"} & set(job.settings.output.columns)
        if not in_place or not any(map(self._ledger.is_written, tile.pieces)):
            return False
        text = (
            f"{self._opened.ms.path}: an interval that is already written in place is being solved "
            "again for other sub-bands, and takes no part in their consensus."
        )
        self._opened.listener(warning("left-out-of-consensus", text, ms=str(self._opened.ms.path)))
        return True

    def _load_tile(self, index: int, tile: Unit) -> None:
        run = self._opened.runs[index]
        pieces = self._pieces[tile.key] = run.pieces(tile)
        for block in tile.blocks:
            cell, start = pieces.cell(block, run.stopwatch), run.band.start(tile.interval, block)
            with run.stopwatch.stage("solve"):
                self._cells[index, block] = self._fitted(run, cell, start, block)
        self._release(tile)

    def _release(self, tile: Unit) -> None:
        for piece in tile.pieces:
            self._pieces[tile.key].release(piece)

    def _fitted(self, run: BandRun, cell: Cell, start: Start, block: int) -> SubBand | SolveResult:
        band, ensemble = run.band, self._ensemble
        fit = band.solver.fit(cell, start)
        if isinstance(fit, SolveResult):
            return fit
        assert run.protection is not None
        return SubBand(
            Trials(cell, fit, run.protection),
            functools.partial(_report, cell, start),
            float(band.grid.freq_hz[block]),
            ensemble.numbers(band.observation.stations),
            len(ensemble.stations),
        )


def _report(cell: Cell, start: Start, fit: Fit, previous: np.ndarray | None) -> SolveResult:
    with np.errstate(all="ignore"):
        return finish(cell, fit, Start(start.initial, previous))


def _result(cell: SubBand | SolveResult, agreement: Agreement) -> SolveResult:
    return cell.result(agreement) if isinstance(cell, SubBand) else cell
