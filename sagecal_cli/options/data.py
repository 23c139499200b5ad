"""Which part of a Measurement Set a job reads."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from sagecal_cli.options.schema import COLUMN, NAME, Kind, integer, option

if TYPE_CHECKING:
    from sagecal_cli.options.times import TimeRange


def _times(value: Any) -> "TimeRange":
    # Imported here, since most jobs have no use for it and start-up time counts.
    from sagecal_cli.options.times import time_range

    return time_range(value)


def _weights(value: Any) -> str:
    name = str(COLUMN.parse(value))
    word = name.lower().removesuffix("_spectrum")
    return word if word in ("auto", "weight", "sigma") else name


class UvRange(NamedTuple):
    """The cross-correlations that are fitted.

    √(u² + v²) must lie between ``least`` and ``most`` wavelengths, and between the two lengths in
    metres. ``baselines`` is a selection in casacore's syntax. With ``whiten`` the short ones have
    less weight.
    """

    least: float = 0.0
    most: float = math.inf
    least_m: float = 0.0
    most_m: float = math.inf
    baselines: str | None = None
    whiten: bool = False


@dataclass(frozen=True)
class DataSettings:
    """The input column, and the fields, windows and times. An empty choice means all."""

    GROUP: ClassVar[str] = "Data"

    data_column: str = option(COLUMN, "DATA", "The column of visibilities to read.")
    field: tuple[str, ...] = option(
        NAME, (), "Use only this field, given by name or number.", repeatable=True
    )
    spw: tuple[int, ...] = option(
        integer(0), (), "Use only this spectral window, given by number.", repeatable=True
    )
    times: "TimeRange | None" = option(
        Kind("START:END", _times),
        None,
        "Use only the times from START up to, but not including, END. Give time slots (10:50), "
        "offsets from the first time (10min:1h) or UTC dates "
        "(2024-03-01T18:00..2024-03-01T19:30).",
    )


@dataclass(frozen=True)
class WeightedDataSettings(DataSettings):
    """For the jobs whose result depends on the weights."""

    weights: str = option(
        Kind("auto|weight|sigma|COLUMN", _weights),
        "auto",
        "Where the weights come from: WEIGHT or 1/SIGMA², or their _SPECTRUM columns if those are "
        "filled. auto takes WEIGHT, except for the DATA of a set that CASA's applycal has "
        "calibrated. Any other name is that of a column like WEIGHT_SPECTRUM.",
    )
