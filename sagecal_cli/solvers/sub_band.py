"""One cell's side of `consensus`. It keeps the sums; what it takes and gives is only gains.

What travels is in the units of the data, as (component, station, 2, 2) over the stations of all
the sub-bands, with zeros for those that this one lacks.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from sagecal_cli.core.cell import SolveResult
from sagecal_cli.kernels import stations
from sagecal_cli.kernels.complex_lanes import LANES, zero_lanes
from sagecal_cli.solvers.algorithms import Method, Sage
from sagecal_cli.solvers.consensus import Agreement, Offer, Pull, Reply
from sagecal_cli.solvers.iteration import Fit
from sagecal_cli.solvers.problem import as_gains
from sagecal_cli.solvers.steps import with_prior
from sagecal_cli.solvers.trials import WHOLE, Answer, Trials

# Sweeps towards each target. They need not converge, since the next target is near this one.
_SWEEPS = 2
_LEAST_SHARE_LEFT = 0.25

#: Turns a fit into a result whose ambiguity follows the given gains (ant, dir, 2, 2), if any.
Report = Callable[[Fit, np.ndarray | None], SolveResult]


class SubBand:
    """``number`` (ant,) gives each station's place among the ``station_count`` of all sub-bands.

    No method changes what another returns, so a sub-band that is built again can carry on.
    """

    def __init__(
        self, trials: Trials, report: Report, freq_hz: float, number: np.ndarray, station_count: int
    ) -> None:
        self._trials, self._report, self._freq_hz = trials, report, freq_hz
        self._number, self._station_count = number, station_count
        problem, gains = trials.fit.problem, trials.fit.gains
        gram = problem.sums.gram
        equations = gram.equations(problem.sums.projection, gains, stations.EQUATIONS)
        mean_diagonal = np.einsum("kpiaa->kp", equations[:, :, 1:]).real / 4
        self._curvature = mean_diagonal.clip(0) * problem.valid * problem.free[:, None]

    def offer(self, previous: np.ndarray | None) -> Offer:
        """Return the gains that fit this sub-band alone, and how firmly it holds them."""
        trials, fit = self._trials, self._trials.fit
        problem, sums = fit.problem, fit.problem.sums
        unit = sums.cost_unit / sums.gain_unit[:, None] ** 2
        variance = max(problem.noise_variance(fit.cost), _variance_per_baseline(fit))
        # Only the gains are wanted, and the costs of a reweighted fit would take another reading.
        plain = dataclasses.replace(problem, sums=dataclasses.replace(sums, reweighting=None))
        own = self._report(dataclasses.replace(fit, problem=plain), previous)
        return Offer(
            freq_hz=self._freq_hz,
            jones=self._spread(trials.matrices_of(own)),
            curvature=self._spread(self._curvature * unit),
            alignment=trials.alignment,
            direction=sums.components.direction,
            cost=fit.cost * sums.cost_unit,
            tolerance=max(problem.tolerance(fit.cost), sums.resolution) * sums.cost_unit,
            noise_per_matrix=problem.mode.unknowns * variance * sums.cost_unit,
            flux=trials.flux,
        )

    def pull(self, pull: Pull) -> Reply:
        """Go from the polynomial's gains towards the least of cost + ρ/2 |J − target|²."""
        trials, problem = self._trials, self._trials.problem(pull.trial)
        target = pull.target[:, self._number]
        start = trials.alignment.turned(pull.jones[:, self._number], target, self._curvature)
        gains = trials.gains(start)
        prior = _prior(trials.gains(target), pull.share[:, None] * self._curvature)

        step = functools.partial(with_prior, prior=prior)
        sage, costs = Sage(problem, Method(step, 1, 0.0, {}, False)), []
        for _ in range(_SWEEPS):
            costs.append(sage.prepare(gains))
            sage.sweep(gains)
        jones = self._spread(trials.matrices(gains)).astype(np.complex64)
        return Reply(jones, costs[0] * problem.sums.cost_unit)

    def result(self, agreement: Agreement) -> SolveResult:
        """Return the result with the polynomial's gains, whose ambiguity is that of all."""
        trials, fit = self._trials, self._trials.fit
        answers = {
            trial: Answer(trials.gains(each.at(self._freq_hz)[:, self._number]), each.converged)
            for trial, each in agreement.polynomials.items()
        }
        gains = answers[WHOLE].gains
        tied = dataclasses.replace(fit, gains=gains, cost=fit.problem.cost(gains), converged=True)
        result = self._report(tied, None)
        result = dataclasses.replace(
            result,
            jones=trials.jones(result, gains),
            consensus_iterations=agreement.polynomials[WHOLE].iterations,
            consensus_misfit=agreement.misfit,
        )
        return trials.completed(result, answers)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros((len(values), self._station_count, *values.shape[2:]), values.dtype)
        spread[:, self._number] = values
        return spread


def _prior(target: np.ndarray, half_penalty: np.ndarray) -> np.ndarray:
    """Return what the penalty adds to N, D_0 and D_1 of `kernels.stations`, as its lanes."""
    count, padded = len(target), target.shape[3]
    ridge = as_gains(half_penalty[:, :, None, None] * np.eye(2), padded)
    terms = np.stack([target * ridge[:, :1, :1], ridge, ridge], axis=1)
    terms = terms.reshape(count, 3, 4, padded // LANES, LANES).transpose(0, 3, 1, 2, 4)
    prior = zero_lanes(*terms.shape[:-1])
    prior[..., 0, :], prior[..., 1, :] = terms.real, terms.imag
    return prior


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
