"""One Measurement Set from beginning to end: check and plan it, then calibrate it."""

import contextlib
import dataclasses
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.events import Listener, Notice, Progress
from sagecal_cli.core.options import flags_of
from sagecal_cli.core.version import VERSION
from sagecal_cli.executors.base import Site
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.workflows.calibration.band_run import BandRun, FinishedTile
from sagecal_cli.workflows.calibration.diagnosis import outcome_warnings, planning_warnings
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.plan import Band, check_memory, plan_bands
from sagecal_cli.workflows.calibration.saving import save_gains, solution_paths
from sagecal_cli.workflows.calibration.tally import Tally
from sagecal_cli.workflows.stopwatch import Stopwatch

# Amplitude, phase and their weights, for four elements.
_FILE_BYTES_PER_GAIN = 4 * 2 * (8 + 4)
_ROWS_AT_A_GLANCE = 500


@dataclass(frozen=True, eq=False)
class Outline:
    """A Measurement Set that has passed its checks. ``bands`` are JSON types."""

    path: Path
    bands: list[dict[str, Any]]
    disk_bytes: int
    has_data: bool


def outline_ms(job: Job, path: Path, budget_bytes: int, listener: Listener) -> Outline:
    """Make every check that can be made beforehand, and write nothing."""
    columns = job.settings.output.columns
    with MeasurementSet(path, writable=bool(columns)) as ms:
        bands = plan_bands(job, ms, listener)
        ms.check_outputs(columns)
        Ledger.check(ms, **_ledger_arguments(job, bands))
        outlines = []
        for band, solutions in zip(bands, solution_paths(job, bands), strict=True):
            check_memory(job, band, budget_bytes)
            for text in planning_warnings(job, band):
                listener(Notice("warning", text))
            outlines.append(_outline_band(job, band, solutions, budget_bytes))
        gain_bytes = sum(band.gain_count for band in bands) * _FILE_BYTES_PER_GAIN
        return Outline(
            path, outlines, ms.output_bytes(columns) + gain_bytes, _has_data(job, ms, bands)
        )


def _has_data(job: Job, ms: MeasurementSet, bands: list[Band]) -> bool:
    """Say whether any sample can be fitted. A glance at the first rows usually settles it."""
    pieces = [piece for band in bands for tile in band.tiles for piece in tile.pieces]
    first, count = pieces[0].runs[0, 0], min(int(pieces[0].runs[0, 1]), _ROWS_AT_A_GLANCE)
    glance = dataclasses.replace(pieces[0], runs=np.array([[first, count]]), row_count=count)
    column, uv_range = job.settings.data.data_column, job.settings.cells.uv_range
    return any(ms.read(piece, column, (), uv_range).usable for piece in [glance, *pieces])


@dataclass(frozen=True, eq=False)
class Outcome:
    """``bands`` has one summary for each band of the outline.

    ``log_folder`` is to be forgotten when the whole job is done. Until then it lets a rerun pass
    quickly over this Measurement Set, and still give the whole summary.
    """

    bands: list[dict[str, Any]]
    seconds: dict[str, float]
    log_folder: Path | None


def calibrate_ms(site: Site, job: Job, path: Path) -> Outcome:
    """Calibrate each band, and save the gains. Progress is in cells, under the path's name."""
    listener, budget_bytes, stopwatch = site.listener, site.memory_bytes, Stopwatch()
    listener(Notice("info", f"Calibrating {path}"))
    with MeasurementSet(path, writable=bool(job.settings.output.columns)) as ms:
        with stopwatch.stage("plan"):
            bands = plan_bands(job, ms, listener)
        for band in bands:
            check_memory(job, band, budget_bytes)
        done, total = 0, sum(band.cell_count for band in bands)
        with Ledger(ms, listener=listener, **_ledger_arguments(job, bands)) as ledger:
            tallies = [Tally(job, band) for band in bands]
            for tally in tallies:
                run = BandRun(job, tally.band, ms, ledger, budget_bytes, stopwatch)
                with contextlib.closing(run.finish_tiles()) as tiles:
                    for finished in tiles:
                        tally.add(finished)
                        _tell(finished, listener)
                        done += len(finished.tile.blocks)
                        listener(Progress(str(path), done, total))
            with stopwatch.stage("save"):
                save_gains(job, bands, [tally.jones for tally in tallies])
                if job.settings.output.columns:
                    command = ["sagecal-cli", "calibrate", str(path), *flags_of(job.settings)]
                    ms.add_history(shlex.join(command), f"sagecal-cli {VERSION}")
                ledger.finish(keep_log=True)
    summaries = [tally.summary() | {"resumed": ledger.resumed} for tally in tallies]
    for band, summary in zip(bands, summaries, strict=True):
        summary["warnings"] = list(outcome_warnings(job, band, summary))
        for text in summary["warnings"]:
            place = band.label if len(bands) > 1 else path
            listener(Notice("warning", f"{place}: {text}"))
    return Outcome(summaries, stopwatch.seconds, ledger.log_folder)


def _tell(finished: FinishedTile, listener: Listener) -> None:
    for block, result in finished.solved.cells.items():
        text = (
            f"interval {finished.tile.interval} block {block}: {result.status}, {result.sweeps} "
            f"sweeps, cost {result.cost_before:.6g} to {result.cost_after:.6g}"
        )
        listener(Notice("detail", text))


def _ledger_arguments(job: Job, bands: list[Band]) -> dict[str, Any]:
    return {
        "fingerprint": job.fingerprint(bands[0].initial),
        "input_columns": job.input_columns,
        "output_columns": job.settings.output.columns,
        "redo": job.settings.output.redo,
    }


def _outline_band(job: Job, band: Band, solutions: Path, budget_bytes: int) -> dict[str, Any]:
    observation, grid = band.observation, band.grid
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
        "interval_slots": int(grid.slots_per_interval),
        "interval_s": float(grid.slots_per_interval * grid.slot_s),
        "block_count": len(grid.freq_hz),
        "cell_count": band.cell_count,
        "memory_bytes": int(band.memory.peak_bytes(budget_bytes)),
    }
