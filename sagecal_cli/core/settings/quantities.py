"""Kinds of option that describe an observation: positions, angles, dates and the like."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from sagecal_cli.core.options import Kind, number
from sagecal_cli.core.units import BANDWIDTH, DURATION

_SEXAGESIMAL = re.compile(r"([+-]?)(\d+)([hd:.])(\d\d?)[m:.](\d\d?(?:\.\d*)?)s?")
_ANGLE_DEGREES = {
    "arcsec": 1 / 3600,
    "asec": 1 / 3600,
    "arcmin": 1 / 60,
    "amin": 1 / 60,
    "deg": 1.0,
}
_POSITION_ADVICE = "give J2000 RA,DEC in degrees (123.4,48.2) or as 08:13:36,+48:13:03."


@dataclass(frozen=True)
class Position:
    """A J2000 position on the sky."""

    ra_deg: float
    dec_deg: float

    @property
    def rad(self) -> tuple[float, float]:
        return math.radians(self.ra_deg), math.radians(self.dec_deg)

    def __str__(self) -> str:
        return f"{self.ra_deg!r},{self.dec_deg!r}"


def _degrees(text: str, colon_is_hours: bool) -> float:
    match = _SEXAGESIMAL.fullmatch(text)
    if not match:
        return float(text.removesuffix("deg"))
    sign, whole, mark, minutes, seconds = match.groups()
    if int(minutes) >= 60 or float(seconds) >= 60:
        raise ValueError(text)
    scale = 15 if mark == "h" or (mark == ":" and colon_is_hours) else 1
    return float(f"{sign}{scale}") * (int(whole) + int(minutes) / 60 + float(seconds) / 3600)


def _position(value: Any) -> Position:
    try:
        ra, dec = str(value).lower().replace(",", " ").split()
        ra_deg, dec_deg = _degrees(ra, True), _degrees(dec, False)
    except ValueError:
        raise ValueError(_POSITION_ADVICE) from None
    if not (abs(ra_deg) <= 360 and abs(dec_deg) <= 90):
        raise ValueError(_POSITION_ADVICE)
    return Position(ra_deg % 360, dec_deg)


def _date(value: Any) -> datetime:
    try:
        date = datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError("give a UTC date and time, such as 2024-03-01T18:00:00.") from None
    if not 1960 <= date.year <= 2100:
        raise ValueError("give a year from 1960 to 2100.")
    return date if date.tzinfo else date.replace(tzinfo=UTC)


def _in_unit(kind: Kind, unit: str, advice: str) -> Kind:
    """An extent that must carry a unit, since it cannot count slots or channels."""

    def parse(value: Any) -> Any:
        try:
            extent = kind.parse(value)
        except ValueError:
            raise ValueError(advice) from None
        if extent.unit != unit:
            raise ValueError(advice)
        return extent

    return Kind("X", parse)


def _angle(value: Any) -> float:
    """Return degrees, which is also what a bare number means."""
    text, scale = str(value).strip().lower(), 1.0
    for unit, size in _ANGLE_DEGREES.items():
        if text.endswith(unit):
            text, scale = text.removesuffix(unit), size
    try:
        return number(1e-12, 90).parse(float(text) * scale)
    except ValueError:
        raise ValueError("give an angle, such as 10arcsec, 2arcmin or 0.5deg.") from None


ANGLE = Kind("ANGLE", _angle)
POSITION = Kind("RA,DEC", _position)
DATE = Kind("DATE", _date)
FREQUENCY = _in_unit(BANDWIDTH, "Hz", "give a frequency with its unit, such as 150MHz or 195kHz.")
TIME = _in_unit(DURATION, "s", "give a time with its unit, such as 10s, 5min or 1h.")
