"""What the solvers are given, what both engines can do, and what comes back.

A *cell* is one interval by one block of channels, and is solved on its own. A *batch* is some cells
that an engine solves together. Its arrays have the cell as their leading axis.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from sagecal_cli.core.chunk import Chunk, Sampling, Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.plan import Grid, part_of
from sagecal_cli.gains.ambiguity import Continuity
from sagecal_cli.gains.corrupt import add_model
from sagecal_cli.kernels.convergence import MOST_SWEEPS, check_limit

if TYPE_CHECKING:
    from sagecal_cli.solvers.noise import Noise, Power

#: solved: met the convergence test, or did the counts that were asked for.
#: unconverged: stopped at the limit on sweeps; the gains are valid and are used.
#: empty: the cell had no usable data.
#: failed: it had data, but no valid gains came out.
#: worse: the residual is above the data.
STATUSES = ("solved", "unconverged", "empty", "failed", "worse")
#: The edges of the bins of baseline length in which suppression is measured, in wavelengths.
UV_EDGES = np.append(0.0, 2.0 ** np.arange(2, 36))
#: Rounding the data and the gains to float32 leaves about this share of the data's energy.
ROUNDING = 1e-14
#: Samples are copied this many bytes at a time, for what must be done sample by sample.
SLAB_BYTES = 16_000_000
#: A batch of small cells is about this large, unless one cell for each lane is already more.
BATCH_BYTES = 48_000_000
HISTORY_POINTS = 40

# A solve may stop this far above the least cost, as a share of what fitting the noise removes.
# The error of the model is then 0.25% above that of the exact solution.
_NOISE_SHARE = 5e-3
# The same as a share of the cost, which is the stricter where unknowns are many.
_COST_SHARE = 1e-4
# Gains fitted to noise pick out its strongest modes, and so remove this many times the variance
# per unknown that a linear fit would.
_NOISE_GAIN = 1.8


@dataclass(frozen=True, eq=False)
class Samples:
    """Some of a cell's samples: the channels ``channels`` of a chunk.

    Attributes
    ----------
    coherency : float32 (term, 2, chan, row), for all the chunk's channels; see `Terms`.
    channels : a slice with explicit start and stop, and step 1.
    slot : int32 (row,); the time slot of each row, counted from the start of the interval.
    """

    chunk: Chunk
    coherency: np.ndarray
    channels: slice
    slot: np.ndarray

    def take(self, rows: slice | np.ndarray) -> "Samples":
        """Return a copy of the rows with these numbers, in only the cell's channels."""
        chunk, channels, old = self.chunk, self.channels, self.chunk.sampling
        by_row = (
            old.ant1[rows],
            old.ant2[rows],
            old.time_s[rows],
            old.exposure_s[rows],
            old.uvw_m[rows],
        )
        sampling = Sampling(*by_row, old.freq_hz[channels], old.width_hz[channels])
        vis, weight = (np.ascontiguousarray(a[rows, channels]) for a in (chunk.vis, chunk.weight))
        coherency = self.coherency[:, :, channels]
        if isinstance(rows, slice) or not coherency.flags.c_contiguous:
            coherency = np.ascontiguousarray(coherency[..., rows])
        else:  # This is quicker, but would first copy all of an array that is not contiguous.
            coherency = coherency.take(rows, 3)
        every = slice(0, vis.shape[1])
        return Samples(Chunk(sampling, vis, weight), coherency, every, self.slot[rows])


def slab_sample_bytes(terms: Terms) -> int:
    """Return the size of a sample's coherencies, with its data, weights, residual and scratch."""
    return 8 * len(terms) + 250


def small_cell_bytes(sample_count: int, term_count: int, matrix_count: int) -> int:
    """Return a bound on what one cell takes in the engine for samples."""
    # Four planes of data, residuals and links; the powers and their copies; two sources a term.
    sample_bytes = 200 + 100 + 8 * (2 * term_count + 1)
    return sample_count * sample_bytes + 12 * 64 * matrix_count + 16 * MOST_SWEEPS


@dataclass(frozen=True, eq=False)
class Cell:
    """One interval by one block of channels, over which the gains are solved.

    Attributes
    ----------
    samples : yields all the cell's samples, in the same pieces on every call. A call may read
        the file again, so call it sparingly, hold one piece at a time, and modify nothing.
    slot_count : the nominal length of the interval, in time slots.
    subintervals : for each direction, how many gains it has within the interval. The interval
        has ``part_count`` equal parts, and slot s lies in the part that holds its centre.
    frozen : for each direction, whether it keeps its initial gains.
    """

    samples: Callable[[], Iterable[Samples]]
    terms: Terms
    station_count: int
    slot_count: int
    subintervals: tuple[int, ...]
    frozen: tuple[bool, ...]

    @property
    def part_count(self) -> int:
        return math.lcm(*self.subintervals)

    @property
    def gain_shape(self) -> tuple[int, int, int]:
        return self.part_count, self.station_count, len(self.subintervals)

    def part_of(self, slot: np.ndarray) -> np.ndarray:
        parts, count = part_of(slot, self.slot_count, self.part_count), self.part_count
        return parts.clip(0, count - 1) if count > 1 else parts

    def slabs(self, wanted: np.ndarray | None = None) -> Iterator[Samples]:
        """Yield copies of the samples, or of the baselines in ``wanted``, bool (ant, ant).

        Each is of bounded size, and is cut between baselines unless one is too large.
        """
        for samples in self.samples():
            sampling, width = samples.chunk.sampling, samples.channels.stop - samples.channels.start
            index, start = sampling.baseline_index(), 0
            most = max(1, SLAB_BYTES // (slab_sample_bytes(self.terms) * width))
            while start < len(index):
                stop = min(start + most, len(index))
                if stop < len(index) and index[stop] > index[start]:
                    stop = int(index.searchsorted(index[stop]))
                rows, start = slice(start, stop), stop
                use = None if wanted is None else wanted[sampling.ant1[rows], sampling.ant2[rows]]
                if use is None or use.all():
                    yield samples.take(rows)
                elif use.any():
                    yield samples.take(rows.start + np.flatnonzero(use))
            del samples  # Before the next piece is read.

    def residual(self, slab: Samples, jones: np.ndarray | None) -> np.ndarray:
        """Return the data less the model of ``jones`` (part, ant, dir, 2, 2), or of no gains."""
        chunk = slab.chunk
        if jones is None:
            return chunk.vis
        parts = self.part_of(slab.slot).clip(0, len(jones) - 1)
        gains = ChunkGains(jones[:, None], parts, np.zeros(chunk.vis.shape[1], np.int32))
        minus = -np.ones(self.terms.direction_count)
        return add_model(chunk.vis, chunk.sampling, slab.coherency, self.terms, gains, minus)


@dataclass(frozen=True, eq=False)
class UnitCells:
    """The cells of one work unit: some ``intervals`` of a grid by some of its ``blocks``.

    ``pieces`` yields each piece's chunk and coherencies, in the way of `Cell.samples`.
    """

    pieces: Callable[[], Iterable[tuple[Chunk, np.ndarray]]]
    grid: Grid
    intervals: Sequence[int]
    blocks: range
    terms: Terms
    station_count: int
    subintervals: tuple[int, ...]
    frozen: tuple[bool, ...]

    def cell(self, number: int) -> Cell:
        """Return one of the cells, which are numbered by interval and then by block."""
        grid, (interval, block) = self.grid, divmod(number, len(self.blocks))

        def samples() -> Iterator[Samples]:
            for chunk, coherency in self.pieces():
                time_s, blocks = chunk.sampling.time_s, grid.block_of(chunk.sampling.freq_hz)
                channels = slice(*blocks.searchsorted(np.arange(2) + self.blocks[block]).tolist())
                if channels.stop > channels.start and len(self.intervals) == 1:
                    yield Samples(chunk, coherency, channels, grid.slot_of(time_s))
                elif channels.stop > channels.start:
                    rows = np.flatnonzero(grid.interval_of(time_s) == self.intervals[interval])
                    if len(rows):
                        yield Samples(chunk, coherency, channels, grid.slot_of(time_s)).take(rows)
                del chunk, coherency

        shape = self.station_count, grid.slots_per_interval, self.subintervals, self.frozen
        return Cell(samples, self.terms, *shape)


@dataclass(frozen=True, eq=False)
class CellRecords:
    """The outcome for some cells. Each array leads with the cell; the engines fill them in place.

    Attributes
    ----------
    jones : complex128 (cell, part, ant, dir, 2, 2); NaN and 0 as in `Gains`.
    status : one of `STATUSES`.
    mode : the gain model's name, which is simpler than was asked for if correlations are missing.
    cost_before, cost_after : Σ w|V|² and Σ w|V − model|² over the samples in the fit.
    history : (cell, point); the cost after the sweeps that `history_points` lists.
    sample_count, unknown_count : the complex values in the fit, and its free complex parameters.
    restarted : whether the first attempt diverged and the cell was solved from a fresh start.
    heavy_tails : whether the residual has outliers, which a fixed number of sweeps left unweighted.
    stopped_early : whether baselines that were held out ended the fit before it had converged.
    dropped : bool (cell, dir); left out by model selection, or wholly below the horizon.
    significance : (cell, dir); by how much the cost would rise without each direction, over the
        rise expected if it had fitted only noise. Near 1, the direction was not detected.
    station_cost, station_samples : (cell, ant); ``cost_after`` and ``sample_count`` over the
        baselines of each station.
    degrees_of_freedom, noise_scale : of `noise.Noise`, or NaN if the samples kept their weights.
        Otherwise ``history``, alone among the costs, is with the new weights.
    outlier_count : the rows times channels that a reweighted fit found to be outliers.
    consensus_iterations, consensus_misfit : 0 and NaN, unless the cell took part in a consensus.
    free_turns, reference : (cell, dir); what `gains.ambiguity.Continuity` may do to ``jones``.
    fold_jones : complex64 (cell, fold, part, ant, dir, 2, 2); when cross-fitting, the gains fitted
        without each set of baselines. The costs are then those of these gains on their sets.
    absorbed : (cell, 2, bin of `UV_EDGES`); the numerator and denominator of the suppression.
        It has no bins unless that is measured.
    """

    jones: np.ndarray
    status: np.ndarray
    mode: np.ndarray
    sweeps: np.ndarray
    cost_before: np.ndarray
    cost_after: np.ndarray
    history: np.ndarray
    sample_count: np.ndarray
    unknown_count: np.ndarray
    restarted: np.ndarray
    heavy_tails: np.ndarray
    stopped_early: np.ndarray
    dropped: np.ndarray
    significance: np.ndarray
    station_cost: np.ndarray
    station_samples: np.ndarray
    degrees_of_freedom: np.ndarray
    noise_scale: np.ndarray
    outlier_count: np.ndarray
    consensus_iterations: np.ndarray
    consensus_misfit: np.ndarray
    free_turns: np.ndarray
    reference: np.ndarray
    fold_jones: np.ndarray
    absorbed: np.ndarray

    @classmethod
    def blank(
        cls, count: int, shape: tuple[int, int, int], fold_count: int = 0, probed: bool = False
    ) -> "CellRecords":
        """Return the records of empty cells, whose gains have a ``shape`` (part, ant, dir)."""
        invalid, (_, ant, direction) = complex(np.nan, np.nan), shape
        counts = (
            "sweeps",
            "sample_count",
            "unknown_count",
            "outlier_count",
            "consensus_iterations",
        )
        return cls(
            jones=np.full((count, *shape, 2, 2), invalid),
            status=np.full(count, "empty", "U11"),
            mode=np.full(count, "", "U24"),
            history=np.zeros((count, HISTORY_POINTS)),
            dropped=np.zeros((count, direction), bool),
            significance=np.zeros((count, direction)),
            station_cost=np.zeros((count, ant)),
            station_samples=np.zeros((count, ant), int),
            fold_jones=np.full((count, fold_count, *shape, 2, 2), invalid, np.complex64),
            absorbed=np.zeros((count, 2, probed * (len(UV_EDGES) - 1))),
            **{name: np.zeros(count, int) for name in counts},
            **{name: np.zeros(count) for name in ("cost_before", "cost_after")},
            **{
                name: np.zeros(count, bool)
                for name in ("restarted", "heavy_tails", "stopped_early")
            },
            **{name: np.zeros((count, direction), int) for name in ("free_turns", "reference")},
            **{
                n: np.full(count, np.nan)
                for n in ("degrees_of_freedom", "noise_scale", "consensus_misfit")
            },
        )

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, which: slice | np.ndarray) -> "CellRecords":
        """Return some cells. Those of a slice share their arrays with these."""
        return CellRecords(**{name: array[which] for name, array in vars(self).items()})

    def __setitem__(self, which: slice | np.ndarray, other: "CellRecords") -> None:
        for name, array in vars(self).items():
            array[which] = getattr(other, name)

    @property
    def is_good(self) -> np.ndarray:
        """Whether each cell's neighbours may follow its gains."""
        return (self.status == "solved") | (self.status == "unconverged")

    def follow(
        self, continuity: Continuity, blocks: np.ndarray, initial: np.ndarray | float | None
    ) -> None:
        """Fix the ambiguity of the gains, once and for all."""
        turns = continuity.turn(
            self.jones, self.free_turns, self.reference, blocks, self.is_good, initial
        )
        if self.fold_jones.size and self.free_turns.any():
            self.fold_jones[:] = self.fold_jones @ turns[:, None, :, None]
        self.free_turns[:] = 0

    def set_history(self, sweeps: np.ndarray, costs: np.ndarray) -> None:
        """Take the number of each cell's sweeps, and the cost after each as (cell, sweep)."""
        self.sweeps[:] = sweeps
        for count in set(sweeps.tolist()):
            points = history_points(count)
            self.history[sweeps == count, : len(points)] = costs[sweeps == count][
                :, points - 1
            ].clip(0)


@dataclass(frozen=True, eq=False)
class SolvedUnit:
    """A work unit's cells, its unflagged values that were not finite, and its initial gains.

    ``tables`` has the parameters of gains that are saved as such, and not as matrices. Its keys are
    types of H5parm table, in the order of their product. Its values are float64 (interval, part,
    block or 1 for the whole band, ant, dir, pol), with NaN for invalid gains. ``learned`` holds,
    as JSON types, the scales that the solve took from the data. ``parts`` are laid out as the
    tables, but only describe the gains; `solvers.ionosphere.engine` lists them.
    """

    records: CellRecords
    non_finite: int
    initial: np.ndarray | float | None = None
    tables: dict[str, np.ndarray] = field(default_factory=dict)
    learned: dict[str, Any] = field(default_factory=dict)
    parts: dict[str, np.ndarray] = field(default_factory=dict)


@functools.cache
def history_points(sweeps: int) -> np.ndarray:
    """Return the sweeps whose cost is kept. Many are thinned evenly in their logarithm."""
    if sweeps <= HISTORY_POINTS:
        return np.arange(1, sweeps + 1)
    return np.array(sorted(set(np.geomspace(1, sweeps, HISTORY_POINTS).round().astype(int))))


def has_converged(costs: Sequence[float], tolerance: float, windows: int = 8) -> bool:
    """Say whether to stop sweeping, by `kernels.convergence.is_within_reach`."""
    return check_limit(np.array(costs, float), float(tolerance), windows)


def tolerance_share(sample_count: np.ndarray | int, unknown_count: np.ndarray | int) -> np.ndarray:
    """Return the share of the cost that is too small to matter."""
    spare = np.maximum(np.subtract(sample_count, unknown_count), 1)
    return np.minimum(_NOISE_SHARE * unknown_count / spare, _COST_SHARE)


def power_of_four(peak: np.ndarray | float) -> np.ndarray:
    """Return a factor that brings ``peak`` near 1 exactly, and whose square root is exact too."""
    return np.ldexp(1.0, np.minimum(np.maximum(-(np.frexp(peak)[1] // 2 * 2), -126), 126))


@dataclass(frozen=True, eq=False)
class Merits:
    """How well a batch's cells are fitted, and what each direction does for that.

    Attributes
    ----------
    cost, cost_before, sample_count : (cell,), with the weights of the fit.
    unknowns : (cell, dir); the complex parameters of each direction that is in the fit.
    free : bool (cell, dir); those that are solved for.
    rise : (cell, dir); the rise in cost without each direction, were the others held.
    """

    cost: np.ndarray
    cost_before: np.ndarray
    sample_count: np.ndarray
    unknowns: np.ndarray
    free: np.ndarray
    rise: np.ndarray

    @property
    def unknown_count(self) -> np.ndarray:
        return np.ceil((self.unknowns * self.free).sum(axis=1))

    @property
    def tolerance(self) -> np.ndarray:
        """A change in the cost that is too small to matter."""
        share = tolerance_share(self.sample_count, self.unknown_count)
        return np.maximum(share * self.cost, ROUNDING * self.cost_before)

    @property
    def noise_variance(self) -> np.ndarray:
        """The weighted variance of a complex sample."""
        spare = (self.sample_count - self.unknown_count).clip(1)
        return np.maximum(self.cost, ROUNDING * self.cost_before) / spare

    def report(self, records: CellRecords, converged: np.ndarray | bool, slack: float = 0) -> None:
        """Fill in the status, the costs and the directions' significance."""
        is_worse = self.cost > self.cost_before + np.maximum(self.tolerance, slack)
        records.status[:] = np.where(
            is_worse, "worse", np.where(converged, "solved", "unconverged")
        )
        records.cost_before[:], records.cost_after[:] = self.cost_before, self.cost
        records.sample_count[:], records.unknown_count[:] = self.sample_count, self.unknown_count
        records.dropped[:] = self.unknowns == 0
        # Directions that cancel each other each seem needed. Together they explain only the fall.
        fall, total = self.cost_before - self.cost, self.rise.sum(axis=1)
        overrated = (self.free | records.dropped).all(axis=1) & (total > fall) & (fall > 0)
        rise = self.rise * np.where(overrated, fall / total, 1)[:, None]
        noise = _NOISE_GAIN * self.unknowns * self.noise_variance[:, None]
        records.significance[:] = rise.clip(0) / np.where(noise > 0, noise, np.inf)


class Batch(Protocol):
    """What robust weights and selection ask of an engine. Costs are in the units of the data.

    A cell that is empty or has failed has no samples and no unknowns, and is left alone.
    """

    def powers(self) -> "Power":
        """Return the residual of all samples or a fair part, (cell, sample); at first the data."""

    def hides_outliers(self, noise: "Noise", share: float) -> np.ndarray:
        """Say if outliers that `powers` leaves out add more than ``share`` to each variance."""

    def fit(self, noise: "Noise | None") -> None:
        """Fit every cell from its start, with the weights that ``noise`` gives to the data."""

    def refit(self, noise: "Noise", which: np.ndarray) -> np.ndarray:
        """Go on with weights from the residual, and say where they left the fit much as it was."""

    def merits(self) -> Merits: ...

    def drop(self, leaving: np.ndarray, most_cost: np.ndarray) -> np.ndarray:
        """Refit without the directions ``leaving`` (cell, dir); keep it if below ``most_cost``."""

    def report(self, records: CellRecords) -> object: ...
