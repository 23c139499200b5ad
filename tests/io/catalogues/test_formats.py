"""SAGECal's, Tigger's and SKA's catalogues, and SAGECal's other files."""

import shutil

import numpy as np
import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.catalogues.clusters import read_ignore_list, read_rho
from sagecal_cli.io.catalogues.read import read_sky
from sagecal_cli.sky.model import Shape, stokes_at
from tests.io.catalogues.samples import CATALOGUES, CLUSTERS, GOLDEN, SAGECAL, members, read, saved


@pytest.mark.parametrize("format", CATALOGUES)
def test_every_format_describes_the_same_sky(tmp_path, format):
    sky, notices = read(tmp_path, CATALOGUES[format])
    sources = sky.sources
    assert len(notices.splitlines()) == (format == "ska")  # It says how its sizes are read.
    assert np.degrees(sources.ra_rad) == pytest.approx([120, 121.5, 345])
    assert np.degrees(sources.dec_rad) == pytest.approx([45.5, 45, -0.5])
    assert stokes_at(sources, 300e6)[:, 0, 0] == pytest.approx([10 * 2**-0.7, 4 * 2**-0.8, 2.5])
    assert sources.shape.tolist() == [Shape.POINT, Shape.GAUSSIAN, Shape.POINT]
    size = np.degrees([sources.major_rad[1], sources.minor_rad[1], sources.orientation_rad[1]])
    assert size == pytest.approx([0.01, 0.005, 30])


@pytest.mark.parametrize(
    "text",
    [
        "P 0 0 0 0 0 0 10 2 -1 0.5 -0.8 0.3 -0.2 0 0 0 0 1e8",
        "#format: ra_d dec_d i q u v spi spi2 spi3 freq0 tags...\n"
        "0 0 10 2 -1 .5 -.8 .3 -.2 1e8 a,b,c d",
    ],
    ids=["sagecal", "tigger"],
)
def test_natural_logarithms_scale_all_four_stokes_parameters(tmp_path, text):
    x = np.log(2)
    expected = np.array([10, 2, -1, 0.5]) * np.exp(-0.8 * x + 0.3 * x**2 - 0.2 * x**3)
    assert stokes_at(read(tmp_path, text)[0].sources, 2e8)[0, 0] == pytest.approx(expected)


def test_tigger_takes_a_sign_column_and_a_percentage(tmp_path):
    fields = "ra_h ra_m dec_sign dec_d dec_m i pol_frac pol_pa_d rm freq0"
    sources = read(tmp_path, f"#format: {fields}\n8 30 - 0 30 4 25% 45 3 1e9")[0].sources
    assert np.degrees([sources.ra_rad[0], sources.dec_rad[0]]) == pytest.approx([127.5, -0.5])
    assert stokes_at(sources, 1e9)[0, 0] == pytest.approx([4, 0, 1, 0])
    assert sources.rotation_measure_rad_m2[0] == 3


def test_seventeen_fields_have_one_spectral_term():
    sources = read_sky(GOLDEN / "spectrum_one_term.lsm").sources
    assert (sources.spectral_terms.tolist(), sources.ref_freq_hz[0]) == ([[-0.8]], 130e6)


def test_what_sagecal_ignores_is_ignored_with_a_warning(tmp_path):
    sky, notices = read(tmp_path, "P 0 0 0 0 0 0 10 2 0 0 0 0.3 0 5 0 0 0 1e8")
    assert stokes_at(sky.sources, 2e8)[0, 0].tolist() == [10, 2, 0, 0]
    assert "rotation measure" in notices
    assert "s0 = 0" in notices


def test_the_first_letter_sets_the_shape(tmp_path):
    shutil.copy(GOLDEN / "S1.fits.modes", tmp_path / "s1.fits.modes")
    rows = (
        f"{name} 0 0 0 0 0 0 1 0 0 0 0 0 1e-3 0 0 1e8\n" for name in ("x1", "g1", "D1", "R1", "s1")
    )
    sources = read(tmp_path, "".join(rows))[0].sources
    assert sources.shape.tolist() == list(Shape)
    assert sources.minor_rad.tolist() == [0, 0, 0, 0, 1]
    assert sources.shapelet[4].scale_rad == 8e-4


def test_modes_are_also_found_in_the_working_directory(tmp_path, monkeypatch):
    text = (GOLDEN / "shapelet_near.lsm").read_text()
    with pytest.raises(InputError, match=r"line 1: .*S1\.fits\.modes"):
        read(tmp_path, text)
    monkeypatch.chdir(GOLDEN)
    assert read(tmp_path, text)[0].sources.shapelet[0].coefficients.shape == (3, 3)


@pytest.mark.parametrize(
    ("modes", "message"),
    [("2 1e-3\n0 1", "needs 4"), ("99999 1e-3", "order and scale"), ("1 1e-3\n0 x", "line 3")],
)
def test_damaged_modes_are_refused(tmp_path, modes, message):
    saved(tmp_path, f"0 0 0 0 0 0\n{modes}", "S1.fits.modes")
    with pytest.raises(InputError, match=message):
        read(tmp_path, (GOLDEN / "shapelet_near.lsm").read_text())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.5 0 0 0", "2.5 0", "line 4: the row has 17 cells"),
        ("P1 8 0 0 45 30 0", "P1 8:0:0 45:30:0", "line 2: the row has 15 cells"),
        ("P1 8 0 0", "P1 x y z", "line 2: .* looks like data"),
        ("45 30", "-45 -30", "line 2: .* negative"),
        ("2.5", "2,5", "line 4: .* not a number"),
    ],
)
def test_a_damaged_sagecal_row_is_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, SAGECAL.replace(old, new))


def test_clusters_carry_their_ids_signs_and_chunks(tmp_path):
    sky, notices = read(tmp_path, SAGECAL, CLUSTERS)
    assert (members(sky), notices) == ({"-1": ["P1", "G2"], "7": ["P3"]}, "")
    assert [(each.subtract, each.subintervals) for each in sky.directions] == [
        (False, 2),
        (True, 1),
    ]


@pytest.mark.parametrize(
    ("clusters", "expected", "warning"),
    [
        ("1 1 P1", {"1": ["P1"]}, '6.5 Jy; the brightest is "G2"'),
        ("1 1 P1 G2\n1 1 P3", {"1": ["P1", "G2"], "1_2": ["P3"]}, "line 2: id 1 is used again"),
        ("1 1 P1 G2 P3 P1", {"1": ["P1", "G2", "P3"]}, "twice"),
        ("1 1 P1 G2\n2 1 P3 G2", {"1": ["P1", "G2"], "2": ["P3", "G2"]}, "more than one"),
    ],
)
def test_doubtful_clusters_get_a_warning(tmp_path, clusters, expected, warning):
    sky, notices = read(tmp_path, SAGECAL, clusters)
    assert members(sky) == expected
    assert warning in notices


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        ("1 1 P1x G2", 'line 1: cluster 1 lists source "P1x".*Did you mean "P1"'),
        ("1 0 P1", "0 chunks"),
        ("1 1 P1\n2 1", "line 2: .* no source"),
        ("l 1 P1\n2 1 G2", "line 1: .* two whole numbers"),
        ("P1 G2", "not the start of a cluster or region file"),
    ],
)
def test_damaged_clusters_are_refused(tmp_path, clusters, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, SAGECAL, clusters)


def test_ignore_lists_and_rho_files(tmp_path):
    assert read_ignore_list(saved(tmp_path, "07\r\n-2\n# 3\n")) == ["7", "-2"]
    assert read_rho(saved(tmp_path, "# id chunks rho\n5 1 10\n-2 3 0.5 0.1\n")) == [10, 0.5]
    with pytest.raises(InputError, match="line 2"):
        read_ignore_list(saved(tmp_path, "1\nCasA"))
    for line in ("2 1 -3", "2 1", "2 1 nan", "2 1 x"):
        with pytest.raises(InputError, match="line 2"):
            read_rho(saved(tmp_path, f"1 1 5\n{line}"))


def test_each_format_line_of_joined_tigger_files_holds(tmp_path):
    text = "#format: ra_d dec_d i\n120 50 2\n# more\n#format: dec_d ra_d i\n50 20 3\n"
    sources = read(tmp_path, text)[0].sources
    assert np.degrees(sources.ra_rad) == pytest.approx([120, 20])
    assert list(sources.name) == ["1", "2"]


def test_title_of_a_cluster_file_may_start_with_a_source_name(tmp_path):
    sky, notices = read(tmp_path, SAGECAL, "3C196 clusters\n" + CLUSTERS)
    assert members(sky) == {"-1": ["P1", "G2"], "7": ["P3"]}
    assert "title" in notices
