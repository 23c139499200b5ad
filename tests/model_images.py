"""Model images for tests, written with astropy, and their visibilities from the formula."""

import numpy as np
import pytest
from casacore import tables

from tests.observations import get_column

fits = pytest.importorskip("astropy.io.fits")
wcs = pytest.importorskip("astropy.wcs")
pytest.importorskip("ducc0")

CENTRE_DEG = (120.0, 50.0)


def write_image(path, pixels, freq_hz=150e6, width_hz=50e6, stokes=1, **keywords):
    """Write (y, x), or (stokes, freq, y, x), under a header like WSClean's."""
    pixels = np.array(pixels, np.float32, ndmin=4)
    height, width = pixels.shape[2:]
    axes = [
        ("RA---SIN", width // 2 + 1, CENTRE_DEG[0], -0.02),
        ("DEC--SIN", height // 2 + 1, CENTRE_DEG[1], 0.02),
        ("FREQ", 1, freq_hz, width_hz),
        ("STOKES", 1, stokes, 1),
    ]
    header = {"BUNIT": "JY/PIXEL", "EQUINOX": 2000.0}
    for n, axis in enumerate(axes, 1):
        keys = (f"{key}{n}" for key in ("CTYPE", "CRPIX", "CRVAL", "CDELT"))
        header |= dict(zip(keys, axis, strict=True))
    fits.writeto(path, pixels, fits.Header(header | keywords), overwrite=True)
    return path


def scattered(count, shape=(64, 64), seed=0):
    rng, pixels = np.random.default_rng(seed), np.zeros(shape, np.float32)
    pixels.flat[rng.choice(pixels.size, count, replace=False)] = rng.normal(1, 1, count)
    return pixels


def frequencies(ms):
    with tables.table(str(ms / "SPECTRAL_WINDOW"), ack=False) as table:
        return table.getcell("CHAN_FREQ", 0)


def exact(ms, path, rows=np.s_[:]):
    """Return (row, chan) for the first plane of a file, with positions from astropy's WCS."""
    pixels, header = fits.getdata(path, header=True)
    y, x = np.nonzero(pixels[0, 0])
    ra, dec = np.radians(wcs.WCS(header, fix=False).celestial.pixel_to_world_values(x, y))
    ra0, dec0 = np.radians(CENTRE_DEG)
    l = np.cos(dec) * np.sin(ra - ra0)
    m = np.sin(dec) * np.cos(dec0) - np.cos(dec) * np.sin(dec0) * np.cos(ra - ra0)
    delay_s = get_column(ms, "UVW")[rows] @ [l, m, np.sqrt(1 - l * l - m * m) - 1] / 299792458
    waves = (np.exp(2j * np.pi * freq * delay_s) for freq in frequencies(ms))
    return np.stack([wave @ pixels[0, 0, y, x] for wave in waves], axis=1)
