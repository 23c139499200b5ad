"""The weights of a reweighted fit, and flags for its outliers, as one piece's output."""

import dataclasses

import numpy as np

from sagecal_cli.core.cell import SolveResult
from sagecal_cli.solvers.noise import Noise
from sagecal_cli.solvers.residuals import Power, row_batches, take
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.pieces import Predicted, TilePieces
from sagecal_cli.workflows.stopwatch import Stopwatch


def noise_summary(result: SolveResult) -> dict[str, float]:
    """Return what a cell's summary says of its reweighting, if it had any."""
    if result.degrees_of_freedom is None:
        return {}
    return {"degrees_of_freedom": result.degrees_of_freedom, "outliers": result.outlier_count}


def outlier_columns(
    job: Job, pieces: TilePieces, predicted: Predicted, cells: dict[int, SolveResult]
) -> dict[str, np.ndarray]:
    """Return what ``--weight-column`` and ``--flag-outliers`` ask for, by the name of the column.

    The uv range is for the solve only, so samples outside it are judged like the others.
    """
    output, chunk = job.settings.output, predicted.loaded.chunk
    if not output.marks_outliers:
        return {}
    piece = predicted.loaded.piece
    own = pieces.uncut_weight(piece) if job.settings.cells.has_uv_cut else chunk.weight
    chunk = dataclasses.replace(chunk, weight=own)
    weight, flag = own.copy(), np.zeros(own.shape, bool)
    for block, result in cells.items():
        if result.noise_scale is None or result.degrees_of_freedom is None:
            continue
        lenient = job.settings.solver.noise == "auto"
        noise = Noise(result.noise_scale, result.degrees_of_freedom, lenient)
        cell = pieces.cell(block, Stopwatch())
        # Where a station has no gains nothing was subtracted, and the residual proves nothing.
        solved = np.isfinite(result.jones[..., 0, 0]).any(axis=2)
        for samples in pieces.samples(predicted, block):
            samples = dataclasses.replace(samples, chunk=chunk)
            for rows in row_batches(samples, cell.terms):
                batch = take(samples, rows)
                part, sampling = cell.part_of(batch.slot), batch.chunk.sampling
                judged = (solved[part, sampling.ant1] & solved[part, sampling.ant2])[:, None]
                with np.errstate(all="ignore"):
                    power = Power.of(batch, cell, result.jones)
                    sizes = np.where(judged, noise.sizes(power), 1)
                    weight[rows, samples.channels] *= noise.factors(power, sizes)
                    flag[rows, samples.channels] = (judged & noise.outliers(power))[..., None]
    columns = {output.weight_column: weight} if output.weight_column else {}
    return columns | ({"FLAG": flag} if output.flag_outliers else {})
