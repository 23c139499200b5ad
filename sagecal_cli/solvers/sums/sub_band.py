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
from sagecal_cli.solvers.consensus import AdmmTarget, AdmmUpdate, Agreement, LocalSolution
from sagecal_cli.solvers.sums.algorithms import Method, Sage, station_by_station
from sagecal_cli.solvers.sums.engine import SumBatch
from sagecal_cli.solvers.sums.iteration import Fit
from sagecal_cli.solvers.sums.validation import WHOLE, CrossValidation, TrialFit, Trials

# Sweeps towards each target. They need not converge, since the next target is near this one.
_SWEEPS = 2
_LEAST_SHARE_LEFT = 0.25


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
        sums, variance = (
            problem.sums,
            max(problem.noise_variance(fit.cost), _variance_per_baseline(fit)),
        )
        return LocalSolution(
            freq_hz=self._freq_hz,
            jones=self._spread(trials.matrices_of(record)),
            curvature=self._spread(self._curvature),
            alignment=trials.alignment,
            direction=sums.components.direction,
            cost=fit.cost * sums.cost_unit,
            tolerance=max(problem.tolerance(fit.cost), sums.resolution) * sums.cost_unit,
            noise_per_matrix=problem.model.unknowns * variance * sums.cost_unit,
            flux=trials.flux,
        )

    def update(self, asked: AdmmTarget) -> AdmmUpdate:
        """Go from the polynomial's gains towards the least of cost + ρ/2 |J − target|²."""
        trials, target = self._trials, asked.target[:, self._number]
        priors = self._priors(Start(consensus=(target, asked.share)))
        problem = trials.problem(asked.trial).with_priors(priors, self._curvature)
        start = trials.alignment.turned(asked.jones[:, self._number], target, self._curvature)
        gains, costs = trials.gains(start), []
        sage = Sage(problem, Method(station_by_station, 1, 0.0, {}, False))
        for _ in range(_SWEEPS):
            costs.append(sage.prepare(gains) - problem.penalty(gains))
            sage.sweep(gains)
        jones = self._spread(problem.matrices(gains)).astype(np.complex64)
        return AdmmUpdate(jones, costs[0] * problem.sums.cost_unit)

    def report(self, record: CellRecords, agreement: Agreement) -> None:
        """Fill the cell's record with the polynomial's gains, whose ambiguity is that of all."""
        trials, fit = self._trials, self._fit
        fits = {
            trial: TrialFit(trials.gains(each.at(self._freq_hz)[:, self._number]), each.converged)
            for trial, each in agreement.polynomials.items()
        }
        gains = fits[WHOLE].gains
        tied = dataclasses.replace(fit, gains=gains, cost=fit.problem.cost(gains), converged=True)
        self._batch.report(record, tied)
        record.jones[0], record.free_turns[0] = trials.jones(record, gains), 0
        record.consensus_iterations[0] = agreement.polynomials[WHOLE].iterations
        record.consensus_misfit[0] = np.nan if agreement.misfit is None else agreement.misfit
        trials.report(record, fits)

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
