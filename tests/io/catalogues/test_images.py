"""Which files make a model image, and which are refused."""

import json

import numpy as np
import pytest

from sagecal_cli import InputError, read_sky
from sagecal_cli.sky.model import stokes_at
from sagecal_cli.workflows.inspect import inspect
from sagecal_cli.workflows.sky import convert_sky
from tests.model_images import scattered, write_image

STOKES = {"I": 1, "Q": 2, "XX": -5, "YY": -6}


def write_run(folder, channels=3, polarisations="IQ"):
    for name in polarisations:
        write_image(folder / f"a-MFS-{name}-model.fits", scattered(5), stokes=STOKES[name])
        for k in range(channels):
            path = folder / f"a-{k:04}-{name}-model.fits"
            write_image(path, scattered(5, seed=k), 100e6 + k * 1e6, 1e6, STOKES[name])


@pytest.mark.parametrize(
    ("given", "planes"), [("a", 3), ("a-0001-Q-model.fits", 3), ("a-MFS-I-model.fits", 1)]
)
def test_a_prefix_or_any_file_stands_for_its_run(tmp_path, given, planes):
    write_run(tmp_path)
    for other in ("a-0000-I-image.fits", "a-0000-I-model-pb.fits", "a-2-0000-I-model.fits"):
        write_image(tmp_path / other, scattered(5, (32, 32)))
    sky = read_sky(tmp_path / given)
    assert sky.images[0].flux_jy.shape == (planes, 2, 5 * planes)
    assert [direction.name for direction in sky.directions] == ["a"]


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"BUNIT": "Jy/beam"}, "BUNIT.*\n.*restored image"),
        ({"CTYPE1": "RA---TAN"}, "CTYPE1"),
        ({"EQUINOX": 1950.0}, "EQUINOX"),
        ({"CROTA2": 10.0}, "CROTA2"),
        ({"CDELT1": 0.0}, "CDELT1"),
        ({"CRVAL2": "north"}, "damaged"),
        ({"CRVAL4": -5}, "polarisations XX"),
    ],
)
def test_a_header_that_would_be_misread_is_refused(tmp_path, header, message):
    with pytest.raises(InputError, match=f"a.fits.*{message}"):
        read_sky(write_image(tmp_path / "a.fits", scattered(5), **header))


@pytest.mark.parametrize(
    ("name", "how", "message"),
    [
        ("a-0003-I-model.fits", {"freq_hz": 103e6}, "one each of I.* Q"),
        ("a-0001-I-model.fits", {"CDELT2": 0.01}, "pixels are not those"),
        ("a-model.fits", {}, "several model images"),
    ],
)
def test_files_of_another_run_are_refused(tmp_path, name, how, message):
    write_run(tmp_path)
    write_image(tmp_path / name, scattered(5), **how)
    with pytest.raises(InputError, match=message):
        read_sky(tmp_path / "a")


def test_channels_left_by_a_run_with_more_of_them_are_refused(tmp_path):
    write_run(tmp_path, polarisations="I")
    write_image(tmp_path / "a-0000-I-model.fits", scattered(5), 101e6, 3e6)
    with pytest.raises(InputError, match="overlap"):
        read_sky(tmp_path / "a")


def test_a_missing_term_an_empty_image_and_a_short_file_are_refused(tmp_path):
    for k in (0, 2):
        path = write_image(tmp_path / f"a-term-{k}.fits", scattered(5))
    with pytest.raises(InputError, match="spectral terms"):
        read_sky(path)
    with pytest.raises(InputError, match="every pixel"):
        read_sky(path := write_image(tmp_path / "b.fits", scattered(0)))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match="cut short"):
        read_sky(path)


def test_an_image_is_not_added_to_itself(tmp_path):
    write_run(tmp_path)
    with pytest.raises(InputError, match="already"):
        read_sky(tmp_path / "a", add_sky=tmp_path / "a-0001-I-model.fits")


def test_blank_pixels_and_those_off_the_sky_are_left_out_with_a_warning(tmp_path):
    pixels, notices = np.zeros((64, 64)), []
    pixels[0, 0], pixels[32, 32], pixels[30, 30] = 1, 2, np.nan
    path = write_image(tmp_path / "a.fits", pixels, CDELT1=-1.7, CDELT2=1.7)
    assert read_sky(path, listener=notices.append).sources.stokes_jy.tolist() == [[2, 0, 0, 0]]
    assert {"pixels-not-finite", "pixels-off-sky"} <= {notice.code for notice in notices}


def test_inspect_gives_the_channels_the_directions_and_the_brightest_pixels(tmp_path):
    pixels = scattered(300)
    pixels[4, 9] = -50
    for k in range(2):
        write_image(tmp_path / f"a-000{k}-model.fits", (1 + k) * pixels, 1e8 + k * 1e6, 1e6)
    facts = json.loads(json.dumps(inspect(tmp_path / "a", directions=3), allow_nan=False))
    assert (facts["components"], facts["ungrouped"]) == (np.count_nonzero(pixels), 0)
    assert (facts["directions"], len(facts["files"]), facts["stokes"]) == (3, 2, ["I"])
    assert facts["pixel_arcsec"] == pytest.approx(72)
    assert facts["channels"][1] == pytest.approx(
        {"freq_hz": 101e6, "width_hz": 1e6, "flux_jy": 2 * pixels.sum()}
    )
    first = facts["sources"][0]
    assert (first["name"], first["flux_jy"], len(facts["sources"])) == ("P10_5", -75, 100)


@pytest.mark.parametrize("name", ["a-term-{}.fits", "a-000{}-model.fits"])
@pytest.mark.parametrize("count", [1, 3])
def test_a_converted_image_has_the_places_and_spectra_of_its_pixels(tmp_path, name, count):
    freq_hz, notices = np.array([100e6, 110e6, 120e6])[:count], []
    for k, freq in enumerate(freq_hz):
        write_image(
            tmp_path / name.format(k), scattered(5, seed=k), 9e7 if "term" in name else freq, 1e7
        )
    convert_sky(tmp_path / "a", tmp_path / "a.skymodel", listener=notices.append)
    pixels, listed = read_sky(tmp_path / "a"), read_sky(tmp_path / "a.skymodel")
    (image,) = pixels.images
    expected_jy = image.flux_jy[:, 0].T @ image.weights(freq_hz)
    np.testing.assert_allclose(stokes_at(listed.sources, freq_hz)[..., 0], expected_jy, atol=1e-6)
    np.testing.assert_allclose(listed.sources.ra_rad, pixels.sources.ra_rad, atol=1e-12)
    np.testing.assert_allclose(listed.sources.dec_rad, pixels.sources.dec_rad, atol=1e-12)
    assert [notice.code for notice in notices] == ["image-read", "sky-written"]


def test_an_image_gives_facets_and_sagecals_files_and_what_is_lost_is_told(tmp_path):
    write_run(tmp_path)
    for name, clusters in (("a.lsm", "a.lsm.cluster"), ("a.reg", "a.reg")):
        notices = []
        convert_sky(tmp_path / "a", tmp_path / name, directions=2, listener=notices.append)
        sky = read_sky(tmp_path / name.removesuffix(".reg"), tmp_path / clusters)
        assert (len(sky.directions), sum(len(each.sources) for each in sky.directions)) == (2, 15)
        assert ("lost-spectrum" in [notice.code for notice in notices]) == (name == "a.lsm")
    with pytest.raises(InputError, match="a model image has none"):
        convert_sky(tmp_path / "a", tmp_path / "a.cluster", directions=2)
    with pytest.raises(InputError, match="overwrite the input"):
        convert_sky(tmp_path / "a", tmp_path / "a-0002-Q-model.fits", format="ds9")
