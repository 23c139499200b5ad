"""The engine for coupled cells. Its batch is a *window*: some intervals, across the whole band.

To robust weights and to selection the window is a single cell, with one level of noise.
"""

import copy
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from sagecal_cli.core.chunk import Chunk
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.gains.ambiguity import reference_station
from sagecal_cli.gains.corrupt import add_model
from sagecal_cli.gains.curves import power
from sagecal_cli.gains.model import FULL, SCALAR
from sagecal_cli.gains.models import MODE_OF
from sagecal_cli.gains.start import Start, fitted_scale, usable_start
from sagecal_cli.gains.tracks.curved import Track
from sagecal_cli.kernels.runtime import in_parallel, parallel_map
from sagecal_cli.solvers.batch import CellRecords, Merits, Samples, SolvedUnit, UnitCells
from sagecal_cli.solvers.coupled.coupling import FREQ, TIME, Coupling, DirectionTrack
from sagecal_cli.solvers.coupled.design import Design, Lanes
from sagecal_cli.solvers.coupled.sweeps import Sweeps
from sagecal_cli.solvers.noise import OUTLIER, SETTLED, Noise, Power

#: The subsample in which outliers are sought has about this many samples.
SUBSAMPLE = 8192
_SUBSAMPLE_BASELINES = 32
_BYTES_PER_TASK = 2_000_000
_GOLDEN = (5**0.5 - 1) / 2


class CoupledBatch:
    """Implements `batch.Batch` for a window. ``sweeps`` is a count that the user has fixed."""

    _sweeps: Sweeps

    def __init__(
        self,
        given_cells: UnitCells,
        freq_hz: np.ndarray,
        coupling: Coupling,
        start: Start,
        sweeps: int | None,
    ) -> None:
        intervals, parts = np.array(given_cells.intervals), math.lcm(*given_cells.subintervals)
        lanes = self._lanes = Lanes(given_cells.grid, intervals, parts, freq_hz)
        self._pieces, self._terms, self._coupling = given_cells.pieces, given_cells.terms, coupling
        self._model, self._sweep_count, self._has_initial = (
            coupling.model,
            sweeps,
            start.initial is not None,
        )
        self._frozen, self._station_count = np.array(coupling.frozen), len(coupling.owner)
        cells = len(lanes.intervals), lanes.block_count
        given = start.given(
            (math.prod(cells), lanes.part_count, self._station_count, len(self._frozen))
        )
        if isinstance(start.initial, np.ndarray):
            given = given.reshape(*cells, *given.shape[1:]).swapaxes(1, 2)
            self._given = given.reshape(lanes.time_count, lanes.block_count, *given.shape[3:])
        else:
            self._given = given[:1, :1]
        self._usable = np.isfinite(self._given[:, :, :, self._frozen]).all(axis=(3, 4, 5))
        self._subsample: list[tuple[Samples, np.ndarray]] = []
        self._noise: Noise | None = None
        self._is_fitted, self._dropped = False, np.zeros(len(self._frozen), bool)
        self._design = self._read(keep=True)
        # Reweighted costs hide the outliers, but those of the data showed them.
        self._data_energy = self._design.data_energy

    def _read(self, keep: bool = False, noise: Noise | None = None) -> Design:
        """Take the samples in, weighted as ``noise`` judges the residual of the gains so far."""

        def weighted() -> Iterator[tuple[Chunk, np.ndarray]]:
            self._subsample = [] if keep else self._subsample
            for chunk, coherency in self._pieces():
                if not self._usable.all():
                    sampling, (time, block) = chunk.sampling, self._cells_of(chunk)
                    ends = (
                        self._usable[time[:, None], block, ant[:, None]]
                        for ant in (sampling.ant1, sampling.ant2)
                    )
                    chunk = dataclasses.replace(
                        chunk, weight=chunk.weight * np.logical_and(*ends)[..., None]
                    )
                if keep:
                    self._keep_some(chunk, coherency)
                if noise is not None:
                    factors = noise.factors(self._power(chunk, coherency))
                    chunk = dataclasses.replace(chunk, weight=chunk.weight * factors[..., None])
                yield chunk, coherency
                del chunk, coherency

        shape = self._lanes, self._terms, self._model.form, self._station_count
        return Design(weighted, *shape, may_round=self._coupling.ionosphere is not None)

    def _cells_of(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        sampling, lanes = chunk.sampling, self._lanes
        return lanes.time_of(sampling.time_s), lanes.grid.block_of(sampling.freq_hz)

    def _keep_some(self, chunk: Chunk, coherency: np.ndarray) -> None:
        """Keep a few baselines, the same in each piece, and of those a fair share of the rows."""
        sampling, lanes, count = chunk.sampling, self._lanes, self._station_count
        depth, baselines = lanes.count * lanes.depth, math.comb(count, 2)
        wanted = min(max(SUBSAMPLE // depth, _SUBSAMPLE_BASELINES), baselines)
        number = sampling.ant1.astype(int) * count + sampling.ant2
        slot = np.rint((sampling.time_s - lanes.grid.start_s) / lanes.grid.slot_s - 0.5).astype(int)
        stride = math.ceil(wanted * depth / (4 * SUBSAMPLE))
        is_chosen = (number * _GOLDEN % 1 < wanted / baselines) & ((slot + number) % stride == 0)
        if len(rows := np.flatnonzero(is_chosen)):
            samples = Samples(chunk, coherency, slice(0, sampling.shape[1]), slot).take(rows)
            self._subsample.append((samples, number[rows]))

    def _power(self, chunk: Chunk, coherency: np.ndarray) -> Power:
        residual, sampling = chunk.vis, chunk.sampling
        if self._is_fitted:
            time, block = self._cells_of(chunk)
            first, last = time.min(), time.max()
            gains = ChunkGains(self._jones(range(first, last + 1)), time - first, block)
            minus = -np.ones(len(self._frozen))
            residual = add_model(chunk.vis, sampling, coherency, self._terms, gains, minus)
        return Power.of(residual, chunk.weight, sampling.baseline_index()[:, None])

    def _jones(self, parts: range | None = None) -> np.ndarray:
        """Return the gains so far as (part, block, ant, dir, 2, 2)."""
        lanes, gains = self._lanes, [d.spread(d.track.gains) for d in self._sweeps.directions]
        parts = parts or range(lanes.time_count)
        jones = np.empty((len(parts), lanes.block_count, len(gains[0]), len(gains), 2, 2), complex)

        def work(first: int, stop: int) -> None:
            for n in range(first, stop):
                _fill_matrices([g[:, :, parts[n]] for g in gains], jones[n])

        in_parallel(work, len(parts), _BYTES_PER_TASK // jones[0].nbytes + 1)
        return jones

    def powers(self) -> Power:
        mean, count, baseline = [np.zeros(1)], [np.zeros(1)], [np.zeros(1, int)]
        for samples, number in self._subsample:
            found = self._power(samples.chunk, samples.coherency)
            mean.append(found.mean.ravel())
            count.append(found.count.ravel())
            baseline.append(np.repeat(number, found.mean.shape[1]))
        labels = np.unique(np.concatenate(baseline), return_inverse=True)[1]
        return Power(np.concatenate(mean)[None], np.concatenate(count)[None], labels[None])

    def hides_outliers(self, noise: Noise, share: float) -> np.ndarray:
        """Outliers that are rare and large stand out in the costs of single baselines and cells."""
        design = self._design
        costs = design.costs() if self._is_fitted and self._noise is None else self._data_energy
        allowed, scale = share * design.baseline_counts.sum(), noise.scale[0, 0]
        # Some baselines at a time, since a window's arrays are large.
        step = _BYTES_PER_TASK // costs[0].nbytes + 1
        some = [
            [a[first : first + step].reshape(-1, a[0].size) for a in (costs, design.counts)]
            for first in range(0, len(costs), step)
        ]
        if sum(parallel_map(lambda own: _heavy_surplus(own[0] / scale, own[1]), some)) <= allowed:
            return np.array([False])
        # Sky that is not in the model raises a whole baseline, and is no outlier.

        def beyond_baseline(own: list[np.ndarray]) -> float:
            cost, count = own
            ordered = np.sort(np.where(count > 0, cost / scale / count.clip(1), np.inf))
            middle = np.take_along_axis(ordered, (count > 0).sum(axis=1, keepdims=True) // 2, 1)
            return _heavy_surplus(cost / (scale * middle.clip(1, noise.most_baseline_scale)), count)

        return np.array([not sum(parallel_map(beyond_baseline, some)) <= allowed])

    def fit(self, noise: Noise | None) -> None:
        if noise is not None:
            self._reweight(noise)
        design, first = self._design, self._first_gains()
        directions = [
            DirectionTrack(self._coupling, self._lanes, k, gains, int(design.polarisation[k]))
            for k, gains in enumerate(first)
        ]
        self._sweeps, self._is_fitted = Sweeps(design, directions, ~self._frozen), True
        self._sweeps.start()
        self._sweeps.converge(self._sweep_count)

    def _first_gains(self) -> list[np.ndarray]:
        """Return (ant, element, part, block) for each direction."""
        design, model, lanes = self._design, self._model, self._lanes
        elements = {FULL: [0, 1, 2, 3], SCALAR: [0]}.get(model.form, [0, 3])
        shape = self._station_count, len(elements), lanes.time_count, lanes.block_count
        scale = np.ones(())
        if not model.has_fixed_amplitude:
            scale = fitted_scale(design.total_energy, design.model_energy.sum())
        given = np.moveaxis(self._given, 3, 0)
        jones = np.broadcast_to(scale * np.eye(2), (len(given), 1, 1, 1, 2, 2))
        if self._has_initial:
            every = given.reshape(len(given), -1, 2, 2)
            jones = usable_start(every, scale, np.ones(every.shape[:2], bool), rescale=True)
            jones = model.nearest(jones).reshape(given.shape)
        chosen = [
            np.nan_to_num(g) if held else j
            for g, j, held in zip(given, jones, self._frozen, strict=True)
        ]
        by_element = (each.reshape(*each.shape[:3], 4)[..., elements] for each in chosen)
        return [
            np.broadcast_to(each.transpose(2, 3, 0, 1), shape).astype(np.complex64)
            for each in by_element
        ]

    def _reweight(self, noise: Noise) -> None:
        self._noise = None if np.isnan(noise.scale).all() else noise
        self._design.release()  # Only one design is held at a time.
        self._design = self._read(noise=self._noise)
        if self._is_fitted:
            self._sweeps.use(self._design)

    def refit(self, noise: Noise, which: np.ndarray) -> np.ndarray:
        self._reweight(noise)
        sweeps, before = self._sweeps, self._design.cost()
        sweeps.weigh()
        sweeps.converge(self._sweep_count)
        merits = self.merits()
        least = max(SETTLED * merits.unknown_count * merits.noise_variance, 2 * merits.tolerance)
        return np.array([before - merits.cost <= least]).reshape(1)

    def _rises(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rise in cost without each direction, (dir, part, block), and each one's h."""
        rises, curvatures = [], []
        for k, direction in enumerate(self._sweeps.directions):
            (z, h), g = self._design.slopes(k), direction.spread(direction.track.gains)
            rises.append((h * power(g) + 2 * (g.conj() * z).real).sum(axis=(0, 1)) / 2)
            curvatures.append(h)
        return np.array(rises) * self._design.unit, np.array(curvatures)

    def _unknowns(self) -> np.ndarray:
        """Return (dir, interval)."""
        counts = np.zeros((len(self._frozen), len(self._lanes.intervals)))
        for k in self._sweeps.order:
            counts[k] = (
                self._sweeps.directions[k].track.unknowns().reshape(len(counts.T), -1).sum(axis=1)
            )
        return counts

    def merits(self) -> Merits:
        design, unknowns = self._design, self._unknowns().sum(axis=1)
        totals = design.cost(), design.total_energy, design.baseline_counts.sum()
        cost, before, count = (np.array([each]) for each in totals)
        rise = self._rises()[0].sum(axis=(1, 2))
        return Merits(cost, before, count, unknowns[None], unknowns[None] > 0, rise[None])

    def drop(self, leaving: np.ndarray, most_cost: np.ndarray) -> np.ndarray:
        sweeps = self._sweeps
        tracks = [copy.copy(direction.track) for direction in sweeps.directions]
        kept = sweeps.order, list(sweeps.history), sweeps.is_converged
        sweeps.order = [k for k in sweeps.order if not leaving[0, k]]
        for k in np.flatnonzero(leaving[0]).tolist():
            sweeps.directions[k].track = Track(0 * tracks[k].gains)
        sweeps.use(self._design)
        sweeps.converge(self._sweep_count)
        if is_better := bool(self._design.cost() < most_cost[0]):
            self._dropped |= leaving[0]
        else:
            sweeps.order, sweeps.history, sweeps.is_converged = kept
            for direction, track in zip(sweeps.directions, tracks, strict=True):
                direction.track = track
            sweeps.use(self._design)
        return np.array([is_better])

    def report(self, records: CellRecords) -> SolvedUnit:
        """Fill the records of the window's cells, in order of interval and then block.

        Coupled cells are judged together, by interval.
        """
        lanes, sweeps, design = self._lanes, self._sweeps, self._design
        rises, curvatures = self._rises()
        unknowns, counts = self._unknowns(), self._by_cell(design.counts.sum(axis=0))
        costs = design.costs()
        cost, before = (self._by_cell(each.sum(axis=0)) for each in (costs, design.data_energy))
        has_data, is_present = counts > 0, curvatures.any(axis=(1, 2, 3, 4)) & ~self._dropped
        shape = len(lanes.intervals), lanes.block_count

        def averaged(values: np.ndarray) -> np.ndarray:
            """Give each cell its share of its interval's total."""
            totals = values.reshape(*values.shape[:-1], len(lanes.intervals), -1).sum(
                -1, keepdims=True
            )
            share = counts.reshape(shape) / counts.reshape(shape).sum(axis=1, keepdims=True).clip(1)
            return np.asarray((totals * share).reshape(*values.shape[:-1], -1))

        used = averaged(np.where((self._frozen & is_present)[:, None], 1, unknowns)).T
        free = (used > 0) & ~self._frozen
        merits = Merits(
            averaged(cost),
            averaged(before),
            counts,
            used,
            free,
            averaged(rises.reshape(len(rises), -1)).T,
        )
        merits.report(records, sweeps.is_converged)
        history = np.array(sweeps.history)
        history = np.append(np.full(max(sweeps.count - len(history), 0), history[0]), history)
        records.set_history(
            len(history) * has_data, np.outer(cost / max(history[-1], 1e-300), history)
        )
        has_failed = not np.isfinite(history[-1])
        records.status[has_data & has_failed], records.status[~has_data] = "failed", "empty"
        records.mode[has_data], records.dropped[:] = (
            MODE_OF[self._model],
            ~is_present & has_data[:, None],
        )
        tables = self._report_gains(records, curvatures, is_present, has_failed)
        learned = {
            key: [d.learned_width(axis) for d in sweeps.directions]
            for key, axis in (("smooth_time_s", TIME), ("smooth_hz", FREQ))
            if any(axis in d.to_learn for d in sweeps.directions)
        }
        self._report_costs(records, costs)
        return SolvedUnit(records, 0, None, tables, learned)

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        """Add up (..., part, block) over the parts of each interval, to (..., cell)."""
        lanes, lead = self._lanes, values.shape[:-2]
        if lanes.part_count > 1:
            values = values.reshape(*lead, -1, lanes.part_count, lanes.block_count).sum(-2)
        return values.reshape(*lead, -1)

    def _report_gains(
        self, records: CellRecords, curvatures: np.ndarray, is_present: np.ndarray, has_failed: bool
    ) -> dict[str, np.ndarray]:
        lanes, directions = self._lanes, self._sweeps.directions

        def finished(k: int) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
            return directions[k].finished(directions[k].own(curvatures[k]))

        gains, tables, known = zip(*parallel_map(finished, range(len(directions))), strict=True)
        # A direction that has set, or was dropped, subtracts nothing from stations that have data.
        has_data = self._per_station(self._design.counts)[:, None] > 0
        valid = np.any(known, axis=0) | has_data & ~is_present.any()
        valid &= not has_failed
        elements = [np.where(own, g, 0) for g, own in zip(gains, known, strict=True)]
        by_interval, held = (len(lanes.intervals), lanes.part_count), self._frozen & is_present
        cells = records.jones.reshape(by_interval[0], -1, *records.jones.shape[1:])

        def work(first: int, stop: int) -> None:
            for n in range(first, stop):
                jones = cells[n // lanes.part_count, :, n % lanes.part_count]
                _fill_matrices([g[:, :, n] for g in elements], jones)
                jones[:, :, held] = self._given[min(n, len(self._given) - 1)][:, :, held]
                jones[~valid[:, 0, n].T] = complex(np.nan, np.nan)

        in_parallel(work, lanes.time_count, _BYTES_PER_TASK // cells[0, :, 0].nbytes + 1)
        model, is_free = self._model, is_present & ~self._frozen
        polarisation = self._design.polarisation
        is_tied = polarisation > (model.form != FULL)
        records.free_turns[:] = is_free * np.where(
            is_tied, min(model.free_turns, SCALAR), model.free_turns
        )
        records.reference[:] = reference_station(curvatures.sum(axis=(2, 3, 4)))
        found = {}
        for kind, like in next((own for own in tables if own), {}).items():
            blank = np.full(like.shape, np.nan)
            values = np.stack(
                [
                    np.where(
                        own_known[..., : like.shape[3]] & (not has_failed),
                        own.get(kind, blank),
                        blank,
                    )
                    for own, own_known in zip(tables, known, strict=True)
                ]
            ).transpose(3, 4, 1, 0, 2)
            found[kind] = values.reshape(*by_interval, *values.shape[1:])
        return found

    def _per_station(self, values: np.ndarray) -> np.ndarray:
        """Add up (baseline, ...) over the baselines of each station."""
        totals, first = np.zeros((self._station_count, *values.shape[1:])), 0
        for p in range(self._station_count - 1):
            own, first = values[first : first + len(totals) - p - 1], first + len(totals) - p - 1
            totals[p] += own.sum(axis=0)
            totals[p + 1 :] += own
        return totals

    def _report_costs(self, records: CellRecords, costs: np.ndarray) -> None:
        """Take the design's ``costs``, and report those with the samples' own weights."""
        if (noise := self._noise) is not None:
            lanes = self._lanes
            for chunk, coherency in self._pieces():
                time, block = self._cells_of(chunk)
                cell = time[:, None] // lanes.part_count * lanes.block_count + block
                is_outlier = noise.outliers(self._power(chunk, coherency))
                records.outlier_count[:] += np.bincount(cell[is_outlier], minlength=len(records))
            used = records.status != "empty"
            records.noise_scale[used] = noise.scale[0, 0]
            records.degrees_of_freedom[used] = noise.degrees_of_freedom[0, 0]
            self._reweight(dataclasses.replace(noise, scale=np.nan * noise.scale))
            costs = self._design.costs()
        design = self._design
        costs, counts = self._by_cell(costs), self._by_cell(design.counts)
        records.cost_before[:] = self._by_cell(design.data_energy.sum(axis=0))
        records.cost_after[:], records.sample_count[:] = costs.sum(axis=0), counts.sum(axis=0)
        records.station_cost[:] = self._per_station(costs).T
        records.station_samples[:] = self._per_station(counts).T


def _heavy_surplus(costs: np.ndarray, counts: np.ndarray) -> float:
    """Add up by how much costs exceed what noise would give, where they do so by far."""
    surplus = costs - counts
    return float(surplus.sum(where=~(surplus < 4 * OUTLIER + 5 * np.sqrt(counts))))


def _fill_matrices(gains: list[np.ndarray], jones: np.ndarray) -> None:
    """Put each direction's (ant, element, block) in ``jones`` (block, ant, dir, 2, 2)."""
    elements = np.stack(gains).transpose(3, 1, 0, 2)
    if elements.shape[3] == FULL:
        jones[:] = elements.reshape(jones.shape)
    else:
        jones[:] = 0
        jones[..., 0, 0], jones[..., 1, 1] = elements[..., 0], elements[..., -1]
