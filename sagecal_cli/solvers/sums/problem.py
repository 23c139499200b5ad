"""The least-squares problem of one cell: its sums, and which gains are unknown."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.ambiguity import Freedom
from sagecal_cli.gains.model import DIAGONAL, FULL, GainModel
from sagecal_cli.gains.priors import Prior
from sagecal_cli.gains.start import Start, fitted_scale, usable_start
from sagecal_cli.kernels.complex_lanes import LANES
from sagecal_cli.kernels.sweep import EQUATIONS
from sagecal_cli.solvers.batch import ROUNDING, Cell, tolerance_share
from sagecal_cli.solvers.sums.build import Sums, drop_baselines
from sagecal_cli.solvers.sums.gram import zero_lanes

#: With fewer directions alike on the average baseline, plain sweeps are as quick as any.
CROWDED = 5.0


@dataclass(frozen=True, eq=False)
class Problem:
    """Gains are complex64 (component, 2, 2, padded ant), in the units of ``sums``.

    Attributes
    ----------
    data_energy : float64 (bundle, lane); Σ w|V|², whatever the base of the sums.
    valid : bool (component, ant); whether the station has data while the component holds.
    power : float64 (component, ant); Σ w|model|² over the station's baselines, at unit gains.
    frozen, free : bool (component,). One that is neither is left out, and has zero gains.
    pulls : the target, like gains, and the stiffness (component, ant) of each prior.
    """

    sums: Sums
    model: GainModel
    data_energy: np.ndarray
    valid: np.ndarray
    power: np.ndarray
    frozen: np.ndarray
    free: np.ndarray
    pulls: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    @functools.cached_property
    def amplitude(self) -> np.ndarray:
        """For each component, a gain of 1 in the units of the data."""
        return 1 / self.sums.gain_unit

    @functools.cached_property
    def unknowns(self) -> np.ndarray:
        """The complex parameters of each component, were it free."""
        return self.model.unknowns * self.valid.sum(axis=1)

    @functools.cached_property
    def unknown_count(self) -> int:
        return math.ceil(self.unknowns[self.free].sum())

    @functools.cached_property
    def cost_before(self) -> float:
        return float(self.data_energy.sum())

    @functools.cached_property
    def strength(self) -> np.ndarray:
        """Σ w|model|² of each component, at gains of 1 in the units of the data."""
        return self.power.sum(axis=1) / 2 * self.amplitude**4

    @functools.cached_property
    def alike(self) -> np.ndarray:
        """How many free components each baseline cannot tell from a given one: (bundle, lane)."""
        terms = np.array(self.sums.components.bounds[:-1])[self.free]
        return np.asarray(self.sums.gram.overlaps(terms).max(axis=1) / np.float32(len(terms)))

    @functools.cached_property
    def crowding(self) -> float:
        """The mean of `alike`, over the baselines that have data."""
        return float(self.alike[self.sums.counts.any(axis=1)].mean())

    @property
    def is_crowded(self) -> bool:
        return bool(self.free.sum() > CROWDED and self.crowding > CROWDED)

    def noise_variance(self, cost: float) -> float:
        """Return the weighted variance of a complex sample, given the cost of a fit."""
        spare = max(self.sums.sample_count - self.unknown_count, 1)
        return max(cost, ROUNDING * self.cost_before) / spare

    def tolerance(self, cost: float) -> float:
        """Return a change in the cost that is too small to matter."""
        return max(self._tolerance_share * cost, ROUNDING * self.cost_before)

    @functools.cached_property
    def _tolerance_share(self) -> float:
        return float(tolerance_share(self.sums.sample_count, self.unknown_count))

    def baseline_costs(self, gains: np.ndarray) -> np.ndarray:
        sums = self.sums
        change = sums.gram.subtract_later(sums.beyond_base(gains), sums.projection, sums.gram.work)
        return sums.energy + change

    def cost(self, gains: np.ndarray) -> float:
        return float(self.baseline_costs(gains).sum())

    def residual(self, gains: np.ndarray) -> np.ndarray:
        """Return the projection of the data less every model, in the sums' scratch."""
        sums = self.sums
        sums.gram.subtract(sums.beyond_base(gains), sums.projection, sums.gram.work)
        return sums.gram.work

    def removal_costs(self, gains: np.ndarray) -> np.ndarray:
        """Return the rise in cost without each component, were the others held."""
        equations = self.sums.gram.equations(self.residual(gains), gains, EQUATIONS)
        jones = as_matrices(gains, self.valid.shape[1])
        # Each baseline is met from both its stations.
        power = np.einsum("kpia,kpiab,kpib->k", jones, equations[:, :, 1:], jones.conj()) / 2
        return (power + np.einsum("kpia,kpia->k", equations[:, :, 0], jones.conj())).real

    def matrices(self, gains: np.ndarray) -> np.ndarray:
        """Return the solver's gains as (component, ant, 2, 2), in the units of the data."""
        return as_matrices(gains, self.valid.shape[1]) * self.sums.gain_unit[:, None, None, None]

    def gains(self, matrices: np.ndarray) -> np.ndarray:
        """Undo `matrices`, with zeros for the stations that have no data."""
        unit = self.amplitude[:, None, None, None] * self.valid[:, :, None, None]
        return as_gains(matrices * unit, self.sums.baselines.padded_count)

    def nearest(self, gains: np.ndarray) -> np.ndarray:
        """Return the nearest gains that the gain model allows."""
        return nearest_gains(self.model, gains, self.amplitude)

    def given(self, start: Start) -> np.ndarray:
        """Return the user's gains, or else the identity, as `matrices` does."""
        direction, parts = self.sums.components.direction, self.sums.components.parts
        given = start.given((1, parts[-1, 1], self.valid.shape[1], direction[-1] + 1))
        return given[0, parts[:, 0], :, direction].astype(complex)

    def starting_gains(self, start: Start, *, fresh: bool, rescale: bool = False) -> np.ndarray:
        """Return the user's gains where they can serve, or else a scale fitted to the data.

        If ``fresh``, only the frozen components get the user's.
        """
        given, sky_power = self.given(start), self.strength[self.free | self.frozen].sum()
        scale = fitted_scale(self.cost_before, 0.0 if self.model.unit_modulus else sky_power)
        solved = self.valid & self.free[:, None] & (not fresh)
        gains = self.nearest(self.gains(usable_start(given, scale, solved, rescale)))
        gains[~self.free] = 0
        gains[self.frozen] = self.gains(np.nan_to_num(given))[self.frozen]
        return gains

    @functools.cached_property
    def polarised(self) -> dict[int, Freedom]:
        """The free components whose coherency limits their ambiguity, and what it leaves."""
        terms, form = self.sums.components.terms, self.model.form
        limiting = (terms[:, 1] > 1) & (form == DIAGONAL) & self.sums.correlations[1:3].any()
        limited = terms[terms[:, 1] > 0 if form == FULL else limiting, 0]
        own = {k: self.sums.own[k] for k in limited.tolist() if self.free[k]}
        return {k: Freedom.of(g.terms[:, 1], g.totals().real, form) for k, g in own.items()}

    def curvature(self, gains: np.ndarray) -> np.ndarray:
        """Return the rise in cost for each |δJ|², (component, ant), in the units of the data."""
        sums = self.sums
        equations = sums.gram.equations(sums.projection, gains, EQUATIONS)
        mean = np.einsum("kpiaa->kp", equations[:, :, 1:]).real.clip(0) / 4
        return mean * self.valid * (self.free * sums.cost_unit * self.amplitude**2)[:, None]

    def with_priors(self, priors: Sequence[Prior], curvature: np.ndarray) -> "Problem":
        unit = (self.free * self.sums.gain_unit**2 / self.sums.cost_unit)[:, None] * self.valid
        pulls = [prior.pull(curvature) for prior in priors]
        return dataclasses.replace(self, pulls=tuple((self.gains(t), s * unit) for t, s in pulls))

    def penalty(self, gains: np.ndarray) -> float:
        """Return what the priors add to the cost."""
        apart = [(as_matrices(gains - t, s.shape[1]), s) for t, s in self.pulls]
        return float(sum(np.einsum("kpab,kp->", np.abs(d) ** 2, s) for d, s in apart))

    @functools.cached_property
    def prior_equations(self) -> np.ndarray:
        """What the priors add to N, D_0 and D_1 of `kernels.sweep`, as its lanes."""
        count, padded = len(self.free), self.sums.baselines.padded_count
        lanes = zero_lanes(count, padded // LANES, 3, 4)
        for target, stiffness in self.pulls:
            ridge = as_gains(stiffness[:, :, None, None] * np.eye(2), padded)
            added = np.stack([target * ridge[:, :1, :1], ridge, ridge], axis=1)
            added = added.reshape(count, 3, 4, -1, LANES).transpose(0, 3, 1, 2, 4)
            lanes += np.stack([added.real, added.imag], axis=-2)
        return lanes


def nearest_gains(model: GainModel, gains: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """`GainModel.nearest` in the solver's layout."""
    jones = model.nearest(gains.transpose(0, 3, 1, 2), amplitude[:, None, None, None])
    return np.ascontiguousarray(jones.transpose(0, 2, 3, 1), np.complex64)


def as_matrices(gains: np.ndarray, station_count: int) -> np.ndarray:
    """Return a view of the solver's gains as (component, ant, 2, 2)."""
    return gains[..., :station_count].transpose(0, 3, 1, 2)


def as_gains(jones: np.ndarray, padded_count: int) -> np.ndarray:
    """Return matrices (component, ant, 2, 2) in the solver's layout."""
    gains = np.zeros((len(jones), 2, 2, padded_count), np.complex64)
    as_matrices(gains, jones.shape[1])[:] = jones
    return gains


def pose(sums: Sums, cell: Cell, model: GainModel) -> Problem:
    """Set up the problem on sums that have no base."""
    baselines, components = sums.baselines, sums.components
    counts = [baselines.per_station(sums.counts[:, part]) for part in range(cell.part_count)]
    running = np.cumsum([np.zeros(cell.station_count), *counts], axis=0)
    valid = running[components.parts[:, 1]] > running[components.parts[:, 0]]
    identity = as_gains(np.eye(2) * valid[:, :, None, None], baselines.padded_count)
    curvature = sums.gram.equations(sums.projection, identity, EQUATIONS)
    power = (curvature[:, :, 1, 0, 0] + curvature[:, :, 2, 1, 1]).real
    present, frozen = power.any(axis=1), np.array(cell.frozen)[components.direction]
    model = model.limited_to(sums.correlations)
    return Problem(sums, model, sums.energy, valid, power, present & frozen, present & ~frozen)


def without_sparse_stations(problem: Problem, cell: Cell, usable: np.ndarray) -> Problem | None:
    """Leave out stations that are not ``usable``, or have only zeros for their data or their model.

    So are those with fewer samples than unknowns. Return None if nothing would remain.
    """
    baselines, counts = problem.sums.baselines, problem.sums.counts.sum(axis=1)
    needed = problem.model.unknowns * problem.valid[problem.free].sum(axis=0)
    usable = usable & (baselines.per_station(problem.data_energy) != 0)
    if problem.power.any():
        usable &= problem.power.any(axis=0)
    while True:
        wanted = baselines.between(usable)
        enough = usable & (baselines.per_station(counts * wanted) >= needed)
        if (enough == usable).all():
            break
        usable = enough
    unwanted = (counts > 0) & ~wanted
    if not counts[wanted].any():
        return None
    if not unwanted.any():
        return problem
    return pose(drop_baselines(problem.sums, unwanted), cell, problem.model)
