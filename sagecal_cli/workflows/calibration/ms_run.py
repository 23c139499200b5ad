"""One Measurement Set from beginning to end: check and plan it, then calibrate it."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.events import Listener, Progress, detail, info, recorded
from sagecal_cli.core.version import VERSION
from sagecal_cli.executors.base import Site
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.selection import Scan
from sagecal_cli.workflows.calibration.band_run import BandRun, FinishedTile
from sagecal_cli.workflows.calibration.diagnosis import outcome_warnings, planning_warnings
from sagecal_cli.workflows.calibration.faint_sky import expected_loss
from sagecal_cli.workflows.calibration.identity import (
    check_start,
    initial_paths,
    keep_weights,
    ledger_arguments,
)
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.plan import Band, check_loss, check_memory, plan_bands
from sagecal_cli.workflows.calibration.saving import (
    hiding_file,
    save_gains,
    solution_paths,
)
from sagecal_cli.workflows.calibration.tally import Tally
from sagecal_cli.workflows.calibration.warm_up import warming_up
from sagecal_cli.workflows.stopwatch import Stopwatch

if TYPE_CHECKING:
    from sagecal_cli.solvers.trials import Protection
    from sagecal_cli.workflows.calibration.ensemble import Ensemble

# Amplitude, phase and their weights, for four elements.
_FILE_BYTES_PER_GAIN = 4 * 2 * (8 + 4)
_ROWS_AT_A_GLANCE = 500


@dataclass(frozen=True, eq=False)
class Outline:
    """A Measurement Set that has passed its checks. ``bands`` are JSON types.

    ``scan`` spares a run that follows at once from reading every row's time again.
    """

    path: Path
    bands: list[dict[str, Any]]
    initial_paths: list[Path]
    disk_bytes: int
    has_data: bool
    scan: Scan | None


def outline_ms(
    site: Site, job: Job, path: Path, ensemble: "Ensemble | None", *, runs_next: bool
) -> Outline:
    """Make every check that can be made beforehand, for a site like this. Write nothing."""
    columns, listener, budget_bytes = job.settings.output.columns, site.listener, site.memory_bytes
    with MeasurementSet(path, writable=bool(columns)) as ms:
        bands = _plan(site, job, ms, ensemble)
        weights = job.settings.output.weight_columns
        ms.check_outputs(columns, weights)
        is_begun = Ledger.check(ms, **ledger_arguments(job, bands, ensemble))
        if not (is_begun or job.settings.output.allow_loss):
            check_loss(job, ms, bands)
        outlines = []
        for band, solutions in zip(bands, solution_paths(job, bands), strict=True):
            for notice in planning_warnings(job, band):
                listener(notice)
            outlines.append(_outline_band(job, band, solutions, budget_bytes))
        for notice in hiding_file(job, bands):
            listener(notice)
        gain_bytes = sum(band.gain_count for band in bands) * _FILE_BYTES_PER_GAIN
        return Outline(
            path,
            outlines,
            initial_paths(job, bands),
            ms.output_bytes(columns, weights) + gain_bytes,
            _has_data(job, ms, bands),
            ms.index.scan if runs_next else None,
        )


def _plan(
    site: Site, job: Job, ms: MeasurementSet, ensemble: "Ensemble | None", final: bool = False
) -> list[Band]:
    bands = (ensemble.plan_bands if ensemble else plan_bands)(job, ms, site.listener)
    if final and job.settings.cells.is_auto:
        # Imported here and below, since most jobs have no use for it and start-up time counts.
        from sagecal_cli.workflows.calibration.auto_interval import with_chosen_intervals

        bands = with_chosen_intervals(job, ms, bands, site.memory_bytes, site.listener)
    if job.settings.faint_sky.is_asked:
        from sagecal_cli.workflows.calibration.protection import with_memory

        bands = with_memory(job, bands, site.memory_bytes, site.resident_count)
    for band in bands:
        check_memory(job, band, site.memory_bytes)
    return bands


def _protection(job: Job, band: Band, ensemble: "Ensemble | None") -> "Protection | None":
    if not job.settings.faint_sky.is_asked:
        return None
    from sagecal_cli.workflows.calibration.protection import protection_of

    return protection_of(job, band, ensemble)


def _has_data(job: Job, ms: MeasurementSet, bands: list[Band]) -> bool:
    """Say whether any sample can be fitted. A glance at the first rows usually settles it."""
    pieces = [piece for band in bands for tile in band.tiles for piece in tile.pieces]
    first, count = pieces[0].runs[0, 0], min(int(pieces[0].runs[0, 1]), _ROWS_AT_A_GLANCE)
    glance = dataclasses.replace(pieces[0], runs=np.array([[first, count]]), row_count=count)
    column, uv_range = job.settings.data.data_column, job.settings.cells.uv_range
    return any(ms.read(piece, column, (), uv_range).usable for piece in [glance, *pieces])


@dataclass(frozen=True, eq=False)
class Outcome:
    """``bands`` has one summary for each band of the outline, and ``losses`` its `expected_loss`.

    ``log_folder`` is to be forgotten when the whole job is done. Until then it lets a rerun pass
    quickly over this Measurement Set, and still give the whole summary.
    """

    bands: list[dict[str, Any]]
    losses: list[float]
    seconds: dict[str, float]
    log_folder: Path | None


@dataclass(frozen=True, eq=False)
class MsRun:
    """A Measurement Set that is open for a job, with a run for each of its bands."""

    job: Job
    ms: MeasurementSet
    ledger: Ledger
    runs: list[BandRun]
    listener: Listener
    stopwatch: Stopwatch

    def conclude(self, finished: Iterable[Iterable[FinishedTile]]) -> Outcome:
        """Take in the tiles of each band, save the gains, and mark the columns as complete."""
        job, bands = self.job, [run.band for run in self.runs]
        tallies = [Tally(job, band) for band in bands]
        for tally, tiles in zip(tallies, finished, strict=True):
            for tile in tiles:
                tally.add(tile)
                _tell(tile, self.listener)
        with self.stopwatch.stage("save"):
            cells = [tally.jones for tally in tallies]
            save_gains(job, bands, cells, self.ledger.earlier_jobs, self.listener)
            if job.settings.output.columns:
                self.ms.add_history(job.command(self.ms.path), f"sagecal-cli {VERSION}")
            self.ledger.finish(keep_log=True)
        resumed = {"resumed": self.ledger.resumed}
        summaries = [tally.summary(self.ms) | _cells_of(tally.band) | resumed for tally in tallies]
        losses = []
        for band, summary in zip(bands, summaries, strict=True):
            losses.append(expected_loss(job, band, summary))
            warnings = list(outcome_warnings(job, band, summary))
            summary |= recorded(warnings)
            place, own = band.label if len(bands) > 1 else self.ms.path, band.observation
            where = {"ms": str(self.ms.path), "field": int(own.field_id), "spw": int(own.spw_id)}
            for notice in warnings:
                self.listener(notice.at(place, **where))
        return Outcome(summaries, losses, self.stopwatch.seconds, self.ledger.log_folder)


@contextlib.contextmanager
def open_ms(
    site: Site, job: Job, path: Path, ensemble: "Ensemble | None", scan: Scan | None = None
) -> Iterator[MsRun]:
    """Plan a Measurement Set, and hold it for writing."""
    stopwatch = Stopwatch()
    with contextlib.ExitStack() as stack:
        writable = bool(job.settings.output.columns)
        ms = stack.enter_context(MeasurementSet(path, writable, scan, site.listener))
        with stopwatch.stage("plan"):
            bands = _plan(site, job, ms, ensemble, final=True)
            protections = [_protection(job, band, ensemble) for band in bands]
        with warming_up(bands[0].memory, site.memory_bytes, job.solutions_path(path)):
            arguments = ledger_arguments(job, bands, ensemble)
            ledger = stack.enter_context(Ledger(ms, listener=site.listener, **arguments))
        check_start(job, bands, ledger)
        keep_weights(ms, bands, ledger, site.listener)
        runs = [
            BandRun(job, band, ms, ledger, site.memory_bytes, stopwatch, protection)
            for band, protection in zip(bands, protections, strict=True)
        ]
        yield MsRun(job, ms, ledger, runs, site.listener, stopwatch)


def calibrate_ms(site: Site, job: Job, path: Path, scan: Scan | None) -> Outcome:
    """Calibrate each band, and save the gains. Progress is in cells, under the path's name."""
    site.listener(info("calibrating", f"Calibrating {path}", ms=str(path)))
    with open_ms(site, job, path, None, scan) as opened, contextlib.ExitStack() as stack:
        done, total = 0, sum(run.band.cell_count for run in opened.runs)

        def counted(run: BandRun) -> Iterator[FinishedTile]:
            nonlocal done
            for finished in stack.enter_context(contextlib.closing(run.finish_tiles())):
                yield finished
                done += len(finished.tile.blocks)
                site.listener(Progress(str(path), done, total))

        return opened.conclude(map(counted, opened.runs))


def _tell(finished: FinishedTile, listener: Listener) -> None:
    for block, result in finished.solved.cells.items():
        text = (
            f"interval {finished.tile.interval} block {block}: {result.status}, {result.sweeps} "
            f"sweeps, cost {result.cost_before:.6g} to {result.cost_after:.6g}"
        )
        cell = {"interval": finished.tile.interval, "block": int(block), "status": result.status}
        listener(detail("cell-solved", text, **cell))


def _outline_band(job: Job, band: Band, solutions: Path, budget_bytes: int) -> dict[str, Any]:
    observation = band.observation
    corrected = job.model.names[job.corrected_direction(observation)]
    return {
        "ms": str(band.ms_path),
        "field": int(observation.field_id),
        "spw": int(observation.spw_id),
        "solutions": str(solutions),
        "corrected_direction": corrected if job.settings.output.corrected else None,
        "station_count": len(observation.stations),
        "direction_count": len(job.model.names),
        "row_count": int(observation.row_count),
        "channel_count": len(observation.freq_hz),
        **_cells_of(band),
        "memory_bytes": int(band.memory.peak_bytes(budget_bytes)),
    }


def _cells_of(band: Band) -> dict[str, Any]:
    grid = band.grid
    return {
        "interval_slots": int(grid.slots_per_interval),
        "interval_s": float(grid.slots_per_interval * grid.slot_s),
        "block_count": len(grid.freq_hz),
        "cell_count": band.cell_count,
    }
