"""Every usual spelling of a right ascension or a declination."""

import math
import re

import numpy as np

from sagecal_cli.io.catalogues.catalogue import Collector
from sagecal_cli.io.catalogues.table import Rows

HOUR_RAD = math.pi / 12
DEGREE_RAD = math.pi / 180
ARCSEC_RAD = DEGREE_RAD / 3600

_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)"
#: Whole columns of a:b:c, a.b.c, a b c, 1h2m3s or 1d2m3s, by their marks.
_COLUMNS = {
    marks: re.compile(
        rf"(?:[+-]?\d++[{marks[0]}]\d++[{marks[1]}]\d++(?:\.\d*+)?{marks[2:]}\n)++", re.ASCII
    )
    for marks in ("::", "..", "  ", "hms", "dms")
}
_WITH_UNIT = re.compile(rf"([+-]?{_NUMBER}(?:e[+-]?\d+)?) *([a-z°º]*)")
_UNITS_RAD = (
    dict.fromkeys(("deg", "degree", "degrees", "d", "°", "º"), DEGREE_RAD)
    | dict.fromkeys(("rad", "radian", "radians", "r"), 1.0)
    | dict.fromkeys(("h", "hr", "hour", "hours"), HOUR_RAD)
    | {"arcmin": 60 * ARCSEC_RAD, "arcsec": ARCSEC_RAD}
)
_SEXAGESIMAL = re.compile(
    rf"([+-]?) ?(\d+)( ?[hd°º:] ?| )({_NUMBER})(?:(?: ?[m':] ?| )({_NUMBER})? ?(?:s|\"|'')?)?"
)
_DOTTED = re.compile(r"([+-]?) ?(\d+)(\.)(\d+)\.(\d+(?:\.\d*)?|\.\d+)?")
#: A capital S is south, unless it follows minutes that are marked M and so stands for seconds.
_HEMISPHERE = re.compile(r"([^Mm]*[\d.°º'\"]|.*\d ?[ms]) ?([NS])")
#: Spellings from papers and from casacore, each with its plain form.
_RESPELLINGS = (
    (re.compile(r'(?<=\d)([s"])(\.\d+)$'), r"\2\1"),
    (re.compile(r"(h)r|(d)eg|(m)in|(s)ec"), r"\1\2\3\4"),
    (re.compile(r"^([+-]?\d+)([:.])\2"), r"\g<1>\g<2>0\2"),
)
_SUPERSCRIPTS = str.maketrans("ʰᵈᵐˢ", "hdms")
SPELLINGS = "Write it like 08:13:36.0 (hours), +48.13.02.5 (degrees), 123.4deg or 2.15rad."


def parse_angle(text: str, colon_rad: float) -> tuple[float, bool]:
    """Return an angle in radians, or as written if it is a bare number, and whether it is bare.

    ``colon_rad`` is the unit of ``a:b:c`` and ``a b c``: hours for a right ascension, degrees
    for a declination. ``a.b.c`` is always degrees. Raises ValueError.
    """
    text = " ".join(text.split())
    if colon_rad == DEGREE_RAD and text[-1:] in "NS" and (match := _HEMISPHERE.fullmatch(text)):
        if text[0] in "+-":
            raise ValueError("has both a sign and N or S.")
        text = ("-" if match[2] == "S" else "+") + match[1]
        text += "deg" * bool(re.fullmatch(_NUMBER, match[1]))
    text = text.lower()
    if match := _WITH_UNIT.fullmatch(text):
        if match[2] and match[2] not in _UNITS_RAD:
            raise ValueError("has an unknown unit.")
        return float(match[1]) * _UNITS_RAD.get(match[2], 1.0), not match[2]
    if text.lstrip("+-") == "nan":
        return math.nan, False
    match = _sexagesimal(text) or _sexagesimal(_respelled(text))
    if not match or (match[5] and "." in match[4]):
        raise ValueError("is not an angle." if text else "is blank.")
    minutes, seconds = float(match[4]), float(match[5] or 0)
    # Writers that round leave exactly 60.
    if minutes > 60 or seconds > 60:
        raise ValueError("has more than 60 minutes or seconds.")
    unit_rad = {"h": HOUR_RAD, ":": colon_rad, "": colon_rad}.get(match[3].strip(), DEGREE_RAD)
    size = float(match[2]) + minutes / 60 + seconds / 3600
    return (-size if match[1] == "-" else size) * unit_rad, False


def _sexagesimal(text: str) -> re.Match[str] | None:
    return _SEXAGESIMAL.fullmatch(text) or _DOTTED.fullmatch(text)


def _respelled(text: str) -> str:
    text = text.translate(_SUPERSCRIPTS)
    for pattern, plain in _RESPELLINGS:
        text = pattern.sub(plain, text)
    return text


def angle_column(rows: Rows, field: str, colon_rad: float) -> tuple[np.ndarray, np.ndarray]:
    """Return `parse_angle` of every row, as two arrays."""
    cells = rows.text(field)
    if uniform := _parse_uniform(cells, colon_rad):
        return uniform[0], np.full(len(cells), uniform[1])
    parsed = []
    for row, cell in enumerate(cells):
        try:
            parsed.append(parse_angle(cell, colon_rad))
        except ValueError as error:
            raise rows.error(row, field, str(error), SPELLINGS) from None
    values, bare = np.array(parsed, float).reshape(-1, 2).T
    return values.copy(), bare.astype(bool)


def _parse_uniform(cells: list[str], colon_rad: float) -> tuple[np.ndarray, bool] | None:
    """Parse a whole column at once, if it keeps to one of the spellings that programs write."""
    joined = "\n".join(cells) + "\n"
    for marks, pattern in _COLUMNS.items():
        if pattern.fullmatch(joined):
            unit_rad = {"..": DEGREE_RAD, "dms": DEGREE_RAD, "hms": HOUR_RAD}.get(marks, colon_rad)
            if marks == "..":
                spaced = " ".join([cell.replace(".", " ", 2) for cell in cells])
            else:
                spaced = joined.translate(dict.fromkeys(map(ord, marks + "\n"), " "))
            whole, minutes, seconds = np.loadtxt([spaced]).reshape(-1, 3).T
            if max(minutes.max(), seconds.max()) <= 60:
                size = np.abs(whole) + minutes / 60 + seconds / 3600
                return np.copysign(size, whole) * unit_rad, False
    for unit in ("deg", "rad", ""):
        if joined.count(f"{unit}\n") == len(cells):
            try:
                values = np.fromiter(map(float, (cell.removesuffix(unit) for cell in cells)), float)
            except ValueError:
                return None
            return values * _UNITS_RAD.get(unit, 1.0), not unit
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
