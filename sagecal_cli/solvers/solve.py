"""Solve one cell: build its sums, run an algorithm on them, and finish the result."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from sagecal_cli.core.cell import Cell, SolveResult
from sagecal_cli.core.chunk import Terms
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.settings.solver import SolverSettings
from sagecal_cli.kernels.complex_lanes import LANES
from sagecal_cli.kernels.runtime import thread_count
from sagecal_cli.kernels.sums import BATCH, EXTRA_ROWS
from sagecal_cli.solvers.algorithms import ALGORITHMS, Method, Peeling
from sagecal_cli.solvers.convergence import ANDERSON_DEPTH
from sagecal_cli.solvers.iteration import Fit, Schedule, iterate, refine
from sagecal_cli.solvers.layout import tile_count
from sagecal_cli.solvers.modes import MODES
from sagecal_cli.solvers.problem import Problem, as_matrices, pose, without_sparse_stations
from sagecal_cli.solvers.result import finish, unsolved
from sagecal_cli.solvers.selection import select
from sagecal_cli.solvers.start import Start, starting_gains
from sagecal_cli.solvers.steps import Step, levenberg_marquardt, station_by_station
from sagecal_cli.solvers.sums import build_sums

__all__ = ["Solver", "Start"]

_DEFAULT_ITERATIONS = {"als": 2, "lm": 3}
# A station has run away if it carries this many times the model power of the median station.
_RUNAWAY = 1e5


class Solver:
    """Solves cells that share their settings and directions. It keeps no state between cells."""

    def __init__(
        self, settings: SolverSettings, terms: Terms, direction_names: Sequence[str]
    ) -> None:
        self._settings, self._terms = settings, terms
        self._exact = settings.sweeps is not None or settings.iterations is not None
        self._schedule = _schedule(settings, _betas(settings, direction_names), self._exact)

    def solve(self, cell: Cell, start: Start) -> SolveResult:
        """Return the gains of ``cell``, which depend on nothing but the arguments."""
        # Gains that diverge overflow. That is found from the cost, and is no cause for warnings.
        with np.errstate(all="ignore"):
            whole = pose(build_sums(cell), cell, MODES[self._settings.mode])
            if not whole.sums.sample_count:
                return unsolved(cell, whole, "empty")
            given = start.given(cell.station_count, cell.terms.direction_count)
            usable = np.isfinite(given[:, np.array(cell.frozen)]).all(axis=(1, 2, 3))
            failure = functools.partial(unsolved, cell, status="failed")
            problem = without_sparse_stations(whole, cell, usable)
            if not problem.sums.sample_count:
                return failure(problem)
            fit, restarted = self._fit(cell, problem, start)
            if not _is_finite(fit):
                return failure(problem, restarted=restarted)
            if self._settings.select != "none":
                fit = select(fit, self._settings.select, functools.partial(self._run, cell))
            return finish(cell, fit, start, restarted)

    def memory_bytes(
        self,
        station_count: int,
        part_count: int,
        samples_per_baseline: int,
        *,
        subintervals: Sequence[int] | None = None,
        shared_weights: bool = False,
    ) -> int:
        """Return an upper bound on what a solve holds beside the samples.

        It does not grow with the samples. The bound is much tighter if the caller gives each
        direction's ``subintervals``, or knows that all correlations have ``shared_weights``.
        """
        own = np.bincount(self._terms.direction)
        repeats = np.array(subintervals or [part_count] * len(own))
        terms, components = int((own * repeats).sum()), int(repeats.sum())
        pairs = terms * (terms + 1) // 2 + int((own * (own + 1) // 2 * repeats).sum())
        # b as built, as rebuilt twice over, and scratch; then the hidden data of each size.
        projections = (6 if self._settings.algorithm == "joint" else 4) * terms + 6 * int(own.max())
        lanes = pairs * (1 if shared_weights else 4) + 4 * projections + part_count + 16
        buffers = thread_count() * (terms + EXTRA_ROWS) * BATCH
        matrices = (station_count + LANES) * (components * (2 * ANDERSON_DEPTH + 30))
        matrices += station_count * part_count * len(own)
        row_indices = 16 * samples_per_baseline * station_count * (station_count + 1) // 2
        return (
            8 * LANES * (tile_count(station_count) * lanes + buffers) + 64 * matrices + row_indices
        )

    def _run(self, cell: Cell, problem: Problem, gains: np.ndarray) -> Fit:
        return refine(iterate(problem, gains, self._schedule), cell, self._schedule)

    def _fit(self, cell: Cell, problem: Problem, start: Start) -> tuple[Fit, bool]:
        """Solve, and solve again from a fresh start if that went wrong. Say whether it did."""
        fit = self._run(cell, problem, self._first_gains(problem, start))
        if _is_finite(fit) and (self._exact or not _is_suspect(fit)):
            return fit, False
        fresh = starting_gains(problem, start, None)
        if start.initial is None and not self._exact:
            fresh = self._peeled(problem, fresh)
        again = self._run(cell, problem, fresh)
        if _is_finite(fit) and not again.cost <= fit.cost + 2 * problem.tolerance(fit.cost):
            return fit, False
        return again, True

    def _first_gains(self, problem: Problem, start: Start) -> np.ndarray:
        if start.initial is not None:
            given = start.given(problem.valid.shape[1], self._terms.direction_count)
            adjust = not self._exact and not self._settings.peel_prior
            return starting_gains(problem, start, given, rescale=adjust)
        return starting_gains(problem, start, None)

    def _peeled(self, problem: Problem, gains: np.ndarray) -> np.ndarray:
        """Return a rough solution, from one quick round of peeling."""
        method = dataclasses.replace(
            self._schedule.method, step=station_by_station, iterations=3, peel_prior=False
        )
        return iterate(problem, gains, Schedule(Peeling, method, 1, False)).gains


def _schedule(settings: SolverSettings, beta: dict[int, float], exact: bool) -> Schedule:
    # Counts that were asked for are counts of true steps. Otherwise rough ones are quicker.
    precision = 1e-5 if exact else 3e-2
    step: Step = station_by_station
    if settings.step == "lm":
        step = functools.partial(levenberg_marquardt, precision=precision)
    sweeps, iterations = settings.sweeps, settings.iterations
    if settings.algorithm == "joint":
        sweeps = iterations
    elif settings.algorithm == "peel":
        sweeps = sweeps or 1
    else:
        iterations = iterations or _DEFAULT_ITERATIONS[settings.step]
    method = Method(step, iterations, precision, beta, settings.peel_prior)
    return Schedule(ALGORITHMS[settings.algorithm], method, sweeps, accelerate=not exact)


def _betas(settings: SolverSettings, names: Sequence[str]) -> dict[int, float]:
    """Return the user's β by the index of the direction."""
    for item in settings.beta:
        if item.name not in names:
            raise InputError(
                f'--beta {item}: there is no direction "{item.name}".'
                f"{did_you_mean(item.name, names)}"
            )
    beta = {list(names).index(item.name): item.value for item in settings.beta}
    total = sum(beta.values())
    if len(beta) == len(names) and not math.isclose(total, 1, abs_tol=1e-3):
        raise InputError(
            f"--beta names every direction, but the shares add up to {total:g}.\n"
            "Make them add up to 1, or leave one out to give it the rest."
        )
    if len(beta) < len(names) and total > 1 - 1e-6:
        raise InputError("--beta leaves no share for the other directions. Lower the shares.")
    return beta


def _is_finite(fit: Fit) -> bool:
    return math.isfinite(fit.cost) and bool(np.isfinite(fit.gains).all())


def _is_suspect(fit: Fit) -> bool:
    """Say whether a fit is worse than none, or has a station whose gain has run away."""
    problem = fit.problem
    if not problem.free.any():
        return False
    size = np.square(np.abs(as_matrices(fit.gains, problem.valid.shape[1])), dtype=float)
    share = np.sort((size.sum(axis=(2, 3)) * problem.power)[problem.free], axis=1)
    with_power = (problem.power[problem.free] > 0).sum(axis=1)
    median = share[np.arange(len(share)), -1 - with_power // 2]
    return fit.cost > problem.cost_before or bool((share[:, -1] > _RUNAWAY * median).any())
