"""Levenberg-Marquardt on sums, for one component or for all: the paper's eq. 6 and 11.

    (A + λ diag A) δ = g

A is the Gauss-Newton matrix of the real and imaginary parts of the gains, and g is minus half
the gradient. A is never stored. Its product with δ is the derivative of the model,
δ_p σ J_q^H + J_p σ δ_q^H, multiplied by G and summed back to the stations. So conjugate gradients
solve the system, in the memory of a few projections, with each station's own block of A as the
preconditioner.
"""

import numpy as np

from sagecal_cli.gains.model import GainModel
from sagecal_cli.kernels.sweep import EQUATIONS, GRADIENT
from sagecal_cli.solvers.batch import ROUNDING
from sagecal_cli.solvers.sums.gram import NO_DATA, Gram
from sagecal_cli.solvers.sums.problem import nearest_gains

FIRST_DAMPING = 1e-3
# A is singular along the ambiguity, and is known only to float32.
_LEAST_DAMPING = 1e-6
_MOST_TRIALS = 24
_MOST_CG_STEPS = 300


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """The real inner product. BLAS is avoided because its sums depend on its threads."""
    return float((first.conj() * second).real.sum(dtype=np.float64))


class NormalEquations:
    """g and A at some gains, restricted to the free components and to the form of the gains."""

    def __init__(
        self,
        gram: Gram,
        residual: np.ndarray,
        gains: np.ndarray,
        model: GainModel,
        free: np.ndarray,
    ) -> None:
        self._gram, self._gains, self._model = gram, gains, model
        self._free = free[:, None, None, None]
        self._scratch = gram.new_projection()
        equations = self._stations_last(gram.equations(residual, gains, EQUATIONS))
        self.gradient = self._allowed(equations[:, 0])
        self._blocks = equations[:, 1:]
        self.diagonal = np.einsum("kiaap->kiap", self._blocks).real
        self._rounding = ROUNDING * _dot(gains, self.diagonal * gains * self._free)

    def times(self, step: np.ndarray) -> np.ndarray:
        """Return A δ."""
        gram, gains, minus = self._gram, self._gains, np.negative(step, dtype=np.complex64)
        gram.subtract((minus, gains, gains, minus), NO_DATA, self._scratch)
        equations = gram.equations(self._scratch, gains, GRADIENT)
        return self._stations_last(equations[:, :, :1])[:, 0]

    def solve(self, damping: float, precision: float) -> np.ndarray:
        """Return δ, once the preconditioned residual has shrunk by the factor ``precision``.

        It stops sooner if what is left to find would be lost in the rounding of the gains.
        """
        ridge, inverse = damping * self.diagonal, self._inverse_blocks(damping)
        step, rest = np.zeros_like(self.gradient), self.gradient.copy()
        search, size, goal = step, np.inf, None
        for _ in range(_MOST_CG_STEPS):
            scaled = self._allowed(rest[:, :, :1] * inverse[0] + rest[:, :, 1:] * inverse[1])
            last_size, size = size, _dot(rest, scaled)
            goal = max(precision**2 * size, self._rounding) if goal is None else goal
            if not size > goal:
                break
            search = scaled + size / last_size * search
            image = self._allowed(self.times(search) + ridge * search)
            curvature = _dot(search, image)
            if not curvature > 0:
                break
            step = step + size / curvature * search
            rest -= size / curvature * image
        return step

    def _inverse_blocks(self, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the two rows of the inverse of each damped D_i; zeros without data."""
        damped = (1 + damping) * self.diagonal
        damped = damped + 1e-9 * damped.sum(axis=2, keepdims=True)
        xx, yy, xy = damped[:, :, 0], damped[:, :, 1], self._blocks[:, :, 0, 1]
        determinant = xx * yy - np.abs(xy) ** 2
        factor = 1 / np.where(determinant > 0, determinant, np.inf)[:, :, None]
        return np.stack([yy, -xy], axis=2) * factor, np.stack([-xy.conj(), xx], axis=2) * factor

    def _allowed(self, step: np.ndarray) -> np.ndarray:
        along = self._model.tangent(step.transpose(0, 3, 1, 2), self._gains.transpose(0, 3, 1, 2))
        return np.ascontiguousarray(along.transpose(0, 2, 3, 1)) * self._free

    def _stations_last(self, equations: np.ndarray) -> np.ndarray:
        count, stations, kinds = equations.shape[:3]
        padded = np.zeros((count, kinds, 2, 2, self._gains.shape[3]), complex)
        padded[..., :stations] = equations.transpose(0, 2, 3, 4, 1)
        return padded


class Marquardt:
    """Iterations that carry λ from one to the next, adjusted by Nielsen's rule.

    ``amplitude`` and ``free`` are (component,), and ``precision`` is that of each linear solve.
    """

    def __init__(
        self,
        gram: Gram,
        model: GainModel,
        amplitude: np.ndarray,
        free: np.ndarray,
        precision: float,
    ) -> None:
        self._gram, self._model, self._amplitude = gram, model, amplitude
        self._free, self._precision = free, precision
        self._damping = FIRST_DAMPING

    def iterate(self, residual: np.ndarray, gains: np.ndarray) -> float:
        """Take one step, raising λ until the cost falls, and return the fall.

        ``gains``, and ``residual``, the projection of the data less their model, are updated.
        """
        system = NormalEquations(self._gram, residual, gains, self._model, self._free)
        scratch, damping, growth = self._gram.new_projection(), self._damping, 2.0
        for _ in range(_MOST_TRIALS):
            step = system.solve(damping, self._precision)
            trial = nearest_gains(self._model, gains + step, self._amplitude)
            trial[~self._free] = gains[~self._free]
            change = trial - gains
            if not change.any():
                break
            difference = (change, trial, gains, change)
            fall = -float(self._gram.subtract_later(difference, residual, scratch).sum())
            if fall > 0:
                expected = _dot(step, system.gradient + damping * system.diagonal * step)
                ratio = min(fall / expected, 1) if expected > 0 else 1
                # A λ far above 1 only gets tiny gains up to size, and would stall the next steps.
                shrink = max(1 / 3, 1 - (2 * ratio - 1) ** 3)
                self._damping = max(min(damping, 1) * shrink, _LEAST_DAMPING)
                self._gram.subtract(difference, residual, residual)
                gains[:] = trial
                return fall
            damping, growth = damping * growth, 2 * growth
        return 0.0
