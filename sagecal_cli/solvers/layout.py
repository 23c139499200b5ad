"""How baselines and unknowns are numbered in the solver. `kernels.tiles` has the array layouts."""

import functools
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.cell import Cell
from sagecal_cli.core.chunk import Sampling
from sagecal_cli.kernels.complex_lanes import LANES


@dataclass(frozen=True, eq=False)
class Baselines:
    """All pairs of stations, in tiles.

    Attributes
    ----------
    tiles : int32 (tile, 2)
    ant1, ant2 : (tile, lane); both are 0 in lanes that are padding.
    """

    station_count: int
    tiles: np.ndarray
    ant1: np.ndarray
    ant2: np.ndarray

    @property
    def padded_count(self) -> int:
        return -(-self.station_count // LANES) * LANES

    def between(self, stations: np.ndarray) -> np.ndarray:
        """Return bool (tile, lane): the baselines that have both stations in a mask."""
        return stations[self.ant1] & stations[self.ant2] & (self.ant1 != self.ant2)

    def per_station(self, values: np.ndarray) -> np.ndarray:
        """Add up ``values`` (tile, lane) over the baselines of each station."""
        flat, count = values.ravel(), self.station_count
        first = np.bincount(self.ant1.ravel(), flat, count)
        return first + np.bincount(self.ant2.ravel(), flat, count)

    def rows(self, sampling: Sampling, wanted: np.ndarray) -> np.ndarray:
        """Return int64 (tile, lane, 2): each ``wanted`` baseline's first row and count of rows."""
        key = sampling.ant1.astype(np.int64) * self.station_count + sampling.ant2
        own = self.ant1 * self.station_count + self.ant2
        counts = np.bincount(key, minlength=self.station_count**2)
        count = counts[own]
        return np.stack([counts.cumsum()[own] - count, count * wanted], axis=-1)


def tile_count(station_count: int) -> int:
    blocks = -(-station_count // LANES)
    return sum(blocks - (p + 1) // LANES for p in range(station_count - 1))


@functools.lru_cache(maxsize=2)
def baselines_of(station_count: int) -> Baselines:
    pairs = [
        (p, q0)
        for p in range(station_count - 1)
        for q0 in range((p + 1) // LANES * LANES, station_count, LANES)
    ]
    tiles = np.array(pairs, np.int32).reshape(-1, 2)
    ant1, ant2 = tiles[:, :1].astype(np.int64), tiles[:, 1:] + np.arange(LANES)
    real = (ant1 < ant2) & (ant2 < station_count)
    return Baselines(station_count, tiles, ant1 * real, ant2 * real)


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
