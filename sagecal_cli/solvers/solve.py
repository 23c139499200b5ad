"""Solve one cell: build its sums, run an algorithm on them, and finish the result."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from sagecal_cli.core.cell import Cell, SolveResult
from sagecal_cli.core.chunk import Terms
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.kernels.complex_lanes import LANES
from sagecal_cli.kernels.runtime import thread_count
from sagecal_cli.kernels.sums import BATCH, EXTRA_ROWS
from sagecal_cli.options.calibrate import SolverSettings
from sagecal_cli.solvers.algorithms import ALGORITHMS, Method
from sagecal_cli.solvers.attempts import first_gains, run
from sagecal_cli.solvers.convergence import ANDERSON_DEPTH
from sagecal_cli.solvers.held_out import stopped_early
from sagecal_cli.solvers.iteration import Fit, Schedule
from sagecal_cli.solvers.layout import tile_count
from sagecal_cli.solvers.modes import MODES
from sagecal_cli.solvers.residuals import residual_bytes
from sagecal_cli.solvers.result import finish
from sagecal_cli.solvers.robust import CellFitter, Unsolvable
from sagecal_cli.solvers.selection import select
from sagecal_cli.solvers.start import Start
from sagecal_cli.solvers.steps import Step, levenberg_marquardt, station_by_station

__all__ = ["Solver", "Start"]

_DEFAULT_ITERATIONS = {"als": 2, "lm": 3}
# Indices are held for the rows of one piece of a cell, which has no more than this.
_PIECE_ROWS = 1_000_000


class Solver:
    """Solves cells that share their settings and directions. It keeps no state between cells.

    Selection never drops the direction whose index is ``required``.
    """

    def __init__(
        self,
        settings: SolverSettings,
        terms: Terms,
        direction_names: Sequence[str],
        required: int | None = None,
    ) -> None:
        self._settings, self._terms, self._required = settings, terms, required
        self._schedule = _schedule(settings, _betas(settings, direction_names))

    def solve(self, cell: Cell, start: Start) -> SolveResult:
        """Return the gains of ``cell``, which depend on nothing but the arguments."""
        fit = self.fit(cell, start)
        if isinstance(fit, SolveResult):
            return fit
        with np.errstate(all="ignore"):
            return finish(cell, fit, start)

    def fit(self, cell: Cell, start: Start) -> Fit | SolveResult:
        """Return the fit with its final sums, or the result of a cell that is empty or failed."""
        settings, schedule = self._settings, self._schedule
        fitter = CellFitter(cell, schedule, MODES[settings.mode], start)
        # Gains that diverge overflow. That is found from the cost, and is no cause for warnings.
        with np.errstate(all="ignore"):
            try:
                plain = settings.noise == "gaussian"
                fit = fitter.gaussian() if plain else fitter.robust(settings.noise == "auto")
            except Unsolvable as outcome:
                return outcome.result
            restarted, heavy_tails = fit.restarted, fit.heavy_tails
            if settings.select != "none":
                refit = functools.partial(run, cell, schedule)
                fit = select(fit, settings.select, refit, self._required)
            if settings.stop == "held-out":
                fit = stopped_early(fit, first_gains(fit.problem, start, schedule), schedule)
            return dataclasses.replace(fit, restarted=restarted, heavy_tails=heavy_tails)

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
        lanes *= 2 if self._settings.stop == "held-out" else 1
        lanes += thread_count() * (terms + EXTRA_ROWS) * BATCH
        padded_count = -(-station_count // LANES) * LANES
        matrices = padded_count * components * (2 * ANDERSON_DEPTH + 30)
        matrices += station_count * part_count * len(own)
        samples = samples_per_baseline * station_count * (station_count + 1) // 2
        residuals = 0
        if self._settings.noise != "gaussian":
            residuals = residual_bytes(self._terms, samples) + 32 * station_count**2
        return 8 * LANES * lanes + 64 * matrices + 32 * min(samples, _PIECE_ROWS) + residuals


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
