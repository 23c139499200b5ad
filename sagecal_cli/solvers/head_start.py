"""A start for directions that the short baselines cannot tell apart.

On such a baseline every direction can make up for the error of another, so a sweep hardly moves
the differences between them, which only the long baselines determine. Dividing each baseline's
weight by the number of directions that look alike on it removes that slowness. The fit with those
weights is a little noisier than the true one, but is right in what the true sweeps are slow at.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np

from sagecal_cli.solvers.algorithms import Method, Sage
from sagecal_cli.solvers.iteration import Schedule, iterate
from sagecal_cli.solvers.problem import Problem
from sagecal_cli.solvers.steps import station_by_station

# With fewer directions alike on the average baseline, plain sweeps are as quick.
_CROWDED = 5.0
_MOST_SWEEPS = 24


def head_start(problem: Problem, gains: np.ndarray) -> np.ndarray:
    """Return gains that fit the long baselines, or ``gains`` if nothing is to be won by that."""
    sums = problem.sums
    if problem.free.sum() <= _CROWDED:
        return gains
    terms = np.array(sums.components.bounds[:-1])[problem.free]
    crowding = sums.gram.overlaps(terms).max(axis=1) / np.float32(len(terms))
    if not crowding[sums.counts.any(axis=1)].mean() > _CROWDED:
        return gains
    algorithm = functools.partial(_WeightedSage, weight=1 / np.maximum(crowding, 1))
    method = Method(station_by_station, 2, 0.0, {}, peel_prior=False)
    schedule = Schedule(algorithm, method, None, False, _is_near_limit)
    return iterate(problem, gains, schedule).gains


def _is_near_limit(costs: Sequence[float], tolerance: float) -> bool:
    """Extrapolate the last two falls. Stopping too soon costs only time."""
    if len(costs) < 4:
        return False
    earlier, latest = costs[-3] - costs[-2], costs[-2] - costs[-1]
    is_near = latest <= tolerance or latest**2 <= 2 * tolerance * (earlier - latest)
    return is_near or len(costs) > _MOST_SWEEPS


class _WeightedSage(Sage):
    """SAGE with a further ``weight`` (tile, lane) for each baseline, on sums without a base.

    The hidden data of a baseline do not depend on its weight, so G need not be copied.
    """

    def __init__(self, problem: Problem, method: Method, weight: np.ndarray) -> None:
        super().__init__(problem, method)
        self._weight, self._factor = weight, weight[:, None, None, None, :]
        self._own = [
            dataclasses.replace(own, values=own.values * self._factor) for own in self.sums.own
        ]

    def prepare(self, gains: np.ndarray) -> float:
        self.cost = float((self.e_step.prepare(gains) * self._weight).sum())
        return self.cost

    def maximise(self, k: int, hidden: np.ndarray, gains: np.ndarray) -> float:
        hidden *= self._factor
        falls = station_by_station(self.problem, k, hidden, gains, self._own[k])
        return sum(itertools.islice(falls, self.method.iterations))
