"""Calibrate Measurement Sets."""

import dataclasses
import functools
import json
import math
import operator
import os
import time
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, NoticeLog, ignore, listing, recorded, unused_option
from sagecal_cli.core.summary_schema import SUMMARY_FORMAT_VERSION
from sagecal_cli.core.version import VERSION
from sagecal_cli.diagnostics.calibration import (
    fit_warnings,
    hidden_solutions,
    outcome_warnings,
    planning_warnings,
)
from sagecal_cli.diagnostics.faint_sky import faint_sky_warnings
from sagecal_cli.diagnostics.run import Run
from sagecal_cli.diagnostics.summary import finished_band, listed_cells, planned_band
from sagecal_cli.diagnostics.verdict import IONOSPHERE_CODES, judge, worst_first
from sagecal_cli.io import output_files
from sagecal_cli.io.catalogues.read import load_sky_model
from sagecal_cli.io.ms.ledger import forget_log
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.output_files import atomic_path
from sagecal_cli.model.provider import SkyModel
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.chain import if_of_step, of_step, read_steps
from sagecal_cli.options.schema import read_settings, values_of
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.driver import plan_sets, run_sets
from sagecal_cli.pipeline.resources import BASE_MEMORY_BYTES, Site, share_of_process, using_threads
from sagecal_cli.pipeline.results import CalibratedSet
from sagecal_cli.pipeline.safeguards import (
    Output,
    PathOrPaths,
    check_outputs,
    distinct_paths,
    sky_files,
    with_stored_columns,
)
from sagecal_cli.pipeline.saving import saving_bytes
from sagecal_cli.pipeline.work_unit import Band, Stopwatch

BAD_CELLS_EXIT_STATUS = 3
_ROWS_AT_A_GLANCE = 500


def calibrate(ms: PathOrPaths, *, listener: Listener = ignore, **options: Any) -> dict[str, Any]:
    """Solve for the gains, write the residual and corrected columns, and save the gains.

    ``ms`` is one Measurement Set or several. ``options`` are the flags of ``sagecal-cli
    calibrate``, with underscores for dashes. ``listener`` is called with each event.

    Returns the summary that ``--summary`` saves. Its "status" is "ok", "planned" after a dry run,
    or "bad_cells" if some cell could not be solved or came out worse than it went in. With
    ``strict`` it is "bad_verdict" if the "verdict" is bad for another reason.

    Raises `InputError` before anything is written, and `SagecalError` if the job cannot finish.
    """
    return run_calibration(ms, listener, options, for_table=False)


def run_calibration(
    ms: PathOrPaths, listener: Listener, options: Mapping[str, Any], *, for_table: bool
) -> dict[str, Any]:
    """Do what `calibrate` says. ``for_table`` returns only the cells that a closing table needs."""
    began, notices, stopwatch = time.perf_counter(), NoticeLog(listener), Stopwatch()
    if options.get("config") or options.get("recipe"):
        steps = read_steps(options, notices)
    else:
        steps = [read_settings("calibrate", CalibrateSettings, options, notices)]
    settings = steps[-1]
    output, cluster = settings.output, settings.cluster
    if for_table and output.summary_cells != "all" and not output.summary:
        notices(unused_option("--summary-cells", "without --summary"))
    if output.report:
        # Imported here and below, since most jobs have no use for it and start-up time counts.
        from sagecal_cli.workflows.report import report_finished_job, require_plots

        require_plots("--report")
    paths = distinct_paths(ms)
    with stopwatch.stage("plan"):
        job = _job(steps, paths, notices)
    threads, memory_bytes = share_of_process(settings.resources, cluster)
    # How many workers a scheduler has is not known here, so each checks its own share.
    sharing = len(paths) if cluster.scheduler else cluster.workers or 1
    site = Site(notices, memory_bytes, math.ceil(len(paths) / sharing))
    checked: list[_CheckedSet] = []
    finished: list[CalibratedSet] = []
    with using_threads(threads, notices):
        with stopwatch.stage("plan"):
            plans = plan_sets(job, paths, site, functools.partial(_preflight, job, site, checked))
            for step in job.steps:
                if step.wide and step.settings.has_one_file:
                    from sagecal_cli.pipeline.one_file import check_together

                    check_together(step, [band for each in checked for band in each.outlines])
            _check_wide_memory(checked, site)
            _check_files(job, checked, options.get("config"))
            _check_data(settings, checked)
        for result in () if output.dry_run else run_sets(job, plans, site, _together(job, site)):
            _complete(job, checked[len(finished)].steps, result, notices)
            stopwatch.add(result.seconds)
            finished.append(result)
    # For each step, the bands of all the sets.
    described = [list(chain(*own)) for own in zip(*(each.steps for each in checked), strict=True)]
    outcomes = ([*result.earlier, result.tallies] for result in finished)
    tallies = [list(chain(*own)) for own in zip(*outcomes, strict=True)]
    for number, (step, own) in enumerate(zip(job.steps, tallies, strict=False), 1):
        for notice in faint_sky_warnings(step, own):
            notices(of_step(notice, number) if job.earlier else notice)
    # The steps of a chain hold their pieces and their solvers side by side.
    each_bytes = [max(band["memory_bytes"] for band in own) for own in described]
    in_all_bytes = sum(each_bytes) - BASE_MEMORY_BYTES * len(job.earlier)
    summary = {
        "format_version": SUMMARY_FORMAT_VERSION,
        "version": VERSION,
        **_status(list(chain(*described)), output.dry_run),
        **recorded(notices.notices),
        "columns": {
            kind: None if output.new_set.output_ms else name
            for kind, name in (("residual", output.residual), ("corrected", output.corrected))
        },
        "threads": threads,
        "memory_allowed_bytes": memory_bytes,
        "memory_bytes": max(*each_bytes, min(in_all_bytes, memory_bytes)),
        "disk_bytes": sum(each.disk_bytes for each in checked),
        "wall_s": time.perf_counter() - began,
        "stage_s": dict(stopwatch.seconds),
        "working_directory": str(Path.cwd()),
    }

    @functools.cache
    def with_cells(which: str) -> dict[str, Any]:
        *earlier, last = (
            {"settings": values_of(step), "observations": list(own)}
            for step, own in zip(steps, described, strict=True)
        )
        for step, own in zip([*earlier, last], tallies, strict=False):
            cells = [{"cells": listed_cells(tally, job.model.names, which)} for tally in own]
            step["observations"] = list(map(operator.or_, step["observations"], cells))
        return summary | last | ({"earlier_steps": earlier} if earlier else {})

    if finished:
        verdict = judge(Run(with_cells("troubled")))
        summary["verdict"] = dataclasses.asdict(verdict) | {"advice": list(verdict.advice)}
        if output.strict and verdict.level == "bad" and not summary["exit_status"]:
            summary |= {"status": "bad_verdict", "exit_status": BAD_CELLS_EXIT_STATUS}
        with_cells.cache_clear()
    if output.summary and finished:
        with atomic_path(output.summary) as temporary:
            temporary.write_text(
                json.dumps(with_cells(output.summary_cells), allow_nan=False) + "\n"
            )
    if output.report and finished:
        report_finished_job(with_cells("all"), job.model.sky, output.report, listener)
    for result in finished:
        forget_log(result.log_folder)
    which = ("all" if job.ensemble else "troubled") if for_table else output.summary_cells
    return with_cells(which)


def _job(
    steps: Sequence[CalibrateSettings], paths: Sequence[Path], listener: Listener
) -> Calibration:
    model = load_sky_model(steps[0].sky, with_stored_columns(steps[0].model, paths), listener)
    if len(steps) == 1:
        return _solve(steps[0], model, paths, listener)
    from sagecal_cli.pipeline.chain import ChainStep, in_step

    jobs = []
    for number, settings in enumerate(steps, 1):
        with in_step(number, listener) as own:
            jobs.append(_solve(settings, model, paths, own))
    return ChainStep.chain(jobs)


def _solve(
    settings: CalibrateSettings, model: SkyModel, paths: Sequence[Path], listener: Listener
) -> Calibration:
    job = Calibration.of(settings, model, listener)
    if "auto" in settings.cells.subintervals:
        from sagecal_cli.pipeline.subintervals import with_auto_subintervals

        job = with_auto_subintervals(job, paths, listener)
    if not settings.faint_sky.consensus:
        if len(paths) == 1 or not (settings.crosses_channels or settings.has_one_file):
            return job
        from sagecal_cli.pipeline.sub_bands import survey

        wide = tuple(survey(job, paths, listener))
        is_together = settings.has_one_file or any(each.crosses_sets for each in wide)
        return dataclasses.replace(job, wide=wide) if is_together else job
    from sagecal_cli.pipeline.ensemble import gather_ensemble

    return dataclasses.replace(job, ensemble=gather_ensemble(job, paths))


def _together(job: Calibration, site: Site) -> Callable[..., list[CalibratedSet]] | None:
    """Return what runs the Measurement Sets side by side, unless they simply take turns."""
    if job.ensemble:
        from sagecal_cli.pipeline.consensus import calibrate_together

        return calibrate_together
    if job.settings.cluster.workers or job.settings.cluster.scheduler:
        from sagecal_cli.pipeline.cluster.range_writer import calibrate_on_workers

        return functools.partial(calibrate_on_workers, site)
    if job.is_together:
        from sagecal_cli.pipeline.wide_band import calibrate_as_one

        return functools.partial(calibrate_as_one, site)
    return None


class _CheckedSet(NamedTuple):
    """A Measurement Set that has passed its checks.

    ``steps`` has, for each step, its bands as the summary has them. So has ``initial_paths``,
    and so has ``members`` until the memory of its wide bands is checked.
    """

    path: Path
    steps: list[list[dict[str, Any]]]
    initial_paths: list[list[Path]]
    known_paths: list[Path]
    disk_bytes: int
    has_data: bool
    outlines: list[Band]
    members: list[Sequence[CalibrationBand]]


def _preflight(
    job: Calibration,
    site: Site,
    checked: list[_CheckedSet],
    ms: MeasurementSet,
    bands: Sequence[CalibrationBand],
) -> None:
    """Give the warnings about a planned set, and add it to those that are ``checked``."""
    output, planned = job.settings.output, []
    disk_bytes = ms.output_bytes(output.columns, output.weight_columns)
    for number, (step, own) in enumerate(job.with_bands(bands), 1):
        for notice in [
            *(n for band in own for n in planning_warnings(step, band)),
            *hidden_solutions(step, own),
        ]:
            site.listener(if_of_step(notice, number) if job.earlier else notice)
        if reference := step.settings.output.adjustment.reference:
            from sagecal_cli.io.solutions.adjustment import reference_index

            reference_index(reference, bands[0].observation.stations, ms.path)
        files = zip(own, step.solution_paths(own), strict=True)
        planned.append([planned_band(step, band, path, site) for band, path in files])
        disk_bytes += saving_bytes(step, own)[1]
    if output.new_set.output_ms:
        disk_bytes += job.ledger(ms, bands, site.listener).disk_bytes()[0]
    # Whether any sample can be fitted is usually settled by a glance at the first rows.
    pieces = [piece for band in bands for unit in band.units for piece in unit.pieces]
    first, count = pieces[0].runs[0, 0], min(int(pieces[0].runs[0, 1]), _ROWS_AT_A_GLANCE)
    glance = dataclasses.replace(pieces[0], runs=np.array([[first, count]]), row_count=count)
    reading: dict[str, Any] = job.reading | {"model_columns": ()}
    for piece in [glance, *pieces]:
        if has_data := bool(ms.read(piece, **reading).usable):
            break
    checked.append(
        _CheckedSet(
            ms.path,
            planned,
            [step.initial_paths(bands) for step in job.steps],
            job.known_paths(bands),
            disk_bytes,
            has_data,
            [Band(ms.path, band.observation, (), None, band.memory) for band in bands],
            [own for _, own in job.with_bands(bands)],
        )
    )
    if not job.is_together:
        _check_wide_memory(checked[-1:], site)


def _check_wide_memory(checked: Sequence[_CheckedSet], site: Site) -> None:
    """A wide band needs more than any of its members. Put that in their summaries."""
    steps = [list(chain(*own)) for own in zip(*(each.members for each in checked), strict=True)]
    if any(band.wide for band in chain(*steps)):
        from sagecal_cli.pipeline.wide_band import checked_peaks

        peaks = checked_peaks(steps, site)
        for each in checked:
            for planned, band in zip(chain(*each.steps), chain(*each.members), strict=True):
                planned["memory_bytes"] = int(peaks.get(band, planned["memory_bytes"]))
    for each in checked:
        each.members.clear()


def _complete(
    job: Calibration,
    steps: Sequence[Sequence[dict[str, Any]]],
    result: CalibratedSet,
    listener: Listener,
) -> None:
    """Add a finished set to its part of the summary, and give the warnings that it calls for."""
    each = zip(job.steps, steps, [*result.earlier, result.tallies], strict=True)
    for number, (step, bands, tallies) in enumerate(each, 1):
        for band, tally in zip(bands, tallies, strict=True):
            band |= finished_band(step, tally) | {"resumed": result.resumed}
            if step is job:
                warnings = worst_first(outcome_warnings(job, tally, band))
            else:
                warnings = [of_step(n, number) for n in fit_warnings(step, tally, band)]
            band |= recorded(warnings)
            for notice in warnings:
                place = tally.label if len(bands) > 1 else result.path
                if notice.code in IONOSPHERE_CODES and tally.wide and tally.wide.members[1:]:
                    # All members say the same, and a notice that is repeated is told once.
                    place = f"{tally.wide.members[0][0]} and the rest of its band"
                listener(
                    notice.at(place, ms=str(result.path), field=band["field"], spw=band["spw"])
                )


def _check_data(settings: CalibrateSettings, checked: Sequence[_CheckedSet]) -> None:
    """Refuse a job with nothing to fit. One empty set among others is only a warning."""
    if not any(each.has_data for each in checked):
        cut = settings.cells.has_uv_cut
        raise InputError(
            f"{listing([str(each.path) for each in checked], 3)}: nothing to fit in column "
            f"{settings.data.data_column}. Its cross-correlations are all flagged, without weight"
            f"{', outside the uv range or --baselines' * cut} or not finite.\n"
            f"Check the flags with: sagecal-cli inspect {checked[0].path}\n"
            "If WEIGHT_SPECTRUM holds only zeros, fill or remove it; without it WEIGHT is used."
        )


def _check_files(
    job: Calibration, checked: Sequence[_CheckedSet], config: str | Path | None
) -> None:
    settings = job.settings
    named = settings.output.solutions
    if settings.has_one_file and len(checked) > 1 and named and not job.wide:
        raise InputError(
            f"--solutions {named}: with --consensus each Measurement Set has its own file.\n"
            f"Put {{ms}} in its name, as in {named.with_name('{ms}' + named.suffix)}."
        )
    inputs = [*sky_files(settings.sky), config, settings.cluster.scheduler]
    outputs: list[Output] = [
        ("--summary", settings.output.summary, output_files.SUMMARY),
        ("--report", settings.output.report, output_files.PAGE),
    ]
    if settings.output.new_set.output_ms:
        from sagecal_cli.pipeline.new_set import new_paths

        outputs += new_paths(settings.output.new_set, [each.path for each in checked])
    for each in checked:
        inputs += [each.path, *each.known_paths]
    for index, step in enumerate(job.steps):
        flag = f"--solutions of step {index + 1}" if job.earlier else "--solutions"
        writers: dict[str, Path] = {}
        for each in checked:
            saved = dict.fromkeys(Path(band["solutions"]) for band in each.steps[index])
            is_shared = step.settings.has_one_file and each is not checked[0]
            for path in () if is_shared else saved:
                if (other := writers.setdefault(os.path.realpath(path), each.path)) != each.path:
                    raise InputError(
                        f"{other} and {each.path} would both write {path}, since they have the "
                        "same name.\nRename one, or leave out --solutions to save beside each."
                    )
                outputs.append((flag, path, output_files.SOLUTIONS))
            # Refining solutions in their own file is allowed, if that is named as the output.
            is_named = step.settings.output.solutions
            inputs += [p for p in each.initial_paths[index] if not (is_named and p in saved)]
    check_outputs(outputs, inputs)


def _status(bands: Sequence[dict[str, Any]], dry_run: bool) -> dict[str, Any]:
    if dry_run:
        return {"status": "planned", "exit_status": 0}
    if any(band["status_counts"][status] for band in bands for status in ("failed", "worse")):
        return {"status": "bad_cells", "exit_status": BAD_CELLS_EXIT_STATUS}
    return {"status": "ok", "exit_status": 0}
