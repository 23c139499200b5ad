"""SAGE's E step, in two ways: on the sums, or on the samples where they are few."""

import functools
from collections.abc import Iterator

import numpy as np

from sagecal_cli.kernels.complex_lanes import zero_lanes
from sagecal_cli.kernels.runtime import in_parallel
from sagecal_cli.kernels.samples import exchange_models, sum_models
from sagecal_cli.solvers.problem import Problem

# Earlier models are taken from this many components at a time, so that each is formed once.
_BLOCK = 8
# Samples of one term in one thread's share of work.
_GRAIN = 20_000


class HiddenScratch:
    """Returns room for the hidden data of a component. Those with as many terms share it."""

    def __init__(self, problem: Problem) -> None:
        self._sums = problem.sums
        self._arrays: dict[int, np.ndarray] = {}

    def __call__(self, k: int) -> np.ndarray:
        own = self._sums.own[k]
        if len(own.terms) not in self._arrays:
            self._arrays[len(own.terms)] = own.new_projection()
        return self._arrays[len(own.terms)]


class OnSums:
    """`prepare` takes out the later models, and `visit` the earlier: each needs half of G."""

    def __init__(self, problem: Problem, scratch: HiddenScratch) -> None:
        self._problem, self._sums, self._scratch = problem, problem.sums, scratch

    def prepare(self, gains: np.ndarray) -> np.ndarray:
        """Get ready for `visit`, and return the cost of each baseline."""
        return self._problem.baseline_costs(gains)

    def visit(self, gains: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each free component, and the projection less the newest models of all others.

        The caller may change that component's gains in place.
        """
        gram, bounds = self._sums.gram, self._sums.components.bounds
        models = self._sums.beyond_base(gains)
        for block in range(0, len(gains), _BLOCK):
            stop, done = min(block + _BLOCK, len(gains)), bounds[block]
            if done:
                gram.subtract(models, gram.work, gram.work, (done, bounds[stop], 0, done))
            for k in range(block, stop):
                if self._problem.free[k]:
                    hidden, ranges = self._scratch(k), (bounds[k], bounds[k + 1], done, bounds[k])
                    gram.subtract(models, gram.work, hidden, ranges)
                    yield k, hidden


class OnSamples:
    """As `OnSums`. It keeps the sum of all models, and takes out one at a time."""

    def __init__(self, problem: Problem, scratch: HiddenScratch, root: np.ndarray) -> None:
        self._problem, self._sums, self._scratch = problem, problem.sums, scratch
        self._arrays = root, self._sums.baselines.tiles, self._sums.components.terms
        self._total = zero_lanes(*root.shape[1:3], 4)
        self._grain = _GRAIN // (root.shape[2] + 2)

    def prepare(self, gains: np.ndarray) -> np.ndarray:
        sums, change = self._sums, zero_lanes(len(self._total))
        arrays = *self._arrays, sums.beyond_base(gains), sums.projection, self._total
        work = functools.partial(sum_models, *arrays, change)
        in_parallel(work, len(change), self._grain // len(sums.components.terms) + 1)
        return sums.energy + change[:, 0]

    def visit(self, gains: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        bounds, last = self._sums.components.bounds, (0, 0)
        arrays = *self._arrays, self._sums.beyond_base(gains), self._sums.projection, self._total
        for k in np.flatnonzero(self._problem.free).tolist():
            hidden, own = self._scratch(k), (bounds[k], bounds[k + 1])
            work = functools.partial(exchange_models, *arrays, hidden, own + last)
            in_parallel(work, len(hidden), self._grain // 3 + 1)
            yield k, hidden
            last = own


def e_step(problem: Problem, scratch: HiddenScratch) -> OnSums | OnSamples:
    root = problem.sums.root
    return OnSums(problem, scratch) if root is None else OnSamples(problem, scratch, root)
