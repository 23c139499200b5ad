"""Catalogues that can be read, but perhaps not as their author meant."""

import re

import numpy as np
import pytest

from sagecal_cli.io.catalogues.read import read_sky
from sagecal_cli.sky.model import Shape, stokes_at
from tests.io.catalogues.samples import CATALOGUES, GOLDEN, SAGECAL, SKA, read, saved

SHORT = "format = Name, Ra, Dec, I"


def warned(folder, text, **options):
    """Return the sources of some text, and its warnings as one string."""
    notices = []
    sky = read_sky(saved(folder, text), listener=notices.append, **options)
    return sky.sources, "\n".join(each.text for each in notices if each.level == "warning")


@pytest.mark.parametrize(
    "path", sorted([*GOLDEN.glob("*.lsm"), *GOLDEN.glob("*.skymodel")]), ids=lambda p: p.name
)
def test_sound_catalogues_get_no_warning(path):
    notices = []
    read_sky(path, listener=notices.append)
    assert notices == []


@pytest.mark.parametrize("format", CATALOGUES)
def test_a_reference_frequency_in_megahertz_gets_a_warning(tmp_path, format):
    text = CATALOGUES[format].replace("150e6", "150").replace("1.5e+08", "150")
    sources, warnings = warned(tmp_path, text)
    assert sources.ref_freq_hz[0] == 150
    assert '"P1" has a reference frequency below 1 MHz' in warnings
    assert "for 1 more. Give the frequency in Hz" in warnings  # P3 is flat, and does not use it.


@pytest.mark.parametrize(
    ("stokes", "impossible"),
    [
        ("1, 0.7, 0.7, 0.7", True),
        ("1, 0.71, 0.71, 0", False),
        ("-1, 0.1, 0, 0", False),
        ("-1, 2, 0, 0", False),
        ("0, 2, 0, 0", False),
    ],
)
def test_polarisation_beyond_i_gets_a_warning(tmp_path, stokes, impossible):
    _, warnings = warned(tmp_path, f"{SHORT}, Q, U, V\na, 0, 0, {stokes}")
    assert ("more than 100% polarised" in warnings) == impossible


def test_a_polarised_fraction_in_percent_gets_a_warning(tmp_path):
    assert "100% polarised" in warned(tmp_path, f"{SHORT}, PolarizedFraction\na, 0, 0, 1, 5")[1]


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("1.745329252e-4", "36", 'line 3: source "G2" has an eX, eY or eP that is very large'),
        ("-1.047197551", "-60", 'line 3: source "G2" has an eX, eY or eP that is very large'),
        ("G2", "3C2", 'line 3: source "3C2" has a size, but its name makes it a point'),
        ("8 6 0", "8 66 0", 'line 3: source "G2" has ra_m above 60'),
        ("45 30 0", "45 30 75", 'line 2: source "P1" has dec_s above 60'),
        ("45 30 0", "45.5 30 0", 'line 2: source "P1" has dec_m added to a fraction'),
    ],
)
def test_a_doubtful_sagecal_row_gets_a_warning(tmp_path, old, new, warning):
    assert warning in warned(tmp_path, SAGECAL.replace(old, new))[1]


def test_seconds_rounded_to_sixty_get_no_warning(tmp_path):
    sources, warnings = warned(tmp_path, SAGECAL.replace("45 30 0", "45 29 60"))
    assert (np.degrees(sources.dec_rad[0]), warnings) == (pytest.approx(45.5), "")


@pytest.mark.parametrize("name", ["A1", "G1"])
def test_a_tigger_file_is_offered_the_format_line_that_it_lacks(tmp_path, name):
    row = f"{name} 8 0 0 45 30 0 10 0 0 0 -0.7 0 36 18 30 150e6\n"
    warnings = warned(tmp_path, row)[1]
    sources, warnings = warned(tmp_path, f"{warnings[warnings.index('#format:') :]}\n{row}")
    assert (np.degrees(sources.major_rad[0]), warnings) == (pytest.approx(0.01), "")


@pytest.mark.parametrize(
    ("axes", "sized"), [("36, 18", True), ("0.0e+00, 0", False), ("-,", False)]
)
def test_axes_without_a_type_get_a_warning(tmp_path, axes, sized):
    sources, warnings = warned(tmp_path, f"{SHORT}, MajorAxis, MinorAxis\na, 0, 0, 1, {axes}")
    assert sources.shape[0] == Shape.POINT
    assert ("axes but no Type" in warnings) == sized


@pytest.mark.parametrize(
    ("positions", "doubt"),
    [
        (["124.5, 48", "124.6, 48", "2.17, 0.84"], "line 4 may be in radians"),
        (["1, 0.5", "1.1, 0.5", "1.2, 5"], "line 2 may be in radians"),
        (["124.5, 48", "08:18:00, 48.00.00"], "line 3 spells an angle"),
        (["8.3, 48.00.00"], "line 2 spells an angle"),
        (["124.5, 48", "124.6, 0"], None),
        (["359, 1", "2, 3", "1, 1"], None),
    ],
)
def test_bare_angles_among_other_units_get_a_warning(tmp_path, positions, doubt):
    text = SHORT + "".join(f"\na, {position}, 1" for position in positions)
    warnings = warned(tmp_path, text)[1]
    assert doubt in warnings if doubt else not warnings
    assert warned(tmp_path, text, angle_unit="deg")[1] == ""


@pytest.mark.parametrize(
    ("fields", "cells", "ignored"),
    [
        ("ra_d ra_h ra_m ra_s", "124.5 8 18 0", "ra_d"),
        ("ra_h ra_m ra_s ra_d", "8 18 0 124.5", "ra_d"),
        ("ra_h ra_d ra_m", "8.3 124 30", "ra_h"),
        ("ra_rad ra_h ra_m", "2.172934919 8 18", "ra_m"),
        ("ra_d emaj_m emaj_s", "124.5 1 30", "emaj_s"),
    ],
)
def test_tigger_adds_minutes_only_to_their_own_unit(tmp_path, fields, cells, ignored):
    sources, warnings = warned(tmp_path, f"#format: {fields} dec_d i\n{cells} 48 1")
    assert np.degrees(sources.ra_rad[0]) == pytest.approx(124.5)
    assert f'line 1: the column "{ignored}" is ignored' in warnings


@pytest.mark.parametrize(("epoch", "old"), [("1950", True), ("J1950.0", True), ("2026.2", False)])
def test_the_epoch_1950_gets_a_warning(tmp_path, epoch, old):
    assert ("epoch 1950" in warned(tmp_path, SKA.replace("J2000", epoch))[1]) == old


@pytest.mark.parametrize("size", [0, 30])
def test_the_meaning_of_ska_sizes_is_told_if_there_are_any(tmp_path, size):
    notices, names = [], "component_id,ra_deg,dec_deg,i_pol_jy,a_arcsec,b_arcsec"
    read_sky(saved(tmp_path, f"{names}\na,1,2,3,{size},{size}\n"), listener=notices.append)
    assert ["semi-axes" in notice.text for notice in notices] == [True] * bool(size)


def test_q_and_u_of_a_polynomial_spectrum_hold_at_the_reference_wavelength(tmp_path):
    fields = "Q, U, ReferenceFrequency, SpectralIndex, LogarithmicSI, RotationMeasure"
    row = "a, 0, 0, 4, 0.6, -0.3, 100e6, [-2], false, 1.5, 2"
    sky, _ = read(tmp_path, f"{SHORT}, {fields}, ReferenceWavelength\n{row}")
    assert stokes_at(sky.sources, 299792458 / 2)[0, 0, 1:3] == pytest.approx([0.6, -0.3])


FIRST = "a, POINT, 1:0:0, 2.0.0, 3, 0\n"
FIELDS, SWAPPED = "Name, Type, Ra, Dec, I, Q", "Name, Type, Ra, Dec, Q, I"
SECOND = "b, POINT, 1:0:0, 2.0.0, 0, 7\n"


@pytest.mark.parametrize(
    "text",
    [
        f"# format = {FIELDS}\n{FIRST}# format = {SWAPPED}\n{SECOND}",
        f"# format = {FIELDS}\n{FIRST}format = {SWAPPED}\n{SECOND}",
        f"# format = {FIELDS}\n{FIRST}# format = {FIELDS}\nformat = {SWAPPED}\n{SECOND}",
        f"format = {FIELDS}\n{FIRST}# format = {FIELDS}\nformat = {SWAPPED}\n{SECOND}",
        f"format = {FIELDS}\n# format = {SWAPPED}\n{FIRST}# {FIELDS}\n{FIRST.replace('3', '7')}",
        f"# Ra and Dec are J2000, and I is in Jy\n{FIRST}{FIRST.replace('3', '7')}",
        f"# Format: {SWAPPED}\n{SECOND.replace('7', '3')}{SECOND}",
        f",{FIELDS}\n0,{FIRST}1,{FIRST.replace('3', '7')}",
    ],
)
def test_the_right_line_names_the_fields(tmp_path, text):
    sources, warnings = warned(tmp_path, text)
    assert (sources.stokes_jy[:, 0].tolist(), warnings) == ([3, 7], "")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (f"format = {FIELDS}\n{FIRST}# format = {SWAPPED}\n{SECOND}", 3),
        (f"format = {FIELDS}\n{FIRST}# {SWAPPED}\n{SECOND}", 3),
        (f"# format = {FIELDS}\n# format = {SWAPPED}\n{SECOND}", 2),
        (f"format = {FIELDS}\nformat = {SWAPPED}\n{SECOND}", 2),
        (f"# ({SWAPPED})\n{SECOND}", 1),
        (f"# Name, Type, Ra, Dec, Flux, SpectralIndex\n{SECOND}", 1),
    ],
)
def test_an_unused_line_that_names_other_fields_gets_a_warning(tmp_path, text, line):
    sources, warnings = warned(tmp_path, text)
    assert sources.stokes_jy[-1, :2].tolist() == [0, 7]
    assert re.match(rf".*line {line}: .* is ignored, and the rows", warnings)


@pytest.mark.parametrize(
    ("text", "cut"),
    [
        (f"{SHORT}, Patch, Q\na, 0, 0, 1, Field # A, 0.5", True),
        (f"{SHORT}, Patch, Q\na, 0, 0, 1, #A, 0.5", True),
        (f"{SHORT}, Patch\na, 0, 0, 1, Field #2", True),
        ("#format: ra_d dec_d i dummy q\n0 0 1 #2 0.5", True),
        (f"{SHORT}, Patch, Q\na, 0, 0, 1, 'Field #2', 0.5", False),
        (f"{SHORT}, Q\na, 0, 0, 1 # from Smith, Jones, 2019", False),
        (f"{SHORT}\na, 0, 0, 1 # was 2, 3", False),
    ],
)
def test_a_comment_that_looks_like_cells_gets_a_warning(tmp_path, text, cut):
    assert bool(re.search("line 2: .* is taken for a comment", warned(tmp_path, text)[1])) == cut
