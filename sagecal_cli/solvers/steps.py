"""The M step: fit one component to its hidden data. SAGE, EM and peeling share it."""

from collections.abc import Callable, Iterator

import numpy as np

from sagecal_cli.kernels.complex_lanes import zero_lanes
from sagecal_cli.kernels.stations import visit_stations
from sagecal_cli.solvers.gram import Gram, model_of
from sagecal_cli.solvers.marquardt import Marquardt
from sagecal_cli.solvers.problem import Problem

#: Given the problem, a component's index, its hidden data (which the step may overwrite) and all
#: the gains, a step improves that component's gains in place. It iterates for as long as it is
#: asked to, and yields the fall in cost of each iteration.
Step = Callable[[Problem, int, np.ndarray, np.ndarray], Iterator[float]]


def station_by_station(
    problem: Problem, k: int, hidden: np.ndarray, gains: np.ndarray, gram: Gram | None = None
) -> Iterator[float]:
    """Solve each station exactly with the others held, in the order of their numbers.

    ``gram`` stands in for the component's own block of G.
    """
    gram, mode, own = gram or problem.sums.own[k], problem.mode, gains[k : k + 1]
    amplitude = float(problem.amplitude[k]) if mode.phase_only else 0.0
    while True:
        yield gram.solve_stations(hidden, own, mode.form, amplitude)


def with_prior(
    problem: Problem, k: int, hidden: np.ndarray, gains: np.ndarray, *, prior: np.ndarray
) -> Iterator[float]:
    """As `station_by_station`, with ``prior[k]`` added to each station's equations."""
    gram, form = problem.sums.own[k], problem.mode.form
    arrays = gram.values, gram.baselines.tiles, gram.terms, hidden, gains[k : k + 1]
    equations = np.empty((1, gram.baselines.station_count, 3, 2, 2), complex)
    handed = zero_lanes(*prior.shape[1:-2])
    while True:
        handed[...] = prior[k]
        yield visit_stations(*arrays, form, 0.0, equations, handed)


def levenberg_marquardt(
    problem: Problem, k: int, hidden: np.ndarray, gains: np.ndarray, *, precision: float
) -> Iterator[float]:
    """Move all stations at once, by the paper's eq. 11."""
    gram, one = problem.sums.own[k], slice(k, k + 1)
    method = Marquardt(gram, problem.mode, problem.amplitude[one], problem.free[one], precision)
    gram.subtract(model_of(gains[one]), hidden, hidden)
    while True:
        yield method.iterate(hidden, gains[one])
