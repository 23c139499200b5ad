import shutil

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from sagecal_cli.cli.main import program
from sagecal_cli.core.errors import InputError
from sagecal_cli.io.catalogues.read import read_sky
from sagecal_cli.sky.coordinates import separation_rad
from sagecal_cli.sky.model import stokes_at
from sagecal_cli.workflows.sky import cluster_sky, convert_sky
from tests.io.catalogues.samples import CLUSTERS, GOLDEN, MAKESOURCEDB, SAGECAL, members, saved

FREQ_HZ = np.array([120e6, 130e6, 150e6])


def convert(source, target, **options):
    notices = []
    convert_sky(source, target, listener=notices.append, **options)
    return "\n".join(notice.text for notice in notices if notice.level == "warning")


def assert_same_sky(found, expected):
    # Files hold a billionth of a second of time, and 15 digits.
    offsets = separation_rad(found.ra_rad, found.dec_rad, expected.ra_rad, expected.dec_rad)
    assert offsets.max() < 1e-12
    np.testing.assert_allclose(stokes_at(found, FREQ_HZ), stokes_at(expected, FREQ_HZ), atol=1e-9)
    for key in ("shape", "major_rad", "minor_rad", "orientation_rad"):
        np.testing.assert_allclose(getattr(found, key), getattr(expected, key), atol=1e-12)


@pytest.mark.parametrize(
    "path", sorted([*GOLDEN.glob("*.skymodel"), *GOLDEN.glob("*.lsm")]), ids=lambda path: path.name
)
def test_a_format_holds_all_that_it_can_say(tmp_path, path):
    assert convert(path, tmp_path / path.name) == ""
    found, expected = read_sky(tmp_path / path.name).sources, read_sky(path).sources
    assert_same_sky(found, expected)
    np.testing.assert_array_equal(found.frame, expected.frame)
    for written, shapelet in zip(found.shapelet, expected.shapelet, strict=True):
        assert shapelet is None or np.array_equal(written.coefficients, shapelet.coefficients)


ROWS = st.tuples(
    st.text("GSPa1 ,é#-", min_size=1, max_size=4).filter(lambda name: name.strip(" #") == name),
    st.sampled_from(["POINT", "GAUSSIAN"]),
    st.floats(-360, 360),
    st.floats(-90, 90),
    st.floats(-100, 100),
    st.lists(st.floats(-2, 2), max_size=3),
    st.floats(0, 360),
)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.lists(ROWS, min_size=1, max_size=4))
def test_an_unpolarised_sky_survives_the_trip_through_sagecal(tmp_path_factory, rows):
    folder = tmp_path_factory.mktemp("trip")
    lines = [
        "format = Name, Type, Ra, Dec, I, SpectralIndex, Orientation, MajorAxis='20', "
        "MinorAxis='7', ReferenceFrequency='140e6'",
        *("'{}', {}, {}deg, {}deg, {}, {}, {}".format(*row) for row in rows),
    ]
    start = saved(folder, "\n".join(lines))
    _, clusters = convert_sky(start, folder / "a.lsm")
    convert_sky(folder / "a.lsm", folder / "b.skymodel", clusters=clusters)
    assert_same_sky(read_sky(folder / "b.skymodel").sources, read_sky(start).sources)


def test_sagecal_s_q_and_u_keep_their_spectrum_in_makesourcedb(tmp_path):
    assert "V " in convert(GOLDEN / "spectrum_log.lsm", tmp_path / "out.txt")
    found, expected = (
        stokes_at(read_sky(path).sources, FREQ_HZ)[..., :3]
        for path in (tmp_path / "out.txt", GOLDEN / "spectrum_log.lsm")
    )
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_polynomial_spectrum_is_fitted_for_sagecal(tmp_path):
    assert "fitted" in convert(GOLDEN / "spectrum_ordinary.skymodel", tmp_path / "out.lsm")
    ratio = FREQ_HZ / 130e6 - 1
    found = stokes_at(read_sky(tmp_path / "out.lsm").sources, FREQ_HZ)[0, :, 0]
    np.testing.assert_allclose(found, 10 - 7 * ratio + 4 * ratio**2, rtol=0.01)  # The fit's bound.


@pytest.mark.parametrize(
    ("source", "target", "warning"),
    [
        ("gauss_far.lsm", "out.txt", "projection"),
        ("gauss_far.skymodel", "out.lsm", "projects"),
        ("spectrum_rm.skymodel", "out.lsm", "Faraday"),
        ("spectrum_log.skymodel", "out.lsm", "Q, U and V too"),
        ("ring.lsm", "out.txt", "no ring"),
        ("shapelet_near.lsm", "out.txt", "stretch"),
    ],
)
def test_what_a_format_cannot_hold_is_warned_of(tmp_path, source, target, warning):
    assert warning in convert(GOLDEN / source, tmp_path / target)
    assert len(read_sky(tmp_path / target).sources) == len(read_sky(GOLDEN / source).sources)


def test_signs_and_chunks_are_kept_or_warned_of(tmp_path):
    source, clusters = saved(tmp_path, SAGECAL), saved(tmp_path, CLUSTERS, "clusters")
    convert(source, tmp_path / "out.cluster", clusters=clusters)
    assert (tmp_path / "out.cluster").read_text().splitlines()[1:] == CLUSTERS.splitlines()[1:]
    warnings = convert(source, tmp_path / "out.txt", clusters=clusters)
    assert "--keep" in warnings
    assert "--subintervals" in warnings


@pytest.mark.parametrize(("ra_deg", "dec_deg"), [(0, -30), (200, 86)])
def test_facets_hold_exactly_their_directions_sources(tmp_path, ra_deg, dec_deg):
    values = np.random.default_rng(3).uniform(-3, 3, (300, 3)) + np.array([ra_deg, dec_deg, 3])
    rows = "".join(f"{ra} {dec} {flux}\n" for ra, dec, flux in values)
    source = saved(tmp_path, f"#format: ra_d dec_d i\n{rows}")
    (regions,) = cluster_sky(source, tmp_path / "facets.reg", directions=12)
    assert members(read_sky(source, regions)) == members(read_sky(source, directions=12))


def test_no_input_is_ever_overwritten(tmp_path):
    source = saved(tmp_path, SAGECAL, "in.lsm")
    clusters = saved(tmp_path, CLUSTERS, "out.lsm.cluster")
    (tmp_path / "link.lsm").symlink_to(source)
    for target in ("in.lsm", "link.lsm", "out.lsm"):
        with pytest.raises(InputError, match="overwrite"):
            convert(source, tmp_path / target, clusters=clusters)
    assert (source.read_text(), clusters.read_text()) == (SAGECAL, CLUSTERS)
    assert not (tmp_path / "out.lsm").exists()


def test_modes_that_are_there_are_kept_and_others_never_replaced(tmp_path):
    modes = tmp_path / "S1.fits.modes"
    shutil.copy(GOLDEN / modes.name, modes)
    convert(GOLDEN / "shapelet_near.lsm", tmp_path / "out.lsm")
    assert modes.read_bytes() == (GOLDEN / modes.name).read_bytes()
    modes.write_text("0 0 0 0 0 0\n1 1e-3\n0 1\n")
    with pytest.raises(InputError, match="another shapelet"):
        convert(GOLDEN / "shapelet_near.lsm", tmp_path / "out.lsm")


def test_the_commands_write_or_say_what_is_missing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, MAKESOURCEDB, "in")

    def run(arguments):
        return CliRunner().invoke(program, ["sky", *arguments.split()])

    assert run("cluster in one.skymodel --directions 1").exit_code == 0
    assert members(read_sky("one.skymodel")) == {"D1": ["P1", "G2", "P3"]}
    assert run("convert in out --format sagecal").exit_code == 0
    assert members(read_sky("out", "out.cluster")) == {"1": ["P1", "G2"], "2": ["P3"]}
    for arguments, hint in (("cluster in x.txt", "--directions"), ("convert in x", "--format")):
        result = run(arguments)
        assert (result.exit_code, hint in result.output) == (2, True)
