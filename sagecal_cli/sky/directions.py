"""Grouping sources into directions, and finding a direction by name."""

import contextlib
import gc
from collections.abc import Iterator, Sequence

import numpy as np

from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.text import listing
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.sky.model import Direction, Sources

_NAMES_SHOWN = 12


def find_direction(name: str, names: Sequence[str], flag: str) -> int:
    """Return the index of the direction that the user named with ``flag``.

    ``[A]``, as H5parm spells it, is the same as ``A``.
    """
    if name in names:
        return list(names).index(name)
    bare = [_unbracketed(known) for known in names]
    if _unbracketed(name) in bare:
        return bare.index(_unbracketed(name))
    shown = listing(bare, _NAMES_SHOWN) or "none"
    raise InputError(
        f'{flag} {name}: there is no direction "{name}".{did_you_mean(_unbracketed(name), bare)}\n'
        f"The directions are: {shown}."
    )


def _unbracketed(name: str) -> str:
    name = name.strip()
    return name[1:-1].strip() if name.startswith("[") and name.endswith("]") else name


def flux_weights(sources: Sources) -> np.ndarray:
    """Return |I| relative to the brightest source, never quite zero.

    Clean components can be negative, and a group with no flux still needs a centre.
    """
    flux_jy = np.abs(sources.stokes_jy[:, 0])
    return np.maximum(flux_jy / (flux_jy.max(initial=0.0) or 1.0), 1e-30)


def weighted_sums(
    vectors: np.ndarray, weights: np.ndarray, labels: np.ndarray, count: int
) -> np.ndarray:
    """Return the weighted sum of the vectors (source, 3) of each label, as (count, 3)."""
    return np.stack([np.bincount(labels, weights * axis, count) for axis in vectors.T], axis=1)


def centres_rad(sources: Sources, members: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return RA and Dec (2, group) of the flux-weighted centres of groups of sources.

    ``members`` lists the sources of one group after another, and no group is empty.
    """
    vectors = unit_vectors(sources.ra_rad[members], sources.dec_rad[members])
    labels = np.repeat(np.arange(len(sizes)), sizes)
    x, y, z = weighted_sums(vectors, flux_weights(sources)[members], labels, len(sizes)).T
    return np.stack([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])


def directions_from_labels(
    sources: Sources, labels: np.ndarray, names: Sequence[str]
) -> tuple[Direction, ...]:
    """Return a direction for each of ``names`` that ``labels`` gives a source; -1 is none."""
    members = np.argsort(labels, kind="stable")[np.count_nonzero(labels < 0) :]
    sizes = np.bincount(labels[members], minlength=len(names))
    used = np.flatnonzero(sizes)
    ra_rad, dec_rad = centres_rad(sources, members, sizes[used]).tolist()
    ends = np.cumsum(sizes[used]).tolist()
    groups = map(members.__getitem__, map(slice, [0, *ends], ends))
    with collector_paused():
        return tuple(map(Direction, map(names.__getitem__, used.tolist()), ra_rad, dec_rad, groups))


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Making a million objects sets off the garbage collector again and again, to no end."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def directions_from_patches(
    sources: Sources, patch: np.ndarray, names: Sequence[str]
) -> tuple[Direction, ...]:
    """Return the patches, then each source without one (``patch`` is -1) as its own direction."""
    alone = np.flatnonzero(patch < 0)
    labels = patch.copy()
    labels[alone] = len(names) + np.arange(len(alone))
    return directions_from_labels(sources, labels, unique_names([*names, *sources.name[alone]]))


def unique_names(names: list[str]) -> list[str]:
    """Return the names, with _2, _3, … added to those that repeat an earlier one."""
    taken = set(names)
    if len(taken) == len(names):
        return names
    last: dict[str, int] = {}
    result = []
    for name in names:
        number = last.get(name, 0) + 1
        while number > 1 and f"{name}_{number}" in taken:
            number += 1
        last[name] = number
        result.append(name if number == 1 else f"{name}_{number}")
        taken.add(result[-1])
    return result
