"""Gains in which one station has grown while the others shrank, in one polarisation or both.

Such gains fit that station's baselines and give up the rest. Station-by-station updates fall
into this when a direction starts at the wrong scale, as a bright source far out in the beam
does, and they leave it so slowly that it passes for convergence.

The model of the station's baselines stays the same under J → J T⁻¹ for it and J → J T for the
others. With B its J^H J and A the others' mean, the Hermitian T with T² A T² = B evens them out.
"""

import numpy as np

from sagecal_cli.solvers.problem import Problem

# Above this dominance it is worth an evaluation of the cost to try evening the stations out.
_UNEVEN = 100.0
_EYE = np.eye(2)


def dominance(problem: Problem, gains: np.ndarray) -> np.ndarray:
    """Return, for each free component, by how much one station's model power exceeds the rest's."""
    _, own, others = _leader(problem, gains)
    return _ratio(own, others) * problem.free


def evened(problem: Problem, gains: np.ndarray) -> np.ndarray | None:
    """Return gains with no dominant station, or None if there is none."""
    station, own, others = _leader(problem, gains)
    uneven = np.flatnonzero((_ratio(own, others) > _UNEVEN) & problem.free)
    if problem.mode.phase_only or not len(uneven):
        return None
    result = gains.copy()
    for k in uneven:
        root, inverse = _power(others[k], 0.5), _power(others[k], -0.5)
        square = inverse @ _power(root @ own[k] @ root, 0.5) @ inverse
        result[k] = np.einsum("iap,ab->ibp", gains[k], _power(square, 0.5))
        result[k, ..., station[k]] = gains[k, ..., station[k]] @ _power(square, -0.5)
    return result


def _leader(problem: Problem, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each component's most dominant station, with B and A, weighted by model power."""
    jones = gains[..., : problem.power.shape[1]].astype(complex)
    squares = np.einsum("kiap,kibp,kp->kpab", jones.conj(), jones, problem.power)
    whole = squares.sum(axis=1)
    station = _ratio(squares, whole[:, None]).argmax(axis=1)
    own = squares[np.arange(len(gains)), station]
    count = np.maximum((problem.power > 0).sum(axis=1) - 1, 1)
    floor = 1e-14 * (whole[:, :1, :1] + whole[:, 1:, 1:]) * _EYE
    return station, own, (whole - own + floor) / count[:, None, None]


def _ratio(b: np.ndarray, a: np.ndarray) -> np.ndarray:
    """Return tr(A⁻¹ B) / 2 for Hermitian matrices, or 0 where A is singular."""
    xx, yy, xy = a[..., 0, 0].real, a[..., 1, 1].real, a[..., 0, 1]
    trace = (yy * b[..., 0, 0] + xx * b[..., 1, 1] - 2 * xy * b[..., 1, 0]).real
    determinant = xx * yy - np.abs(xy) ** 2
    return trace / np.where(determinant > 0, 2 * determinant, np.inf)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    levels, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(levels, 1e-16 * levels[-1]) ** exponent) @ axes.conj().T
