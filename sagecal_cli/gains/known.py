"""Known gains: factors that are put on the model in turn, and held fixed.

With factors K_1 … K_n and the gains J that are solved for, the whole gain is J·K_n···K_1.

A factor keeps only the elements that its form has, and costs only what that form needs. A scalar
one leaves a direction its terms. A diagonal one mixes them in pairs, so an unpolarised direction
gets two. Only one with leakage needs all four.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sagecal_cli.core.chunk import Sampling, Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.gains.corrupt import add_model, without_gain, write_as_terms
from sagecal_cli.gains.model import DIAGONAL, FULL, SCALAR
from sagecal_cli.gains.product import multiply
from sagecal_cli.kernels.known import mix_terms, scale_terms
from sagecal_cli.kernels.runtime import in_parallel

#: Which of XX, XY, YX and YY each form keeps.
KEPT_ELEMENTS = {SCALAR: [0], DIAGONAL: [0, 3], FULL: [0, 1, 2, 3]}


@dataclass(frozen=True, eq=False)
class Elements:
    """Gains as in `ChunkGains`, with only the elements of their form.

    ``values`` is complex (row set, channel set, ant, dir, form). A gain is invalid if any of its
    elements is not finite.
    """

    values: np.ndarray
    row_set: np.ndarray
    chan_set: np.ndarray

    @property
    def form(self) -> int:
        return int(self.values.shape[-1])

    def matrices(self, directions: Sequence[int] | slice) -> ChunkGains:
        values = self.values[:, :, :, directions]
        jones = np.zeros((*values.shape[:4], 4), complex)
        jones[..., KEPT_ELEMENTS[max(self.form, DIAGONAL)]] = values
        return ChunkGains(jones.reshape(*values.shape[:4], 2, 2), self.row_set, self.chan_set)


class Factor(Protocol):
    """Gains of one ``form`` for the stations and directions of a band, in their order."""

    @property
    def form(self) -> int: ...

    @property
    def has_gaps(self) -> bool:
        """Whether any of them may be invalid."""

    def at(self, time_s: np.ndarray, freq_hz: np.ndarray) -> Elements:
        """Return the gains of rows and channels that have these times and frequencies."""


def joint_sets(indices: Iterable[np.ndarray], length: int) -> tuple[np.ndarray, np.ndarray]:
    """Group the items that agree in all the indices. Return an item of each set, and each's set."""
    first, own = np.zeros(1, int), np.zeros(length, np.int64)
    for index in indices:
        key = own * (int(index.max()) + 1) + index
        _, first, own = np.unique(key, return_index=True, return_inverse=True)
    return first, own.astype(np.int32)


def terms_with(terms: Terms, form: int) -> Terms:
    """Return the terms that directions have once gains of this form are on them."""
    # A form mixes the terms in groups of its own size.
    groups = np.unique((4 * terms.direction + terms.pauli) // form)
    return Terms(*np.divmod((groups[:, None] * form + np.arange(form)).ravel().astype(np.int32), 4))


def with_terms(coherency: np.ndarray, terms: Terms, wanted: Terms) -> np.ndarray:
    """Return coherencies with zeros for the ``wanted`` terms that they lack, if there are any."""
    if len(wanted) == len(terms):
        return coherency
    out = np.zeros((len(wanted), *coherency.shape[1:]), np.float32)
    out[np.searchsorted(*(4 * each.direction + each.pauli for each in (wanted, terms)))] = coherency
    return out


def put_on(
    coherency: np.ndarray, terms: Terms, sampling: Sampling, gains: Elements
) -> tuple[np.ndarray, Terms]:
    """Return K_p C K_q^H and its terms. ``coherency`` is used for the result if it has the room.

    An invalid gain leaves its direction out of that station's baselines.
    """
    wanted = terms_with(terms, gains.form)
    out = with_terms(coherency, terms, wanted)
    edges = np.searchsorted(wanted.direction, np.arange(1, wanted.direction_count))
    if gains.form == FULL:
        four = Terms(np.zeros(4, np.int32), np.arange(4, dtype=np.int32))
        for k, own in enumerate(np.split(out, edges)):
            vis = add_model(None, sampling, own, four, gains.matrices([k]), np.ones(1))
            write_as_terms(vis, sampling, own)
        return out, wanted

    values, station_count = gains.values.astype(np.complex64), gains.values.shape[2]
    if out.shape[2:] != (len(gains.chan_set), len(gains.row_set)) or (
        sampling.ant2.max() >= station_count
    ):
        raise ValueError(f"gains of shape {values.shape} do not cover these samples")
    if not (is_finite := np.isfinite(values)).all():
        values[~is_finite.all(axis=-1)] = 0
    parts = values.view(np.float32).reshape(*values.shape, 2).transpose(3, 1, 4, 5, 0, 2)
    tables = np.ascontiguousarray(parts).reshape(*parts.shape[:4], -1)
    ends = (gains.row_set * station_count + np.stack([sampling.ant1, sampling.ant2])).astype("u4")
    lookup, chans = (ends, np.ascontiguousarray(gains.chan_set, np.int32)), (0, out.shape[2])
    by_direction = list(zip(np.split(out, edges), np.split(wanted.pauli, edges), strict=True))

    def work(k: int, _: int) -> None:
        own, pauli = by_direction[k]
        if gains.form == SCALAR:
            scale_terms(own, tables[k], *lookup, chans)
        for t in range(0, len(own), 2) if gains.form == DIAGONAL else ():
            mix_terms(own[t : t + 2], tables[k], *lookup, chans, int(pauli[t]) // 2)

    in_parallel(work, len(by_direction), 1)
    return out, wanted


@dataclass(frozen=True, eq=False)
class KnownGains:
    """The factors at the samples of one piece, in the order in which they are put on the model."""

    factors: Sequence[Elements]

    @classmethod
    def at(cls, factors: Iterable[Factor], sampling: Sampling) -> "KnownGains":
        return cls([factor.at(sampling.time_s, sampling.freq_hz) for factor in factors])

    def gaps(self) -> list[ChunkGains]:
        """Return each factor that has invalid gains, as one direction that is NaN where any is."""
        found = []
        for each in self.factors:
            if not (is_finite := np.isfinite(each.values)).all():
                marks = np.where(is_finite.all(axis=(3, 4)), 1, np.nan)[..., None, None, None]
                found.append(ChunkGains(marks, each.row_set, each.chan_set))
        return found

    def lacking(self, sampling: Sampling) -> np.ndarray:
        """Return bool (row, chan): whether some factor is invalid for either station."""
        found = np.zeros(sampling.shape, bool)
        for gaps in self.gaps():
            found |= without_gain(gaps, sampling)
        return found

    def under(self, gains: ChunkGains, directions: Sequence[int] | slice) -> ChunkGains:
        """Return the whole gain of some directions, with ``gains`` as the last factor."""
        last = dataclasses.replace(gains, jones=gains.jones[:, :, :, directions])
        chain = [last, *(each.matrices(directions) for each in reversed(self.factors))]
        rows, row_set = joint_sets((each.row_set for each in chain), len(gains.row_set))
        chans, chan_set = joint_sets((each.chan_set for each in chain), len(gains.chan_set))
        jones = [each.jones[each.row_set[rows, None], each.chan_set[chans]] for each in chain]
        return ChunkGains(np.ascontiguousarray(multiply(jones)), row_set, chan_set)
