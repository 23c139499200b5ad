"""Run a schedule from a good start, and once more from another if it goes wrong."""

import dataclasses
import functools
import math

import numpy as np

from sagecal_cli.core.cell import Cell
from sagecal_cli.kernels.stations import SCALAR
from sagecal_cli.solvers.algorithms import Algorithm, Peeling, Sage
from sagecal_cli.solvers.ambiguity import polarised_components
from sagecal_cli.solvers.convergence import has_converged
from sagecal_cli.solvers.head_start import head_start
from sagecal_cli.solvers.iteration import Fit, Schedule, iterate, refine
from sagecal_cli.solvers.modes import Mode
from sagecal_cli.solvers.problem import Problem
from sagecal_cli.solvers.runaway import dominance
from sagecal_cli.solvers.start import Start, starting_gains
from sagecal_cli.solvers.steps import station_by_station

_SCALAR_SWEEPS = 4
_WINDOWS_AFTER_HEAD_START = 5
# A station has run away if it carries this many times the model power of the others.
_RUNAWAY = 1e5


def run(cell: Cell, schedule: Schedule, problem: Problem, gains: np.ndarray) -> Fit:
    """Follow the schedule from ``gains``, to a cost that can be trusted."""
    return refine(iterate(problem, gains, schedule), cell, schedule)


def best_fit(cell: Cell, schedule: Schedule, problem: Problem, start: Start) -> tuple[Fit, bool]:
    """Return the fit, and whether it came from a second attempt.

    Exact counts are a request for what those counts give, so there only overflow is a fault.
    """
    fit = _first_attempt(cell, schedule, problem, start)
    if is_finite(fit) and (schedule.exact or not _is_suspect(fit)):
        return fit, False
    fresh = starting_gains(problem, start, None)
    if start.initial is None:
        fresh = _roughly(Peeling, 1, problem, fresh, schedule)
    again = run(cell, schedule, problem, fresh)
    if is_finite(fit) and not again.cost <= fit.cost + 2 * problem.tolerance(fit.cost):
        return fit, False
    return again, True


def _first_attempt(cell: Cell, schedule: Schedule, problem: Problem, start: Start) -> Fit:
    gains = first_gains(problem, start, schedule)
    if start.initial is not None or schedule.exact or schedule.sweeps:
        return run(cell, schedule, problem, gains)
    ahead = head_start(problem, gains)
    if ahead is not gains:  # The problem is slower than the few sweeps that remain would suggest.
        is_done = functools.partial(has_converged, windows=_WINDOWS_AFTER_HEAD_START)
        schedule = dataclasses.replace(schedule, is_done=is_done)
    return run(cell, schedule, problem, ahead)


def is_finite(fit: Fit) -> bool:
    return math.isfinite(fit.cost) and bool(np.isfinite(fit.gains).all())


def _is_suspect(fit: Fit) -> bool:
    problem = fit.problem
    return fit.cost > problem.cost_before or dominance(problem, fit.gains).max() > _RUNAWAY


def first_gains(problem: Problem, start: Start, schedule: Schedule) -> np.ndarray:
    """Start cold unless the user says otherwise.

    A neighbour's solution saves a few sweeps at best, and would pass on its faults.
    """
    if start.initial is not None:
        rescale = not schedule.exact and not schedule.method.peel_prior
        return starting_gains(problem, start, start.given(problem.sums), rescale=rescale)
    gains = starting_gains(problem, start, None)
    if schedule.exact or schedule.sweeps or not polarised_components(problem).any():
        return gains
    # While the phases are far off, full matrices pick up an arbitrary common rotation. Only the
    # polarised flux pulls that back, and slowly. So find the phases with scalar gains.
    scalar = dataclasses.replace(problem, mode=Mode(SCALAR, problem.mode.phase_only))
    return _roughly(Sage, _SCALAR_SWEEPS, scalar, gains, schedule)


def _roughly(
    algorithm: type[Algorithm], sweeps: int, problem: Problem, gains: np.ndarray, like: Schedule
) -> np.ndarray:
    method = dataclasses.replace(
        like.method, step=station_by_station, iterations=2, peel_prior=False
    )
    return iterate(problem, gains, Schedule(algorithm, method, sweeps, exact=True)).gains
