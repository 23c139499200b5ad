"""The way to a converged fit on sums: a good start, sweeps that are extrapolated, and a retry."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.model import SCALAR
from sagecal_cli.gains.start import Start, dominance, evened
from sagecal_cli.kernels import convergence as kernels
from sagecal_cli.kernels.runtime import stop_if_abandoned
from sagecal_cli.solvers.batch import Cell, has_converged
from sagecal_cli.solvers.sums.algorithms import (
    Algorithm,
    Method,
    Peeling,
    Sage,
    station_by_station,
)
from sagecal_cli.solvers.sums.build import rebase
from sagecal_cli.solvers.sums.problem import Problem, as_gains, as_matrices

# Each rebuilding of the sums gains about seven digits in the cost, and the data have fourteen.
_MOST_REBUILDS = 3
ANDERSON_DEPTH = 24
_MOMENTUM = 1.0
# A head start divides each weight by this power of the number of directions that look alike.
_HEAD_START_POWER = 1.25
_MOST_HEAD_START_SWEEPS = 24
_WINDOWS_AFTER_HEAD_START = 5
_SCALAR_SWEEPS = 4
# A station has run away if it carries this many times the model power of the others.
_RUNAWAY = 1e5


@dataclass(frozen=True)
class Schedule:
    """Which sweeps to make. ``sweeps`` is their number, or None to converge.

    ``exact`` forbids every short cut, because the user has given counts. ``is_done`` takes the
    costs so far and the tolerance. Extrapolation needs sweeps that are nearly linear, and so waits
    for the ``plain_sweeps``.
    """

    algorithm: Callable[[Problem, Method], Algorithm]
    method: Method
    sweeps: int | None
    exact: bool
    is_done: Callable[[Sequence[float], float], bool] = has_converged
    plain_sweeps: int = 3


@dataclass(frozen=True, eq=False)
class Fit:
    """Gains, their cost, and the cost after each sweep that led to them."""

    problem: Problem
    gains: np.ndarray
    cost: float
    history: tuple[float, ...]
    converged: bool
    restarted: bool = False

    @functools.cached_property
    def baseline_costs(self) -> np.ndarray:
        return self.problem.baseline_costs(self.gains)


def iterate(
    problem: Problem,
    gains: np.ndarray,
    schedule: Schedule,
    watch: Callable[[np.ndarray], None] | None = None,
) -> Fit:
    """Sweep from ``gains``, which are left as they are, using only the sums.

    ``watch`` is shown the gains after each sweep.
    """
    algorithm, gains = schedule.algorithm(problem, schedule.method), gains.copy()
    costs = [algorithm.prepare(gains)]
    if not problem.free.any():
        return Fit(problem, gains, costs[0], (), True)
    helped, accelerator = algorithm.extrapolates and not schedule.exact, None
    count = problem.sums.baselines.station_count
    while True:
        stop_if_abandoned()
        before = gains.copy()
        cost = algorithm.sweep(gains)
        costs.append(cost)
        if watch:
            watch(gains)
        sweeps, tolerance = len(costs) - 1, max(problem.tolerance(cost), problem.sums.resolution)
        done = sweeps == schedule.sweeps if schedule.sweeps else schedule.is_done(costs, tolerance)
        if not math.isfinite(cost) or sweeps == (schedule.sweeps or kernels.MOST_SWEEPS):
            break
        # Evening out is tried less and less often, since the array may really be uneven.
        may_run_away = helped and not problem.model.unit_modulus
        if may_run_away and (done or (sweeps > 1 and sweeps.bit_count() == 1)):
            jones, uneven = evened(as_matrices(gains, count), problem.power, problem.free)
            even = as_gains(jones, gains.shape[3])
            if uneven.any() and algorithm.prepare(even) < cost - tolerance:
                gains, accelerator = even, None
                continue
        if done:
            break
        if helped and sweeps >= schedule.plain_sweeps:
            accelerator = accelerator or Accelerator(_metric(problem, gains), gains.shape)
        proposals = accelerator.proposals(before, gains) if accelerator else ()
        gains = _first_better(algorithm, proposals, gains, cost)
    return Fit(problem, gains, cost, tuple(costs[1:]), done)


def _first_better(
    algorithm: Algorithm, proposals: Iterable[np.ndarray], gains: np.ndarray, cost: float
) -> np.ndarray:
    """Return the first proposal that does not raise the cost, or else ``gains``, prepared."""
    problem, free = algorithm.problem, algorithm.problem.free
    for proposal in proposals:
        if problem.model.is_restricted:
            proposal[free] = problem.nearest(proposal)[free]
        if algorithm.prepare(proposal) <= cost + problem.sums.resolution / 4:
            return proposal
    algorithm.prepare(gains)
    return gains


def _metric(problem: Problem, gains: np.ndarray) -> np.ndarray:
    """Return roughly the square root of the cost's curvature in each gain."""
    curvature = np.zeros((len(gains), 1, 1, gains.shape[3]))
    size = np.square(np.abs(gains), dtype=float).mean(axis=(1, 2, 3))
    curvature[:, 0, 0, : problem.power.shape[1]] = problem.power * size[:, None]
    return np.sqrt(curvature / (curvature.max() or 1))


def refine(fit: Fit, cell: Cell, schedule: Schedule) -> Fit:
    """Go on from the residual of the samples, where float32 sums cannot resolve the cost.

    With exact counts only the cost is corrected.
    """
    for _ in range(_MOST_REBUILDS):
        problem = fit.problem
        if not math.isfinite(fit.cost) or problem.sums.resolution <= problem.tolerance(fit.cost):
            break
        problem = dataclasses.replace(
            problem, sums=rebase(problem.sums, problem.sums.weighted(cell), fit.gains)
        )
        cost = problem.sums.total_energy
        history = (*fit.history[:-1], cost) if fit.history else ()
        fit = Fit(problem, fit.gains, cost, history, fit.converged)
        if schedule.sweeps is None and fit.converged:
            more = iterate(problem, fit.gains, schedule)
            fit = dataclasses.replace(more, history=history + more.history)
    return fit


class Accelerator:
    """Proposes gains that lie further along than the last sweep's.

    The first proposal is Anderson's: the mixture of recent sweeps whose changes cancel best. It
    heads for the nearest point where sweeps stand still, and near a saddle that is uphill. The
    second carries on in the direction of travel, which speeds up the escape.

    ``metric`` multiplies a change of the gains, so that each counts by its effect on the cost.
    """

    def __init__(self, metric: np.ndarray, shape: tuple[int, ...]) -> None:
        self._metric = np.broadcast_to(metric[..., None], (*shape, 2)).astype(np.float32).ravel()
        results, changes = np.empty((2, ANDERSON_DEPTH, len(self._metric)), np.float32)
        self._history = results, changes, np.empty((ANDERSON_DEPTH, ANDERSON_DEPTH))
        self._count = 0

    def proposals(self, before: np.ndarray, after: np.ndarray) -> Iterator[np.ndarray]:
        """Record a sweep, and yield new gains. Take the first that lowers the cost."""
        count, mixed = self._count, np.empty(after.shape, np.complex64)
        self._count += 1
        sweep = _reals(before), _reals(after)
        if kernels.mix_sweeps(self._history, count, sweep, self._metric, _reals(mixed)):
            yield mixed
        if count:
            last = self._history[0][(count - 1) % ANDERSON_DEPTH].view(np.complex64)
            yield after + _MOMENTUM * (after - last.reshape(after.shape))


def _reals(gains: np.ndarray) -> np.ndarray:
    return gains.reshape(-1).view(np.float32)


def head_start(problem: Problem, gains: np.ndarray) -> np.ndarray:
    """Return gains that fit the long baselines, or ``gains`` if nothing is to be won by that.

    On a short baseline every direction can make up for the error of another, so a sweep hardly
    moves the differences between them, which only the long baselines determine. Dividing each
    baseline's weight by the number of directions that look alike on it removes that slowness. That
    fit is a little noisier than the true one, but is right in what the true sweeps are slow at.
    """
    if problem.pulls or not problem.is_crowded:
        return gains
    method = Method(station_by_station, 2, 0.0, {}, peel_prior=False)
    schedule = Schedule(_WeightedSage, method, None, False, _is_near_limit)
    return iterate(problem, gains, schedule).gains


def _is_near_limit(costs: Sequence[float], tolerance: float) -> bool:
    """Extrapolate the last two falls. Stopping too soon costs only time."""
    if len(costs) < 4:
        return False
    earlier, latest = costs[-3] - costs[-2], costs[-2] - costs[-1]
    is_near = latest <= tolerance or latest**2 <= 2 * tolerance * (earlier - latest)
    return is_near or len(costs) > _MOST_HEAD_START_SWEEPS


class _WeightedSage(Sage):
    """SAGE with the weights of a head start, on sums without a base or a prior.

    The hidden data of a baseline do not depend on its weight, so G need not be copied.
    """

    def __init__(self, problem: Problem, method: Method) -> None:
        super().__init__(problem, method)
        assert not (problem.pulls or len(self.sums.base))
        self.weight = np.maximum(problem.alike, 1) ** np.float32(-_HEAD_START_POWER)

    def prepare(self, gains: np.ndarray) -> float:
        self.cost = float((self.problem.baseline_costs(gains) * self.weight).sum())
        return self.cost


def run(cell: Cell, schedule: Schedule, problem: Problem, gains: np.ndarray) -> Fit:
    """Follow the schedule from ``gains``, to a cost that can be trusted."""
    return refine(iterate(problem, gains, schedule), cell, schedule)


def best_fit(cell: Cell, schedule: Schedule, problem: Problem, start: Start) -> Fit:
    """Follow the schedule from a good start, and once more from another if it goes wrong.

    Exact counts are a request for what those counts give, so there only overflow is a fault.
    """
    fit = _first_attempt(cell, schedule, problem, start)
    if is_finite(fit) and (schedule.exact or not _is_suspect(fit)):
        return fit
    fresh = problem.starting_gains(start, fresh=True)
    if start.initial is None:
        fresh = _roughly(Peeling, 1, problem, fresh, schedule)
    again = run(cell, schedule, problem, fresh)
    if is_finite(fit) and not again.cost <= fit.cost + 2 * problem.tolerance(fit.cost):
        return fit
    return dataclasses.replace(again, restarted=True)


def _first_attempt(cell: Cell, schedule: Schedule, problem: Problem, start: Start) -> Fit:
    gains = first_gains(problem, start, schedule)
    if start.initial is not None or schedule.exact or schedule.sweeps:
        return run(cell, schedule, problem, gains)
    ahead = head_start(problem, gains)
    if ahead is not gains:  # The problem is slower than the few sweeps that remain would suggest.
        is_done = functools.partial(has_converged, windows=_WINDOWS_AFTER_HEAD_START)
        schedule = dataclasses.replace(schedule, is_done=is_done, plain_sweeps=1)
    return run(cell, schedule, problem, ahead)


def is_finite(fit: Fit) -> bool:
    return math.isfinite(fit.cost) and bool(np.isfinite(fit.gains).all())


def _is_suspect(fit: Fit) -> bool:
    problem = fit.problem
    uneven = dominance(as_matrices(fit.gains, problem.power.shape[1]), problem.power) * problem.free
    return bool(fit.cost > problem.cost_before or uneven.max() > _RUNAWAY)


def first_gains(problem: Problem, start: Start, schedule: Schedule) -> np.ndarray:
    """Start cold unless the user says otherwise.

    A neighbour's solution saves a few sweeps at best, and would pass on its faults.
    """
    if start.initial is not None:
        rescale = not schedule.exact and not schedule.method.peel_prior
        return problem.starting_gains(start, fresh=False, rescale=rescale)
    gains = problem.starting_gains(start, fresh=True)
    if schedule.exact or schedule.sweeps or not problem.polarised:
        return gains
    # While the phases are far off, full matrices pick up an arbitrary common rotation. Only the
    # polarised flux pulls that back, and slowly. So find the phases with scalar gains.
    scalar = dataclasses.replace(problem, model=dataclasses.replace(problem.model, form=SCALAR))
    return _roughly(Sage, _SCALAR_SWEEPS, scalar, gains, schedule)


def _roughly(
    algorithm: type[Algorithm], sweeps: int, problem: Problem, gains: np.ndarray, like: Schedule
) -> np.ndarray:
    method = dataclasses.replace(
        like.method, step=station_by_station, iterations=2, peel_prior=False, may_relax=False
    )
    return iterate(problem, gains, Schedule(algorithm, method, sweeps, exact=True)).gains
