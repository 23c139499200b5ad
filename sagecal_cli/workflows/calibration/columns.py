"""The output columns of one piece, from its data, coherencies and gains."""

from typing import Any

import numpy as np

from sagecal_cli.core.cell import part_of
from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.predict.corrupt import add_model
from sagecal_cli.predict.lookup import without_gain
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.pieces import Predicted
from sagecal_cli.workflows.calibration.plan import Band
from sagecal_cli.workflows.calibration.records import SolvedTile
from sagecal_cli.workflows.correction import correct
from sagecal_cli.workflows.noise_level import power_over_noise


def output_columns(
    job: Job, band: Band, piece: Predicted, solved: SolvedTile, folds: np.ndarray | None = None
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the columns by name, and a note on them for the summary.

    With ``folds`` (ant, ant), each baseline gets the gains that were fitted without its set.
    """
    output, chunk = job.settings.output, piece.loaded.chunk
    gains = _chunk_gains(band, chunk.sampling, solved, folds)
    model = (chunk.sampling, piece.coherency, band.predictor.terms, gains)
    factor = -np.array(job.subtracted, float)
    residual = add_model(chunk.vis, *model, factor)
    columns = {output.residual: residual} if output.residual else {}
    note: dict[str, Any] = {"uncorrected": 0}
    if any(job.frozen):
        note["unsubtracted"] = int(
            np.count_nonzero(chunk.weight[without_gain(gains, chunk.sampling)])
        )
    # Intervals 0, 1, 2, 4, 8 and so on stand for the rest, so that small cells do not pay for it.
    interval = int(band.grid.interval_of(chunk.sampling.time_s[:1])[0])
    if all(job.subtracted) and interval.bit_count() <= 1:
        note["power_over_noise"] = power_over_noise(chunk, residual)
    if not output.corrected:
        return columns, note
    direction = job.corrected_direction(band.observation)
    undone = (chunk.sampling, gains, direction, job.settings.correction)
    if output.correct_residual or not job.subtracted[direction]:
        corrected, uncorrected = correct(residual, *undone)
    else:
        corrected = add_model(residual, *model, np.eye(1, len(factor), direction)[0])
        corrected, uncorrected = correct(corrected, *undone, corrected)
    return columns | {output.corrected: corrected}, note | {"uncorrected": uncorrected}


def _chunk_gains(
    band: Band, sampling: Sampling, solved: SolvedTile, folds: np.ndarray | None
) -> ChunkGains:
    grid, results = band.grid, solved.cells.values()
    part = part_of(grid.slot_of(sampling.time_s), grid.slots_per_interval, band.part_count)
    chan_set = grid.block_of(sampling.freq_hz) - np.int32(min(solved.cells))
    if folds is None or all(result.fold_jones is None for result in results):
        return ChunkGains(np.stack([result.jones for result in results], axis=1), part, chan_set)
    # A cell without a solution has no folds, and the same invalid gains for all of them.
    each = [r.jones if r.fold_jones is None else r.fold_jones for r in results]
    jones = np.stack(np.broadcast_arrays(*each), axis=2, dtype=complex)
    row_set = folds[sampling.ant1, sampling.ant2] * np.int32(band.part_count) + part
    return ChunkGains(jones.reshape(-1, *jones.shape[2:]), row_set, chan_set)
