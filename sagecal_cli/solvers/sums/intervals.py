"""Choose each direction's interval by the error on held-out baselines.

The hidden data of a direction are merged over intervals of each candidate length, and fitted F
times, each time without one of F sets of baselines. Let H be the cost of the sets that were held
out, and T that of the fitted ones, scaled to the same number of baselines. Whatever a fit takes
from the noise lowers T and raises H by as much. So, apart from a constant, the error from drift is

    B = (H + T) / 2

A fit to all baselines with P unknowns adds an error of v = P σ² from the noise, and the best
length has the least B + v. H alone would favour long intervals, as its fits have fewer data.

The other directions are subtracted with the gains of a reference solution. Their noise then looks
like drift from one of its cells to the next. So B is unbiased only for lengths up to those cells',
and too high beyond.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.kernels.complex_lanes import LANES
from sagecal_cli.solvers.batch import Cell
from sagecal_cli.solvers.sums.gram import bundle_count, model_of, zero_lanes
from sagecal_cli.solvers.sums.iteration import Fit
from sagecal_cli.solvers.sums.problem import as_gains
from sagecal_cli.solvers.sums.slot_sums import SlotSums, span_bytes
from sagecal_cli.solvers.sums.validation import held_out_masks

#: With fewer stations, the baselines that are left do not determine the gains.
LEAST_STATIONS = 6
# They have many common divisors, since a direction's length must divide the longest in use.
_LENGTHS = (1, 2, 3, 4, 6, 10, 15, 20, 30, 40, 60)
# Half of a station's baselines determine its gain well only if they are many.
_STATIONS_FOR_TWO_FOLDS = 32
# A fit stops when a pass gains less than this share of what fitting the noise removes.
_SETTLED = 0.03
_MOST_PASSES = 20
# A simpler choice is taken if it loses no more than this share of v: about 1% in the error.
_SLACK = 0.03
_CELL_SLOTS = (30, 15, 10, 6)
# What the slots of a cell may take, and what subintervals may add to G.
_MOST_BYTES = 400_000_000
# The time of a solve grows as the square of its terms, so subintervals may double them, or add:
_MORE_TERMS = 48


def candidate_lengths(slot_count: int) -> list[int]:
    """Return the lengths to try, in time slots, up to the whole observation."""
    longer = (_LENGTHS[-1] << power for power in range(1, slot_count.bit_length()))
    half = -(-slot_count // 2)
    return sorted({min(length, slot_count) for length in (*_LENGTHS, *longer, half)})


@dataclass(frozen=True)
class SearchLimits:
    """Bounds that follow from the size of the problem alone, so that the choice does too.

    Attributes
    ----------
    cell_slots : the most time slots in a cell that is given to `IntervalErrors`.
    most_terms : the most terms in the sums of a chosen cell, each subinterval's counted.
    span_bytes : the sums of one slot or interval.
    growth_bytes : what a solve with ``most_terms`` takes beyond one without subintervals.
    """

    cell_slots: int
    most_terms: int
    span_bytes: int
    growth_bytes: int

    @classmethod
    def of(cls, terms: Terms, station_count: int) -> "SearchLimits":
        span, count = span_bytes(terms, station_count), len(terms)
        slots = next((n for n in _CELL_SLOTS if n * span <= _MOST_BYTES), _CELL_SLOTS[-1])
        element_bytes = 4 * 8 * LANES * bundle_count(station_count)
        fitting = math.isqrt(count**2 + 2 * _MOST_BYTES // element_bytes)
        most = min(count + max(count, _MORE_TERMS), fitting)
        # A term brings its row of G, and some ten more for b, its own block and scratch.
        growth = element_bytes * (most - count) * ((most + count) // 2 + 10)
        return cls(slots, most, span, growth)

    def memory_bytes(self, slot_count: int) -> int:
        """Return what the search, or the solve that follows it, adds to a plain solve."""
        spans = min(self.cell_slots, slot_count) + len(candidate_lengths(slot_count)) + 2
        return max(spans * self.span_bytes, self.growth_bytes)


@dataclass(eq=False)
class _Span:
    """The sums of the interval of one length that is being filled."""

    sums: np.ndarray
    first_slot: int | None = None


class IntervalErrors:
    """Takes the fitted cells of one block of channels in order of time, and scores each length.

    It holds one interval's sums for each length, and scores none below ``shortest``.

    Attributes
    ----------
    drift : (length, dir); B, in the units of the data. It is complete after `finish`.
    unknowns : (length, dir); P.
    noise : the reference's cost and its degrees of freedom, whose ratio is σ².
    """

    def __init__(self, cell: Cell, fit: Fit, lengths: Sequence[int], shortest: int) -> None:
        self._layout = layout = SlotSums(cell.terms, cell.station_count, fit.problem.sums.scales)
        self._lengths, self._shortest = list(lengths), shortest
        self._spans = {length: _Span(layout.empty()) for length in lengths}
        # Each length is merged from the longest of the others that divides it.
        self._source = {n: max(m for m in lengths if n % m == 0 and m < n) for n in lengths[1:]}
        folds = 2 if cell.station_count >= _STATIONS_FOR_TWO_FOLDS else 3
        self._unseen = held_out_masks(layout.baselines, folds)
        self._kept = [(~mask).astype(np.float32)[:, None, None, None] for mask in self._unseen]
        self._unit = np.sqrt(layout.scales.direction / layout.scales.vis)
        self._solved = [k for k, frozen in enumerate(cell.frozen) if not frozen]
        identity = np.broadcast_to(np.eye(2), (len(self._unit), cell.station_count, 2, 2))
        self._start = as_gains(identity, layout.baselines.padded_count)
        self._cost_unit, self._model = fit.problem.sums.cost_unit, fit.problem.model
        self._tolerance = 0.0
        self._unknowns = fit.problem.unknowns
        self.drift, self.unknowns = np.zeros((2, len(lengths), len(self._unit)))
        self.noise = np.zeros(2)

    def add(self, cells: Iterable[tuple[int, Cell]], fit: Fit) -> None:
        """Take a reference fit without subintervals, and its samples in short cells.

        Each of those comes with the slot of the observation at which it begins.
        """
        problem, sums = fit.problem, fit.problem.sums
        jones = problem.matrices(fit.gains)
        gains = as_gains(jones / self._unit[:, None, None, None], sums.baselines.padded_count)
        self._start = np.where(gains.any(axis=(1, 2), keepdims=True), gains, self._start)
        variance, spare = (
            problem.noise_variance(fit.cost),
            sums.sample_count - problem.unknown_count,
        )
        self.noise += np.array([variance * sums.cost_unit, 1]) * max(spare, 0)
        self._unknowns = problem.unknowns
        self._tolerance = (
            _SETTLED * variance * self._unknowns.max() * sums.cost_unit / self._cost_unit
        )
        reference = jones.swapaxes(0, 1)[None], gains, sums.baselines_used()
        for first_slot, cell in cells:
            slots = self._layout.of_cell(sums.weighted(cell), *reference)
            for slot in np.flatnonzero(slots.any(axis=(1, 2, 3))).tolist():
                self._merge(1, slots[slot], first_slot + slot, first_slot + slot + 1)
            del slots, cell

    def finish(self) -> None:
        for length in self._lengths:
            self._close(length)
        self._spans.clear()

    def _merge(self, length: int, sums: np.ndarray, first_slot: int, stop_slot: int) -> None:
        span = self._spans[length]
        if span.first_slot != first_slot - first_slot % length:
            self._close(length)
            span.first_slot = first_slot - first_slot % length
            span.sums[:] = sums
        else:
            span.sums += sums
        if stop_slot % length == 0:
            self._close(length)

    def _close(self, length: int) -> None:
        span = self._spans[length]
        first, span.first_slot = span.first_slot, None
        if first is None:
            return
        for direction in self._solved if length >= self._shortest else ():
            place = self._lengths.index(length), direction
            part = self._layout.part(span.sums, direction)
            self.drift[place] += self._score(part, direction) * self._cost_unit
            self.unknowns[place] += self._unknowns[direction]
        for longer, source in self._source.items():
            if source == length:
                self._merge(longer, span.sums, first, first + length)

    def _score(self, part: np.ndarray, direction: int) -> float:
        """Return B for one interval."""
        gram, hidden = self._layout.split(part, direction)
        seen_gram, seen_hidden = self._layout.split(zero_lanes(len(part)), direction)
        amplitude = float(1 / self._unit[direction])
        held = fitted = 0.0
        for unseen, kept in zip(self._unseen, self._kept, strict=True):
            np.multiply(gram.values, kept, out=seen_gram.values)
            np.multiply(hidden, kept, out=seen_hidden)
            gains = self._start[direction : direction + 1].copy()
            for _ in range(_MOST_PASSES):
                fall = seen_gram.solve_stations(seen_hidden, gains, self._model, amplitude)
                if not fall > self._tolerance:
                    break
            costs = gram.subtract_later(model_of(gains), hidden, seen_hidden)
            held, fitted = held + costs[unseen].sum(), fitted + costs[~unseen].sum()
        return float(held + fitted / (len(self._unseen) - 1)) / 2


@dataclass(frozen=True)
class Choice:
    """An interval in time slots, and how many solutions each direction has within it."""

    interval: int
    subintervals: tuple[int, ...]

    @property
    def shortest(self) -> int:
        return self.interval // max(self.subintervals)


def best_choice(
    lengths: Sequence[int], drift: np.ndarray, noise: np.ndarray, allowed: Callable[[Choice], bool]
) -> Choice:
    """Return the simplest choice that is as good as any, given B and v as (length, dir)."""
    directions = np.arange(drift.shape[1])
    drift = np.where(np.isfinite(drift), drift, np.inf)
    # Splitting an interval cannot add drift. It seems to where fits to few data go astray.
    splits = [[m % n == 0 or m == lengths[-1] for m in lengths] for n in lengths]
    errors = np.array([drift[longer].min(axis=0) for longer in splits]) + noise
    scored = [
        (choice, errors[rows, directions].sum(), noise[rows, directions].sum())
        for choice, rows in _choices(lengths, errors)
        if allowed(choice)
    ]
    if not scored:
        return Choice(lengths[-1], (1,) * len(directions))
    _, least, own_noise = min(scored, key=lambda item: item[1])
    good = [item for item in scored if item[1] <= least + _SLACK * own_noise]
    return min(good, key=lambda item: (sum(item[0].subintervals), item[1], -item[0].interval))[0]


def _choices(lengths: Sequence[int], errors: np.ndarray) -> Iterator[tuple[Choice, np.ndarray]]:
    """For each range of lengths, yield the best of each direction, and its index."""
    for low, high in itertools.combinations_with_replacement(range(len(lengths)), 2):
        # The longest comes first, and so wins a tie.
        rows = np.array([n for n in range(high, low - 1, -1) if lengths[high] % lengths[n] == 0])
        best = rows[errors[rows].argmin(axis=0)]
        interval = math.lcm(*(lengths[n] for n in best))
        yield Choice(interval, tuple(interval // lengths[n] for n in best)), best
