"""What a running job tells its caller. Nothing below the command line prints."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal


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
