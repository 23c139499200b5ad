"""Tie the gains of sub-bands to a polynomial in frequency, by ADMM (Yatawatta 2015).

The problem is to minimise Σ_f cost_f(J_f) subject to J_f = B_f Z, where B_f holds the basis
polynomials at frequency f. With the scaled multipliers U_f, an iteration is

    J_f ← argmin cost_f(J) + ρ/2 |J − (B_f Z − U_f)|²        in each `sums.sub_band`
    Z   ← the weighted least-squares polynomial through J_f + U_f
    U_f ← U_f + J_f − B_f Z

The penalty ρ/2 is a share, one for each component, of the curvature of the sub-band's own cost
in that station's gains. So it follows fluxes, weights and units, and a station without data in
a sub-band has no say there. It sets the speed of the iteration, and not its limit.

One sub-band full of interference would spoil all the others. So a robust consensus multiplies the
cost of a sub-band that is much noisier than the median by a trust below 1, as weights that
followed its noise would. Its own step stays the same, since the penalty scales with the cost.

With a `spatial` prior, Z is instead the least of that sum of squares plus the prior.

A *loose* consensus ends with one more fit of each sub-band, in which B_f Z is only a prior. The
multipliers show how hard the data pull away from it, and so how wide that prior should be.

Gains are (sub-band, component, station, 2, 2), in the units of the data.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from sagecal_cli.gains.ambiguity import Alignment
from sagecal_cli.solvers.batch import has_converged
from sagecal_cli.solvers.spatial import SpatialPrior, turned_alike
from sagecal_cli.solvers.sums.validation import WHOLE, Trial, run_trials

MOST_ITERATIONS = 500
# The share of the curvature that converges soonest, and the range beyond which ADMM stalls.
_SHARE = 0.3
_SHARE_RANGE = (0.03, 3.0)
_MOST_MOMENTUM = 0.9
_PATIENCE = 64
# A sub-band keeps its full say while its variance is within this factor of the median.
_MOST_VARIANCE = 2.0


@dataclass(frozen=True, eq=False)
class LocalSolution:
    """A sub-band's own solution. Costs are in the units of the data.

    Attributes
    ----------
    curvature : (component, station); the rise in cost per |δJ|², and 0 for what is not solved.
    direction : (component,)
    noise_per_matrix : by how much one free Jones matrix lowers the cost of pure residual.
    flux : the flux to give each probe in this sub-band, or 0.
    """

    freq_hz: float
    jones: np.ndarray
    curvature: np.ndarray
    alignment: Alignment
    direction: np.ndarray
    cost: float
    tolerance: float
    noise_per_matrix: float
    flux: float


@dataclass(frozen=True, eq=False)
class AdmmTarget:
    """B_f Z and B_f Z − U_f for one sub-band, and each component's share of the curvature."""

    trial: Trial
    jones: np.ndarray
    target: np.ndarray
    share: np.ndarray


@dataclass(frozen=True, eq=False)
class AdmmUpdate:
    """J_f, and the cost of B_f Z."""

    jones: np.ndarray
    cost: float


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Z, (term, component, station, 2, 2), for the functions of `_basis`."""

    coefficients: np.ndarray
    span_hz: tuple[float, float]
    inverses: int
    iterations: int
    converged: bool

    def at(self, freq_hz: float) -> np.ndarray:
        basis = _basis(np.array([freq_hz]), self.span_hz, len(self.coefficients), self.inverses)
        return np.einsum("n,nkpab->kpab", basis[0], self.coefficients)


@dataclass(frozen=True, eq=False)
class Agreement:
    """``misfit`` is the rise in cost that the tie causes, over what smooth gains would give.

    Up to 2 the tie lowers the error of the model. It is None if there was nothing to tie.

    ``slack`` (component,) is given if the gains may leave the polynomial. It is the rise in cost
    that a true Jones matrix's distance from the polynomial causes, beyond that of the noise.
    """

    polynomials: dict[Trial, Polynomial]
    misfit: float | None
    slack: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class _State:
    """``point`` is B Z + U. The polynomial through it is Z, so it holds the whole iterate."""

    point: np.ndarray
    cost: float = math.nan
    iterations: int = 0
    converged: bool = False


#: Hands each sub-band its target, and returns their updates in the same order.
Exchange = Callable[[Sequence[AdmmTarget]], Sequence[AdmmUpdate]]


class Consensus:
    """The sub-bands of one interval. ``solutions`` ascend in frequency.

    ``penalty`` is (dir,): the ρ of an average station, or NaN to set it. The attribute of that
    name holds what is used, and ``trust`` (sub-band,) the factor on each cost. Of the terms,
    ``inverses`` are inverse powers of the frequency.
    """

    def __init__(
        self,
        solutions: Sequence[LocalSolution],
        term_count: int,
        penalty: np.ndarray,
        exchange: Exchange,
        *,
        robust: bool,
        inverses: int = 0,
    ) -> None:
        self._solutions, self._exchange, self._inverses = solutions, exchange, inverses
        self.trust = _trust(solutions) if robust else np.ones(len(solutions))
        freq_hz = np.array([solution.freq_hz for solution in solutions])
        self._span_hz = float(freq_hz[0]), float(freq_hz[-1])
        self._basis = _basis(freq_hz, self._span_hz, term_count, inverses)
        self._curvature = np.stack([o.curvature for o in solutions]) * self.trust[:, None, None]
        # Where a station has fewer sub-bands than terms, the polynomial passes through them all.
        root = np.sqrt(self._curvature.transpose(1, 2, 0))
        inverse = np.linalg.pinv(root[..., None] * self._basis, 1e-10)
        self._fitting = inverse * root[:, :, None]
        self._tolerance = self._total([solution.tolerance for solution in solutions])
        self._own_cost = self._total([solution.cost for solution in solutions])
        direction = solutions[0].direction
        total = np.bincount(direction, self._curvature.sum(axis=(0, 2)))
        mean = total / np.bincount(direction, (self._curvature > 0).sum(axis=(0, 2))).clip(1)
        asked = np.nan_to_num(penalty / np.where(mean > 0, 2 * mean, np.nan), nan=_SHARE)
        share = asked.clip(*_SHARE_RANGE)
        self.penalty, self.penalty_was_limited = 2 * share * mean, bool((share != asked).any())
        self._share = share[direction]
        self._prior: SpatialPrior | None = None

    def agree(
        self, fold_count: int, modes: np.ndarray | None = None, is_loose: bool = False
    ) -> Agreement:
        """Solve every trial. ``modes`` (dir, mode) are those of a `spatial` prior."""
        self._prior = None
        whole = self._iterate(WHOLE, _State(self._evaluated(self._fitted(self._aligned()))))
        misfit = self._misfit(whole.cost)
        slack = self._slack(whole.point) if is_loose and misfit is not None else None
        if modes is not None and math.isfinite(whole.cost):
            whole = self._with_spatial_prior(whole, modes[self._solutions[0].direction])
        polynomials: dict[Trial, Polynomial] = {}

        def keep(trial: Trial, state: _State) -> None:
            fitted = self._with_prior(self._fitted(state.point))[0]
            polynomials[trial] = Polynomial(
                fitted, self._span_hz, self._inverses, state.iterations, state.converged
            )

        keep(WHOLE, whole)
        # All sub-bands must see one sky.
        fluxes = [solution.flux for solution in self._solutions if solution.flux]
        run_trials(fold_count, float(np.median(fluxes or [0])), whole, self._iterate, keep)
        return Agreement(polynomials, misfit, slack)

    def _with_spatial_prior(self, free: _State, modes: np.ndarray) -> _State:
        """Learn the prior from the consensus without it, and go on from there."""
        tied, alignment = self._evaluated(self._fitted(free.point)), self._solutions[0].alignment
        point = np.ascontiguousarray(turned_alike(tied, self._curvature, modes, alignment))
        curvature = np.einsum("fkp,ft,fs->kpts", self._curvature, self._basis, self._basis)
        noise = float(np.median([solution.noise_per_matrix for solution in self._solutions]))
        if not noise > 0:
            return free
        self._prior = SpatialPrior.learned(
            modes, self._fitted(point), curvature, self._share, noise
        )
        state = self._iterate(WHOLE, _State(point))
        return dataclasses.replace(state, iterations=free.iterations + state.iterations)

    def _with_prior(self, coefficients: np.ndarray) -> tuple[np.ndarray, float]:
        return self._prior.fitted(coefficients) if self._prior else (coefficients, 0.0)

    def _total(self, costs: Sequence[float] | np.ndarray) -> float:
        return float((self.trust * costs).sum())

    def _aligned(self) -> np.ndarray:
        """Turn each sub-band's gains towards those before it, outward from the middle.

        The guide is a running mean, which carries over dead stations and a bad sub-band.
        """
        jones = np.stack([solution.jones for solution in self._solutions])
        middle, trust = len(jones) // 2, self.trust[:, None, None, None, None]
        for order in (range(middle, len(jones)), range(middle - 1, -1, -1)):
            done = slice(middle, middle + 3 * (order.step < 0))
            guide = (trust[done] * jones[done]).sum(axis=0)
            for f in order:
                turned = self._solutions[f].alignment.turned(jones[f], guide, self._curvature[f])
                jones[f] = np.where(guide.any(axis=(1, 2, 3), keepdims=True), turned, jones[f])
                guide += trust[f] * (jones[f] - guide) / 2
        return jones

    def _fitted(self, jones: np.ndarray) -> np.ndarray:
        by_station = jones.reshape(*jones.shape[:3], 4).view(float).transpose(1, 2, 0, 3)
        reals = np.ascontiguousarray((self._fitting @ by_station).transpose(2, 0, 1, 3))
        return reals.view(complex).reshape(-1, *jones.shape[1:])

    def _evaluated(self, coefficients: np.ndarray) -> np.ndarray:
        # einsum, unlike BLAS, adds in an order that does not depend on the number of threads.
        return np.einsum("fn,nkpab->fkpab", self._basis, coefficients.view(float)).view(complex)

    def _iterate(self, trial: Trial, start: _State) -> _State:
        """Run ADMM, with Nesterov's momentum while the cost falls. Return its best point."""
        point = last = best = start.point
        least: list[float] = []
        falls, last_cost = -1, math.inf
        while True:
            apart, cost = self._step(trial, point)
            if not math.isfinite(cost):
                return _State(best, min(least, default=cost), len(least) + 1, converged=False)
            best = point if not least or cost <= least[-1] else best
            least.append(min([cost, *least[-1:]]))
            done = self._has_converged(least, apart)
            if done or len(least) == MOST_ITERATIONS:
                return _State(best, least[-1], len(least), done)
            falls, last_cost = falls + 1 if cost <= last_cost else 0, cost
            stepped, momentum = point + apart, min(falls / (falls + 3), _MOST_MOMENTUM)
            point, last = stepped + momentum * (stepped - last), stepped

    def _has_converged(self, least: list[float], apart: np.ndarray) -> bool:
        """The cost can pause while the multipliers build up, so at first J must be near B Z too."""
        # What a stiff polynomial leaves in the residual counts as noise.
        tolerance = self._tolerance * max(least[-1] / (self._own_cost + self._tolerance), 1)
        reals = apart.view(float)
        distance = np.einsum("fkpab,fkpab,fkp->", reals, reals, self._curvature)
        if distance > tolerance and len(least) < _PATIENCE:
            return False
        # A large penalty takes short steps, which would pass for convergence.
        return has_converged(least, tolerance * min(_SHARE / self._share.max(), 1))

    def _step(self, trial: Trial, point: np.ndarray) -> tuple[np.ndarray, float]:
        """Return J − B Z, which is what an iteration adds to the point, and the cost of B Z."""
        coefficients, prior_cost = self._with_prior(self._fitted(point))
        tied = self._evaluated(coefficients)
        pairs = zip(tied.astype(np.complex64), (2 * tied - point).astype(np.complex64), strict=True)
        updates = self._exchange([AdmmTarget(trial, *pair, self._share) for pair in pairs])
        apart = np.stack([update.jones for update in updates]) - tied
        apart *= (self._curvature > 0)[..., None, None]
        return apart, self._total([update.cost for update in updates]) + prior_cost

    def _removed(self) -> np.ndarray:
        """Return (sub-band, component): how many Jones matrices are no longer free, in effect."""
        leverage = np.einsum("fn,kpnf->fkp", self._basis, self._fitting)
        return np.asarray(((self._curvature > 0) - leverage).sum(axis=2))

    def _misfit(self, cost: float) -> float | None:
        removed = self._removed().sum(axis=1)
        if removed.sum() < 0.5 or not math.isfinite(cost):
            return None
        expected = self._total(
            removed * [solution.noise_per_matrix for solution in self._solutions]
        )
        rise = cost - self._own_cost
        return max(float(rise / (expected + self._tolerance)), 0.0)

    def _slack(self, point: np.ndarray) -> np.ndarray:
        """Were a gain let go, it would move by its share of the multiplier U = point − B Z."""
        reals = (point - self._evaluated(self._fitted(point))).view(float)
        fall = self._share**2 * np.einsum("fkpab,fkpab,fkp->k", reals, reals, self._curvature)
        removed = self._removed() * self.trust[:, None]
        noise = np.array([solution.noise_per_matrix for solution in self._solutions]) @ removed
        return np.asarray((fall - noise).clip(0) / removed.sum(axis=0).clip(0.5))


def _trust(solutions: Sequence[LocalSolution]) -> np.ndarray:
    variance = np.array([solution.noise_per_matrix for solution in solutions])
    limit = _MOST_VARIANCE * np.sort(variance)[(len(variance) - 1) // 2]
    return np.divide(limit, variance, out=np.ones(len(solutions)), where=variance > limit)


def _basis(
    freq_hz: np.ndarray, span_hz: tuple[float, float], term_count: int, inverses: int
) -> np.ndarray:
    """Return (sub-band, term), spanning the powers of ν from −``inverses`` upwards.

    Legendre polynomials over the lowest power keep the fit well conditioned in a narrow band.
    """
    low, high = span_hz
    basis = legvander((2 * freq_hz - low - high) / (high - low or 1), term_count - 1)
    return np.asarray(basis * (low / freq_hz[:, None]) ** inverses) if inverses else basis
