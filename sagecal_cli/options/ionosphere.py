"""The options of ``--mode ionosphere``. Each gives a scale that would otherwise be learned."""

from dataclasses import dataclass
from typing import ClassVar

from sagecal_cli.core.events import Extent
from sagecal_cli.options.coupling import length_m
from sagecal_cli.options.quantities import TIME
from sagecal_cli.options.schema import Kind, number, option

#: Its cells, unless others are given. Within them the ionosphere's phase barely changes.
FINE_CELLS = {"interval": Extent(4, "s"), "channels": Extent(100e3, "Hz")}

LENGTH = Kind("X", length_m)


@dataclass(frozen=True)
class IonosphereSettings:
    GROUP: ClassVar[str] = "Ionosphere"

    layer_height: Extent | None = option(
        LENGTH,
        None,
        "The height of the turbulent layer, such as 300km. Default: learned from the data.",
    )
    layer_index: float | None = option(
        number(0.5, 1.99),
        None,
        "The index of the layer's structure function: the variance of the difference in total "
        "electron content (TEC) between two points grows as this power of their distance. "
        "Default: learned from the data.",
    )
    layer_time: Extent | None = option(
        TIME,
        None,
        "The time over which the TEC changes, such as 80s. Default: learned from the data.",
    )
    diffractive_scale: Extent | None = option(
        LENGTH,
        None,
        "The strength of the turbulence: the distance, such as 7km, over which the phase at 150 "
        "MHz differs by 1 radian rms. Default: learned from the data.",
    )
    slow_rms: float | None = option(
        number(0, 10),
        None,
        "The size of the slow gains that are solved beside the TEC: the rms of their phase in "
        "radians, and of the logarithm of their amplitude. --smooth and --smooth-time say how "
        "slowly they change. Default: learned from the data.",
    )
    window: Extent | None = option(
        TIME,
        None,
        "Solve this length of the observation at once. Memory grows in proportion. Default: 9min, "
        "or less if that would take over 5 GB.",
    )
