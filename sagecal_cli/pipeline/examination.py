"""Which samples of a band are examined once they are solved, and which of its cells are unsound."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sagecal_cli.core.chunk import Chunk
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.gains.corrupt import add_model
from sagecal_cli.gains.lookup import without_gain
from sagecal_cli.gains.model import FULL
from sagecal_cli.solvers.batch import CellRecords
from sagecal_cli.solvers.evidence import Evidence, Fitted, sampled
from sagecal_cli.solvers.noise import LEAST_SIGNIFICANCE

if TYPE_CHECKING:
    from sagecal_cli.pipeline.calibration import CalibrationBand

# The share of a band's samples that is examined, and the limits on their number.
_SHARE, _LEAST_SAMPLES, _MOST_SAMPLES = 1 / 64, 16_000, 400_000
# The same for its pieces, which a job without columns may have to read again.
_PIECE_SHARE, _LEAST_PIECES, _MOST_PIECES = 1 / 10, 4, 32
#: A cell whose residual has this many times the power of the typical cell's is disturbed.
_LOUD = 25.0
#: Two stations give one product of their gains, and neither gain.
_LEAST_STATIONS = 3


def examined_pieces(units: Sequence[Unit]) -> dict[str, int]:
    """Return, by their keys, some pieces spread over a band, and how many samples each gives."""
    pieces = list({piece.key: piece for unit in units for piece in unit.pieces}.values())
    total = sum(piece.row_count * piece.chan_count for piece in pieces)
    samples = min(max(_SHARE * total, _LEAST_SAMPLES), _MOST_SAMPLES)
    count = max(_PIECE_SHARE * len(pieces), _LEAST_PIECES, samples * len(pieces) / total)
    count = min(math.ceil(count), _MOST_PIECES, len(pieces))
    chosen: list[Piece] = [pieces[int((n + 0.5) * len(pieces) / count)] for n in range(count)]
    return {piece.key: int(samples / count) for piece in chosen}


def examine(
    band: "CalibrationBand",
    whole: tuple[Chunk, np.ndarray, ChunkGains],
    records: CellRecords,
    count: int,
) -> dict[str, Any]:
    """Return the note on ``count`` samples of a piece, given with its coherencies and gains."""
    chunk, coherency, gains = sampled(*whole, count)
    sampling, grid, freq_hz = chunk.sampling, band.grid, band.observation.freq_hz
    band.leave_out_unknown(chunk)
    # Nothing is subtracted where a gain is invalid, which is no fault of the sky.
    chunk.weight[without_gain(gains, sampling)] = 0
    model, taken = (coherency, band.provider.terms), np.array(band.subtraction.subtracted, float)
    residual = written = add_model(chunk.vis, sampling, *model, gains, -taken)
    if not taken.all():
        residual = add_model(written, sampling, *model, gains, taken - 1)
    is_held_out = band.validation is not None and band.validation.fold_count > 0
    share = records.unknown_count.sum() / max(records.sample_count.sum(), 1)
    time_s = band.observation.slot_time_s
    slot, channel = _nearest(time_s, sampling.time_s), _nearest(freq_hz, sampling.freq_hz)
    edges = _edges(grid.interval_of(time_s), slot), _edges(grid.block_of(freq_hz), channel)
    fitted = Fitted(
        gains,
        0.0 if is_held_out else float(share),
        band.solver.model.form == FULL or bool(band.provider.terms.pauli.any()),
        slot,
        channel,
        edges,
    )
    evidence = Evidence.of(chunk, residual, written, fitted)
    return {"evidence": evidence.to_note()} if evidence else {}


def _nearest(centres: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.asarray(np.searchsorted((centres[1:] + centres[:-1]) / 2, values))


def _edges(cell_of: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Say where some slots or channels lie in their cells, as `Fitted` has it."""
    first, end = (np.searchsorted(cell_of, cell_of[index], side) for side in ("left", "right"))
    place = (index - first + 0.5) / (end - first)
    return np.where(end - first > 2, np.abs(place - 0.5) > 0.25, -1)


def unsound_cells(cells: Any) -> dict[str, np.ndarray]:
    """Judge each of a tally's cells beside the others, and return a mask for each fault.

    A "loud" cell has a residual far above that of the cells in which the sky is detected. If it
    detects none itself, its gains are fitted to "interference". An "undetermined" cell has too
    few stations.
    """
    fitted = ~np.isin(cells.status, ("empty", "failed")) & (cells.sample_count > 0)
    detects = fitted & (cells.significance >= LEAST_SIGNIFICANCE).any(axis=1)
    undetermined = fitted & (cells.unknown_count > 0) & (cells.station_count < _LEAST_STATIONS)
    power = cells.cost_after / (cells.sample_count - cells.unknown_count).clip(1)
    loud, typical = np.zeros_like(fitted), detects & ~undetermined
    if typical.any():
        # In data without noise, the residual is rounding and varies at will.
        data = cells.cost_before / cells.sample_count.clip(1)
        usual = [np.quantile(each[typical], 0.5, method="lower") for each in (power, 1e-4 * data)]
        loud = fitted & (power > _LOUD * max(usual))
    # Gains that are fitted to noise can pass for a detection, but only just.
    detects &= (cells.significance >= 2 * LEAST_SIGNIFICANCE).any(axis=1)
    return {
        "interference": loud & ~detects,
        "undetermined": undetermined & ~loud,
        "loud": loud & detects,
    }
