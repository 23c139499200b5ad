"""Model images predict what the formula gives, however they are stored and split."""

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli import InputError, predict, read_sky
from sagecal_cli.model import image
from tests.model.beams.dishes import Dishes, misfit
from tests.model_images import exact, frequencies, scattered, write_image
from tests.observations import HEADER, observe, rms

#: The degridder is asked for 2e-5 of the rms.
ACCURACY = 5e-5
LINEAR = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]])
CIRCULAR = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1, 0, 0, -1]])


@pytest.fixture(params=["summed", "degridded"])
def way(request, monkeypatch):
    monkeypatch.setattr(image, "_SUM_NS", {"summed": 0, "degridded": 1e9}[request.param])


def error(obs, expected, rows=np.s_[:], **options):
    predict(obs.ms, **options)
    return rms(obs["MODEL_DATA"][rows] - expected) / rms(expected)


def codes(summary):
    return [notice["code"] for notice in summary["notices"]]


@pytest.mark.parametrize(
    "header",
    [
        {},
        {"CRVAL1": 123.0, "CRVAL2": 48.5},
        {"CRPIX1": -70.5, "CRPIX2": 140},
        {"CDELT1": 0.3, "CDELT2": -0.2},  # The longer baselines resolve these pixels.
    ],
    ids=["centred", "elsewhere", "shifted", "mirrored-and-coarse"],
)
def test_pixels_are_points_where_the_header_puts_them(obs, way, header):
    path = write_image(obs.folder / "sky.fits", scattered(30, (45, 71)), **header)
    assert error(obs, exact(obs.ms, path)[..., None] * LINEAR[0], sky=path) < ACCURACY


def test_a_crowded_place_is_degridded_and_lone_pixels_are_summed(obs, monkeypatch):
    pixels = scattered(100, (1000, 1000))
    pixels[100:200, 700:800] = scattered(10_000, (100, 100))
    path, counts = write_image(obs.folder / "sky.fits", pixels, CDELT1=-0.002, CDELT2=0.002), []
    choose = image.ImageProvider.boxes_to_degrid

    def counted(provider, sampling):
        boxes = choose(provider, sampling)
        counts.extend(box.pixels.stop - box.pixels.start for box in boxes)
        return boxes

    monkeypatch.setattr(image.ImageProvider, "boxes_to_degrid", counted)
    rows = np.s_[::60]
    assert error(obs, exact(obs.ms, path, rows)[..., None] * LINEAR[0], rows, sky=path) < ACCURACY
    assert 5_000 < sum(counts) < 10_050  # Most of the crowd, and few of the others.


@pytest.mark.parametrize("feed", ["linear", "circular"])
def test_a_cube_gives_each_channel_and_correlation_its_plane(tmp_path, way, feed):
    obs = observe(tmp_path / "obs", feed=feed, duration=2)
    freq_hz, shape = frequencies(obs.ms), scattered(20)
    factors = np.array([[1, 2], [0.3, -0.1], [0.2, 0.4], [-0.1, 0.05]])
    band = freq_hz[:2].mean(), 2 * (freq_hz[1] - freq_hz[0])
    cube = write_image(tmp_path / "cube.fits", np.multiply.outer(factors, shape), *band)
    correlations = factors.repeat(2, axis=1).T @ (LINEAR if feed == "linear" else CIRCULAR)
    expected = exact(obs.ms, write_image(tmp_path / "one.fits", shape))[..., None] * correlations
    assert error(obs, expected, sky=cube) < ACCURACY


@pytest.mark.parametrize("name", ["a-term-{}.fits", "a.model.tt{}.fits"])
def test_spectral_terms_are_a_polynomial(obs, way, name):
    x, expected = frequencies(obs.ms) / 100e6 - 1, 0
    for k in range(3):
        path = write_image(obs.folder / name.format(k), scattered(10, seed=k), 100e6)
        expected = expected + exact(obs.ms, path) * x**k
    assert error(obs, expected[..., None] * LINEAR[0], sky=obs.folder / "a") < ACCURACY


@pytest.mark.parametrize("directions", [None, 3])
def test_images_and_a_catalogue_add_up_however_they_are_grouped(obs, way, directions):
    one = write_image(obs.folder / "one.fits", scattered(20))
    two = write_image(obs.folder / "two.fits", scattered(20), stokes=3, CRVAL2=51.0)
    predict(obs.ms, sky=obs.sky)
    expected = obs["MODEL_DATA"] + exact(obs.ms, one)[..., None] * LINEAR[0]
    expected += exact(obs.ms, two)[..., None] * LINEAR[2]
    options = {"add_sky": [obs.sky, two], "directions": directions}
    assert error(obs, expected, sky=one, **options) < ACCURACY
    names = [direction.name for direction in read_sky(one, **options).directions]
    patches = ["one", "Centre", "North", "West", "two"]
    assert names == (["D1", "D2", "D3"] if directions else patches)


def test_a_subtraction_in_place_is_known_by_its_planes_and_is_undone_without_them(obs, way):
    before, shape = obs["DATA"], scattered(20)
    job = {"sky": obs.folder / "a.fits", "operation": "subtract", "output_column": "DATA"}
    band = frequencies(obs.ms)[0], np.ptp(frequencies(obs.ms))
    write_image(job["sky"], [[shape, 2 * shape]], *band)
    predict(obs.ms, **job)
    with pytest.raises(InputError, match="--redo"):
        predict(obs.ms, **job)
    write_image(job["sky"], [[2 * shape, shape]], *band)  # The mean is the same.
    predict(obs.ms, **job)
    job["sky"].unlink()
    sagecal_cli.undo(obs.ms, all=True)
    assert rms(obs["DATA"] - before) < 1e-6 * rms(before)  # Single precision.


def test_channels_without_an_image_are_reported(obs):
    freq_hz = frequencies(obs.ms)
    path = write_image(obs.folder / "a.fits", scattered(5), freq_hz.mean(), np.ptp(freq_hz))
    assert "image-lacks-channels" not in codes(predict(obs.ms, sky=path))
    write_image(path, scattered(5), 1.4e9, 1e8)
    assert "image-lacks-channels" in codes(predict(obs.ms, sky=path))


def test_turning_feeds_turn_the_catalogue_and_not_the_image_beside_it(obs):
    with tables.table(str(obs.ms / "ANTENNA"), readonly=False, ack=False) as table:
        table.putcol("MOUNT", ["ALT-AZ"] * table.nrows())
    obs.sky.write_text(HEADER + "p, POINT, P, 08:01:00, +50.10.00, 5, 2, 1, 0\n")
    path = write_image(obs.folder / "a.fits", scattered(20), stokes=2)
    assert "feeds-turned" in codes(predict(obs.ms, sky=obs.sky))
    expected = obs["MODEL_DATA"] + exact(obs.ms, path)[..., None] * LINEAR[1]
    assert error(obs, expected, sky=path, add_sky=obs.sky, directions=1) < ACCURACY


@pytest.mark.parametrize(
    ("beam", "name"), [("gaussian", "a-term-{}.fits"), ("meerkat", "a-000{}-model-pb.fits")]
)
def test_an_intrinsic_image_goes_through_the_beam_as_its_pixels_would(tmp_path, beam, name):
    pytest.importorskip("katbeam")
    dishes, shape = Dishes(tmp_path / "dishes"), scattered(3)
    freq_hz, factors = dishes.freq_hz, np.array([[1, 0.3, 0.2, -0.1], [2, -0.1, 0.4, 0.05]])
    is_series = "term" in name
    bands = [(1e9, 1e8)] * 2 if is_series else [(freq_hz[:2].mean(), 80e6), (freq_hz[2], 40e6)]
    for k, band in enumerate(bands):
        cube = np.multiply.outer(factors[k, :, None], shape)
        path = write_image(tmp_path / name.format(k), cube, *band, CRVAL2=20.0)
    weights = np.vander(freq_hz / 1e9 - 1, 2, True) if is_series else np.eye(2)[[0, 0, 1]]
    pixels, expected = read_sky(path).sources, []
    for channel, stokes in enumerate(weights @ factors):
        rows = zip(pixels.ra_rad, pixels.dec_rad, shape[shape != 0], strict=True)
        dishes.obs.sky.write_text(
            HEADER
            + "".join(
                f"p, POINT, P, {ra}rad, {dec}rad, {', '.join(map(str, flux * stokes))}\n"
                for ra, dec, flux in rows
            )
        )
        expected.append(dishes.predict(beam_model=beam)[:, channel])
    job = {"sky": path, "beam_model": beam, "smearing": "both"}
    assert misfit(dishes.predict(image_flux="intrinsic", **job), np.stack(expected, 1)) < 1e-5
    assert "image-without-beam" not in dishes.codes
    assert misfit(dishes.predict(**job), np.stack(expected, 1)) > 0.1
    assert "image-without-beam" in dishes.codes
    dishes.predict(sky=path)
    assert ("image-without-beam" in dishes.codes) == ("pb" in name)
