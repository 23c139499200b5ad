"""A batch of small cells as `kernels.samples` takes it, with a cell in each lane.

The kernels work on one *group* of LANES cells at a time, in float32, with each cell's data and
weights scaled to about 1. What goes in and out of here leads with the cell, and is in the units of
the data. Gains are (cell, dir, ant, 2, 2).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sagecal_cli.kernels import samples as kernels
from sagecal_cli.kernels.convergence import MOST_SWEEPS
from sagecal_cli.kernels.runtime import aligned_zeros, in_parallel, thread_count
from sagecal_cli.kernels.samples import LANES
from sagecal_cli.solvers.batch import ROUNDING, power_of_four
from sagecal_cli.solvers.samples.layout import CellLayout


@dataclass(frozen=True, eq=False)
class LaneFit:
    """Gains and how they came about. ``free`` is (cell, dir), and ``history`` (cell, sweep)."""

    jones: np.ndarray
    free: np.ndarray
    cost: np.ndarray
    converged: np.ndarray
    sweeps: np.ndarray
    history: np.ndarray

    def carried_on(self, which: np.ndarray, later: "LaneFit") -> "LaneFit":
        """Return this fit, followed by a later one in some of the cells."""
        added = later.sweeps * which
        sweeps = self.sweeps + added
        history = np.pad(self.history, ((0, 0), (0, max(sweeps.max() - self.history.shape[1], 0))))
        cell, step = np.nonzero(np.arange(later.history.shape[1]) < added[:, None])
        history[cell, self.sweeps[cell] + step] = later.history[cell, step]
        arrays = [array.copy() for array in (self.jones, self.free, self.cost, self.converged)]
        for array, new in zip(
            arrays, (later.jones, later.free, later.cost, later.converged), strict=True
        ):
            array[which] = new[which]
        return LaneFit(arrays[0], arrays[1], arrays[2], arrays[3], sweeps, history)


class LaneSamples:
    """The cells ``which`` of a layout. Call `weigh` before anything is fitted.

    Attributes
    ----------
    data_power : (cell, sample); Σ w|V|² with the samples' own weights.
    correlations : uint8 (cell, sample); a bit for each correlation that has weight.
    cost_before : (cell,); Σ w|V|² with the weights of the fit.
    model_power : (cell, dir, ant); Σ w|model|² over each station's baselines, at unit gains.
    """

    def __init__(self, layout: CellLayout, which: np.ndarray) -> None:
        self._layout, self._count, self._groups = layout, len(which), -(-len(which) // LANES)
        interval, block = map(self._to_lanes, np.divmod(which, len(layout.cells.blocks)))
        self._where = []
        for piece in layout.pieces:
            rows = piece.rows[interval].swapaxes(1, 2)[:, :, None]
            chans = piece.chans[block].swapaxes(1, 2)[:, None]
            where = np.stack(np.broadcast_arrays(np.where(chans < 0, -1, rows), chans), axis=1)
            self._where.append(np.ascontiguousarray(where).reshape(self._groups, 2, -1, LANES))
        self._coherency = _complex_zeros(self._groups, layout.source.max() + 1, layout.bounds[-1])
        for piece, where in zip(layout.pieces, self._where, strict=True):
            placed, mixture = (
                (piece.coherency, where, piece.span.start),
                (layout.mixed, layout.mixing),
            )
            self._on_groups(kernels.gather_coherency, *placed, mixture, self._coherency)
        self._data = _complex_zeros(self._groups, layout.source.shape[1], layout.bounds[-1])
        self._weight = aligned_zeros((*self._data.shape[:3], LANES), np.float32)
        self._vis_unit = np.ones(len(which))
        self.data_power, self._weight_sum, self.correlations = self._sample_powers(self._data)

    def weigh(self, factor: np.ndarray) -> None:
        """Take the data with their weights times ``factor``, float32 (cell, sample)."""
        layout, used = self._layout, factor > 0
        squares = np.max(self.data_power / self._weight_sum, axis=1, where=used, initial=0)
        vis_scale = power_of_four(np.sqrt(squares))
        weight_scale = power_of_four((self._weight_sum * factor).max(axis=1))
        self._vis_unit, self._cost_unit = 1 / vis_scale, 1 / (weight_scale * vis_scale**2)
        self._gain_unit = np.sqrt(layout.scale / vis_scale[:, None])
        scales = self._to_lanes(vis_scale), self._in_groups(factor * weight_scale[:, None])
        rest, self._data[...], self._weight[...] = np.zeros((self._groups, LANES)), 0, 0
        self._on_pieces(kernels.gather_data, scales, (self._data, self._weight, rest))
        self.cost_before = np.sum(self.data_power * factor, axis=1, where=used)
        # What the planes leave out adds the same to the cost, whatever the gains.
        self._rest = self._from_lanes(rest) * self._cost_unit
        power = self._measured(None)[2].reshape(self._count, len(layout.scale), -1, layout.feeds)
        unit = weight_scale[:, None] * layout.scale**2 * layout.columns
        self.model_power = power.sum(axis=3) / unit[:, :, None]

    def cost(self, jones: np.ndarray) -> np.ndarray:
        return self._measured(jones)[0] * self._cost_unit + self._rest

    def residual(self, jones: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Σ w|r|² of each sample with its own weights, and each direction's rise in cost."""
        _, rise, _, model = self._measured(jones)
        return self._sample_powers(model)[0], rise * self._cost_unit[:, None]

    def converge(self, jones: np.ndarray, free: np.ndarray, share: np.ndarray) -> LaneFit:
        """Sweep the cells that have ``free`` directions, to within a ``share`` of their cost."""
        model, gains, unit = self._layout.model, self._gains(jones), self._cost_unit
        limits = self._to_lanes(
            np.stack([self._rest / unit, share, ROUNDING * self.cost_before / unit], 1)
        )
        moving, units = (self._to_lanes(a.astype(np.float32)) for a in (free, 1 / self._gain_unit))
        axes = np.array(model.axes, np.complex64).view(np.float32).reshape(-1, 2)
        bounds = np.array([model.least, model.unit_modulus], np.float32)
        history = np.empty((self._groups, LANES, MOST_SWEEPS + 1))
        sweeps, converged = (np.empty((self._groups, LANES), kind) for kind in (int, bool))
        fixed, cells = (
            (self._layout.neighbours, (axes, bounds, units)),
            (gains, gains.copy(), moving, limits),
        )
        self._on_samples(kernels.converge, *fixed, cells, (history, sweeps, converged))
        count = self._from_lanes(sweeps)
        costs = (
            history.reshape(-1, MOST_SWEEPS + 1)[: self._count, : count.max() + 1] * unit[:, None]
        )
        found, cost = self._matrices(gains), costs[np.arange(self._count), count]
        found[~free] = jones[~free]
        return LaneFit(found, free.copy(), cost, self._from_lanes(converged), count, costs[:, 1:])

    def _measured(self, jones: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Return the three arrays of `kernels.samples.measure`, and the model in lanes."""
        layout = self._layout
        shape = self._groups, len(layout.scale), layout.cells.station_count * layout.feeds
        gains = _complex_zeros(*shape, layout.columns) if jones is None else self._gains(jones)
        out = [np.zeros((*shape[:axes], LANES)) for axes in (1, 2, 3)]
        model = np.empty_like(self._data)
        self._on_samples(kernels.measure, gains, model, tuple(out))
        return *map(self._from_lanes, out), model

    def _sample_powers(self, model: np.ndarray) -> list[np.ndarray]:
        """Return the three arrays of `kernels.samples.sample_powers`."""
        units, size = self._to_lanes(self._vis_unit), self._layout.bounds[-1]
        out = [np.empty((self._groups, LANES, size), kind) for kind in (float, float, np.uint8)]
        self._on_pieces(kernels.sample_powers, (model, units), tuple(out))
        return [each.reshape(-1, size)[: self._count] for each in out]

    def _on_groups(self, kernel: Callable[..., None], *arguments: Any) -> None:
        grain = -(-self._groups // thread_count())
        in_parallel(lambda *span: kernel(span, *arguments), self._groups, grain)

    def _on_pieces(self, kernel: Callable[..., None], *arguments: Any) -> None:
        for piece, where in zip(self._layout.pieces, self._where, strict=True):
            data = piece.chunk.vis, piece.chunk.weight, self._layout.planes
            self._on_groups(kernel, data, where, piece.span.start, *arguments)

    def _on_samples(self, kernel: Callable[..., None], *arguments: Any) -> None:
        layout, samples = self._layout, (self._data, self._weight, self._coherency)

        def with_scratch(span: tuple[int, int]) -> None:
            links = aligned_zeros((layout.ends.size // 2, kernels.LINES, LANES), np.float32)
            scratch = _complex_zeros(*self._data.shape[1:3]), links
            kernel(span, samples, (layout.source, layout.bounds, layout.ends), scratch, *arguments)

        self._on_groups(with_scratch)

    def _gains(self, jones: np.ndarray) -> np.ndarray:
        """Return matrices as the kernels' gains."""
        feeds, columns = range(self._layout.feeds), self._layout.columns
        own = (jones if columns == 2 else jones[..., feeds, feeds]).reshape(
            *jones.shape[:2], -1, columns
        )
        own = (own / self._gain_unit[:, :, None, None]).astype(np.complex64)
        gains = _complex_zeros(self._groups, *own.shape[1:])
        gains[...] = np.moveaxis(self._in_groups(own[..., None].view(np.float32)), 1, -1)
        return gains

    def _matrices(self, gains: np.ndarray) -> np.ndarray:
        feeds, columns = self._layout.feeds, self._layout.columns
        own = np.ascontiguousarray(self._from_lanes(gains)).view(np.complex64)
        own = (
            own.reshape(*own.shape[:2], -1, feeds, columns)
            * self._gain_unit[:, :, None, None, None]
        )
        if columns == 2:
            return own
        jones = np.zeros((*own.shape[:3], 2, 2), complex)
        jones[..., 0, 0], jones[..., 1, 1] = own[..., 0, 0], own[..., -1, 0]
        return jones

    def _in_groups(self, values: np.ndarray) -> np.ndarray:
        """Return (cell, ...) as (group, LANES, ...), with zeros in the spare lanes."""
        spare = np.zeros((-self._count % LANES, *values.shape[1:]), values.dtype)
        return np.concatenate([values, spare]).reshape(-1, LANES, *values.shape[1:])

    def _to_lanes(self, values: np.ndarray) -> np.ndarray:
        """Return (cell, ...) as (group, ..., LANES)."""
        return np.ascontiguousarray(np.moveaxis(self._in_groups(values), 1, -1))

    def _from_lanes(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])[: self._count]


def _complex_zeros(*shape: int) -> np.ndarray:
    return aligned_zeros((*shape, 2, LANES), np.float32)
