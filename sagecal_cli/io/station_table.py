"""Reading a text table of stations: a name and ITRF X, Y and Z in metres on each line."""

import csv
import itertools
import math
import re
from pathlib import Path

import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.limits import MAX_STATIONS
from sagecal_cli.core.observation import EARTH_RADIUS_M
from sagecal_cli.io.catalogues.text import TextFile

_FORM = "Write one station a line: its name, then X, Y and Z in metres (ITRF)."
# Of X, Y and Z at least one has seven digits. A damaged row must not pass for a title, so three
# numbers of any size count too.
_COORDINATE = re.compile(r"(?<![\w.])\d{6,7}(?!\d)|(?:(?<![\s,;])[\s,;]+[+-]?\d[\w.+-]*){3}")
_HEADING = re.compile(r"(?:(?:itrf|etrs|ecef)[ _-]?)?([xyz])(?:[ _]?[(\[]?m[)\]]?)?")


def read_station_table(path: Path) -> Stations:
    """Read stations whose fields are separated by commas, semicolons, tabs or spaces.

    ``#`` starts a comment. A header that names X, Y and Z may put the columns in any order, and
    whatever stands above it is a title. Without a header the name is first, or absent, and the
    title is what stands above the first line with a coordinate.
    """
    texts = list(itertools.islice(TextFile(path).data(), 2 * MAX_STATIONS))
    lines = [(number, cells) for number, text in texts if (cells := _cells(text))]
    layout = None
    for index, (_, cells) in enumerate(lines):
        if layout := _header(cells):
            lines = lines[index + 1 :]
            break
    else:
        first = next((number for number, text in texts if _COORDINATE.search(text)), 0)
        lines = [line for line in lines if line[0] >= first]
    found: dict[str, list[float]] = {}
    for number, cells in lines:
        place = f"{path}, line {number}"
        if len(found) == MAX_STATIONS or len(texts) == 2 * MAX_STATIONS:
            raise InputError(f"{path}: past the limit of {MAX_STATIONS:,} stations. List fewer.")
        name_at, axes_at = layout or _plain_layout(cells, place)
        if len(cells) <= max(name_at or 0, *axes_at):
            raise InputError(f"{place}: it has fewer fields than the header. {_FORM}")
        name = f"ST{len(found):03d}" if name_at is None else cells[name_at]
        if not name or not name.isprintable() or name in found:
            raise InputError(f"{place}: the name {name!r} is empty, unprintable or used twice.")
        found[name] = _position([cells[at] for at in axes_at], place)
    if len(found) < 2:
        raise InputError(f"{path} lists fewer than two stations. {_FORM}")
    return Stations(tuple(found), np.array(list(found.values())))


def _cells(line: str) -> list[str]:
    line = line.partition("#")[0].strip(" ")
    delimiter = next((mark for mark in ";\t," if mark in line), " ")
    cells = next(csv.reader([line[:4096]], delimiter=delimiter, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    # Several tabs in a row only line the columns up.
    return [cell for cell in cells if cell] if delimiter == "\t" else cells


def _header(cells: list[str]) -> tuple[int | None, list[int]] | None:
    """Return the columns of the name and of X, Y and Z, if these cells are a header."""
    headings = [cell.lower() for cell in cells]
    axes = {match[1]: at for at, text in enumerate(headings) if (match := _HEADING.fullmatch(text))}
    if len(axes) < 3:
        return None
    others = [at for at, text in enumerate(headings) if text and at not in axes.values()]
    named = [at for at in others if re.search("(?<!un)name|station|antenna", headings[at])]
    return next(iter(named + others), None), [axes[axis] for axis in "xyz"]


def _plain_layout(cells: list[str], place: str) -> tuple[int | None, list[int]]:
    if len(cells) not in (3, 4):
        raise InputError(
            f"{place}: expected 3 or 4 fields and found {len(cells)}. {_FORM}\n"
            "With more columns, add a header line such as: name,x,y,z,diameter"
        )
    return (0, [1, 2, 3]) if len(cells) == 4 else (None, [0, 1, 2])


def _position(cells: list[str], place: str) -> list[float]:
    try:
        # A comma that survived the splitting is a decimal comma. Were it a thousands separator,
        # the station would not lie on the Earth.
        position_m = [float(cell.replace(",", ".")) for cell in cells]
    except ValueError as error:
        raise InputError(
            f"{place}: {' '.join(cells)[:80]!r} is not three numbers. {_FORM}"
        ) from error
    if not EARTH_RADIUS_M[0] < math.hypot(*position_m) < EARTH_RADIUS_M[1]:
        raise InputError(
            f"{place}: {', '.join(cells)} is not on the surface of the Earth. Give geocentric "
            "(ITRF) X, Y and Z in metres, not offsets or longitude and latitude."
        )
    return position_m
