"""The gains from which a cell's sweeps begin."""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.solvers.problem import Problem, as_gains
from sagecal_cli.solvers.sums import Sums

# The user's gains are rescaled if their model's power is further than this from the data's.
_MOST_POWER_RATIO = 100.0


@dataclass(frozen=True, eq=False)
class Start:
    """What is known of a cell's gains beforehand.

    Attributes
    ----------
    initial : the user's gains: a number for the diagonal, or (ant, dir, 2, 2), or that for each
        part of the interval. NaN and zero matrices stand for unknown, and None fits the scale.
        Frozen directions keep these gains, or the identity. A station stays out of the fit if one
        of them has NaN where the station has data.
    previous : (ant, dir, 2, 2), the last good solution of a neighbouring cell. The ambiguity is
        fixed to follow it.
    """

    initial: float | np.ndarray | None = None
    previous: np.ndarray | None = None

    def given(self, sums: Sums) -> np.ndarray:
        """Return ``initial``, or else the identity, as complex128 (component, ant, 2, 2)."""
        direction, parts = sums.components.direction, sums.components.parts
        initial = 1.0 if self.initial is None else self.initial
        matrices = initial if np.ndim(initial) else initial * np.eye(2)
        shape = parts[-1, 1], sums.baselines.station_count, direction[-1] + 1, 2, 2
        return np.broadcast_to(matrices, shape)[parts[:, 0], :, direction].astype(complex)


def fitted_scale(problem: Problem) -> float:
    """Return the gain, in the units of the data, that gives the sky the power of the data.

    Powers are matched because a linear fit gives zero when the phases are far off.
    """
    strength = problem.strength[problem.free | problem.frozen].sum()
    if problem.mode.phase_only or not strength * problem.cost_before > 0:
        return 1.0
    return float(problem.cost_before / strength) ** 0.25


def starting_gains(
    problem: Problem, start: Start, jones: np.ndarray | None, *, rescale: bool = False
) -> np.ndarray:
    """Return the solver's gains: ``jones`` (component, ant, 2, 2) if usable, or the fitted scale.

    ``rescale`` corrects gains of the wrong order of magnitude, from which the first station to be
    solved would take up the whole difference.
    """
    given, padded = start.given(problem.sums), problem.sums.baselines.padded_count
    fresh = fitted_scale(problem) * np.eye(2)
    if jones is None:
        matrices = np.broadcast_to(fresh, given.shape)
    else:
        matrices = _usable(problem, jones, fresh, rescale)
    unit = problem.amplitude[:, None, None, None] * problem.valid[:, :, None, None]
    gains = problem.mode.nearest(as_gains(matrices * unit, padded), problem.amplitude)
    gains[~problem.free] = 0
    frozen = problem.frozen
    gains[frozen] = as_gains(np.nan_to_num(given[frozen]) * unit[frozen], padded)
    return gains


def _usable(problem: Problem, jones: np.ndarray, fresh: np.ndarray, rescale: bool) -> np.ndarray:
    """Replace unknown matrices, and singular ones, whose rank no update could raise."""
    size = np.square(np.abs(jones)).sum(axis=(2, 3)) / 2
    determinant = jones[..., 0, 0] * jones[..., 1, 1] - jones[..., 0, 1] * jones[..., 1, 0]
    known = (np.abs(determinant) > 1e-6 * size) & problem.valid
    if rescale and known[problem.free].any():
        ratio = (np.median(size[problem.free][known[problem.free]]) / fresh[0, 0] ** 2) ** 2
        if not 1 / _MOST_POWER_RATIO < ratio < _MOST_POWER_RATIO:
            jones = jones / ratio**0.25
    return np.where(known[:, :, None, None], jones, fresh)
