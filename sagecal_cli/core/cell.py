"""What a solver is given for one solution cell, and what it gives back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sagecal_cli.core.chunk import Chunk, Terms

#: solved: met the convergence test, or did the counts that were asked for.
#: unconverged: stopped at the limit on sweeps; the gains are valid and are used.
#: empty: the cell had no usable data.
#: failed: it had data, but no valid gains came out.
#: worse: the residual is above the data.
Status = Literal["solved", "unconverged", "empty", "failed", "worse"]

#: The edges of the bins of baseline length in which suppression is measured, in wavelengths.
UV_EDGES = np.append(0.0, 2.0 ** np.arange(2, 36))


def part_of(slot: np.ndarray, slot_count: int, part_count: int) -> np.ndarray:
    """Return which of an interval's equal parts, int32, holds the centre of each slot."""
    return ((2 * slot.astype(np.int64) + 1) * part_count // (2 * slot_count)).astype(np.int32)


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
        return int(np.lcm.reduce(self.subintervals))

    def part_of(self, slot: np.ndarray) -> np.ndarray:
        return part_of(slot, self.slot_count, self.part_count)


@dataclass(frozen=True, eq=False)
class SolveResult:
    """The outcome for one cell. It holds only arrays and JSON types, so that it can be stored.

    Attributes
    ----------
    jones : complex128 (part, ant, dir, 2, 2); NaN and 0 as in `Gains`.
    cost_before, cost_after : Σ w|V|² and Σ w|V − model|² over the samples in the fit.
    cost_history : the cost after each sweep.
    sample_count : complex values in the fit.
    unknown_count : complex parameters that were free.
    restarted : whether the first attempt diverged and the cell was solved from a fresh start.
    dropped : bool (dir,); left out by model selection, or wholly below the horizon.
    significance : float64 (dir,); by how much the cost would rise without each direction, over
        the rise expected if it had fitted only noise. Near 1, the direction was not detected.
    station_cost, station_samples : (ant,); ``cost_after`` and ``sample_count`` over the
        baselines of each station.
    degrees_of_freedom, noise_scale : of `solvers.noise.Noise`, or None if the samples kept their
        weights. Otherwise ``cost_history``, alone among the costs, is with the new weights.
    outlier_count : the rows times channels that a reweighted fit found to be outliers.
    fold_jones : complex64 (fold, part, ant, dir, 2, 2); when cross-fitting, the gains fitted
        without each set of baselines. The costs are then those of these gains on their sets.
    absorbed : (2, bin of `UV_EDGES`); the numerator and denominator of the measured suppression.
    consensus_iterations, consensus_misfit : 0 and None, unless the cell took part in a consensus.
    heavy_tails : whether the residual has outliers, which a fixed number of sweeps left unweighted.
    mode : the form of the gains, which is simpler than was asked for if correlations are missing.
    """

    jones: np.ndarray
    status: Status
    sweeps: int
    cost_before: float
    cost_after: float
    cost_history: np.ndarray
    sample_count: int
    unknown_count: int
    restarted: bool
    dropped: np.ndarray
    significance: np.ndarray
    station_cost: np.ndarray
    station_samples: np.ndarray
    degrees_of_freedom: float | None = None
    noise_scale: float | None = None
    outlier_count: int = 0
    fold_jones: np.ndarray | None = None
    absorbed: np.ndarray | None = None
    consensus_iterations: int = 0
    consensus_misfit: float | None = None
    heavy_tails: bool = False
    mode: str | None = None

    @property
    def is_good(self) -> bool:
        """Whether its neighbours may follow its gains."""
        return self.status in ("solved", "unconverged")
