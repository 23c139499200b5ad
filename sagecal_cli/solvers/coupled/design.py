"""The samples of a window as `kernels.slopes` holds them, with a running residual.

The lanes are *parts* of time by *strips* of channels. A strip is a block of channels or, where
blocks are too few to fill the lanes, a piece of one. What goes in and out of here is in the units
of the data, and has the axes (ant, element, part, block).
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import PAULI, Chunk, Sampling, Terms
from sagecal_cli.core.plan import Grid, part_of
from sagecal_cli.gains.model import FULL, SCALAR
from sagecal_cli.kernels import slopes as kernels
from sagecal_cli.kernels.runtime import aligned_zeros, in_parallel, thread_count
from sagecal_cli.kernels.slopes import COUNT, ENERGY, FOLD_ROWS, LANES, REST
from sagecal_cli.solvers.batch import power_of_four

Pieces = Callable[[], Iterable[tuple[Chunk, np.ndarray]]]

# Less work than this, in lines of lanes, is not worth waking another thread for.
_LINES_PER_TASK = 50_000
_BASELINES_PER_TASK = 2048
# A sum over the groups takes at least so many lines of each at a time.
_LINES_IN_A_ROW = 256


class Lanes:
    """Where each sample of some ``intervals`` of a grid goes. ``freq_hz`` are the band's channels.

    Attributes
    ----------
    time_count : the parts of all the intervals.
    block : (strip,); the block of each strip.
    depth : the most samples that one baseline has in a lane, unless it has rows twice.
    """

    def __init__(
        self, grid: Grid, intervals: np.ndarray, part_count: int, freq_hz: np.ndarray
    ) -> None:
        self.grid, self.intervals, self.part_count = grid, intervals, part_count
        self.time_count, self.block_count = len(intervals) * part_count, len(grid.freq_hz)
        blocks = grid.block_of(freq_hz)
        sizes = np.bincount(blocks)
        width = -(-sizes.max() // max(LANES // (self.time_count * self.block_count), 1))
        first = np.flatnonzero(
            (np.arange(len(blocks)) - (sizes.cumsum() - sizes)[blocks]) % width == 0
        )
        self.block = blocks[first]
        self._edges_hz = (freq_hz[first[1:]] + freq_hz[first[1:] - 1]) / 2
        self.depth = int(width) * -(-grid.slots_per_interval // part_count)
        self.count = self.time_count * len(self.block)
        self.group_count = -(-self.count // LANES)

    def time_of(self, time_s: np.ndarray) -> np.ndarray:
        """Return the part, counted over all the intervals, of each time."""
        grid, parts = self.grid, self.part_count
        part = part_of(grid.slot_of(time_s), grid.slots_per_interval, parts)
        return np.asarray(self.intervals.searchsorted(grid.interval_of(time_s)) * parts + part)

    def places(self, sampling: Sampling, station_count: int) -> tuple[np.ndarray, ...]:
        """Return the ``places`` of `kernels.slopes.take_in`."""
        cross = np.flatnonzero(sampling.ant1 != sampling.ant2)
        one, other = sampling.ant1[cross].astype(int), sampling.ant2[cross]
        number = one * (2 * station_count - one - 1) // 2 + other - one - 1
        is_first = np.diff(number, prepend=-1) > 0
        times, time = np.unique(self.time_of(sampling.time_s[cross]), return_inverse=True)
        # Rows are sorted by baseline and time, so those of one baseline and part are a run.
        baseline = is_first.cumsum() - 1
        run = baseline * len(times) + time
        lengths = np.bincount(run, minlength=int(is_first.sum()) * len(times))
        bounds = np.append(0, lengths.reshape(-1, max(len(times), 1)).max(axis=1).cumsum())
        rows = np.full((len(times) + 1, bounds[-1]), -1)
        rows[time, bounds[baseline] + np.arange(len(cross)) - (lengths.cumsum() - lengths)[run]] = (
            cross
        )
        strip = self._edges_hz.searchsorted(sampling.freq_hz * (1 + 1e-14), "right")
        edges = strip.searchsorted(np.arange(len(self.block) + 1))
        chans = edges[:-1, None] + np.arange(np.diff(edges).max())
        chans = np.where(chans < edges[1:, None], chans, -1)
        parts, strips = np.divmod(np.arange(self.group_count * LANES), len(self.block))
        parts = np.where(np.isin(parts, times), times.searchsorted(parts), len(times))
        is_filled = (parts < len(times)) & (chans[strips, 0] >= 0)
        groups = np.flatnonzero(is_filled.reshape(-1, LANES).any(axis=1))
        by_lane = parts.reshape(-1, LANES), strips.reshape(-1, LANES)
        return groups, number[is_first], bounds, rows, chans, *by_lane

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return (..., part, block) as (line, lane), padded to whole groups."""
        if len(self.block) > self.block_count:
            values = values[..., self.block]
        values = values.reshape(-1, self.count)
        if spare := -self.count % LANES:
            values = np.concatenate([values, np.zeros((len(values), spare), values.dtype)], axis=1)
        return np.ascontiguousarray(values)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Return (..., lane) as (..., part, block)."""
        values = values[..., : self.count].reshape(*values.shape[:-1], self.time_count, -1)
        if len(self.block) == self.block_count:
            return values
        return np.add.reduceat(values, self.block.searchsorted(np.arange(self.block_count)), -1)


@dataclass(frozen=True)
class Structure:
    """The planes and columns that gains of some ``form`` need; `kernels.slopes` has the terms.

    ``polarisation`` is 0 if the model is unpolarised, 1 if its cross hands are zero, or else 2.
    """

    form: int
    polarisation: int
    has_equal_weights: bool

    @property
    def planes(self) -> np.ndarray:
        """The plane of each correlation, or −1 if no gains can change its model."""
        if self.form == FULL or self.polarisation > 1:
            return np.arange(4)
        return np.array([0, -1, -1, int(self.form != SCALAR or self.polarisation)])

    @property
    def correlations(self) -> list[int]:
        """The first correlation of each plane."""
        return [self.planes.tolist().index(plane) for plane in range(self.planes.max() + 1)]

    @property
    def designs(self) -> np.ndarray:
        """The design of each plane."""
        is_shared = self.has_equal_weights and (self.form == FULL or not self.polarisation)
        return np.arange(len(self.correlations)) * (not is_shared)

    @property
    def width(self) -> int:
        """The columns of one direction. Full matrices mix the elements of its coherency."""
        return 2**self.polarisation if self.form == FULL else 1

    def products(self) -> np.ndarray:
        """Return the ``products`` of `kernels.slopes.station_pass`."""
        listed = []
        for plane, correlation in enumerate(self.correlations):
            (a, b), own = divmod(correlation, 2), (plane, self.designs[plane])
            if self.form != FULL:
                listed.append((*own, 0, a * (self.form - 1), b * (self.form - 1), self.form))
            for i, j in itertools.product(range(2), repeat=2) if self.form == FULL else ():
                if i == j or self.polarisation > 1:
                    column = (0, i, 2 * i + j)[self.polarisation]
                    listed.append((*own, column, 2 * a + i, 2 * b + j, FULL))
        return np.array(listed)

    def mixture(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``mixture`` of `kernels.slopes.take_in`."""
        entries, factors = [], []
        for design in range(self.designs.max() + 1):
            full = ([0], [0, 3], [0, 1, 2, 3])[self.polarisation]
            elements = full if self.form == FULL else [self.correlations[design]]
            for term, (k, pauli) in enumerate(zip(terms.direction, terms.pauli, strict=True)):
                for n, element in enumerate(elements if min(pauli, 2) <= self.polarisation else ()):
                    if factor := PAULI[pauli].ravel()[element]:
                        entries.append((design, k * self.width + n, term))
                        factors.append(factor)
        return np.array(entries, int).reshape(-1, 3), np.array(factors, np.complex64)

    def heights(self, direction_count: int, depth: int) -> np.ndarray:
        """Return the rows of each column: a triangle, if that is smaller than the samples."""
        count = direction_count * self.width
        return np.arange(1, count + 1) if 2 * depth > count + 1 else np.full(count, depth)


def design_bytes(lanes: Lanes, terms: Terms, form: int, station_count: int) -> int:
    """Return an upper bound on the memory of a `Design`."""
    structure = Structure(form, min(int(terms.pauli.max()), 2), has_equal_weights=False)
    heights = structure.heights(terms.direction_count, lanes.depth)
    lines = len(structure.correlations) * int(heights.sum() + heights.max()) + 6
    return 8 * LANES * lanes.group_count * math.comb(station_count, 2) * lines


class _Amiss(Exception):
    """The samples need another structure, or more depth."""


class Design:
    """A window's samples, read from ``pieces``. The residual begins as the data.

    With ``may_round``, columns that are not folded keep 8 bits, in half the memory. That adds
    noise to the model, of about 3·10⁻⁶ of its power.

    Attributes
    ----------
    polarisation : (dir,); as in `Structure`.
    weights : float32 (baseline,); multiply each one's part in the slopes, and not in the costs.
    counts, data_energy : (baseline, part, block); the values in the fit, and their Σ w|V|².
    baseline_counts, total_energy : the first for each baseline, and the second in all.
    """

    def __init__(
        self,
        pieces: Pieces,
        lanes: Lanes,
        terms: Terms,
        form: int,
        station_count: int,
        may_round: bool = False,
    ) -> None:
        self._may_round = may_round
        self._lanes, self._terms, self._station_count = lanes, terms, station_count
        self.pairs = np.stack(np.triu_indices(station_count, 1), axis=1)
        self.weights = np.ones(len(self.pairs), np.float32)
        self.polarisation = np.zeros(terms.direction_count, int)
        self._structure, self._depth, self._scale = Structure(form, 0, True), lanes.depth, 0.0
        while True:
            try:
                self._read(pieces)
                break
            except _Amiss:
                self._held: tuple[np.ndarray, ...] = ()
        self.counts = self._by_cell(self._totals[:, :, COUNT], 1.0, np.int32)
        self.data_energy = self._by_cell(self._totals[:, :, ENERGY], self._unit)
        self._rest = self._totals[:, :, REST].copy()
        del self._totals
        self.baseline_counts = self.counts.sum((1, 2), dtype=float)
        self._baseline_rest = self._rest.sum(axis=0, dtype=float).sum(axis=1) * self._unit
        self.total_energy, self._products = self.data_energy.sum(), self._structure.products()
        self._costs: np.ndarray | None = None
        self._none = np.zeros((station_count * form, lanes.group_count * LANES), np.complex64)
        self._gains = [self._none] * terms.direction_count
        self._pending: tuple[int, np.ndarray] | None = None

    def move(self, direction: int, gains: np.ndarray) -> None:
        """Give a direction new gains. They enter the residual in the next pass."""
        if self._gains[direction] is self._none and not gains.any():
            return
        if self._pending and self._pending[0] != direction:
            self._pass(None)
        self._pending = self._pending or (direction, self._gains[direction])
        self._gains[direction], self._costs = self._lanes.spread(gains), None

    def rephase(self, direction: int, gains: np.ndarray) -> None:
        """Give a direction new gains that have the same model as its old ones."""
        self._gains[direction] = self._lanes.spread(gains)

    def slopes(self, direction: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a direction's z and h of `kernels.slopes.station_pass`, in units of `unit`."""
        shape = self._station_count, self._structure.form, -1
        gradient, curvature = (self._lanes.summed(a.reshape(shape)) for a in self._pass(direction))
        return gradient, curvature

    @property
    def unit(self) -> float:
        """The cost that 1 stands for in the slopes, which are float32."""
        return self._unit

    @functools.cached_property
    def model_energy(self) -> np.ndarray:
        """Each direction's Σ w|model|² at unit gains, (dir,)."""
        columns, products, width = self._held[0], self._products, self._structure.width
        ends = np.append(self._shape[0], columns.shape[2])
        parts = np.empty((*columns.shape[:2], len(ends) - 1, LANES), np.float32)
        self._on_groups(lambda *span: kernels.column_energy(span, columns, ends, parts))
        energy = parts.sum(axis=(0, 3), dtype=float)
        # A full matrix at unit gains has only the products of its diagonal.
        used = products[(products[:, 5] != FULL) | (products[:, 3:5] % 3 == 0).all(axis=1)]
        energy = energy.reshape(len(energy), -1, width)[used[:, 1], :, used[:, 2]]
        return np.asarray(energy.sum(axis=0) * self._unit)

    def release(self) -> None:
        self._held = ()

    def cost(self) -> float:
        return float(self.baseline_costs().sum())

    def costs(self) -> np.ndarray:
        """Return the cost of each (baseline, part, block)."""
        return self._by_cell(self._with_energy(self._rest.copy()), self._unit)

    def baseline_costs(self) -> np.ndarray:
        if self._costs is None:
            energy = self._with_energy(np.zeros((1, len(self.pairs), LANES), np.float32))
            self._costs = energy[0].sum(axis=1, dtype=float) * self._unit + self._baseline_rest
        return self._costs

    def along_models(self, directions: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return Σ conj(m) r and Σ |m|² of some directions' models, (dir, baseline), in `unit`."""
        gains = _complex_zeros(len(directions), self._lanes.group_count, len(self._none))
        for own, k in zip(gains, directions, strict=True):
            reals = self._gains[k].view(np.float32).reshape(len(self._none), -1, LANES, 2)
            own[:] = reals.transpose(1, 0, 3, 2)
        out = _complex_zeros(len(directions), 2 * len(self.pairs))
        given = (
            self._held,
            self._shape,
            self._products,
            np.array(directions) * self._structure.width,
        )
        self._on_baselines(lambda *span: kernels.along_models(span, *given, gains, out))
        sums = out.reshape(len(out), -1, 2, 2, LANES).sum(axis=-1, dtype=float)
        return sums[:, :, 0] @ np.array([1, 1j]), sums[:, :, 1, 0]

    def _by_cell(self, values: np.ndarray, unit: float, kind: type = float) -> np.ndarray:
        """Return (group, baseline, lane) times a ``unit``, as (baseline, part, block)."""
        given = values.swapaxes(0, 1)
        out: np.ndarray = np.empty(given.shape, kind)

        def work(first: int, stop: int) -> None:
            np.multiply(given[first:stop], unit, out[first:stop], dtype=float, casting="unsafe")

        in_parallel(work, len(out), _LINES_PER_TASK // len(values) + 1)
        return self._lanes.summed(out.reshape(len(out), -1))

    def _on_baselines(self, work: Callable[[int, int], object]) -> None:
        """Share out some work on the residual, once that is up to date."""
        if self._pending:
            self._pass(None)
        groups, planes, lines = self._held[1].shape[:3]
        in_a_row = max(_LINES_IN_A_ROW, _LINES_PER_TASK // (groups * planes))
        in_parallel(work, len(self.pairs), in_a_row * len(self.pairs) // lines + 1)

    def _on_groups(self, work: Callable[[int, int], object]) -> None:
        count, lines = self._lanes.group_count, math.prod(self._held[1].shape[1:3])
        in_parallel(work, count, max(-(-count // thread_count()), _LINES_PER_TASK // lines))

    def _with_energy(self, sums: np.ndarray) -> np.ndarray:
        _, residual, depth = self._held
        self._on_baselines(lambda *span: kernels.residual_energy(span, residual, depth, sums))
        return sums

    def _pass(self, wanted: int | None) -> tuple[np.ndarray, np.ndarray]:
        (moved, old), self._pending = self._pending or (-1, self._gains[0]), None
        gains, width = (old, self._gains[moved], self._gains[wanted or 0]), self._structure.width
        out = np.empty(old.shape, np.complex64), np.empty(old.shape, np.float32)
        which = moved * width, -1 if wanted is None else wanted * width

        def work(*span: Any) -> None:
            room = aligned_zeros((5, len(old), 2, LANES), np.float32)
            kernels.station_pass(
                span,
                self._held,
                self._shape,
                self._products,
                *which,
                gains,
                room,
                self.weights,
                out,
            )

        self._on_groups(work)
        return out

    def _read(self, pieces: Pieces) -> None:
        self._held = ()
        for chunk, coherency in pieces():
            self._note_polarisation(coherency)
            if not self._held:
                self._make_room()
            self._scale = self._scale or _weight_scale(chunk)
            if self._scale:
                self._take_in(chunk, np.ascontiguousarray(coherency))
            del chunk, coherency  # Before the next piece is read.
        if not self._held:
            self._make_room()
        self._unit = 1 / (self._scale or 1)
        del self._fill

    def _note_polarisation(self, coherency: np.ndarray) -> None:
        """A model column has four terms, of which only the first may be used."""
        terms, structure = self._terms, self._structure
        for term in np.flatnonzero(terms.pauli):
            k, level = terms.direction[term], min(int(terms.pauli[term]), 2)
            if level > self.polarisation[k] and coherency[term].any():
                self.polarisation[k] = level
        if (level := int(self.polarisation.max())) > structure.polarisation:
            self._structure = Structure(structure.form, level, structure.has_equal_weights)
            if self._held:
                raise _Amiss

    def _make_room(self) -> None:
        structure, groups, count = self._structure, self._lanes.group_count, len(self.pairs)
        heights = structure.heights(self._terms.direction_count, self._depth)
        self._shape = (heights.cumsum() - heights) * count, heights, self.pairs
        self._folds = bool(heights[0] < self._depth)
        lines = groups, int(structure.designs.max()) + 1, int(heights.sum()) * count
        self._held = (
            aligned_zeros((*lines, 2 - (self._may_round and not self._folds), LANES), np.float32),
            _complex_zeros(groups, len(structure.designs), heights.max() * count),
            np.zeros((groups, count), np.int32),
        )
        self._fill = np.zeros((groups, count, LANES), np.int32)
        self._totals = np.zeros((groups, count, 3, LANES), np.float32)

    def _take_in(self, chunk: Chunk, coherency: np.ndarray) -> None:
        structure, amiss = self._structure, np.zeros(2, bool)
        places = self._lanes.places(chunk.sampling, self._station_count)
        piece = chunk.vis.view(np.float32), chunk.weight, coherency
        given = piece, places, (structure.planes, structure.designs)
        fixed = *given, structure.mixture(self._terms), self._scale, (*self._held, self._fill)
        rows = self._folds * len(self._shape[0]) * FOLD_ROWS

        def work(*span: Any) -> None:
            scratch = (
                _complex_zeros(1, self._held[0].shape[1], rows),
                _complex_zeros(self._held[1].shape[1], FOLD_ROWS),
            )
            kernels.take_in(span, *fixed, self._shape, scratch, (self._totals, amiss))

        in_parallel(
            work, len(places[1]), -(-_BASELINES_PER_TASK // max(len(places[0]), 1) // 8) * 8
        )
        if amiss[kernels.UNEQUAL_WEIGHTS]:
            self._structure = Structure(structure.form, structure.polarisation, False)
        self._depth *= 1 + int(amiss[kernels.TOO_DEEP])
        if amiss.any():
            raise _Amiss


def _weight_scale(chunk: Chunk) -> float:
    """Return a factor on the weights that brings a typical w|V|² near 1, or 0 without data."""
    weight, vis = chunk.weight.ravel(), chunk.vis.ravel()
    for step in (len(weight) // 1000 | 1, 1):
        used = (weight[::step] > 0) & (vis[::step] != 0)
        if used.any():
            power = weight[::step][used] * np.abs(vis[::step][used]).astype(float) ** 2
            return float(power_of_four(np.median(power)))
    return 0.0


def _complex_zeros(*shape: int) -> np.ndarray:
    return aligned_zeros((*map(int, shape), 2, LANES), np.float32)
