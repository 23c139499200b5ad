"""The provider of a catalogue's directions, each of which is the sum over its sources.

`kernels.predict` has the formula. The sources go through it in portions, so that memory stays
bounded however many there are. The horizon and the array factor differ from source to source, so
they are applied inside the sum.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from sagecal_cli.core.chunk import Terms
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Notice, info, listing, warning
from sagecal_cli.core.observation import (
    EARTH_RADIUS_M,
    SIDEREAL_DAY_S,
    SPEED_OF_LIGHT_M_S,
    Observation,
)
from sagecal_cli.kernels import predict_inputs as inputs
from sagecal_cli.kernels.predict import SampleLayout, padded, sum_sources
from sagecal_cli.kernels.runtime import in_parallel, thread_count
from sagecal_cli.model.beams.beam import ARRAY_FACTOR_BYTES, Beam
from sagecal_cli.model.shapes import ENVELOPES
from sagecal_cli.sky.coordinates import (
    celestial_to_itrf,
    horizon_axes,
    local_axes,
    to_lmn,
    unit_vectors,
)
from sagecal_cli.sky.model import Frame, Shape, Sky, Sources, stokes_at, stokes_present

#: A portion's arrays stay within this, unless a single source needs more.
PORTION_BYTES = 16_000_000
#: Directions of so many sources are predicted about as quickly as a piece is read.
_FEW_SOURCES = 24
#: What the provider holds for each source, and needs to plan the portions.
_BYTES_PER_SOURCE = 240
#: What a source takes in a portion: itself, and for each station and time slot.
_BYTES_IN_PORTION, _HORIZON_BYTES = 400, 16
_SOURCES_PREPARED_AT_ONCE = 16384
_MOST_ROWS_PER_TASK = 2048
_SOURCE_SAMPLES_PER_TASK = 20_000_000
#: The Stokes parameter that each of the Pauli matrices carries.
STOKES_OF_PAULI = {"linear": np.array([0, 1, 2, 3]), "circular": np.array([0, 3, 1, 2])}
#: A Gaussian is exp(−π²/(4 ln 2)·x²), with x its full width times the baseline: 2^−(this·x)².
_GAUSSIAN_SCALE = np.pi / (2 * np.log(2))
# Within 3.62° of the phase centre, SAGECal projects only rings and disks.
_SAGECAL_NEAR_N = 0.998


EARTH_ROTATION_RAD_S = 2 * np.pi / SIDEREAL_DAY_S
_SURVEY_STEP_S = 300.0
_SURVEY_SOURCES = 4096
#: How many time slots are looked at for the notices.
_LOOKS = 256


class Horizon:
    """The horizons of stations whose zeniths are ``up_itrf`` (ant, 3).

    A baseline sees a source only if both its stations do.
    """

    def __init__(self, up_itrf: np.ndarray) -> None:
        self._up = up_itrf
        self._mean_up = up_itrf.mean(axis=0)
        self._spread = np.linalg.norm(up_itrf - self._mean_up, axis=1).max()

    def above(self, direction: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        """Return bool (source, ant, time), for J2000 unit vectors (source, 3)."""
        return np.einsum("tax,sx->sat", self._up @ celestial_to_itrf(time_s), direction) > 0

    def survey(self, direction: np.ndarray, time_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return which sources are surely up, and which surely down, for all of these times.

        It looks only at the middle of the array, every few minutes, and allows for both.
        """
        span_s = min(np.ptp(time_s), SIDEREAL_DAY_S)
        grid_s, step_s = np.linspace(0, span_s, int(span_s / _SURVEY_STEP_S) + 2, retstep=True)
        zenith = self._mean_up @ celestial_to_itrf(time_s.min() + grid_s)
        # The last term covers the precession of several years.
        margin = self._spread + EARTH_ROTATION_RAD_S * step_s / 2 + 1e-3
        up, down = np.empty((2, len(direction)), bool)
        for start in range(0, len(direction), _SURVEY_SOURCES):
            some = slice(start, start + _SURVEY_SOURCES)
            height = zenith @ direction[some].T
            up[some], down[some] = (height > margin).all(axis=0), (height < -margin).all(axis=0)
        return up, down

    def notices(self, sky: Sky, time_s: np.ndarray, place: str) -> Iterator[Notice]:
        """Say which directions and sources are cut, in the observation that ``place`` names."""
        vectors = unit_vectors(sky.sources.ra_rad, sky.sources.dec_rad)
        always, never = self.survey(vectors, time_s)
        unsure = np.flatnonzero(~always & ~never)
        time_s = time_s[np.linspace(0, len(time_s) - 1, min(len(time_s), _LOOKS)).astype(int)]
        zenith = self._mean_up @ celestial_to_itrf(time_s)
        for start in range(0, len(unsure), _SURVEY_SOURCES):
            some = unsure[start : start + _SURVEY_SOURCES]
            is_up = zenith @ vectors[some].T > 0
            always[some], low = is_up.all(axis=0), some[~is_up.any(axis=0)]
            # What never rises at the middle of the array may do so for an outlying station.
            for few in np.array_split(low, len(low) // _LOOKS + 1):
                never[few] = ~self.above(vectors[few], time_s).any(axis=(1, 2))

        down = [each.name for each in sky.directions if never[each.sources].all()]
        partly = [each for each in sky.directions if not never[each.sources].all()]
        if down:
            text = (
                f"{place}: {listing(down)} {'is' if len(down) == 1 else 'are'} below the horizon "
                f"throughout, and {'adds' if len(down) == 1 else 'add'} nothing to the model. If "
                "that is unexpected, check the catalogue's positions and the observation's times."
            )
            yield warning("below-horizon", text, directions=down)
        if cut := [each for each in partly if never[each.sources].any()]:
            lost = np.concatenate([each.sources[never[each.sources]] for each in cut])
            names, first = [each.name for each in cut], sky.sources.name[lost[0]]
            text = (
                f'{place}: {len(lost):,} source(s) of {listing(names)}, such as "{first}", are '
                "below the horizon throughout, and add nothing to the model. Check their positions."
            )
            yield warning("sources-below-horizon", text, directions=names, count=len(lost))
        setting = ~always & ~never
        if names := [each.name for each in partly if setting[each.sources].any()]:
            text = f"{place}: sources of {listing(names)} rise or set, and count only while up."
            yield info("partly-below-horizon", text, directions=names)


def find_horizon(observation: Observation, listener: Listener) -> Horizon | None:
    """Return the horizon, or warn and return None if the positions or times cannot be right."""
    position_m = observation.stations.position_m
    radius_m = np.linalg.norm(position_m, axis=1)
    on_earth = (radius_m > EARTH_RADIUS_M[0]) & (radius_m < EARTH_RADIUS_M[1])
    if not on_earth.any():
        text = (
            "POSITION in the ANTENNA table is not on the Earth's surface, so no source is cut at "
            "the horizon."
        )
        listener(warning("stations-off-earth", text))
        return None
    # Stations that took no part are often given no position.
    position_m = np.where(on_earth[:, None], position_m, position_m[on_earth].mean(axis=0))
    up_itrf = horizon_axes(position_m)[:, 2]

    time_s = observation.slot_time_s[:: len(observation.slot_time_s) // 256 + 1]
    centre_itrf = celestial_to_itrf(time_s) @ unit_vectors(*observation.phase_centre_rad)
    is_down = centre_itrf @ up_itrf.mean(axis=0) <= 0
    if is_down.any():
        share = float(is_down.mean())
        text = (
            "The phase centre is below the horizon throughout, so TIME, PHASE_DIR or the "
            "stations' POSITION is wrong. No source is cut at the horizon."
            if is_down.all()
            else f"The phase centre is below the horizon for {max(share, 0.01):.0%} of the "
            "time, and sources count only while they are up. If that is unexpected, check TIME, "
            "PHASE_DIR and the stations' POSITION."
        )
        listener(warning("centre-below-horizon", text, field=observation.field_id, share=share))
    return None if is_down.all() else Horizon(up_itrf)


class CatalogueProvider:
    """A direction for each of ``groups``, which are arrays of indices into ``sources``.

    Of ``beam``, only the array factor is applied.
    """

    #: What a source takes in a portion, for each channel.
    BYTES_PER_CHANNEL = 128

    def __init__(
        self,
        sources: Sources,
        groups: Sequence[np.ndarray],
        observation: Observation,
        horizon: Horizon | None,
        beam: Beam | None,
    ) -> None:
        self._sources, self._observation, self._horizon = sources, observation, horizon
        self._beam = beam if beam is not None and beam.has_array_factor else None
        index = np.concatenate([np.zeros(0, int), *groups], dtype=int, casting="unsafe")
        self._edges = np.cumsum([0, *map(len, groups)])
        # The kernel is quickest where neighbouring sources are alike.
        owner = np.repeat(np.arange(len(groups)), np.diff(self._edges))
        is_polarised = sources.stokes_jy[index, 1:].any(axis=1)
        self._index = index[np.lexsort((sources.shape[index], is_polarised, owner))]
        self._direction = unit_vectors(sources.ra_rad[self._index], sources.dec_rad[self._index])
        shape = sources.shape[self._index]
        self._has_envelope = np.isin(shape, list(ENVELOPES))

        stokes_of_pauli = STOKES_OF_PAULI[observation.feed]
        self._vectors, present = np.empty((len(shape), 4, 3)), np.empty((len(shape), 4), bool)
        for start in range(0, len(shape), _SOURCES_PREPARED_AT_ONCE):
            part = slice(start, start + _SOURCES_PREPARED_AT_ONCE)
            chosen = sources.take(self._index[part])
            _check_flux(chosen, observation.freq_hz[[0, -1]])
            self._vectors[part] = _vectors(chosen, observation.phase_centre_rad)
            present[part] = self._stokes_present(chosen)[:, stokes_of_pauli]
        paulis = [
            np.flatnonzero(some.any(axis=0) | (np.arange(4) == 0))
            for some in np.split(present, self._edges[1:])[:-1]
        ]
        self.terms = Terms(
            np.repeat(np.arange(len(paulis), dtype=np.int32), [*map(len, paulis)]),
            np.concatenate(paulis, dtype=np.int32),
        )
        self.held_bytes = len(shape) * _BYTES_PER_SOURCE
        self.is_quick = beam is None and len(shape) <= _FEW_SOURCES * len(groups)
        self._term_edges = np.cumsum([0, *map(len, paulis)])
        self._stokes_of_term = np.zeros((len(groups), max(map(len, paulis), default=1)), int)
        for stokes, pauli in zip(self._stokes_of_term, paulis, strict=True):
            stokes[: len(pauli)] = stokes_of_pauli[pauli]

        self._traits = np.tile(inputs.POINT_TRAITS, (len(shape), 1))
        group_terms = np.repeat(np.diff(self._term_edges), np.diff(self._edges))
        self._traits[:, inputs.TERM_COUNT] = np.where(present[:, 1:].any(axis=1), group_terms, 1)
        self._traits[:, inputs.IS_GAUSSIAN] = shape == Shape.GAUSSIAN

    def _stokes_present(self, sources: Sources) -> np.ndarray:
        return stokes_present(sources)

    def _stokes_jy(self, sources: Sources, layout: SampleLayout) -> np.ndarray:
        return stokes_at(sources, layout.channels.freq_hz)

    def fill(self, layout: SampleLayout, models: Sequence[np.ndarray], out: np.ndarray) -> None:
        is_up, is_seen = self._survey(layout)
        self._sum(layout, is_up, is_seen, out, adds=False)

    def _survey(self, layout: SampleLayout) -> tuple[np.ndarray, np.ndarray]:
        """Return which sources are up throughout, and which are so at any time."""
        if self._horizon is None:
            return np.ones(len(self._index), bool), np.ones(len(self._index), bool)
        is_up, is_down = self._horizon.survey(self._direction, layout.sampling.time_s)
        return is_up, ~is_down

    def _sum(
        self,
        layout: SampleLayout,
        is_up: np.ndarray,
        wanted: np.ndarray,
        out: np.ndarray,
        adds: bool,
    ) -> None:
        """Write the sum of the ``wanted`` sources to ``out``, or add it."""
        seen = np.flatnonzero(wanted)
        edges, terms = np.searchsorted(seen, self._edges), self._term_edges
        for group in () if adds else np.flatnonzero(edges[:-1] == edges[1:]):
            out[terms[group] : terms[group + 1]] = 0
        for start, stop in self._portions(layout, seen, ~is_up[seen]):
            within, resumes = np.clip(edges, start, stop) - start, adds | (edges[:-1] < start)
            groups = np.stack([within[:-1], within[1:], terms[:-1], np.diff(terms), resumes], 1)
            self._add(layout, seen[start:stop], ~is_up[seen[start:stop]], groups, out)

    def memory_bytes(self, row_count: int, chan_count: int) -> int:
        per_source = _BYTES_IN_PORTION + self.BYTES_PER_CHANNEL * chan_count
        station_slots = station_slot_count(self._observation, row_count)
        per_source += station_slots * _HORIZON_BYTES
        if self._beam is not None:
            per_source += station_slots * ARRAY_FACTOR_BYTES * chan_count
        total = max(min(len(self._index) * per_source, PORTION_BYTES), per_source)
        # Each thread makes the envelopes of its own rows.
        return total + (PORTION_BYTES * thread_count() if self._has_envelope.any() else 0)

    def _portions(
        self, layout: SampleLayout, seen: np.ndarray, may_set: np.ndarray
    ) -> Iterator[tuple[int, int]]:
        """Yield ranges of the sources ``seen`` that each fit `PORTION_BYTES`."""
        chan_count = layout.sampling.shape[1]
        envelope_bytes = 8 * _MOST_ROWS_PER_TASK * self._has_envelope[seen]
        size = _BYTES_IN_PORTION + chan_count * (self.BYTES_PER_CHANNEL + envelope_bytes)
        if self._beam is not None or may_set.any():
            station_slots = layout.station_count * len(layout.slot_time_s)
            beam_bytes = 0 if self._beam is None else ARRAY_FACTOR_BYTES * chan_count
            size += station_slots * (_HORIZON_BYTES * may_set + beam_bytes)
        total = np.concatenate([[0], np.cumsum(size)])
        start = 0
        while start < len(seen):
            fitting = np.searchsorted(total, total[start] + PORTION_BYTES, "right") - 1
            stop = max(int(fitting), start + 1)
            yield start, stop
            start = stop

    def _add(
        self,
        layout: SampleLayout,
        members: np.ndarray,
        may_set: np.ndarray,
        groups: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Add one portion of sources to ``out``. ``groups`` is as in `SourceList`."""
        sources, counts = self._sources.take(self._index[members]), groups[:, 1] - groups[:, 0]
        stokes_of_term = np.repeat(self._stokes_of_term, counts, axis=0)[:, None]
        flux_jy = np.take_along_axis(self._stokes_jy(sources, layout), stokes_of_term, 2)
        flux_jy = np.ascontiguousarray(flux_jy, np.float32)
        vectors, traits = self._vectors[members], self._traits[members]
        shaped = np.flatnonzero(self._has_envelope[members])
        traits[shaped, inputs.ENVELOPE] = np.arange(len(shaped))
        traits[may_set, inputs.HORIZON] = np.arange(may_set.sum())
        listed = inputs.SourceList(groups[counts > 0], vectors, traits, flux_jy)
        by_station = self._station_tables(layout, self._direction[members], may_set)
        rows = layout.rows_with_stations if any(t.size for t in by_station) else layout.rows

        def work(start: int, stop: int) -> None:
            envelope = _envelopes(sources, shaped, vectors, layout, slice(start, stop))
            given = rows, layout.channels, listed, inputs.Tables(envelope, *by_station)
            sum_sources(given, start, stop, out)

        row_count, chan_count = layout.sampling.shape
        grain = padded(_SOURCE_SAMPLES_PER_TASK // (len(members) * chan_count) + 1)
        in_parallel(work, row_count, min(grain, _MOST_ROWS_PER_TASK))

    def _station_tables(
        self, layout: SampleLayout, direction: np.ndarray, may_set: np.ndarray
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


def station_slot_count(observation: Observation, row_count: int) -> int:
    """Return about how many pairs of a station and a time slot so many rows have, at most."""
    slot_count = len(observation.slot_time_s)
    # Rows per slot are taken at half their average, since some slots have fewer.
    share = 2 * row_count / max(observation.row_count, 1)
    return len(observation.stations) * min(slot_count, int(share * slot_count) + 1)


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
    scale = np.where(sources.shape[:, None] == Shape.GAUSSIAN, _GAUSSIAN_SCALE * widths_rad, 1)
    vectors[:, [inputs.MAJOR, inputs.MINOR]] = _shape_axes(sources, centre_rad) * scale[..., None]
    return vectors


def _shape_axes(sources: Sources, centre_rad: tuple[float, float]) -> np.ndarray:
    """Return (source, 2, 3): the matrices that take UVW to components along and across."""
    plane = np.tile(np.eye(2, 3), (len(sources), 1, 1))
    own = sources.frame == Frame.SOURCE
    own_axes = local_axes(sources.ra_rad[own], sources.dec_rad[own])
    plane[own] = own_axes[:, :2] @ local_axes(*centre_rad).T

    lmn = to_lmn(sources.ra_rad, sources.dec_rad, centre_rad)
    is_round = (sources.shape == Shape.RING) | (sources.shape == Shape.DISK)
    projected = (sources.frame == Frame.SAGECAL) & (is_round | (abs(lmn[:, 2]) < _SAGECAL_NEAR_N))
    plane[projected] = _sagecal_plane(lmn[projected])
    plane[projected & (sources.shape == Shape.SHAPELET)] *= -1

    sin, cos = np.sin(sources.orientation_rad), np.cos(sources.orientation_rad)
    return np.moveaxis(np.array([[sin, cos], [cos, -sin]]), -1, 0) @ plane


def _sagecal_plane(lmn: np.ndarray) -> np.ndarray:
    """Return SAGECal's projection, which is not the true one but is what its models assume.

    With ξ = atan2(−l, m), φ = acos|n| and t = v cos φ + w sin φ, the components are
    u cos ξ + t sin ξ and −u sin ξ + t cos ξ.
    """
    l, m, n = lmn.T
    xi, cos_phi, sin_phi = np.arctan2(-l, m), np.abs(n), np.hypot(l, m)
    sin, cos = np.sin(xi), np.cos(xi)
    rows = [[cos, sin * cos_phi, sin * sin_phi], [-sin, cos * cos_phi, cos * sin_phi]]
    return np.moveaxis(np.array(rows), -1, 0)


def _envelopes(
    sources: Sources, shaped: np.ndarray, vectors: np.ndarray, layout: SampleLayout, rows: slice
) -> np.ndarray:
    """Return the kernel's table of envelopes, for the sources ``shaped`` and some rows."""
    if not len(shaped):
        return inputs.Tables().envelope
    uvw_m, freq_hz = layout.sampling.uvw_m[rows], layout.channels.freq_hz
    table = np.zeros((len(shaped), len(freq_hz), 2, padded(len(uvw_m))), np.float32)
    for planes, index in zip(table[..., : len(uvw_m)], shaped, strict=True):
        envelope = ENVELOPES[Shape(sources.shape[index])]
        baseline_s = vectors[index, [inputs.MAJOR, inputs.MINOR]] @ uvw_m.T / SPEED_OF_LIGHT_M_S
        for plane, freq in zip(planes, freq_hz, strict=True):
            value = envelope(sources, index, *(baseline_s * freq))
            plane[0], plane[1] = value.real, value.imag
    return table
