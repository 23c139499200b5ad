"""The matrix G of a set of components, and everything that the algorithms do with it."""

import functools
from dataclasses import dataclass

import numpy as np

from sagecal_cli.kernels import stations
from sagecal_cli.kernels.complex_lanes import LANES, zero_lanes
from sagecal_cli.kernels.hidden import subtract_later, subtract_models, sum_overlaps
from sagecal_cli.kernels.runtime import in_parallel
from sagecal_cli.kernels.tiles import Factors
from sagecal_cli.solvers.layout import Baselines

NO_GAINS = np.zeros((0, 2, 2, 0), np.complex64)
NO_DATA = zero_lanes(0, 0, 4)

# Elements of G in one thread's share of work: some 0.3 ms, well above the cost of waking it.
_GRAIN = 40_000


def model_of(gains: np.ndarray) -> Factors:
    """Return the factors of J_p σ J_q^H."""
    return gains, gains, NO_GAINS, NO_GAINS


@dataclass(frozen=True, eq=False)
class Gram:
    """G, with the tables that the kernels need. The arguments are as in `kernels.tiles`."""

    values: np.ndarray
    baselines: Baselines
    terms: np.ndarray

    @functools.cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.values, self.baselines.tiles, self.terms

    @functools.cached_property
    def _handed(self) -> np.ndarray:
        return zero_lanes(self.baselines.padded_count // LANES, 3, 4)

    @functools.cached_property
    def work(self) -> np.ndarray:
        """A projection for scratch, shared by all that use this G."""
        return self.new_projection()

    def new_projection(self) -> np.ndarray:
        return zero_lanes(len(self.values), len(self.terms), 4)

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
        """Return Σ |G_tu|² / (G_tt G_uu) over n ``terms``, as float32 (tile, 1 or 4, lane).

        It is n where they are orthogonal and n² where all are alike. The rank is about n² over it.
        """
        sums = np.empty((len(self.values), self.values.shape[2], LANES), np.float32)
        self._over_tiles(functools.partial(sum_overlaps, self.values, terms, sums), len(terms) ** 2)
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
        work = functools.partial(subtract_models, *self._arrays, factors, source, out, ranges)
        self._over_tiles(work, (t1 - t0 + 3) * (u1 - u0 + 1))

    def subtract_later(self, factors: Factors, source: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Take later components' models from ``source``; return each baseline's change in cost."""
        change = np.empty((len(self.values), LANES))
        work = functools.partial(subtract_later, *self._arrays, factors, source, out, change)
        self._over_tiles(work, (len(self.terms) + 1) * (len(self.terms) // 2 + 8))
        return change

    def equations(self, data: np.ndarray, gains: np.ndarray, action: int) -> np.ndarray:
        """Return N, D_0 and D_1 of `kernels.stations`: (component, ant, 3, 2, 2)."""
        equations = self._new_equations(gains)
        stations.visit_stations(*self._arrays, data, gains, action, 0.0, equations, self._handed)
        return equations

    def solve_stations(
        self, hidden: np.ndarray, gains: np.ndarray, form: int, amplitude: float
    ) -> float:
        """Update each station's gains in turn, in place, and return the fall in cost."""
        scratch = self._new_equations(gains), self._handed
        return stations.visit_stations(*self._arrays, hidden, gains, form, amplitude, *scratch)

    def _new_equations(self, gains: np.ndarray) -> np.ndarray:
        return np.empty((len(gains), self.baselines.station_count, 3, 2, 2), complex)

    def _over_tiles(self, work: functools.partial, elements: int) -> None:
        count, grain = len(self.values), _GRAIN // elements + 1
        if count <= grain:
            work(0, count)
        else:
            in_parallel(work, count, grain)
