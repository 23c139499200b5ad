"""Each source's value at the first channel of a run, and its turn from one channel to the next.

Both are kept in scratch, a line for each source. The loops are short so that each fits the
registers, and the processor can overlap its rounds.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.lanes import LANES, all_less, gather, load, single, store
from sagecal_cli.kernels.predict_inputs import DELAY, HORIZON, IS_GAUSSIAN, MAJOR, MINOR, Given
from sagecal_cli.kernels.runtime import Index, called, inlined, keep_apart
from sagecal_cli.kernels.waves import central_phasor, central_sinc, decay, phasor, reduced, sinc

#: The parts of a line of scratch: a value, its turn, and for a Gaussian the x of the bend.
RE, IM, TURN_RE, TURN_IM, EXPONENT = range(5)
#: Scratch is flat float32, so that its strides are constants.
LINE = 5 * LANES
# What the first parts hold until they are finished.
_PHASE, _SCALE, _ANGLE = RE, IM, TURN_RE

#: The vectors and traits of some sources.
Sources = tuple[np.ndarray, np.ndarray]
#: The first four parts of a line.
Wave = tuple[Any, Any, Any, Any]


@inlined
def project(uvw_s: np.ndarray, row: int, vectors: np.ndarray, source: Index, which: int) -> Any:
    return (
        load(uvw_s, (0, row), LANES) * vectors[source, which, 0]
        + load(uvw_s, (1, row), LANES) * vectors[source, which, 1]
        + load(uvw_s, (2, row), LANES) * vectors[source, which, 2]
    )


@inlined
def get(scratch: np.ndarray, line: Index, part: int) -> Any:
    return load(scratch, (line * np.uint64(LINE) + np.uint64(part * LANES),), LANES)


@inlined
def put(scratch: np.ndarray, line: Index, part: int, value: Any) -> None:
    store(scratch, (line * np.uint64(LINE) + np.uint64(part * LANES),), value)


@inlined
def wave_at(waves: np.ndarray, k: Index) -> Wave:
    return get(waves, k, RE), get(waves, k, IM), get(waves, k, TURN_RE), get(waves, k, TURN_IM)


@called
def _reduce_phases(
    uvw_s: np.ndarray,
    row: int,
    vectors: np.ndarray,
    low_hz: float,
    unit_hz: float,
    waves: np.ndarray,
) -> None:
    """Do all that needs double precision."""
    keep_apart()
    u, v = (
        load(uvw_s, (0, row), LANES) * (2 * low_hz),
        load(uvw_s, (1, row), LANES) * (2 * low_hz),
    )
    w, ratio = load(uvw_s, (2, row), LANES) * (2 * low_hz), unit_hz / (2 * low_hz)
    for k in range(np.uint64(len(vectors))):
        half_turns = u * vectors[k, DELAY, 0] + v * vectors[k, DELAY, 1] + w * vectors[k, DELAY, 2]
        rest, sign = reduced(half_turns)
        put(waves, k, _PHASE, rest)
        put(waves, k, _SCALE, sign)
        put(waves, k, _ANGLE, single(half_turns * ratio))


@called
def _find_turns(
    uvw_s: np.ndarray,
    row: int,
    vectors: np.ndarray,
    unit_hz: float,
    width_hz: float,
    waves: np.ndarray,
) -> None:
    """Find the smearing, and the turn from one channel to the next."""
    keep_apart()
    width_share = np.float32(width_hz / unit_hz)
    limit = 0.24 / max((width_hz / unit_hz) ** 2, 1.0)
    for k in range(np.uint64(len(vectors))):
        x = get(waves, k, _ANGLE)
        if all_less(x * x, limit):
            _put_turn(waves, k, central_sinc(x * width_share), central_phasor(x))
        else:
            delay_s = project(uvw_s, row, vectors, k, DELAY)
            _put_turn(waves, k, sinc(x * width_share), phasor(delay_s * unit_hz))


@inlined
def _put_turn(waves: np.ndarray, k: Index, scale: Any, turn: tuple[Any, Any]) -> None:
    put(waves, k, _SCALE, get(waves, k, _SCALE) * scale)
    put(waves, k, TURN_RE, turn[0])
    put(waves, k, TURN_IM, turn[1])


@called
def _find_first_values(count: int, waves: np.ndarray) -> None:
    keep_apart()
    for k in range(np.uint64(count)):
        (re, im), scale = central_phasor(get(waves, k, _PHASE)), get(waves, k, _SCALE)
        put(waves, k, RE, re * scale)
        put(waves, k, IM, im * scale)


@called
def _taper_gaussians(
    uvw_s: np.ndarray, row: int, sources: Sources, low_hz: float, growth: float, waves: np.ndarray
) -> None:
    """Fold in the geometric series of `predict._bend`, whose ratio is 2^(x·growth)."""
    keep_apart()
    vectors, traits = sources
    for k in range(np.uint64(len(vectors))):
        if traits[k, IS_GAUSSIAN]:
            major = single(project(uvw_s, row, vectors, k, MAJOR))
            minor = single(project(uvw_s, row, vectors, k, MINOR))
            put(waves, k, EXPONENT, (major * major + minor * minor) * -(low_hz * low_hz))
    for k in range(np.uint64(len(vectors))):
        if traits[k, IS_GAUSSIAN]:
            taper, ratio = decay(get(waves, k, EXPONENT)), decay(get(waves, k, EXPONENT) * growth)
            re, im, turn_re, turn_im = wave_at(waves, k)
            put(waves, k, RE, re * taper)
            put(waves, k, IM, im * taper)
            put(waves, k, TURN_RE, turn_re * ratio)
            put(waves, k, TURN_IM, turn_im * ratio)


@inlined
def start_waves(
    sources: Sources, run: tuple[int, int], row: int, given: Given, waves: np.ndarray
) -> None:
    """Fill a line of ``waves`` for each source, for a run and the lanes from ``row``."""
    (uvw_s, _, station_slot), (freq_hz, width_hz, _, _), _, tables = given
    vectors, traits = sources
    low_hz, high_hz, width = freq_hz[run[0]], freq_hz[run[1] - 1], width_hz[run[0]]
    step_hz = (high_hz - low_hz) / max(run[1] - run[0] - 1, 1)
    # The turn is by twice the step, in half turns. A lone channel has none, so any step will do.
    unit_hz = 2 * step_hz if run[1] - run[0] > 1 else (width or 1.0)
    _reduce_phases(uvw_s, row, vectors, low_hz, unit_hz, waves)
    _find_turns(uvw_s, row, vectors, unit_hz, width, waves)
    _find_first_values(len(vectors), waves)
    _taper_gaussians(uvw_s, row, sources, low_hz, step_hz * (low_hz + high_hz) / low_hz**2, waves)
    for k in range(np.uint64(len(traits) if tables.above_horizon.size else 0)):
        for end in range(2 if traits[k, HORIZON] >= 0 else 0):
            stations = load(station_slot, (end, row), LANES)
            up = gather(tables.above_horizon, (traits[k, HORIZON], 0), stations)
            put(waves, k, RE, get(waves, k, RE) * up)
            put(waves, k, IM, get(waves, k, IM) * up)
