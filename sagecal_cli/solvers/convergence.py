"""When to stop sweeping, and how to need fewer sweeps."""

from collections.abc import Iterator, Sequence

import numpy as np

from sagecal_cli.kernels.vectors import add_differences, inner_products

ANDERSON_DEPTH = 24
_MOMENTUM = 1.0


def has_converged(costs: Sequence[float], tolerance: float, windows: int = 8) -> bool:
    """Say whether the cost, listed from before the first sweep, is within reach of its limit.

    A small fall in one sweep proves little: with many close directions there may be hundreds
    more like it. So the falls over the last two windows are extrapolated as a geometric series,
    and the windows grow with the sweeps that the problem has needed, which make up ``windows``.
    """
    window = max(2, len(costs) // windows)
    if len(costs) <= 2 * window:
        return False
    earlier, latest = costs[-1 - 2 * window] - costs[-1 - window], costs[-1 - window] - costs[-1]
    if latest <= tolerance / 20:
        return True
    return latest <= tolerance and latest**2 <= tolerance * (earlier - latest)


class Accelerator:
    """Proposes gains that lie further along than the last sweep's.

    The first proposal is Anderson's: the mixture of recent sweeps whose changes cancel best. It
    heads for the nearest point where sweeps stand still, and near a saddle that is uphill. The
    second carries on in the direction of travel, which speeds up the escape.

    ``metric`` multiplies a change of the gains, so that each counts by its effect on the cost.
    """

    def __init__(self, metric: np.ndarray, shape: tuple[int, ...]) -> None:
        self._metric = metric.astype(np.float32)
        size = 2 * int(np.prod(shape))
        self._results = np.empty((ANDERSON_DEPTH, size), np.float32)
        self._changes = np.empty((ANDERSON_DEPTH, size), np.float32)
        self._products = np.empty((ANDERSON_DEPTH, ANDERSON_DEPTH))
        self._count = 0
        self._last: np.ndarray | None = None

    def proposals(self, before: np.ndarray, after: np.ndarray) -> Iterator[np.ndarray]:
        """Record a sweep, and yield new gains. Take the first that lowers the cost."""
        last, self._last = self._last, after.copy()
        mixed = self._mixed(before, after)
        if mixed is not None:
            yield mixed
        if last is not None:
            yield after + _MOMENTUM * (after - last)

    def _mixed(self, before: np.ndarray, after: np.ndarray) -> np.ndarray | None:
        slot, known = self._count % ANDERSON_DEPTH, min(self._count + 1, ANDERSON_DEPTH)
        self._count += 1
        self._results[slot] = after.view(np.float32).ravel()
        self._changes[slot] = ((after - before) * self._metric).view(np.float32).ravel()
        products = np.empty(known)
        inner_products(self._changes[:known], slot, products)
        self._products[slot, :known] = self._products[:known, slot] = products
        matrix = self._products[:known, :known]
        size = np.sqrt(matrix.diagonal())
        if known < 2 or not 0 < size.min() <= size.max() < np.inf:
            return None
        scaled = matrix / size / size[:, None] + 1e-8 * np.eye(known)
        mixture = np.linalg.solve(scaled, 1 / size) / size
        mixture = (mixture / mixture.sum()).astype(np.float32)
        shift = np.zeros(self._results.shape[1], np.float32)
        add_differences(self._results[:known], slot, mixture, shift)
        return after + shift.view(np.complex64).reshape(after.shape)
