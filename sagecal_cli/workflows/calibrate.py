"""Calibrate Measurement Sets."""

import json
import math
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import (
    Event,
    Listener,
    Notice,
    NoticeLog,
    Progress,
    ignore,
    listing,
    recorded,
)
from sagecal_cli.core.summary_schema import SUMMARY_FORMAT_VERSION
from sagecal_cli.core.version import VERSION
from sagecal_cli.executors.base import Site
from sagecal_cli.io import output_files
from sagecal_cli.io.ms.ledger import forget_log
from sagecal_cli.io.output_files import atomic_path
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.schema import read_settings, values_of
from sagecal_cli.workflows.calibration.faint_sky import faint_sky_warnings
from sagecal_cli.workflows.calibration.job import Job, prepare_job
from sagecal_cli.workflows.calibration.ms_run import Outcome, Outline, calibrate_ms, outline_ms
from sagecal_cli.workflows.outputs import (
    Output,
    PathOrPaths,
    check_outputs,
    distinct_paths,
    unfinished_once_begun,
    unless_done,
)
from sagecal_cli.workflows.placement import open_executor, share_of_process
from sagecal_cli.workflows.resources import using_threads
from sagecal_cli.workflows.stopwatch import Stopwatch

if TYPE_CHECKING:
    from sagecal_cli.workflows.calibration.ensemble import Ensemble

BAD_CELLS_EXIT_STATUS = 3


def calibrate(ms: PathOrPaths, *, listener: Listener = ignore, **options: Any) -> dict[str, Any]:
    """Solve for the gains, write the residual and corrected columns, and save the gains.

    ``ms`` is one Measurement Set or several. ``options`` are the flags of ``sagecal-cli
    calibrate``, with underscores for dashes. ``listener`` is called with each event.

    Returns the summary that ``--summary`` saves. Its "status" is "ok", "planned" after a dry run,
    or "bad_cells" if some cell could not be solved or came out worse than it went in.

    Raises `InputError` before anything is written, and `SagecalError` if the job cannot finish.
    """
    began = time.perf_counter()
    notices = NoticeLog(listener)
    settings = read_settings("calibrate", CalibrateSettings, options, notices)
    if settings.output.report:
        # Imported here, since most jobs make no report and start-up time counts.
        from sagecal_cli.workflows.report import report_finished_job, require_plots

        require_plots("--report")
    paths = distinct_paths(ms)
    threads, budget_bytes = share_of_process(settings.resources, settings.cluster)
    stopwatch = Stopwatch()
    with using_threads(threads, notices):
        with stopwatch.stage("plan"):
            job = prepare_job(settings, notices)
            ensemble = _ensemble(job, paths)
            # How many workers a scheduler has is not known here, so each checks its own share.
            sharing = len(paths) if settings.cluster.scheduler else settings.cluster.workers or 1
            site = Site(notices, budget_bytes, math.ceil(len(paths) / sharing))
            runs_next = len(paths) == 1 and not settings.cluster.scheduler
            outlines = unless_done(
                paths, lambda p: outline_ms(site, job, p, ensemble, runs_next=runs_next), notices
            )
            _check_files(job, outlines, options.get("config"))
            _check_data(settings, outlines)
        outcomes = [] if settings.output.dry_run else _run(job, outlines, ensemble, notices)
    for outline, outcome in zip(outlines, outcomes, strict=False):
        stopwatch.add(outcome.seconds)
        for band, finished in zip(outline.bands, outcome.bands, strict=True):
            band |= finished
    bands = [band for outline in outlines for band in outline.bands]
    if outcomes:
        losses = [loss for outcome in outcomes for loss in outcome.losses]
        for notice in faint_sky_warnings(job, bands, losses):
            notices(notice)
    summary = {
        "format_version": SUMMARY_FORMAT_VERSION,
        "version": VERSION,
        **_verdict(bands, settings.output.dry_run),
        **recorded(notices.notices),
        "columns": {"residual": settings.output.residual, "corrected": settings.output.corrected},
        "threads": threads,
        "memory_allowed_bytes": budget_bytes,
        "memory_bytes": max(band["memory_bytes"] for band in bands),
        "disk_bytes": sum(outline.disk_bytes for outline in outlines),
        "wall_s": time.perf_counter() - began,
        "stage_s": dict(stopwatch.seconds),
        "working_directory": str(Path.cwd()),
        "settings": values_of(settings),
        "observations": bands,
    }
    if settings.output.summary and not settings.output.dry_run:
        with atomic_path(settings.output.summary) as temporary:
            temporary.write_text(json.dumps(summary, allow_nan=False) + "\n")
    if settings.output.report and not settings.output.dry_run:
        report_finished_job(summary, job.model.sky, settings.output.report, listener)
    for outcome in outcomes:
        forget_log(outcome.log_folder)
    return summary


def _ensemble(job: Job, paths: Sequence[Path]) -> "Ensemble | None":
    if not job.settings.faint_sky.consensus:
        return None
    from sagecal_cli.workflows.calibration.ensemble import gather_ensemble

    return gather_ensemble(job, paths)


def _check_data(settings: CalibrateSettings, outlines: Sequence[Outline]) -> None:
    """Refuse a job with nothing to fit. One empty sub-band among others is only a warning."""
    if not any(outline.has_data for outline in outlines):
        cut = settings.cells.has_uv_cut
        raise InputError(
            f"{listing([str(outline.path) for outline in outlines], 3)}: nothing to fit in column "
            f"{settings.data.data_column}. Its cross-correlations are all flagged, without weight"
            f"{', outside the uv range' * cut} or not finite.\n"
            f"Check the flags with: sagecal-cli inspect {outlines[0].path}\n"
            "If WEIGHT_SPECTRUM holds only zeros, fill or remove it; without it WEIGHT is used."
        )


def _check_files(job: Job, outlines: Sequence[Outline], config: str | Path | None) -> None:
    settings = job.settings
    named = settings.output.solutions
    if named and len(outlines) > 1 and "{ms}" not in str(named):
        raise InputError(
            f"--solutions {named}: every Measurement Set would write this one file.\n"
            f"Put {{ms}} in its name, as in {named.with_name('{ms}' + named.suffix)}."
        )
    inputs = [settings.sky.sky, settings.sky.clusters, config, settings.cluster.scheduler]
    outputs: list[Output] = [
        ("--summary", settings.output.summary, output_files.SUMMARY),
        ("--report", settings.output.report, output_files.PAGE),
    ]
    writers: dict[str, Path] = {}
    for outline in outlines:
        saved = dict.fromkeys(Path(band["solutions"]) for band in outline.bands)
        for path in saved:
            if (other := writers.setdefault(os.path.realpath(path), outline.path)) != outline.path:
                raise InputError(
                    f"{other} and {outline.path} would both write {path}, since they have the same "
                    "name.\nRename one, or leave out --solutions to save beside each."
                )
        outputs += [("--solutions", path, output_files.SOLUTIONS) for path in saved]
        # Refining solutions in their own file is allowed, when that file is named as the output.
        inputs += [outline.path, *(p for p in outline.initial_paths if not (named and p in saved))]
    check_outputs(outputs, inputs)


def _run(
    job: Job, outlines: Sequence[Outline], ensemble: "Ensemble | None", listener: Listener
) -> list[Outcome]:
    """Calibrate each Measurement Set, with the progress of all counted together."""
    totals = {str(o.path): sum(band["cell_count"] for band in o.bands) for o in outlines}
    done = dict.fromkeys(totals, 0)

    def combined(event: Event) -> None:
        if isinstance(event, Notice):
            listener(event)
        elif event.done > done[event.task]:  # A lost worker's cells are counted once.
            done[event.task] = event.done
            if job.settings.cells.is_auto:
                totals[event.task] = event.total
            listener(Progress("Cells", sum(done.values()), sum(totals.values())))

    def begun() -> list[str]:
        """Workers may have begun on any set but have finished no cell."""
        cluster = job.settings.cluster
        together = len(done) > 1 and (cluster.workers or cluster.scheduler or ensemble)
        return [name for name, count in done.items() if count or together]

    listener(Progress("Cells", 0, sum(totals.values())))
    with (
        open_executor(job.settings.resources, job.settings.cluster, combined) as executor,
        unfinished_once_begun(begun),
    ):
        if ensemble is None:
            outcomes = executor.map(calibrate_ms, [(job, o.path, o.scan) for o in outlines])
        else:
            from sagecal_cli.workflows.calibration.consensus_run import calibrate_together

            paths = [outline.path for outline in outlines]
            outcomes = calibrate_together(executor, job, paths, ensemble, combined)
    for name, total in totals.items():
        combined(Progress(name, total, total))
    return outcomes


def _verdict(bands: Sequence[dict[str, Any]], dry_run: bool) -> dict[str, Any]:
    if dry_run:
        return {"status": "planned", "exit_status": 0}
    if any(band["status_counts"][status] for band in bands for status in ("failed", "worse")):
        return {"status": "bad_cells", "exit_status": BAD_CELLS_EXIT_STATUS}
    return {"status": "ok", "exit_status": 0}
