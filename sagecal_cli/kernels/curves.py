"""The fit of `gains.curves` by conjugate gradients, with one line in each lane.

Arrays from outside are float32 (station and element, time, block, part), where the parts are those
of a complex number, or one. An axis of length 1 stands for all the cells along it. Scratch arrays
are (place, LANES), in order of part, time and block.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.arrays import borrowed
from sagecal_cli.kernels.lanes import all_less, filled, load, store, where_less
from sagecal_cli.kernels.runtime import called, inlined, keep_apart, kernel

LANES = 16
#: The scratch arrays that `fit_lines` needs.
SCRATCH_COUNT = 9
_TINY, _LEAST = 1e-30, 1.2e-38
# A fit is done when its weighted residual has fallen to this share.
_SOLVED = 1e-9

Arrays = tuple[np.ndarray, ...]


@inlined
def _at(values: np.ndarray, place: int) -> Any:
    return load(values, (place, 0), LANES)


@called
def _multiply(matrix: np.ndarray, source: np.ndarray, out: np.ndarray, sizes: tuple) -> None:
    """Apply a matrix along the middle axis of (outer, column, inner), for these two ``sizes``."""
    keep_apart()
    (outer, inner), (rows, columns) = sizes, matrix.shape
    for n in range(outer * inner):
        first, into = (n // inner * columns * inner, n // inner * rows * inner)
        first, into = first + n % inner, into + n % inner
        for r in range(0, rows, 4):
            s, t, u = min(r + 1, rows - 1), min(r + 2, rows - 1), min(r + 3, rows - 1)
            a = b = c = d = filled(0, LANES)
            for k in range(columns):
                x = _at(source, first + k * inner)
                a, b = a + x * matrix[r, k], b + x * matrix[s, k]
                c, d = c + x * matrix[t, k], d + x * matrix[u, k]
            store(out, (into + r * inner, 0), a)
            store(out, (into + s * inner, 0), b)
            store(out, (into + t * inner, 0), c)
            store(out, (into + u * inner, 0), d)


@inlined
def _transform(matrices: Arrays, parts: int, source: np.ndarray, buffers: Arrays) -> None:
    """Apply the matrices of time and of frequency. The result is in the second of ``buffers``."""
    (time, freq), (middle, out) = matrices, buffers
    if time.size and freq.size:
        _multiply(freq, source, middle, (parts * time.shape[1], 1))
        _multiply(time, middle, out, (parts, len(freq)))
    else:
        _multiply(time if time.size else freq, source, out, (parts, 1))


@called
def _copy(values: np.ndarray, lanes: np.ndarray, place: tuple, sizes: tuple, back: Any) -> None:
    """Copy one line into its lane, or ``back``. ``place`` is the lane and the line's first cell."""
    keep_apart()
    (lane, row, time, block), n = place, 0
    for part in range(sizes[0]):
        for t in range(time, time + sizes[1]):
            own = values[row, min(t, values.shape[1] - 1)]
            for f in range(block, block + sizes[2]):
                at = min(f, len(own) - 1), min(part, own.shape[1] - 1)
                if back:
                    own[at] = lanes[n, lane]
                else:
                    lanes[n, lane] = own[at]
                n += 1


@kernel
def fit_lines(
    span: tuple[int, ...],
    given: Arrays,
    bases: Arrays,
    iterations: int,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do `Curves.solve` for the lines in ``span``.

    ``given`` are its slope, curvature, stiffness and inverse. ``bases`` are the (cell, mode) of
    time and frequency and then their transposes, or are empty along an axis that is not coupled.
    """
    given, bases, scratch, out = borrowed((given, bases, scratch, out))
    slope, curvature, stiffness, inverse = scratch[0], scratch[1], scratch[2], scratch[3]
    found, direction, image, values = scratch[4], scratch[5], scratch[6], scratch[7]
    parts, (time, freq) = out.shape[3], bases[:2]
    modes = parts, max(time.shape[1], 1), max(freq.shape[1], 1)
    cells = parts, max(len(time), 1), max(len(freq), 1)
    times, blocks = out.shape[1] // modes[1], out.shape[2] // modes[2]
    count, zero = parts * modes[1] * modes[2], filled(0, LANES)
    for start in range(span[0], span[1], LANES):
        for lane in range(LANES):
            line = min(start + lane, span[1] - 1)
            place = lane, line // (times * blocks), line // blocks % times, line % blocks
            for n in range(4):
                _copy(given[n], scratch[n], place, cells if n == 1 else modes, np.bool_(False))
        size = zero
        for n in range(count):
            better = _at(inverse, n) * _at(slope, n)
            size += better * _at(slope, n)
            store(direction, (n, 0), better)
            store(found, (n, 0), zero)
        enough = size * _SOLVED
        for _ in range(iterations):
            _transform(bases[:2], parts, direction, (scratch[8], values))
            for n in range(parts * cells[1] * cells[2]):
                store(values, (n, 0), _at(values, n) * _at(curvature, n))
            _transform(bases[2:], parts, values, (scratch[8], image))
            along = zero
            for n in range(count):
                store(image, (n, 0), _at(image, n) + _at(stiffness, n) * _at(direction, n))
                along += _at(direction, n) * _at(image, n)
            length, before, size = size / (along + _TINY), size, zero
            for n in range(count):
                store(found, (n, 0), _at(found, n) + length * _at(direction, n))
                store(slope, (n, 0), _at(slope, n) - length * _at(image, n))
                size += _at(inverse, n) * _at(slope, n) * _at(slope, n)
            size = where_less(enough, size, size, 0)
            if all_less(size, _LEAST):
                break
            kept = size / (before + _TINY)
            for n in range(count):
                store(direction, (n, 0), _at(inverse, n) * _at(slope, n) + kept * _at(direction, n))
        for lane in range(min(LANES, span[1] - start)):
            line = start + lane
            place = lane, line // (times * blocks), line // blocks % times, line % blocks
            _copy(out, found, place, modes, np.bool_(True))
