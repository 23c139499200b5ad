"""The options that couple cells or stations: smoothness and ties."""

from dataclasses import dataclass
from typing import Any, ClassVar

from sagecal_cli.core.events import Extent
from sagecal_cli.options.quantities import FREQUENCY, TIME
from sagecal_cli.options.schema import NAME, UV_LENGTH, Kind, Named, named, number, option


def _or_auto(kind: Kind) -> Kind:
    return Kind("X|auto", lambda v: "auto" if str(v).lower() == "auto" else kind.parse(v))


def length_m(value: Any) -> Extent:
    try:
        length = UV_LENGTH.parse(value)
    except ValueError:
        length = None
    if not isinstance(length, Extent):
        raise ValueError("give a length with its unit, such as 500m or 2km.")
    return length


def _tie(value: Any) -> Extent | str:
    try:
        return length_m(value)
    except ValueError:
        return str(NAME.parse(value))


@dataclass(frozen=True)
class CouplingSettings:
    GROUP: ClassVar[str] = "Smoothness and ties"

    smooth: Extent | str | None = option(
        _or_auto(FREQUENCY),
        None,
        "Make the gains smooth over this bandwidth, such as 3MHz, like DP3's "
        "smoothnessconstraint. auto learns a width for each direction. All the spectral windows "
        "and Measurement Sets are then solved as one band.",
    )
    smooth_time: Extent | str | None = option(
        _or_auto(TIME),
        None,
        "Make the gains smooth over this time, such as 10min. auto learns a time for each "
        "direction. It shortens the default --interval to a fifth of it, or to 30s for auto.",
    )
    smooth_at: Extent | None = option(
        FREQUENCY,
        None,
        "Make the width of --smooth grow with frequency. It has the given width at this "
        "frequency, such as 150MHz.",
    )
    smooth_exponent: float | None = option(
        number(-4, 4),
        None,
        "With --smooth-at, the width goes as this power of the frequency. Default: 1.",
    )
    smooth_distance: Extent | None = option(
        Kind("X", length_m),
        None,
        "Make the width of --smooth shrink with a station's distance from the core. It has the "
        "given width at this distance, such as 2km, and half of it twice as far out.",
    )
    smooth_factor: tuple[Named, ...] = option(
        named(number(1e-3, 1e3)),
        (),
        "Multiply the widths of --smooth and --smooth-time by X, for the directions or stations "
        "that match NAME.",
        repeatable=True,
    )
    tie: tuple[Extent | str, ...] = option(
        Kind("X", _tie),
        (),
        "Give a group of stations the same gains. Name them by a pattern such as 'CS*', by a list "
        "with commas, or by a distance from the core such as 2km.",
        repeatable=True,
    )
