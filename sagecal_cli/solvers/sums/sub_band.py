"""One cell's side of `consensus`. It keeps the sums; what it takes and gives is only gains.

What travels is in the units of the data, as (component, station, 2, 2) over the stations of all
the sub-bands, with zeros for those that this one lacks.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from sagecal_cli.gains.priors import Prior
from sagecal_cli.gains.start import Start
from sagecal_cli.solvers.batch import CellRecords
from sagecal_cli.solvers.consensus import (
    AdmmTarget,
    AdmmUpdate,
    Agreement,
    LocalSolution,
    Polynomial,
)
from sagecal_cli.solvers.sums.algorithms import Method, Sage, station_by_station
from sagecal_cli.solvers.sums.engine import SumBatch
from sagecal_cli.solvers.sums.iteration import Fit, iterate
from sagecal_cli.solvers.sums.problem import Problem
from sagecal_cli.solvers.sums.validation import (
    TO_CONVERGENCE,
    WHOLE,
    CrossValidation,
    Trial,
    TrialFit,
    Trials,
)

# Sweeps towards each target. They need not converge, since the next target is near this one.
_SWEEPS = 2
_LEAST_SHARE_LEFT = 0.25
# Gains with this slack, over the noise, are as good as on the polynomial.
_LEAST_SLACK = 1e-3


class SubBand:
    """A fitted cell, and what it needs to follow a consensus.

    ``number`` (ant,) gives each station's place among the ``station_count`` of all sub-bands.
    No method changes what another returns, so a sub-band that is built again can carry on.
    """

    def __init__(
        self,
        batch: SumBatch,
        validation: CrossValidation,
        priors: Callable[[Start], Sequence[Prior]],
        freq_hz: float,
        number: np.ndarray,
        station_count: int,
    ) -> None:
        assert batch.fitted is not None
        self._batch, self._fit, self._priors, self._freq_hz = batch, batch.fitted, priors, freq_hz
        self._number, self._station_count = number, station_count
        self._trials = Trials(batch.cell, self._fit, validation)
        self._curvature = self._fit.problem.curvature(self._fit.gains)

    def local_solution(self, record: CellRecords) -> LocalSolution:
        """Return the gains that fit this sub-band alone, from its record, and how firm they are."""
        trials, fit, problem = self._trials, self._fit, self._fit.problem
        sums = problem.sums
        return LocalSolution(
            freq_hz=self._freq_hz,
            jones=self._spread(trials.matrices_of(record)),
            curvature=self._spread(self._curvature),
            alignment=trials.alignment,
            direction=sums.components.direction,
            cost=fit.cost * sums.cost_unit,
            tolerance=max(problem.tolerance(fit.cost), sums.resolution) * sums.cost_unit,
            noise_per_matrix=self._noise_per_matrix(),
            flux=trials.flux,
        )

    def _noise_per_matrix(self) -> float:
        fit, problem = self._fit, self._fit.problem
        variance = max(problem.noise_variance(fit.cost), _variance_per_baseline(fit))
        return float(problem.model.unknowns * variance * problem.sums.cost_unit)

    def _pulled(self, trial: Trial, target: np.ndarray, share: np.ndarray) -> Problem:
        priors = self._priors(Start(consensus=(target, share)))
        return self._trials.problem(trial).with_priors(priors, self._curvature)

    def update(self, asked: AdmmTarget) -> AdmmUpdate:
        """Go from the polynomial's gains towards the least of cost + ρ/2 |J − target|²."""
        trials, target = self._trials, asked.target[:, self._number]
        problem = self._pulled(asked.trial, target, asked.share)
        start = trials.alignment.turned(asked.jones[:, self._number], target, self._curvature)
        gains, costs = trials.gains(start), []
        sage = Sage(problem, Method(station_by_station, 1, 0.0, {}, False))
        for _ in range(_SWEEPS):
            costs.append(sage.prepare(gains) - problem.penalty(gains))
            sage.sweep(gains)
        jones = self._spread(problem.matrices(gains)).astype(np.complex64)
        return AdmmUpdate(jones, costs[0] * problem.sums.cost_unit)

    def report(self, record: CellRecords, agreement: Agreement) -> None:
        """Fill the cell's record with the agreed gains, whose ambiguity is that of all."""
        trials, fit = self._trials, self._fit
        fits = {
            trial: self._final(trial, polynomial, agreement.slack)
            for trial, polynomial in agreement.polynomials.items()
        }
        gains = fits[WHOLE].gains
        tied = dataclasses.replace(fit, gains=gains, cost=fit.problem.cost(gains), converged=True)
        self._batch.report(record, tied)
        record.jones[0], record.free_turns[0] = trials.jones(record, gains), 0
        record.consensus_iterations[0] = agreement.polynomials[WHOLE].iterations
        record.consensus_misfit[0] = np.nan if agreement.misfit is None else agreement.misfit
        trials.report(record, fits)

    def _final(self, trial: Trial, polynomial: Polynomial, slack: np.ndarray | None) -> TrialFit:
        """Return the polynomial's gains, or the fit that has them as a prior with some slack."""
        target = polynomial.at(self._freq_hz)[:, self._number]
        tied = TrialFit(self._trials.gains(target), polynomial.converged)
        if slack is None or not slack.any():
            return tied
        noise = self._noise_per_matrix()
        share = noise / np.maximum(slack, _LEAST_SLACK * noise)
        fit = iterate(self._pulled(trial, target, share), tied.gains, TO_CONVERGENCE)
        if not np.isfinite(fit.gains).all():
            return TrialFit(tied.gains, False)
        return TrialFit(fit.gains, fit.converged and tied.converged)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(values), self._station_count, *values.shape[2:]), values.dtype)
        spread[:, self._number] = values
        return spread


def _variance_per_baseline(fit: Fit) -> float:
    """Return the variance of the residual along the coherencies, |b − G M|² / G_tt.

    For noise this is the variance of a sample. The faint sky raises it, being nearly constant
    within a cell, and the gains scatter from one sub-band to the next by as much more. It is
    corrected for the share of the independent projections that the fit has used up.
    """
    problem, values = fit.problem, fit.problem.sums.gram.values
    term = np.arange(len(problem.sums.gram.terms))
    diagonal = values[..., 0, :].take(term * (term + 3) // 2, axis=1).astype(float)
    used = diagonal > 0
    inverse = used / np.where(used, diagonal, 1)
    power = np.square(problem.residual(fit.gains), dtype=float).sum(axis=3)
    per_gram = 4 // values.shape[2]
    rank = per_gram * (used.sum(axis=1) ** 2 / problem.sums.gram.overlaps(term).clip(1)).sum()
    left = max(1 - problem.unknown_count / max(rank, 1), _LEAST_SHARE_LEFT)
    return float((power * inverse).sum() / max(per_gram * used.sum(), 1) / left)
