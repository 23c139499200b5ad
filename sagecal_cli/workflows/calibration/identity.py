"""What the ledger knows a calibration by, so that a rerun resumes only the same job."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, warning
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.solutions.files import path_to_read
from sagecal_cli.options.schema import values_of
from sagecal_cli.workflows import fingerprint
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.plan import Band
from sagecal_cli.workflows.calibration.saving import solution_paths
from sagecal_cli.workflows.fingerprint import CORRECTION, FIT
from sagecal_cli.workflows.in_place import recipe

if TYPE_CHECKING:
    from sagecal_cli.workflows.calibration.ensemble import Ensemble

_START = "initial gains"
_SIGMA = "weights"


def ledger_arguments(job: Job, bands: list[Band], ensemble: "Ensemble | None") -> dict[str, Any]:
    output, values = job.settings.output, values_of(job.settings)
    # A job must still be known when it has changed its initial gains, or it would subtract twice.
    own_start = _replaces_its_inputs(job, bands)
    shared = fingerprint.model_plan(values, job.model.sky) | fingerprint.chosen(values, FIT)
    shared |= {"job": "calibrate", "inputs": job.input_columns, "frozen": job.frozen}
    shared["beta"] = sorted(
        (job.model.names.index(b.name), b.value) for b in job.settings.solver.beta
    )
    if not shared.get("uv_min"):
        shared.pop("uv_min", None)
    if ensemble:
        shared |= {"sub_bands": ensemble.digest, "penalty": ensemble.penalty.tolist()}
    effects: dict[str, dict[str, Any]] = {}
    for band in bands:
        observation, grid = band.observation, band.grid
        fit = shared | {
            "slots": int(grid.slots_per_interval),
            "blocks": np.bincount(grid.block_of(observation.freq_hz)).tolist(),
            "subintervals": list(map(int, band.subintervals)),
            "initial": "own" if own_start else fingerprint.gains_plan(band.initial),
        }
        for column in filter(None, (output.residual, output.corrected)):
            plan = fit | {"factor": job.factor(column, observation).tolist()}
            if column == output.corrected:
                plan["correct"] = job.corrected_direction(observation)
                plan |= fingerprint.chosen(values, CORRECTION)
            effects.setdefault(column, {})[fingerprint.band_name(observation)] = plan
        if "FLAG" in output.columns:
            flags = {"invalid": output.flag_invalid, "outliers": output.flag_outliers}
            effects.setdefault("FLAG", {})[fingerprint.band_name(observation)] = fit | flags
        for column in output.weight_columns:
            effects.setdefault(column, {})[fingerprint.band_name(observation)] = fit
    command = job.command(bands[0].ms_path)
    return {
        "fingerprint": {"version": fingerprint.VERSION, "columns": effects},
        "former": _former(job, bands, ensemble),
        "input_columns": job.input_columns,
        "output_columns": job.output_columns,
        "weight_columns": output.weight_columns,
        "data_column": job.settings.data.data_column,
        "redo": output.redo,
        "recipe": recipe(command, job.reversible_column, job.model.columns, values, job.model.sky),
    }


def _former(job: Job, bands: list[Band], ensemble: "Ensemble | None") -> Iterator[dict[str, Any]]:
    """Yield what release 0.1.0 would have known the job by, as it is spelt and in other ways."""
    grid, first = bands[0].grid, bands[0].initial
    known = fingerprint.version_1("calibrate", values_of(job.settings), job.model.sky)
    if ensemble:
        known["sub_bands"] = ensemble.digest
    if job.settings.cells.is_auto:
        known["chosen"] = [grid.slots_per_interval, *bands[0].subintervals]
    starts = [None if first is None else fingerprint.initial_digest([first])]
    if _replaces_its_inputs(job, bands):
        starts.append("its own solutions")
    elif len(initial_paths(job, bands)) > 1:
        starts.append(_initial_digest(bands))
    intervals = {known.get("interval")}
    if len({(band.grid.slots_per_interval, band.grid.slot_s) for band in bands}) == 1:
        seconds = f"{grid.slots_per_interval * grid.slot_s:.6g}s"
        intervals |= {str(grid.slots_per_interval), None if seconds == "300s" else seconds}
    for start, interval, measured in itertools.product(starts, intervals, (None, True)):
        spelt = known | {"initial": start, "interval": interval, "measure_suppression": measured}
        yield {key: value for key, value in spelt.items() if value is not None}


def check_start(job: Job, bands: list[Band], ledger: Ledger) -> None:
    """Refuse to go on from other initial gains, in a job whose fingerprint leaves them out."""
    if not _replaces_its_inputs(job, bands):
        return
    start, earlier = {"digest": _initial_digest(bands)}, ledger.recall(_START)
    if earlier is None:
        ledger.remember(_START, start)
        return
    is_solved = all(ledger.recall(tile.key) for band in bands for tile in band.tiles)
    if earlier != start and not is_solved and not job.settings.output.redo:
        raise InputError(
            f"{initial_paths(job, bands)[0]} has changed since an unfinished job began with it on "
            f"{bands[0].ms_path}, in place.\nPut the file back as it was, or give --redo to solve "
            "the rest from the new gains."
        )


def keep_weights(ms: MeasurementSet, bands: list[Band], ledger: Ledger, listener: Listener) -> None:
    """Have a job go on with the weights that it began with. A log that names none had WEIGHT."""
    if ledger.holds(_SIGMA):
        begun = "SIGMA"
    elif any(ledger.holds(tile.key) for band in bands for tile in band.tiles):
        begun = "WEIGHT"
    else:
        begun = ms.weights
        if begun == "SIGMA":
            ledger.remember(_SIGMA, {"column": begun})
    if begun != ms.weights:
        text = f"{ms.path}: this job began with the weights of {begun}, and is finished with them."
        listener(warning("weights-kept", text, ms=str(ms.path), weights=begun))
        ms.weights = begun


def initial_paths(job: Job, bands: list[Band]) -> list[Path]:
    named = job.initial_path(bands[0].ms_path)
    return list(dict.fromkeys(path_to_read(named, band.observation) for band in bands if named))


def _initial_digest(bands: list[Band]) -> str:
    return fingerprint.initial_digest(band.initial for band in bands)


def _replaces_its_inputs(job: Job, bands: list[Band]) -> bool:
    """Say whether a job works in place, and also saves its gains over its initial ones."""
    named, ms_path = job.initial_path(bands[0].ms_path), bands[0].ms_path
    if not named or set(job.input_columns).isdisjoint(job.settings.output.columns):
        return False
    saved = {path.resolve() for path in (job.solutions_path(ms_path), *solution_paths(job, bands))}
    return any(path.resolve() in saved for path in (named, *initial_paths(job, bands)))
