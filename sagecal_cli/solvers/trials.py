"""The further fits of one cell that cross-fitting and probing need, and what they add up to.

Each trial leaves out a set of baselines, or adds probes, or both, and starts from the trial that
is nearest to it. A cell on its own solves them by sweeps, and sub-bands together by `consensus`.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from sagecal_cli.core.cell import Cell, SolveResult
from sagecal_cli.solvers.algorithms import Method, Sage
from sagecal_cli.solvers.alignment import Alignment
from sagecal_cli.solvers.cross_fit import without_baselines
from sagecal_cli.solvers.iteration import Fit, Schedule, iterate
from sagecal_cli.solvers.problem import Problem, as_gains, as_matrices
from sagecal_cli.solvers.steps import station_by_station
from sagecal_cli.solvers.suppression import Probes, ProbeSky

State = TypeVar("State")

# A trial that stopped early would remember its start, and so the baselines that it leaves out.
_TO_CONVERGENCE = Schedule(Sage, Method(station_by_station, 2, 0.0, {}, False), None, False)


class Trial(NamedTuple):
    """``fold`` is the set of baselines left out, and ``flux`` that of each probe."""

    fold: int | None = None
    flux: float = 0.0


WHOLE = Trial()


@dataclass(frozen=True, eq=False)
class Protection:
    """``folds`` is (ant, ant), each below ``fold_count``, which is 0 without cross-fitting."""

    fold_count: int
    folds: np.ndarray
    probe_sky: ProbeSky | None

    def completed(self, cell: Cell, fit: Fit, result: SolveResult) -> SolveResult:
        """Add its trials to the result of a cell that is solved on its own."""
        return Trials(cell, fit, self).alone(result)


class Answer(NamedTuple):
    """The solver's gains for one trial."""

    gains: np.ndarray
    converged: bool


def run_trials(
    fold_count: int,
    flux: float,
    whole: State,
    solve: Callable[[Trial, State], State],
    keep: Callable[[Trial, State], None],
) -> None:
    """Solve each trial from the state of its nearest, and hand the outcome to ``keep``."""
    for fold in range(fold_count) or [None]:
        state = whole if fold is None else solve(Trial(fold), whole)
        keep(Trial(fold), state)
        if flux:
            keep(Trial(fold, flux), solve(Trial(fold, flux), state))


class Trials:
    """One fitted cell. It reads the samples only while it is being built."""

    def __init__(self, cell: Cell, fit: Fit, protection: Protection) -> None:
        self.fit, self._protection, sums = fit, protection, fit.problem.sums
        self.alignment = Alignment.of(fit.problem)
        sky = protection.probe_sky
        self._probes = Probes.of(cell, sums, sky) if sky else None
        self.flux = self._probes.suitable_flux(fit) if self._probes else 0.0
        self._fold = protection.folds[sums.baselines.ant1, sums.baselines.ant2]
        self._posed = {WHOLE: fit.problem}

    def problem(self, trial: Trial) -> Problem:
        if trial not in self._posed:
            self._posed.clear()
            problem = self.fit.problem
            if trial.flux and self._probes:
                problem = self._probes.added(problem, self.fit.gains, trial.flux)
            if trial.fold is not None:
                problem = without_baselines(problem, self._fold == trial.fold)
            self._posed[trial] = problem
        return self._posed[trial]

    def matrices(self, gains: np.ndarray) -> np.ndarray:
        """Return the solver's gains as (component, ant, 2, 2), in the units of the data."""
        problem = self.fit.problem
        unit = problem.sums.gain_unit[:, None, None, None]
        return as_matrices(gains, problem.valid.shape[1]) * unit

    def gains(self, matrices: np.ndarray) -> np.ndarray:
        """Undo `matrices` for the free components. The others keep the gains of the fit."""
        problem = self.fit.problem
        unit = problem.amplitude[:, None, None, None] * problem.valid[:, :, None, None]
        gains = as_gains(matrices * unit, problem.sums.baselines.padded_count)
        gains = problem.mode.nearest(gains, problem.amplitude)
        gains[~problem.free] = self.fit.gains[~problem.free]
        return gains

    def matrices_of(self, result: SolveResult) -> np.ndarray:
        """Return a result's gains as `matrices` does, with zeros for those that are invalid."""
        components = self.fit.problem.sums.components
        return np.nan_to_num(result.jones[components.parts[:, 0], :, components.direction])

    def jones(self, result: SolveResult, gains: np.ndarray) -> np.ndarray:
        """Return a result's ``jones`` with other gains for the free components."""
        problem, jones, matrices = self.fit.problem, result.jones.copy(), self.matrices(gains)
        components = problem.sums.components
        for k in np.flatnonzero(problem.free):
            valid = problem.valid[k]
            jones[slice(*components.parts[k]), valid, components.direction[k]] = matrices[k, valid]
        return jones

    def alone(self, result: SolveResult) -> SolveResult:
        """Solve the trials by sweeps, and add them to the result of the fit."""
        saved, answers = self.matrices_of(result), dict[Trial, Answer]()

        def solve(trial: Trial, start: Answer) -> Answer:
            fit = iterate(self.problem(trial), start.gains, _TO_CONVERGENCE)
            if not np.isfinite(fit.gains).all():
                return Answer(start.gains, False)
            turned = self.alignment.turned(self.matrices(fit.gains), saved, fit.problem.power)
            return Answer(self.gains(turned), fit.converged)

        whole = Answer(self.gains(saved), True)
        run_trials(self._protection.fold_count, self.flux, whole, solve, answers.__setitem__)
        return self.completed(result, answers)

    def completed(self, result: SolveResult, answers: Mapping[Trial, Answer]) -> SolveResult:
        """Return the result of the whole fit, with what the trials add to it."""
        if result.status == "solved" and not all(each.converged for each in answers.values()):
            result = dataclasses.replace(result, status="unconverged")
        if count := self._protection.fold_count:
            result = self._cross_fitted(result, [answers[Trial(n)].gains for n in range(count)])
        absorbed = [
            self._probes.absorbed(answers[Trial(fold)].gains, gains, flux, self._judged_on(fold))
            for (fold, flux), (gains, _) in answers.items()
            if flux and self._probes
        ]
        return dataclasses.replace(result, absorbed=np.sum(absorbed, 0) if absorbed else None)

    def _judged_on(self, fold: int | None) -> np.ndarray:
        return np.ones_like(self._fold, bool) if fold is None else self._fold == fold

    def _cross_fitted(self, result: SolveResult, gains: list[np.ndarray]) -> SolveResult:
        """The costs become those of what will be written: each set's, under its own gains."""
        problem, sums, costs = self.fit.problem, self.fit.problem.sums, np.zeros(self._fold.shape)
        for fold, own in enumerate(gains):
            np.copyto(costs, problem.baseline_costs(own), where=self._judged_on(fold))
        # Added as a rise, since a reweighted fit gives its costs with the samples' own weights.
        whole = problem.baseline_costs(self.gains(self.matrices_of(result)))
        rise = (costs - whole) * sums.cost_unit
        slack = max(problem.tolerance(self.fit.cost), sums.resolution)
        return dataclasses.replace(
            result,
            status=result.status if costs.sum() <= problem.cost_before + slack else "worse",
            cost_after=max(result.cost_after + float(rise.sum()), 0.0),
            station_cost=(result.station_cost + sums.baselines.per_station(rise)).clip(0),
            fold_jones=np.stack([self.jones(result, own) for own in gains]).astype(np.complex64),
        )
