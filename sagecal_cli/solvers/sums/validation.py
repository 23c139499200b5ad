"""Cross-validation: fits that leave out sets of baselines, or that have probes added.

A fit absorbs some of the faint sky on the baselines that it sees. That sky differs from one
baseline to the next, so a model fitted to the other baselines holds none of a set's own. Whole
baselines are left out, not single samples: the faint sky barely changes within a cell, so a fit
that absorbs it would seem to predict a baseline's other samples well.

Each such *trial* starts from the one that is nearest to it. A cell on its own solves its trials by
sweeps, and sub-bands solve theirs together by `solvers.consensus`.
"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from sagecal_cli.gains.ambiguity import Alignment
from sagecal_cli.solvers.batch import Cell, CellRecords
from sagecal_cli.solvers.sums.algorithms import Method, Sage, station_by_station
from sagecal_cli.solvers.sums.build import drop_baselines, resolution_of
from sagecal_cli.solvers.sums.gram import Baselines, copy_lanes
from sagecal_cli.solvers.sums.iteration import Fit, Schedule, iterate
from sagecal_cli.solvers.sums.problem import Problem
from sagecal_cli.solvers.sums.suppression import Probes, ProbeSky

State = TypeVar("State")

_FOLDS = 5
# A trial that stopped early would remember its start, and so the baselines that it leaves out.
TO_CONVERGENCE = Schedule(
    Sage, Method(station_by_station, 2, 0.0, {}, False, may_relax=True), None, False
)


def baseline_folds(number: np.ndarray, station_count: int, fold_count: int) -> np.ndarray:
    """Return the set, int32 (ant, ant), of each pair of the stations with these numbers.

    The pairs with one value of (p + q) mod n share no station, like a round of a tournament.
    Dealing out whole rounds takes the same share of baselines from every station. They are
    shuffled, since a regular deal can split the array into halves that no baseline joins.
    """
    round_count = station_count | 1
    # RandomState's stream is the same in every release of NumPy.
    dealt = np.random.RandomState(0).permutation(round_count) % fold_count
    return dealt[(number[:, None] + number) % round_count].astype(np.int32)


def without_baselines(problem: Problem, unwanted: np.ndarray) -> Problem:
    """Return a problem with sums of its own that lack the baselines in a mask (bundle, lane)."""
    sums = problem.sums
    copy = dataclasses.replace(
        sums,
        gram=dataclasses.replace(sums.gram, values=copy_lanes(sums.gram.values)),
        projection=copy_lanes(sums.projection),
        energy=sums.energy.copy(),
        counts=sums.counts.copy(),
    )
    return dataclasses.replace(
        problem, sums=drop_baselines(copy, unwanted), data_energy=problem.data_energy * ~unwanted
    )


def held_out_masks(baselines: Baselines, count: int) -> list[np.ndarray]:
    """Deal the baselines into ``count`` sets, each a mask (bundle, lane)."""
    stations = baselines.station_count
    fold = baseline_folds(np.arange(stations), stations, count)[baselines.ant1, baselines.ant2]
    return [fold == index for index in range(count)]


def stopped_early(fit: Fit, gains: np.ndarray, schedule: Schedule) -> Fit:
    """Return the fit after as many sweeps from ``gains`` as held-out baselines bear out.

    The sweeps are counted on a fit to four fifths of the baselines, and then made on all.
    ``fit``, which has converged, stands unless stopping sooner is clearly better.
    """
    problem, sums = fit.problem, fit.problem.sums
    unseen = held_out_masks(sums.baselines, _FOLDS)[0]
    # Dropping its only baselines would leave a station without a gain.
    used = sums.counts.any(axis=1)
    unseen &= used & sums.baselines.between(sums.baselines.per_station(used & ~unseen) > 1)
    if not unseen.any() or not problem.free.any():
        return fit
    costs: list[float] = []

    def watch(gains: np.ndarray) -> None:
        costs.append(float(problem.baseline_costs(gains)[unseen].sum()))

    iterate(without_baselines(problem, unseen), gains, schedule, watch)
    best = int(np.argmin(np.nan_to_num(costs, nan=np.inf)))
    if costs[-1] <= costs[best] + max(
        problem.tolerance(fit.cost), resolution_of(problem.data_energy)
    ):
        return fit
    return iterate(problem, gains, dataclasses.replace(schedule, sweeps=best + 1))


class Trial(NamedTuple):
    """``fold`` is the set of baselines left out, and ``flux`` that of each probe."""

    fold: int | None = None
    flux: float = 0.0


WHOLE = Trial()


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """``folds`` is (ant, ant), each below ``fold_count``, which is 0 without cross-fitting."""

    fold_count: int
    folds: np.ndarray
    probe_sky: ProbeSky | None


class TrialFit(NamedTuple):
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

    def __init__(self, cell: Cell, fit: Fit, validation: CrossValidation) -> None:
        self.fit, self._validation, sums = fit, validation, fit.problem.sums
        self.alignment = Alignment(fit.problem.model.free_turns, fit.problem.polarised)
        sky = validation.probe_sky
        self._probes = Probes.of(cell, sums, sky) if sky else None
        self.flux = self._probes.suitable_flux(fit) if self._probes else 0.0
        self._fold = validation.folds[sums.baselines.ant1, sums.baselines.ant2]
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

    def gains(self, matrices: np.ndarray) -> np.ndarray:
        """Return matrices as the solver's gains. Components that are not free keep the fit's."""
        problem = self.fit.problem
        gains = problem.nearest(problem.gains(matrices))
        gains[~problem.free] = self.fit.gains[~problem.free]
        return gains

    def matrices_of(self, record: CellRecords) -> np.ndarray:
        """Return a cell's gains as (component, ant, 2, 2), with zeros for the invalid ones."""
        components = self.fit.problem.sums.components
        return np.nan_to_num(record.jones[0, components.parts[:, 0], :, components.direction])

    def jones(self, record: CellRecords, gains: np.ndarray) -> np.ndarray:
        """Return a cell's ``jones`` with other gains for the free components."""
        problem, jones = self.fit.problem, record.jones[0].copy()
        components, matrices = problem.sums.components, problem.matrices(gains)
        for k in np.flatnonzero(problem.free):
            valid = problem.valid[k]
            jones[slice(*components.parts[k]), valid, components.direction[k]] = matrices[k, valid]
        return jones

    def solve_alone(self, record: CellRecords) -> None:
        """Solve the trials by sweeps, and add them to the cell's record."""
        saved, fits = self.matrices_of(record), dict[Trial, TrialFit]()

        def solve(trial: Trial, start: TrialFit) -> TrialFit:
            fit = iterate(self.problem(trial), start.gains, TO_CONVERGENCE)
            if not np.isfinite(fit.gains).all():
                return TrialFit(start.gains, False)
            turned = self.alignment.turned(
                fit.problem.matrices(fit.gains), saved, fit.problem.power
            )
            return TrialFit(self.gains(turned), fit.converged)

        whole = TrialFit(self.gains(saved), True)
        run_trials(self._validation.fold_count, self.flux, whole, solve, fits.__setitem__)
        self.report(record, fits)

    def report(self, record: CellRecords, fits: Mapping[Trial, TrialFit]) -> None:
        """Add what the trials show to the record of the whole fit."""
        if record.status[0] == "solved" and not all(each.converged for each in fits.values()):
            record.status[0] = "unconverged"
        if count := self._validation.fold_count:
            self._report_folds(record, [fits[Trial(n)].gains for n in range(count)])
        for (fold, flux), (gains, _) in fits.items():
            if flux and self._probes:
                plain, where = fits[Trial(fold)].gains, self._judged_on(fold)
                record.absorbed[0] += self._probes.absorbed(plain, gains, flux, where)

    def _judged_on(self, fold: int | None) -> np.ndarray:
        return np.ones_like(self._fold, bool) if fold is None else self._fold == fold

    def _report_folds(self, record: CellRecords, gains: list[np.ndarray]) -> None:
        """The costs become those of what will be written: each set's, under its own gains."""
        problem, sums, costs = self.fit.problem, self.fit.problem.sums, np.zeros(self._fold.shape)
        for fold, own in enumerate(gains):
            np.copyto(costs, problem.baseline_costs(own), where=self._judged_on(fold))
            record.fold_jones[0, fold] = self.jones(record, own)
        # Added as a rise, since a reweighted fit gives its costs with the samples' own weights.
        whole = problem.baseline_costs(self.gains(self.matrices_of(record)))
        rise = (costs - whole) * sums.cost_unit
        if costs.sum() > problem.cost_before + max(
            problem.tolerance(self.fit.cost), sums.resolution
        ):
            record.status[0] = "worse"
        record.cost_after[0] = max(record.cost_after[0] + rise.sum(), 0.0)
        record.station_cost[0] = (record.station_cost[0] + sums.baselines.per_station(rise)).clip(0)
