"""Writing directions as DS9 regions: the facets of WSClean's ``-facet-regions``."""

import math

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.limits import MAX_DIRECTIONS
from sagecal_cli.io.catalogues.writers.common import Export, Output
from sagecal_cli.sky.areas import facets
from sagecal_cli.sky.clustering import nearest
from sagecal_cli.sky.coordinates import local_axes, ra_dec_rad, unit_vectors
from sagecal_cli.sky.model import members_of

#: The facets fill a square this many times as wide as the catalogue, so that they cover its image.
_MARGIN = 2.0
_LEAST_HALF_WIDTH = math.tan(math.radians(1))
_FURTHEST_DEG = 60


def outputs(export: Export) -> list[Output]:
    """Return a polygon for each direction, holding the sky nearest to it, and its point."""
    sources, directions = export.sky.sources, export.sky.directions
    if len(directions) > MAX_DIRECTIONS:
        raise InputError(
            f"{export.path}: {len(directions):,} facets are past the limit of "
            f"{MAX_DIRECTIONS:,}.\nGroup the sources with --directions N."
        )
    centres = unit_vectors(*export.points_rad())
    members, sizes = members_of(directions)
    vectors = unit_vectors(sources.ra_rad[members], sources.dec_rad[members])
    names = export.direction_names()
    _check_distinct(export, centres)
    strays = nearest(vectors, centres) != np.repeat(np.arange(len(directions)), sizes)
    text = "in the facet of another, nearer direction"
    export.warn("source-in-other-facet", sources.name[members], strays, text)
    polygons = facets(centres, *_field(export, np.concatenate([vectors, centres])))
    lines = ["# Region file format: DS9 version 4.1", "fk5"]
    for name, centre, corners in zip(names, centres, polygons, strict=True):
        lines += [f"polygon({_degrees(corners)})", f"point({_degrees(centre)}) # text={{{name}}}"]
    return [Output(export.path, lines)]


def _check_distinct(export: Export, centres: np.ndarray) -> None:
    for index, centre in enumerate(centres):
        # Closer than 0.2 arcseconds, the line between them is lost in rounding.
        close = np.flatnonzero(np.linalg.norm(centres[:index] - centre, axis=1) < 1e-6)
        if len(close):
            first, second = (export.sky.directions[k].name for k in (close[0], index))
            raise InputError(
                f"{export.path}: directions {first} and {second} are at the same position, so "
                "they cannot have a facet each.\nGroup the sources with --directions N."
            )


def _field(export: Export, vectors: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the axes and the half width of a square in the tangent plane, around the vectors."""
    axes = local_axes(*ra_dec_rad(vectors.min(axis=0) + vectors.max(axis=0)))
    local = vectors @ axes.T
    if local[:, 2].min() < math.cos(math.radians(_FURTHEST_DEG)):
        raise InputError(
            f"{export.path}: facets divide one image, but the sources reach more than "
            f"{_FURTHEST_DEG} degrees from their middle.\nLeave out those outside the image."
        )
    return axes, max(_MARGIN * np.abs(local[:, :2] / local[:, 2:]).max(), _LEAST_HALF_WIDTH)


def _degrees(vectors: np.ndarray) -> str:
    """WSClean reads neither exponents nor plus signs."""
    positions_deg = np.degrees(ra_dec_rad(np.atleast_2d(vectors))).T
    return ", ".join(f"{ra % 360:.10f}, {dec:.10f}" for ra, dec in positions_deg)
