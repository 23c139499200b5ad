"""What passes between a job and its user: events, the wording of values, and the text of files.

Nothing below the command line prints. `open_text` is the one place where bytes become text.
"""

import codecs
import datetime
import io
import math
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

MJD_EPOCH = datetime.datetime(1858, 11, 17)
UNIX_EPOCH_MJD_S = (datetime.datetime(1970, 1, 1) - MJD_EPOCH).total_seconds()
#: What word processors, web pages and old systems put in place of plain characters.
_PLAIN = dict(zip("\f\v\xa0\u202f\u2009−–‘’′“”″", "     --'''\"\"\"", strict=True))
_PLAIN |= dict.fromkeys("\ufeff\u200b\x1a", "")


@dataclass(frozen=True)
class Notice:
    """A message ``text`` for the user. Its ``level`` is "detail", "info" or "warning".

    The wording may change in any release. A program should look at ``code``, which names the kind
    of notice, and at ``values``, which holds the names and numbers in the text as JSON types.
    """

    level: Literal["detail", "info", "warning"]
    text: str
    code: str = ""
    values: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def at(self, place: object, /, **values: Any) -> "Notice":
        """Return the same notice with a place before its text, and with more values."""
        return Notice(self.level, f"{place}: {self.text}", self.code, {**self.values, **values})


def _plain(value: Any) -> Any:
    """Return JSON types, since a NumPy number or a NaN would cost a finished job its summary."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def warning(code: str, text: str, /, **values: Any) -> Notice:
    """Return a notice of something that may make the result other than the user wants."""
    return Notice("warning", text, code, _plain(values))


def info(code: str, text: str, /, **values: Any) -> Notice:
    """Return a notice of what the job is doing."""
    return Notice("info", text, code, _plain(values))


def detail(code: str, text: str, /, **values: Any) -> Notice:
    """Return a notice that is shown only on request."""
    return Notice("detail", text, code, _plain(values))


def unused_option(flag: str, reason: str) -> Notice:
    """Return the warning that an option does nothing. ``reason`` goes on from "has no effect"."""
    return warning("option-unused", f"{flag} has no effect {reason}.", option=flag)


@dataclass(frozen=True)
class Progress:
    """``done`` of ``total`` units of ``task`` are finished."""

    task: str
    done: int
    total: int


Event = Notice | Progress
Listener = Callable[[Event], None]


def ignore(event: Event) -> None:
    """The listener of a caller that does not listen."""


def recorded(notices: Iterable[Notice]) -> dict[str, Any]:
    """Return the keys "warnings" and "notices" of a job's result."""
    kept = [notice for notice in notices if notice.level != "detail"]
    return {
        "warnings": [notice.text for notice in kept if notice.level == "warning"],
        "notices": [
            {"level": n.level, "code": n.code, "text": n.text, "values": dict(n.values)}
            for n in kept
        ],
    }


class NoticeLog:
    """A listener that passes events on, each notice only once, and keeps the notices."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self.notices: dict[Notice, None] = {}

    def __call__(self, event: Event) -> None:
        if isinstance(event, Notice) and event.level != "detail":
            if event in self.notices:
                return
            self.notices[event] = None
        self._listener(event)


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


def duration(seconds: float) -> str:
    """Return a length of time such as ``4.2 s`` or ``17 min``."""
    if seconds < 120:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def table(rows: Sequence[Sequence[object]]) -> str:
    """Return rows as plain text in aligned columns."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in cells
    )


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
