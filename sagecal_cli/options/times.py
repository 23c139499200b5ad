"""The value of ``--times``: a range of time slots, of offsets from the start, or of UTC dates."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from sagecal_cli.core.events import MJD_EPOCH, Extent
from sagecal_cli.options.quantities import DATE
from sagecal_cli.options.schema import DURATION

_ADVICE = (
    "give START:END as time slots (10:50) or as offsets from the start (10min:1h), or as UTC dates "
    "(2024-03-01T18:00..2024-03-01T19:30). Either end may be left out."
)
Bound = Extent | datetime | None


@dataclass(frozen=True)
class TimeRange:
    """From ``start`` up to, but without, ``stop``. None is the observation's own end."""

    start: Bound
    stop: Bound

    def __str__(self) -> str:
        ends = self.start, self.stop
        texts = [e.isoformat() if isinstance(e, datetime) else str(e or "") for e in ends]
        return (".." if any(isinstance(end, datetime) for end in ends) else ":").join(texts)


def mjd_s(date: datetime) -> float:
    return (date - MJD_EPOCH.replace(tzinfo=UTC)).total_seconds()


def time_range(value: Any) -> TimeRange:
    """Read a range. Dates hold colons themselves, so their ends are parted by two dots or a ~."""
    text = str(value)
    ends = re.split(r"\.\.|~" if ".." in text or "~" in text else ":", text)
    if len(ends) != 2 or (":" in text and re.fullmatch(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d", text)):
        raise ValueError(_ADVICE)
    return TimeRange(*(_bound(end.strip()) for end in ends))


def _bound(text: str) -> Bound:
    if not text:
        return None
    if re.fullmatch(r"0+(\.0*)?(s|sec|m|min|h|hr)?", text):
        return Extent(0)
    if re.match(r"\d{4}-", text):
        return DATE.parse(text)
    try:
        return DURATION.parse(text)
    except ValueError:
        raise ValueError(_ADVICE) from None
