"""The least-squares problem of one cell: its sums, and which gains are unknown."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.cell import Cell
from sagecal_cli.kernels.stations import EQUATIONS
from sagecal_cli.solvers.modes import Mode
from sagecal_cli.solvers.sums import Sums, drop_baselines

# A solve may stop this far above the least cost, as a share of what fitting the noise removes.
# The error of the model is then 0.25% above that of the exact solution.
_NOISE_SHARE = 5e-3
# The same as a share of the cost, which is the stricter where unknowns are many.
_COST_SHARE = 1e-4
# Rounding the data and the gains to float32 leaves about this share of the data's energy.
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Problem:
    """Gains are complex64 (component, 2, 2, padded ant), in the units of ``sums``.

    Attributes
    ----------
    data_energy : float64 (tile, lane); Σ w|V|², whatever the base of the sums.
    valid : bool (component, ant); whether the station has data while the component holds.
    power : float64 (component, ant); Σ w|model|² over the station's baselines, at unit gains.
    frozen, free : bool (component,). One that is neither is left out, and has zero gains.
    """

    sums: Sums
    mode: Mode
    data_energy: np.ndarray
    valid: np.ndarray
    power: np.ndarray
    frozen: np.ndarray
    free: np.ndarray

    @functools.cached_property
    def amplitude(self) -> np.ndarray:
        """For each component, a gain of 1 in the units of the data."""
        return 1 / self.sums.gain_unit

    @functools.cached_property
    def unknowns(self) -> np.ndarray:
        """The complex parameters of each component, were it free."""
        return self.mode.unknowns * self.valid.sum(axis=1)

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

    def noise_variance(self, cost: float) -> float:
        """Return the weighted variance of a complex sample, given the cost of a fit."""
        spare = max(self.sums.sample_count - self.unknown_count, 1)
        return max(cost, _ROUNDING * self.cost_before) / spare

    def tolerance(self, cost: float) -> float:
        """Return a change in the cost that is too small to matter."""
        noise = _NOISE_SHARE * self.unknown_count * self.noise_variance(cost)
        return max(min(noise, _COST_SHARE * cost), _ROUNDING * self.cost_before)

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


def as_matrices(gains: np.ndarray, station_count: int) -> np.ndarray:
    """Return a view of the solver's gains as (component, ant, 2, 2)."""
    return gains[..., :station_count].transpose(0, 3, 1, 2)


def as_gains(jones: np.ndarray, padded_count: int) -> np.ndarray:
    """Return matrices (component, ant, 2, 2) in the solver's layout."""
    gains = np.zeros((len(jones), 2, 2, padded_count), np.complex64)
    as_matrices(gains, jones.shape[1])[:] = jones
    return gains


def pose(sums: Sums, cell: Cell, mode: Mode) -> Problem:
    """Set up the problem on sums that have no base."""
    baselines, components = sums.baselines, sums.components
    counts = [baselines.per_station(sums.counts[:, part]) for part in range(cell.part_count)]
    running = np.cumsum([np.zeros(cell.station_count), *counts], axis=0)
    valid = running[components.parts[:, 1]] > running[components.parts[:, 0]]
    identity = as_gains(np.eye(2) * valid[:, :, None, None], baselines.padded_count)
    curvature = sums.gram.equations(sums.projection, identity, EQUATIONS)
    power = (curvature[:, :, 1, 0, 0] + curvature[:, :, 2, 1, 1]).real
    present, frozen = power.any(axis=1), np.array(cell.frozen)[components.direction]
    mode = mode.limited_to(sums.correlations)
    return Problem(sums, mode, sums.energy, valid, power, present & frozen, present & ~frozen)


def without_sparse_stations(problem: Problem, cell: Cell, usable: np.ndarray) -> Problem | None:
    """Leave out stations that are not ``usable``, or have only zeros for their data or their model.

    So are those with fewer samples than unknowns. Return None if nothing would remain.
    """
    baselines, counts = problem.sums.baselines, problem.sums.counts.sum(axis=1)
    needed = problem.mode.unknowns * problem.valid[problem.free].sum(axis=0)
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
    return pose(drop_baselines(problem.sums, unwanted), cell, problem.mode)
