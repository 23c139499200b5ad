"""Each direction's hidden data, summed slot by slot so that slots can be merged at will.

A direction's hidden data are the data less the models of all others. Its sums need only its own
block of G, so their size is linear in the number of directions. All directions' sums lie in one
array of lanes, and merging two spans of time is adding two arrays.
"""

import functools

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.kernels.complex_lanes import LANES
from sagecal_cli.kernels.runtime import in_parallel
from sagecal_cli.kernels.slot_sums import add_slot_sums
from sagecal_cli.solvers.batch import Cell, Samples
from sagecal_cli.solvers.sums.build import Scales
from sagecal_cli.solvers.sums.gram import NO_GAINS, Gram, baselines_of, bundle_count, zero_lanes


def span_bytes(terms: Terms, station_count: int) -> int:
    """Return the size of the sums of one span of time."""
    own = np.bincount(terms.direction)
    return 8 * LANES * bundle_count(station_count) * int(2 * (own * (own + 3)).sum())


class SlotSums:
    """The layout of the sums, and their units. Gains are (dir, 2, 2, padded ant) in those units."""

    def __init__(self, terms: Terms, station_count: int, scales: Scales) -> None:
        self.baselines, self.scales = baselines_of(station_count), scales
        self._terms, self._bounds, self._own_terms = terms, [0], []
        bundles, entries = len(self.baselines.bundles), []
        for direction in range(terms.direction_count):
            own = np.flatnonzero(terms.direction == direction)
            self._own_terms.append(np.array([(0, terms.pauli[t], 0) for t in own], np.int32))
            pairs = [(t, u) for t in own for u in own if u <= t]
            first = self._bounds[-1]
            for group in (pairs, [(t, -1) for t in own]):
                entries += [(*pair, first + 4 * n, 4 * len(group)) for n, pair in enumerate(group)]
                first += 4 * len(group) * bundles
            self._bounds.append(first)
        self._entries = np.array(entries, np.int64)
        self._place = np.full((station_count, station_count), -LANES)
        real = self.baselines.ant1 != self.baselines.ant2
        self._place[self.baselines.ant1[real], self.baselines.ant2[real]] = np.flatnonzero(real)

    def empty(self) -> np.ndarray:
        return zero_lanes(self._bounds[-1])

    def part(self, sums: np.ndarray, direction: int) -> np.ndarray:
        """Return a view of one direction's sums."""
        return sums[self._bounds[direction] : self._bounds[direction + 1]]

    def split(self, part: np.ndarray, direction: int) -> tuple[Gram, np.ndarray]:
        """Return views of G and b in a direction's `part`."""
        terms, bundles = self._own_terms[direction], len(self.baselines.bundles)
        cut = len(part) - 4 * len(terms) * bundles
        gram, projection = (a.reshape(bundles, -1, 4, 2, LANES) for a in (part[:cut], part[cut:]))
        return Gram(gram, self.baselines, terms), projection

    def of_cell(
        self, cell: Cell, jones: np.ndarray, gains: np.ndarray, used: np.ndarray
    ) -> np.ndarray:
        """Return the sums of each slot, over the baselines in ``used``, bool (ant, ant).

        ``jones`` (1, ant, dir, 2, 2) and ``gains`` are the cell's solution, in their two forms.
        """
        slots = zero_lanes(cell.slot_count, self._bounds[-1])
        for slab in cell.slabs(used):
            self._add(slots, slab, cell.residual(slab, jones))
        for sums in slots:
            for direction in range(len(gains)):
                gram, projection = self.split(self.part(sums, direction), direction)
                own = gains[direction : direction + 1]
                gram.subtract((-own, own, NO_GAINS, NO_GAINS), projection, projection)
        return slots

    def _add(self, slots: np.ndarray, slab: Samples, rest: np.ndarray) -> None:
        sampling, scales = slab.chunk.sampling, self.scales
        weight = slab.chunk.weight * np.float32(scales.weight)
        weighted = np.where(weight > 0, rest, 0) * np.float32(scales.vis) * weight
        bundle, lane = np.divmod(self._place[sampling.ant1, sampling.ant2], LANES)
        places = np.stack([slab.slot.clip(0, len(slots) - 1), bundle, lane], axis=1)
        scale = scales.direction[self._terms.direction].astype(np.float32)
        samples = weighted, weight, slab.coherency
        work = functools.partial(add_slot_sums, samples, places, self._entries, scale, slots)
        in_parallel(work, len(self._entries), 4)
