"""The catalogues of Tigger (as HTML), hyperdrive, OSKAR and PyBDSF."""

import json
import math

import numpy as np
import pytest
from scipy.special import eval_hermite

from sagecal_cli import InputError, read_sky
from sagecal_cli.io.catalogues.describe import describe_sky
from sagecal_cli.model.shapes import ENVELOPES
from sagecal_cli.sky.model import Frame, Shape, stokes_at, stokes_present
from sagecal_cli.workflows.sky import convert_sky
from tests.io.catalogues import samples
from tests.io.catalogues.samples import (
    HYPERDRIVE,
    OTHER_CATALOGUES,
    PYBDSF,
    TIGGER_HTML,
    assert_same_sources,
    html_item,
    html_model,
    members,
    read,
    saved,
)

FREQ_HZ = np.array([120e6, 150e6, 190e6])
LIGHT_M_S = 299792458.0


def assert_is_the_sample(found):
    angles = [found.ra_rad, found.dec_rad, found.major_rad, found.minor_rad, found.orientation_rad]
    expected = [[120, 121.5, 345], [45.5, 45, -0.5], [0, 0.01, 0], [0, 0.005, 0], [0, 30, 0]]
    np.testing.assert_allclose(np.degrees(angles), expected)
    flux_jy = [[10], [4], [2.5]] * (FREQ_HZ / 150e6) ** [[-0.7], [-0.8], [0]]
    np.testing.assert_allclose(stokes_at(found, FREQ_HZ)[..., 0], flux_jy)
    assert list(found.shape) == [Shape.POINT, Shape.GAUSSIAN, Shape.POINT]


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize("format", OTHER_CATALOGUES)
def test_every_format_gives_the_same_sky(tmp_path, format, ending):
    sky, notices = read(tmp_path, OTHER_CATALOGUES[format].replace("\n", ending))
    assert_is_the_sample(sky.sources)
    assert ("taken for OSKAR's" in notices) if format == "oskar" else not notices
    assert describe_sky(tmp_path / "sky")["format"] == format.removesuffix("-named")


@pytest.mark.parametrize(
    ("format", "expected"),
    [
        ("tigger-html", {"A": ["P1", "G2"], "P3": ["P3"]}),
        ("hyperdrive", {"A": ["A_1", "A_2"], "B": ["B"]}),
        ("pybdsf", {"s0": ["g0", "g1"], "s1": ["g2"]}),
        ("oskar", {"1": ["1"], "2": ["2"], "3": ["3"]}),
    ],
)
def test_what_a_format_groups_is_a_patch(tmp_path, format, expected):
    assert members(read(tmp_path, OTHER_CATALOGUES[format])[0]) == expected


@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (TIGGER_HTML, '"2.5"', '"1+1.5"', 'line 5: i "1\\+1.5" is not a number'),
        (TIGGER_HTML, "</BODY></HTML>", "", "sources may be missing"),
        (TIGGER_HTML, "=Gaussian", "=FITSImage", 'line 4: source "G2" has a "FITSImage"'),
        (TIGGER_HTML, "=Polarization", "=Flux", "line 4: the Flux"),
        (HYPERDRIVE, "dec: 45\n", "\n", "line 9: the component lacks dec"),
        (HYPERDRIVE, "gaussian", "disk", "line 9: the comp_type is not known"),
        (HYPERDRIVE, "i: 10", "i: ten", 'line 2: i "ten" is not a number'),
        (HYPERDRIVE, "i: 10}", "i: 10", "line 9: this is not valid YAML"),
        (HYPERDRIVE, "i: 10", "i: 10, i: 3", "line 8: a key is repeated"),
        (HYPERDRIVE, "200e6", "100e6", "line 17: a listed frequency repeats"),
        (samples.OSKAR, " 0 36 18 30", " 36 18", "line 3: the row has 10 cells"),
        (samples.OSKAR_NAMED, "RaD, DecD", "Ra, Dec", "line 2: ra .* too large for radians"),
        (samples.OSKAR_NAMED, "10,", "[10, 9],", "line 2: i .* a list of fluxes"),
        (samples.OSKAR_NAMED, "Major", "LineWidth", "line 3: linewidth"),
        (PYBDSF, "2000.0", "1950.0", "line 3: the equinox is 1950"),
        (PYBDSF, " S 0\n", "\n", "line 8: the row has 10 cells"),
        (PYBDSF, "Reference", "", "line 6: .* no reference frequency"),
    ],
    ids=lambda value: value[:12],
)
def test_a_mistake_is_refused_with_its_line(tmp_path, text, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text.replace(old, new))


def test_no_value_is_run_as_python(tmp_path):
    mark = tmp_path / "mark"
    code = f"open('{mark}', 'w')"
    tag = f'<TD mdltype=str mdlattr="note" mdlval="{code}"></TD>'
    assert len(read(tmp_path, html_model(("a", 1, 2, html_item("Flux", 1), tag)))[0].sources) == 1
    with pytest.raises(InputError, match="not a number"):
        read(tmp_path, TIGGER_HTML.replace('"2.5"', f'"{code}"'))
    with pytest.raises(InputError, match="not a number"):
        read(tmp_path, HYPERDRIVE.replace("120", f"!!python/object/apply:open ['{mark}', w]"))
    assert not mark.exists()


def test_tiggers_polarisation_holds_at_its_own_frequency(tmp_path):
    flux = html_item("PolarizationWithRM", 5, 1, 0.5, 0.1, 2.0, 120e6)
    spectrum = html_item("SpectralIndex", html_item("list", -0.7, 0.2), 150e6, name="spectrum")
    sky, _ = read(tmp_path, html_model(("a", 10, 20, flux, spectrum)))
    i, q, u, _ = stokes_at(sky.sources, FREQ_HZ)[0].T
    ratio, square_m2 = FREQ_HZ / 150e6, (LIGHT_M_S / FREQ_HZ) ** 2
    np.testing.assert_allclose(i, 5 * ratio ** (-0.7 + 0.2 * np.log(ratio)))
    turn = np.exp(4j * (square_m2 - square_m2[0]))
    np.testing.assert_allclose(q + 1j * u, (1 + 0.5j) * i / i[0] * turn)


def component(flux_type, comp_type="point"):
    return {"ra": 60, "dec": -27, "comp_type": comp_type, "flux_type": flux_type}


def listed(*entries):
    return {"list": [dict(zip(("freq", "i", "q"), entry, strict=False)) for entry in entries]}


def test_a_list_of_fluxes_is_followed_as_in_hyperdrive(tmp_path):
    curved = {"curved_power_law": {"si": -0.6, "q": 0.2, "fd": {"freq": 1e8, "i": 2, "q": 1}}}
    kinds = [listed((1e8, 8), (4e8, 1, 0.5), (2e8, 4)), listed((1e8, -1, 2), (2e8, 1)), curved]
    sky, _ = read(tmp_path, json.dumps({"a": [component(kind) for kind in kinds]}))
    ratio = np.array([0.5, 1, 1.6, 2, 3, 4, 8])
    steps, line, curve = stokes_at(sky.sources, 1e8 * ratio)
    np.testing.assert_allclose(steps[:, 0], [16, 8, 5, 4, 16 / 9, 1, 0.25])
    np.testing.assert_allclose(steps[:, 1], [0, 0, 0, 0, 0, 0.5, 0.125])
    np.testing.assert_allclose(line[:, :2].T, [2 * ratio - 3, 4 - 2 * ratio], atol=1e-12)
    np.testing.assert_allclose(curve[:, 1], ratio**-0.6 * np.exp(0.2 * np.log(ratio) ** 2))
    assert stokes_present(sky.sources)[:, 1].all()


@pytest.mark.parametrize("name", ["out.skymodel", "out.lsm"])
def test_a_list_is_written_as_spectral_terms_with_a_word_if_they_miss(tmp_path, name):
    lists = {"smooth": listed((1e8, 8), (2e8, 4), (4e8, 1)), "rough": listed((1e8, -1), (2e8, 1))}
    path = saved(tmp_path, json.dumps({key: [component(each)] for key, each in lists.items()}))
    notices = []
    convert_sky(path, tmp_path / name, listener=notices.append)
    found = stokes_at(read_sky(tmp_path / name).sources, [1e8, 2e8, 4e8])
    np.testing.assert_allclose(found[0, :, 0], [8, 4, 1])
    (lost,) = [notice.text for notice in notices if notice.code == "lost-spectrum"]
    assert "rough" in lost
    assert "smooth" not in lost


def test_hyperdrives_shapelets_have_its_envelope(tmp_path):
    modes = [(0, 0, 0.9), (1, 0, 0.3), (0, 1, -0.2), (2, 3, 0.4)]
    coeffs = [dict(zip(("n1", "n2", "value"), mode, strict=True)) for mode in modes]
    shape = {"shapelet": {"maj": 200, "min": 80, "pa": 25, "coeffs": coeffs}}
    sources = read(tmp_path, json.dumps({"a": [component(listed((1e8, 1)), shape)]}))[0].sources
    along, across = np.random.default_rng(1).normal(0, 500, (2, 20))
    scale = math.radians(1 / 3600) * math.pi / math.sqrt(2 * math.log(2))

    def basis(n, x):
        return eval_hermite(n, x) * np.exp(-(x**2) / 2) / math.sqrt(2**n * math.factorial(n))

    expected = sum(
        value * 1j ** (n1 + n2) * basis(n1, 200 * scale * along) * basis(n2, -80 * scale * across)
        for n1, n2, value in modes
    )
    np.testing.assert_allclose(ENVELOPES[Shape.SHAPELET](sources, 0, along, across), expected)
    assert (sources.frame[0], sources.orientation_rad[0]) == (Frame.SOURCE, math.radians(25))


def test_json_on_one_long_line_and_tagged_yaml_are_read(tmp_path):
    many = {f"s{n}": [component(listed((1e8, 1), (2e8, n + 1)))] for n in range(2100)}
    sources = read(tmp_path, json.dumps(many, separators=(",", ":")))[0].sources
    np.testing.assert_allclose(stokes_at(sources, 2e8)[:, 0, 0], np.arange(2100) + 1)
    tagged = HYPERDRIVE.replace("\n    gaussian:", " !gaussian").replace("\n    list:", " !list")
    assert_is_the_sample(read(tmp_path, tagged)[0].sources)


def test_oskars_rows_from_before_it_had_rotation_measures_keep_their_sizes(tmp_path):
    older = samples.OSKAR.replace(" 0 36", " 36").replace(" ", ",")
    assert_is_the_sample(read(tmp_path, older)[0].sources)


def test_oskars_spectra_and_polarisation(tmp_path):
    sky, notices = read(
        tmp_path,
        "# (Ra, Dec, I, Q, ref_freq, alpha, LogarithmicSI, spec_curv, rm, pol_frac, pol_ang) "
        "= format\n"
        "1, 0.5, 2, 1, 150e6, [-0.7, 0.1]\n"
        "1, 0.5, 2, 1, 150e6, [-0.7], false\n"
        "1, 0.5, 2, 1, 150e6, -0.7, , 0.3\n"
        "1, 0.5, 2, 1, 150e6, , , , 3\n"
        "1, 0.5, 2, , 150e6, , , , , 0.5, 30\n"
        "1, 0.5, 2, 1, 0, -0.7\n",
    )
    r, square_m2 = FREQ_HZ / 150e6, (LIGHT_M_S / FREQ_HZ) ** 2
    expected_q = [
        r ** (-0.7 + 0.1 * np.log10(r)),
        (2 - 0.7 * (r - 1)) / 2,
        r**-0.7 * np.exp(0.3 * np.log(r) ** 2),
        np.cos(6 * (square_m2 - square_m2[1])),
        [0.5] * 3,
        [1] * 3,
    ]
    np.testing.assert_allclose(stokes_at(sky.sources, FREQ_HZ)[..., 1], expected_q)
    assert (sky.sources.ra_rad == 1).all()
    assert "line 7" in notices


def test_pybdsfs_csv_source_list_and_missing_index(tmp_path):
    *comments, table = PYBDSF.partition("# Gaus_id")
    csv = "".join(comments) + "\n".join(row.replace(" ", ", ") for row in table.splitlines())
    assert_is_the_sample(read(tmp_path, csv)[0].sources)
    text = "# Source_id Isl_id RA DEC Total_flux DC_Maj Spec_Indx\n7 3 20 30 1.5 0 nan\n"
    sky, notices = read(tmp_path, text)
    assert (members(sky), stokes_at(sky.sources, 1e9)[0, 0, 0]) == ({"s7": ["s7"]}, 1.5)
    assert "spectrum is flat" in notices


def test_pybdsfs_fits_table_is_read_as_its_text_in_any_units(tmp_path):
    fits = pytest.importorskip("astropy.io.fits")
    names, *rows = (line.lstrip("# ").split() for line in PYBDSF.splitlines()[4:])
    columns = []
    for name, cells in zip(names, zip(*rows, strict=True), strict=True):
        if name.endswith("_id"):
            columns.append(fits.Column(name, "J", array=np.array(cells, int)))
        elif name == "Total_flux":
            columns.append(fits.Column(name, "D", "mJy", array=np.array(cells, float) * 1000))
        elif name != "S_Code":
            columns.append(fits.Column(name, "D", array=np.array(cells, float)))
    table = fits.BinTableHDU.from_columns(columns)
    table.header.add_comment(PYBDSF.splitlines()[1].lstrip("# "))
    table.writeto(path := tmp_path / "list.fits")
    assert_same_sources(read_sky(path).sources, read(tmp_path, PYBDSF)[0].sources)
    path.write_bytes(path.read_bytes()[:-2870])
    with pytest.raises(InputError, match="FITS table cannot be read"):
        read_sky(path)
