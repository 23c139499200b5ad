"""Sets of baselines, and the problems that leave one set out.

A fit absorbs some of the faint sky on the baselines that it sees. That sky differs from one
baseline to the next, so a model fitted to the other baselines holds none of a set's own.
"""

import dataclasses

import numpy as np

from sagecal_cli.kernels.complex_lanes import zero_lanes
from sagecal_cli.solvers.problem import Problem
from sagecal_cli.solvers.sums import drop_baselines


def baseline_folds(number: np.ndarray, station_count: int, fold_count: int) -> np.ndarray:
    """Return the set, int32 (ant, ant), of each pair of the stations with these numbers.

    The pairs with one value of (p + q) mod n share no station, like a round of a tournament.
    Dealing out whole rounds takes the same share of baselines from every station. They are
    shuffled, since a regular deal can split the array into halves that no baseline joins.
    """
    round_count = station_count | 1
    # RandomState's stream is the same in every release of NumPy.
    dealt = np.random.RandomState(0).permutation(round_count) % fold_count
    return dealt[(number[:, None] + number) % round_count].astype(np.int32)


def without_baselines(problem: Problem, unwanted: np.ndarray) -> Problem:
    """Return a problem with sums of its own that lack the baselines in a mask (tile, lane)."""
    sums = problem.sums
    copy = dataclasses.replace(
        sums,
        gram=dataclasses.replace(sums.gram, values=copy_lanes(sums.gram.values)),
        projection=copy_lanes(sums.projection),
        energy=sums.energy.copy(),
        counts=sums.counts.copy(),
        root=None if sums.root is None else copy_lanes(sums.root),
    )
    return dataclasses.replace(
        problem, sums=drop_baselines(copy, unwanted), data_energy=problem.data_energy * ~unwanted
    )


def copy_lanes(values: np.ndarray) -> np.ndarray:
    copy = zero_lanes(*values.shape[:-2])
    copy[...] = values
    return copy
