"""A sky model: sources, their flux at any frequency, and the directions that group them."""

import contextlib
import dataclasses
import fnmatch
import gc
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import listing
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S, Observation
from sagecal_cli.sky.coordinates import ra_dec_rad, separation_rad, unit_vectors

if TYPE_CHECKING:
    from sagecal_cli.sky.image import ModelImage

#: With ``--peel``, the name of the direction that has the sources outside the regions.
REST = "rest"
_NAMES_SHOWN = 12


class Shape(IntEnum):
    POINT = 0
    GAUSSIAN = 1
    DISK = 2
    RING = 3
    SHAPELET = 4


class Frame(IntEnum):
    """The (u, v) at which an extended source's shape is evaluated."""

    OBSERVATION = 0  #: those of the Measurement Set (makesourcedb)
    SOURCE = 1  #: rotated to the source's own east and north (OrientationIsAbsolute)
    SAGECAL = 2  #: SAGECal's own projection


class Spectrum(IntEnum):
    """How ``spectral_terms`` c scale the flux, with r the frequency over the reference."""

    LOGARITHMIC = 0  #: I·r^(c0 + c1·log10 r + …), on I only
    POLYNOMIAL = 1  #: I + c0·(r − 1) + c1·(r − 1)² + …, on I only
    LOGARITHMIC_ALL = 2  #: as LOGARITHMIC, also in base 10, but on I, Q, U and V (SAGECal)
    LISTED = 3  #: c is r, I, Q, U, V at each of two or more frequencies, ascending (hyperdrive)
    # Only the pixels of model images have these, and only while they are predicted.
    STEPS = 4  #: c is r, I, Q, U, V for each of some bands, with r where it begins
    SERIES = 5  #: c is k, I, Q, U, V for each power k of r − 1


class Rotation(IntEnum):
    """How Q and U follow from the rotation measure."""

    NONE = 0
    FRACTION = 1  #: Q + iU = I(ν)·fraction·exp(2i·(angle + RM·λ²))


@dataclass(frozen=True, eq=False)
class Shapelet:
    """The scale β, in radians, and the coefficients, float64 (n0, n0), indexed [n2, n1]."""

    scale_rad: float
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class Sources:
    """Components of the sky, as one array per property with the source as its first axis.

    Attributes
    ----------
    name : object (str); names may repeat.
    ra_rad, dec_rad : float64; J2000.
    stokes_jy : float64 (source, 4); integrated I, Q, U, V at the reference frequency.
    ref_freq_hz : float64; may be 0 where the spectrum is flat.
    spectrum : int8, a `Spectrum`.
    spectral_terms : float64 (source, term), padded with zeros; there may be no terms.
    rotation : int8, a `Rotation`. A reader that is given Q, U and a rotation measure turns them
        into a fraction and an angle.
    rotation_measure_rad_m2, polarised_fraction, polarisation_angle_rad : float64
    shape : int8, a `Shape`.
    frame : int8, a `Frame`.
    major_rad, minor_rad : float64. A Gaussian's full widths at half maximum; the radius of a disk
        or ring in ``major_rad``; a shapelet's two dimensionless stretch factors.
    orientation_rad : float64; of the major axis, from north through east. SAGECal's eP is this
        minus 90°, for every shape.
    shapelet : object; a `Shapelet` where the shape is one, otherwise None.
    """

    name: np.ndarray
    ra_rad: np.ndarray
    dec_rad: np.ndarray
    stokes_jy: np.ndarray
    ref_freq_hz: np.ndarray
    spectrum: np.ndarray
    spectral_terms: np.ndarray
    rotation: np.ndarray
    rotation_measure_rad_m2: np.ndarray
    polarised_fraction: np.ndarray
    polarisation_angle_rad: np.ndarray
    shape: np.ndarray
    frame: np.ndarray
    major_rad: np.ndarray
    minor_rad: np.ndarray
    orientation_rad: np.ndarray
    shapelet: np.ndarray

    def __len__(self) -> int:
        return len(self.name)

    @classmethod
    def of(cls, name: Any, ra_rad: Any, dec_rad: Any, **given: Any) -> "Sources":
        """Build sources from what is given; otherwise they are flat points with no flux."""
        names = np.array(name, dtype=object, ndmin=1)
        count = len(names)
        term_count = np.shape(given.get("spectral_terms", ()))[-1]
        arrays = {field.name: np.zeros(count) for field in dataclasses.fields(cls)}
        for key in ("spectrum", "rotation", "shape", "frame"):
            arrays[key] = np.zeros(count, np.int8)
        arrays["stokes_jy"] = np.zeros((count, 4))
        arrays["spectral_terms"] = np.zeros((count, term_count))
        arrays["shapelet"] = np.full(count, None)
        for key, value in (given | {"ra_rad": ra_rad, "dec_rad": dec_rad}).items():
            arrays[key][...] = value
        return cls(**(arrays | {"name": names}))

    def take(self, index: np.ndarray | slice) -> "Sources":
        """Return the sources that ``index`` selects."""
        fields = dataclasses.fields(self)
        return Sources(**{field.name: getattr(self, field.name)[index] for field in fields})


@dataclass(frozen=True, eq=False)
class Direction:
    """Sources that share one gain per station.

    ``sources`` indexes the sky's sources. A SAGECal cluster file can also say that a direction
    is not to be subtracted, and that it is solved several times per interval.
    """

    name: str
    ra_rad: float
    dec_rad: float
    sources: np.ndarray
    subtract: bool = True
    subintervals: int = 1


@dataclass(frozen=True, eq=False)
class Sky:
    """Sources and their directions. A source that no direction lists is not predicted.

    Attributes
    ----------
    sources : has the arrays ``name``, ``ra_rad``, ``dec_rad``, ``stokes_jy`` (source, 4) and
        ``ref_freq_hz``. Its others are not public.
    directions : each has ``name``, ``ra_rad``, ``dec_rad``, and in ``sources`` their indices.
    was_misread : whether release 0.1.0 made another sky of the same files. It is not public.
    images : the model images, whose pixels are among the sources. It is not public.
    """

    sources: Sources
    directions: tuple[Direction, ...]
    was_misread: bool = False
    images: "tuple[ModelImage, ...]" = ()


def field_radius_rad(sky: Sky, observation: Observation) -> float:
    """Return the radius of the field: to half power of the primary beam, which is 0.6 λ/D.

    An aperture of under three wavelengths is a dipole, or a value that was never filled in. The
    field is then the one that the catalogue covers. Its sources more than 10° from the centre are
    bright outliers, and with no others it is taken as 2°.
    """
    aperture = observation.stations.diameter_m * observation.freq_hz.mean() / SPEED_OF_LIGHT_M_S
    if aperture >= 3 and observation.stations.diameter_m > 1:
        return float(0.6 / aperture)
    centre_rad = observation.phase_centre_rad
    distance_rad = separation_rad(sky.sources.ra_rad, sky.sources.dec_rad, *centre_rad)
    inside_rad = distance_rad[distance_rad < np.radians(10)]
    return float(inside_rad.max(initial=np.radians(0.25)) if len(inside_rad) else np.radians(2))


def stokes_at(sources: Sources, freq_hz: ArrayLike) -> np.ndarray:
    """Return I, Q, U and V in Jy, as float64 (source, chan, 4), by `Spectrum` and `Rotation`."""
    freq = np.atleast_1d(np.asarray(freq_hz, float))
    stokes = np.repeat(sources.stokes_jy[:, None, :], len(freq), axis=1)

    sloped = (sources.ref_freq_hz > 0) & sources.spectral_terms.any(axis=1)
    for spectrum in Spectrum:
        index = np.flatnonzero(sloped & (sources.spectrum == spectrum))
        ratio = freq / sources.ref_freq_hz[index, None]
        terms = sources.spectral_terms[index]
        if spectrum == Spectrum.LISTED:
            stokes[index] = _interpolated(listed_entries(terms), ratio) if len(index) else 0
        elif spectrum > Spectrum.LISTED:
            stokes[index] = _of_planes(spectrum, listed_entries(terms), ratio) if len(index) else 0
        elif spectrum == Spectrum.POLYNOMIAL:
            stokes[index, :, 0] += _series(terms, ratio - 1)
        else:
            scaled = 4 if spectrum == Spectrum.LOGARITHMIC_ALL else 1
            stokes[index, :, :scaled] *= 10 ** _series(terms, np.log10(ratio))[..., None]

    index = np.flatnonzero(sources.rotation == Rotation.FRACTION)
    turn = sources.rotation_measure_rad_m2[index, None] * (SPEED_OF_LIGHT_M_S / freq) ** 2
    angle = sources.polarisation_angle_rad[index, None] + turn
    linear_jy = stokes[index, :, 0] * sources.polarised_fraction[index, None]
    stokes[index, :, 1] = linear_jy * np.cos(2 * angle)
    stokes[index, :, 2] = linear_jy * np.sin(2 * angle)
    return stokes


def stokes_present(sources: Sources) -> np.ndarray:
    """Return bool (source, 4): I, and whichever of Q, U and V is not zero at every frequency."""
    present = sources.stokes_jy != 0
    listed = sources.spectrum >= Spectrum.LISTED
    present[listed] = listed_entries(sources.spectral_terms[listed])[..., 1:].any(axis=1)
    present[:, 0] = True
    rotated = sources.rotation == Rotation.FRACTION
    present[rotated, 1:3] = sources.polarised_fraction[rotated, None] != 0
    return present


def _series(terms: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return c0·x + c1·x² + … for terms (source, term) and x (source, chan)."""
    total = np.zeros_like(x)
    # Beside a source with a list of fluxes, the others have many columns of zeros.
    count = np.flatnonzero(terms.any(axis=0)).max(initial=-1) + 1
    for term in terms.T[:count][::-1]:
        total = (total + term[:, None]) * x
    return total


def listed_entries(terms: np.ndarray) -> np.ndarray:
    """Return the terms of `Spectrum.LISTED` as (source, entry, 5)."""
    count = terms.shape[1] // 5
    return terms[:, : 5 * count].reshape(len(terms), count, 5)


def _of_planes(spectrum: Spectrum, entries: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Return I, Q, U and V (source, chan, 4) of `Spectrum.STEPS` or `Spectrum.SERIES`."""
    if spectrum == Spectrum.SERIES:
        return np.asarray((ratio[..., None] - 1) ** entries[:, None, :, 0] @ entries[..., 1:])
    band = (ratio[..., None] > entries[:, None, 1:, 0]).sum(axis=2)
    return np.take_along_axis(entries[..., 1:], band[..., None], 1)


def _interpolated(entries: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Return I, Q, U and V (source, chan, 4) from lists of them, as hyperdrive does.

    The two entries around a frequency, or else the two nearest, give a power law in I. It scales
    the last entry that is not above the frequency. Where I changes sign or is 0, a line joins them.
    """
    at, source = entries[..., 0], np.arange(len(entries))[:, None]
    # The margin keeps rounding from putting a listed frequency just below its own entry.
    reached = sum((r > 0) & (r <= ratio * (1 + 1e-12)) for r in at.T[..., None])
    first = np.clip(reached - 1, 0, (at > 0).sum(axis=1)[:, None] - 2)
    low, high = entries[source, first], entries[source, first + 1]
    base = entries[source, np.maximum(reached - 1, 0)]
    is_power_law = low[..., 1] * high[..., 1] > 0
    rise = np.divide(high[..., 1], low[..., 1], out=np.ones_like(ratio), where=is_power_law)
    index = np.log(rise) / np.log(high[..., 0] / low[..., 0])
    scaled = base * ((ratio / base[..., 0]) ** index)[..., None]
    along = (ratio - low[..., 0]) / (high[..., 0] - low[..., 0])
    return np.where(is_power_law[..., None], scaled, low + along[..., None] * (high - low))[..., 1:]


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


def members_of(directions: Sequence[Direction]) -> tuple[np.ndarray, np.ndarray]:
    """Return the sources of one direction after another, and how many each direction has."""
    groups = [each.sources for each in directions]
    return np.concatenate([np.zeros(0, int), *groups]), np.fromiter(map(len, groups), int)


def centres_rad(sources: Sources, members: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return RA and Dec (2, group) of the flux-weighted centres of groups of sources.

    ``members`` lists the sources of one group after another, and no group is empty.
    """
    vectors = unit_vectors(sources.ra_rad[members], sources.dec_rad[members])
    labels = np.repeat(np.arange(len(sizes)), sizes)
    sums = weighted_sums(vectors, flux_weights(sources)[members], labels, len(sizes))
    ra_rad, dec_rad = ra_dec_rad(sums)
    return np.stack([ra_rad % (2 * np.pi), dec_rad])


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
    with garbage_collection_paused():
        return tuple(map(Direction, map(names.__getitem__, used.tolist()), ra_rad, dec_rad, groups))


@contextlib.contextmanager
def garbage_collection_paused() -> Iterator[None]:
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


def find_direction(name: str, names: Sequence[str], flag: str) -> int:
    """Return the index of the one direction that the user named with ``flag``."""
    first, *others = found = find_directions([name], names, flag)
    if others:
        matched = listing([names[index] for index in found], _NAMES_SHOWN)
        raise InputError(f"{flag} {name}: this matches {matched}.\nName one of them.")
    return first


def find_directions(given: Sequence[str], names: Sequence[str], flag: str) -> dict[int, bool]:
    """Return the directions that some names or shell patterns stand for.

    Each index comes with whether it was named exactly. The name of a direction is never taken for a
    pattern, and ``[A]``, as H5parm spells it, is the same as ``A``.
    """
    found: dict[int, bool] = {}
    bare = [_unbracketed(known) for known in names] if given else []
    for name in given:
        plain = _unbracketed(name)
        if name in names or plain in bare:
            found[list(names).index(name) if name in names else bare.index(plain)] = True
            continue
        if not (matched := set(fnmatch.filter(bare, name) or fnmatch.filter(bare, plain))):
            problem = "no direction matches" if set(plain) & set("*?[") else "there is no direction"
            raise InputError(
                f'{flag} {name}: {problem} "{name}".{did_you_mean(plain, bare)}\n'
                f"The directions are: {listing(bare, _NAMES_SHOWN) or 'none'}."
            )
        found = {index: False for index, own in enumerate(bare) if own in matched} | found
    return found


def without_directions(wanted: dict[int, bool], unwanted: dict[int, bool]) -> set[int]:
    """Take one result of `find_directions` from another. An exact name wins over a pattern."""
    return {k for k, is_exact in wanted.items() if k not in unwanted or is_exact > unwanted[k]}


def _unbracketed(name: str) -> str:
    name = name.strip()
    return name[1:-1].strip() if name.startswith("[") and name.endswith("]") else name
