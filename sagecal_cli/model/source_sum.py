"""Groups of sources summed into coherencies, a batch at a time so that memory stays bounded."""

from collections.abc import Iterator, Sequence

import numpy as np

from sagecal_cli.beams.beam import ARRAY_FACTOR_BYTES, Beam
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S, Observation
from sagecal_cli.kernels import predict_inputs as inputs
from sagecal_cli.kernels.lanes import padded
from sagecal_cli.kernels.predict import sum_sources
from sagecal_cli.kernels.runtime import in_parallel
from sagecal_cli.model.horizon import EARTH_ROTATION_RAD_S, Horizon
from sagecal_cli.model.layout import Layout
from sagecal_cli.model.shapes import ENVELOPES, GAUSSIAN_SCALE, shape_axes
from sagecal_cli.sky.coordinates import local_axes, unit_vectors
from sagecal_cli.sky.model import Shape, Sources, stokes_at, stokes_present

#: A batch's arrays stay within this, unless a single source needs more.
BATCH_BYTES = 16_000_000
#: What a `SourceSum` holds for each source, and needs to plan the batches.
BYTES_PER_SOURCE = 240
_SOURCES_PREPARED_AT_ONCE = 16384
_MOST_ROWS_PER_TASK = 2048
_SOURCE_SAMPLES_PER_TASK = 20_000_000
#: The Stokes parameter that each of the Pauli matrices carries.
_STOKES_OF_PAULI = {"linear": np.array([0, 1, 2, 3]), "circular": np.array([0, 3, 1, 2])}


class SourceSum:
    """Predicts ``groups``, each an array of indices into ``sources``, as consecutive terms.

    ``pauli`` has the terms of each group. ``beam`` gives the array factor, if any.
    """

    def __init__(
        self,
        sources: Sources,
        groups: Sequence[np.ndarray],
        observation: Observation,
        horizon: Horizon | None,
        beam: Beam | None,
    ) -> None:
        self._sources, self._horizon, self._beam = sources, horizon, beam
        index = np.concatenate([np.zeros(0, int), *groups], dtype=int, casting="unsafe")
        self._edges = np.cumsum([0, *map(len, groups)])
        # The kernel is quickest where neighbouring sources are alike.
        owner = np.repeat(np.arange(len(groups)), np.diff(self._edges))
        is_polarised = sources.stokes_jy[index, 1:].any(axis=1)
        self._index = index[np.lexsort((sources.shape[index], is_polarised, owner))]
        self._direction = unit_vectors(sources.ra_rad[self._index], sources.dec_rad[self._index])
        shape = sources.shape[self._index]
        self._has_envelope = np.isin(shape, list(ENVELOPES))

        stokes_of_pauli = _STOKES_OF_PAULI[observation.feed]
        self._vectors, present = np.empty((len(shape), 4, 3)), np.empty((len(shape), 4), bool)
        for start in range(0, len(shape), _SOURCES_PREPARED_AT_ONCE):
            part = slice(start, start + _SOURCES_PREPARED_AT_ONCE)
            chosen = sources.take(self._index[part])
            _check_flux(chosen, observation.freq_hz[[0, -1]])
            self._vectors[part] = _vectors(chosen, observation.phase_centre_rad)
            present[part] = stokes_present(chosen)[:, stokes_of_pauli]
        self.pauli = [
            np.flatnonzero(some.any(axis=0) | (np.arange(4) == 0))
            for some in np.split(present, self._edges[1:])[:-1]
        ]
        self._term_edges = np.cumsum([0, *map(len, self.pauli)])
        self._stokes_of_term = np.zeros((len(groups), max(map(len, self.pauli), default=1)), int)
        for stokes, pauli in zip(self._stokes_of_term, self.pauli, strict=True):
            stokes[: len(pauli)] = stokes_of_pauli[pauli]

        self._traits = np.tile(inputs.POINT_TRAITS, (len(shape), 1))
        group_terms = np.repeat(np.diff(self._term_edges), np.diff(self._edges))
        self._traits[:, inputs.TERM_COUNT] = np.where(present[:, 1:].any(axis=1), group_terms, 1)
        self._traits[:, inputs.IS_GAUSSIAN] = shape == Shape.GAUSSIAN

    def fill(self, layout: Layout, out: np.ndarray) -> None:
        """Write all the groups' terms to float32 (term, 2, chan, row)."""
        is_up, is_down = np.ones(len(self._index), bool), np.zeros(len(self._index), bool)
        if self._horizon is not None:
            is_up, is_down = self._horizon.survey(self._direction, layout.sampling.time_s)
        seen = np.flatnonzero(~is_down)
        edges = np.searchsorted(seen, self._edges)
        for group in np.flatnonzero(edges[:-1] == edges[1:]):
            out[self._term_edges[group] : self._term_edges[group + 1]] = 0
        for start, stop in self._batches(layout, seen, ~is_up[seen]):
            members = seen[start:stop]
            self._add(layout, members, ~is_up[members], self._groups(edges, start, stop), out)

    def _batches(
        self, layout: Layout, seen: np.ndarray, may_set: np.ndarray
    ) -> Iterator[tuple[int, int]]:
        """Yield ranges of the sources ``seen`` that each fit `BATCH_BYTES`."""
        chan_count = layout.sampling.shape[1]
        size = 400 + chan_count * (128 + 8 * _MOST_ROWS_PER_TASK * self._has_envelope[seen])
        if self._beam is not None or may_set.any():
            station_slots = layout.station_count * len(layout.slot_time_s)
            beam_bytes = 0 if self._beam is None else ARRAY_FACTOR_BYTES * chan_count
            size += station_slots * (16 * may_set + beam_bytes)
        total = np.concatenate([[0], np.cumsum(size)])
        start = 0
        while start < len(seen):
            fitting = np.searchsorted(total, total[start] + BATCH_BYTES, "right") - 1
            stop = max(int(fitting), start + 1)
            yield start, stop
            start = stop

    def _groups(self, edges: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the groups in a range of sources, and the kernel's table of them."""
        within = np.clip(edges, start, stop) - start
        terms = self._term_edges
        table = np.stack([within[:-1], within[1:], terms[:-1], np.diff(terms), edges[:-1] < start])
        groups = np.flatnonzero(np.diff(within))
        return groups, np.ascontiguousarray(table.T[groups], np.int64)

    def _add(
        self,
        layout: Layout,
        members: np.ndarray,
        may_set: np.ndarray,
        groups: tuple[np.ndarray, np.ndarray],
        out: np.ndarray,
    ) -> None:
        """Add one batch of sources to ``out``."""
        sources = self._sources.take(self._index[members])
        batch = self._batch(sources, members, groups, layout.channels.freq_hz)
        batch.traits[may_set, inputs.HORIZON] = np.arange(may_set.sum())
        shaped = np.flatnonzero(self._has_envelope[members])
        batch.traits[shaped, inputs.ENVELOPE] = np.arange(len(shaped))
        by_station = self._station_tables(layout, self._direction[members], may_set)
        rows = layout.rows(with_stations=any(table.size for table in by_station))

        def work(start: int, stop: int) -> None:
            envelope = _envelopes(sources, shaped, batch.vectors, layout, slice(start, stop))
            given = rows, layout.channels, batch, inputs.Tables(envelope, *by_station)
            sum_sources(given, start, stop, out)

        row_count, chan_count = layout.sampling.shape
        grain = padded(_SOURCE_SAMPLES_PER_TASK // (len(members) * chan_count) + 1)
        in_parallel(work, row_count, min(grain, _MOST_ROWS_PER_TASK))

    def _batch(
        self,
        sources: Sources,
        members: np.ndarray,
        groups: tuple[np.ndarray, np.ndarray],
        freq_hz: np.ndarray,
    ) -> inputs.Batch:
        index, table = groups
        stokes_of_term = np.repeat(self._stokes_of_term[index], table[:, 1] - table[:, 0], axis=0)
        flux_jy = np.take_along_axis(stokes_at(sources, freq_hz), stokes_of_term[:, None], axis=2)
        flux_jy = np.ascontiguousarray(flux_jy, np.float32)
        return inputs.Batch(table, self._vectors[members], self._traits[members], flux_jy)

    def _station_tables(
        self, layout: Layout, direction: np.ndarray, may_set: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the kernel's tables of the horizon and the array factor."""
        _, above, factor = inputs.Tables()
        if self._horizon is not None and may_set.any():
            above = self._horizon.above(direction[may_set], layout.slot_time_s)
            above = np.ascontiguousarray(above.reshape(len(above), -1), np.float32)
        if self._beam is not None:
            factor = self._beam.array_factor(direction, layout.slot_time_s, layout.channels.freq_hz)
            factor = factor.reshape(*factor.shape[:3], -1)
        return above, factor


def _check_flux(sources: Sources, freq_hz: np.ndarray) -> None:
    """Refuse a spectrum that runs away, as one does far from the frequencies it was fitted at."""
    with np.errstate(all="ignore"):
        is_bad = ~np.isfinite(stokes_at(sources, freq_hz).astype(np.float32))
    if is_bad.any():
        source, chan, _ = np.argwhere(is_bad)[0]
        raise InputError(
            f'Source "{sources.name[source]}" of the catalogue has no finite flux at '
            f"{freq_hz[chan] / 1e6:g} MHz.\nCheck its spectral terms, and its reference "
            f"frequency, which is {sources.ref_freq_hz[source]:g} Hz."
        )


def _vectors(sources: Sources, centre_rad: tuple[float, float]) -> np.ndarray:
    """Return the kernel's vectors. For shapes with an envelope, the axes are not scaled."""
    vectors = np.zeros((len(sources), 4, 3))
    axes = local_axes(*centre_rad)
    offset = (unit_vectors(sources.ra_rad, sources.dec_rad) - axes[2]) @ axes.T
    vectors[:, inputs.DELAY] = offset
    # A baseline turns about the pole, so dτ/dt = ω·(pole × uvw)·offset = ω·uvw·(offset × pole).
    vectors[:, inputs.DELAY_RATE] = EARTH_ROTATION_RAD_S * np.cross(offset, axes[:, 2])
    widths_rad = np.stack([sources.major_rad, sources.minor_rad], axis=1)
    scale = np.where(sources.shape[:, None] == Shape.GAUSSIAN, GAUSSIAN_SCALE * widths_rad, 1)
    vectors[:, [inputs.MAJOR, inputs.MINOR]] = shape_axes(sources, centre_rad) * scale[..., None]
    return vectors


def _envelopes(
    sources: Sources, shaped: np.ndarray, vectors: np.ndarray, layout: Layout, rows: slice
) -> np.ndarray:
    """Return the kernel's table of envelopes, for the sources ``shaped`` and some rows."""
    uvw_m, freq_hz = layout.sampling.uvw_m[rows], layout.channels.freq_hz
    table = np.zeros((len(shaped), len(freq_hz), 2, padded(len(uvw_m))), np.float32)
    for planes, index in zip(table[..., : len(uvw_m)], shaped, strict=True):
        envelope = ENVELOPES[Shape(sources.shape[index])]
        baseline_s = vectors[index, [inputs.MAJOR, inputs.MINOR]] @ uvw_m.T / SPEED_OF_LIGHT_M_S
        for plane, freq in zip(planes, freq_hz, strict=True):
            value = envelope(sources, index, *(baseline_s * freq))
            plane[0], plane[1] = value.real, value.imag
    return table
