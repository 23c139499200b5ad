"""The gains from which sweeps begin, and from which they begin again if one station runs away.

Matrices are (..., component, ant, 2, 2). A component is one direction in one of its subintervals.
"""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.kernels.convergence import find_leaders

# The user's gains are rescaled if their model's power is further than this from the data's.
_MOST_POWER_RATIO = 100.0
# Above this dominance it is worth an evaluation of the cost to try evening the stations out.
_UNEVEN = 100.0
_EYE = np.eye(2)


@dataclass(frozen=True, eq=False)
class Start:
    """What is known of some cells' gains beforehand.

    Attributes
    ----------
    initial : the user's gains: a number for the diagonal, or matrices that broadcast to (cell,
        part, ant, dir, 2, 2). NaN and zero matrices stand for unknown, and None fits the scale.
        Frozen directions keep these gains, or the identity. A station stays out of the fit if one
        of them has NaN where the station has data.
    consensus : the target and the share of `priors.consensus`, in an iteration of ADMM.
    """

    initial: float | np.ndarray | None = None
    consensus: tuple[np.ndarray, np.ndarray] | None = None

    def of_cells(self, which: slice | np.ndarray) -> "Start":
        """Return what is known of some of the cells."""
        initial = self.initial
        return (
            Start(initial[which]) if isinstance(initial, np.ndarray) and initial.ndim == 6 else self
        )

    def given(self, shape: tuple[int, int, int, int]) -> np.ndarray:
        """Return ``initial``, or else the identity, for a shape (cell, part, ant, dir)."""
        initial = 1.0 if self.initial is None else self.initial
        return np.broadcast_to(initial if np.ndim(initial) else initial * _EYE, (*shape, 2, 2))


def fitted_scale(data_power: np.ndarray | float, sky_power: np.ndarray | float) -> np.ndarray:
    """Return the gain that gives the sky the power of the data, or 1 if either has none.

    Powers are matched because a linear fit gives zero when the phases are far off.
    """
    return (
        np.where(np.multiply(data_power, sky_power) > 0, np.divide(data_power, sky_power), 1)
        ** 0.25
    )


def usable_start(
    jones: np.ndarray, scale: np.ndarray, solved: np.ndarray, rescale: bool
) -> np.ndarray:
    """Return the user's gains, with ``scale`` (...) on the diagonal where they cannot serve.

    Those are unknown matrices, and singular ones, whose rank no update could raise. ``solved`` is
    bool (..., component, ant). ``rescale`` corrects gains of the wrong order of magnitude, from
    which the first station to be solved would take up the whole difference.
    """
    size = np.square(np.abs(jones)).sum(axis=(-2, -1)) / 2
    determinant = jones[..., 0, 0] * jones[..., 1, 1] - jones[..., 0, 1] * jones[..., 1, 0]
    known = (np.abs(determinant) > 1e-6 * size) & solved
    if rescale:
        ordered = np.sort(np.where(known, size, np.inf).reshape(*scale.shape, -1))
        middle = known.sum(axis=(-2, -1))[..., None] // 2
        ratio = (np.take_along_axis(ordered, middle, -1)[..., 0] / scale**2) ** 2
        is_near = (ratio > 1 / _MOST_POWER_RATIO) & (ratio < _MOST_POWER_RATIO)
        jones = jones / np.where(is_near, 1, ratio**0.25)[..., None, None, None, None]
    return np.where(known[..., None, None], jones, scale[..., None, None, None, None] * _EYE)


def dominance(jones: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return, for each component, by how much one station's model power exceeds the others'.

    ``power`` (..., component, ant) is that of each station's model at unit gains.
    """
    return _leader(jones, power)[1]


def evened(jones: np.ndarray, power: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return gains in which no station dominates a ``free`` component, and which have changed.

    Gains in which one station has grown while the others shrank, in one polarisation or both, fit
    that station's baselines and give up the rest. Station-by-station updates fall into this when a
    direction starts at the wrong scale, as a bright source far out in the beam does, and they leave
    it so slowly that it passes for convergence.

    The model of the station's baselines stays the same under J → J T⁻¹ for it and J → J T for the
    others. With B its J^H J and A the others' mean, a Hermitian T with T² A T² = B evens them.
    """
    station, ratio, (own, others) = _leader(jones, power)
    uneven, result = (ratio > _UNEVEN) & free, jones
    if uneven.any():
        result = jones.copy("K")
        root, inverse = _power(others[uneven], 0.5), _power(others[uneven], -0.5)
        square = inverse @ _power(root @ own[uneven] @ root, 0.5) @ inverse
        leaders = (*np.nonzero(uneven), station[uneven])
        result[uneven] = jones[uneven] @ _power(square, 0.5)[:, None]
        result[leaders] = jones[leaders] @ _power(square, -0.5)
    return result, uneven


def _leader(jones: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each component's most dominant station, its dominance, and its B and A."""
    shape, count = jones.shape[:-3], jones.shape[-3]
    matrices = np.array(jones, complex, order="C").reshape(-1, count, 2, 2)
    powers = np.array(power, float, order="C").reshape(matrices.shape[:2])
    size = len(matrices)
    found = np.empty(size, np.int64), np.empty(size), np.empty((2, size, 2, 2), complex)
    find_leaders(matrices, powers, found)
    return found[0].reshape(shape), found[1].reshape(shape), found[2].reshape(2, *shape, 2, 2)


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    levels, axes = np.linalg.eigh(matrices)
    levels = np.maximum(levels, 1e-16 * levels[:, -1:]) ** exponent
    return (axes * levels[:, None]) @ axes.conj().swapaxes(1, 2)
