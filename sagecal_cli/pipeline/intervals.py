"""``--interval auto``: choose the intervals from the data, and plan the bands with them.

`solvers.sums.intervals` judges each direction with the others subtracted by a reference solution,
and judges best the lengths just below the reference's. So the search begins with a middling one,
and repeats with a shorter or a longer one if the choice calls for it. Neither the memory budget
nor the threads affect the choice.
"""

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent, detail, info
from sagecal_cli.core.plan import Unit, make_grid
from sagecal_cli.gains.models import MODES
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.resources import Site
from sagecal_cli.pipeline.work_unit import Pieces
from sagecal_cli.solvers.batch import Cell
from sagecal_cli.solvers.sums.intervals import (
    LEAST_STATIONS,
    Choice,
    IntervalErrors,
    SearchLimits,
    best_choice,
    candidate_lengths,
)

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
# Until the intervals are chosen, the gains are counted as one for each slot, up to a limit.
_GAIN_BYTES = 4 * 64
_MOST_UNKNOWN_GAIN_BYTES = 1_000_000_000


def provisional(job: Calibration, ms: MeasurementSet, band: CalibrationBand) -> CalibrationBand:
    """Plan a band with a single interval, and with room for the search and for its result."""
    if (count := len(band.observation.stations)) < LEAST_STATIONS:
        raise InputError(
            f"{band.label}: --interval auto holds out baselines, and needs {LEAST_STATIONS} "
            f"stations where there are {count}.\nGive --interval a length."
        )
    slots = band.grid.slots_per_interval
    gain_bytes = len(band.grid.freq_hz) * count * len(band.frozen) * slots * _GAIN_BYTES
    return _for_search(job, ms, band, slots, min(gain_bytes, _MOST_UNKNOWN_GAIN_BYTES))


def _with_intervals(job: Calibration, band: CalibrationBand, choice: Choice) -> CalibrationBand:
    grid = make_grid(band.observation, Extent(choice.interval), job.settings.cells.channels)
    counts = tuple(min(count, grid.slots_per_interval) for count in choice.subintervals)
    return dataclasses.replace(band, grid=grid, subintervals=counts)


def _for_search(
    job: Calibration, ms: MeasurementSet, band: CalibrationBand, slots: int, more_bytes: int = 0
) -> CalibrationBand:
    band = job.with_units(
        ms, _with_intervals(job, band, Choice(slots, (1,) * len(band.frozen))), None
    )
    limits = SearchLimits.of(band.provider.terms, len(band.observation.stations))
    more_bytes += limits.memory_bytes(len(band.observation.slot_time_s))
    return dataclasses.replace(band, memory=band.memory.beside(more_bytes))


def with_chosen_intervals(
    job: Calibration, ms: MeasurementSet, bands: Sequence[CalibrationBand], site: Site
) -> list[CalibrationBand]:
    """Return the provisional bands of a Measurement Set, with one choice for them all."""
    listener = site.listener
    for band in bands:
        job.check_memory(band, site)
    listener(info("choosing-intervals", f"{ms.path}: choosing the intervals", ms=str(ms.path)))
    with np.errstate(all="ignore"):
        choice = _Search(job, ms, bands, site).choose()
    lengths = [choice.interval // count for count in choice.subintervals]
    named = ", ".join(f"{name} {n}" for name, n in zip(job.model.names, lengths, strict=True))
    span = "-".join(map(str, sorted({min(lengths), max(lengths)})))
    slots = dict(zip(job.model.names, map(int, lengths), strict=True))
    text = f"{ms.path}: chose intervals of {span} slots"
    listener(info("intervals-chosen", text, ms=str(ms.path), slots=slots))
    listener(detail("slots-per-solution", f"Slots per solution: {named}", slots=slots))
    return [_with_intervals(job, band, choice) for band in bands]


@dataclass(frozen=True, eq=False)
class _Scores:
    """B and P of `solvers.sums.intervals` as (length, dir), from the length ``shortest`` on.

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

    job: Calibration
    ms: MeasurementSet
    bands: Sequence[CalibrationBand]
    site: Site

    @property
    def ones(self) -> tuple[int, ...]:
        return (1,) * len(self.job.frozen)

    @functools.cached_property
    def lengths(self) -> list[int]:
        return candidate_lengths(max(band.grid.slots_per_interval for band in self.bands))

    @functools.cached_property
    def limits(self) -> SearchLimits:
        first = self.bands[0]
        return SearchLimits.of(first.provider.terms, len(first.observation.stations))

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
                _for_search(self.job, self.ms, band, length)
                for length in (slots, min(slots, self.limits.cell_slots))
            )
            scored = (self._score(reference, short, block, shortest) for block in _spread(band))
            for errors in itertools.islice(filter(None, scored), _BLOCKS_SEARCHED):
                drift += errors.drift
                unknowns += errors.unknowns
                noise += errors.noise
        return _Scores(drift, unknowns, noise[0] / max(noise[1], 1), noise[1], shortest)

    def _score(
        self, band: CalibrationBand, short: CalibrationBand, block: int, shortest: int
    ) -> IntervalErrors | None:
        """Score one block of channels, with a reference on the cells of ``band``.

        ``short`` has cells that nest within those. Return None if there are no data.
        """
        errors, grid = None, band.grid
        for unit in (unit for unit in band.units if block in unit.blocks):
            cell = self._cell(band, unit, block)
            own = slice(block - unit.blocks.start, block - unit.blocks.start + 1)
            if fit := band.solver.fit(cell, band.start(unit).of_cells(own)).fitted:
                errors = errors or IntervalErrors(cell, fit, self.lengths, shortest)
                first = _first_slot(band, unit)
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

    def _cells_within(
        self, band: CalibrationBand, block: int, span: range
    ) -> Iterator[tuple[int, Cell]]:
        for unit in band.units:
            if block in unit.blocks and _first_slot(band, unit) in span:
                yield _first_slot(band, unit), self._cell(band, unit, block)

    def _cell(self, band: CalibrationBand, unit: Unit, block: int) -> Cell:
        pieces = Pieces(unit, functools.partial(self.ms.read, **self.job.reading), band.provider)
        for piece in unit.pieces[: band.memory.pieces_kept(self.site)]:
            pieces.keep(piece)
        return band.cells(pieces).cell(block - unit.blocks.start)

    def _is_allowed(self, choice: Choice) -> bool:
        counts = np.array(choice.subintervals)
        solutions = counts[~np.array(self.job.frozen)].sum()
        terms = counts[self.bands[0].provider.terms.direction].sum()
        enough = solutions * self.slots_per_solution <= choice.interval
        return enough and terms <= self.limits.most_terms


def _first_slot(band: CalibrationBand, unit: Unit) -> int:
    return int(band.grid.ticks[unit.intervals[0]]) * band.grid.slots_per_interval


def _spread(band: CalibrationBand) -> Iterator[int]:
    """Yield every block of channels, beginning with a few that span the band."""
    count = len(band.grid.freq_hz)
    first = ((2 * n + 1) * count // (2 * _BLOCKS_SEARCHED) for n in range(_BLOCKS_SEARCHED))
    yield from dict.fromkeys([*first, *range(count)])
