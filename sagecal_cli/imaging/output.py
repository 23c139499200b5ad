"""Images as pictures and as FITS files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import import_extra
from sagecal_cli.core.version import VERSION
from sagecal_cli.imaging.dirty import Image
from sagecal_cli.io.output_files import atomic_path
from sagecal_cli.sky.coordinates import to_lmn

#: With more directions in view than this, their names would hide the image.
_MAX_LABELS = 20
#: Wider images are labelled in direction cosines, which are then no longer angles.
_MAX_ANGULAR_REACH = 0.2

Marks = Mapping[str, tuple[float, float]]


def draw_image(axes: Any, image: Image, marks: Marks) -> Any:
    """Draw on matplotlib axes, circle the named positions, and return what a colour bar needs."""
    grid = image.grid
    reach = grid.size * grid.pixel_rad / 2
    scale, unit = 1.0, "direction cosine"
    if reach < _MAX_ANGULAR_REACH:
        units = (60**n * 180 / np.pi for n in range(3))
        fitting = zip(units, ("degrees", "arcminutes", "arcseconds"), strict=True)
        scale, unit = next((s, u) for s, u in fitting if s * reach >= 1 or u == "arcseconds")
    low, high = (np.array([-reach, reach]) - grid.pixel_rad / 2) * scale
    drawn = axes.imshow(image.pixels, origin="lower", extent=(-low, -high, low, high), cmap="magma")
    axes.set(xlabel=f"east ({unit})", ylabel=f"north ({unit})")
    lmn = {name: to_lmn(*position, grid.centre_rad) for name, position in marks.items()}
    in_view = {name: at for name, at in lmn.items() if at[2] > 0 and abs(at[:2]).max() < reach}
    axes.autoscale(False)
    for name, (l, m, _) in in_view.items():
        at = (l * scale, m * scale)
        axes.plot(*at, "o", markersize=13, markerfacecolor="none", color="cyan", alpha=0.7)
        if len(in_view) <= _MAX_LABELS:
            style = {"color": "cyan", "fontsize": 8, "parse_math": False}
            axes.annotate(name, at, (7, 7), textcoords="offset points", **style)
    return drawn


def write_png(path: Path, image: Image, title: str, marks: Marks) -> None:
    """Write a picture of the image, with its centre, peak and rms."""
    # A bare Figure needs no display and leaves pyplot's state alone.
    module = import_extra("matplotlib.figure", "plots", "Drawing an image")
    figure = module.Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots()
    figure.colorbar(draw_image(axes, image, marks), label="Jy/beam")
    ra_deg, dec_deg = np.degrees(image.grid.centre_rad)
    figure.suptitle(
        f"{title}\nRA {ra_deg % 360:.4f}°, Dec {dec_deg:+.4f}°, {image.freq_hz / 1e6:.5g} MHz; "
        f"peak {image.peak:.4g}, rms {image.rms:.4g}",
        fontsize=10,
        parse_math=False,
    )
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=120)


def write_fits(path: Path, image: Image, title: str) -> None:
    """Write the four axes that radio software expects: RA, Dec, frequency and Stokes."""
    fits = import_extra("astropy.io.fits", "plots", "Writing FITS")
    grid = image.grid
    ra_deg, dec_deg = np.degrees(grid.centre_rad)
    pixel_deg, middle = np.degrees(grid.pixel_rad), grid.size // 2 + 1
    axes = [
        ("RA---SIN", middle, ra_deg % 360, -pixel_deg, "deg"),
        ("DEC--SIN", middle, dec_deg, pixel_deg, "deg"),
        ("FREQ", 1, image.freq_hz, 1.0, "Hz"),
        ("STOKES", 1, 1.0, 1.0, ""),
    ]
    unit = fits.PrimaryHDU(image.pixels[None, None].astype(np.float32))
    for number, values in enumerate(axes, start=1):
        for key, value in zip(("CTYPE", "CRPIX", "CRVAL", "CDELT", "CUNIT"), values, strict=True):
            unit.header[f"{key}{number}"] = value
    unit.header.update(
        # The standard's default turns an image that is centred on the north pole upside down.
        LONPOLE=180.0,
        RADESYS="FK5",
        EQUINOX=2000.0,
        SPECSYS="TOPOCENT",
        BUNIT="Jy/beam",
        OBJECT=title.encode("unicode_escape").decode()[:68],
        ORIGIN=f"sagecal-cli {VERSION}",
    )
    with atomic_path(path) as temporary:
        unit.writeto(temporary)
