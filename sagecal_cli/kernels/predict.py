"""The sum over sources, which is most of a calibration's arithmetic.

With ν the frequency, τ = (u·l + v·m + w·(n − 1))/c the delay and p, q the row's stations,

    c_t(row, ν) = Σ_s flux_st(ν) · exp(+2πiντ) · smearing · shape · A_p · conj(A_q)

Rows go through in lanes. Channels go in runs that are evenly spaced and equally wide: the
phasor is computed at a run's first channel and turned by one complex product for each other.
Every row gets the same operations in the same order, whichever rows are beside it.
"""

from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.kernels.lanes import LANES, aligned_zeros, filled, gather, load, single, store
from sagecal_cli.kernels.runtime import inlined, kernel, use_wide_vectors
from sagecal_cli.kernels.waves import decay, phasor, product, sinc

#: Each turn of the phasor adds up to 1e-7 to its error, so a run of channels is no longer.
LONGEST_RUN = 16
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
    """

    freq_hz: np.ndarray
    width_hz: np.ndarray
    run_edges: np.ndarray


def channel_runs(freq_hz: np.ndarray, width_hz: np.ndarray) -> Channels:
    """Split the channels into runs that are evenly spaced, equally wide and not too long."""
    freq, width = freq_hz.tolist(), width_hz.tolist()
    edges = [0]
    for chan in range(1, len(freq)):
        first = edges[-1]
        expected = freq[first] + (chan - first) * (freq[first + 1] - freq[first])
        is_even = abs(freq[chan] - expected) <= _EVEN * freq[chan]
        is_as_wide = abs(width[chan] - width[first]) <= 1e-8 * abs(width[first])
        if chan - first == LONGEST_RUN or not (is_even and is_as_wide):
            edges.append(chan)
    return Channels(np.array(freq, float), np.array(width, float), np.array([*edges, len(freq)]))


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


@inlined
def _project(uvw_s: np.ndarray, row: int, vectors: np.ndarray, source: int, which: int) -> Any:
    return (
        load(uvw_s, (0, row), LANES) * vectors[source, which, 0]
        + load(uvw_s, (1, row), LANES) * vectors[source, which, 1]
        + load(uvw_s, (2, row), LANES) * vectors[source, which, 2]
    )


@inlined
def _add(sums: np.ndarray, term: int, chan: int, flux_jy: float, re: Any, im: Any) -> None:
    store(sums, (term, chan, 0, 0), load(sums, (term, chan, 0, 0), LANES) + flux_jy * re)
    store(sums, (term, chan, 1, 0), load(sums, (term, chan, 1, 0), LANES) + flux_jy * im)


@inlined
def _baseline_beam(factor: np.ndarray, source: int, chan: int, p: Any, q: Any) -> tuple[Any, Any]:
    p_re, p_im = gather(factor, (source, chan, 0, 0), p), gather(factor, (source, chan, 1, 0), p)
    q_re, q_im = gather(factor, (source, chan, 0, 0), q), gather(factor, (source, chan, 1, 0), q)
    return product(p_re, p_im, q_re, 0 - q_im)


@inlined
def _sum_block(
    sources: tuple[int, int],
    run: tuple[int, int],
    row: int,
    start: int,
    given: tuple[Rows, Channels, Batch, Tables],
    sums: np.ndarray,
) -> None:
    """Add a range of sources to ``sums``, for a run of channels and the lanes from ``row``."""
    (uvw_s, exposure_s, station_slot), (freq_hz, width_hz, _), batch, tables = given
    _, vectors, traits, flux_jy = batch
    envelope, above_horizon, array_factor = tables
    first, count = run[0], run[1] - run[0]
    step_hz = (freq_hz[first + count - 1] - freq_hz[first]) / max(count - 1, 1)
    zero = filled(0, LANES)

    for source in range(sources[0], sources[1]):
        delay_s = _project(uvw_s, row, vectors, source, DELAY)
        re, im = phasor(delay_s * (2 * freq_hz[first]))
        turn_re, turn_im = phasor(delay_s * (2 * step_hz)) if count > 1 else (zero, zero)
        scale = sinc(single(delay_s * width_hz[first]))
        horizon, shape = traits[source, HORIZON], traits[source, ENVELOPE]
        if horizon >= 0:
            for end in range(2):
                scale *= gather(above_horizon, (horizon, 0), load(station_slot, (end, row), LANES))
        re, im = re * scale, im * scale

        term_count, is_gaussian = traits[source, TERM_COUNT], traits[source, IS_GAUSSIAN]
        is_tapered = is_gaussian or shape >= 0 or exposure_s.size > 0 or array_factor.size > 0
        if term_count == 1 and not is_tapered:
            for chan in range(count):
                _add(sums, 0, chan, flux_jy[source, first + chan, 0], re, im)
                re, im = product(re, im, turn_re, turn_im)
            continue

        extent_s2 = drift_s = zero
        if is_gaussian:
            major = single(_project(uvw_s, row, vectors, source, MAJOR))
            minor = single(_project(uvw_s, row, vectors, source, MINOR))
            extent_s2 = major * major + minor * minor
        if exposure_s.size:
            rate = single(_project(uvw_s, row, vectors, source, DELAY_RATE))
            drift_s = rate * load(exposure_s, (row,), LANES)
        for chan in range(first, first + count):
            value_re, value_im = re, im
            re, im = product(re, im, turn_re, turn_im)
            if is_gaussian:
                taper = decay(extent_s2 * -(freq_hz[chan] * freq_hz[chan]))
                value_re, value_im = value_re * taper, value_im * taper
            if exposure_s.size:
                taper = sinc(drift_s * freq_hz[chan])
                value_re, value_im = value_re * taper, value_im * taper
            if shape >= 0:
                shape_re = load(envelope, (shape, chan, 0, row - start), LANES)
                shape_im = load(envelope, (shape, chan, 1, row - start), LANES)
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
    given: tuple[Rows, Channels, Batch, Tables],
    start: int,
    stop: int,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    use_wide_vectors()
    run_edges, groups = given[1].run_edges, given[2].groups
    for group in range(len(groups)):
        sources = groups[group, 0], groups[group, 1]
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
                _sum_block(sources, run, row, start, given, sums)
                _exchange(sums, out, corner, size, np.bool_(True))


def sum_sources(
    given: tuple[Rows, Channels, Batch, Tables], start: int, stop: int, out: np.ndarray
) -> None:
    """Write a batch's sums to float32 (term, 2, chan, row), for the rows ``start`` to ``stop``.

    ``start`` is a multiple of `LANES`, and ``out`` is not padded.
    """
    _sum_groups(given, start, stop, aligned_zeros((4, LONGEST_RUN, 2, LANES), np.float32), out)
