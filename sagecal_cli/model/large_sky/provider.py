"""The provider of a large catalogue, which sums clumps of sources by `kernels.series`.

For each piece and clump it takes the way to cut the channels that should be quickest. Whatever
does not suit the series, or would gain nothing by it, is left to the exact sum.
"""

import copy
import functools
import itertools
import math
import queue
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.core.observation import Observation
from sagecal_cli.kernels.predict import SampleLayout
from sagecal_cli.kernels.predict_inputs import TERM_COUNT
from sagecal_cli.kernels.runtime import aligned_zeros, in_parallel, thread_count
from sagecal_cli.kernels.series import add_clump
from sagecal_cli.kernels.series_inputs import (
    LEVEL_RAD,
    MOST_ORDERS,
    MOST_SOURCES,
    TABLE_PARTS,
    WIDTH,
    ClumpTables,
    Given,
)
from sagecal_cli.model.catalogue import CatalogueProvider, Horizon
from sagecal_cli.model.large_sky.clump import Clump, clumps_of
from sagecal_cli.model.large_sky.costs import cheapest_ways
from sagecal_cli.model.large_sky.segments import Expansion, Segments
from sagecal_cli.model.large_sky.tracks import MOST_ENTRIES, MOST_MAGNIFIED, Tracks, tracks_of
from sagecal_cli.sky.model import Sources, stokes_at

#: The shares of the tolerance that go to the misfit of UVW, and to interpolation in time. Of the
#: rest, the last goes to the cubic that stands for the smearing.
_MISFIT_SHARE, _TIME_SHARE, _SMEAR_SHARE = 0.15, 0.25, 0.2
#: That cubic errs by less than this times (Δν·δ)⁴, as the fourth derivative of sinc is under π⁴/5.
_CUBIC_ERROR = np.pi**4 / 5 / (24 * 8)
#: Series are kept for the next piece while they take less than both of these.
_MOST_KEPT_BYTES, _KEPT_BYTES_PER_SOURCE = 64_000_000, 2000
_BYTES_PER_SOURCE, _BYTES_PER_ROW, _REDONE_BYTES = 200, 400, 4_000_000
_TRACK_SEGMENTS_PER_CALL = 10_000
#: The directions of a provider that is `summed`. So many threads can share one piece.
_SUMS = 8


class _Budget(NamedTuple):
    """What the series and the interpolation may each err by, and the widest smearing of a cubic."""

    series: float
    time: float
    most_smear: float


class _Spectra(NamedTuple):
    """A clump's flux (chan,), its sources' shares (term, chan, source), and its `Clump.reach`."""

    total_jy: np.ndarray
    share: np.ndarray
    weight: float
    reach_hz: np.ndarray


class _Series(NamedTuple):
    """What is kept of those, with the series of each term in some segments."""

    total_jy: np.ndarray
    weight: float
    reach_hz: np.ndarray
    terms: list[Expansion | None]


class LargeSkyProvider(CatalogueProvider):
    """As `CatalogueProvider` without a beam, to within ``tolerance`` of each direction's flux."""

    def __init__(
        self,
        sources: Sources,
        groups: Sequence[np.ndarray],
        observation: Observation,
        horizon: Horizon | None,
        tolerance: float,
    ) -> None:
        super().__init__(sources, groups, observation, horizon, None)
        self._tolerance = tolerance
        self._clumps = [
            clump
            for direction in range(len(groups))
            for members in self._alike(direction)
            for clump in clumps_of(members, self._vectors, self._traits)
        ]
        # Whether a series was kept makes no difference to the result.
        self._kept: dict[tuple[Any, ...], _Series] = {}
        self._kept_bytes = 0
        self._room_bytes = min(len(self._index) * _KEPT_BYTES_PER_SOURCE, _MOST_KEPT_BYTES)
        self.held_bytes += len(self._index) * _BYTES_PER_SOURCE + self._room_bytes

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}, "_kept_bytes": 0}

    def summed(self) -> "LargeSkyProvider | None":
        """Return a provider whose few directions are sums of these, unless any is polarised.

        The clumps stay as they are. A piece of the same memory then has more samples, and so
        more times and channels that share each series.
        """
        count = len(self._edges) - 1
        if len(self.terms) > count or count <= _SUMS:
            return None
        firsts, summed = np.arange(_SUMS + 1) * count // _SUMS, copy.copy(self)
        summed._edges, summed._term_edges = self._edges[firsts], np.arange(_SUMS + 1)
        summed.terms = Terms(self.terms.direction[:_SUMS], self.terms.pauli[:_SUMS])
        summed._stokes_of_term = self._stokes_of_term[:_SUMS]
        return summed

    def _alike(self, direction: int) -> Iterator[np.ndarray]:
        """Yield the direction's unpolarised points and Gaussians, and then its polarised ones."""
        own = np.arange(self._edges[direction], self._edges[direction + 1])
        own = own[~self._has_envelope[own]]
        is_polarised = self._traits[own, TERM_COUNT] > 1
        yield from (own[~is_polarised], own[is_polarised])

    def _direction_of(self, clump: Clump) -> int:
        return int(self._edges.searchsorted(clump.members[0], "right")) - 1

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        # The weights of several ways to cut the channels.
        weight_bytes = 4 * MOST_ORDERS * len(LEVEL_RAD) * chan_count * 8
        entries = max(MOST_ENTRIES, len(self._observation.stations))
        of_source = 4 * TABLE_PARTS * entries + chan_count * self.BYTES_PER_CHANNEL
        of_thread = self._largest() * of_source + 4 * row_count * chan_count
        own = of_thread * thread_count() + row_count * _BYTES_PER_ROW
        return own + weight_bytes + _REDONE_BYTES + super().memory_bytes(row_count, chan_count)

    def _largest(self) -> int:
        return max((clump.offset.shape[1] for clump in self._clumps), default=MOST_SOURCES)

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        is_up, is_left = self._survey(layout)
        clumps = [clump for clump in self._clumps if is_up[clump.members].all()]
        if not clumps or not (tracks := self._tracks(layout, clumps)):
            return self._sum(layout, is_up, is_left, out, adds=False)

        budget = self._budget(tracks)
        work: list[list[tuple[Clump, list[list[Segments]]]]] = [[] for _ in self._edges[1:]]
        choices = cheapest_ways(clumps, layout, tracks, budget.series)
        for clump, ways in zip(clumps, choices, strict=True):
            work[self._direction_of(clump)].append((clump, ways))
        scratch = _Scratch(tracks.most_entries * self._largest() * TABLE_PARTS)

        def add_direction(direction: int, _: int) -> None:
            terms = out[self._term_edges[direction] : self._term_edges[direction + 1]]
            terms[...] = 0
            for clump, ways in work[direction]:
                spectra = functools.cache(functools.partial(self._spectra, clump, layout, tracks))
                found = [self._first_that_fits(clump, w, tracks, budget, spectra) for w in ways]
                if found and all(found):
                    for group, of_terms in zip(tracks.groups, found, strict=True):
                        for term, given in zip(terms, of_terms, strict=False):
                            _add(given, group.tasks, scratch, term)
                    is_left[clump.members] = False
            if work[direction] and tracks.found_at is not None:
                for part in itertools.chain(*terms):
                    part[...] = part.take(tracks.found_at, axis=1)

        in_parallel(add_direction, len(work), 1)
        self._sum(layout, is_up, is_left, out, adds=True)
        self._redo(layout, tracks.misfits, out)

    def _tracks(self, layout: SampleLayout, clumps: Sequence[Clump]) -> Tracks | None:
        band = float(layout.channels.freq_hz.max()), float(layout.channels.width_hz.max())
        exposure_s = float(layout.sampling.exposure_s.max()) if layout.smearing == "both" else 0
        # No source's term, without the centre's phase, changes faster with UVW than this.
        slope_hz = 2 * np.pi * max(clump.steepest(*band, exposure_s) for clump in clumps)
        return tracks_of(layout, _MISFIT_SHARE * self._tolerance / max(slope_hz, 1.0))

    def _budget(self, tracks: Tracks) -> _Budget:
        time = self._tolerance * _TIME_SHARE
        rest = self._tolerance * (1 - _MISFIT_SHARE)
        if tracks.is_interpolated:  # Interpolation magnifies the errors at its nodes.
            rest = (rest - time) / MOST_MAGNIFIED
        return _Budget(
            rest * (1 - _SMEAR_SHARE), time, (rest * _SMEAR_SHARE / _CUBIC_ERROR) ** 0.25
        )

    def _redo(self, layout: SampleLayout, rows: np.ndarray, out: np.ndarray) -> None:
        """Give these rows the exact sum, a few at a time so that memory stays bounded."""
        step = max(_REDONE_BYTES // out[..., 0].nbytes, 256)
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            part = np.empty((*out.shape[:3], len(some)), np.float32)
            sampling = layout.sampling.of_rows(some)
            super().fill(SampleLayout(sampling, layout.smearing, layout.station_count), (), part)
            out[..., some] = part

    def _first_that_fits(
        self,
        clump: Clump,
        ways: Sequence[Segments],
        tracks: Tracks,
        budget: _Budget,
        spectra: Callable[[], _Spectra],
    ) -> list[Given]:
        """Return what the kernel needs for each term, in the first way that meets the budget."""
        for segments in ways:
            drift = None
            if len(tracks.tables.exposure_s):
                sweep = tracks.longest_s * tracks.most_exposure_s * segments.freq_hz.max()
                drift = _rounded_up(sweep * clump.rate)
            key = clump, segments, drift, _rounded_up(tracks.most_exposure_s), budget.series
            if not (series := self._kept.get(key)):
                total_jy, share, weight, reach_hz = spectra()
                found = [segments.expand(s, clump.point_count, drift, budget.series) for s in share]
                self._keep(key, series := _Series(total_jy, weight, reach_hz, found))
            if len(terms := [each for each in series.terms if each]) < clump.term_count:
                continue
            shape = clump.place, clump.offset, clump.vectors, clump.counts, clump.resolving
            most_radius_s = tracks.most_radius_s(series.reach_hz, budget.time / series.weight)
            limits = np.array([budget.most_smear]), most_radius_s
            listed = [ClumpTables(*shape, series.total_jy, *each, *limits) for each in terms]
            return [(tracks.tables, segments.tables, each) for each in listed]
        return []

    def _spectra(self, clump: Clump, layout: SampleLayout, tracks: Tracks) -> _Spectra:
        freq_hz, width_hz = layout.channels.freq_hz, layout.channels.width_hz
        stokes_jy = stokes_at(self._sources.take(self._index[clump.members]), freq_hz).T
        stokes_jy = stokes_jy[self._stokes_of_term[self._direction_of(clump), : clump.term_count]]
        total_jy = abs(stokes_jy).max(axis=0).sum(axis=1)
        share = stokes_jy / np.where(total_jy > 0, total_jy, 1)[:, None]
        band = freq_hz.max(), width_hz.max(), _rounded_up(tracks.most_exposure_s)
        padded_jy = np.concatenate([total_jy, np.zeros(WIDTH)], dtype=np.float32)
        return _Spectra(padded_jy, share, *clump.reach(abs(share).max(axis=(0, 1)), *band))

    def _keep(self, key: tuple[Any, ...], series: _Series) -> None:
        arrays = [series.total_jy, *(array for each in series.terms for array in each or ())]
        size = 2000 + sum(array.nbytes for array in arrays)
        if self._kept_bytes + size <= self._room_bytes:
            self._kept[key] = series
            self._kept_bytes += size


class _Scratch:
    """Tables for the kernel, which are used again because fresh memory is slow."""

    def __init__(self, size: int) -> None:
        self._size, self.free = size, queue.SimpleQueue[np.ndarray]()

    def take(self) -> np.ndarray:
        try:
            return self.free.get_nowait()
        except queue.Empty:
            return aligned_zeros((self._size,), np.float32)


def _add(given: Given, tasks: np.ndarray, scratch: _Scratch, term: np.ndarray) -> None:
    def work(start: int, stop: int) -> None:
        table = scratch.take()
        add_clump(given, tasks[start:stop], table, term)
        scratch.free.put(table)

    size = int(tasks[0, 2] - tasks[0, 1]) * len(given[1].facts)
    in_parallel(work, len(tasks), _TRACK_SEGMENTS_PER_CALL // size + 1)


def _rounded_up(value: float) -> float:
    """Return the next power of two, or 0 for 0, so that pieces can share their series."""
    return math.ldexp(1, math.frexp(value)[1]) if value else 0.0
