"""Columns of right ascensions and declinations, in one cell or in three."""

import contextlib
import re

import numpy as np

from sagecal_cli.core.angles import RADIANS, parse_angle
from sagecal_cli.io.catalogues.catalogue import Collector
from sagecal_cli.io.catalogues.table import Rows

_SPELLINGS = "Write it like 08:13:36.0 (hours), +48.13.02.5 (degrees), 123.4deg or 2.15rad."


def angle_column(rows: Rows, field: str, colon_unit: str) -> tuple[np.ndarray, np.ndarray]:
    """Return every row's angle in radians, or as written if it is bare, and which are bare."""
    cells = rows.text(field)
    parsed = []
    for row, cell in enumerate(cells):
        try:
            size, unit = parse_angle(cell, colon_unit)
        except ValueError as error:
            raise rows.error(row, field, str(error), _SPELLINGS) from None
        if row == 0 and (sizes := _all_alike(cells, unit)) is not None:
            return sizes * RADIANS.get(unit, 1.0), np.full(len(cells), not unit)
        parsed.append((size * RADIANS.get(unit, 1.0), not unit))
    values, bare = np.array(parsed, float).reshape(-1, 2).T
    return values.copy(), bare.astype(bool)


def _all_alike(cells: list[str], unit: str) -> np.ndarray | None:
    """Return the sizes at once if all have the plain spelling of the first, whose unit is given.

    This is `parse_angle` for the columns that programs write, and several times as fast.
    """
    joined = "\n".join(cells) + "\n"
    for marks in ("::", "..", "  ", "hms", "dms"):
        row = rf"[+-]?\d++[{marks[0]}]\d++[{marks[1]}]\d++(?:\.\d*+)?{marks[2:]}\n"
        if re.fullmatch(f"(?:{row})++", joined, re.ASCII):
            if marks == "..":
                spaced = " ".join([cell.replace(".", " ", 2) for cell in cells])
            else:
                spaced = joined.translate(dict.fromkeys(map(ord, marks + "\n"), " "))
            whole, minutes, seconds = np.loadtxt([spaced]).reshape(-1, 3).T
            if max(minutes.max(), seconds.max()) <= 60:
                return np.copysign(np.abs(whole) + minutes / 60 + seconds / 3600, whole)
    if joined.count(f"{unit}\n") == len(cells):
        with contextlib.suppress(ValueError):
            return np.fromiter(map(float, (cell.removesuffix(unit) for cell in cells)), float)
    return None


def from_parts(
    collector: Collector, rows: Rows, whole: str, minutes: str, seconds: str
) -> np.ndarray:
    """Return whole + minutes/60 + seconds/3600 from three fields, with -0 negative.

    The sign may also stand on the first part that is not zero.
    """
    size, previous = np.zeros((2, len(rows)))
    negative = np.zeros(len(rows), bool)
    for field, divisor in ((whole, 1), (minutes, 60), (seconds, 3600)):
        part = rows.floats(field, None if field == whole else 0.0)
        rows.refuse(
            (part < 0) & (size > 0),
            field,
            "is negative.",
            f"Put the sign on {whole} only, as -0 if need be.",
        )
        if field != whole:
            remedy = "Check the order of the cells."
            collector.note(
                "doubtful-angle-parts", rows, np.abs(part) > 60, f"has {field} above 60", remedy
            )
            fractional = (part != 0) & (previous % 1 > 0)
            collector.note(
                "doubtful-angle-parts", rows, fractional, f"has {field} added to a fraction", remedy
            )
        previous = part
        negative |= np.signbit(part) & (size == 0) & ((part != 0) | (field == whole))
        size += np.abs(part) / divisor
    return np.where(negative, -size, size)
