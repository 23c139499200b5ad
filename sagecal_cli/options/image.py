"""What a dirty image shows."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from sagecal_cli.core.errors import InputError
from sagecal_cli.options.data import WeightedDataSettings
from sagecal_cli.options.quantities import ANGLE, POSITION, Position
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.options.schema import NAME, OUTPUT_FILE, SWITCH, integer, number, option, section
from sagecal_cli.options.sky import SkySettings


@dataclass(frozen=True)
class ImageSettings:
    GROUP: ClassVar[str] = "Image"

    fits: Path | None = option(OUTPUT_FILE, None, "Write the image to this FITS file.")
    png: Path | None = option(OUTPUT_FILE, None, "Write a picture of it to this PNG file.")
    direction: str | None = option(
        NAME, None, "Centre the image on this direction or source of --sky."
    )
    centre: Position | None = option(
        POSITION, None, "Centre it on this position. Default: the phase centre."
    )
    whole_sky: bool = option(SWITCH, False, "Show the whole hemisphere round the centre.")
    size: int = option(integer(32, 16384), 512, "Pixels along each side; an even number.")
    pixel: float | None = option(
        ANGLE,
        None,
        "The size of a pixel, such as 10arcsec, 2arcmin or 0.5deg. Default: a quarter of the "
        "fringe spacing of the longest baseline.",
    )
    uv_min: float | None = option(
        number(0), None, "Leave out baselines shorter than this many wavelengths."
    )
    uv_max: float | None = option(
        number(0), None, "Leave out baselines longer than this many wavelengths."
    )
    data: WeightedDataSettings = section(WeightedDataSettings)
    sky: SkySettings = section(SkySettings)
    resources: ResourceSettings = section(ResourceSettings)

    def __post_init__(self) -> None:
        if self.size % 2:
            raise InputError(f"--size {self.size}: give an even number.")
        if self.direction and self.centre:
            raise InputError("--direction and --centre both set the centre. Give one of them.")
        if self.direction and not self.sky.sky:
            raise InputError("--direction needs --sky, the catalogue that names it.")
        if self.whole_sky and self.pixel:
            raise InputError("--whole-sky sets the size of a pixel. Give --size, not --pixel.")
        if self.uv_max is not None and self.uv_max <= (self.uv_min or 0):
            raise InputError("--uv-max must be above --uv-min, and above 0.")
