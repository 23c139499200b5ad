"""The sum over sources, which is most of a calibration's arithmetic.

With ν the frequency, τ = (u·l + v·m + w·(n − 1))/c the delay and p, q the row's stations,

    c_t(row, ν) = Σ_s flux_st(ν) · exp(+2πiντ) · smearing · shape · A_p · conj(A_q)

Rows go through in lanes. Channels go in runs that are evenly spaced and equally wide: the
phasor is computed at a run's first channel and turned by one complex product for each other.
A row's result is the same to the last bit, whichever rows are beside it.
"""

from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.kernels.lanes import (
    LANES,
    aligned_zeros,
    all_less,
    filled,
    gather,
    load,
    single,
    store,
)
from sagecal_cli.kernels.runtime import Index, inlined, kernel, use_wide_vectors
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
_SOURCES_AT_ONCE = 16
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


@inlined
def _project(uvw_s: np.ndarray, row: int, vectors: np.ndarray, source: Index, which: int) -> Any:
    return (
        load(uvw_s, (0, row), LANES) * vectors[source, which, 0]
        + load(uvw_s, (1, row), LANES) * vectors[source, which, 1]
        + load(uvw_s, (2, row), LANES) * vectors[source, which, 2]
    )


@inlined
def _add(sums: np.ndarray, term: int, chan: Index, flux_jy: float, re: Any, im: Any) -> None:
    store(sums, (term, chan, 0, 0), load(sums, (term, chan, 0, 0), LANES) + flux_jy * re)
    store(sums, (term, chan, 1, 0), load(sums, (term, chan, 1, 0), LANES) + flux_jy * im)


@inlined
def _baseline_beam(factor: np.ndarray, source: Index, chan: int, p: Any, q: Any) -> tuple[Any, Any]:
    p_re, p_im = gather(factor, (source, chan, 0, 0), p), gather(factor, (source, chan, 1, 0), p)
    q_re, q_im = gather(factor, (source, chan, 0, 0), q), gather(factor, (source, chan, 1, 0), q)
    return product(p_re, p_im, q_re, 0 - q_im)


@inlined
def _start_waves(
    sources: tuple[int, int], run: tuple[int, int], row: int, given: Given, waves: np.ndarray
) -> None:
    """Fill ``waves``, float32 (source, 5, lane), for a run of channels and the lanes from ``row``.

    It gets the real and imaginary parts of the value at the first channel, those of the turn, and
    for a Gaussian the x of `_bend`. The loops are short so that each fits the registers, and the
    processor can overlap its rounds.
    """
    (uvw_s, _, _), (freq_hz, width_hz, _, _), (_, vectors, traits, _), _ = given
    low_hz, high_hz, width = freq_hz[run[0]], freq_hz[run[1] - 1], width_hz[run[0]]
    step_hz = (high_hz - low_hz) / max(run[1] - run[0] - 1, 1)
    # The turn is by twice the step, in half turns. A lone channel has none, so any step will do.
    unit_hz = 2 * step_hz if run[1] - run[0] > 1 else (width or 1.0)
    width_share = np.float32(width / unit_hz)
    limit = 0.24 / max((width / unit_hz) ** 2, 1.0)
    first, count = np.uint64(sources[0]), np.uint64(sources[1] - sources[0])

    for k in range(count):  # All that needs double precision.
        delay_s = _project(uvw_s, row, vectors, first + k, DELAY)
        rest, sign = reduced(delay_s * (2 * low_hz))
        store(waves, (k, 0, 0), rest)
        store(waves, (k, 1, 0), sign)
        store(waves, (k, 2, 0), single(delay_s * unit_hz))

    for k in range(count):  # The smearing and the turn.
        x = load(waves, (k, 2, 0), LANES)
        if all_less(x * x, limit):
            scale, turn = central_sinc(x * width_share), central_phasor(x)
        else:
            delay_s = _project(uvw_s, row, vectors, first + k, DELAY)
            scale, turn = sinc(x * width_share), phasor(delay_s * unit_hz)
        store(waves, (k, 1, 0), load(waves, (k, 1, 0), LANES) * scale)
        store(waves, (k, 2, 0), turn[0])
        store(waves, (k, 3, 0), turn[1])

    for k in range(count):  # The first channel.
        re, im = central_phasor(load(waves, (k, 0, 0), LANES))
        scale = load(waves, (k, 1, 0), LANES)
        store(waves, (k, 0, 0), re * scale)
        store(waves, (k, 1, 0), im * scale)

    for k in range(count):
        if traits[first + k, IS_GAUSSIAN]:
            major = single(_project(uvw_s, row, vectors, first + k, MAJOR))
            minor = single(_project(uvw_s, row, vectors, first + k, MINOR))
            x = (major * major + minor * minor) * -(low_hz * low_hz)
            taper, ratio = decay(x), decay(x * (step_hz * (low_hz + high_hz) / low_hz**2))
            re, im, turn_re, turn_im = _wave(waves, k)
            _put_wave(waves, k, (re * taper, im * taper, turn_re * ratio, turn_im * ratio))
            store(waves, (k, 4, 0), x)


@inlined
def _wave(waves: np.ndarray, k: Any) -> tuple[Any, Any, Any, Any]:
    re, im = load(waves, (k, 0, 0), LANES), load(waves, (k, 1, 0), LANES)
    return re, im, load(waves, (k, 2, 0), LANES), load(waves, (k, 3, 0), LANES)


@inlined
def _put_wave(waves: np.ndarray, k: Any, wave: tuple[Any, Any, Any, Any]) -> None:
    store(waves, (k, 0, 0), wave[0])
    store(waves, (k, 1, 0), wave[1])
    store(waves, (k, 2, 0), wave[2])
    store(waves, (k, 3, 0), wave[3])


@inlined
def _add_waves(
    sources: tuple[int, int],
    run: tuple[int, int],
    rows: tuple[int, int],
    given: Given,
    waves: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add the sources in ``waves`` to ``sums``. ``rows`` are the lanes' first, and the call's."""
    (uvw_s, exposure_s, station_slot), (freq_hz, _, _, bend), batch, tables = given
    _, vectors, traits, flux_jy = batch
    envelope, above_horizon, array_factor = tables
    first, count, row = np.uint64(run[0]), np.uint64(run[1] - run[0]), rows[0]

    for k in range(np.uint64(sources[1] - sources[0])):
        source = np.uint64(sources[0]) + k
        re, im, turn_re, turn_im = _wave(waves, k)
        horizon, shape = traits[source, HORIZON], traits[source, ENVELOPE]
        if horizon >= 0:
            for end in range(2):
                up = gather(above_horizon, (horizon, 0), load(station_slot, (end, row), LANES))
                re, im = re * up, im * up

        term_count, is_gaussian = traits[source, TERM_COUNT], traits[source, IS_GAUSSIAN]
        if term_count == 1 and not (shape >= 0 or exposure_s.size or array_factor.size):
            if is_gaussian:
                for n in range(count):
                    taper = 1 + load(waves, (k, 4, 0), LANES) * bend[first + n]
                    _add(sums, 0, n, taper * flux_jy[source, first + n, 0], re, im)
                    re, im = product(re, im, turn_re, turn_im)
            else:
                _add(sums, 0, 0, flux_jy[source, first, 0], re, im)
                for n in range(np.uint64(1), count):
                    re, im = product(re, im, turn_re, turn_im)
                    _add(sums, 0, n, flux_jy[source, first + n, 0], re, im)
            continue

        drift_s = filled(0, LANES)
        if exposure_s.size:
            rate = single(_project(uvw_s, row, vectors, source, DELAY_RATE))
            drift_s = rate * load(exposure_s, (row,), LANES)
        for chan in range(first, first + count):
            value_re, value_im = re, im
            re, im = product(re, im, turn_re, turn_im)
            if is_gaussian:
                taper = 1 + load(waves, (k, 4, 0), LANES) * bend[chan]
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
            for term in range(term_count):
                _add(sums, term, chan - first, flux_jy[source, chan, term], value_re, value_im)


@inlined
def _exchange(
    sums: np.ndarray, out: np.ndarray, corner: tuple[int, int, int], size: Any, write: np.bool_
) -> None:
    """Copy ``size`` terms, channels and rows from ``corner`` of ``out`` to ``sums``, or back."""
    first_term, first_chan, row = corner
    for term in range(size[0]):
        for part in range(2):
            for chan in range(size[1]):
                t, c = first_term + term, first_chan + chan
                if write and size[2] == LANES:
                    store(out, (t, part, c, row), load(sums, (term, chan, part, 0), LANES))
                    continue
                for lane in range(size[2]):
                    if write:
                        out[t, part, c, row + lane] = sums[term, chan, part, lane]
                    else:
                        sums[term, chan, part, lane] = out[t, part, c, row + lane]


@kernel
def _sum_groups(
    given: Given, start: int, stop: int, sums: np.ndarray, waves: np.ndarray, out: np.ndarray
) -> None:
    use_wide_vectors()
    run_edges, groups = given[1].run_edges, given[2].groups
    for group in range(len(groups)):
        first_term, term_count, resumes = groups[group, 2], groups[group, 3], groups[group, 4]
        for index in range(len(run_edges) - 1):
            run = run_edges[index], run_edges[index + 1]
            for row in range(start, stop, LANES):
                corner = first_term, run[0], row
                size = term_count, run[1] - run[0], min(LANES, stop - row)
                for term in range(term_count):
                    for chan in range(size[1]):
                        store(sums, (term, chan, 0, 0), filled(0, LANES))
                        store(sums, (term, chan, 1, 0), filled(0, LANES))
                if resumes:
                    _exchange(sums, out, corner, size, np.bool_(False))
                for first in range(groups[group, 0], groups[group, 1], _SOURCES_AT_ONCE):
                    sources = first, min(first + _SOURCES_AT_ONCE, groups[group, 1])
                    _start_waves(sources, run, row, given, waves)
                    _add_waves(sources, run, (row, start), given, waves, sums)
                _exchange(sums, out, corner, size, np.bool_(True))


def sum_sources(given: Given, start: int, stop: int, out: np.ndarray) -> None:
    """Write a batch's sums to float32 (term, 2, chan, row), for the rows ``start`` to ``stop``.

    ``start`` is a multiple of `LANES`, and ``out`` is not padded.
    """
    sums = aligned_zeros((4, LONGEST_RUN, 2, LANES), np.float32)
    _sum_groups(
        given, start, stop, sums, aligned_zeros((_SOURCES_AT_ONCE, 5, LANES), np.float32), out
    )
