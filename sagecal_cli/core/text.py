"""The one place where a file's bytes become text, and small pieces of messages."""

import codecs
import datetime
import io
import unicodedata
from collections.abc import Sequence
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
