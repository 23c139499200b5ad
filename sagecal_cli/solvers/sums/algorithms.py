"""The paper's algorithms on sums: the E steps of SAGE and EM, their M step, peeling and "normal".

The paper is Yatawatta et al. (2009). Each algorithm is one sweep, which `iteration` repeats.
A *component* is one direction during one of its subintervals, and has one gain for each station.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sagecal_cli.kernels.sweep import sweep_components
from sagecal_cli.solvers.batch import has_converged
from sagecal_cli.solvers.sums.gram import NO_GAINS, allowed_by, model_of
from sagecal_cli.solvers.sums.marquardt import Marquardt
from sagecal_cli.solvers.sums.problem import CROWDED, Problem

_MOST_PEEL_ITERATIONS = 500
# Earlier models are taken from this many components at a time, so that each is formed once.
_MODELS_AT_ONCE = 8

#: The M step fits one component to its hidden data. Given the problem, the component's index, those
#: data (which it may overwrite) and all the gains, it improves that component's gains in place. It
#: iterates for as long as it is asked to, and yields the fall in cost of each iteration.
Step = Callable[[Problem, int, np.ndarray, np.ndarray], Iterator[float]]


def station_by_station(
    problem: Problem, k: int, hidden: np.ndarray, gains: np.ndarray
) -> Iterator[float]:
    """The M step that solves each station exactly with the others held, in order of their numbers.

    It alone heeds priors.
    """
    gram, own, unit = problem.sums.own[k], gains[k : k + 1], float(problem.amplitude[k])
    prior = problem.prior_equations[k] if problem.pulls else None
    while True:
        yield gram.solve_stations(hidden, own, problem.model, unit, prior)


def levenberg_marquardt(
    problem: Problem, k: int, hidden: np.ndarray, gains: np.ndarray, *, precision: float
) -> Iterator[float]:
    """The M step that moves all stations at once, by the paper's eq. 11."""
    gram, one = problem.sums.own[k], slice(k, k + 1)
    method = Marquardt(gram, problem.model, problem.amplitude[one], problem.free[one], precision)
    gram.subtract(model_of(gains[one]), hidden, hidden)
    while True:
        yield method.iterate(hidden, gains[one])


@dataclass(frozen=True)
class Method:
    """What the algorithms need beside the problem.

    Attributes
    ----------
    iterations : of each M step. None, for peeling only, means until it has converged.
    precision : of the linear solves in Levenberg-Marquardt.
    beta : EM's share of the noise, for the directions that the user named by index.
    peel_prior : whether peeling subtracts the components that it has not yet solved.
    may_relax : whether SAGE may shorten its M steps, where that converges sooner.
    """

    step: Step
    iterations: int | None
    precision: float
    beta: Mapping[int, float]
    peel_prior: bool
    may_relax: bool = False


class Algorithm:
    """Call `prepare` and then `sweep`, with the same gains and no other use of the sums between."""

    #: Whether a sweep depends only on the gains, so that sweeps can be extrapolated.
    extrapolates = True

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method, self.sums = problem, method, problem.sums
        self.cost = np.inf
        self._scratch: dict[int, np.ndarray] = {}

    def hidden(self, k: int) -> np.ndarray:
        """Return room for the hidden data of a component. Those with as many terms share it."""
        own = self.sums.own[k]
        if len(own.terms) not in self._scratch:
            self._scratch[len(own.terms)] = own.new_projection()
        return self._scratch[len(own.terms)]

    def prepare(self, gains: np.ndarray) -> float:
        """Return the cost of ``gains``."""
        self.cost = self.problem.cost(gains) + self.problem.penalty(gains)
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
    """Eq. 14: a component's hidden data are the data less the newest models of all others.

    `prepare` takes out the later models, and `sweep` the earlier: each needs half of G. The
    usual sweep is compiled, and gives each baseline a further ``weight`` (bundle, lane).
    """

    def __init__(self, problem: Problem, method: Method) -> None:
        super().__init__(problem, method)
        self.weight = np.ones(self.sums.energy.shape, np.float32)

    def sweep(self, gains: np.ndarray) -> float:
        gram, bounds = self.sums.gram, self.sums.components.bounds
        is_usual = self.method.step is station_by_station
        is_usual &= not (self.problem.pulls or len(self.sums.base))
        for first in range(0, len(gains), _MODELS_AT_ONCE):
            some, done = range(first, min(first + _MODELS_AT_ONCE, len(gains))), bounds[first]
            if done:
                ranges = done, bounds[some.stop], 0, done
                gram.subtract(self.sums.beyond_base(gains), gram.work, gram.work, ranges)
            if is_usual:
                self.cost -= self._compiled(some, gains)
                continue
            for k in some:
                if self.problem.free[k]:
                    self.cost -= self.maximise(k, self.expect(k, first, gains), gains)
        return self.cost

    def expect(self, k: int, first: int, gains: np.ndarray) -> np.ndarray:
        """Finish the E step with the models from component ``first`` on: return the hidden data."""
        gram, bounds, hidden = self.sums.gram, self.sums.components.bounds, self.hidden(k)
        ranges = bounds[k], bounds[k + 1], bounds[first], bounds[k]
        gram.subtract(self.sums.beyond_base(gains), gram.work, hidden, ranges)
        if len(self.sums.base):
            self.add_own_model(k, self.sums.base, hidden)
        return hidden

    def _compiled(self, some: range, gains: np.ndarray) -> float:
        """Do `expect` and `maximise` for some components, without coming back to Python."""
        layout, components, given, step, room = self._arguments
        span = some.start, some.stop
        return sweep_components(layout, components, span, given, gains, step, room)

    @functools.cached_property
    def _arguments(self) -> tuple[Any, ...]:
        """Where directions look alike, each in its turn takes up the errors of those after it.

        Those errors then go round and round, and shrink only slowly. One short step for each
        direction damps them, as under-relaxation does in the method of Gauss and Seidel.
        """
        problem, gram, bounds = self.problem, self.sums.gram, np.array(self.sums.components.bounds)
        iterations, length = self.method.iterations, 1.0
        if self.method.may_relax and problem.is_crowded:
            iterations, length = 1, (CROWDED / problem.crowding) ** (1 / 3)
        return (
            gram.layout,
            (bounds, problem.free, problem.amplitude),
            (gram.work, self.weight),
            (iterations, problem.model.form, allowed_by(problem.model, length=length)),
            gram.room(int(np.diff(bounds).max())),
        )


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


class JointFit(Algorithm):
    """Eq. 6, the paper's "normal" algorithm. A sweep is one iteration on all components."""

    extrapolates = False

    def __init__(self, problem: Problem, method: Method) -> None:
        super().__init__(problem, method)
        self._marquardt = Marquardt(
            self.sums.gram, problem.model, problem.amplitude, problem.free, method.precision
        )

    def sweep(self, gains: np.ndarray) -> float:
        self.cost -= self._marquardt.iterate(self.problem.residual(gains), gains)
        return self.cost


ALGORITHMS: dict[str, type[Algorithm]] = {
    "sage": Sage,
    "em": ExpectationMaximisation,
    "joint": JointFit,
    "peel": Peeling,
}
