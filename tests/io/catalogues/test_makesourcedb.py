import shutil
import subprocess
import sys

import numpy as np
import pytest

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.catalogues.read import FORMATS
from sagecal_cli.sky.model import Frame, Rotation, Shape, Spectrum, stokes_at
from tests.io.catalogues.samples import GOLDEN, MAKESOURCEDB, members, read, saved

SHORT = "format = Name, Ra, Dec, I\n"


def position_deg(sky):
    return np.degrees([sky.sources.ra_rad[0], sky.sources.dec_rad[0]])


@pytest.mark.parametrize(
    ("ra", "dec"),
    [
        ("08:18:00", "-00.30.00"),
        ("8h18m0s", "-0d30m0s"),
        ("8H 18M", "-0° 30′ 00″"),
        ("8.3h", "-30arcmin"),
        ("124.30.00", "-00:30:00"),
        ("124d30m", "-0:30"),
        ("124.5deg", "-0.5 deg"),
        ("124.5°", "-.5d"),
        ("2.172934918733rad", "-8.72664626e-3rad"),
        ("08 18 00.0", "-00 30 00"),
        ("-15:42:00", "-0.29.60"),
        ("124.5", "-0.5"),
        ("8h17m59s.999999999", "-0°29'59\".999999999"),
        ("8ʰ18ᵐ00ˢ", "00:30:00S"),
        ("8hr18min0sec", "0deg30min0s S"),
        ("8:17:60", "0.5S"),
        ("8H18M0S", "-0D30M0S"),
        ("124d30m00.0s", "-00h02m00s"),
    ],
)
def test_every_spelling_of_an_angle(tmp_path, ra, dec):
    sky, _ = read(tmp_path, f"{SHORT}a, {ra}, {dec}, 1\n")
    assert position_deg(sky) == pytest.approx([124.5, -0.5], abs=1e-9)  # The digits given.


@pytest.mark.parametrize("dec", ["49::", "49..", "49:00:00N", "49D00M00S", "49 DEGREES"])
def test_spellings_of_a_northern_declination(tmp_path, dec):
    assert position_deg(read(tmp_path, f"{SHORT}a, 8::, {dec}, 1\n")[0]) == pytest.approx([120, 49])


def test_sign_and_hemisphere_together_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*both a sign"):
        read(tmp_path, f"{SHORT}a, 8:0:0, -49:00:00S, 1\n")


@pytest.mark.parametrize(
    ("fields", "cells"),
    [
        ("SpectralIndex", '" [-0.7"," 0.1]"'),
        ("SpectralIndexDegree, SpectralIndex:0, SpectralIndex:1", "1, -0.7, 0.1"),
    ],
)
def test_spectral_terms_in_several_cells(tmp_path, fields, cells):
    text = (
        f"format = Name, Ra, Dec, I, ReferenceFrequency, {fields}\na, 1:0:0, 2.0.0, 3, 1e8,{cells}"
    )
    sky, notices = read(tmp_path, text)
    assert (sky.sources.spectral_terms.tolist(), notices) == ([[-0.7, 0.1]], "")


def test_row_of_totals_is_not_taken_for_a_source(tmp_path):
    text = f"{SHORT}a, 10, 20, 1\nb, 11, 21, 2\nTotal, 21, 41, "
    with pytest.raises(InputError, match=r"line 4.*sum of the rows"):
        read(tmp_path, text + "3")
    assert len(read(tmp_path, text + "5")[0].sources) == 3


def test_positions_in_parts(tmp_path):
    sky, _ = read(tmp_path, "format = Name rah ram ras decd decm decs I\na 8 18 0 -0 30 0 1\n")
    assert position_deg(sky) == pytest.approx([124.5, -0.5])


def test_bare_numbers_that_fit_both_units_need_the_option(tmp_path):
    text = f"{SHORT}a, 2.0, 0.5, 1\n"
    with pytest.raises(InputError, match=r"(?s)line 2.*--angle-unit"):
        read(tmp_path, text)
    assert position_deg(read(tmp_path, text, angle_unit="deg")[0]) == pytest.approx([2, 0.5])
    assert read(tmp_path, text, angle_unit="rad")[0].sources.ra_rad[0] == 2.0


def test_one_bare_number_too_large_for_radians_settles_them_all(tmp_path):
    text = f"{SHORT}a, 2.0, 0.5, 1\nb, 2.0, 1.7, 1\n"
    sky, notices = read(tmp_path, text)
    assert position_deg(sky) == pytest.approx([2, 0.5])
    assert "line 3" in notices
    with pytest.raises(InputError, match=r"line 3: a declination of 97\.4"):
        read(tmp_path, text, angle_unit="rad")


@pytest.mark.parametrize(
    "text",
    [
        "# (Name, Type, Ra, Dec, I) = format\na, point, 1:0:0, 2.0.0, 3",
        "# format = Name, Type, Ra, Dec, I\na, point, 1:0:0, 2.0.0, 3",
        "# format = Name, Dec, Ra, I\nformat = Name, Ra, Dec, I\na, 1:0:0, 2.0.0, 3",
        "FORMAT = Name Ra Dec I\n'a' 1:0:0 2.0.0 3",
        "format = Name, Ra Dec, I\na, 1:0:0 2.0.0, 3",
        "format = Name, dummy, I=fixed'3', Ra, Dec\na, \"x, y\", 1:0:0, 2.0.0",
        "format = Name, Ra, Dec, I='3'\na, 1:0:0, 2.0.0",
        "Name;Ra;Dec;I\na;1:0:0;2.0.0;0.3D+01",
        '"format = Name","Ra","Dec","I"\n"a","1:0:0","2.0.0","3"',
        "Name\tType\tRa\tDec\tI\na\t\t1:0:0\t2.0.0\t3",
        "Name\t Type\t Ra\t Dec\t I\na\t \t 1:0:0\t 2.0.0\t 3",
        "# Name, Type, I, Ra, Dec\na, POINT, 3, 1:0:0, 2.0.0",
        "a, POINT, 1:0:0, 2.0.0, 3",
    ],
)
def test_every_way_to_name_the_fields(tmp_path, text):
    sky, notices = read(tmp_path, text)
    assert (list(sky.sources.name), sky.sources.stokes_jy[0, 0], notices) == (["a"], 3, "")
    assert position_deg(sky) == pytest.approx([15, 2])


def test_a_damaged_first_row_is_not_taken_for_a_title(tmp_path):
    with pytest.raises(InputError, match=r"line 1: .* looks like data"):
        read(tmp_path, "a, PIONT, 1:0:0, 2.0.0, 3\nb, POINT, 1:0:0, 2.0.0, 3")


def test_joined_catalogues_each_keep_their_format_line(tmp_path):
    sky, _ = read(tmp_path, f"{MAKESOURCEDB}\ufeffformat = Name, I, Ra, Dec\nx, 7, 1:0:0, 2.0.0\n")
    assert sky.sources.stokes_jy[:, 0].tolist() == [10, 4, 2.5, 7]
    assert members(sky) == {"A": ["P1", "G2"], "B": ["P3"], "x": ["x"]}


def test_blank_cells_take_the_values_that_dp3_gives_them(tmp_path):
    sky, notices = read(tmp_path, "a, GAUSSIAN, 1:0:0, 2.0.0\nb, , 1:0:0, 2.0.0, 2,0,0,0, 9,9,9\n")
    assert sky.sources.stokes_jy[:, 0].tolist() == [1, 2]
    assert sky.sources.shape.tolist() == [Shape.GAUSSIAN, Shape.POINT]
    assert np.degrees(sky.sources.major_rad) * 3600 == pytest.approx([1, 0])
    assert np.degrees(sky.sources.orientation_rad) == pytest.approx([1, 0])
    assert "no I" in notices
    assert "blank axis" in notices


def test_conventions_are_carried_per_source(tmp_path):
    text = "format = Name, Type, Ra, Dec, I, LogarithmicSI, OrientationIsAbsolute\n"
    sky, _ = read(tmp_path, text + "a,GAUSSIAN,0,0,1,False,TRUE\nb,GAUSSIAN,0,0,1\n")
    assert sky.sources.spectrum.tolist() == [Spectrum.POLYNOMIAL, Spectrum.LOGARITHMIC]
    assert sky.sources.frame.tolist() == [Frame.SOURCE, Frame.OBSERVATION]


@pytest.mark.parametrize(("wavelength", "freq_hz"), [("", 130e6), ("2", 299792458 / 2)])
def test_q_and_u_hold_at_the_reference_when_they_rotate(tmp_path, wavelength, freq_hz):
    fields = "Q, U, ReferenceFrequency, SpectralIndex, RotationMeasure, ReferenceWavelength"
    row = f"a, 0, 0, 4, 0.6, -0.3, 130e6, [-0.8], -2.5, {wavelength}"
    sky, _ = read(tmp_path, f"{SHORT.strip()}, {fields}\n{row}\n")
    assert sky.sources.rotation[0] == Rotation.FRACTION
    assert stokes_at(sky.sources, freq_hz)[0, 0, 1:3] == pytest.approx([0.6, -0.3])


def test_a_shapelet_names_its_modes(tmp_path):
    shutil.copy(GOLDEN / "S1.fits.modes", tmp_path / "modes")
    sky, _ = read(tmp_path, "format = Name Type Ra Dec I IShapelet\na shapelet 1deg 2deg 1 modes")
    assert sky.sources.shapelet[0].coefficients[0].tolist() == [1.0, 0.3, -0.2]


def test_a_row_with_nan_is_left_out_with_a_warning(tmp_path):
    sky, notices = read(tmp_path, MAKESOURCEDB.replace("[-0.8]", "[nan]"))
    assert members(sky) == {"A": ["P1"], "B": ["P3"]}
    assert 'line 4: source "G2"' in notices


def test_a_misspelt_patch_or_field_is_named_with_a_suggestion(tmp_path):
    text = MAKESOURCEDB.replace("POINT, A", "POINT, Ax").replace("Orientation", "Orientaton")
    _, notices = read(tmp_path, text)
    assert 'line 3: patch "Ax"' in notices
    assert 'Did you mean "A"?' in notices
    assert 'Did you mean "orientation"?' in notices


def test_sources_without_a_patch_are_directions_with_unique_names(tmp_path):
    sky, _ = read(tmp_path, SHORT + "".join(f"{name}, 0, 0, 1\n" for name in ("a", "a", "a_2")))
    assert members(sky) == {"a": ["a"], "a_3": ["a"], "a_2": ["a_2"]}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("GAUSSIAN", "GAUSIAN", 'line 4: .*Did you mean "gaussian"'),
        ("08:06:00", "08:66:00", "line 4: .*more than 60"),
        ("08:06:00", "121:30:00", "line 4: a right ascension"),
        ("08:06:00", "", "line 4: ra .* blank"),
        ("+45.00.00", "+95.00.00", "line 4: a declination"),
        ("2.5", "2.5 Jy", "line 6: .* not a number"),
        ("2.5", "#N/A", "line 6: .* not a number"),
        ("2.5", "1e300", "line 6: .* beyond"),
        ("18, 30", "18, 30,5", "line 4: the row has 15 cells"),
        ("[-0.8]", "[-0.8", "line 4: .* bracket"),
        ("[-0.8]", str([1] * 33), "line 4: .* limit of 32"),
        ("='150e6'", "", "line 3: .* no reference frequency"),
        ("Q, U", "Q" + "," * 1000 + "U", "line 1: .* 1,000 columns"),
        ("Q, U", "Q, Q", "line 1: .* repeats"),
        ("Dec,", "Dc,", "line 1: .* no Dec field"),
        ("P3, POINT, B", ", POINT, ", "line 6: .* neither"),
        ("format", "a, POINT, 1:0:0, 2.0.0, 3\nformat", "line 1: .* looks like data"),
    ],
)
def test_a_mistake_is_refused_with_its_line(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, MAKESOURCEDB.replace(old, new))


@pytest.mark.parametrize(("frame", "message"), [("SUN", "moves"), ("B1950", "B1950")])
def test_positions_that_are_not_j2000_are_refused(tmp_path, frame, message):
    with pytest.raises(InputError, match=f"line 3: .*{message}"):
        read(tmp_path, f"format = Name, RefType, Ra, Dec, I\na, , 0, 0, 1\nb, {frame}, 0, 0, 1")


def test_a_comma_in_a_list_between_semicolons_must_not_be_a_decimal_one(tmp_path):
    rows = "Name;Type;Ra;Dec;I;ReferenceFrequency;SpectralIndex\na;POINT;8h;48d;1;150000000;{}\n"
    with pytest.raises(InputError, match=r"line 2: .*decimal comma"):
        read(tmp_path, rows.format("[-0,7]"))
    for terms in ("[-1,0.5]", "[-1, 0.5]"):
        assert read(tmp_path, rows.format(terms))[0].sources.spectral_terms.tolist() == [[-1, 0.5]]


def test_no_other_format_is_imported_to_read_it(tmp_path):
    script = "import sys, sagecal_cli; sagecal_cli.read_sky(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", script, saved(tmp_path, MAKESOURCEDB)]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    formats = {name for name in FORMATS if f"sagecal_cli.io.catalogues.{name}" in modules}
    assert formats == {"makesourcedb"}
