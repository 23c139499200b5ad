"""Writing SAGECal's sky files (``-F 1``) and cluster files."""

import dataclasses
import itertools
import re
from collections.abc import Iterator

import numpy as np

from sagecal_cli.core.angles import DEGREE_RAD, HOUR_RAD
from sagecal_cli.core.errors import InputError
from sagecal_cli.io.catalogues.sagecal import FIELDS, SHAPE_OF_LETTER, natural_to_decimal
from sagecal_cli.io.catalogues.text import quoted
from sagecal_cli.io.catalogues.writers.common import (
    Export,
    Output,
    modes_output,
    numbers,
    plain,
    sexagesimal,
)
from sagecal_cli.io.catalogues.writers.lists import without_lists
from sagecal_cli.sky.model import (
    Frame,
    Rotation,
    Shape,
    Sky,
    Sources,
    Spectrum,
    members_of,
    stokes_at,
    unique_names,
)

#: SAGECal needs a reference frequency even where the spectrum is flat.
_ANY_FREQ_HZ = 150e6
#: Other spectra are fitted at these multiples of the reference frequency.
_FIT_RATIOS = np.linspace(0.8, 1.2, 9)
_FIT_TOLERANCE = 0.01
_LETTERS = {shape: letter for letter, shape in SHAPE_OF_LETTER.items()} | {Shape.POINT: "P"}


def outputs(export: Export) -> list[Output]:
    """Return the sky file, its cluster file beside it, and the shapelets' modes."""
    export.warn_of_lost_points()
    export = without_lists(dataclasses.replace(export, sky=_without_ungrouped(export.sky)))
    sources = export.sky.sources
    names = _names(export)
    export.warn(
        "lost-projection",
        sources.name,
        (sources.shape == Shape.GAUSSIAN) & (sources.frame != Frame.SAGECAL),
        "SAGECal projects Gaussians in its own way, so those more than 3.62 degrees from the "
        "phase centre, or with OrientationIsAbsolute, will be predicted differently",
    )
    hours, degrees = sources.ra_rad / HOUR_RAD, sources.dec_rad / DEGREE_RAD
    values = np.column_stack(
        [
            sources.stokes_jy,
            _spectral_terms(export),
            np.zeros(len(sources)),
            sources.major_rad,
            sources.minor_rad,
            np.where(sources.shape == Shape.POINT, 0.0, sources.orientation_rad - np.pi / 2),
            np.where(sources.ref_freq_hz > 0, sources.ref_freq_hz, _ANY_FREQ_HZ),
        ]
    )
    columns = (names, sexagesimal(hours, " "), sexagesimal(degrees, " "), numbers(values, " "))
    rows = map(" ".join, zip(*columns, strict=True))
    clusters = export.path.with_name(f"{export.path.name}.cluster")
    shapelets = np.flatnonzero(sources.shape == Shape.SHAPELET)
    return [
        Output(export.path, itertools.chain([f"# {' '.join(FIELDS)}"], rows)),
        Output(clusters, _cluster_lines(export, names)),
        *(modes_output(export.path, names[k], sources, k) for k in shapelets.tolist()),
    ]


def cluster_outputs(export: Export) -> list[Output]:
    """Return a cluster file alone, for use with the catalogue as it is."""
    export.warn_of_lost_points()
    names = export.sky.sources.name
    seen: set[str] = set()
    for name in names:
        if name in seen or re.search(r'^#|[\s,;"]', name):
            raise InputError(
                f"{export.path}: a cluster file cannot single out the source {quoted(name)}, "
                "whose name is repeated or has a blank or a separator.\n"
                "Use --format sagecal, which writes a renamed catalogue too."
            )
        seen.add(name)
    return [Output(export.path, _cluster_lines(export, names))]


def _without_ungrouped(sky: Sky) -> Sky:
    kept = np.bincount(members_of(sky.directions)[0], minlength=len(sky.sources)) > 0
    if kept.all():
        return sky
    index = np.cumsum(kept) - 1
    directions = (dataclasses.replace(each, sources=index[each.sources]) for each in sky.directions)
    return Sky(sky.sources.take(kept), tuple(directions))


def _names(export: Export) -> np.ndarray:
    sources = export.sky.sources
    lettered = [
        name if SHAPE_OF_LETTER.get(name[0].upper(), 0) == shape else _LETTERS[shape] + name
        for name, shape in zip(plain(sources.name), sources.shape.tolist(), strict=True)
    ]
    reason = "since SAGECal needs unique names whose first letter gives the shape"
    return export.renamed(sources.name, unique_names(lettered), reason, "source")


def _cluster_lines(export: Export, names: np.ndarray) -> Iterator[str]:
    directions = export.sky.directions
    # The names serve as ids if they are whole numbers with the right sign.
    numbered = all(
        re.fullmatch(r"0|[1-9]\d{0,8}" if each.subtract else r"-[1-9]\d{0,8}", each.name, re.ASCII)
        for each in directions
    )
    yield "# id chunks source source ..."
    for number, direction in enumerate(directions, 1):
        cluster_id = direction.name if numbered else number if direction.subtract else -number
        if not numbered and export.grouped:
            yield f"# {direction.name}"
        yield f"{cluster_id} {direction.subintervals} {' '.join(names[direction.sources])}"


def _spectral_terms(export: Export) -> np.ndarray:
    """Return s0, s1 and s2 (source, 3), and warn of what they cannot express."""
    sources = export.sky.sources
    sloped = sources.spectral_terms.any(axis=1)
    padded = np.pad(sources.spectral_terms, ((0, 0), (0, 3)))
    terms = padded[:, :3] / natural_to_decimal(3)
    other = sloped & ((sources.spectrum == Spectrum.POLYNOMIAL) | padded[:, 3:].any(axis=1))
    flattened = np.zeros(len(sources), bool)
    terms[other], flattened[other] = _fitted_terms(sources.take(other))
    # SAGECal ignores s1 and s2 if s0 is exactly zero.
    terms[(terms[:, 0] == 0) & terms.any(axis=1), 0] = 1e-15
    rotating = sources.rotation == Rotation.FRACTION
    constant = (sources.stokes_jy[:, 3] != 0) | (sources.stokes_jy[:, 1:3].any(axis=1) & ~rotating)
    for mask, text in (
        (
            other & ~flattened,
            "the spectrum is replaced by three logarithmic terms, fitted within 20% of the "
            "reference frequency",
        ),
        (flattened, "no three logarithmic terms fit the spectrum, so it is written as flat"),
        (
            sloped & constant & (sources.spectrum != Spectrum.LOGARITHMIC_ALL),
            "SAGECal applies the spectrum to Q, U and V too",
        ),
        (
            rotating & (sources.rotation_measure_rad_m2 != 0),
            "SAGECal has no Faraday rotation; Q and U are those at the reference frequency",
        ),
    ):
        export.warn("lost-spectrum", sources.name, mask, text)
    return terms


def _fitted_terms(sources: Sources) -> tuple[np.ndarray, np.ndarray]:
    """Return the least-squares terms, and the sources that they cannot follow."""
    relative = dataclasses.replace(sources, ref_freq_hz=np.ones(len(sources)))
    with np.errstate(all="ignore"):
        logarithm = np.log(stokes_at(relative, _FIT_RATIOS)[..., 0] / sources.stokes_jy[:, :1])
    failed = ~np.isfinite(logarithm).all(axis=1)
    logarithm[failed] = 0
    basis = np.log(_FIT_RATIOS)[:, None] ** np.arange(1, 4)
    terms = logarithm @ np.linalg.pinv(basis).T
    # The exponential of a poor fit runs away outside the range, which is worse than no slope.
    failed |= np.abs(terms @ basis.T - logarithm).max(axis=1) > _FIT_TOLERANCE
    terms[failed] = 0
    return terms, failed
