"""Reading and writing an angle, whether in a file, an option or a message."""

import math
import re

from sagecal_cli.core.events import plain_characters

HOUR_RAD = math.pi / 12
DEGREE_RAD = math.pi / 180
ARCSEC_RAD = DEGREE_RAD / 3600
#: The units that `parse_angle` returns, in radians and in degrees.
RADIANS = {"h": HOUR_RAD, "deg": DEGREE_RAD, "rad": 1.0}
RADIANS |= {"arcmin": 60 * ARCSEC_RAD, "arcsec": ARCSEC_RAD}
DEGREES = {"h": 15.0, "deg": 1.0, "rad": 1 / DEGREE_RAD, "arcmin": 1 / 60, "arcsec": 1 / 3600}

_UNITS = (
    dict.fromkeys(("deg", "degree", "degrees", "d", "°", "º"), "deg")
    | dict.fromkeys(("rad", "radian", "radians", "r"), "rad")
    | dict.fromkeys(("h", "hr", "hour", "hours"), "h")
    | dict.fromkeys(("arcmin", "amin", "'"), "arcmin")
    | dict.fromkeys(("arcsec", "asec", '"', "''"), "arcsec")
    | {"": ""}
)
_DECIMAL = r"(?:\d+(?:\.\d*)?|\.\d+)"
#: LSMTool writes seconds that are nearly zero with an exponent.
_NUMBER = rf"{_DECIMAL}(?:e[+-]?\d+)?"
# These are compiled on first use, so that --help does not wait for them.
_WITH_UNIT = rf"([+-]?{_NUMBER}) ?([a-z°º'\"]*)"
_SEXAGESIMAL = (
    rf"([+-]?) ?(\d+)( ?[hd°º:] ?| )({_DECIMAL})(?:(?: ?[m':] ?| )({_NUMBER})? ?(?:s|\"|'')?)?"
)
_DOTTED = rf"([+-]?) ?(\d+)([hd:.])(\d+)[m:.]({_NUMBER})?s?"
#: A capital S is south, unless it follows minutes that are marked M and so stands for seconds.
_HEMISPHERE = r"([^Mm]*[\d.°º'\"]|.*\d ?[ms]) ?([NS])"
#: Spellings from papers and from casacore, each with its plain form.
_RESPELLINGS = (
    (r'(?<=\d)([s"])(\.\d+)$', r"\2\1"),
    (r"(h)r|(d)eg|(m)in|(s)ec", r"\1\2\3\4"),
    (r"^([+-]?\d+)([:.])\2", r"\g<1>\g<2>0\2"),
)
_SUPERSCRIPTS = str.maketrans("ʰᵈᵐˢ", "hdms")


def parse_angle(text: str, colon_unit: str = "deg") -> tuple[float, str]:
    """Return an angle's size and its unit, which is a key of `RADIANS`, or "" for a bare number.

    ``colon_unit`` is that of ``a:b:c`` and ``a b c``: "h" for a right ascension, and otherwise
    "deg". ``a.b.c`` is always degrees. Raises ValueError, whose text follows the angle's.
    """
    if not text.isascii():
        text = plain_characters(text).translate(_SUPERSCRIPTS)
    text = " ".join(text.split())
    if colon_unit == "deg" and text[-1:] in "NS" and (match := re.fullmatch(_HEMISPHERE, text)):
        if text[0] in "+-":
            raise ValueError("has both a sign and N or S.")
        size, unit = parse_angle(match[1])
        return -size if match[2] == "S" else size, unit or "deg"
    text = text.lower()
    if match := re.fullmatch(_WITH_UNIT, text):
        if match[2] not in _UNITS:
            raise ValueError("has an unknown unit.")
        return float(match[1]), _UNITS[match[2]]
    if text.lstrip("+-") == "nan":
        return math.nan, "rad"
    match = re.fullmatch(_SEXAGESIMAL, text) or re.fullmatch(_DOTTED, text)
    if not match:
        for pattern, plain in _RESPELLINGS:
            text = re.sub(pattern, plain, text)
        match = re.fullmatch(_SEXAGESIMAL, text) or re.fullmatch(_DOTTED, text)
    if not match or (match[5] and "." in match[4]):
        raise ValueError("is not an angle." if text else "is blank.")
    minutes, seconds = float(match[4]), float(match[5] or 0)
    # Writers that round leave exactly 60.
    if minutes > 60 or seconds > 60:
        raise ValueError("has more than 60 minutes or seconds.")
    size = float(match[2]) + minutes / 60 + seconds / 3600
    unit = {"h": "h", ":": colon_unit, "": colon_unit}.get(match[3].strip(), "deg")
    return -size if match[1] == "-" else size, unit


def format_angle(
    size: float, marks: str, decimals: int, *, plus: str = "", turn: int | None = None
) -> str:
    """Spell hours or degrees in three parts, each followed by one of ``marks``, as "::" or "hms".

    ``plus`` is the sign of a positive angle. With a ``turn``, such as 24, the angle is wrapped.
    """
    if not math.isfinite(size):
        return str(size)
    scale = 10**decimals
    ticks = round(float(size) * (3600 * scale))
    ticks = ticks % (turn * 3600 * scale) if turn else ticks
    rest, fraction = divmod(abs(ticks), scale)
    seconds = f"{rest % 60:02}.{fraction:0{decimals}}" if decimals else f"{rest % 60:02}"
    sign = "-" if ticks < 0 else plus
    return f"{sign}{rest // 3600:02}{marks[0]}{rest // 60 % 60:02}{marks[1]}{seconds}{marks[2:]}"


def format_size(size_rad: float) -> str:
    """Return an extent on the sky in the unit that suits it, as ``--pixel`` takes it."""
    unit = next((unit for unit in ("deg", "arcmin") if size_rad >= RADIANS[unit]), "arcsec")
    return f"{size_rad / RADIANS[unit]:.4g} {unit}"
