"""Image, peel with one circle, and image again: a source on the flank of dishes that mispoint."""

import numpy as np
import pytest

import sagecal_cli
from tests.model_images import fits, frequencies, wcs, write_image
from tests.observations import observe
from tests.programs import run_program

pytestmark = pytest.mark.slow

CENTRE_DEG = (60.0, -40.0)
#: The power beam's full width at half maximum, at 1.28 GHz, and the rms of the pointing errors.
BEAM_RAD, POINTING_RAD = np.radians([1.1, 1 / 60])
#: Offsets east and north in degrees, and Jy. The first is the bright one.
SOURCES = [(0.45, 0.35, 5), (0, 0, 0.05), (-0.2, 0.1, 0.04), (0.1, -0.25, 0.03), (-0.3, -0.3, 0.03)]


def observe_with_dishes(folder, noise_jy, **array):
    """DATA has every source through each dish's Gaussian beam, and TRUE all but the bright one."""
    centre = ",".join(map(str, CENTRE_DEG))
    band = {"frequency": "1280MHz", "channel_width": "4MHz", "centre": centre}
    obs = observe(folder, "a, POINT, A, 04:00:00, -40.00.00, 1, 0, 0, 0\n", **band | array)
    rng, freq_hz = np.random.default_rng(1), frequencies(obs.ms)
    ants, slot, uvw_m = np.stack([obs["ANTENNA1"], obs["ANTENNA2"]]), obs.slots(), obs["UVW"]
    # Each dish wanders on both axes, through one or two cycles in the observation.
    cycles, phase = rng.random((2, ants.max() + 1, 1, 2))
    turns = (1 + cycles) * np.linspace(0, 1, slot.max() + 1)[:, None] + phase
    pointing = POINTING_RAD * 2**0.5 * np.sin(2 * np.pi * turns)
    parts = []
    for *offset_deg, flux_jy in SOURCES:
        l, m = lm = np.radians(offset_deg)
        off_axis = ((lm - pointing[ants, slot]) ** 2).sum(axis=(0, 2))
        beam = 4.0 ** -np.outer(off_axis, (freq_hz / 1.28e9 / BEAM_RAD) ** 2)
        delay_s = uvw_m @ [l, m, np.sqrt(1 - l * l - m * m) - 1] / 299792458
        parts.append(flux_jy * beam * np.exp(2j * np.pi * np.outer(delay_s, freq_hz)))
    noise = noise_jy * rng.normal(size=(*parts[0].shape, 4, 2)) @ [1, 1j]
    obs["DATA"] = (sum(parts)[..., None] * [1, 0, 0, 1] + noise).astype(np.complex64)
    obs["TRUE"] = (sum(parts[1:])[..., None] * [1, 0, 0, 1] + noise).astype(np.complex64)
    return obs


def clean(obs, column, size, *more):
    """Return the rms of the residual image, and the other sources' peaks in the restored one."""
    scale_deg = 1.3 / size
    x, y = np.rint(np.array(SOURCES)[:, :2] * [-1, 1] / scale_deg).astype(int).T + size // 2
    # As in oxkat, a mask keeps the artefacts out of the model.
    row, column_x = np.indices((size, size))[..., None]
    mask = (np.hypot(column_x - x, row - y) < 3).any(axis=-1)
    write_image(obs.folder / "mask.fits", mask, CDELT1=-scale_deg, CDELT2=scale_deg)
    words = (
        f"-j 1 -abs-mem 1 -use-wgridder -no-small-inversion -no-update-model-required -mgain 0.98 "
        f"-size {size} {size} -scale {scale_deg} -niter 5000 -auto-threshold 0.5 -weight briggs 0 "
        f"-fits-mask mask.fits -name {column} -data-column {column}"
    )
    run_program("wsclean", *words.split(), *more, obs.ms, cwd=obs.folder)
    residual, image = (
        fits.getdata(obs.folder / f"{column}{'-MFS' * bool(more)}-{kind}.fits")[0, 0]
        for kind in ("residual", "image")
    )
    return residual.std(), image[y[1:], x[1:]]


def circle(obs, radius):
    header = fits.getheader(next(obs.folder.glob("DATA*-model.fits")))
    pixel = np.array(SOURCES[0][:2]) * [-1, 1] / header["CDELT2"] + header["CRPIX1"] - 1
    ra, dec = wcs.WCS(header, fix=False).celestial.pixel_to_world_values(*pixel)
    (path := obs.folder / "bright.reg").write_text(f"fk5\ncircle({ra}, {dec}, {radius})\n")
    return path


def test_peeling_reaches_the_noise_and_keeps_the_other_sources(tmp_path):
    array = {"station_count": 32, "diameter": 600, "latitude": -30.7, "integration": "4min"}
    obs = observe_with_dishes(tmp_path / "obs", 0.02, duration=20, channel_width="1MHz", **array)
    (before, _), (noise, true_jy) = clean(obs, "DATA", 512), clean(obs, "TRUE", 512)
    cells = {"interval": 10, "subintervals": "D1=10", "channels": 2, "mode": "diagonal"}
    sagecal_cli.calibrate(obs.ms, sky=obs.folder / "DATA", peel=circle(obs, "5'"), **cells)
    after, peaks_jy = clean(obs, "RESIDUAL_DATA", 512)
    assert before > 3 * noise
    assert after < 1.2 * noise
    assert peaks_jy == pytest.approx(true_jy, rel=0.02)
