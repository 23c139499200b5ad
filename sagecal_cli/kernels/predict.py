"""The sum over sources, which is most of a calibration's arithmetic.

With ν the frequency, τ = (u·l + v·m + w·(n − 1))/c the delay and p, q the row's stations,

    c_t(row, ν) = Σ_s flux_st(ν) · exp(+2πiντ) · smearing · shape · A_p · conj(A_q)

Rows go through in lanes. Channels go in runs that are evenly spaced and equally wide: the
phasor is computed at a run's first channel and turned by one complex product for each other.
A row's result is the same to the last bit, whichever rows are beside it.
"""

from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.lanes import (
    LANES,
    all_less,
    filled,
    gather,
    load,
    prefetch,
    single,
    store,
    where_less,
)
from sagecal_cli.kernels.runtime import Index, called, inlined, keep_apart, kernel
from sagecal_cli.kernels.waves import (
    central_phasor,
    central_sinc,
    decay,
    phasor,
    product,
    reduced,
    sinc,
)

#: Each turn of the phasor adds up to 1e-7 to its error, so a run of channels is no longer.
LONGEST_RUN = 16
# Over this share of its frequency, the first order of a Gaussian's bend is good to 4e-8.
_WIDEST_RUN = 0.04
_SOURCES_AT_ONCE = 32
_PARTS = 5
_LINE = np.uint64(_PARTS * LANES)
# At 150 MHz on 1000 km, channels this uneven err in phase by less than float32 does.
_EVEN = 1e-14
#: The vectors of a source. Each is multiplied with a row's UVW in seconds.
DELAY, DELAY_RATE, MAJOR, MINOR = range(4)
#: The traits of a source. The last two index `Tables`, and are −1 where they do not apply.
TERM_COUNT, IS_GAUSSIAN, ENVELOPE, HORIZON = range(4)
POINT_TRAITS = np.array([1, False, -1, -1], np.int32)


class Rows(NamedTuple):
    """The rows of a chunk, padded to whole lanes.

    Attributes
    ----------
    uvw_s : float64 (3, row)
    exposure_s : float32 (row,); empty without time smearing.
    station_slot : int32 (2, row); where each of the two stations is, at the row's time, on the
        last axis of `Tables`. It may be empty if they are.
    """

    uvw_s: np.ndarray
    exposure_s: np.ndarray = np.zeros(0, np.float32)
    station_slot: np.ndarray = np.zeros((2, 0), np.int32)


class Channels(NamedTuple):
    """The channels of a chunk.

    Attributes
    ----------
    freq_hz, width_hz : float64 (chan,); a width of 0 gives no smearing.
    run_edges : int64 (run + 1,); the first channel of each run, and then the number of channels.
    bend : float32 (chan,); see `_bend`.
    """

    freq_hz: np.ndarray
    width_hz: np.ndarray
    run_edges: np.ndarray
    bend: np.ndarray


def channel_runs(freq_hz: np.ndarray, width_hz: np.ndarray) -> Channels:
    """Split the channels into runs that are evenly spaced, equally wide and not too long."""
    freq, width = freq_hz.tolist(), width_hz.tolist()
    edges = [0]
    for chan in range(1, len(freq)):
        first = edges[-1]
        expected = freq[first] + (chan - first) * (freq[first + 1] - freq[first])
        is_even = abs(freq[chan] - expected) <= _EVEN * freq[chan]
        is_as_wide = abs(width[chan] - width[first]) <= 1e-8 * abs(width[first])
        is_near = 0 < abs(freq[chan] - freq[first]) <= _WIDEST_RUN * freq[first]
        if chan - first == LONGEST_RUN or not (is_even and is_as_wide and is_near):
            edges.append(chan)
    freqs, run_edges = np.array(freq, float), np.array([*edges, len(freq)])
    return Channels(freqs, np.array(width, float), run_edges, _bend(freqs, run_edges))


def _bend(freq_hz: np.ndarray, run_edges: np.ndarray) -> np.ndarray:
    """Return b, by which a Gaussian departs from a geometric series along a run from ν₀ to ν₁.

    With x = −e·ν₀², and n steps of Δ from ν₀ to ν,

        2^(−e·ν²) = 2^x · [2^(x·Δ·(ν₀ + ν₁)/ν₀²)]^n · exp(x·b)      b = −ln 2·(ν − ν₀)(ν₁ − ν)/ν₀²
    """
    counts = np.diff(run_edges)
    low, high = (np.repeat(freq_hz[ends], counts) for ends in (run_edges[:-1], run_edges[1:] - 1))
    return (-np.log(2) * (freq_hz - low) * (high - freq_hz) / low**2).astype(np.float32)


class Batch(NamedTuple):
    """Sources, in groups that are each summed into some consecutive terms.

    Attributes
    ----------
    groups : int64 (group, 5); first source, last source + 1, first term, number of terms, and
        whether the terms already hold a sum to add to.
    vectors : float64 (source, 4, 3). With x = UVW in seconds: τ = x·DELAY; dτ/dt = x·DELAY_RATE;
        and a Gaussian is 2^−(ν²·((x·MAJOR)² + (x·MINOR)²)).
    traits : int32 (source, 4); a source adds to the first TERM_COUNT terms of its group.
    flux_jy : float32 (source, chan, term)
    """

    groups: np.ndarray
    vectors: np.ndarray
    traits: np.ndarray
    flux_jy: np.ndarray


class Tables(NamedTuple):
    """Factors that were computed elsewhere. An axis of 2 is the real and the imaginary part.

    Attributes
    ----------
    envelope : float32 (n, chan, 2, row − start); shapes other than points and Gaussians.
    above_horizon : float32 (n, station slot); 1 or 0.
    array_factor : float32 (source, chan, 2, station slot); A, or empty without a beam.
    """

    envelope: np.ndarray = np.zeros((0, 0, 2, 0), np.float32)
    above_horizon: np.ndarray = np.zeros((0, 0), np.float32)
    array_factor: np.ndarray = np.zeros((0, 0, 2, 0), np.float32)


Given = tuple[Rows, Channels, Batch, Tables]
#: The vectors and traits of some sources.
Sources = tuple[np.ndarray, np.ndarray]


@inlined
def _project(uvw_s: np.ndarray, row: int, vectors: np.ndarray, source: Index, which: int) -> Any:
    return (
        load(uvw_s, (0, row), LANES) * vectors[source, which, 0]
        + load(uvw_s, (1, row), LANES) * vectors[source, which, 1]
        + load(uvw_s, (2, row), LANES) * vectors[source, which, 2]
    )


@inlined
def _get(scratch: np.ndarray, line: Index, part: int) -> Any:
    """Scratch is flat, so that its strides are constants: (line, `_PARTS`, lane)."""
    return load(scratch, (line * _LINE + np.uint64(part * LANES),), LANES)


@inlined
def _put(scratch: np.ndarray, line: Index, part: int, value: Any) -> None:
    store(scratch, (line * _LINE + np.uint64(part * LANES),), value)


@inlined
def _wave(waves: np.ndarray, k: Index) -> tuple[Any, Any, Any, Any]:
    return _get(waves, k, 0), _get(waves, k, 1), _get(waves, k, 2), _get(waves, k, 3)


@inlined
def _baseline_beam(factor: np.ndarray, source: Index, chan: int, p: Any, q: Any) -> tuple[Any, Any]:
    p_re, p_im = gather(factor, (source, chan, 0, 0), p), gather(factor, (source, chan, 1, 0), p)
    q_re, q_im = gather(factor, (source, chan, 0, 0), q), gather(factor, (source, chan, 1, 0), q)
    return product(p_re, p_im, q_re, 0 - q_im)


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
    u, v, w = (
        load(uvw_s, (0, row), LANES),
        load(uvw_s, (1, row), LANES),
        load(uvw_s, (2, row), LANES),
    )
    for k in range(np.uint64(len(vectors))):
        delay_s = u * vectors[k, DELAY, 0] + v * vectors[k, DELAY, 1] + w * vectors[k, DELAY, 2]
        rest, sign = reduced(delay_s * (2 * low_hz))
        _put(waves, k, 0, rest)
        _put(waves, k, 1, sign)
        _put(waves, k, 2, single(delay_s * unit_hz))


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
    count, largest = np.uint64(len(vectors)), filled(0, LANES)
    for k in range(count):
        x = _get(waves, k, 2)
        largest = where_less(largest, x * x, x * x, largest)
    if all_less(largest, limit):
        for k in range(count):
            x = _get(waves, k, 2)
            _put_turn(waves, k, central_sinc(x * width_share), central_phasor(x))
        return
    for k in range(count):
        delay_s = _project(uvw_s, row, vectors, k, DELAY)
        _put_turn(waves, k, sinc(_get(waves, k, 2) * width_share), phasor(delay_s * unit_hz))


@inlined
def _put_turn(waves: np.ndarray, k: Index, scale: Any, turn: tuple[Any, Any]) -> None:
    _put(waves, k, 1, _get(waves, k, 1) * scale)
    _put(waves, k, 2, turn[0])
    _put(waves, k, 3, turn[1])


@called
def _find_first_values(count: int, waves: np.ndarray) -> None:
    keep_apart()
    for k in range(np.uint64(count)):
        (re, im), scale = central_phasor(_get(waves, k, 0)), _get(waves, k, 1)
        _put(waves, k, 0, re * scale)
        _put(waves, k, 1, im * scale)


@called
def _taper_gaussians(
    uvw_s: np.ndarray, row: int, sources: Sources, low_hz: float, growth: float, waves: np.ndarray
) -> None:
    keep_apart()
    vectors, traits = sources
    for k in range(np.uint64(len(vectors))):
        if traits[k, IS_GAUSSIAN]:
            major = single(_project(uvw_s, row, vectors, k, MAJOR))
            minor = single(_project(uvw_s, row, vectors, k, MINOR))
            _put(waves, k, 4, (major * major + minor * minor) * -(low_hz * low_hz))
    for k in range(np.uint64(len(vectors))):
        if traits[k, IS_GAUSSIAN]:
            taper, ratio = decay(_get(waves, k, 4)), decay(_get(waves, k, 4) * growth)
            re, im, turn_re, turn_im = _wave(waves, k)
            _put(waves, k, 0, re * taper)
            _put(waves, k, 1, im * taper)
            _put(waves, k, 2, turn_re * ratio)
            _put(waves, k, 3, turn_im * ratio)


@inlined
def _start_waves(
    sources: Sources, run: tuple[int, int], row: int, given: Given, waves: np.ndarray
) -> None:
    """Fill a line of ``waves`` for each source, for a run of channels and the lanes from ``row``.

    It gets the real and imaginary parts of the value at the first channel, those of the turn, and
    for a Gaussian the x of `_bend`. The loops are short so that each fits the registers, and the
    processor can overlap its rounds.
    """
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
            _put(waves, k, 0, _get(waves, k, 0) * up)
            _put(waves, k, 1, _get(waves, k, 1) * up)


@inlined
def _turned(wave: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
    re, im = product(wave[0], wave[1], wave[2], wave[3])
    return re, im, wave[2], wave[3]


@inlined
def _add_two(sums: np.ndarray, line: Index, a: Any, one: Any, b: Any, two: Any) -> None:
    _put(sums, line, 0, _get(sums, line, 0) + a * one[0] + b * two[0])
    _put(sums, line, 1, _get(sums, line, 1) + a * one[1] + b * two[1])


@called
def _add_pairs(
    traits: np.ndarray,
    flux_jy: np.ndarray,
    bend: np.ndarray,
    first: Index,
    waves: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`_add_waves` for sources with one term and no further factor, which are most.

    ``bend`` is that of the run, which begins at channel ``first``. An odd source out is paired with
    itself at no flux.
    """
    keep_apart()
    zero, count, last = np.uint64(0), np.uint64(len(bend)), np.uint64(len(traits) - 1)
    for k in range(zero, np.uint64(len(traits)), np.uint64(2)):
        m = min(k + np.uint64(1), last)
        one, two, counts = _wave(waves, k), _wave(waves, m), np.float32(m > k)
        if traits[k, IS_GAUSSIAN] or traits[m, IS_GAUSSIAN]:
            x = _get(waves, k, 4) if traits[k, IS_GAUSSIAN] else filled(0, LANES)
            y = _get(waves, m, 4) if traits[m, IS_GAUSSIAN] else filled(0, LANES)
            for n in range(count):
                a = (1 + x * bend[n]) * flux_jy[k, first + n, 0]
                b = (1 + y * bend[n]) * (flux_jy[m, first + n, 0] * counts)
                _add_two(sums, n, a, one, b, two)
                one, two = _turned(one), _turned(two)
            continue
        _add_two(sums, zero, flux_jy[k, first, 0], one, flux_jy[m, first, 0] * counts, two)
        for n in range(np.uint64(1), count):
            one, two = _turned(one), _turned(two)
            _add_two(sums, n, flux_jy[k, first + n, 0], one, flux_jy[m, first + n, 0] * counts, two)


@called
def _add_waves(
    sources: tuple[int, int],
    run: tuple[int, int],
    rows: tuple[int, int],
    given: Given,
    waves: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the sources in ``waves`` to ``sums``. ``rows`` are the lanes' first, and the call's."""
    keep_apart()
    (uvw_s, exposure_s, station_slot), (freq_hz, _, _, bend), batch, tables = given
    _, vectors, traits, flux_jy = batch
    envelope, _, array_factor = tables
    first, count, row = np.uint64(run[0]), np.uint64(run[1] - run[0]), rows[0]

    for k in range(np.uint64(sources[1] - sources[0])):
        source = np.uint64(sources[0]) + k
        re, im, turn_re, turn_im = _wave(waves, k)
        drift_s, shape = filled(0, LANES), traits[source, ENVELOPE]
        if exposure_s.size:
            rate = single(_project(uvw_s, row, vectors, source, DELAY_RATE))
            drift_s = rate * load(exposure_s, (row,), LANES)
        for chan in range(first, first + count):
            value_re, value_im = re, im
            re, im = product(re, im, turn_re, turn_im)
            if traits[source, IS_GAUSSIAN]:
                taper = 1 + _get(waves, k, 4) * bend[chan]
                value_re, value_im = value_re * taper, value_im * taper
            if exposure_s.size:
                taper = sinc(drift_s * freq_hz[chan])
                value_re, value_im = value_re * taper, value_im * taper
            if shape >= 0:
                shape_re = load(envelope, (shape, chan, 0, row - rows[1]), LANES)
                shape_im = load(envelope, (shape, chan, 1, row - rows[1]), LANES)
                value_re, value_im = product(value_re, value_im, shape_re, shape_im)
            if array_factor.size:
                p, q = load(station_slot, (0, row), LANES), load(station_slot, (1, row), LANES)
                beam_re, beam_im = _baseline_beam(array_factor, source, chan, p, q)
                value_re, value_im = product(value_re, value_im, beam_re, beam_im)
            for term in range(np.uint64(traits[source, TERM_COUNT])):
                line, flux = term * count + chan - first, flux_jy[source, chan, term]
                _put(sums, line, 0, _get(sums, line, 0) + flux * value_re)
                _put(sums, line, 1, _get(sums, line, 1) + flux * value_im)


@inlined
def _count_plain(traits: np.ndarray, given: Given) -> int:
    """Return how many sources, from the first on, suit `_add_pairs`."""
    if given[0].exposure_s.size or given[3].array_factor.size:
        return 0
    count = 0
    while count < len(traits) and traits[count, TERM_COUNT] == 1 and traits[count, ENVELOPE] < 0:
        count += 1
    return count


@called
def _exchange(
    sums: np.ndarray, out: np.ndarray, corner: tuple[int, int, int], size: Any, write: np.bool_
) -> None:
    """Copy ``size`` terms, channels and rows from ``corner`` of ``out`` to ``sums``, or back."""
    keep_apart()
    first_term, first_chan, row = corner
    for term in range(size[0]):
        for part in range(2):
            for chan in range(size[1]):
                t, c, line = first_term + term, first_chan + chan, np.uint64(term * size[1] + chan)
                if write and size[2] == LANES:
                    for ahead in range(2 * LANES, 3 * LANES, 16):
                        prefetch(out, (t, part, c, row + ahead))
                    store(out, (t, part, c, row), _get(sums, line, part))
                    continue
                at = np.int64(line * _LINE) + part * LANES
                for lane in range(size[2]):
                    if write:
                        out[t, part, c, row + lane] = sums[at + lane]
                    else:
                        sums[at + lane] = out[t, part, c, row + lane]


@kernel
def _sum_groups(given: Given, start: int, stop: int, out: np.ndarray) -> None:
    given, out = borrowed((given, out))
    (_, _, run_edges, bend), (groups, vectors, traits, flux_jy) = given[1], given[2]
    sums = on_stack((4 * LONGEST_RUN * _PARTS * LANES,), np.float32)
    waves = on_stack((_SOURCES_AT_ONCE * _PARTS * LANES,), np.float32)
    for group in range(len(groups)):
        first_term, term_count, resumes = groups[group, 2], groups[group, 3], groups[group, 4]
        for index in range(len(run_edges) - 1):
            run = run_edges[index], run_edges[index + 1]
            bends = bend[run[0] : run[1]]
            for row in range(start, stop, LANES):
                corner = first_term, run[0], row
                size = term_count, run[1] - run[0], min(LANES, stop - row)
                for line in range(np.uint64(term_count * size[1])):
                    _put(sums, line, 0, filled(0, LANES))
                    _put(sums, line, 1, filled(0, LANES))
                if resumes:
                    _exchange(sums, out, corner, size, np.bool_(False))
                for a in range(groups[group, 0], groups[group, 1], _SOURCES_AT_ONCE):
                    b = min(a + _SOURCES_AT_ONCE, groups[group, 1])
                    _start_waves((vectors[a:b], traits[a:b]), run, row, given, waves)
                    m = a + _count_plain(traits[a:b], given)
                    _add_pairs(traits[a:m], flux_jy[a:m], bends, np.uint64(run[0]), waves, sums)
                    if m < b:
                        rest = waves[(m - a) * _PARTS * LANES :]
                        _add_waves((m, b), run, (row, start), given, rest, sums)
                _exchange(sums, out, corner, size, np.bool_(True))


def sum_sources(given: Given, start: int, stop: int, out: np.ndarray) -> None:
    """Write a batch's sums to float32 (term, 2, chan, row), for the rows ``start`` to ``stop``.

    ``start`` is a multiple of `LANES`, and ``out`` is not padded.
    """
    _sum_groups(given, start, stop, out)
