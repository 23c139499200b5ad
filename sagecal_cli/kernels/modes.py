"""Between the gains of a window and the shapes across the band of `solvers.ionosphere.modes`.

Gains and their slopes z and h are (ant, feed, time, block). Courses are float32 (ant, time, part,
feed, shape), where the parts are the phase and the log amplitude, and two feeds are held as their
mean and their difference. ``across`` is float32 (shape, block), with zeros after the last block up
to a multiple of LANES. Each kernel works on the stations in ``span``.
"""

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.lanes import filled, load, nearest, store, times_minus_one_to, where_less
from sagecal_cli.kernels.runtime import kernel
from sagecal_cli.kernels.waves import central_phasor, decay

LANES = 16

# Beyond these log amplitudes, sums in single precision could no longer hold the other gains.
_LEAST_LOG, _MOST_LOG = -10.0, 5.0
_PER_LOG_2, _PER_PI = 1.4426950408889634, 0.3183098861837907

Arrays = tuple[np.ndarray, ...]


@kernel
def form_gains(
    span: tuple[int, int], courses: np.ndarray, across: np.ndarray, factor: float, out: np.ndarray
) -> None:
    """Fill ``out`` with the gains, times a ``factor``."""
    courses, across, out = borrowed((courses, across, out))
    (_, feeds, times, blocks), both = out.shape, on_stack((2, across.shape[1]), np.float32)
    largest = np.float32(factor * np.exp(_MOST_LOG))
    for n in range(span[0] * times * feeds, span[1] * times * feeds):
        ant, time, feed = n // (times * feeds), n // feeds % times, n % feeds
        own, sign = courses[ant, time], np.float32((feeds - 1) * (1 - 2 * feed))
        for first in range(0, blocks, LANES):
            angle = size = filled(0, LANES)
            for shape in range(len(across)):
                values = load(across, (shape, first), LANES)
                angle += values * (own[0, 0, shape] + sign * own[0, feeds - 1, shape])
                size += values * (own[1, 0, shape] + sign * own[1, feeds - 1, shape])
            size = where_less(size, _LEAST_LOG, _LEAST_LOG, size) - _MOST_LOG
            size = decay(where_less(size, 0, size, 0) * _PER_LOG_2) * largest
            whole = nearest(angle * _PER_PI)
            cos, sin = central_phasor(angle * _PER_PI - whole)
            size = times_minus_one_to(size, whole)
            store(both, (0, first), cos * size)
            store(both, (1, first), sin * size)
        row = out[ant, feed, time]
        for block in range(blocks):
            row[block] = complex(both[0, block], both[1, block])


@kernel
def ask_steps(
    span: tuple[int, int], slopes: Arrays, across: np.ndarray, limits: Arrays, out: np.ndarray
) -> None:
    """Fill the courses ``out`` with Σ_blocks across · conj(g) z / max(factor · h|g|², usual).

    ``slopes`` are g, z and h, and ``limits`` are the factor (block,) and the usual (ant,).
    """
    (gains, z, h), across, (factor, usual), out = borrowed((slopes, across, limits, out))
    (_, feeds, times, blocks), width = h.shape, across.shape[1]
    asked = on_stack((feeds, 2, width), np.float32)
    for n in range(2 * feeds * width):
        asked[n // (2 * width), n // width % 2, n % width] = 0
    for n in range(span[0] * times, span[1] * times):
        ant, time = n // times, n % times
        for feed in range(feeds):
            g, pull, curvature = gains[ant, feed, time], z[ant, feed, time], h[ant, feed, time]
            least, phase, amplitude = usual[ant], asked[feed, 0], asked[feed, 1]
            for b in range(blocks):
                re, im = g[b].real, g[b].imag
                weight = np.float32(1) / max(curvature[b] * (re * re + im * im) * factor[b], least)
                phase[b] = (re * pull[b].imag - im * pull[b].real) * weight
                amplitude[b] = (re * pull[b].real + im * pull[b].imag) * weight
        for part in range(2):
            one, other = asked[0, part], asked[feeds - 1, part]
            for shape in range(len(across)):
                values, first, last = across[shape], np.float32(0), np.float32(0)
                for b in range(width):
                    first, last = first + one[b] * values[b], last + other[b] * values[b]
                out[ant, time, part, feeds - 1, shape] = first - last
                out[ant, time, part, 0, shape] = first + last if feeds > 1 else first


@kernel
def add_up_pulls(
    span: tuple[int, int], slopes: Arrays, per_share: np.ndarray, cells: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``cells`` (ant, time, block) with Σ_feeds a, for the pull a = conj(g) z + h|g|².

    ``out``, float64 (ant, 6), gains Σ h|g|², Σ Re conj(g) z and Σ (Σ_feeds h|g|²)² · per_share, and
    then Σ Re b, Σ Im b and Σ |b|² for b = a₀ conj(a₁).
    """
    (gains, z, h), per_share, cells, out = borrowed((slopes, per_share, cells, out))
    _, feeds, times, blocks = h.shape
    second, last = np.float32(feeds - 1), feeds - 1
    for n in range(span[0] * times, span[1] * times):
        ant, time = n // times, n % times
        g0, z0, h0, row = gains[ant, 0, time], z[ant, 0, time], h[ant, 0, time], cells[ant, time]
        g1, z1, h1 = gains[ant, last, time], z[ant, last, time], h[ant, last, time]
        size = along = squares = real = imag = power = 0.0
        for b in range(blocks):
            s0 = h0[b] * (g0[b].real * g0[b].real + g0[b].imag * g0[b].imag)
            s1 = h1[b] * (g1[b].real * g1[b].real + g1[b].imag * g1[b].imag) * second
            x0 = g0[b].real * z0[b].real + g0[b].imag * z0[b].imag
            y0 = g0[b].real * z0[b].imag - g0[b].imag * z0[b].real
            x1 = (g1[b].real * z1[b].real + g1[b].imag * z1[b].imag) * second
            y1 = (g1[b].real * z1[b].imag - g1[b].imag * z1[b].real) * second
            row[b] = complex(x0 + x1 + s0 + s1, y0 + y1)
            both = np.float64(s0 + s1)
            size, along, squares = size + both, along + (x0 + x1), squares + both**2 * per_share[b]
            a, c, d = np.float64(x0 + s0), np.float64(x1 + s1), np.float64(y1)
            x, y = a * c + y0 * d, y0 * c - a * d
            real, imag, power = real + x, imag + y, power + x * x + y * y
        for at, value in enumerate((size, along, squares, real, imag, power)):
            out[ant, at] += value
