"""Small pieces of messages."""

import datetime
from collections.abc import Sequence

MJD_EPOCH = datetime.datetime(1858, 11, 17)
UNIX_EPOCH_MJD_S = (datetime.datetime(1970, 1, 1) - MJD_EPOCH).total_seconds()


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
