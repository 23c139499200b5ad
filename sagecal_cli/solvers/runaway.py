"""Gains in which one station has grown while the others shrank.

Such gains fit that station's baselines and give up the rest. Station-by-station updates fall
into this when a direction starts at the wrong scale, as a bright source far out in the beam
does, and they leave it so slowly that it passes for convergence.
"""

import numpy as np

from sagecal_cli.solvers.problem import Problem

# Above this dominance it is worth an evaluation of the cost to try evening the stations out.
_UNEVEN = 100.0


def dominance(problem: Problem, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each component's station with most model power, and that over the median station's.

    The ratio is 1 for components that are not free.
    """
    count = problem.power.shape[1]
    size = np.square(np.abs(gains[..., :count]), dtype=float).sum(axis=(1, 2))
    share, rows = size * problem.power, np.arange(len(gains))
    ranked = np.sort(share, axis=1)
    median = ranked[rows, -1 - (problem.power > 0).sum(axis=1) // 2]
    return share.argmax(axis=1), np.where(problem.free & (median > 0), ranked[:, -1] / median, 1)


def evened(problem: Problem, gains: np.ndarray) -> np.ndarray | None:
    """Return gains with no dominant station and the same model on its baselines, if it has one."""
    station, ratio = dominance(problem, gains)
    uneven = np.flatnonzero(ratio > _UNEVEN)
    if problem.mode.phase_only or not len(uneven):
        return None
    factor = np.ones((len(gains), 1, 1, gains.shape[3]), np.float32)
    factor[uneven] = ratio[uneven, None, None, None] ** 0.25
    factor[uneven, 0, 0, station[uneven]] = ratio[uneven] ** -0.25
    return gains * factor
