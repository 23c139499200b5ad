"""The one place where a file's bytes become text, and small pieces of messages."""

import codecs
import datetime
import io
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

MJD_EPOCH = datetime.datetime(1858, 11, 17)
UNIX_EPOCH_MJD_S = (datetime.datetime(1970, 1, 1) - MJD_EPOCH).total_seconds()
#: What word processors, web pages and old systems put in place of plain characters.
_PLAIN = dict(zip("\f\v\xa0\u202f\u2009−–‘’′“”″", "     --'''\"\"\"", strict=True))
_PLAIN |= dict.fromkeys("\ufeff\u200b\x1a", "")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("sagecal-cp1252", _as_windows)


def open_text(path: Path) -> io.TextIOWrapper:
    """Open UTF-8, or UTF-16 with its mark. Bytes that are not UTF-8 are read as Windows-1252."""
    raw = path.open("rb")
    if raw.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return io.TextIOWrapper(raw, "utf-16", "replace")
    return io.TextIOWrapper(raw, "utf-8-sig", "sagecal-cp1252")


def plain_characters(text: str) -> str:
    """Return text with plain blanks, minus signs and quotes, and one spelling of each accent."""
    for odd, plain in _PLAIN.items():  # Many times quicker than str.translate.
        text = text.replace(odd, plain)
    return unicodedata.normalize("NFC", text)


def listing(names: Sequence[str], most: int = 8) -> str:
    """Return the first few names, and how many more there are."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def utc(time_mjd_s: float) -> str:
    """Return MJD seconds as a date and time."""
    try:
        moment = MJD_EPOCH + datetime.timedelta(seconds=round(time_mjd_s))
    except OverflowError:
        return f"MJD {time_mjd_s / 86400:.5f}"
    return f"{moment:%Y-%m-%d %H:%M:%S}"


@dataclass(frozen=True)
class Extent:
    """The size of a cell along one axis.

    With ``unit`` empty it counts time slots or channels; otherwise the unit is "s" or "Hz".
    """

    size: float
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.size:.15g}{self.unit}"


def format_bytes(count: float) -> str:
    """Return an amount such as ``1.5 GB``."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return (
                f"{count / size:.3g} {unit}" if count < 999 * size else f"{count / size:.0f} {unit}"
            )
    return f"{count / 1e3:.0f} kB"


def format_enough_bytes(count: float) -> str:
    """As `format_bytes`, for an amount that is needed: its three digits are rounded up."""
    return format_bytes(1.005 * count)
