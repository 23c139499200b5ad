"""The engine for large cells. Its batch is one cell, since it holds one set of sums at a time.

The sums do not show outliers. So a subsample is kept as they are built, and beyond that only the
costliest baselines are looked at: clean data are recognised without another pass.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.gains.ambiguity import reference_station
from sagecal_cli.gains.model import SCALAR, GainModel
from sagecal_cli.gains.models import MODE_OF
from sagecal_cli.gains.priors import Prior
from sagecal_cli.gains.start import Start
from sagecal_cli.kernels.sums import list_weighted_rows
from sagecal_cli.solvers import batch
from sagecal_cli.solvers.batch import Cell, CellRecords, Merits, Samples
from sagecal_cli.solvers.noise import SETTLED, Noise, Power
from sagecal_cli.solvers.sums.build import Reweighting, Sums, build_sums, power_of, resolution_of
from sagecal_cli.solvers.sums.iteration import Fit, Schedule, best_fit, is_finite, run
from sagecal_cli.solvers.sums.problem import Problem, pose, without_sparse_stations

# The subsample aims at this many samples. It takes more to cover enough baselines, up to a limit.
_SUBSAMPLE = 4096
_SUBSAMPLE_BASELINES = 32
_MOST_SUBSAMPLE = 16384
_GOLDEN = (5**0.5 - 1) / 2
# The share of the baselines, those of highest cost, on which outliers that are rare are sought.
_SUSPECT_SHARE = 0.02
_LEAST_SUSPECTS = 16


class SumBatch:
    """Implements `batch.Batch` for one cell.

    Attributes
    ----------
    fitted : the fit with its sums, or None before the first and for a cell that has no gains.
    """

    def __init__(
        self,
        cell: Cell,
        schedule: Schedule,
        model: GainModel,
        start: Start,
        priors: Sequence[Prior] = (),
        *,
        robust: bool,
    ) -> None:
        self.cell, self._schedule, self._model, self._start = cell, schedule, model, start
        self._priors, self._subsample = priors, Subsample(cell)
        sums = build_sums(self._subsample.cell if robust else cell)
        self._first_sums: Sums | None = sums
        self._baselines, self._used = sums.baselines, sums.baselines_used()
        self._counts, self._data_costs = sums.counts.sum(axis=1), sums.energy * sums.cost_unit
        self.fitted: Fit | None = None
        self.heavy_tails = self.stopped_early = False
        self._unsolved: tuple[Problem, bool] | None = None

    def powers(self) -> Power:
        parts = [] if self._unsolved else self._subsample.powers(self._model_jones(), self._used)
        mean, count, baseline = ([np.zeros(1, int)] for _ in range(3))
        for part in parts:
            mean.append(part.mean.ravel())
            count.append(part.count.ravel())
            baseline.append(np.repeat(part.baseline + baseline[-1][-1] + 1, part.mean.shape[1]))
        return Power(
            *(
                np.concatenate(some, dtype=kind)[None]
                for some, kind in ((mean, float), (count, float), (baseline, int))
            )
        )

    def hides_outliers(self, noise: Noise, share: float) -> np.ndarray:
        """Outliers that are rare and large stand out in the costs of their baselines."""
        fit, costs, allowed = self.fitted, self._data_costs, share * self._counts.sum()
        if self._subsample.complete:
            return np.array([False])
        # Reweighted costs hide the outliers, but those of the data showed them.
        if fit and fit.problem.sums.reweighting is None:
            costs = fit.baseline_costs * fit.problem.sums.cost_unit
        surplus = (costs / noise.scale - self._counts).ravel()
        count = max(_LEAST_SUSPECTS, int(_SUSPECT_SHARE * np.count_nonzero(self._counts)))
        worst = np.argpartition(-surplus, count - 1)[:count]
        if surplus[worst].clip(0).sum() <= allowed:
            return np.array([False])
        suspects, jones = np.zeros_like(self._used), self._model_jones()
        suspects[self._baselines.ant1.flat[worst], self._baselines.ant2.flat[worst]] = True
        found = (
            power_of(self.cell, slab, jones) for slab in self.cell.slabs(suspects & self._used)
        )
        return np.array([sum(noise.excess(power).sum() for power in found) > allowed])

    def fit(self, noise: Noise | None) -> None:
        sums, self._first_sums = self._first_sums, None
        if noise is not None:
            del sums  # Only one set of sums is held at a time.
            sums = build_sums(self.cell, Reweighting(noise, None))
        assert sums is not None
        if problem := self._posed(sums):
            self._keep(best_fit(self.cell, self._schedule, problem, self._start))

    def refit(self, noise: Noise, which: np.ndarray) -> np.ndarray:
        assert self.fitted is not None
        old, reweighting = self.fitted, Reweighting(noise, self._model_jones())
        jones, restarted = old.problem.matrices(old.gains), old.restarted
        history = np.array(old.history) * old.problem.sums.cost_unit
        self.fitted = None
        del old
        problem = self._posed(build_sums(self.cell, None if np.isnan(noise.scale) else reweighting))
        if problem is None:
            return np.array([True])
        gains, sums = problem.gains(jones), problem.sums
        before, fit = problem.cost(gains), run(self.cell, self._schedule, problem, gains)
        costs = (*(history / sums.cost_unit).tolist(), *fit.history)
        self._keep(dataclasses.replace(fit, history=costs, restarted=restarted))
        absorbed = problem.unknown_count * problem.noise_variance(fit.cost)
        return np.array([before - fit.cost <= max(SETTLED * absorbed, 2 * sums.resolution)])

    def merits(self) -> Merits:
        if self.fitted is None:
            none = np.zeros((1, len(self.cell.frozen)))
            return Merits(none[:, 0], none[:, 0], none[:, 0], none, none > 0, none)
        return _merits(self.fitted, self.fitted.cost)

    def drop(self, leaving: np.ndarray, most_cost: np.ndarray) -> np.ndarray:
        assert self.fitted is not None
        fit, problem = self.fitted, self.fitted.problem
        kept = ~leaving[0, problem.sums.components.direction]
        smaller = dataclasses.replace(problem, free=problem.free & kept)
        trial = run(self.cell, self._schedule, smaller, fit.gains * kept[:, None, None, None])
        is_better = trial.cost * problem.sums.cost_unit < most_cost
        if is_better:
            history = fit.history + trial.history
            self.fitted = dataclasses.replace(trial, history=history, restarted=fit.restarted)
        return is_better

    def report(
        self, records: CellRecords, fit: Fit | None = None, *, gains_only: bool = False
    ) -> None:
        """Fill the cell's record, from its own fit or another.

        ``gains_only`` spares a reweighted cell the reading that its costs would take.
        """
        if self._unsolved:
            problem, records.restarted[0] = self._unsolved
            sums, costs = problem.sums, problem.data_energy
            records.status[0] = "failed" if sums.sample_count else "empty"
            records.cost_before[0] = records.cost_after[0] = costs.sum() * sums.cost_unit
            records.sample_count[0] = sums.sample_count
        else:
            fit = fit or self.fitted
            assert fit is not None
            problem, sums, costs = fit.problem, fit.problem.sums, fit.baseline_costs
            merits = _merits(fit, max(float(costs.sum()), 0.0))
            merits.report(records, fit.converged, sums.resolution * sums.cost_unit)
            records.set_history(
                np.array([len(fit.history)]), np.array([fit.history]) * sums.cost_unit
            )
            records.restarted[0], records.mode[0] = fit.restarted, MODE_OF[problem.model]
            records.heavy_tails[0], records.stopped_early[0] = self.heavy_tails, self.stopped_early
            self._report_gains(records, fit)
        records.station_cost[0] = sums.baselines.per_station(costs).clip(0) * sums.cost_unit
        records.station_samples[0] = sums.baselines.per_station(sums.counts.sum(axis=1))
        if sums.reweighting and not self._unsolved and not gains_only:
            self._report_own_weights(records, sums.reweighting.noise, sums.baselines_used())

    def _posed(self, sums: Sums) -> Problem | None:
        whole, problem = pose(sums, self.cell, self._model), None
        if sums.sample_count:
            unknown = ~np.isfinite(whole.given(self._start)).all(axis=(2, 3)) & whole.valid
            usable = ~unknown[np.array(self.cell.frozen)[sums.components.direction]].any(axis=0)
            problem = without_sparse_stations(whole, self.cell, usable)
        if problem is None:
            self._unsolved = whole, False
        elif self._priors:
            gains = problem.starting_gains(self._start, fresh=self._start.initial is None)
            return problem.with_priors(self._priors, problem.curvature(gains))
        return problem

    def _keep(self, fit: Fit) -> None:
        """Stations that the fit leaves out have no residual, and are not looked at again."""
        if is_finite(fit):
            self.fitted, self._used = fit, fit.problem.sums.baselines_used()
        else:
            self._unsolved = fit.problem, fit.restarted

    def _model_jones(self) -> np.ndarray | None:
        fit = self.fitted
        return None if fit is None else self._by_part(fit, fit.problem.matrices(fit.gains))

    def _by_part(self, fit: Fit, jones: np.ndarray) -> np.ndarray:
        """Return the matrices of each component as (part, ant, dir, 2, 2)."""
        components, result = (
            fit.problem.sums.components,
            np.empty((*self.cell.gain_shape, 2, 2), complex),
        )
        for own, direction, parts in zip(
            jones, components.direction, components.parts, strict=True
        ):
            result[slice(*parts), :, direction] = own
        return result

    def _report_gains(self, records: CellRecords, fit: Fit) -> None:
        problem, direction = fit.problem, fit.problem.sums.components.direction
        jones, turns = problem.matrices(fit.gains), problem.model.free_turns
        if problem.polarised:
            turned = jones.copy()
            for k, freedom in problem.polarised.items():
                turned[k] = freedom.anchored(jones[k])
            # Polarisation too faint to show in G may still matter to data of high dynamic range.
            # A turn moves large amounts between the terms, so a base does not make this cost finer.
            slack = max(problem.tolerance(fit.cost), resolution_of(problem.data_energy))
            jones = turned if problem.cost(problem.gains(turned)) <= fit.cost + 2 * slack else jones
        jones = problem.model.nearest(jones)
        jones[problem.frozen] = problem.given(self._start)[problem.frozen]
        jones[~problem.valid] = complex(np.nan, np.nan)
        records.jones[0] = self._by_part(fit, jones)
        records.free_turns[0, direction[problem.free]] = turns
        records.free_turns[0, direction[list(problem.polarised)]] = min(turns, SCALAR)
        records.reference[0] = reference_station(problem.power)[
            direction.searchsorted(range(direction[-1] + 1))
        ]

    def _report_own_weights(self, records: CellRecords, noise: Noise, used: np.ndarray) -> None:
        """Give the costs of a reweighted fit with the cell's own weights.

        Its status stands, since by those weights a fit that ignores outliers may well be worse.
        """
        costs, records.outlier_count[0] = np.zeros((2, used.size)), 0
        for slab in self.cell.slabs(used):
            before, after = (power_of(self.cell, slab, jones) for jones in (None, records.jones[0]))
            key = slab.chunk.sampling.ant1.astype(np.int64) * len(used) + slab.chunk.sampling.ant2
            for total, power in zip(costs, (before, after), strict=True):
                total += np.bincount(key, (power.mean * power.count).sum(axis=1), used.size)
            records.outlier_count[0] += noise.outliers(after).sum()
        records.cost_before[0], records.cost_after[0] = costs.sum(axis=1)
        records.station_cost[0] = sum(costs[1].reshape(used.shape).sum(axis=n) for n in range(2))
        records.degrees_of_freedom[:], records.noise_scale[:] = (
            noise.degrees_of_freedom[0],
            noise.scale[0],
        )


def _merits(fit: Fit, cost: float) -> Merits:
    problem, sums = fit.problem, fit.problem.sums
    used, direction = problem.free | problem.frozen, sums.components.direction
    return Merits(
        cost=np.array([cost * sums.cost_unit]),
        cost_before=np.array([problem.cost_before * sums.cost_unit]),
        sample_count=np.array([sums.sample_count]),
        unknowns=np.bincount(direction, problem.unknowns * used)[None],
        free=np.bincount(direction, problem.free)[None] > 0,
        rise=np.bincount(direction, problem.removal_costs(fit.gains) * used)[None] * sums.cost_unit,
    )


def subsample_bytes(terms: Terms, sample_count: int) -> int:
    """Return what the subsample and the slabs of a cell with this many samples can take."""
    size = batch.slab_sample_bytes(terms)
    kept = min(sample_count, 2 * _MOST_SUBSAMPLE) * size
    return kept + 2 * min(sample_count * size, batch.SLAB_BYTES)


class Subsample:
    """A fair subsample of whole baselines, kept as the cell is first read.

    Build the sums from ``cell``. ``complete`` then says whether it holds every sample.
    """

    def __init__(self, cell: Cell) -> None:
        self._source, self._filled = cell, False
        self._parts: list[Samples] = []
        self.complete = True

    @property
    def cell(self) -> Cell:
        return dataclasses.replace(self._source, samples=self._samples)

    def powers(self, jones: np.ndarray | None, wanted: np.ndarray) -> list[Power]:
        """Return the residuals of its baselines that are ``wanted``, bool (ant, ant)."""
        powers = []
        for part in self._parts:
            use = wanted[part.chunk.sampling.ant1, part.chunk.sampling.ant2]
            if use.any():
                powers.append(
                    power_of(
                        self._source, part if use.all() else part.take(np.flatnonzero(use)), jones
                    )
                )
        return powers

    def _samples(self) -> Iterator[Samples]:
        first, self._filled = not self._filled, True
        room = 2 * _MOST_SUBSAMPLE
        for samples in self._source.samples():
            if first:
                room -= self._keep(samples, room)
            yield samples
            del samples

    def _keep(self, samples: Samples, room: int) -> int:
        chunk, channels = samples.chunk, (samples.channels.start, samples.channels.stop)
        found, width = np.empty((2, len(chunk.weight)), np.int64), channels[1] - channels[0]
        row_count = list_weighted_rows(chunk.weight, channels, chunk.sampling.ends, found)
        if not row_count:
            return 0
        usable, index = found[:, :row_count]
        depth = self._source.slot_count * width
        count = min(max(_SUBSAMPLE // depth, _SUBSAMPLE_BASELINES), index[-1] + 1)
        stride = math.ceil(count * depth / _MOST_SUBSAMPLE)
        # Multiples of the golden ratio spread evenly, and favour no station.
        turns = np.arange(index[-1] + 1) * _GOLDEN
        chosen = np.flatnonzero((turns - np.floor(turns) < count / len(turns))[index])
        chosen = chosen[(samples.slot[usable[chosen]] + index[chosen]) % stride == 0]
        rows = usable[chosen[: room // width]]
        self.complete &= len(rows) == len(usable)
        if len(rows):
            self._parts.append(samples.take(rows))
        return len(rows) * width
