"""One file of solutions for the bands of several Measurement Sets."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import listing
from sagecal_cli.io.solutions.files import recorded_job
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.results import CalibratedSet, CalibrationWriter
from sagecal_cli.pipeline.saving import save_gains
from sagecal_cli.pipeline.work_unit import Band


def check_together(job: Calibration, bands: Sequence[Band]) -> None:
    """Refuse to save the bands of several Measurement Sets in one file, unless they fit in one."""
    first, path = bands[0], job.solutions_path(bands[0].ms_path)
    remedy = f"Put {{ms}} in its name, as in {path.with_name('{ms}' + path.suffix)}."
    for band in bands:
        names, expected = band.observation.stations.names, first.observation.stations.names
        if names != expected:
            odd = sorted(set(names) ^ set(expected))
            how = f"only one has {listing(odd)}" if odd else "they are in another order"
            raise InputError(
                f"--solutions {path}: one file needs the same stations in table ANTENNA of "
                f"{first.ms_path} and {band.ms_path}, but {how}.\n{remedy}"
            )
        if band.observation.feed != first.observation.feed:
            raise InputError(
                f"--solutions {path}: {first.ms_path} and {band.ms_path} have different feeds, "
                f"so their gains cannot share one file.\n{remedy}"
            )
    for one, other in itertools.combinations(bands, 2):
        a, b = one.observation, other.observation
        is_overlap = a.freq_hz[0] <= b.freq_hz[-1] and b.freq_hz[0] <= a.freq_hz[-1]
        if is_overlap and np.isin(a.slot_time_s, b.slot_time_s).any():
            raise InputError(
                f"--solutions {path}: {one.label} and {other.label} overlap in time and in "
                f"frequency, so their gains cannot share one file.\n{remedy}"
            )


def finish_together(writers: Sequence[CalibrationWriter]) -> list[CalibratedSet]:
    """Finish open writers whose bands have passed `check_together`, with one file for all.

    No set is marked as complete before that file is saved. If the job names a file for each set,
    each writer saves its own.
    """
    job = writers[0].job
    paths = {job.solutions_path(writer.ms.path) for writer in writers}
    if len(paths) > 1 or len(writers) == 1:
        return [writer.finish() for writer in writers]
    save_gains(paths.pop(), writers, [band for writer in writers for band in writer.bands])
    return [writer.closed() for writer in writers]


def is_saved_already(path: Path, writers: Sequence[CalibrationWriter]) -> bool:
    """A job that shares one file forgets a set only when that is saved, with the gains of all.

    A rerun leaves such a set out, and must not replace the file with the gains of the rest.
    """
    job, present = writers[0].job, {writer.ms.path for writer in writers}
    named = {member[0] for each in job.wide for member in each.members}
    is_rerun = named > present and all(writer.ledger.resumed for writer in writers)
    if not (is_rerun and job.settings.has_one_file and path.is_file()):
        return False
    return {each.resolve().name for each in named} <= set(
        recorded_job(path).get("ms", "").split(", ")
    )
