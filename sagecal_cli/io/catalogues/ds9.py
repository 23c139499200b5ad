"""DS9 region files, whose areas are directions."""

import dataclasses
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.angles import RADIANS, parse_angle
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import info
from sagecal_cli.core.limits import MAX_DIRECTIONS
from sagecal_cli.io.catalogues.catalogue import TRUTH
from sagecal_cli.io.catalogues.text import Place, TextFile, quoted, suggest, words
from sagecal_cli.sky.areas import Oval, Polygon
from sagecal_cli.sky.clustering import nearest
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.sky.model import Direction, Sources, directions_from_labels, unique_names

_SYSTEMS = ("fk5", "icrs", "j2000")
_OTHER_SYSTEMS = words("image physical fk4 b1950 galactic ecliptic linear amplifier detector wcs")
_COUNTS = {"point": (2,), "circle": (3,), "ellipse": (4, 5), "box": (4, 5)}
_SHAPES = (*_COUNTS, "polygon")
_DECORATIONS = words("text line vector ruler compass projection segment composite")
_START = re.compile(rf"[\s\"]*([+-]\s*)?({'|'.join(_SHAPES)})(\s*\(|\s+[+-]?\d)", re.I)
_COMMAND = re.compile(r"([+-]?)\s*(?:[a-z]+\s+(?=point))?([a-z]\w*)(.*)", re.I)
#: A semicolon that ends a command even after a #, since a shape or a system follows it.
_NEXT = rf"(?i);(?=\s*[+-]?(?:{'|'.join((*_SHAPES, *_SYSTEMS))})\s*[(;])(?![^{{}}]*}})"
_PROPERTY = re.compile(r"""\b(\w+)\s*=\s*(?:\{([^{}]*)\}|"([^"]*)"|'([^']*)'|([^\s,]+))""", re.I)

Position = tuple[float, float]


@dataclass(frozen=True)
class SkyRegion:
    """A named area, with the point that marks it, or a point alone. Points are in radians."""

    number: int
    name: str
    area: Polygon | Oval | None = None
    point: Position | None = None
    excludes: bool = False

    @property
    def position_rad(self) -> Position:
        """Its point, or else the middle of its area."""
        if self.point:
            return self.point
        assert self.area is not None
        return self.area.centre_rad


def recognises(file: TextFile) -> bool:
    if any("region file format: ds9" in line[:200].lower() for _, line in file.head):
        return True
    for _, line in file.head_data:
        start = line[:200].strip(' \t",').lower()
        if start.partition(";")[0].strip() in _SYSTEMS or ("(" in start and _START.match(start)):
            return True
    return False


def read_shapes(file: TextFile) -> list[SkyRegion]:
    """Return the areas and points in file order."""
    shapes: list[SkyRegion] = []
    has_system, started, default = False, False, "1"
    for number, command, properties in _commands(file):
        place = file.at(number)
        match = _COMMAND.match(command)
        sign, word, rest = match.groups() if match else ("", "", "")
        word = word.lower()
        if word in _OTHER_SYSTEMS and not rest.strip():
            raise place.error(
                f"the regions are in {word} coordinates.",
                "Save them from DS9 with the coordinate system fk5 or icrs.",
            )
        if word in _SHAPES:
            include = properties.get("include") or {"+": "1", "-": "0"}.get(sign, default)
            region = SkyRegion(
                number, properties.get("text", ""), excludes=_excludes(place, include)
            )
            if shape := _shape(place, word, rest, region):
                shapes.append(shape)
                if shape.excludes and not shape.area:
                    text = f"the {word} has no area, so it excludes no source and is left out."
                    file.warn("excluding-point-left-out", text, number)
                if shape.excludes and sign != "-":
                    text = f"{place}: the {word} is one that excludes, since include is {include}."
                    file.listener(info("region-excludes", text, file=str(file.path), line=number))
            else:
                text = f"the {word} has no size, so it holds no source and is left out."
                file.warn("empty-region", text, number, region=region.name)
            if len(shapes) > 4 * MAX_DIRECTIONS:
                raise place.error(f"past the limit of {len(shapes) - 1:,} shapes.", "Use fewer.")
        elif word == "global":
            default = properties.get("include", default)
        elif word in _SYSTEMS:
            has_system = True
        elif word not in _DECORATIONS:
            if started or re.match(r"\W*\w+\s*\(\s*[+-]?\.?\d", command):
                raise place.error(
                    f"{quoted(command)} is not a shape that can be used.{suggest(word, _SHAPES)}",
                    f"Use one of: {', '.join(_SHAPES)}.",
                )
            file.skip_title(number, command)
        started = has_system or bool(shapes)
    if all(shape.excludes for shape in shapes):
        raise InputError(
            f"{file.path}: the file has no region that includes sources.\n"
            f"Draw a {' or '.join(_SHAPES)}."
        )
    if not has_system:
        text = "no coordinate system is named, so fk5 is assumed."
        file.warn("coordinate-system-assumed", text, system="fk5")
    return shapes


def _commands(file: TextFile) -> Iterator[tuple[int, str, dict[str, str]]]:
    """Yield each command's line number, its text and its properties."""
    for number, line in file.data():
        for part in re.split(_NEXT, line):
            text, _, comment = part.partition("#")
            if text.lstrip().lower().startswith("global"):
                text, comment = "global", part
            properties = {
                key.lower(): " ".join("".join(spellings).split())
                for key, *spellings in reversed(_PROPERTY.findall(comment))
            }
            commands = list(filter(None, (each.strip(" \t,") for each in text.split(";"))))
            for index, command in enumerate(commands, 1):
                yield number, command, properties if index == len(commands) else {}


def _excludes(place: Place, include: str) -> bool:
    """DS9 writes the property as 0 or 1, and astropy's regions also as False or True."""
    word = include.lower().strip('";')
    if word not in TRUTH:
        raise place.error(f"include is {quoted(include)}.", "Write include=1, or 0 to exclude.")
    return not TRUTH[word]


def _shape(place: Place, word: str, text: str, region: SkyRegion) -> SkyRegion | None:
    """Return None for an area with no size, which a stray click in DS9 leaves."""
    cells = re.sub(r"[(),|]", " ", text).split()
    counts = _COUNTS.get(word) or range(6, len(cells) + 1, 2)
    try:
        if len(cells) not in counts or text.count("(") != text.count(")"):
            raise ValueError(f"is incomplete or has too many values ({len(cells)}).")
        if word == "polygon":
            corners = np.array(list(map(_position_rad, cells[::2], cells[1::2])))
            return dataclasses.replace(region, area=Polygon.through(*corners.T))
        centre = _position_rad(*cells[:2])
        if word == "point":
            return dataclasses.replace(region, point=centre)
        # A box is given by its whole sides, the others by their radii.
        radii = [_angle_rad(cell) / (2 if word == "box" else 1) for cell in cells[2:4]]
        if min(radii) < 0:
            raise ValueError("has a negative size.")
        angle_rad = _angle_rad(cells[4]) if len(cells) == 5 else 0.0
        area = Oval(*centre, radii[0], radii[-1], angle_rad, square=word == "box")
        return dataclasses.replace(region, area=area) if min(radii) else None
    except ValueError as error:
        raise place.error(
            f"the {word} {error}",
            "Write it in degrees, as in circle(123.4, 48.2, 0.5) or polygon(ra, dec, ...).",
        ) from None


def _position_rad(ra: str, dec: str) -> Position:
    return _angle_rad(ra, "h", 4 * math.pi) % math.tau, _angle_rad(dec, "deg", math.pi / 2)


def _angle_rad(text: str, colon_unit: str = "deg", reach_rad: float | None = None) -> float:
    """Return a coordinate, which has a ``reach_rad``, or a size. A bare number is in degrees."""
    try:
        size, unit = parse_angle(text, colon_unit)
    except ValueError as error:
        problem = error if reach_rad else "is not a size on the sky."
        raise ValueError(f"has {quoted(text)}, which {problem}") from None
    angle_rad = size * RADIANS[unit or "deg"]
    if not math.isfinite(angle_rad) or abs(angle_rad) > (reach_rad or math.inf):
        raise ValueError(f"has {quoted(text)}, which is not on the sky.")
    return angle_rad


def directions_of(file: TextFile, shapes: list[SkyRegion]) -> list[SkyRegion]:
    """Return the areas with their points and unique names, or the points if there is no area."""
    included = [shape for shape in shapes if not shape.excludes]
    areas = [shape for shape in included if shape.area]
    seen = 0
    for shape in included if areas else ():
        if shape.area:
            seen += 1
        else:
            _attach(file, areas, max(seen - 1, 0), shape)
    regions = areas or included
    names = unique_names([region.name or f"D{k}" for k, region in enumerate(regions, 1)])
    return [dataclasses.replace(r, name=name) for r, name in zip(regions, names, strict=True)]


def _attach(file: TextFile, regions: list[SkyRegion], before: int, mark: SkyRegion) -> None:
    """Give a point to the area ``before`` it, as WSClean does, unless only another holds it."""
    assert mark.point is not None
    vector = unit_vectors(*np.array(mark.point)[:, None])
    candidates = (before, *(k for k, region in enumerate(regions) if region.point is None))
    holders = (k for k in candidates if (area := regions[k].area) and area.contains(vector)[0])
    index = next(holders, before)
    region = regions[index]
    if region.point is not None:
        text = f"this point replaces an earlier one of the area on line {region.number}."
        file.warn("region-point-replaced", text, mark.number, area_line=region.number)
    # An area's own label wins, but not one that it took from the point that is replaced.
    name = (mark.name or region.name) if region.point else (region.name or mark.name)
    regions[index] = dataclasses.replace(region, name=name, point=mark.point)


def region_directions(file: TextFile, sources: Sources) -> tuple[Direction, ...]:
    """Give each source to the first area that holds it or, with no areas, the nearest point."""
    shapes = read_shapes(file)
    regions = directions_of(file, shapes)
    vectors = unit_vectors(sources.ra_rad, sources.dec_rad)
    labels = _labels(file, regions, vectors)
    for shape in shapes:
        if shape.excludes and shape.area:
            labels[shape.area.contains(vectors)] = -1
    if labels.max() < 0:
        raise InputError(
            f"{file.path}: no region holds a source.\n"
            "Check that the regions and the catalogue are of the same field."
        )
    found = directions_from_labels(sources, labels, [region.name for region in regions])
    by_name = {direction.name: direction for direction in found}
    for region in regions:
        if region.name not in by_name:
            text = f"region {quoted(region.name)} has no source, and is left out."
            file.warn("empty-region", text, region.number, region=region.name)
        elif region.point:
            ra_rad, dec_rad = region.point
            direction = by_name[region.name]
            by_name[region.name] = dataclasses.replace(direction, ra_rad=ra_rad, dec_rad=dec_rad)
    return tuple(by_name.values())


def _labels(file: TextFile, regions: list[SkyRegion], vectors: np.ndarray) -> np.ndarray:
    areas = [region.area for region in regions if region.area]
    if not areas:
        return nearest(vectors, unit_vectors(*np.array([region.point for region in regions]).T))
    labels = np.full(len(vectors), -1)
    contested = np.zeros(len(vectors), bool)
    for index, area in enumerate(areas):
        inside = np.flatnonzero(area.contains(vectors))
        taken = labels[inside] >= 0
        contested[inside[taken]] = True
        labels[inside[~taken]] = index
    if count := int(contested.sum()):
        text = f"{count:,} source(s) lie in several regions, and go to the first."
        file.warn("regions-overlap", text, count=count)
    return labels
