"""Small pieces of messages."""

from collections.abc import Sequence


def listing(names: Sequence[str], most: int = 8) -> str:
    """Return the first few names, and how many more there are."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
