"""What the ledger knows a calibration by, so that a rerun resumes only the same job."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.solutions.files import path_to_read
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.plan import Band
from sagecal_cli.workflows.calibration.saving import solution_paths

if TYPE_CHECKING:
    from sagecal_cli.workflows.calibration.ensemble import Ensemble

_START = "initial gains"


def ledger_arguments(job: Job, bands: list[Band], ensemble: "Ensemble | None") -> dict[str, Any]:
    others: dict[str, Any] = {"sub_bands": ensemble.digest} if ensemble else {}
    if job.settings.cells.is_auto:
        others["chosen"] = [bands[0].grid.slots_per_interval, *bands[0].subintervals]
    fingerprint = former = job.fingerprint(bands[0].initial) | others
    if _replaces_its_inputs(job, bands):
        # It must still be known when it has changed the file, or a rerun would subtract twice.
        fingerprint = former | {"initial": "its own solutions"}
    elif len(initial_paths(job, bands)) > 1:
        fingerprint = former | {"initial": _initial_digest(job, bands)}
    return {
        "fingerprint": fingerprint,
        "former_fingerprint": None if former is fingerprint else former,
        "input_columns": job.input_columns,
        "output_columns": job.settings.output.columns,
        "weight_columns": job.settings.output.weight_columns,
        "data_column": job.settings.data.data_column,
        "redo": job.settings.output.redo,
    }


def check_start(job: Job, bands: list[Band], ledger: Ledger) -> None:
    """Refuse to go on from other initial gains, in a job whose fingerprint leaves them out."""
    if not _replaces_its_inputs(job, bands):
        return
    start, earlier = {"digest": _initial_digest(job, bands)}, ledger.recall(_START)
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


def initial_paths(job: Job, bands: list[Band]) -> list[Path]:
    named = job.initial_path(bands[0].ms_path)
    return list(dict.fromkeys(path_to_read(named, band.observation) for band in bands if named))


def _initial_digest(job: Job, bands: list[Band]) -> str:
    return job.fingerprint([band.initial for band in bands])["initial"]


def _replaces_its_inputs(job: Job, bands: list[Band]) -> bool:
    """Say whether a job works in place, and also saves its gains over its initial ones."""
    read = initial_paths(job, bands)
    in_place = not set(job.input_columns).isdisjoint(job.settings.output.columns)
    return bool(read) and in_place and read[0].resolve() == solution_paths(job, bands)[0].resolve()
