"""The beams of dishes, each beside a library that shares no code with ours."""

import pickle

import numpy as np
import pytest

import sagecal_cli
from sagecal_cli import InputError
from sagecal_cli.model.beams.dishes import MeerkatPattern
from tests.model.beams.dishes import CENTRE_RAD, Dishes, misfit, put
from tests.observations import snapshot

fits = pytest.importorskip("astropy.io.fits")
PLANES_HZ = np.array([1.0e9, 1.2e9, 1.27e9, 1.31e9])
HANDS = {"linear": ["xx", "xy", "yx", "yy"], "circular": ["rr", "rl", "lr", "ll"]}


@pytest.fixture
def dishes(tmp_path):
    return Dishes(tmp_path / "dishes")


@pytest.mark.parametrize("shape", ["airy", "gaussian"])
def test_round_beams_follow_each_dish_and_its_pointing(dishes, shape):
    from astropy.coordinates import angular_separation
    from astropy.modeling.models import AiryDisk2D

    diameter_m, pointing_rad = np.array([13.5, 13.5, 15, 12, 25]), CENTRE_RAD + 0.002
    put(dishes.ms, "ANTENNA", DISH_DIAMETER=list(diameter_m))
    put(dishes.ms, "FIELD", DELAY_DIR=pointing_rad[None])
    sine = np.sin(angular_separation(dishes.ra, dishes.dec, *pointing_rad))
    x = sine[:, None, None, None] * diameter_m[:, None] * dishes.freq_hz / 299792458
    if shape == "airy":  # The voltage changes sign at each null.
        sign = (-1) ** np.searchsorted([1.21967, 2.23313, 3.23832], x)
        voltage = sign * np.sqrt(AiryDisk2D(radius=1.21967)(x, 0 * x))
    else:
        voltage = np.sqrt(0.5 ** (2 * x / 1.02899) ** 2)
    ours = dishes.predict(beam_model=shape, parallactic_angle="off")
    assert misfit(ours, dishes.through(voltage[..., None, None] * np.eye(2))) < 1e-4


@pytest.mark.parametrize(("band", "frequency"), [("L", "1.3GHz"), ("UHF", "700MHz")])
def test_meerkat_agrees_with_katbeam(tmp_path, band, frequency):
    pytest.importorskip("africanus")
    model = pytest.importorskip("katbeam").JimBeam(f"MKAT-AA-{band}-JIM-2020")
    dishes = Dishes(tmp_path / "dishes", frequency=frequency)
    place = (180 / np.pi * (dishes.l + 1j * dishes.m))[:, None, None] * np.exp(
        1j * dishes.africanus_angles()
    )
    hands = [
        [hand(place.real, place.imag, freq / 1e6) for hand in (model.HH, model.VV)]
        for freq in dishes.freq_hz
    ]
    feeds = dishes.africanus_feeds()
    jones = np.moveaxis(hands, (0, 1), (3, 4))[..., None] * feeds
    assert misfit(dishes.predict(beam_model="meerkat"), dishes.through(jones)) < 2e-4
    corrected = dishes.predict(beam_model="meerkat", parallactic_angle="off")
    assert misfit(corrected, dishes.through(feeds.swapaxes(-1, -2) @ jones)) < 2e-4
    copy = pickle.loads(pickle.dumps(MeerkatPattern(band)))
    assert copy.at(np.zeros(1), np.zeros(1), dishes.freq_hz)[0, 0, 0, 0] > 0.99


def write_cubes(folder, feed="linear", **header):
    """Write a lopsided beam with leakage, and return its pattern and (x, y, plane, 2, 2)."""
    x, y, freq = np.meshgrid(
        np.linspace(-2, 2, 21), np.linspace(-1.5, 1.8, 23), PLANES_HZ / 1e9, indexing="ij"
    )
    hands = [
        size * np.exp(-(freq**2) * ((x - dx) ** 2 + 1.3 * (y + dx) ** 2) / 2 + 2j * dx * (x - y))
        for size, dx in [(1, 0.05), (0.1, 0.4), (-0.08, -0.3), (0.9, -0.1)]
    ]
    cards = {"CTYPE1": "X", "CUNIT1": "deg", "CRPIX1": 11, "CDELT1": 0.2}
    cards |= {"CTYPE2": "Y", "CUNIT2": "deg", "CRPIX2": 1, "CRVAL2": -1.5, "CDELT2": 0.15}
    cards |= {"CTYPE3": "FREQ", "CRPIX3": 1} | {f"GFREQ{n + 1}": f for n, f in enumerate(PLANES_HZ)}
    for name, hand in zip(HANDS[feed], hands, strict=True):
        for part, values in (("re", hand.real), ("im", hand.imag)):
            path = folder / f"beam_{name}_{part}.fits"
            fits.writeto(path, values.T, fits.Header(cards | header), overwrite=True)
    return f"{folder}/beam_$(corr)_$(reim).fits", np.stack(hands, -1).reshape(*x.shape, 2, 2)


@pytest.mark.parametrize(
    ("feed", "axes", "is_wide"),
    [("linear", "x,y", False), ("circular", "-x,y", False), ("linear", "x,-y", True)],
)
def test_fits_cubes_agree_with_africanus(tmp_path, feed, axes, is_wide):
    pytest.importorskip("africanus")
    from africanus.rime.fast_beam_cubes import beam_cube_dde
    from africanus.util.beams import beam_grids

    dishes = Dishes(tmp_path / "dishes", feed)
    if is_wide:  # Each station then has its own parallactic angle.
        put(
            dishes.ms,
            "ANTENNA",
            POSITION=[*dishes.position_m[:4], np.array([4.64e6, 1.05e6, 4.23e6])],
        )
    pattern, cube = write_cubes(tmp_path, feed)
    header = fits.getheader(tmp_path / f"beam_{HANDS[feed][0]}_re.fits")
    (_, x), (_, y), (_, plane_hz) = beam_grids(header, *axes.upper().split(","))
    cube, extents = cube[x.argsort()][:, y.argsort()], np.sort([x[[0, -1]], y[[0, -1]]])
    angles, lm = dishes.africanus_angles(), np.stack([dishes.l, dishes.m], 1)
    no_errors = np.zeros((*angles.shape, 3, 2)), np.ones((5, 3, 2))
    beam = beam_cube_dde.py_func(cube, extents, plane_hz, lm, angles, *no_errors, dishes.freq_hz)
    ours = dishes.predict(beam_model=pattern, beam_axes=axes)
    # In a compact array, the pattern turns with the central dish.
    assert misfit(ours, dishes.through(beam @ dishes.africanus_feeds())) < 3e-4
    assert "beam-extrapolated" in dishes.codes
    assert "beyond-the-beam" not in dishes.codes


def test_a_source_beyond_the_cubes_is_named(dishes, tmp_path):
    dishes.predict(beam_model=write_cubes(tmp_path, CDELT1=0.1)[0].replace("$(corr)", "{corr}"))
    assert "beyond-the-beam" in dishes.codes


def test_a_job_in_place_knows_its_cubes_by_their_content_and_is_undone(dishes, tmp_path):
    before, (pattern, _) = dishes.obs["DATA"], write_cubes(tmp_path)
    job = {"sky": dishes.obs.sky, "operation": "subtract", "output_column": "DATA"}
    sagecal_cli.predict(dishes.ms, beam_model=pattern, **job)
    once = dishes.obs["DATA"]
    assert misfit(once, before) > 0.1
    (tmp_path / "moved").mkdir()
    with pytest.raises(InputError, match="already run to its end"):
        sagecal_cli.predict(dishes.ms, beam_model=write_cubes(tmp_path / "moved")[0], **job)
    assert (dishes.obs["DATA"] == once).all()
    sagecal_cli.undo(dishes.ms)
    assert misfit(dishes.obs["DATA"], before) < 1e-6  # The rounding of single precision.


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"CTYPE1": "RA---SIN"}, "xx_re.fits: no CTYPE is L or X"),
        ({"CUNIT2": "furlong"}, 'CUNIT2 is "furlong"'),
        ({"CUNIT1": ""}, "axis 1 runs from -2 to 2"),
        ({f"GFREQ{n}": n * 1e8 for n in range(1, 5)}, "covers 100 to 400 MHz"),
    ],
)
def test_unusable_cubes_are_refused(dishes, tmp_path, header, message):
    with pytest.raises(InputError, match=message):
        dishes.predict(beam_model=write_cubes(tmp_path, **header)[0])


def test_a_beam_that_cannot_be_had_is_refused_before_anything_is_written(dishes, tmp_path):
    pytest.importorskip("katbeam")
    pattern, _ = write_cubes(tmp_path)
    (tmp_path / "beam_yx_im.fits").write_text("not FITS")
    put(dishes.ms, "ANTENNA", DISH_DIAMETER=[13.5] * 4 + [0.0])
    before = snapshot(dishes.ms)
    for options, message in [
        ({"beam_model": "merkat"}, 'Did you mean "meerkat"'),
        ({"beam_model": "beam_$(corr).fits"}, "with the quotes"),
        ({"beam_model": "meerkat-uhf"}, "no beam for 12"),
        ({"beam_model": "airy"}, "no diameter for ST004"),
        ({"beam_model": "airy", "beam": "array"}, "Leave out --beam"),
        ({"beam": "full"}, "with --beam-model"),
        ({"beam_model": "ska-low"}, "no table PHASED_ARRAY"),
        ({"beam_model": "mwa"}, "no DELAYS in a table MWA_TILE_POINTING"),
        ({"beam_model": pattern}, "beam_yx_im.fits: cannot be read as FITS"),
        ({"beam_model": pattern.replace("corr", "CORR")}, "no file .*beam_XX_re.fits"),
    ]:
        with pytest.raises(InputError, match=message):
            dishes.predict(**options)
    assert snapshot(dishes.ms) == before
