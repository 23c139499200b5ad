"""Searches for the right turn of a phase, which steps down the slope of the cost cannot find.

With the other stations held, the cost of a gain g is h|g|² − 2 Re(conj(g) · a). The *pull* a is
(ant, element, time, block), and its angle is the phase that each cell would choose alone.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.curves import phasor, power
from sagecal_cli.gains.laws import RADIANS_PER_UNIT

#: Where tec and a delay are fitted together, tec is sought up to this many TEC units.
MOST_TEC_BESIDE_DELAY = 2.0

# Neighbours on a grid differ by at most this many radians, in any channel.
_GRID_STEP_RAD = 0.7
_MOST_STEPS = 4096
_TABLE_VALUES = 2_000_000
# A peak must stand this far above the noise's highest, in units of the noise's mean power.
_PEAK_MARGIN = 6.0
_TURNS = np.arange(-4, 5)
# The scatter in turns that is assumed when the stations' offsets show none of their own.
_UNKNOWN_SCATTER = 0.7
# Directions are expected to agree on a station's delay to this share of a turn.
_CLOCK_SCATTER = 0.15


@functools.lru_cache(8)
def _grid(freq_bytes: bytes, laws: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the laws (block, law) with a mean of 1, those means, and the points to try.

    A point (law,) is each law's phase in the middle of the band. The last law is sought as far as
    the channels can tell, and the first of two only for how it bends.
    """
    freq_hz = np.frombuffer(freq_bytes)
    shapes = np.stack([RADIANS_PER_UNIT[law](freq_hz) for law in laws], axis=1)
    units = shapes.mean(axis=0)
    shapes = shapes / units

    def steps(shape: np.ndarray, most: float) -> np.ndarray:
        step = _GRID_STEP_RAD / np.abs(shape).max()
        count = min(int(most / step), _MOST_STEPS)
        return np.asarray(step * np.arange(-count, count + 1))

    slope = shapes[:, -1] - 1
    points = steps(slope, np.pi / np.median(np.abs(np.diff(slope))))[:, None]
    if len(laws) > 1:
        share = (shapes[:, 0] - 1) @ slope / (slope @ slope)
        bends = steps(shapes[:, 0] - 1 - share * slope, MOST_TEC_BESIDE_DELAY * abs(units[0]))
        points = np.concatenate([points * [0, 1] + [bend, -share * bend] for bend in bends])
    return shapes, units, points


@functools.lru_cache(2)
def _table(freq_bytes: bytes, laws: tuple[str, ...], first: int, count: int) -> np.ndarray:
    """Return conj(g), (block, point), for some points of the grid."""
    shapes, _, points = _grid(freq_bytes, laws)
    return phasor((1 - shapes) @ points[first : first + count].T)


def _spectrum(pull: np.ndarray, freq_hz: np.ndarray, laws: tuple[str, ...]) -> np.ndarray:
    """Return |Σ a · conj(g)|² for every point of the grid, as a last axis."""
    grid, lines = (freq_hz.tobytes(), laws), pull.reshape(-1, len(freq_hz))
    count = _TABLE_VALUES // len(freq_hz) + 1
    firsts = range(0, len(_grid(*grid)[2]), count)
    parts = [power(lines @ _table(*grid, first, count)) for first in firsts]
    return np.concatenate(parts, axis=1).reshape(*pull.shape[:-1], -1)


def delay_phase(pull: np.ndarray, freq_hz: np.ndarray, pooled: tuple[int, ...]) -> np.ndarray:
    """Return the phase across the band of each line's delay, or 0 where none stands out.

    The axes ``pooled`` share one delay.
    """
    if len(freq_hz) < 3:
        return np.zeros((1, 1, 1, len(freq_hz)), np.float32)
    shapes, _, points = _grid(freq_hz.tobytes(), ("clock",))
    spectrum = _spectrum(pull, freq_hz, ("clock",)).sum(axis=pooled, keepdims=True)
    best = spectrum.argmax(axis=-1, keepdims=True)
    low, peak, high = (
        np.take_along_axis(spectrum, (best + n) % len(points), -1) for n in (-1, 0, 1)
    )
    noise = np.sort(spectrum[..., :: len(points) // 32 + 1])
    noise = noise[..., noise.shape[-1] // 2, None] / np.log(2)
    between = (high - low) / np.maximum(2 * (2 * peak - low - high), 1e-30)
    found = points[best, 0] + between * (points[1, 0] - points[0, 0])
    found *= peak > (np.log(len(freq_hz)) + _PEAK_MARGIN) * noise
    return np.asarray(found * (shapes[:, 0] - 1), np.float32)


def unwrapped(angle: np.ndarray, has_data: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Add whole turns, so that the angle is continuous along the last of ``axes`` and then, in
    the middle of that, along the first. A cell without data repeats the one before."""
    for count, axis in enumerate(axes[::-1]):
        angle = _held_over_gaps(angle, has_data, axis)
        middle = angle.take([angle.shape[3] // 2], 3) if count else angle
        turns = np.rint(np.diff(middle, axis=axis, prepend=middle.take([0], axis)) / (2 * np.pi))
        angle = angle - np.float32(2 * np.pi) * turns.cumsum(axis)
        has_data = np.asarray(has_data.any(axis, keepdims=True))
    return angle


def _held_over_gaps(values: np.ndarray, has_data: np.ndarray, axis: int) -> np.ndarray:
    if has_data.all():
        return values
    place = np.arange(values.shape[axis]).reshape(-1, *[1] * (values.ndim - 1 - axis))
    index = np.where(has_data, place, has_data.argmax(axis, keepdims=True))
    return np.take_along_axis(values, np.maximum.accumulate(index, axis), axis)


def _surprise(size: np.ndarray, scale: float) -> np.ndarray:
    """Return −log of a prior with tails so heavy that clear data always win."""
    return np.asarray(2 * np.log1p((size / scale) ** 2))


@dataclass(frozen=True, eq=False)
class LawFit:
    """Each law's phase in the middle of the band, and what the neighbouring turns would cost.

    Attributes
    ----------
    phases, turn : (ant, time, law); the fit, and how it changes with one more turn.
    costs : (ant, time, turn of `_TURNS`); −log of the posterior.
    free : (ant, time, law + 1); the best fit that has a free offset, which is last.
    common : (time, law + 1); what all stations share in ``free``, and ``phases`` lacks.
    """

    phases: np.ndarray
    turn: np.ndarray
    costs: np.ndarray
    free: np.ndarray
    common: np.ndarray


def law_shapes(freq_hz: np.ndarray, laws: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the laws (block, law) with a mean of 1, and the radians per unit of that mean."""
    shapes, units, _ = _grid(freq_hz.tobytes(), tuple(law for law in laws if law != "phase"))
    if "phase" not in laws:
        return shapes, units
    return np.append(shapes, np.ones((len(shapes), 1)), 1), np.append(units, 1)


def fit_laws(
    pull: np.ndarray,
    weight: np.ndarray,
    freq_hz: np.ndarray,
    laws: tuple[str, ...],
    variance: float,
    is_continuous: bool,
) -> LawFit:
    """Find the best of all turns for pulls and weights (ant, time, block).

    The laws are first fitted with a free offset, which leaves one broad peak on a coarse grid.
    Then the offset must be a whole number of turns. Across a narrow band, or with two laws, other
    errors of the gains can blur which. How closely the stations' offsets gather round one angle
    tells how large those errors are, and a small phase decides what they leave open.
    ``is_continuous`` allows no jump of a turn from one time to the next.
    """
    has_data = np.asarray(weight.any(axis=2))
    own = tuple(law for law in laws if law != "phase")
    fit, covariance = _with_offset(pull, weight, freq_hz, own, variance)
    offset, phases = fit[..., -1], fit[..., :-1]
    if "phase" in laws:
        middle = fit.sum(axis=2)[:, None, :, None]
        middle = unwrapped(middle, has_data[:, None, :, None], [2] * is_continuous)[:, 0, :, 0]
        fit[..., -1] = middle - phases.sum(axis=2)
        return LawFit(fit, 0 * fit, np.zeros((*offset.shape, len(_TURNS))), fit, 0 * fit[0])
    count = has_data.sum(axis=0).clip(1)
    mean = np.sum(np.exp(1j * offset), axis=0, where=has_data) / count
    is_gathered = abs(mean) ** 2 > np.minimum(4 / count, 0.9)
    scatter = -2 * np.log(abs(mean).clip(1e-9, 1))
    scatter = np.where(is_gathered, scatter, (2 * np.pi * _UNKNOWN_SCATTER) ** 2)
    spread = (covariance[..., -1, -1] + scatter + 1e-12) / (2 * np.pi) ** 2
    turn = 2 * np.pi * covariance[..., :-1, -1] / covariance[..., -1:, -1]
    miss = np.angle(np.exp(1j * offset) * mean.conj()) / (2 * np.pi)
    phases = phases - miss[..., None] * turn

    # The phase that all stations share is free, so "small" is measured from where they gather.
    first, step = phases[..., 0], turn[..., 0]
    centre, usual = _median(first, has_data), _median(step, has_data)
    usual = np.where(usual == 0, 1, usual)
    around = np.sum(np.exp(2j * np.pi * (first - centre) / usual), axis=0, where=has_data)
    first = first - centre - np.angle(around) * usual / (2 * np.pi)

    def cost(turns: np.ndarray) -> np.ndarray:
        size = first[..., None] + turns * step[..., None]
        misfit = (turns - miss[..., None]) ** 2 / (2 * spread[..., None])
        return np.asarray(misfit + _surprise(size, np.pi / 2))

    least = np.rint(-first / np.where(step == 0, 1, step))[..., None]
    tried = np.concatenate([0 * least + _TURNS, least + _TURNS], axis=2)
    turns = np.take_along_axis(tried, cost(tried).argmin(axis=2)[..., None], 2)
    if is_continuous:
        angle = 2 * np.pi * ((first / np.where(step == 0, 1, step))[..., None] + turns)[:, None]
        jumps = np.rint((unwrapped(angle, has_data[:, None, :, None], [2]) - angle) / (2 * np.pi))
        turns += jumps[:, 0] - np.rint(_median(jumps[:, 0, :, 0].T, has_data.T))[:, None, None]
    phases = phases + turns * turn
    shared = np.stack([_median(each, has_data) for each in np.moveaxis(phases, 2, 0)], axis=1)
    phases, common = (phases - shared) * has_data[..., None], np.c_[shared, np.angle(mean)]
    return LawFit(phases, turn, cost(turns + _TURNS), fit, common)


def _with_offset(
    pull: np.ndarray,
    weight: np.ndarray,
    freq_hz: np.ndarray,
    laws: tuple[str, ...],
    variance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the laws' phases and a free offset, (ant, time, law + 1), and their covariance."""
    shapes, _, points = _grid(freq_hz.tobytes(), laws)
    score = np.sqrt(_spectrum(pull, freq_hz, laws)) * np.float32(2 / variance)
    score -= _surprise(points, np.pi).sum(axis=1).astype(np.float32)
    fit = points[score.argmax(axis=2)]
    design = np.append(shapes - 1, np.ones((len(shapes), 1)), axis=1)
    total = (pull * phasor(fit @ (1 - shapes).T)).sum(axis=2)
    fit = np.append(fit, np.angle(total)[..., None], axis=2)
    # The model's flux may be off, so the curvature is scaled to the pull.
    scale = abs(total) / weight.sum(axis=2).clip(1e-30)
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    normal = ((weight * scale[..., None]) @ products).reshape(*fit.shape, -1)
    inverse = np.linalg.inv(
        normal + (1e-14 * normal[..., -1:, -1:] + 1e-30) * np.eye(len(design.T))
    )
    for _ in range(2):
        step = (inverse @ ((pull * phasor(-fit @ design.T)).imag @ design)[..., None])[..., 0]
        fit += step / np.abs(step @ design.T).max(axis=2, keepdims=True).clip(1)
    # So far the offset is the phase in the middle of the band.
    change = np.eye(len(design.T))
    change[-1, :-1] = -1
    return fit @ change.T, variance / 2 * change @ inverse @ change.T


def _median(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the lower median along the first axis, or 0 where none is used."""
    count = used.sum(axis=0)
    ordered = np.sort(np.where(used, values, np.inf), axis=0)
    return np.where(count, np.take_along_axis(ordered, (count[None] - 1).clip(0) // 2, 0)[0], 0)


def turns_for_one_clock(fits: Sequence[LawFit], has_data: np.ndarray) -> list[np.ndarray]:
    """Return the turns (ant, time) to add to some directions' fits of tec and delay.

    A station has one clock. So where the data leave the turn open, the directions take those at
    which their delays agree with that of the first, which is the brightest.
    """
    lead, step = fits[0], fits[0].turn[..., 1:]
    step = np.where(step == 0, 1, step)
    clocks = lead.phases[..., 1:] + _TURNS * step
    total, choices = lead.costs.copy(), []
    for fit in fits[1:]:
        delay = fit.phases[..., 1] - _median(fit.phases[..., 1] - lead.phases[..., 1], has_data)
        apart = ((delay[..., None] - clocks) / step)[..., None] + _TURNS
        costs = fit.costs[:, :, None] + 1.5 * _surprise(apart, _CLOCK_SCATTER)
        total += costs.min(axis=3)
        choices.append(costs.argmin(axis=3))
    best = total.argmin(axis=2)[..., None]
    return [_TURNS[c[..., 0]] for c in (best, *(np.take_along_axis(c, best, 2) for c in choices))]
