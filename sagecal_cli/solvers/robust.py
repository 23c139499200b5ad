"""Fit a cell, and reweight its samples where the noise calls for it.

Reweighting alternates between weights from the residual and a fit to sums built with them. Only
one set of sums is held at a time. Clean data are recognised from a subsample and from the costs of
the baselines, without another pass.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.cell import Cell, SolveResult
from sagecal_cli.solvers.attempts import best_fit, is_finite, run
from sagecal_cli.solvers.iteration import Fit, Schedule
from sagecal_cli.solvers.modes import Mode
from sagecal_cli.solvers.noise import OUTLIER, Noise, Reweighting, estimate_noise, median_power
from sagecal_cli.solvers.problem import Problem, pose, without_sparse_stations
from sagecal_cli.solvers.residuals import Power, Probe, batches
from sagecal_cli.solvers.result import baselines_used, model_jones, unsolved
from sagecal_cli.solvers.start import Start
from sagecal_cli.solvers.sums import Sums, build_sums

# Tails are heavy if outliers add this share to the variance, and so half of it to the error.
_HEAVY = 0.04
# Outliers that add this share to the power of the data themselves can mislead a first fit.
_GROSS = 0.3
_FIRST_DEGREES_OF_FREEDOM = 2.0
# The share of the baselines, those of highest cost, on which outliers that are rare are sought.
_SUSPECT_SHARE = 0.02
_LEAST_SUSPECTS = 16
# A residual this far below the power of the data is float32 rounding, whatever its tails.
_ROUNDING = 1e-12
# New weights must let the cost fall by this share of what fitting the noise removes.
_SETTLED = 0.05
_MOST_ROUNDS = 8


class Unsolvable(Exception):
    def __init__(self, result: SolveResult) -> None:
        self.result = result


@dataclass(frozen=True, eq=False)
class _Reached:
    """A fit without its sums, in the units of the data."""

    gains: np.ndarray
    history: np.ndarray
    restarted: bool

    @classmethod
    def of(cls, fit: Fit) -> "_Reached":
        sums = fit.problem.sums
        gains = fit.gains * sums.gain_unit[:, None, None, None]
        return cls(gains, np.array(fit.history) * sums.cost_unit, fit.restarted)


class CellFitter:
    """Fits one cell. Its methods raise `Unsolvable` for a cell that is empty or fails."""

    def __init__(self, cell: Cell, schedule: Schedule, mode: Mode, start: Start) -> None:
        self._cell, self._schedule, self._mode, self._start = cell, schedule, mode, start

    def gaussian(self) -> Fit:
        return self._first_fit(self._posed(build_sums(self._cell)))

    def robust(self, lenient: bool) -> Fit:
        """Reweight: always, or if ``lenient`` only where the tails are heavy."""
        probe = Probe(self._cell)
        sums = build_sums(probe.cell)
        tails = _Tails(self._cell, probe, sums)
        if tails.are_gross():
            del sums
            sums = build_sums(self._cell, Reweighting(tails.first_noise(), None))
        fit = self._first_fit(self._posed(sums))
        del sums
        if lenient and (self._schedule.exact or self._schedule.sweeps):
            is_plain = fit.problem.sums.reweighting is None
            return dataclasses.replace(fit, heavy_tails=is_plain and tails.are_heavy_after(fit))
        # Data can look heavy for their bright sky alone. They then go back to their own weights.
        proven, settled = not lenient, False
        for _ in range(_MOST_ROUNDS):
            reweighted = fit.problem.sums.reweighting is not None
            heavy = proven or tails.are_heavy_after(fit)
            if (settled and reweighted) if heavy else not reweighted:
                break
            proven |= heavy and not reweighted
            reweighting = tails.reweighting(fit, lenient) if heavy else None
            reached = _Reached.of(fit)
            del fit
            fit, settled = self._refit(reached, reweighting)
        return fit

    def _posed(self, sums: Sums) -> Problem:
        cell = self._cell
        whole = pose(sums, cell, self._mode)
        if not sums.sample_count:
            raise Unsolvable(unsolved(cell, whole, "empty"))
        unknown = ~np.isfinite(self._start.given(sums)).all(axis=(2, 3)) & whole.valid
        usable = ~unknown[np.array(cell.frozen)[sums.components.direction]].any(axis=0)
        problem = without_sparse_stations(whole, cell, usable)
        if problem is None:
            raise Unsolvable(unsolved(cell, whole, "failed"))
        return problem

    def _checked(self, fit: Fit) -> Fit:
        if not is_finite(fit):
            raise Unsolvable(unsolved(self._cell, fit.problem, "failed", fit.restarted))
        return fit

    def _first_fit(self, problem: Problem) -> Fit:
        fit, restarted = best_fit(self._cell, self._schedule, problem, self._start)
        return self._checked(dataclasses.replace(fit, restarted=restarted))

    def _refit(self, reached: _Reached, reweighting: Reweighting | None) -> tuple[Fit, bool]:
        """Go on with new weights, and say whether they left the fit much as it was."""
        problem = self._posed(build_sums(self._cell, reweighting))
        sums = problem.sums
        gains = (reached.gains / sums.gain_unit[:, None, None, None]).astype(np.complex64)
        gains[..., : self._cell.station_count] *= problem.valid[:, None, None]
        before = problem.cost(gains)
        fit = run(self._cell, self._schedule, problem, gains)
        history = (*(reached.history / sums.cost_unit).tolist(), *fit.history)
        fit = self._checked(dataclasses.replace(fit, history=history, restarted=reached.restarted))
        noise = problem.unknown_count * problem.noise_variance(fit.cost)
        return fit, before - fit.cost <= max(_SETTLED * noise, 2 * sums.resolution)


class _Tails:
    """Judges the tails of one cell's residuals, given its sums with its own weights."""

    def __init__(self, cell: Cell, probe: Probe, sums: Sums) -> None:
        self._cell, self._probe, self._baselines = cell, probe, sums.baselines
        self._counts, self._used = sums.counts.sum(axis=1), baselines_used(sums)
        self._data_costs = sums.energy * sums.cost_unit
        self._data = probe.powers(None, self._used)
        self._data_median = median_power(self._data)

    def are_gross(self) -> bool:
        """Say whether outliers stand out in the data themselves."""
        return self._are_heavy(self._data, None, self._data_costs, _GROSS)

    def first_noise(self) -> Noise:
        """Return weights for a start, which let no sample or baseline outweigh the others."""
        return Noise(self._data_median, _FIRST_DEGREES_OF_FREEDOM, True, OUTLIER, 1.0)

    def are_heavy_after(self, fit: Fit) -> bool:
        sums, (jones, powers) = fit.problem.sums, self._residuals(fit)
        # Reweighted costs hide the outliers, but those of the data showed them.
        costs = self._data_costs
        if sums.reweighting is None:
            costs = fit.problem.baseline_costs(fit.gains) * sums.cost_unit
        return self._are_heavy(powers, jones, costs, _HEAVY)

    def reweighting(self, fit: Fit, lenient: bool) -> Reweighting | None:
        jones, powers = self._residuals(fit)
        median = self._median(powers)
        return Reweighting(estimate_noise(powers, median, lenient), jones) if median else None

    def _residuals(self, fit: Fit) -> tuple[np.ndarray, list[Power]]:
        """Stations that the fit leaves out have no residual, and are not looked at again."""
        jones, self._used = model_jones(self._cell, fit), baselines_used(fit.problem.sums)
        return jones, self._probe.powers(jones, self._used)

    def _median(self, powers: list[Power]) -> float:
        return max(median_power(powers), _ROUNDING * self._data_median) if powers else 0.0

    def _are_heavy(
        self, powers: list[Power], jones: np.ndarray | None, costs: np.ndarray, limit: float
    ) -> bool:
        """Say whether outliers add more than the share ``limit`` to the variance.

        The probe finds those that are common. Those that are rare and large stand out in
        ``costs`` (tile, lane), and only their baselines are looked at.
        """
        median = self._median(powers)
        if not median:
            return False
        noise = Noise(median, np.inf, lenient=True)
        if sum(map(noise.excess, powers)) > limit * sum(power.count.sum() for power in powers):
            return True
        allowed = limit * self._counts.sum()
        suspects = None if self._probe.complete else self._suspects(costs / median, allowed)
        if suspects is None:
            return False
        found = (Power.of(batch, self._cell, jones) for batch in batches(self._cell, suspects))
        return sum(map(noise.excess, found)) > allowed

    def _suspects(self, sizes: np.ndarray, allowed: float) -> np.ndarray | None:
        """Return the costliest baselines, bool (ant, ant), if they could hold too much."""
        surplus = (sizes - self._counts).ravel()
        count = max(_LEAST_SUSPECTS, int(_SUSPECT_SHARE * np.count_nonzero(self._counts)))
        worst = np.argpartition(-surplus, count - 1)[:count]
        if surplus[worst].clip(0).sum() <= allowed:
            return None
        suspects = np.zeros_like(self._used)
        suspects[self._baselines.ant1.flat[worst], self._baselines.ant2.flat[worst]] = True
        return suspects & self._used
