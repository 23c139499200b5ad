"""Repeat an algorithm's sweep, for a given count or until it has converged."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.cell import Cell
from sagecal_cli.kernels.runtime import stop_if_abandoned
from sagecal_cli.solvers.algorithms import Algorithm, Method
from sagecal_cli.solvers.convergence import Accelerator, has_converged
from sagecal_cli.solvers.problem import Problem
from sagecal_cli.solvers.runaway import evened
from sagecal_cli.solvers.sums import rebase

MOST_SWEEPS = 1000
# Extrapolation needs sweeps that are nearly linear, which the first few are not.
_PLAIN_SWEEPS = 3
# Each rebuilding of the sums gains about seven digits in the cost, and the data have fourteen.
_MOST_REBUILDS = 3


@dataclass(frozen=True)
class Schedule:
    """Which sweeps to make. ``sweeps`` is their number, or None to converge.

    ``exact`` forbids every short cut, because the user has given counts. ``is_done`` takes the
    costs so far and the tolerance.
    """

    algorithm: Callable[[Problem, Method], Algorithm]
    method: Method
    sweeps: int | None
    exact: bool
    is_done: Callable[[Sequence[float], float], bool] = has_converged


@dataclass(frozen=True, eq=False)
class Fit:
    """Gains, their cost, and the cost after each sweep that led to them; see `SolveResult`."""

    problem: Problem
    gains: np.ndarray
    cost: float
    history: tuple[float, ...]
    converged: bool
    restarted: bool = False
    heavy_tails: bool = False


def iterate(
    problem: Problem,
    gains: np.ndarray,
    schedule: Schedule,
    watch: Callable[[np.ndarray], None] | None = None,
) -> Fit:
    """Sweep from ``gains``, which are left as they are, using only the sums.

    ``watch`` is shown the gains after each sweep.
    """
    algorithm, gains = schedule.algorithm(problem, schedule.method), gains.copy()
    costs = [algorithm.prepare(gains)]
    if not problem.free.any():
        return Fit(problem, gains, costs[0], (), True)
    helped, accelerator = algorithm.extrapolates and not schedule.exact, None
    while True:
        stop_if_abandoned()
        before = gains.copy()
        cost = algorithm.sweep(gains)
        costs.append(cost)
        if watch:
            watch(gains)
        sweeps, tolerance = len(costs) - 1, max(problem.tolerance(cost), problem.sums.resolution)
        done = sweeps == schedule.sweeps if schedule.sweeps else schedule.is_done(costs, tolerance)
        if not math.isfinite(cost) or sweeps == (schedule.sweeps or MOST_SWEEPS):
            break
        # Evening out is tried less and less often, since the array may really be uneven.
        if helped and (done or (sweeps > 1 and sweeps.bit_count() == 1)):
            even = evened(problem, gains)
            if even is not None and algorithm.prepare(even) < cost - tolerance:
                gains, accelerator = even, None
                continue
        if done:
            break
        if helped and sweeps >= _PLAIN_SWEEPS:
            accelerator = accelerator or Accelerator(_metric(problem, gains), gains.shape)
        proposals = accelerator.proposals(before, gains) if accelerator else ()
        gains = _first_better(algorithm, proposals, gains, cost)
    return Fit(problem, gains, cost, tuple(costs[1:]), done)


def _first_better(
    algorithm: Algorithm, proposals: Iterable[np.ndarray], gains: np.ndarray, cost: float
) -> np.ndarray:
    """Return the first proposal that does not raise the cost, or else ``gains``, prepared."""
    problem, free = algorithm.problem, algorithm.problem.free
    for proposal in proposals:
        if problem.mode.phase_only:
            proposal[free] = problem.mode.nearest(proposal[free], problem.amplitude[free])
        if algorithm.prepare(proposal) <= cost + problem.sums.resolution / 4:
            return proposal
    algorithm.prepare(gains)
    return gains


def _metric(problem: Problem, gains: np.ndarray) -> np.ndarray:
    """Return roughly the square root of the cost's curvature in each gain."""
    curvature = np.zeros((len(gains), 1, 1, gains.shape[3]))
    size = np.square(np.abs(gains), dtype=float).mean(axis=(1, 2, 3))
    curvature[:, 0, 0, : problem.power.shape[1]] = problem.power * size[:, None]
    return np.sqrt(curvature / (curvature.max() or 1))


def refine(fit: Fit, cell: Cell, schedule: Schedule) -> Fit:
    """Go on from the residual of the samples, where float32 sums cannot resolve the cost.

    With exact counts only the cost is corrected.
    """
    for _ in range(_MOST_REBUILDS):
        problem = fit.problem
        if not math.isfinite(fit.cost) or problem.sums.resolution <= problem.tolerance(fit.cost):
            break
        problem = dataclasses.replace(
            problem, sums=rebase(problem.sums, problem.sums.weighted(cell), fit.gains)
        )
        cost = problem.sums.total_energy
        history = (*fit.history[:-1], cost) if fit.history else ()
        fit = Fit(problem, fit.gains, cost, history, fit.converged)
        if schedule.sweeps is None and fit.converged:
            more = iterate(problem, fit.gains, schedule)
            fit = dataclasses.replace(more, history=history + more.history)
    return fit
