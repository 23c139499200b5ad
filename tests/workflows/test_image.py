import numpy as np
import pytest
from casacore import tables
from click.testing import CliRunner

from sagecal_cli.cli.main import program
from sagecal_cli.core.chunk import Chunk
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Notice
from sagecal_cli.imaging import dirty
from sagecal_cli.workflows.image import image
from sagecal_cli.workflows.simulate import simulate
from tests.model import reference
from tests.observations import stop_after
from tests.workflows.simulation.skies import FIELD, PERFECT, SMALL, column, fringes, write_sky

pytest.importorskip("ducc0")
pytest.importorskip("matplotlib")
fits = pytest.importorskip("astropy.io.fits")
wcs = pytest.importorskip("astropy.wcs")


def observe(folder, sources, name="x.ms", **options):
    sky = write_sky(folder, sources)
    return simulate(folder / name, sky=sky, **SMALL | PERFECT | options), sky


def read_fits(path):
    with fits.open(path) as units:
        return units[0].data[0, 0].copy(), wcs.WCS(units[0].header).celestial


@pytest.mark.parametrize(
    ("source", "phase_centre", "view"),
    [
        ((124.1, 48.5), "123.4,48.2", {"size": 256}),
        ((124.1, 48.5), "60,20", {"size": 64, "centre": "124.0,48.4"}),
        ((359.9, -30.2), "0.2,-30", {"size": 128}),
        ((40.0, 89.6), "0,90", {"size": 128}),
        ((300.0, 40.0), "350,60", {"size": 256, "whole_sky": True}),
    ],
)
def test_a_source_lands_on_its_position_with_its_flux(tmp_path, source, phase_centre, view):
    diameter = 40 if view.get("whole_sky") else 2000
    array = {"station_count": 14, "diameter": diameter, "integration": "10min"}
    result, _ = observe(tmp_path, {"A": (*source, 7, 2, 0, 0)}, centre=phase_centre, **array)
    made = image(result.ms, fits=tmp_path / "x.fits", **view)
    pixels, world = read_fits(tmp_path / "x.fits")
    y, x = np.unravel_index(np.nanargmax(pixels), pixels.shape)
    # The beam is elongated, so the brightest pixel need not be the very nearest.
    assert np.array([x, y]) == pytest.approx(
        np.array(world.world_to_pixel_values(*source)), abs=0.8
    )
    assert np.array(world.pixel_to_world_values(x, y)) == pytest.approx(
        np.degrees(made.peak_rad), abs=1e-7
    )
    assert 6.3 < made.peak <= 7.001  # Between pixels, a few per cent of the peak is missed.
    assert np.isnan(pixels[0, 0]) == bool(view.get("whole_sky"))


def test_every_pixel_is_the_direct_sum_at_its_world_position(tmp_path):
    options = {"noise_rms": 1, "flagged": 0.3, "diameter": 20}
    bands = [
        observe(tmp_path, FIELD, f"{f}.ms", frequency=f"{f}MHz", **options)[0] for f in (50, 70)
    ]
    random = np.random.default_rng(0)
    for band in bands:
        with tables.table(str(band.ms), readonly=False, ack=False) as table:
            table.putcol("WEIGHT_SPECTRUM", random.uniform(0.1, 2, (90, 3, 4)).astype(np.float32))
    view = {"centre": "100,30", "size": 32, "pixel": "2deg", "fits": tmp_path / "x.fits"}
    made = image([band.ms for band in bands], **view)
    pixels, world = read_fits(tmp_path / "x.fits")
    for x, y in [(0, 0), (16, 16), (30, 5), (3, 27)]:
        position = np.radians(world.pixel_to_world_values(x, y))
        total = weights = 0
        for band in bands:
            hands = column(band.ms, "WEIGHT_SPECTRUM")[..., [0, 3]]
            weight = ~column(band.ms, "FLAG")[..., 0] * 4 / (1 / hands).sum(axis=-1)
            vis = column(band.ms, "DATA")[..., [0, 3]].mean(axis=-1)
            total += (weight * vis * fringes(band, *position).conj()).real.sum()
            weights += weight.sum()
        assert pixels[y, x] == pytest.approx(total / weights, abs=1e-3)  # The gridder gives 1e-5.
    assert made.rms == pytest.approx(np.sqrt(np.mean(pixels**2)), rel=1e-5)


def test_the_command_images_a_named_direction(tmp_path):
    result, sky = observe(tmp_path, {"$B^": FIELD["B"]}, centre="100,40", true_column="TRUE")
    arguments = ["image", result.ms, "--data-column", "TRUE", "--sky", sky, "--direction", "$B^"]
    arguments += ["--size", 32, "--png", tmp_path / "x.png"]
    outcome = CliRunner().invoke(program, list(map(str, arguments)))
    assert outcome.exit_code == 0, outcome.output
    assert float(outcome.stdout.split()[1]) == pytest.approx(4, rel=1e-4)
    assert "RA 124.10000°, Dec +48.50000°" in outcome.stdout
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


def test_samples_too_fine_for_the_pixels_are_left_out_with_a_warning(tmp_path):
    result, _ = observe(tmp_path, FIELD)
    events = []
    made = image(result.ms, size=32, pixel="4arcmin", listener=events.append)
    assert made.sample_count > 0 < made.unresolved_count
    assert made.sample_count + made.unresolved_count == 90 * 3
    assert any(isinstance(event, Notice) and "Lower --pixel" in event.text for event in events)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data_column": "DATE"}, 'Did you mean "DATA"'),
        ({"direction": "C"}, "no direction"),
        ({"uv_min": 1e9}, "nothing to image"),
        ({"pixel": "20deg", "size": 32}, "finer than two pixels"),
        ({"size": 33}, "even"),
        ({"size": 16384, "memory": "1GB"}, "Lower --size"),
        ({"pixel": "3 furlongs"}, "give an angle"),
        ({"png": "absent/x.png"}, "does not exist"),
    ],
)
def test_bad_options_are_refused(tmp_path, options, message):
    result, sky = observe(tmp_path, FIELD)
    with pytest.raises(InputError, match=message):
        image(result.ms, sky=sky, fits=tmp_path / "x.fits", **options)
    assert not (tmp_path / "x.fits").exists()


def test_a_half_written_column_is_a_warning(obs):
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(listener=stop_after(1))
    for name, expected in (("DATA", False), ("CORRECTED_DATA", True)):
        events = []
        image(obs.ms, data_column=name, size=32, listener=events.append)
        assert any("half written" in getattr(event, "text", "") for event in events) == expected


def test_more_samples_than_are_gridded_at_once_all_count():
    observation, sampling = reference.observe(1.2e8 + 1e4 * np.arange(256), slots=40)
    shape = (*sampling.shape, 4)
    chunk = Chunk(sampling, np.ones(shape, np.complex64), np.ones(shape, np.float32))
    grid = dirty.PixelGrid(observation.phase_centre_rad, 32, 1e-6)
    imager, count = dirty.DirtyImager(grid), 1_200_000 // (shape[0] * shape[1]) + 1
    for flux_jy in range(count):
        imager.add(Chunk(sampling, flux_jy * chunk.vis, chunk.weight), observation)
    made = imager.image()
    assert made.sample_count == count * shape[0] * shape[1]
    assert made.pixels[16, 16] == pytest.approx((count - 1) / 2, rel=1e-4)  # the gridder's error
