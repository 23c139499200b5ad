"""The engine for small cells, where sums would save nothing and Python for each cell costs all.

It poses the same problem as `sums.engine`, for many cells at once: which stations have enough data,
where to start, and when to start again. The sweeps themselves are in `kernels.samples`.
"""

import dataclasses

import numpy as np

from sagecal_cli.gains.ambiguity import reference_station
from sagecal_cli.gains.model import SCALAR
from sagecal_cli.gains.models import MODE_OF
from sagecal_cli.gains.start import Start, evened, fitted_scale, usable_start
from sagecal_cli.solvers.batch import CellRecords, Merits, tolerance_share
from sagecal_cli.solvers.noise import SETTLED, Noise, Power
from sagecal_cli.solvers.samples.lanes import LaneFit, LaneSamples
from sagecal_cli.solvers.samples.layout import CellLayout

_EVENING_ROUNDS = 3
_BIT_COUNTS = np.array([mask.bit_count() for mask in range(16)], np.int8)


class SampleBatch:
    """Implements `batch.Batch` for the cells ``which`` of a layout.

    Attributes
    ----------
    lacking_correlations : each simpler gain model that some cells need, and a mask of those cells.
        They are left empty here.
    """

    _fit: LaneFit

    def __init__(self, layout: CellLayout, which: np.ndarray, start: Start) -> None:
        self._layout, self._model, self._lanes = layout, layout.model, LaneSamples(layout, which)
        self._frozen, self._has_initial = np.array(layout.cells.frozen), start.initial is not None
        shape = len(which), 1, layout.cells.station_count, len(self._frozen)
        self._given = start.given(shape)[:, 0].swapaxes(1, 2)
        self._values = _BIT_COUNTS[self._lanes.correlations]
        masks = np.bitwise_or.reduce(self._lanes.correlations, axis=1)
        self.lacking_correlations, self._has_cross_hands = [], masks & 0b0110 > 0
        for mask in sorted(set(masks.tolist()) - {0}):
            if (simpler := self._model.limited_to(mask >> np.arange(4) & 1)) != self._model:
                self.lacking_correlations.append((simpler, masks == mask))
                self._values[masks == mask] = 0
        self._factor = (self._values > 0).astype(np.float32)
        self._scale, self._degrees_of_freedom = np.full((2, len(which)), np.nan)
        self._failed, self._restarted = np.zeros((2, len(which)), bool)
        self._residual, self._count = self._lanes.data_power, self._values

    def powers(self) -> Power:
        layout = self._layout
        baseline = np.arange(len(self._count))[:, None] * len(layout.pairs) + layout.baseline
        mean = np.divide(
            self._residual, self._count, np.zeros(baseline.shape), where=self._count > 0
        )
        return Power(mean, self._count, baseline)

    def hides_outliers(self, noise: Noise, share: float) -> np.ndarray:
        return np.zeros_like(self._failed)

    def fit(self, noise: Noise | None) -> None:
        self._pose(noise, ~self._failed)
        free = self._present & ~self._frozen
        fit = self._settled(self._first_gains(fresh=not self._has_initial), free)
        doubtful = free.any(axis=1) & ~(fit.cost <= self._lanes.cost_before) & self._has_initial
        if doubtful.any():
            again = self._settled(self._first_gains(fresh=True), free & doubtful[:, None])
            self._restarted = doubtful & ~(again.cost >= fit.cost)
            fit = dataclasses.replace(fit, sweeps=fit.sweeps * ~self._restarted)
            fit = fit.carried_on(self._restarted, again)
        self._keep(fit)

    def refit(self, noise: Noise, which: np.ndarray) -> np.ndarray:
        self._pose(noise, which)
        jones = self._fit.jones * self._valid[:, None, :, None, None]
        later = self._settled(jones, self._fit.free & self._present & which[:, None])
        self._keep(self._fit.carried_on(which, later))
        merits = self.merits()
        least = np.maximum(
            SETTLED * merits.unknown_count * merits.noise_variance, 2 * merits.tolerance
        )
        return np.asarray(self._lanes.cost(jones) - later.cost <= least)

    def merits(self) -> Merits:
        free = self._fit.free & self._present
        used = free | (self._present & self._frozen)
        cost = np.sum(self._residual * self._weighing, axis=1, where=self._weighing > 0)
        unknowns = used * self._model.unknowns * self._valid.sum(axis=1, keepdims=True)
        before = self._lanes.cost_before
        return Merits(
            cost, before, self._sample_count, unknowns, free, np.where(used, self._rise, 0)
        )

    def drop(self, leaving: np.ndarray, most_cost: np.ndarray) -> np.ndarray:
        which, jones = (
            np.asarray(leaving.any(axis=1)),
            self._fit.jones * ~leaving[:, :, None, None, None],
        )
        trial = self._settled(jones, self._fit.free & ~leaving & which[:, None])
        if (is_better := which & (trial.cost < most_cost)).any():
            self._keep(self._fit.carried_on(is_better, trial))
        return np.asarray(is_better)

    def report(self, records: CellRecords) -> None:
        fit, layout, merits, solved = (
            self._fit,
            self._layout,
            self.merits(),
            np.asarray(self._valid.any(axis=1)),
        )
        merits.report(records, fit.converged)
        records.set_history(fit.sweeps * solved, fit.history)
        # These costs are with the samples' own weights. A cell without gains keeps the data's.
        kept = self._kept | ~solved[:, None]
        counts, before, after = (
            np.where(kept, layout.per_baseline(values), 0)
            for values in (self._values, self._lanes.data_power, self._residual)
        )
        after[~solved] = before[~solved]
        records.cost_before[:], records.cost_after[:] = before.sum(axis=1), after.sum(axis=1)
        records.station_cost[:], records.station_samples[:] = map(
            layout.per_station, (after, counts)
        )
        records.sample_count[:], records.restarted[:] = counts.sum(axis=1), self._restarted
        records.status[~solved] = np.where(counts.any(axis=1), "failed", "empty")[~solved]
        records.mode[solved], records.dropped[~solved] = MODE_OF[self._model], False
        if (some := solved & np.isfinite(self._scale)).any():
            records.noise_scale[some] = self._scale[some]
            records.degrees_of_freedom[some] = self._degrees_of_freedom[some]
            outliers = Noise.gaussian(self._scale[some, None]).outliers(self.powers()[some])
            records.outlier_count[some] = outliers.sum(axis=1)
        jones, held = self._model.nearest(fit.jones), self._present & self._frozen
        jones[held] = self._given[held]
        records.jones[:, 0] = jones.swapaxes(1, 2)
        records.jones[:, 0][~self._valid] = complex(np.nan, np.nan)
        tied, turns = layout.ties_feeds & self._has_cross_hands[:, None], self._model.free_turns
        records.free_turns[:] = merits.free * np.where(tied, min(turns, SCALAR), turns)
        records.reference[:] = reference_station(self._lanes.model_power)

    def _pose(self, noise: Noise | None, which: np.ndarray) -> None:
        """Weigh the data, with new weights for some cells, and without sparse stations.

        A station stays out of the fit if it has fewer samples than unknowns, only zeros for its
        data or its model, or no initial gain for a frozen direction.
        """
        layout, lanes = self._layout, self._lanes
        if noise is not None:
            self._factor[which] = (noise.factors(self.powers()) * (self._values > 0))[which]
            self._scale[which] = noise.scale[which, 0]
            self._degrees_of_freedom[which] = noise.degrees_of_freedom[which, 0]
        self._weigh(self._factor * ~self._failed[:, None])
        counts = layout.per_baseline(self._values * (self._weighing > 0))
        needed = self._model.unknowns * (self._present & ~self._frozen).sum(axis=1, keepdims=True)
        usable = layout.per_station(layout.per_baseline(lanes.data_power * self._weighing)) != 0
        usable &= lanes.model_power.any(axis=1) | ~self._present.any(axis=1, keepdims=True)
        usable &= np.isfinite(self._given[:, self._frozen]).all(axis=(1, 3, 4))
        while True:
            self._kept = (
                (counts > 0) & usable[:, layout.pairs[:, 0]] & usable[:, layout.pairs[:, 1]]
            )
            station_samples = layout.per_station(counts * self._kept)
            if not (usable & (station_samples < needed)).any():
                break
            usable &= station_samples >= needed
        if ((counts > 0) & ~self._kept).any():
            self._weigh(self._weighing * self._kept[:, layout.baseline])
        self._valid, self._sample_count = station_samples > 0, station_samples.sum(axis=1) / 2

    def _weigh(self, factor: np.ndarray) -> None:
        self._lanes.weigh(factor)
        self._weighing, self._present = factor, self._lanes.model_power.any(axis=2)

    def _first_gains(self, *, fresh: bool) -> np.ndarray:
        """As `sums.problem.Problem.starting_gains`."""
        sky_power = self._lanes.model_power.sum(axis=(1, 2)) / 2 * (not self._model.unit_modulus)
        scale = fitted_scale(self._lanes.cost_before, sky_power)
        solved = (self._present & ~self._frozen)[:, :, None] & self._valid[:, None]
        jones = scale[:, None, None, None, None] * np.eye(2, dtype=complex)
        if not fresh:
            jones = self._model.nearest(usable_start(self._given, scale, solved, rescale=True))
        jones, held = jones * solved[..., None, None], self._present & self._frozen
        jones[held] = np.nan_to_num(self._given[held])
        return jones

    def _settled(self, jones: np.ndarray, free: np.ndarray) -> LaneFit:
        """Converge, and go on where evening out a station that has run away lowers the cost."""
        unknowns = np.ceil(self._model.unknowns * free.sum(axis=1) * self._valid.sum(axis=1))
        lanes, share = self._lanes, tolerance_share(self._sample_count, unknowns)
        fit = lanes.converge(jones, free, share)
        for _ in range(0 if self._model.unit_modulus else _EVENING_ROUNDS):
            even, uneven = evened(
                fit.jones, lanes.model_power, free & np.isfinite(fit.cost)[:, None]
            )
            better = np.asarray(uneven.any(axis=1))
            if (
                not better.any()
                or not (better := better & (lanes.cost(even) < (1 - share) * fit.cost)).any()
            ):
                break
            fit = fit.carried_on(better, lanes.converge(even, free & better[:, None], share))
        return fit

    def _keep(self, fit: LaneFit) -> None:
        """Take a fit and find its residual. A cell whose cost has overflowed has failed."""
        self._fit, failed = fit, ~np.isfinite(fit.cost)
        if failed.any():
            self._failed |= failed
            fit.jones[failed], fit.free[failed], fit.cost[failed] = 0, False, 0
            self._pose(None, failed)
        self._residual, self._rise = self._lanes.residual(fit.jones)
        self._count = self._values * self._kept[:, self._layout.baseline]
