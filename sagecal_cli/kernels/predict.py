"""The sum over sources, which is most of a calibration's arithmetic.

With ν the frequency, τ = (u·l + v·m + w·(n − 1))/c the delay and p, q the row's stations,

    c_t(row, ν) = Σ_s flux_st(ν) · exp(+2πiντ) · smearing · shape · A_p · conj(A_q)

Rows go through in lanes. Channels go in runs that are evenly spaced and equally wide: the
phasor is computed at a run's first channel and turned by one complex product for each other.
A row's result is the same to the last bit, whichever rows are beside it.
"""

from functools import cached_property
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.lanes import LANES, filled, gather, load, prefetch, single, store
from sagecal_cli.kernels.predict_inputs import (
    DELAY_RATE,
    ENVELOPE,
    IS_GAUSSIAN,
    TERM_COUNT,
    Channels,
    Given,
    Rows,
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
from sagecal_cli.kernels.runtime import Index, aligned_zeros, called, inlined, keep_apart, kernel
from sagecal_cli.kernels.waves import product, sinc

#: Each turn of the phasor adds up to 1e-7 to its error, so a run of channels is no longer.
LONGEST_RUN = 16
# Over this share of its frequency, the first order of a Gaussian's bend is good to 4e-8.
_WIDEST_RUN = 0.04
# At 150 MHz on 1000 km, channels this uneven err in phase by less than float32 does.
_EVEN = 1e-14
_SOURCES_AT_ONCE = 32


class SampleLayout:
    """A chunk's ``sampling``, with the forms of it that providers share, each made on first use."""

    #: What it holds for each row, and needs while it sorts the times.
    BYTES_PER_ROW = 80

    def __init__(self, sampling: Sampling, smearing: str, station_count: int) -> None:
        self.sampling, self.smearing, self.station_count = sampling, smearing, station_count

    @cached_property
    def channels(self) -> Channels:
        width_hz = self.sampling.width_hz * (self.smearing != "none")
        return channel_runs(self.sampling.freq_hz, width_hz)

    @cached_property
    def rows(self) -> Rows:
        """The rows without their stations, which only the horizon and the beam need."""
        count = self.sampling.shape[0]
        uvw_s = aligned_zeros((3, padded(count)), np.float64)
        np.divide(self.sampling.uvw_m.T, SPEED_OF_LIGHT_M_S, out=uvw_s[:, :count])
        if self.smearing != "both":
            return Rows(uvw_s)
        exposure_s = np.zeros(padded(count), np.float32)
        exposure_s[:count] = self.sampling.exposure_s
        return Rows(uvw_s, exposure_s)

    @cached_property
    def rows_with_stations(self) -> Rows:
        """Stations are flat indices into (ant, slot), in which a baseline's rows are neighbours."""
        ants = np.stack([self.sampling.ant1, self.sampling.ant2])
        if not 0 <= ants.min() <= ants.max() < self.station_count:
            raise ValueError("a row names a station that the observation does not have")
        index = np.zeros((2, padded(ants.shape[1])), np.int32)
        index[:, : ants.shape[1]] = ants * len(self.slot_time_s) + self.slot
        return self.rows._replace(station_slot=index)

    @cached_property
    def slot_time_s(self) -> np.ndarray:
        """The distinct times of the rows, ascending."""
        return np.unique(self.sampling.time_s)

    @cached_property
    def slot(self) -> np.ndarray:
        """For each row, the index of its time in `slot_time_s`."""
        return np.searchsorted(self.slot_time_s, self.sampling.time_s).astype(np.int32)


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


def padded(count: int) -> int:
    """Round ``count`` up to whole lanes."""
    return -(-count // LANES) * LANES
