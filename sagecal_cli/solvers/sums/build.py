"""The sums that stand in for a cell's samples.

Within a cell the gains are constant, so the model of a baseline is V(s) = Σ_t c_t(s) M_t with
M_t = J_p σ_t J_q^H, and for each correlation

    Σ w|V − model|² = E − 2 Re M^H b + M^H G M
    E = Σ w|V|²        b_t = Σ w conj(c_t) V        G_tu = Σ w conj(c_t) c_u

The sums are float32. Data, weights and each direction's coherency are first scaled to about 1 by
powers of two, which is exact, so gains and costs in the solver are in units of their own.
"""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sagecal_cli.kernels import sums as kernels
from sagecal_cli.kernels.bundles import Factors
from sagecal_cli.kernels.complex_lanes import LANES
from sagecal_cli.kernels.runtime import in_parallel
from sagecal_cli.solvers.batch import Cell, Samples, power_of_four
from sagecal_cli.solvers.noise import Noise, Power
from sagecal_cli.solvers.sums.gram import (
    NO_GAINS,
    Baselines,
    Components,
    Gram,
    baselines_of,
    components_of,
    model_of,
    zero_lanes,
)

# A term this far below its direction's largest is lost in the rounding of that one.
_NEGLIGIBLE = 2.0**-24
# By how much later samples may exceed those that set the scales.
_HEADROOM = 2.0**10
# Products of two lanes in one thread's share of work.
_GRAIN = 1_000_000


@dataclass(frozen=True, eq=False)
class Peaks:
    """The largest values among some samples, and whether their correlations differ in weight.

    ``weight`` has a value for each correlation, and ``term`` for each of the cell's terms. The
    terms need only the right order of magnitude, which the first channel gives unless one of them
    looks negligible there.
    """

    vis: float
    weight: np.ndarray
    term: np.ndarray
    weights_differ: bool

    @classmethod
    def of(cls, samples: Samples) -> "Peaks":
        chunk, first, stop = samples.chunk, samples.channels.start, samples.channels.stop
        found = np.empty((3, 8), np.float32)
        kernels.survey_data(chunk.vis.view(np.float32), chunk.weight, first, stop, found)
        peak, rows = np.zeros(len(samples.coherency), np.float32), len(chunk.vis)
        bits = _flat_coherency(samples).view(np.int32)
        kernels.survey_terms(bits, first * rows, (first + 1) * rows, peak.view(np.int32))
        if not peak.min() > _NEGLIGIBLE * peak.max():
            kernels.survey_terms(bits, first * rows, stop * rows, peak.view(np.int32))
        return cls(float(found[0].max()), found[1, ::2], peak.astype(float), bool(found[2].any()))

    def joined(self, other: "Peaks") -> "Peaks":
        return Peaks(
            max(self.vis, other.vis),
            np.maximum(self.weight, other.weight),
            np.maximum(self.term, other.term),
            self.weights_differ or other.weights_differ,
        )


@dataclass(frozen=True, eq=False)
class Scales:
    """The powers of two that multiply the data, the weights and each direction's coherency."""

    vis: float
    weight: float
    direction: np.ndarray


def power_of(cell: Cell, slab: Samples, jones: np.ndarray | None) -> Power:
    """Return the size of the residual that ``jones`` leave in some of a cell's samples."""
    baseline = slab.chunk.sampling.baseline_index()[:, None]
    return Power.of(cell.residual(slab, jones), slab.chunk.weight, baseline)


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Weights from the residual that ``jones`` (part, ant, dir, 2, 2) leave, or from the data."""

    noise: Noise
    jones: np.ndarray | None

    def applied_to(self, cell: Cell) -> Cell:
        """Return the cell with these weights, which are formed anew whenever it is read."""

        def samples() -> Iterator[Samples]:
            for slab in cell.slabs():
                factors = self.noise.factors(power_of(cell, slab, self.jones))[..., None]
                chunk = dataclasses.replace(slab.chunk, weight=slab.chunk.weight * factors)
                yield dataclasses.replace(slab, chunk=chunk)

        return dataclasses.replace(cell, samples=samples)


@dataclass(frozen=True, eq=False)
class Sums:
    """One cell, reduced. Only `drop_baselines` modifies the arrays once they are built.

    Attributes
    ----------
    projection, energy : b and E of each baseline, for the data less the model of ``base``.
    counts : int64 (bundle, part, lane); complex values with weight.
    correlations : bool (4,); which have any weight.
    base : gains whose model was subtracted sample by sample, or NO_GAINS. Costs are differences
        from ``energy``, so they are precise only to a fixed share of it.
    reweighting : what changed the weights of the samples, if anything.
    """

    components: Components
    scales: Scales
    gram: Gram
    projection: np.ndarray
    energy: np.ndarray
    counts: np.ndarray
    correlations: np.ndarray
    base: np.ndarray
    reweighting: Reweighting | None = None

    def weighted(self, cell: Cell) -> Cell:
        """Return the cell with the weights that these sums were built with."""
        return self.reweighting.applied_to(cell) if self.reweighting else cell

    @property
    def baselines(self) -> Baselines:
        return self.gram.baselines

    @property
    def cost_unit(self) -> float:
        """A cost of 1 in the solver, in the units of the data."""
        return 1 / (self.scales.weight * self.scales.vis**2)

    @functools.cached_property
    def gain_unit(self) -> np.ndarray:
        """For each component, a gain of 1 in the solver, in the units of the data."""
        return np.sqrt(self.scales.direction / self.scales.vis)[self.components.direction]

    @property
    def term_scale(self) -> np.ndarray:
        direction = self.components.direction[self.components.terms[:, 0]]
        return self.scales.direction[direction].astype(np.float32)

    @functools.cached_property
    def own(self) -> list[Gram]:
        """Each component's own block of G."""
        bounds = self.components.bounds
        return [self.gram.own_block(*bounds[k : k + 2]) for k in range(len(self.components))]

    @functools.cached_property
    def sample_count(self) -> int:
        return int(self.counts.sum())

    @functools.cached_property
    def total_energy(self) -> float:
        return float(self.energy.sum())

    @functools.cached_property
    def resolution(self) -> float:
        return resolution_of(self.energy)

    def baselines_used(self) -> np.ndarray:
        """Return bool (ant, ant): the baselines that have samples."""
        baselines, some = self.baselines, self.counts.any(axis=1)
        used = np.zeros((baselines.station_count,) * 2, bool)
        used[baselines.ant1[some], baselines.ant2[some]] = True
        return used

    def beyond_base(self, gains: np.ndarray) -> Factors:
        """Return the factors of what ``gains`` subtract beyond what ``base`` has."""
        return (gains, gains, -self.base, self.base) if len(self.base) else model_of(gains)


def resolution_of(energy: np.ndarray) -> float:
    """Return the rounding error of a cost: a few float32 steps per baseline, in quadrature."""
    return 4e-7 * float(np.sqrt(np.square(energy).sum()))


def build_sums(cell: Cell, reweighting: Reweighting | None = None) -> Sums:
    """Sum a cell's samples.

    The first piece with data sets the scales, the terms and the number of Gs. If a later piece
    does not fit that choice, the rest is surveyed and the samples are read once more.
    """
    sums = _summed(reweighting.applied_to(cell) if reweighting else cell)
    return dataclasses.replace(sums, reweighting=reweighting)


def _summed(cell: Cell) -> Sums:
    pieces = iter(cell.samples())
    peaks = Peaks(0.0, np.zeros(4), np.zeros(len(cell.terms)), False)
    baselines = baselines_of(cell.station_count)
    sums, wanted = None, baselines.ant1 != baselines.ant2
    for samples in pieces:
        found = Peaks.of(samples)
        if not found.weight.any():
            del samples
            continue
        peaks = peaks.joined(found)
        if sums is None:
            sums = _empty_sums(cell, peaks)
        if not _holds(sums, cell, peaks):
            del sums, samples
            peaks = functools.reduce(Peaks.joined, map(Peaks.of, pieces), peaks)
            sums = _empty_sums(cell, peaks)
            _add(sums, cell, cell.samples(), wanted)
            break
        _add(sums, cell, [samples], wanted)
        del samples  # Before the next piece is read.
    return dataclasses.replace(sums or _empty_sums(cell, peaks), correlations=peaks.weight > 0)


def drop_baselines(sums: Sums, unwanted: np.ndarray) -> Sums:
    """Return sums without the baselines in a mask (bundle, lane). They take over the old arrays."""
    bundle, lane = np.nonzero(unwanted)
    for values in (sums.gram.values, sums.projection, sums.energy, sums.counts):
        values[bundle, ..., lane] = 0
    return dataclasses.replace(sums)


def rebase(sums: Sums, cell: Cell, gains: np.ndarray) -> Sums:
    """Return the sums with b and E formed anew from the residual that ``gains`` leave."""
    fresh = dataclasses.replace(
        sums,
        projection=sums.gram.new_projection(),
        energy=np.zeros_like(sums.energy),
        counts=np.zeros_like(sums.counts),
        base=gains.copy(),
    )
    _add(fresh, cell, cell.samples(), sums.counts.sum(axis=1) > 0)
    return fresh


def _flat_coherency(samples: Samples) -> np.ndarray:
    terms, _, channels, rows = samples.coherency.shape
    return samples.coherency.reshape(terms, 2, channels * rows)


def _direction_peaks(cell: Cell, peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
    """Return the peak of each direction, and which terms matter beside it."""
    peak = np.zeros(cell.terms.direction_count)
    np.fmax.at(peak, cell.terms.direction, peaks.term)
    return peak, ~(peaks.term <= _NEGLIGIBLE * peak[cell.terms.direction])


def _empty_sums(cell: Cell, peaks: Peaks) -> Sums:
    peak, kept = _direction_peaks(cell, peaks)
    components, baselines = components_of(cell, kept), baselines_of(cell.station_count)
    bundles, terms = len(baselines.bundles), len(components.terms)
    values = zero_lanes(bundles, terms * (terms + 1) // 2, 4 if peaks.weights_differ else 1)
    scale = power_of_four(np.concatenate([[peaks.vis, peaks.weight.max()], peak]))
    return Sums(
        components=components,
        scales=Scales(float(scale[0]), float(scale[1]), scale[2:]),
        gram=Gram(values, baselines, components.terms),
        projection=zero_lanes(bundles, terms, 4),
        energy=np.zeros((bundles, LANES)),
        counts=np.zeros((bundles, cell.part_count, LANES), np.int64),
        correlations=peaks.weight > 0,
        base=NO_GAINS,
    )


def _holds(sums: Sums, cell: Cell, peaks: Peaks) -> bool:
    """Say whether samples with these peaks can be added to the sums as they are laid out."""
    (peak, kept), scales = _direction_peaks(cell, peaks), sums.scales
    kept[sums.components.sources[:, 0]] = False
    largest = [peaks.vis * scales.vis, peaks.weight.max() * scales.weight]
    sizes = np.concatenate([largest, peak * scales.direction])
    in_range = (sizes == 0) | ((sizes < _HEADROOM) & (sizes > 1 / _HEADROOM))
    shared = sums.gram.values.shape[2] == 1
    return bool(in_range.all() and not kept.any() and not (shared and peaks.weights_differ))


def _add(sums: Sums, cell: Cell, pieces: Iterable[Samples], wanted: np.ndarray) -> None:
    """Add to sums that are under construction. Those with a base have their G already."""
    baselines, components = sums.baselines, sums.components
    gram = zero_lanes(0, 0, 0) if len(sums.base) else sums.gram.values
    fixed = (
        (np.float32(sums.scales.vis), np.float32(sums.scales.weight)),
        (components.sources, sums.term_scale),
        (baselines.bundles, components.terms),
        model_of(sums.base),
        (gram, sums.projection, sums.energy, sums.counts),
    )
    buffer_rows = len(components.terms) + kernels.EXTRA_ROWS

    def add_piece(samples: Samples) -> None:
        chunk, channels = samples.chunk, (samples.channels.start, samples.channels.stop)
        rows = baselines.rows(chunk.sampling, wanted)
        vis, part = chunk.vis.view(np.float32), cell.part_of(samples.slot)
        arrays = (vis, chunk.weight, _flat_coherency(samples), part, rows)

        def work(start: int, stop: int) -> None:
            buffer = zero_lanes(buffer_rows, kernels.STRIP)
            kernels.add_samples(arrays, channels, *fixed, buffer, start, stop)

        depth = int(rows[..., 1].max(initial=0)) * (channels[1] - channels[0])
        products = depth * (gram.shape[1] * gram.shape[2] + 16 * buffer_rows)
        in_parallel(work, len(baselines.bundles), max(4, _GRAIN // (products + 1)))

    for samples in pieces:
        add_piece(samples)
        del samples
