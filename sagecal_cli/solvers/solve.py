"""Solve one cell: build its sums, run an algorithm on them, and finish the result."""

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
from sagecal_cli.solvers.algorithms import ALGORITHMS, Method
from sagecal_cli.solvers.attempts import best_fit, is_finite, run
from sagecal_cli.solvers.convergence import ANDERSON_DEPTH
from sagecal_cli.solvers.iteration import Schedule
from sagecal_cli.solvers.layout import tile_count
from sagecal_cli.solvers.modes import MODES
from sagecal_cli.solvers.problem import pose, without_sparse_stations
from sagecal_cli.solvers.result import finish, unsolved
from sagecal_cli.solvers.selection import select
from sagecal_cli.solvers.start import Start
from sagecal_cli.solvers.steps import Step, levenberg_marquardt, station_by_station
from sagecal_cli.solvers.sums import build_sums

__all__ = ["Solver", "Start"]

_DEFAULT_ITERATIONS = {"als": 2, "lm": 3}
# Indices are held for the rows of one piece of a cell, which has no more than this.
_PIECE_ROWS = 1_000_000


class Solver:
    """Solves cells that share their settings and directions. It keeps no state between cells."""

    def __init__(
        self, settings: SolverSettings, terms: Terms, direction_names: Sequence[str]
    ) -> None:
        self._settings, self._terms = settings, terms
        self._schedule = _schedule(settings, _betas(settings, direction_names))

    def solve(self, cell: Cell, start: Start) -> SolveResult:
        """Return the gains of ``cell``, which depend on nothing but the arguments."""
        # Gains that diverge overflow. That is found from the cost, and is no cause for warnings.
        with np.errstate(all="ignore"):
            whole = pose(build_sums(cell), cell, MODES[self._settings.mode])
            if not whole.sums.sample_count:
                return unsolved(cell, whole, "empty")
            given = start.given(cell.station_count, cell.terms.direction_count)
            usable = np.isfinite(given[:, np.array(cell.frozen)]).all(axis=(1, 2, 3))
            problem = without_sparse_stations(whole, cell, usable)
            if problem is None:
                return unsolved(cell, whole, "failed")
            fit, restarted = best_fit(cell, self._schedule, problem, start)
            if not is_finite(fit):
                return unsolved(cell, problem, "failed", restarted)
            if self._settings.select != "none":
                refit = functools.partial(run, cell, self._schedule)
                fit = select(fit, self._settings.select, refit)
            return finish(cell, fit, start, restarted)

    def memory_bytes(
        self,
        station_count: int,
        part_count: int,
        samples_per_baseline: int,
        *,
        subintervals: Sequence[int] | None = None,
    ) -> int:
        """Return an upper bound on what a solve holds beside the samples.

        It allows for a G per correlation. Without each direction's ``subintervals``, it must
        assume that every direction has ``part_count`` of them.
        """
        own = np.bincount(self._terms.direction)
        repeats = np.array(subintervals or [part_count] * len(own))
        terms, components = int((own * repeats).sum()), int(repeats.sum())
        pairs = terms * (terms + 1) // 2 + int((own * (own + 1) // 2 * repeats).sum())
        # b as built and as rebuilt, scratch, what selection and joint add, and hidden data.
        copies = 4 + (self._settings.select != "none") + 2 * (self._settings.algorithm == "joint")
        projections = copies * terms + 5 * int(own.max())
        lanes = tile_count(station_count) * (4 * (pairs + projections) + 3 * part_count + 24)
        lanes += thread_count() * (terms + EXTRA_ROWS) * BATCH
        matrices = (station_count + LANES) * components * (2 * ANDERSON_DEPTH + 30)
        matrices += station_count * part_count * len(own)
        rows = min(samples_per_baseline * station_count * (station_count + 1) // 2, _PIECE_ROWS)
        return 8 * LANES * lanes + 64 * matrices + 32 * rows


def _schedule(settings: SolverSettings, beta: dict[int, float]) -> Schedule:
    exact = settings.sweeps is not None or settings.iterations is not None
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
    return Schedule(ALGORITHMS[settings.algorithm], method, sweeps, exact)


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
