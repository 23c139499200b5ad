"""What a running job tells its caller. Nothing below the command line prints."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Notice:
    """A message ``text`` for the user. Its ``level`` is "detail", "info" or "warning"."""

    level: Literal["detail", "info", "warning"]
    text: str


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
