"""Judge a fit by baselines that it has not seen.

Whole baselines are held out, not single samples: sky that is not in the catalogue barely changes
within a cell, so a fit that absorbs it would seem to predict a baseline's other samples well.
"""

import dataclasses

import numpy as np

from sagecal_cli.solvers.cross_fit import baseline_folds, without_baselines
from sagecal_cli.solvers.iteration import Fit, Schedule, iterate
from sagecal_cli.solvers.layout import Baselines
from sagecal_cli.solvers.sums import resolution_of

_FOLDS = 5


def held_out_masks(baselines: Baselines, count: int) -> list[np.ndarray]:
    """Deal the baselines into ``count`` sets, each a mask (tile, lane)."""
    stations = baselines.station_count
    fold = baseline_folds(np.arange(stations), stations, count)[baselines.ant1, baselines.ant2]
    return [fold == index for index in range(count)]


def stopped_early(fit: Fit, gains: np.ndarray, schedule: Schedule) -> Fit:
    """Return the fit after as many sweeps from ``gains`` as held-out baselines bear out.

    The sweeps are counted on a fit to four fifths of the baselines, and then made on all.
    ``fit``, which has converged, stands unless stopping sooner is clearly better.
    """
    problem, sums = fit.problem, fit.problem.sums
    unseen = held_out_masks(sums.baselines, _FOLDS)[0]
    # Dropping its only baselines would leave a station without a gain.
    used = sums.counts.any(axis=1)
    unseen &= used & sums.baselines.between(sums.baselines.per_station(used & ~unseen) > 1)
    if not unseen.any() or not problem.free.any():
        return fit
    costs: list[float] = []

    def watch(gains: np.ndarray) -> None:
        costs.append(float(problem.baseline_costs(gains)[unseen].sum()))

    iterate(without_baselines(problem, unseen), gains, schedule, watch)
    best = int(np.argmin(np.nan_to_num(costs, nan=np.inf)))
    if costs[-1] <= costs[best] + max(
        problem.tolerance(fit.cost), resolution_of(problem.data_energy)
    ):
        return fit
    return iterate(problem, gains, dataclasses.replace(schedule, sweeps=best + 1))
