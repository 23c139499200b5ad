"""Kinds of option that describe an observation: positions, angles, dates and the like."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from sagecal_cli.core.angles import DEGREES, parse_angle
from sagecal_cli.options.schema import BANDWIDTH, DURATION, Kind, number

_POSITION_ADVICE = "give J2000 RA,DEC, as 123.4,48.2 (degrees), 8:13:36,+48:13:03 or 2.1rad,0.8rad."
#: The pole in radians, 1.5708, is this close to 90 degrees.
_ROUNDING_DEG = 0.005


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


def _degrees(text: str, colon_unit: str = "deg") -> float:
    """In an option, a bare number is in degrees."""
    size, unit = parse_angle(text, colon_unit)
    return size * DEGREES[unit or "deg"]


def _position(value: Any) -> Position:
    text = str(value)
    parts = text.replace(",", " ").split()
    if len(parts) != 2 and text.count(",") == 1:
        parts = text.split(",")
    elif len(parts) == 6:
        parts = [" ".join(parts[:3]), " ".join(parts[3:])]
    try:
        ra, dec = parts
        ra_deg, dec_deg = _degrees(ra, "h"), _degrees(dec)
    except ValueError:
        raise ValueError(_POSITION_ADVICE) from None
    if not (abs(ra_deg) <= 360 and abs(dec_deg) <= 90 + _ROUNDING_DEG):
        raise ValueError(_POSITION_ADVICE)
    return Position(ra_deg % 360, max(-90.0, min(dec_deg, 90.0)))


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
    try:
        return number(1e-12, 90).parse(_degrees(str(value)))
    except ValueError:
        raise ValueError("give an angle, such as 10arcsec, 2arcmin or 0.5deg.") from None


ANGLE = Kind("ANGLE", _angle, accepts=float | str)
POSITION = Kind("RA,DEC", _position)
DATE = Kind("DATE", _date, accepts=datetime | str)
FREQUENCY = _in_unit(BANDWIDTH, "Hz", "give a frequency with its unit, such as 150MHz or 195kHz.")
TIME = _in_unit(DURATION, "s", "give a time with its unit, such as 10s, 5min or 1h.")
