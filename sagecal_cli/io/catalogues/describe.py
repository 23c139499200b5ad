"""What a catalogue, a model image, a cluster file or a region file holds, as JSON types."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.angles import ARCSEC_RAD
from sagecal_cli.core.events import Listener, ignore, unused_option
from sagecal_cli.io.catalogues import ds9
from sagecal_cli.io.catalogues.catalogue import Catalogue
from sagecal_cli.io.catalogues.clusters import read_clusters
from sagecal_cli.io.catalogues.foreign import identify
from sagecal_cli.io.catalogues.read import (
    GROUPINGS,
    FileName,
    check_patches,
    format_of,
    group,
    image_files,
    opened,
    read_catalogue,
    read_catalogues,
)
from sagecal_cli.io.catalogues.text import TextFile, quoted
from sagecal_cli.sky.model import (
    Direction,
    Shape,
    directions_from_labels,
    garbage_collection_paused,
    members_of,
)

_PIXELS_LISTED = 100
_UNKNOWN = {"components": None, "flux_jy": None, "subtract": True, "subintervals": 1}


def describe_sky(
    path: FileName,
    clusters: FileName | None = None,
    *,
    directions: int | None = None,
    angle_unit: str | None = None,
    gaussian_widths: str | None = None,
    listener: Listener = ignore,
) -> dict[str, Any]:
    """Describe a file; the arguments are those of `read_sky`.

    ``directions`` counts patches, clusters or regions, and ``direction_table`` lists them.
    ``ungrouped`` counts the sources in none: each is a direction of its own if the directions
    are patches, and is otherwise left out. What a file does not say is None.
    """
    if files := image_files(Path(path)):
        catalogue = read_catalogues([Path(path)], angle_unit, gaussian_widths, listener)
        return _describe_image(catalogue, files, group(catalogue, clusters, directions, listener))
    as_it_is = clusters is None and directions is None
    with opened(path, listener) as file:
        kind = format_of(file) if as_it_is else None
        for flag, value in (("--angle-unit", angle_unit), ("--gaussian-widths", gaussian_widths)):
            if kind in GROUPINGS and value:
                file.listener(unused_option(flag, f"on {path}, which is not a catalogue"))
        if kind == "ds9":
            return _describe_regions(file)
        # Rows of another format may start with two whole numbers too.
        if kind == "clusters" and not identify(file.path):
            return _describe_clusters(file)
        catalogue = read_catalogue(file, angle_unit, gaussian_widths)
        for source in catalogue.moving:
            text = f"source {quoted(source.name)} moves across the sky, which cannot be predicted."
            file.warn("moving-source", text, source.place.number, source=source.name)
    if as_it_is:
        check_patches(catalogue, listener)
        found = directions_from_labels(catalogue.sources, catalogue.patch, catalogue.patch_names)
    else:
        found = group(catalogue, clusters, directions, listener)
    with garbage_collection_paused():
        return _describe_catalogue(catalogue, found)


def _describe_image(
    catalogue: Catalogue, files: list[Path], directions: tuple[Direction, ...]
) -> dict[str, Any]:
    """The pixels that have flux are its components. Only the brightest of them are listed."""
    (image,) = catalogue.images
    flux_jy = catalogue.sources.stokes_jy[:, 0]
    brightest = np.argsort(-np.abs(flux_jy), kind="stable")[:_PIXELS_LISTED]
    found = _describe_catalogue(catalogue, directions, brightest)
    for entry, name in zip(found["sources"], image.pixel_names(brightest), strict=True):
        entry["name"] = name
    planes = zip(image.freq_hz, image.width_hz, image.flux_jy[:, 0].sum(1, float), strict=True)
    return found | {
        "files": list(map(str, files)),
        "pixel_arcsec": float(np.abs(image.step_lm).mean() / ARCSEC_RAD),
        "stokes": ["IQUV"[k] for k in image.stokes],
        "spectral_terms" if image.is_series else "channels": [
            {"freq_hz": float(freq) or None, "width_hz": float(width) or None, "flux_jy": float(jy)}
            for freq, width, jy in planes
        ],
    }


def _describe_catalogue(
    catalogue: Catalogue, directions: tuple[Direction, ...], shown: np.ndarray | None = None
) -> dict[str, Any]:
    sources = catalogue.sources
    flux_jy = sources.stokes_jy[:, 0]
    members, sizes = members_of(directions)
    grouped = np.bincount(members, minlength=len(sources)) > 0
    labels = np.repeat(np.arange(len(directions)), sizes)
    sums_jy = np.bincount(labels, flux_jy[members], len(directions)).tolist()
    table = [
        {
            "name": each.name,
            "ra_deg": math.degrees(each.ra_rad) % 360,
            "dec_deg": math.degrees(each.dec_rad),
            "components": len(each.sources),
            "flux_jy": sum_jy,
            "subtract": each.subtract,
            "subintervals": each.subintervals,
        }
        for each, sum_jy in zip(directions, sums_jy, strict=True)
    ]
    # The digits past these are those of the way through radians, and slow to print.
    some = sources if shown is None else sources.take(shown)
    ra_deg, dec_deg = np.degrees([some.ra_rad, some.dec_rad]).round(12)
    columns = (ra_deg % 360, dec_deg, some.stokes_jy[:, 0])
    listed = [
        {"name": name, "ra_deg": ra, "dec_deg": dec, "flux_jy": flux}
        for name, ra, dec, flux in zip(
            some.name, *(column.tolist() for column in columns), strict=True
        )
    ]
    listed += [_entry(body.name, None) | {"flux_jy": body.flux_jy} for body in catalogue.moving]
    count = len(sources) + len(catalogue.moving)
    counts = np.bincount(sources.shape, minlength=len(Shape)).tolist()
    return _description(catalogue.format, table) | {
        "components": count,
        "ungrouped": count - int(grouped.sum()),
        "total_flux_jy": float(flux_jy.sum()) + sum(body.flux_jy for body in catalogue.moving),
        "shapes": {shape.name.lower(): counts[shape] for shape in Shape if counts[shape]},
        "sources": listed,
    }


def _describe_regions(file: TextFile) -> dict[str, Any]:
    shapes = ds9.read_shapes(file)
    table = [_entry(r.name, r.point) | _UNKNOWN for r in ds9.directions_of(file, shapes)]
    points = [_entry(shape.name, shape.point) for shape in shapes if shape.point]
    return _description("ds9", table) | {"points": points}


def _describe_clusters(file: TextFile) -> dict[str, Any]:
    table = [
        _entry(cluster.name, None)
        | _UNKNOWN
        | {"components": len(cluster.source_names)}
        | {"subtract": cluster.subtract, "subintervals": cluster.chunks}
        for cluster in read_clusters(file)
    ]
    return _description("sagecal-clusters", table)


def _description(format: str, table: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        "format": format,
        "components": 0,
        "directions": len(table),
        "ungrouped": 0,
        "total_flux_jy": None,
        "shapes": {},
        "direction_table": table,
        "sources": [],
    }


def _entry(name: str, position_rad: tuple[float, float] | None) -> dict[str, Any]:
    if position_rad is None:
        return {"name": name, "ra_deg": None, "dec_deg": None}
    ra_deg, dec_deg = map(math.degrees, position_rad)
    return {"name": name, "ra_deg": ra_deg % 360, "dec_deg": dec_deg}
