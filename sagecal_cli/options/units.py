"""Values that users write with a unit: cell sizes and amounts of memory."""

import math
import re
from collections.abc import Mapping
from typing import Any

from sagecal_cli.core.text import Extent
from sagecal_cli.options.schema import Kind

_SECONDS = {"s": 1.0, "sec": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "hr": 3600.0}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_BYTES = {"": 1.0, "b": 1.0} | {
    prefix + suffix: float(base**power)
    for power, prefix in enumerate("kmgt", start=1)
    # A bare letter is binary, as it is to Slurm.
    for suffix, base in (("b", 1000), ("ib", 1024), ("", 1024))
}
_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,2})?)\s*([a-z]*)\s*")


def _split(value: Any, units: Mapping[str, float], advice: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(str(value).lower())
    if not match or (match[2] and match[2] not in units):
        raise ValueError(advice)
    size = float(match[1]) * units.get(match[2], 1.0)
    if not 0 < size < math.inf:
        raise ValueError(advice)
    return size, match[2]


def _extent(units: Mapping[str, float], base_unit: str, advice: str) -> Kind:
    def parse(value: Any) -> Extent:
        size, unit = _split(value, units, advice)
        if not unit and not size.is_integer():
            raise ValueError(advice)
        return Extent(size, base_unit if unit else "")

    return Kind("X", parse)


def _bytes(value: Any) -> int:
    size, _ = _split(value, _BYTES, "give an amount of memory, such as 4GB or 500MiB.")
    return max(int(size), 1)  # Zero would pass for no limit.


_SLOTS = _extent(_SECONDS, "s", "give a number of time slots (30), a time (90s, 5min, 1h) or auto.")
DURATION = _extent(_SECONDS, "s", "give a number of time slots (30) or a time (90s, 5min, 1h).")
INTERVAL = Kind("X", lambda value: "auto" if str(value).lower() == "auto" else _SLOTS.parse(value))
BANDWIDTH = _extent(_HERTZ, "Hz", "give a number of channels (8) or a bandwidth (195kHz, 2MHz).")
WAIT = Kind("TIME", lambda value: _split(value, _SECONDS, "give a time (90s, 5min, 1h).")[0])
MEMORY = Kind("SIZE", _bytes)
