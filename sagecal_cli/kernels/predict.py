"""The sum over sources, which is most of a calibration's arithmetic.

With ν the frequency, τ = (u·l + v·m + w·(n − 1))/c the delay and p, q the row's stations,

    c_t(row, ν) = Σ_s flux_st(ν) · exp(+2πiντ) · smearing · shape · A_p · conj(A_q)

Rows go through in lanes. Channels go in runs that are evenly spaced and equally wide: the
phasor is computed at a run's first channel and turned by one complex product for each other.
A row's result is the same to the last bit, whichever rows are beside it.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.lanes import LANES, filled, gather, load, prefetch, single, store
from sagecal_cli.kernels.predict_inputs import (
    DELAY_RATE,
    ENVELOPE,
    IS_GAUSSIAN,
    LONGEST_RUN,
    TERM_COUNT,
    Given,
)
from sagecal_cli.kernels.predict_start import (
    EXPONENT,
    IM,
    LINE,
    RE,
    Wave,
    get,
    project,
    put,
    start_waves,
    wave_at,
)
from sagecal_cli.kernels.runtime import Index, called, inlined, keep_apart, kernel
from sagecal_cli.kernels.waves import product, sinc

_SOURCES_AT_ONCE = 32


@inlined
def _baseline_beam(factor: np.ndarray, source: Index, chan: int, p: Any, q: Any) -> tuple[Any, Any]:
    p_re, p_im = gather(factor, (source, chan, 0, 0), p), gather(factor, (source, chan, 1, 0), p)
    q_re, q_im = gather(factor, (source, chan, 0, 0), q), gather(factor, (source, chan, 1, 0), q)
    return product(p_re, p_im, q_re, 0 - q_im)


@inlined
def _turned(wave: Wave) -> Wave:
    re, im = product(wave[0], wave[1], wave[2], wave[3])
    return re, im, wave[2], wave[3]


@inlined
def _add_two(sums: np.ndarray, line: Index, a: Any, one: Any, b: Any, two: Any) -> None:
    put(sums, line, RE, get(sums, line, RE) + a * one[0] + b * two[0])
    put(sums, line, IM, get(sums, line, IM) + a * one[1] + b * two[1])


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
        one, two, counts = wave_at(waves, k), wave_at(waves, m), np.float32(m > k)
        if traits[k, IS_GAUSSIAN] or traits[m, IS_GAUSSIAN]:
            x = get(waves, k, EXPONENT) if traits[k, IS_GAUSSIAN] else filled(0, LANES)
            y = get(waves, m, EXPONENT) if traits[m, IS_GAUSSIAN] else filled(0, LANES)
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
    (uvw_s, exposure_s, station_slot), (freq_hz, _, _, bend), listed, tables = given
    _, vectors, traits, flux_jy = listed
    envelope, _, array_factor = tables
    first, count, row = np.uint64(run[0]), np.uint64(run[1] - run[0]), rows[0]

    for k in range(np.uint64(sources[1] - sources[0])):
        source = np.uint64(sources[0]) + k
        re, im, turn_re, turn_im = wave_at(waves, k)
        drift_s, shape = filled(0, LANES), traits[source, ENVELOPE]
        if exposure_s.size:
            rate = single(project(uvw_s, row, vectors, source, DELAY_RATE))
            drift_s = rate * load(exposure_s, (row,), LANES)
        for chan in range(first, first + count):
            value_re, value_im = re, im
            re, im = product(re, im, turn_re, turn_im)
            if traits[source, IS_GAUSSIAN]:
                taper = 1 + get(waves, k, EXPONENT) * bend[chan]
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
                put(sums, line, RE, get(sums, line, RE) + flux * value_re)
                put(sums, line, IM, get(sums, line, IM) + flux * value_im)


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
                    store(out, (t, part, c, row), get(sums, line, part))
                    continue
                at = np.int64(line) * LINE + part * LANES
                for lane in range(size[2]):
                    if write:
                        out[t, part, c, row + lane] = sums[at + lane]
                    else:
                        sums[at + lane] = out[t, part, c, row + lane]


@kernel
def sum_sources(given: Given, start: int, stop: int, out: np.ndarray) -> None:
    """Write the groups' sums to float32 (term, 2, chan, row), for the rows ``start`` to ``stop``.

    ``start`` is a multiple of `LANES`, and ``out`` is not padded.
    """
    given, out = borrowed((given, out))
    (_, _, run_edges, bend), (groups, vectors, traits, flux_jy) = given[1], given[2]
    sums = on_stack((4 * LONGEST_RUN * LINE,), np.float32)
    waves = on_stack((_SOURCES_AT_ONCE * LINE,), np.float32)
    for group in range(len(groups)):
        first_term, term_count, resumes = groups[group, 2], groups[group, 3], groups[group, 4]
        for index in range(len(run_edges) - 1):
            run = run_edges[index], run_edges[index + 1]
            bends = bend[run[0] : run[1]]
            for row in range(start, stop, LANES):
                corner = first_term, run[0], row
                size = term_count, run[1] - run[0], min(LANES, stop - row)
                for line in range(np.uint64(term_count * size[1])):
                    put(sums, line, RE, filled(0, LANES))
                    put(sums, line, IM, filled(0, LANES))
                if resumes:
                    _exchange(sums, out, corner, size, np.bool_(False))
                for a in range(groups[group, 0], groups[group, 1], _SOURCES_AT_ONCE):
                    b = min(a + _SOURCES_AT_ONCE, groups[group, 1])
                    start_waves((vectors[a:b], traits[a:b]), run, row, given, waves)
                    m = a + _count_plain(traits[a:b], given)
                    _add_pairs(traits[a:m], flux_jy[a:m], bends, np.uint64(run[0]), waves, sums)
                    if m < b:
                        rest = waves[(m - a) * LINE :]
                        _add_waves((m, b), run, (row, start), given, rest, sums)
                _exchange(sums, out, corner, size, np.bool_(True))
