"""Small pieces of messages."""

import datetime
from collections.abc import Sequence


def listing(names: Sequence[str], most: int = 8) -> str:
    """Return the first few names, and how many more there are."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def utc(time_mjd_s: float) -> str:
    """Return MJD seconds as a date and time."""
    try:
        moment = datetime.datetime(1858, 11, 17) + datetime.timedelta(seconds=round(time_mjd_s))
    except OverflowError:
        return f"MJD {time_mjd_s / 86400:.5f}"
    return f"{moment:%Y-%m-%d %H:%M:%S}"
