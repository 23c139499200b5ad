"""From the solver's gains to a `SolveResult`: units, validity, ambiguity and statistics."""

import dataclasses

import numpy as np

from sagecal_cli.core.cell import Cell, SolveResult, Status
from sagecal_cli.solvers.ambiguity import fix_ambiguity, polarised_components
from sagecal_cli.solvers.iteration import Fit
from sagecal_cli.solvers.noise import Reweighting, plain_costs
from sagecal_cli.solvers.problem import Problem, as_gains, as_matrices
from sagecal_cli.solvers.start import Start
from sagecal_cli.solvers.sums import Sums, resolution_of

# Gains fitted to noise pick out its strongest modes, and so remove this many times the variance
# per unknown that a linear fit would.
_NOISE_GAIN = 1.8


def unsolved(cell: Cell, problem: Problem, status: Status, restarted: bool = False) -> SolveResult:
    """Return the result for a cell that has no gains."""
    sums, count = problem.sums, cell.terms.direction_count
    cost = problem.cost_before * sums.cost_unit
    shape = (cell.part_count, cell.station_count, count, 2, 2)
    return SolveResult(
        jones=np.full(shape, complex(np.nan, np.nan)),
        status=status,
        sweeps=0,
        cost_before=cost,
        cost_after=cost,
        cost_history=np.zeros(0),
        sample_count=sums.sample_count,
        unknown_count=0,
        restarted=restarted,
        dropped=np.zeros(count, bool),
        significance=np.zeros(count),
        station_cost=sums.baselines.per_station(problem.data_energy) * sums.cost_unit,
        station_samples=_station_samples(problem),
    )


def finish(cell: Cell, fit: Fit, start: Start, restarted: bool = False) -> SolveResult:
    """Return the result for a fit whose gains are finite."""
    problem, sums = fit.problem, fit.problem.sums
    direction = sums.components.direction
    costs = problem.baseline_costs(fit.gains)
    cost = max(float(costs.sum()), 0.0)
    status: Status = "solved" if fit.converged else "unconverged"
    if cost > problem.cost_before + max(problem.tolerance(cost), sums.resolution):
        status = "worse"
    used = problem.free | problem.frozen
    rise = np.bincount(direction, problem.removal_costs(fit.gains) * used)
    # Directions that cancel each other each seem needed. Together they explain only the fall.
    if not problem.frozen.any() and rise.sum() > problem.cost_before - cost > 0:
        rise *= (problem.cost_before - cost) / rise.sum()
    noise = np.bincount(direction, problem.unknowns * used) * problem.noise_variance(cost)
    result = SolveResult(
        jones=_jones(cell, fit, start),
        status=status,
        sweeps=len(fit.history),
        cost_before=problem.cost_before * sums.cost_unit,
        cost_after=cost * sums.cost_unit,
        cost_history=np.maximum(fit.history, 0.0) * sums.cost_unit,
        sample_count=sums.sample_count,
        unknown_count=problem.unknown_count,
        restarted=restarted or fit.restarted,
        dropped=np.bincount(direction, used) == 0,
        significance=rise.clip(0) / np.where(noise > 0, _NOISE_GAIN * noise, np.inf),
        station_cost=sums.baselines.per_station(costs).clip(0) * sums.cost_unit,
        station_samples=_station_samples(problem),
        heavy_tails=fit.heavy_tails,
        mode=problem.mode.name,
    )
    return _with_own_weights(cell, sums, result)


def _with_own_weights(cell: Cell, sums: Sums, result: SolveResult) -> SolveResult:
    """Give the costs of a reweighted fit with the cell's own weights.

    Its status stands, since by those weights a fit that ignores outliers may well be worse.
    """
    if sums.reweighting is None:
        return result
    noise = sums.reweighting.noise
    final = Reweighting(noise, result.jones)
    before, after, outliers = plain_costs(cell, final, baselines_used(sums))
    return dataclasses.replace(
        result,
        cost_before=float(before.sum()),
        cost_after=float(after.sum()),
        station_cost=after.sum(axis=0) + after.sum(axis=1),
        degrees_of_freedom=noise.degrees_of_freedom,
        noise_scale=noise.scale,
        outlier_count=outliers,
    )


def baselines_used(sums: Sums) -> np.ndarray:
    """Return bool (ant, ant): the baselines that have samples in the fit."""
    baselines, some = sums.baselines, sums.counts.any(axis=1)
    used = np.zeros((baselines.station_count,) * 2, bool)
    used[baselines.ant1[some], baselines.ant2[some]] = True
    return used


def model_jones(cell: Cell, fit: Fit) -> np.ndarray:
    """Return gains that give the fit's model, (part, ant, dir, 2, 2), whatever their ambiguity."""
    sums = fit.problem.sums
    jones = as_matrices(fit.gains, cell.station_count) * sums.gain_unit[:, None, None, None]
    return _by_part(cell, sums, jones)


def _station_samples(problem: Problem) -> np.ndarray:
    return problem.sums.baselines.per_station(problem.sums.counts.sum(axis=1)).astype(np.int64)


def _unambiguous(fit: Fit, start: Start) -> np.ndarray:
    problem, baselines = fit.problem, fit.problem.sums.baselines
    neighbour = start.previous
    if neighbour is None and isinstance(start.initial, np.ndarray):
        neighbour = start.initial.reshape(-1, *start.initial.shape[-4:])[0]
    jones = as_matrices(fit.gains, baselines.station_count).astype(complex)
    turned = fix_ambiguity(problem, jones, neighbour)
    # Polarisation too faint to show in G may still matter to data of high dynamic range.
    if (polarised_components(problem) & problem.free).any():
        # A turn moves large amounts between the terms, so a base does not make this cost finer.
        slack = max(problem.tolerance(fit.cost), resolution_of(problem.data_energy))
        if not problem.cost(as_gains(turned, baselines.padded_count)) <= fit.cost + 2 * slack:
            return fix_ambiguity(problem, jones, neighbour, cautious=True)
    return turned


def _jones(cell: Cell, fit: Fit, start: Start) -> np.ndarray:
    """Return the gains as (part, ant, dir, 2, 2), in the units of the data."""
    problem = fit.problem
    jones = _unambiguous(fit, start) * problem.sums.gain_unit[:, None, None, None]
    if problem.mode.phase_only:
        exact = problem.mode.nearest(jones.transpose(0, 2, 3, 1), np.ones(len(jones)))
        jones = exact.transpose(0, 3, 1, 2)
    jones[problem.frozen] = start.given(problem.sums)[problem.frozen]
    jones[~problem.valid] = complex(np.nan, np.nan)
    return _by_part(cell, problem.sums, jones)


def _by_part(cell: Cell, sums: Sums, jones: np.ndarray) -> np.ndarray:
    components, count = sums.components, cell.terms.direction_count
    result = np.empty((cell.part_count, cell.station_count, count, 2, 2), complex)
    for matrices, direction, parts in zip(
        jones, components.direction, components.parts, strict=True
    ):
        result[slice(*parts), :, direction] = matrices
    return result
