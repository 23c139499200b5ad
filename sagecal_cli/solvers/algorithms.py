"""The paper's four algorithms, each as one sweep that `iteration.iterate` repeats."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sagecal_cli.solvers.convergence import has_converged
from sagecal_cli.solvers.expectation import HiddenScratch, e_step
from sagecal_cli.solvers.gram import NO_GAINS, model_of
from sagecal_cli.solvers.marquardt import Marquardt
from sagecal_cli.solvers.problem import Problem
from sagecal_cli.solvers.steps import Step

_MOST_PEEL_ITERATIONS = 500


@dataclass(frozen=True)
class Method:
    """What the algorithms need beside the problem.

    Attributes
    ----------
    iterations : of each M step. None, for peeling only, means until it has converged.
    precision : of the linear solves in Levenberg-Marquardt.
    beta : EM's share of the noise, for the directions that the user named by index.
    peel_prior : whether peeling subtracts the components that it has not yet solved.
    """

    step: Step
    iterations: int | None
    precision: float
    beta: Mapping[int, float]
    peel_prior: bool


class Algorithm:
    """Call `prepare` and then `sweep`, with the same gains and no other use of the sums between."""

    #: Whether a sweep depends only on the gains, so that sweeps can be extrapolated.
    extrapolates = True

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method, self.sums = problem, method, problem.sums
        self.cost = np.inf
        self.hidden = HiddenScratch(problem)

    def prepare(self, gains: np.ndarray) -> float:
        """Return the cost of ``gains``."""
        self.cost = self.problem.cost(gains)
        return self.cost

    def sweep(self, gains: np.ndarray) -> float:
        """Improve ``gains`` in place, and return their cost."""
        raise NotImplementedError

    def add_own_model(self, k: int, gains: np.ndarray, hidden: np.ndarray) -> None:
        own = gains[k : k + 1]
        self.sums.own[k].subtract((-own, own, NO_GAINS, NO_GAINS), hidden, hidden)

    def maximise(self, k: int, hidden: np.ndarray, gains: np.ndarray) -> float:
        """Do the M step of one component, and return the fall in its cost."""
        falls = self.method.step(self.problem, k, hidden, gains)
        return sum(itertools.islice(falls, self.method.iterations))


class Sage(Algorithm):
    """Eq. 14: a component's hidden data are the data less the newest models of all others."""

    def __init__(self, problem: Problem, method: Method) -> None:
        super().__init__(problem, method)
        self.e_step = e_step(problem, self.hidden)

    def prepare(self, gains: np.ndarray) -> float:
        self.cost = float(self.e_step.prepare(gains).sum())
        return self.cost

    def sweep(self, gains: np.ndarray) -> float:
        for k, hidden in self.e_step.visit(gains):
            if len(self.sums.base):
                self.add_own_model(k, self.sums.base, hidden)
            self.cost -= self.maximise(k, hidden, gains)
        return self.cost


class ExpectationMaximisation(Algorithm):
    """Eq. 10: the hidden data of a component are its own model and a share β of the residual."""

    def sweep(self, gains: np.ndarray) -> float:
        bounds, beta = self.sums.components.bounds, noise_shares(self.problem, self.method.beta)
        residual = self.problem.residual(gains)
        for k in np.flatnonzero(self.problem.free).tolist():
            hidden = self.hidden(k)
            np.multiply(residual[:, bounds[k] : bounds[k + 1]], float(beta[k]), out=hidden)
            self.add_own_model(k, gains, hidden)
            self.maximise(k, hidden, gains)
        return self.prepare(gains)


def noise_shares(problem: Problem, given: Mapping[int, float]) -> np.ndarray:
    """Return β for each component. Over the free directions they add up to 1 (eq. 8).

    By default β goes as the inverse square root of a direction's flux. A direction moves by β of
    its error in a sweep, so a steeper law would all but hold the strongest one still.
    """
    direction = problem.sums.components.direction
    strength = np.bincount(direction, problem.strength * problem.free)
    named = np.array([given.get(index, 0.0) for index in range(len(strength))]) * (strength > 0)
    others = np.where((strength > 0) & (named == 0), strength, np.inf) ** -0.25
    beta = named + (1 - named.sum()) * others / others.sum() if others.any() else named
    return (beta / (beta.sum() or 1))[direction]


class Peeling(Algorithm):
    """Solve and subtract the components one by one, the strongest first.

    Turning the phases to a source and averaging is what b_k already is, with the source's
    structure and the weights taken into account. In a further sweep every other component has
    been solved, and is subtracted.
    """

    extrapolates = False

    def __init__(self, problem: Problem, method: Method) -> None:
        super().__init__(problem, method)
        self._subtracted = problem.frozen | method.peel_prior

    def sweep(self, gains: np.ndarray) -> float:
        sums, bounds = self.sums, self.sums.components.bounds
        known = gains * self._subtracted[:, None, None, None]
        for k in np.argsort(-self.problem.strength, kind="stable"):
            if not self.problem.free[k]:
                continue
            known[k] = 0
            hidden, ranges = self.hidden(k), (bounds[k], bounds[k + 1], 0, bounds[-1])
            sums.gram.subtract(sums.beyond_base(known), sums.projection, hidden, ranges)
            self.maximise(k, hidden, gains)
            known[k], self._subtracted[k] = gains[k], True
        return self.prepare(gains)

    def maximise(self, k: int, hidden: np.ndarray, gains: np.ndarray) -> float:
        if self.method.iterations is not None:
            return super().maximise(k, hidden, gains)
        # The noise is not known while other sources remain, so go to the precision of the sums.
        own = self.sums.own[k]
        scratch = own.new_projection()
        costs = [float(own.subtract_later(model_of(gains[k : k + 1]), hidden, scratch).sum())]
        falls = self.method.step(self.problem, k, hidden, gains)
        for fall in itertools.islice(falls, _MOST_PEEL_ITERATIONS):
            costs.append(costs[-1] - fall)
            if has_converged(costs, 1e-10 * abs(costs[-1])):
                break
        return costs[0] - costs[-1]


class Joint(Algorithm):
    """Eq. 6, the paper's "normal" algorithm. A sweep is one iteration on all components."""

    extrapolates = False

    def __init__(self, problem: Problem, method: Method) -> None:
        super().__init__(problem, method)
        self._marquardt = Marquardt(
            self.sums.gram, problem.mode, problem.amplitude, problem.free, method.precision
        )

    def sweep(self, gains: np.ndarray) -> float:
        self.cost -= self._marquardt.iterate(self.problem.residual(gains), gains)
        return self.cost


ALGORITHMS: dict[str, type[Algorithm]] = {
    "sage": Sage,
    "em": ExpectationMaximisation,
    "joint": Joint,
    "peel": Peeling,
}
