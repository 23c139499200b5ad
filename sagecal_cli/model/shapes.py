"""The visibility of an extended source of unit flux, relative to that of a point.

A shape is a function of a baseline's components, in wavelengths, along and across the source's
major axis. Gaussians are common enough to be computed in the kernel. To add another shape, give
it a `Shape` and put its function in `ENVELOPES`.
"""

from collections.abc import Callable

import numpy as np

from sagecal_cli.sky.model import Shape, Sources


def _ring(sources: Sources, index: int, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """J0(x), with x = 2π · radius · baseline."""
    from scipy.special import j0

    return j0(2 * np.pi * sources.major_rad[index] * np.hypot(along, across))


def _disk(sources: Sources, index: int, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """2·J1(x)/x, with x = 2π · radius · baseline."""
    from scipy.special import j1

    x = 2 * np.pi * sources.major_rad[index] * np.hypot(along, across)
    return np.divide(2 * j1(x), x, out=np.ones_like(x), where=x != 0)


def _shapelet(sources: Sources, index: int, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """2π/(a·b) · Σ c[n2, n1] · i^(n1 + n2) · f_n1(−β·along/a) · f_n2(−β·across/b).

    a and b are the stretch factors, with 0 standing for 1, and f is `_hermite_functions`.
    """
    shapelet = sources.shapelet[index]
    a, b = sources.major_rad[index] or 1.0, sources.minor_rad[index] or 1.0
    order = len(shapelet.coefficients)
    f1 = _hermite_functions(order, -shapelet.scale_rad / a * along)
    f2 = _hermite_functions(order, -shapelet.scale_rad / b * across)
    power = np.array([1, 1j, -1, -1j])[np.arange(order) % 4]
    weights = 2 * np.pi / (a * b) * shapelet.coefficients * np.outer(power, power)
    re, im = (np.einsum("nr,nr->r", part @ f1, f2) for part in (weights.real, weights.imag))
    return re + 1j * im


def _hermite_functions(order: int, x: np.ndarray) -> np.ndarray:
    """Return f_n = H_n(x)·exp(−x²/2)/√(2^(n+1)·n!), by a recurrence that cannot overflow."""
    f = np.zeros((order + 1, len(x)))
    f[1] = np.exp(-(x**2) / 2) / np.sqrt(2)
    for n in range(1, order):
        f[n + 1] = np.sqrt(2 / n) * x * f[n] - np.sqrt((n - 1) / n) * f[n - 1]
    return f[1:]


#: Each takes the sources, the index of one, and (row,) components along and across.
ENVELOPES: dict[Shape, Callable[[Sources, int, np.ndarray, np.ndarray], np.ndarray]] = {
    Shape.DISK: _disk,
    Shape.RING: _ring,
    Shape.SHAPELET: _shapelet,
}
