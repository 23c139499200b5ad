import math

import numpy as np
import pytest

from sagecal_cli.core.angles import DEGREES, format_angle, format_size, parse_angle
from sagecal_cli.options.quantities import ANGLE, POSITION
from tests.io.catalogues.samples import read

#: Each is RA 124.5, Dec -0.5 degrees.
SPELLINGS = [
    ("08:18:00", "-00.30.00"),
    ("08h18m", "-0d30m"),
    ("2.172934918733rad", "-8.72664626e-3rad"),
    ("8.3h", "-30arcmin"),
    ("124.5deg", "-0.5 deg"),
    ("8ʰ18ᵐ00ˢ", "00:30:00S"),
    ("08 18 00", "−0° 30′ 00″"),
    ("08:18:02.5e-11", "-00.30.02.5e-11"),
    ("08:18:1e-12", "-00.30.7E-13"),
    ("8h18m2.5e-11s", "-0d30m2.5e-11s"),
    ("8:17:60", "-0:29:6e1"),
]


@pytest.mark.parametrize(("ra", "dec"), SPELLINGS)
def test_options_catalogues_and_regions_take_the_same_spellings(tmp_path, ra, dec):
    expected = pytest.approx([124.5, -0.5], abs=1e-9)  # The digits given.
    option = POSITION.parse(f"{ra},{dec}")
    assert [option.ra_deg, option.dec_deg] == expected
    # In a region, blanks separate the values.
    point = "124.5, -0.5" if " " in ra + dec else f"{ra}, {dec}"
    sky, _ = read(tmp_path, f"format = Name, Ra, Dec, I\na, {ra}, {dec}, 1", f"fk5; point({point})")
    assert np.degrees([sky.sources.ra_rad[0], sky.sources.dec_rad[0]]) == expected
    assert np.degrees([sky.directions[0].ra_rad, sky.directions[0].dec_rad]) == expected


@pytest.mark.parametrize("marks", ["::", "..", "  ", "hms", "dms"])
def test_a_column_read_at_once_equals_its_cells_read_singly(tmp_path, marks):
    sizes = np.random.default_rng(1).uniform(-1.5, 5, 30)
    cells = [format_angle(size, marks, 7) for size in sizes]
    text = "format = Name, Ra, Dec, I\n" + "".join(f"a, {cell}, {cell}, 1\n" for cell in cells)
    alike, mixed = (read(tmp_path, text + more)[0].sources for more in ("", "b, 1rad, 1deg, 1"))
    assert np.array_equal([alike.ra_rad, alike.dec_rad], [mixed.ra_rad[:-1], mixed.dec_rad[:-1]])
    assert [parse_angle(cell)[0] for cell in cells] == pytest.approx(sizes, abs=1e-7 / 3600)


@pytest.mark.parametrize("text", ["124.5 -0.5", "08 18 00 -00 30 00", "8:18.00.0, -0.30:00s"])
def test_a_position_may_be_separated_by_blanks(text):
    assert POSITION.parse(text).rad == pytest.approx(np.radians([124.5, -0.5]))


@pytest.mark.parametrize("text", ["10", "1,2,3", "8 18 0 49", "nan,0", "0,2rad", "8:61:0,0"])
def test_what_is_no_position_is_refused(text):
    with pytest.raises(ValueError, match="RA,DEC"):
        POSITION.parse(text)


@pytest.mark.parametrize(
    "text", ["90arcsec", "90asec", '90"', "1.5'", "1.5 amin", "0.025", "4.36332313e-4rad", "0:1:30"]
)
def test_spellings_of_a_size(text):
    assert ANGLE.parse(text) == pytest.approx(0.025)


def test_rounding_carries_into_minutes_and_round_the_circle():
    assert format_angle(23.9999999, "hms", 1, turn=24) == "00h00m00.0s"
    assert format_angle(-1, "::", 2, turn=24) == "23:00:00.00"
    assert format_angle(-0.4999999, "°′″", 0, plus="+") == "-00°30′00″"
    assert format_angle(48.25, "..", 1, plus="+") == "+48.15.00.0"


@pytest.mark.parametrize("text", ["2.5 deg", "12 arcmin", "0.3 arcsec"])
def test_a_size_is_written_as_it_is_read(text):
    size, unit = parse_angle(text)
    assert format_size(math.radians(size * DEGREES[unit])) == text
