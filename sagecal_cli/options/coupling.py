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
        "Make the gains smooth over this bandwidth, such as 3MHz, as DP3's kernel of that size "
        "does. auto learns it for each direction. It crosses windows and Measurement Sets.",
    )
    smooth_time: Extent | str | None = option(
        _or_auto(TIME), None, "Make the gains smooth over this time, such as 10min, or auto."
    )
    smooth_at: Extent | None = option(
        FREQUENCY,
        None,
        "The frequency at which --smooth has its width, which then grows with frequency.",
    )
    smooth_exponent: float | None = option(
        number(-4, 4),
        None,
        "With --smooth-at, the width goes as this power of the frequency. Default: 1.",
    )
    smooth_distance: Extent | None = option(
        Kind("X", length_m),
        None,
        "The distance from the core, such as 2km, at which --smooth has its width. A station "
        "twice as far gets half the width.",
    )
    smooth_factor: tuple[Named, ...] = option(
        named(number(1e-3, 1e3)),
        (),
        "Multiply the widths of some directions or stations, given by name or pattern, by X.",
        repeatable=True,
    )
    tie: tuple[Extent | str, ...] = option(
        Kind("X", _tie),
        (),
        "These stations share one solution: a pattern such as 'CS*', a list with commas, or all "
        "within a distance of the core, such as 2km.",
        repeatable=True,
    )
