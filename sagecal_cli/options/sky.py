"""Which catalogue a job reads, and how its sources are grouped into directions."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from sagecal_cli.core.limits import MAX_DIRECTIONS
from sagecal_cli.options.schema import FILE, NAME, Kind, choice, integer, keywords, option


@dataclass(frozen=True)
class GroupingSettings:
    """How to read a catalogue. With neither choice of directions, they are its patches."""

    GROUP: ClassVar[str] = "Sky"

    clusters: Path | None = option(
        FILE, None, "Take the directions from this SAGECal cluster file or DS9 region file."
    )
    directions: int | None = option(
        integer(1, MAX_DIRECTIONS),
        None,
        "Group the sources into this many directions, by position and flux. Default: each patch "
        "of the catalogue is a direction.",
    )
    angle_unit: str | None = option(
        choice("deg", "rad"),
        None,
        "The unit of catalogue positions written as bare numbers, if the file leaves it open.",
    )
    gaussian_widths: str | None = option(
        choice("full", "half"),
        None,
        "Whether the catalogue's Gaussian sizes are full or half widths at half maximum. Default: "
        "half under the header of PyBDSF's or convert_skymodel.py's SAGECal files, otherwise full.",
    )

    #: The keywords of `read_sky`.
    reading = keywords("clusters", "directions", "angle_unit", "gaussian_widths")


@dataclass(frozen=True)
class _CatalogueSettings:
    sky: Path | None = option(
        FILE,
        None,
        "The sky model: a catalogue, or a FITS model image. The catalogue may be in the format of "
        "makesourcedb, WSClean, SAGECal, Tigger, SKA CSV, hyperdrive, OSKAR or PyBDSF. For "
        "WSClean's model images, give its -name or one of the files.",
    )
    add_sky: tuple[Path, ...] = option(
        FILE, (), "Add another catalogue or model image to --sky.", repeatable=True
    )


@dataclass(frozen=True)
class SkySettings(GroupingSettings, _CatalogueSettings):
    """The catalogue and its directions."""

    patches: tuple[str, ...] = option(
        Kind("[NAME=]A,B", NAME.parse),
        (),
        "Make one direction of these patches, given by names or patterns. Repeat it for each "
        "direction; the other patches are left out.",
        repeatable=True,
    )
    peel: Path | None = option(
        FILE,
        None,
        "Peel the sources in the regions of this DS9 file. Each region becomes a direction, and "
        "all the other sky becomes one called rest. calibrate solves for them all, and subtracts "
        "only the regions.",
    )

    #: The other keywords of `read_sky`.
    composition = keywords("patches", "add_sky", "peel")


@dataclass(frozen=True)
class SkyConvertSettings(GroupingSettings):
    """The options of ``sky convert`` and ``sky cluster``."""

    format: str | None = option(
        choice("makesourcedb", "sagecal", "clusters", "ds9"),
        None,
        "What to write. sagecal is a sky file with OUTPUT.cluster beside it, clusters is a cluster "
        "file alone, and ds9 is WSClean's facets. Default: by the ending of OUTPUT, which is "
        ".skymodel or .txt, .lsm, .cluster and .reg in that order.",
    )
