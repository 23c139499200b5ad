"""WSClean images facets with our H5parm and our region file."""

import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.observations import observe
from tests.programs import run_command, run_program
from tests.reports import flag_station

pytestmark = pytest.mark.slow

fits = pytest.importorskip("astropy.io.fits")
wcs = pytest.importorskip("astropy.wcs")

CONFIG = Path(__file__).parents[2] / "configs" / "facets.toml"
SIZE, PIXEL_ARCSEC = 256, 30
#: Pixels right of and above the centre, and Jy. On a pixel, a point's peak is its flux.
SOURCES = {"A": (10, -6, 5.0), "B": (-70, 60, 4.0), "C": (80, 50, 6.0), "D": (-20, -85, 3.0)}
FACETS = "-facet-regions facets.reg -apply-facet-solutions obs.ms.facets.h5 amplitude000,phase000"


def catalogue():
    grid = wcs.WCS(naxis=2)
    grid.wcs.ctype, grid.wcs.crval, grid.wcs.crpix = ["RA---SIN", "DEC--SIN"], [120, 50], [1, 1]
    grid.wcs.cdelt = [-PIXEL_ARCSEC / 3600, PIXEL_ARCSEC / 3600]
    return "".join(
        "{0}, POINT, {0}, {2}deg, {3}deg, {1}, 0, 0, 0\n".format(
            name, flux_jy, *grid.wcs_pix2world(x, y, 0)
        )
        for name, (x, y, flux_jy) in SOURCES.items()
    )


def recovered(folder, image, options=""):
    """Each source's peak in a cleaned image, over its true flux."""
    words = f"-j 1 -size {SIZE} {SIZE} -scale {PIXEL_ARCSEC}asec -use-wgridder -data-column DATA"
    words += f" -niter 1000 -mgain 0.8 -threshold 0.1 -nmiter 4 {options} obs.ms"
    run_program("wsclean", *words.split(), cwd=folder)
    pixels = fits.getdata(folder / f"wsclean-{image}.fits")[0, 0]
    return np.array([pixels[SIZE // 2 + y, SIZE // 2 + x] / jy for x, y, jy in SOURCES.values()])


@pytest.mark.parametrize(
    ("mode", "gains"),
    [
        ("scalar-phase", {"gain_scatter": 0}),
        ("diagonal", {"gain_scatter": 0.1, "gain_scale": 0.8}),
        ("full", {"gain_scatter": 0.1, "gain_scale": 0.8}),
    ],
)
def test_facets_recover_fluxes_that_plain_imaging_loses(tmp_path, mode, gains):
    options = {"station_count": 24, "duration": 30, "channel_width": "20kHz", "phase_scatter": 0.8}
    obs = observe(tmp_path / "field", catalogue(), **options, **gains)
    folder = obs.folder
    if mode == "full":
        flag_station(obs, 3)
    job = f"obs.ms --sky sky.skymodel --config {shlex.quote(str(CONFIG))} --mode {mode}"
    run_command(f"sagecal-cli calibrate {job}", folder)
    run_command("sagecal-cli sky convert sky.skymodel facets.reg", folder)
    plain, faceted = recovered(folder, "image"), recovered(folder, "image-pb", FACETS)
    print(f"\n{mode}: without the gains {plain.round(3)}, with them {faceted.round(3)}")
    np.testing.assert_allclose(faceted, 1, atol=0.02)
    assert plain.max() < 0.9
