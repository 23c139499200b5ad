"""``--interval auto``: choose the intervals from the data, and plan the bands with them.

`solvers.intervals` judges each direction with the others subtracted by a reference solution, and
judges best the lengths just below the reference's. So the search begins with a middling one, and
repeats with a shorter or a longer one if the choice calls for it. Neither the memory budget nor
the threads affect the choice.
"""

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.cell import Cell, SolveResult
from sagecal_cli.core.events import Listener, detail, info
from sagecal_cli.core.plan import Unit
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.solvers.intervals import (
    Choice,
    IntervalErrors,
    SearchLimits,
    best_choice,
    candidate_lengths,
)
from sagecal_cli.solvers.modes import MODES
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.pieces import TilePieces
from sagecal_cli.workflows.calibration.plan import Band, check_memory, with_intervals
from sagecal_cli.workflows.stopwatch import Stopwatch

# From one reference to the next longer one.
_STEP = 4
_SHORT_CELL_SLOTS = (6, 2)
_BLOCKS_SEARCHED = 3
# How many times the error from noise can pass for drift, where directions are hard to tell apart.
_MOST_BIAS = 4
# A longer reference is poor if its drift is this many times the shorter one's error from noise.
_POOR = 10
# Directions are judged one at a time, which overlooks how they compete for too few samples.
_LEAST_SAMPLES_PER_UNKNOWN = 4


def with_chosen_intervals(
    job: Job, ms: MeasurementSet, bands: list[Band], budget_bytes: int, listener: Listener
) -> list[Band]:
    """Return the provisional bands of a Measurement Set, planned with one choice for them all."""
    for band in bands:
        check_memory(job, band, budget_bytes)
    listener(info("choosing-intervals", f"{ms.path}: choosing the intervals", ms=str(ms.path)))
    with np.errstate(all="ignore"):
        choice = _Search(job, ms, bands, budget_bytes).choose()
    lengths = [choice.interval // count for count in choice.subintervals]
    named = ", ".join(f"{name} {n}" for name, n in zip(job.model.names, lengths, strict=True))
    span = "-".join(map(str, sorted({min(lengths), max(lengths)})))
    slots = dict(zip(job.model.names, map(int, lengths), strict=True))
    text = f"{ms.path}: chose intervals of {span} slots"
    listener(info("intervals-chosen", text, ms=str(ms.path), slots=slots))
    listener(detail("slots-per-solution", f"Slots per solution: {named}", slots=slots))
    ms.planned.clear()
    return [with_intervals(job, ms, band, choice.interval, choice.subintervals) for band in bands]


@dataclass(frozen=True, eq=False)
class _Scores:
    """B and P of `solvers.intervals` as (length, dir), from the length ``shortest`` on.

    ``variance`` is σ² of the reference, and ``spare`` its samples less its unknowns.
    """

    drift: np.ndarray
    unknowns: np.ndarray
    variance: float
    spare: float
    shortest: int

    def joined(self, longer: "_Scores", joint: int) -> "_Scores":
        """Return these scores up to the length of index ``joint``, and ``longer`` beyond.

        Beyond, these are too high by some multiple of the noise, but otherwise sound. They limit
        what is believed of ``longer``, if the gains drift so much that its reference is poor.
        """
        own, other = (each.drift[joint:] - each.drift[joint] for each in (self, longer))
        noise = self.variance * self.unknowns[joint]
        poor = (longer.variance - self.variance) * longer.spare > _POOR * noise.sum()
        least = poor * (own - _MOST_BIAS * noise).clip(0) / 2
        drift = self.drift.copy()
        drift[joint:] = self.drift[joint] + np.fmax(other, least)
        return dataclasses.replace(self, drift=drift)


@dataclass(frozen=True, eq=False)
class _Search:
    """``bands`` each have the whole observation for an interval."""

    job: Job
    ms: MeasurementSet
    bands: Sequence[Band]
    budget_bytes: int

    @property
    def ones(self) -> tuple[int, ...]:
        return (1,) * len(self.job.frozen)

    @functools.cached_property
    def lengths(self) -> list[int]:
        return candidate_lengths(max(band.grid.slots_per_interval for band in self.bands))

    @functools.cached_property
    def limits(self) -> SearchLimits:
        first = self.bands[0]
        return SearchLimits.of(first.predictor.terms, len(first.observation.stations))

    @functools.cached_property
    def slots_per_solution(self) -> float:
        """The time slots that one direction's gains need to themselves."""
        needs = []
        for band in self.bands:
            observation = band.observation
            rows = observation.row_count / len(observation.slot_time_s)
            values = 4 * rows * len(observation.freq_hz) / len(band.grid.freq_hz)
            unknowns = MODES[self.job.settings.solver.mode].unknowns * len(observation.stations)
            needs.append(_LEAST_SAMPLES_PER_UNKNOWN * unknowns / values)
        return min(needs)

    def choose(self) -> Choice:
        lengths, slots = self.lengths, self.limits.cell_slots
        scores = self._search(slots, min(_SHORT_CELL_SLOTS[0], lengths[-1]))
        for short in sorted({min(n, lengths[-1]) for n in _SHORT_CELL_SLOTS}, reverse=True):
            if self._best(scores).shortest <= short and self._is_allowed(Choice(short, self.ones)):
                scores = self._search(short, 1).joined(scores, lengths.index(short))
        while slots < lengths[-1]:
            choice = self._best(scores)
            # A long reference is of no use while one direction drifts much within its cells.
            if choice.interval < slots or choice.shortest < slots / 2:
                break
            joint = bisect.bisect_right(lengths, slots) - 1
            slots *= _STEP
            scores = scores.joined(self._search(slots, lengths[joint]), joint)
        return self._best(scores)

    def _best(self, scores: _Scores) -> Choice:
        drift, noise = scores.drift, scores.variance * scores.unknowns
        first = self.lengths.index(scores.shortest)
        return best_choice(self.lengths[first:], drift[first:], noise[first:], self._is_allowed)

    def _search(self, slots: int, shortest: int) -> _Scores:
        """Score the lengths from ``shortest`` on, with a reference in cells of ``slots``."""
        ones = self.ones
        (drift, unknowns), noise = np.zeros((2, len(self.lengths), len(ones))), np.zeros(2)
        for band in self.bands:
            reference, short = (
                with_intervals(self.job, self.ms, band, length, ones, searching=True)
                for length in (slots, min(slots, self.limits.cell_slots))
            )
            scored = (self._score(reference, short, block, shortest) for block in _spread(band))
            for errors in itertools.islice(filter(None, scored), _BLOCKS_SEARCHED):
                drift += errors.drift
                unknowns += errors.unknowns
                noise += errors.noise
        return _Scores(drift, unknowns, noise[0] / max(noise[1], 1), noise[1], shortest)

    def _score(self, band: Band, short: Band, block: int, shortest: int) -> IntervalErrors | None:
        """Score one block of channels, with a reference on the cells of ``band``.

        ``short`` has cells that nest within those. Return None if there are no data.
        """
        errors, grid = None, band.grid
        for tile in (tile for tile in band.tiles if block in tile.blocks):
            cell = self._cell(band, tile, block)
            fit = band.solver.fit(cell, band.start(tile.interval, block))
            if not isinstance(fit, SolveResult):
                errors = errors or IntervalErrors(cell, fit, self.lengths, shortest)
                first = _first_slot(band, tile)
                cells: Iterable[tuple[int, Cell]] = [(first, cell)]
                if short.grid.slots_per_interval < grid.slots_per_interval:
                    span = range(first, first + grid.slots_per_interval)
                    cells = self._cells_within(short, block, span)
                del cell
                errors.add(cells, fit)
                del cells
            del fit
        if errors:
            errors.finish()
        return errors

    def _cells_within(self, band: Band, block: int, span: range) -> Iterator[tuple[int, Cell]]:
        for tile in band.tiles:
            if block in tile.blocks and _first_slot(band, tile) in span:
                yield _first_slot(band, tile), self._cell(band, tile, block)

    def _cell(self, band: Band, tile: Unit, block: int) -> Cell:
        kept = band.memory.pieces_kept(self.budget_bytes)
        return TilePieces(self.job, self.ms, band, tile, kept).cell(block, Stopwatch())

    def _is_allowed(self, choice: Choice) -> bool:
        counts = np.array(choice.subintervals)
        solutions = counts[~np.array(self.job.frozen)].sum()
        terms = counts[self.bands[0].predictor.terms.direction].sum()
        enough = solutions * self.slots_per_solution <= choice.interval
        return enough and terms <= self.limits.most_terms


def _first_slot(band: Band, tile: Unit) -> int:
    return int(band.grid.ticks[tile.interval]) * band.grid.slots_per_interval


def _spread(band: Band) -> Iterator[int]:
    """Yield every block of channels, beginning with a few that span the band."""
    count = len(band.grid.freq_hz)
    first = ((2 * n + 1) * count // (2 * _BLOCKS_SEARCHED) for n in range(_BLOCKS_SEARCHED))
    yield from dict.fromkeys([*first, *range(count)])
