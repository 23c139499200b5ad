"""The output columns of one piece, from its data, coherencies and gains."""

from typing import Any

import numpy as np

from sagecal_cli.core.cell import part_of
from sagecal_cli.core.chunk import Chunk, Sampling
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.noise import power_over_noise
from sagecal_cli.gains.corrupt import add_model
from sagecal_cli.gains.lookup import station_without_gain, without_gain
from sagecal_cli.io.ms.ledger import WayBack
from sagecal_cli.io.ms.read import Loaded
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.pieces import Predicted
from sagecal_cli.workflows.calibration.plan import Band
from sagecal_cli.workflows.calibration.records import SolvedTile
from sagecal_cli.workflows.correction import correct, invalid_flags, inverse_gains
from sagecal_cli.workflows.in_place import Change


def output_columns(
    job: Job, band: Band, piece: Predicted, solved: SolvedTile, folds: np.ndarray | None = None
) -> tuple[dict[str, np.ndarray], dict[str, Any], WayBack | None]:
    """Return the columns by name, a note on them for the summary, and in place the way back.

    With ``folds`` (ant, ant), each baseline gets the gains that were fitted without its set.
    """
    output, chunk = job.settings.output, piece.loaded.chunk
    gains = _chunk_gains(band, chunk.sampling, solved, folds)
    model = (chunk.sampling, piece.coherency, band.predictor.terms, gains)
    residual = add_model(chunk.vis, *model, -np.array(job.subtracted, float))
    columns = {output.residual: residual} if output.residual else {}
    note = {"uncorrected": 0} | _unsubtracted(piece.loaded, gains)
    # Intervals 0, 1, 2, 4, 8 and so on stand for the rest, so that small cells do not pay for it.
    interval = int(band.grid.interval_of(chunk.sampling.time_s[:1])[0])
    if all(job.subtracted) and interval.bit_count() <= 1:
        note["power_over_noise"] = power_over_noise(chunk, residual)
    if (flagged := piece.loaded.partial_flags()) is not None:
        note["feeds"] = _feeds_in_use(chunk, len(band.observation.stations))
    if output.corrected:
        columns[output.corrected], note["uncorrected"] = _corrected(
            job, band, piece, gains, residual, flagged
        )
    if output.flag_invalid:
        columns["FLAG"] = invalid_flags(without_gain(gains, chunk.sampling), columns.values())
    if not (column := job.reversible_column):
        return columns, note, None
    observation, inverse = band.observation, None
    if job.corrects_in_place:
        direction = job.corrected_direction(observation)
        inverse = inverse_gains(gains, direction, job.settings.correction)
    change = Change(gains, job.factor(column, observation), inverse)
    if inverse:
        left = change.uncorrectable(chunk.sampling)
        np.copyto(columns[column], chunk.vis, where=left[..., None])
        columns["FLAG"] = invalid_flags(left, ()) | columns.get("FLAG", False)
    predicted = piece.coherency, band.predictor.terms
    return columns, note, change.way_back(piece.loaded, observation, columns[column], predicted)


def _corrected(
    job: Job,
    band: Band,
    piece: Predicted,
    gains: ChunkGains,
    residual: np.ndarray,
    flagged: np.ndarray | None,
) -> tuple[np.ndarray, int]:
    """Return the corrected column, and how many of its samples are NaN for want of a gain."""
    sampling, direction = piece.loaded.chunk.sampling, job.corrected_direction(band.observation)
    model = (sampling, piece.coherency, band.predictor.terms, gains)
    undone = (sampling, gains, direction, job.settings.correction)

    def corrected_from(vis: np.ndarray) -> tuple[np.ndarray, int]:
        if job.settings.output.correct_residual or not job.subtracted[direction]:
            return correct(vis, *undone)
        restored = add_model(vis, *model, np.eye(1, len(job.subtracted), direction)[0])
        return correct(restored, *undone, restored)

    corrected, uncorrected = corrected_from(residual)
    if flagged is not None:
        # Gains mix the correlations, so for the sake of the others the model stands in for these.
        mended = add_model(None, *model, 1 - np.array(job.subtracted, float))
        np.copyto(mended, residual, where=~flagged)
        np.copyto(corrected, corrected_from(mended)[0], where=~flagged)
    return corrected, uncorrected


def _feeds_in_use(chunk: Chunk, station_count: int) -> list[int]:
    """Return a bit for each of a station's two feeds that has some weight in the fit."""
    used = chunk.weight.any(axis=1).reshape(-1, 2, 2)
    feeds = np.zeros(station_count, int)
    np.bitwise_or.at(feeds, chunk.sampling.ant1, np.dot(used.any(axis=2), [1, 2]))
    np.bitwise_or.at(feeds, chunk.sampling.ant2, np.dot(used.any(axis=1), [1, 2]))
    return list(map(int, feeds))


def _unsubtracted(loaded: Loaded, gains: ChunkGains) -> dict[str, Any]:
    """Count the unflagged samples that lack a gain, and list the stations whose gain it is."""
    if np.isfinite(gains.jones).all():
        return {}
    sampling, unflagged = loaded.chunk.sampling, loaded.unflagged()
    ends = sampling.ant1, sampling.ant2
    lacking = [station_without_gain(gains, ant) & unflagged for ant in ends]
    stations = {p for ant, at in zip(ends, lacking, strict=True) for p in ant[at.any(1)].tolist()}
    count = int(np.count_nonzero(lacking[0] | lacking[1]))
    return {"unsubtracted": count, "without_gains": sorted(stations)}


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
