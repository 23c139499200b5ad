"""A cell's matrix G, and how its baselines and unknowns are numbered; see `kernels.bundles`."""

import functools
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.gains.model import GainModel
from sagecal_cli.kernels import sweep
from sagecal_cli.kernels.bundles import Factors
from sagecal_cli.kernels.complex_lanes import LANES
from sagecal_cli.kernels.runtime import aligned_zeros, in_parallel
from sagecal_cli.kernels.sums import find_rows
from sagecal_cli.kernels.sweep import subtract_later, subtract_models, sum_overlaps
from sagecal_cli.solvers.batch import Cell


@dataclass(frozen=True, eq=False)
class Baselines:
    """All pairs of stations, in bundles.

    Attributes
    ----------
    bundles : int32 (bundle, 2)
    ant1, ant2 : (bundle, lane); both are 0 in lanes that are padding.
    """

    station_count: int
    bundles: np.ndarray
    ant1: np.ndarray
    ant2: np.ndarray

    @property
    def padded_count(self) -> int:
        return -(-self.station_count // LANES) * LANES

    def between(self, stations: np.ndarray) -> np.ndarray:
        """Return bool (bundle, lane): the baselines that have both stations in a mask."""
        return stations[self.ant1] & stations[self.ant2] & (self.ant1 != self.ant2)

    def per_station(self, values: np.ndarray) -> np.ndarray:
        """Add up ``values`` (bundle, lane) over the baselines of each station."""
        flat, count = values.ravel(), self.station_count
        first = np.bincount(self.ant1.ravel(), flat, count)
        return first + np.bincount(self.ant2.ravel(), flat, count)

    def rows(self, sampling: Sampling, wanted: np.ndarray) -> np.ndarray:
        """Return int64 (bundle, lane, 2): each ``wanted`` baseline's first row and row count."""
        found = np.empty((*wanted.shape, 2), np.int64)
        find_rows(sampling.ends, self.bundles, wanted, found)
        return found


def zero_lanes(*shape: int) -> np.ndarray:
    """Return float32 zeros (*shape, 2, LANES) that start on a cache line."""
    return aligned_zeros((*shape, 2, LANES), np.float32)


def copy_lanes(values: np.ndarray) -> np.ndarray:
    copy = zero_lanes(*values.shape[:-2])
    copy[...] = values
    return copy


def bundle_count(station_count: int) -> int:
    blocks = -(-station_count // LANES)
    return sum(blocks - (p + 1) // LANES for p in range(station_count - 1))


@functools.lru_cache(maxsize=2)
def baselines_of(station_count: int) -> Baselines:
    firsts = np.arange(0, station_count, LANES)
    p, block = np.nonzero(firsts + LANES > np.arange(1, station_count)[:, None])
    bundles = np.column_stack([p, firsts[block]]).astype(np.int32)
    ant1, ant2 = bundles[:, :1].astype(np.int64), bundles[:, 1:] + np.arange(LANES)
    real = (ant1 < ant2) & (ant2 < station_count)
    return Baselines(station_count, bundles, ant1 * real, ant2 * real)


@dataclass(frozen=True, eq=False)
class Components:
    """The sets of gains to be solved: one for each direction and each of its subintervals.

    A subinterval is a direction of its own whose coherency is zero at other times. So no
    algorithm knows about subintervals, and a direction that has them costs the others nothing.

    Attributes
    ----------
    direction : (component,), ascending.
    parts : (component, 2); the range of the interval's parts that each covers.
    terms : int32 (term, 3), as the kernels take it. A component with no power has no terms.
    sources : int32 (term, 4), as `kernels.sums.add_samples` takes it.
    """

    direction: np.ndarray
    parts: np.ndarray
    terms: np.ndarray
    sources: np.ndarray

    def __len__(self) -> int:
        return len(self.direction)

    @functools.cached_property
    def bounds(self) -> list[int]:
        """Component k has the terms from ``bounds[k]`` up to ``bounds[k + 1]``."""
        return self.terms[:, 0].searchsorted(np.arange(len(self) + 1)).tolist()


def components_of(cell: Cell, kept: np.ndarray) -> Components:
    """Lay out a cell's unknowns, using only the terms in the mask ``kept``."""
    own_terms: list[list[int]] = [[] for _ in cell.subintervals]
    for term in np.flatnonzero(kept).tolist():
        own_terms[cell.terms.direction[term]].append(term)
    direction: list[int] = []
    parts, sources, part_count = [], [], cell.part_count
    terms: list[tuple[int, int, int]] = []
    for index, count in enumerate(cell.subintervals):
        length = part_count // count
        for first_part in range(0, part_count, length):
            first_term = len(terms)
            for term in own_terms[index]:
                terms.append((len(direction), cell.terms.pauli[term], first_term))
                sources.append((term, first_part, first_part + length, count > 1))
            direction.append(index)
            parts.append((first_part, first_part + length))
    return Components(
        np.array(direction),
        np.array(parts),
        np.array(terms, np.int32).reshape(-1, 3),
        np.array(sources, np.int32).reshape(-1, 4),
    )


NO_GAINS = np.zeros((0, 2, 2, 0), np.complex64)
_ANY = np.zeros(0, complex), 0.0, 0.0, 0.0
NO_DATA = zero_lanes(0, 0, 4)

# Elements of G in one thread's share of work: some 0.3 ms, well above the cost of waking it.
_GRAIN = 40_000


def model_of(gains: np.ndarray) -> Factors:
    """Return the factors of J_p σ J_q^H."""
    return gains, gains, NO_GAINS, NO_GAINS


def allowed_by(model: GainModel, unit: float = 1.0, length: float = 1.0) -> sweep.Allowed:
    return np.array(model.axes, complex), model.least * unit, model.unit_modulus * unit, length


@dataclass(frozen=True, eq=False)
class Gram:
    """G, with the tables that the kernels need. The arguments are as in `kernels.bundles`."""

    values: np.ndarray
    baselines: Baselines
    terms: np.ndarray

    @functools.cached_property
    def layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.values, self.baselines.bundles, self.terms

    @functools.cached_property
    def _handed(self) -> np.ndarray:
        return zero_lanes(self.baselines.padded_count // LANES, 3, 4)

    @functools.cached_property
    def work(self) -> np.ndarray:
        """A projection for scratch, shared by all that use this G."""
        return self.new_projection()

    def new_projection(self) -> np.ndarray:
        return zero_lanes(len(self.values), len(self.terms), 4)

    def room(self, term_count: int) -> tuple[np.ndarray, ...]:
        """Return that of `kernels.sweep.sweep_components`, for components of so many terms."""
        count, pairs = len(self.values), term_count * (term_count + 1) // 2
        equations = np.empty((self.baselines.station_count, 3, 2, 2), complex)
        own = zero_lanes(count, pairs, self.values.shape[2])
        return zero_lanes(count, term_count, 4), own, equations, self._handed

    def own_block(self, first: int, stop: int) -> "Gram":
        """Return a compact copy for one component, which has the terms ``first`` to ``stop``."""
        pairs = [t * (t + 1) // 2 + u for t in range(first, stop) for u in range(first, t + 1)]
        values = zero_lanes(len(self.values), len(pairs), self.values.shape[2])
        for index, pair in enumerate(pairs):
            values[:, index] = self.values[:, pair]
        return Gram(values, self.baselines, self.terms[first:stop] * np.array([0, 1, 0], np.int32))

    def totals(self) -> np.ndarray:
        """Return G added up over baselines and correlations: complex (term, term)."""
        real, imag = self.values.sum(axis=(0, 2, 4), dtype=np.float64).T
        t, u = np.tril_indices(len(self.terms))
        matrix = np.empty((len(self.terms),) * 2, complex)
        matrix[u, t], matrix[t, u] = real - 1j * imag, real + 1j * imag
        return matrix

    def overlaps(self, terms: np.ndarray) -> np.ndarray:
        """Return Σ |G_tu|² / (G_tt G_uu) over n ``terms``, as float32 (bundle, 1 or 4, lane).

        It is n where they are orthogonal and n² where all are alike. The rank is about n² over it.
        """
        sums = np.empty((len(self.values), self.values.shape[2], LANES), np.float32)
        self._over_bundles(
            functools.partial(sum_overlaps, self.values, terms, sums), len(terms) ** 2
        )
        return sums

    def subtract(
        self,
        factors: Factors,
        source: np.ndarray,
        out: np.ndarray,
        ranges: tuple[int, int, int, int] | None = None,
    ) -> None:
        """Set ``out`` to ``source`` − G M, or to the part of that which ``ranges`` names."""
        t0, t1, u0, u1 = ranges = ranges or (0, len(self.terms), 0, len(self.terms))
        work = functools.partial(subtract_models, *self.layout, factors, source, out, ranges)
        self._over_bundles(work, (t1 - t0 + 3) * (u1 - u0 + 1))

    def subtract_later(self, factors: Factors, source: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Take later components' models from ``source``; return each baseline's change in cost."""
        change = np.empty((len(self.values), LANES))
        work = functools.partial(subtract_later, *self.layout, factors, source, out, change)
        self._over_bundles(work, (len(self.terms) + 1) * (len(self.terms) // 2 + 8))
        return change

    def equations(self, data: np.ndarray, gains: np.ndarray, action: int) -> np.ndarray:
        """Return N, D_0 and D_1 of `kernels.sweep`: (component, ant, 3, 2, 2)."""
        equations = self._new_equations(gains)
        sweep.visit_stations(*self.layout, data, gains, action, _ANY, equations, self._handed)
        return equations

    def solve_stations(
        self,
        hidden: np.ndarray,
        gains: np.ndarray,
        model: GainModel,
        unit: float,
        prior: np.ndarray | None = None,
    ) -> float:
        """Update each station's gains in turn, in place, and return the fall in cost.

        ``unit`` is the gain that stands for 1, and ``prior`` what is added to the equations.
        """
        allowed, scratch = allowed_by(model, unit), (self._new_equations(gains), self._handed)
        if prior is not None:
            self._handed[...] = prior
        return sweep.visit_stations(*self.layout, hidden, gains, model.form, allowed, *scratch)

    def _new_equations(self, gains: np.ndarray) -> np.ndarray:
        return np.empty((len(gains), self.baselines.station_count, 3, 2, 2), complex)

    def _over_bundles(self, work: functools.partial, elements: int) -> None:
        count, grain = len(self.values), _GRAIN // elements + 1
        if count <= grain:
            work(0, count)
        else:
            in_parallel(work, count, grain)
