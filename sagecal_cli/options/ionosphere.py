"""The options of ``--mode ionosphere``. Each gives a scale that would otherwise be learned."""

from dataclasses import dataclass
from typing import ClassVar

from sagecal_cli.core.events import Extent
from sagecal_cli.options.coupling import length_m
from sagecal_cli.options.quantities import TIME
from sagecal_cli.options.schema import Kind, number, option

#: Its cells, unless others are given. Within them the ionosphere's phase barely changes.
FINE_CELLS = {"interval": Extent(4, "s"), "channels": Extent(100e3, "Hz")}

_LENGTH = Kind("X", length_m)


@dataclass(frozen=True)
class IonosphereSettings:
    GROUP: ClassVar[str] = "Ionosphere"

    layer_height: Extent | None = option(
        _LENGTH, None, "The height of the turbulent layer, such as 300km. Default: learned."
    )
    layer_index: float | None = option(
        number(0.5, 1.99),
        None,
        "The power of the distance with which the variance of tec grows. Default: learned.",
    )
    layer_time: Extent | None = option(
        TIME, None, "The time over which tec changes, such as 80s. Default: learned."
    )
    diffractive_scale: Extent | None = option(
        _LENGTH,
        None,
        "The distance, such as 7km, over which the phase at 150 MHz differs by 1 radian rms. "
        "Default: learned.",
    )
    slow_rms: float | None = option(
        number(0, 10),
        None,
        "The rms of the slow gains' phase in radians, and of their log amplitude. --smooth and "
        "--smooth-time give their widths. Default: learned.",
    )
    window: Extent | None = option(
        TIME,
        None,
        "Solve this much time at once. Memory grows in proportion. Default: 9min, or less if "
        "that would take over 5 GB.",
    )
