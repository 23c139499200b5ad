"""Images as FITS files."""

from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import import_extra
from sagecal_cli.core.version import VERSION
from sagecal_cli.imaging.dirty import Image
from sagecal_cli.io.output_files import atomic_path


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
