"""Solve the cells of a work unit, with the engine that is cheaper for them.

Two engines minimise the same cost. `sums` reduces a cell to sums once, and suits large cells.
`samples` sweeps over the samples of many small cells at a time. Cells that a prior or a law ties to
each other go to a third, `coupled`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.gains.model import FULL, form_of
from sagecal_cli.gains.models import MODES
from sagecal_cli.gains.priors import PRIORS, Prior
from sagecal_cli.gains.start import Start
from sagecal_cli.kernels.complex_lanes import LANES
from sagecal_cli.kernels.lanes import CELL_LANES
from sagecal_cli.kernels.runtime import thread_count
from sagecal_cli.kernels.sums import EXTRA_ROWS, STRIP
from sagecal_cli.options.fit import SolverSettings
from sagecal_cli.options.schema import flag_of
from sagecal_cli.solvers.batch import (
    BATCH_BYTES,
    ROUNDING,
    Batch,
    Cell,
    CellRecords,
    SolvedUnit,
    UnitCells,
    small_cell_bytes,
)
from sagecal_cli.solvers.noise import fit_robustly
from sagecal_cli.solvers.sums.algorithms import (
    ALGORITHMS,
    Method,
    Step,
    levenberg_marquardt,
    station_by_station,
)
from sagecal_cli.solvers.sums.engine import SumBatch, subsample_bytes
from sagecal_cli.solvers.sums.gram import bundle_count
from sagecal_cli.solvers.sums.iteration import ANDERSON_DEPTH, Schedule, first_gains

if TYPE_CHECKING:
    from sagecal_cli.solvers.coupled.coupling import Coupling
    from sagecal_cli.solvers.sums.validation import CrossValidation

#: Each criterion's penalty for one real unknown, given the number of real samples.
PENALTIES: dict[str, Callable[[np.ndarray], np.ndarray | float]] = {
    "aic": lambda _: 2.0,
    "mdl": np.log,
}

_DEFAULT_ITERATIONS = {"als": 2, "lm": 3}
# Indices are held for the rows of one piece of a cell, which has no more than this.
_PIECE_ROWS = 1_000_000
#: A work unit of small cells has about this many samples, which keeps it in the processor's cache.
UNIT_SAMPLES = 131_072
_MOST_BATCH_BYTES = 150_000_000
# What it takes to load the kernels of the engine for samples.
_LEAST_SAVING_NS = 3e8
_USUAL_SWEEPS = 15


class CellSize(NamedTuple):
    """A typical cell. ``samples`` are those of one baseline."""

    stations: int
    baselines: float
    samples: float


class Solver:
    """Solves cells that share their settings and directions. It keeps no state between cells.

    Selection never drops the direction whose index is ``required``. ``options`` holds the values
    of the options that ask for priors.
    """

    def __init__(
        self,
        settings: SolverSettings,
        terms: Terms,
        direction_names: Sequence[str],
        required: int | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self.settings, self.model = settings, MODES[settings.mode]
        self._terms, self._required = terms, required
        self._schedule = _schedule(settings, _betas(settings, direction_names))
        self._priors = {name: value for name in PRIORS if (value := (options or {}).get(name))}

    def priors(self, start: Start) -> list[Prior]:
        found = (PRIORS[name](value, start) for name, value in self._priors.items())
        return [prior for prior in found if prior is not None]

    def needs_sums(self) -> str | None:
        """Name what the solver's options or the sky ask for that only the sums can give."""
        settings = self.settings
        reasons = {
            f"--algorithm {settings.algorithm}": settings.algorithm != "sage",
            "--step lm": settings.step != "als",
            "--sweeps or --iterations": self._schedule.exact,
            "--stop held-out": settings.stop == "held-out",
            "--mode full with a polarised model": self.model.form == FULL
            and self._terms.pauli.any(),
        } | {flag_of(name): True for name in self._priors}
        return next((reason for reason, holds in reasons.items() if holds), None)

    def span_on_samples(
        self,
        size: CellSize,
        interval_count: int,
        block_count: int,
        most_samples: int,
        need: str | None,
    ) -> int | None:
        """Choose the engine: None for sums, or else how many intervals a work unit should have.

        ``need`` names what else the job asks for that only the sums can give. Intervals are joined
        up to ``most_samples``. Only shapes count here, so the machine does not affect the result.
        """
        engine, need = self.settings.engine, need or self.needs_sums()
        if engine == "samples" and need:
            raise InputError(f"--engine samples cannot solve with {need}.\nLeave out --engine.")
        if engine == "sums" or need:
            return None
        samples = size.baselines * size.samples * block_count
        # Units fill whole vectors of cells, where they can.
        step = CELL_LANES // math.gcd(CELL_LANES, block_count)
        span = step * math.ceil(UNIT_SAMPLES / samples / step)
        span = int(max(min(span, interval_count, most_samples // samples), 1))
        if engine == "samples":
            return span
        cells = min(span * block_count, max(most_samples * block_count // samples, 1))
        occupancy = cells / (CELL_LANES * math.ceil(cells / CELL_LANES))
        saving_ns = self._sums_ns(size) - self._samples_ns(size) / occupancy
        fits = (
            self.samples_bytes(size.stations, int(size.baselines * size.samples))
            <= _MOST_BATCH_BYTES
        )
        return (
            span if fits and saving_ns * interval_count * block_count > _LEAST_SAVING_NS else None
        )

    def _samples_ns(self, size: CellSize) -> float:
        """Estimate one cell's time: to lay it out and weigh it, and then for each sweep."""
        directions, planes = (
            self._terms.direction_count,
            4 if self._terms.pauli.any() else self.model.form,
        )
        sweep_ns = 2.2 * directions * planes * (size.samples + 2)
        return size.baselines * (size.samples * (100 + 20 * directions) + _USUAL_SWEEPS * sweep_ns)

    def _sums_ns(self, size: CellSize) -> float:
        """Estimate one cell's time: in the interpreter, to reduce it, and then for each sweep."""
        terms, directions = len(self._terms), self._terms.direction_count
        update_ns = 5e4 + size.baselines * (30 + directions / 2) * (terms / directions) ** 2
        reduce_ns = size.baselines * size.samples * (10 + terms * terms / 10)
        return 5e6 + reduce_ns + _USUAL_SWEEPS * directions * update_ns

    def samples_bytes(self, station_count: int, sample_count: int) -> int:
        """Return an upper bound on a batch of cells that each have ``sample_count`` samples."""
        matrices = station_count * self._terms.direction_count
        return max(
            BATCH_BYTES, CELL_LANES * small_cell_bytes(sample_count, len(self._terms), matrices)
        )

    def solve_samples(self, cells: UnitCells, start: Start, records: CellRecords) -> None:
        """Fill the records of a work unit's cells, batch by batch."""
        # Imported here and below, since most jobs need only one engine and start-up time counts.
        from sagecal_cli.solvers.samples.engine import SampleBatch
        from sagecal_cli.solvers.samples.layout import CellLayout

        pieces, pending = list(cells.pieces()), [(self.model, np.arange(len(records)))]
        while pending:
            model, chosen = pending.pop()
            given = start.of_cells(chosen).initial if any(cells.frozen) else None
            if (
                isinstance(given, np.ndarray)
                and form_of(given[..., list(cells.frozen), :, :]) > model.form
            ):
                # Cells that lack correlations have simpler gains, but frozen ones keep their form.
                for n in chosen.tolist():
                    one = slice(n, n + 1)
                    records[one] = CellRecords.blank(1, records.jones.shape[1:4])
                    self.solve_sums(cells.cell(n), start.of_cells(one), records[one])
                continue
            layout = CellLayout(cells, pieces, model)
            for first in range(0, len(chosen) if layout.pieces else 0, layout.batch_size):
                which = chosen[first : first + layout.batch_size]
                is_run = which[-1] - which[0] < len(which)  # A slice needs no copy.
                own = records[slice(which[0], which[-1] + 1) if is_run else which]
                with np.errstate(all="ignore"):
                    batch = SampleBatch(layout, which, start.of_cells(which))
                    own.heavy_tails[:] = self._fit(batch)
                    batch.report(own)
                if not is_run:
                    records[which] = own
                pending += [(simpler, which[some]) for simpler, some in batch.lacking_correlations]

    def solve_window(
        self,
        cells: UnitCells,
        coupling: "Coupling",
        freq_hz: np.ndarray,
        start: Start,
        records: CellRecords,
        validation: "CrossValidation | None" = None,
    ) -> SolvedUnit:
        """Fill the records of cells that are coupled. ``freq_hz`` are the band's channels."""
        from sagecal_cli.solvers.coupled.engine import CoupledBatch

        for flag in map(flag_of, self._priors):
            raise InputError(f"Cells that are coupled cannot take {flag}.\nLeave it out.")
        given = cells, freq_hz, coupling, start, self.settings.sweeps
        with np.errstate(all="ignore"):
            batch: CoupledBatch
            if coupling.ionosphere:
                from sagecal_cli.solvers.ionosphere.engine import IonosphereBatch

                batch = IonosphereBatch(*given)
                batch.validation = validation
            else:
                batch = CoupledBatch(*given)
            records.heavy_tails[:] = self._fit(batch)
            return batch.report(records)

    def solve_sums(
        self,
        cell: Cell,
        start: Start,
        record: CellRecords,
        validation: "CrossValidation | None" = None,
    ) -> None:
        """Fill the record of one cell."""
        batch = self.fit(cell, start)
        with np.errstate(all="ignore"):
            batch.report(record)
            if validation and batch.fitted:
                from sagecal_cli.solvers.sums.validation import Trials

                Trials(cell, batch.fitted, validation).solve_alone(record)

    def fit(self, cell: Cell, start: Start) -> SumBatch:
        """Return one cell fitted on its sums, which it still holds."""
        settings, schedule, priors = self.settings, self._schedule, self.priors(start)
        if priors and (settings.step != "als" or settings.algorithm == "joint"):
            raise InputError("A prior needs --step als, and an --algorithm other than joint.")
        # Gains that diverge overflow. That is found from the cost, and is no cause for warnings.
        with np.errstate(all="ignore"):
            robust = settings.noise != "gaussian"
            batch = SumBatch(cell, schedule, self.model, start, priors, robust=robust)
            batch.heavy_tails = bool(self._fit(batch)[0])
            if settings.stop == "held-out" and (fit := batch.fitted):
                from sagecal_cli.solvers.sums.validation import stopped_early

                early = stopped_early(fit, first_gains(fit.problem, start, schedule), schedule)
                batch.fitted = dataclasses.replace(early, restarted=fit.restarted)
                batch.stopped_early = early is not fit
        return batch

    def _fit(self, batch: Batch) -> np.ndarray:
        """Fit, reweight and select. Return the cells that are left with heavy tails."""
        settings, heavy_tails = self.settings, np.array([False])
        if settings.noise == "gaussian":
            batch.fit(None)
        else:
            is_counted = bool(self._schedule.exact or self._schedule.sweeps)
            heavy_tails = fit_robustly(batch, settings.noise == "auto", is_counted)
        if settings.select != "none":
            select(batch, settings.select, self._required)
        return heavy_tails

    def sums_bytes(
        self,
        station_count: int,
        part_count: int,
        samples_per_baseline: int,
        *,
        subintervals: Sequence[int] | None = None,
    ) -> int:
        """Return an upper bound on what a solve on sums holds beside the samples.

        It allows for a G per correlation. Without each direction's ``subintervals``, it must
        assume that every direction has ``part_count`` of them.
        """
        own = np.bincount(self._terms.direction)
        repeats = np.array(subintervals or [part_count] * len(own))
        terms, components = int((own * repeats).sum()), int(repeats.sum())
        pairs = terms * (terms + 1) // 2 + int((own * (own + 1) // 2 * repeats).sum())
        # b as built and as rebuilt, scratch, what selection and joint add, and hidden data.
        copies = 4 + (self.settings.select != "none") + 2 * (self.settings.algorithm == "joint")
        projections = copies * terms + 5 * int(own.max())
        lanes = bundle_count(station_count) * (4 * (pairs + projections) + 3 * part_count + 24)
        lanes *= 2 if self.settings.stop == "held-out" else 1
        lanes += thread_count() * (terms + EXTRA_ROWS) * STRIP
        padded_count = -(-station_count // LANES) * LANES
        matrices = padded_count * components * (2 * ANDERSON_DEPTH + 30)
        matrices += station_count * part_count * len(own)
        samples = samples_per_baseline * station_count * (station_count + 1) // 2
        residuals = 0
        if self.settings.noise != "gaussian":
            residuals = subsample_bytes(self._terms, samples) + 32 * station_count**2
        return 8 * LANES * lanes + 64 * matrices + 32 * min(samples, _PIECE_ROWS) + residuals


def select(batch: Batch, rule: str, required: int | None = None) -> None:
    """Drop free directions, other than ``required``, while that lowers an information criterion.

    With M complex samples, P complex unknowns and the noise level estimated from the cost, the
    paper's eq. 18 and 19 are, apart from constants,

        AIC = 2M log(cost) + 2 (2P)        MDL = 2M log(cost) + (2P) log(2M)

    Directions are eliminated backward, so a faint one is judged only when the bright ones are
    already subtracted.
    """
    merits = batch.merits()
    reals, direction = 2 * merits.sample_count.clip(1), np.arange(merits.free.shape[1])
    # The criterion falls if log(cost) rises by less than this for each complex unknown removed.
    allowance, going = 2 * PENALTIES[rule](reals) / reals, np.ones(len(reals), bool)
    while (optional := merits.free & (direction != required) & going[:, None]).any():
        cost = np.maximum(merits.cost, ROUNDING * merits.cost_before)
        use = np.log1p(merits.rise.clip(0) / cost[:, None]) / merits.unknowns
        use = np.where(optional, use, np.inf)
        weakest, doubtful = (
            optional & (direction == use.argmin(axis=1)[:, None]),
            use < allowance[:, None],
        )
        going = np.zeros_like(going)
        # Refitting can only lower a rise, so the weakest is tried even if it seems to be needed.
        for leaving in (doubtful & (doubtful.sum(axis=1) > 1)[:, None], weakest):
            leaving = leaving & ~going[:, None]
            if leaving.any():
                removed = (merits.unknowns * leaving).sum(axis=1)
                going |= batch.drop(leaving, cost * np.exp(allowance * removed))
        merits = batch.merits()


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
    method = Method(step, iterations, precision, beta, settings.peel_prior, may_relax=not exact)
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
