"""Writing directions as DS9 regions: the facets of WSClean's ``-facet-regions``."""

import math

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.limits import MAX_DIRECTIONS
from sagecal_cli.io.catalogues.writers.common import Output, Request
from sagecal_cli.sky.areas import facets
from sagecal_cli.sky.clustering import nearest
from sagecal_cli.sky.coordinates import local_axes, ra_dec_rad, unit_vectors

#: The facets fill a square this many times as wide as the catalogue, so that they cover its image.
_MARGIN = 2.0
_LEAST_HALF_WIDTH = math.tan(math.radians(1))
_FURTHEST_DEG = 60


def outputs(request: Request) -> list[Output]:
    """Return a polygon for each direction, holding the sky nearest to it, and its point."""
    sources, directions = request.sky.sources, request.sky.directions
    if len(directions) > MAX_DIRECTIONS:
        raise InputError(
            f"{request.path}: {len(directions):,} facets are past the limit of "
            f"{MAX_DIRECTIONS:,}.\nGroup the sources with --directions N."
        )
    centres = unit_vectors(*np.array([(each.ra_rad, each.dec_rad) for each in directions]).T)
    members = np.concatenate([each.sources for each in directions])
    vectors = unit_vectors(sources.ra_rad[members], sources.dec_rad[members])
    names = request.direction_names()
    _check_distinct(request, centres)
    labels = np.repeat(np.arange(len(directions)), [len(each.sources) for each in directions])
    strays = nearest(vectors, centres) != labels
    request.warn(
        "source-in-other-facet",
        sources.name[members],
        strays,
        "in the facet of another, nearer direction",
    )
    polygons = facets(centres, *_field(request, np.concatenate([vectors, centres])))
    lines = ["# Region file format: DS9 version 4.1", "fk5"]
    for name, centre, corners in zip(names, centres, polygons, strict=True):
        lines += [f"polygon({_degrees(corners)})", f"point({_degrees(centre)}) # text={{{name}}}"]
    return [Output(request.path, lines)]


def _check_distinct(request: Request, centres: np.ndarray) -> None:
    for index, centre in enumerate(centres):
        # Closer than 0.2 arcseconds, the line between them is lost in rounding.
        close = np.flatnonzero(np.linalg.norm(centres[:index] - centre, axis=1) < 1e-6)
        if len(close):
            first, second = (request.sky.directions[k].name for k in (close[0], index))
            raise InputError(
                f"{request.path}: directions {first} and {second} are at the same position, so "
                "they cannot have a facet each.\nGroup the sources with --directions N."
            )


def _field(request: Request, vectors: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the axes and the half width of a square in the tangent plane, around the vectors."""
    axes = local_axes(*ra_dec_rad(vectors.min(axis=0) + vectors.max(axis=0)))
    local = vectors @ axes.T
    if local[:, 2].min() < math.cos(math.radians(_FURTHEST_DEG)):
        raise InputError(
            f"{request.path}: facets divide one image, but the sources reach more than "
            f"{_FURTHEST_DEG} degrees from their middle.\nLeave out those outside the image."
        )
    return axes, max(_MARGIN * np.abs(local[:, :2] / local[:, 2:]).max(), _LEAST_HALF_WIDTH)


def _degrees(vectors: np.ndarray) -> str:
    """WSClean reads neither exponents nor plus signs."""
    positions_deg = np.degrees(ra_dec_rad(np.atleast_2d(vectors))).T
    return ", ".join(f"{ra % 360:.10f}, {dec:.10f}" for ra, dec in positions_deg)
