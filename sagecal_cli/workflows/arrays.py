"""One solve on NumPy arrays, with no Measurement Set."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sagecal_cli.core.chunk import PAULI, Chunk, Sampling, Terms
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, ignore
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.limits import MAX_STATIONS
from sagecal_cli.core.plan import Grid
from sagecal_cli.gains.ambiguity import Continuity
from sagecal_cli.gains.corrupt import add_model
from sagecal_cli.gains.models import MODES
from sagecal_cli.gains.start import Start
from sagecal_cli.options.fit import SolverSettings
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.options.schema import build, read_settings
from sagecal_cli.pipeline.resources import allowed_threads, using_threads
from sagecal_cli.solvers.batch import CellRecords, UnitCells
from sagecal_cli.solvers.solve import CellSize, Solver


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` found.

    Attributes
    ----------
    jones : complex128 (station, direction, 2, 2)
        NaN for a station without enough data, and 0 for a direction that was dropped.
    residual : complex64 (row, channel, 2, 2)
        The data minus every direction.
    status : "solved", "unconverged", "empty", "failed" or "worse", as in the summary.
    sweeps : the number of sweeps over the directions.
    cost_before, cost_after : the weighted sums of squares of the data and of the residual.
    """

    jones: np.ndarray
    residual: np.ndarray
    status: str
    sweeps: int
    cost_before: float
    cost_after: float


def solve(
    vis: ArrayLike,
    coherency: ArrayLike,
    ant1: ArrayLike,
    ant2: ArrayLike,
    *,
    weight: ArrayLike = 1.0,
    initial: ArrayLike | None = None,
    listener: Listener = ignore,
    **options: Any,
) -> Solution:
    """Fit ``vis = Σ_k J[ant1, k] · coherency[k] · J[ant2, k]^H``, with one J for all samples.

    ``vis`` is (row, channel, 2, 2), ``coherency`` is (direction, row, channel, 2, 2), and ``ant1``
    and ``ant2`` are (row,), with rows in any order. ``weight`` broadcasts to the shape of ``vis``.
    Samples that are not finite or have no weight, and autocorrelations, stay out of the fit.

    ``initial`` is a number for the diagonal, or gains (station, direction, 2, 2). ``options`` are
    ``threads`` and the solver's options of `calibrate`, such as ``algorithm`` and ``mode``;
    where they name a direction, it is by its index.
    """
    threads = allowed_threads(build(ResourceSettings, {"threads": options.pop("threads", None)}))
    settings = read_settings("solve", SolverSettings, options, listener)
    if MODES[settings.mode].is_coupled:
        raise InputError(f"mode={settings.mode!r} needs times and frequencies. Use calibrate.")
    data, model = np.asarray(vis), np.asarray(coherency)
    ends = _checked_antennas(data, model, np.asarray(ant1), np.asarray(ant2))
    rows = _Rows(np.lexsort((ends.max(axis=0), ends.min(axis=0))), ends[0] > ends[1])
    chunk = _chunk(rows, ends, data, weight)
    terms, values = _terms(rows, model)
    count = len(model)
    shape = 1, int(ends.max()) + 1, count
    grid = Grid(0.0, 1.0, 1, np.zeros(1, int), np.zeros(1), np.zeros(0))
    cells = UnitCells(
        lambda: [(chunk, values)],
        grid,
        [0],
        range(1),
        terms,
        shape[1],
        (1,) * count,
        (False,) * count,
    )
    solver, record = (
        Solver(settings, terms, tuple(map(str, range(count)))),
        CellRecords.blank(1, shape),
    )
    start, size = (
        Start(_checked_initial(initial, shape[1:])),
        CellSize(shape[1], 1, math.prod(data.shape[:2])),
    )
    with using_threads(threads, listener):
        if solver.span_on_samples(size, 1, 1, 1, None):
            solver.solve_samples(cells, start, record)
        else:
            solver.solve_sums(cells.cell(0), start, record)
        record.follow(Continuity(1, shape[1], cells.subintervals), np.zeros(1, int), start.initial)
        gains = ChunkGains(record.jones, *(np.zeros(length, np.int32) for length in data.shape[:2]))
        residual = add_model(chunk.vis, chunk.sampling, values, terms, gains, -np.ones(count))
    return Solution(
        jones=record.jones[0, 0],
        residual=rows.as_given(residual.reshape(data.shape)),
        status=str(record.status[0]),
        sweeps=int(record.sweeps[0]),
        cost_before=float(record.cost_before[0]),
        cost_after=float(record.cost_after[0]),
    )


@dataclass(frozen=True, eq=False)
class _Rows:
    """Moves arrays (row, chan, 2, 2) between the caller's order and that of a `Chunk`."""

    order: np.ndarray
    swapped: np.ndarray

    def as_chunk(self, values: np.ndarray) -> np.ndarray:
        return self._turned(values)[self.order]

    def as_given(self, values: np.ndarray) -> np.ndarray:
        return self._turned(values[np.argsort(self.order)])

    def _turned(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.swapped[:, None, None, None], values.conj().swapaxes(2, 3), values)


def _checked_antennas(
    vis: np.ndarray, coherency: np.ndarray, ant1: np.ndarray, ant2: np.ndarray
) -> np.ndarray:
    if vis.ndim != 4 or vis.shape[2:] != (2, 2) or not vis.size:
        raise InputError(f"vis has the shape {vis.shape}. Give (row, channel, 2, 2).")
    if coherency.shape[1:] != vis.shape or not coherency.size:
        raise InputError(
            f"coherency has the shape {coherency.shape}. Give (direction, *vis.shape)."
        )
    if not np.isfinite(coherency).all():
        raise InputError("coherency holds NaN or infinity. Put 0 there, and give it no weight.")
    for name, index in (("ant1", ant1), ("ant2", ant2)):
        valid = index.shape == vis.shape[:1] and index.dtype.kind in "iu"
        if not valid or index.min() < 0 or index.max() >= MAX_STATIONS:
            raise InputError(f"{name} must have one integer for each row, 0 to {MAX_STATIONS - 1}.")
    return np.array([ant1, ant2], np.int32)


def _checked_initial(initial: ArrayLike | None, shape: tuple[int, int]) -> Any:
    if initial is None:
        return None
    values = np.asarray(initial)
    if values.shape == (*shape, 2, 2):
        return values.astype(complex)
    if values.ndim or values.dtype.kind not in "iuf" or not 0 < abs(values) < np.inf:
        raise InputError(f"initial must be a real number other than 0, or {(*shape, 2, 2)} gains.")
    return float(values)


def _chunk(rows: _Rows, ends: np.ndarray, vis: np.ndarray, weight: ArrayLike) -> Chunk:
    try:
        weights = np.broadcast_to(np.asarray(weight, np.float32), vis.shape)
    except ValueError as error:
        raise InputError(f"weight must broadcast to the shape of vis, {vis.shape}.") from error
    data = vis.astype(np.complex64)
    usable = np.isfinite(data) & np.isfinite(weights) & (weights > 0)
    usable[ends[0] == ends[1]] = False
    row_count, chan_count = vis.shape[:2]
    # The solver needs to know of a sample only its baseline.
    sampling = Sampling(
        ant1=ends.min(axis=0)[rows.order],
        ant2=ends.max(axis=0)[rows.order],
        time_s=np.zeros(row_count),
        exposure_s=np.zeros(row_count),
        uvw_m=np.zeros((row_count, 3)),
        freq_hz=np.zeros(chan_count),
        width_hz=np.zeros(chan_count),
    )
    arrays = (rows.as_chunk(array) for array in (data, np.where(usable, weights, np.float32(0))))
    data, weights = (np.ascontiguousarray(a).reshape(row_count, chan_count, 4) for a in arrays)
    return Chunk(sampling, data, weights)


def _terms(rows: _Rows, coherency: np.ndarray) -> tuple[Terms, np.ndarray]:
    """Write each direction in the Pauli basis, keeping the terms that it uses."""
    labels, values = [], []
    for direction, matrices in enumerate(coherency):
        coefficients = np.einsum("aji,rcij->acr", PAULI / 2, rows.as_chunk(matrices))
        for pauli, coefficient in enumerate(coefficients):
            if pauli == 0 or coefficient.any():
                labels.append((direction, pauli))
                values.append(np.array([coefficient.real, coefficient.imag], np.float32, order="C"))
    return Terms(*np.array(labels, np.int32).T.copy()), np.array(values)
