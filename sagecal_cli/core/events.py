"""What a running job tells its caller. Nothing below the command line prints."""

from collections.abc import Callable, Mapping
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


def warning(code: str, text: str, /, **values: Any) -> Notice:
    """Return a notice of something that may make the result other than the user wants."""
    return Notice("warning", text, code, values)


def info(code: str, text: str, /, **values: Any) -> Notice:
    """Return a notice of what the job is doing."""
    return Notice("info", text, code, values)


def detail(code: str, text: str, /, **values: Any) -> Notice:
    """Return a notice that is shown only on request."""
    return Notice("detail", text, code, values)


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
