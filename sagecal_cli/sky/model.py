"""A sky model: sources, held as one array per property, and the directions that group them."""

import dataclasses
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np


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
    """Components of the sky. Every array has the source as its first axis.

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
        arrays = {field.name: np.zeros(count) for field in dataclasses.fields(cls)}
        arrays |= {
            key: np.zeros(count, np.int8) for key in ("spectrum", "rotation", "shape", "frame")
        }
        arrays["stokes_jy"] = np.zeros((count, 4))
        term_count = np.shape(given.get("spectral_terms", ()))[-1]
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
    """

    sources: Sources
    directions: tuple[Direction, ...]
    was_misread: bool = False
