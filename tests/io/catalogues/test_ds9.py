import numpy as np
import pytest

from sagecal_cli.core.errors import InputError
from tests.io.catalogues.samples import REGIONS, SAGECAL, members, read

CROSS = """#format: name ra_d dec_d i
middle 0 0 1
east 1 0 1
west 359 0 1
north 0 1 1
northwest 359.3 0.7 1
"""


def test_regions_take_their_labels_and_points(tmp_path):
    sky, notices = read(tmp_path, SAGECAL, REGIONS)
    assert (members(sky), notices) == ({"North field": ["P1", "G2"], "South": ["P3"]}, "")
    positions_deg = np.degrees([(each.ra_rad, each.dec_rad) for each in sky.directions])
    assert positions_deg.ravel() == pytest.approx([120.5, 45.2, 345, -0.5])


@pytest.mark.parametrize(
    ("shape", "inside"),
    [
        ("polygon(358.5,-0.2, 0.5,-0.2, 0.5,0.2, 358.5,0.2)", "middle west"),
        ("polygon(1.5,-.2 1.5,1.5 -.3,1.5 -.3,.8 .8,.8 .8,-.2)", "east north"),
        ("circle 0 0 30'", "middle"),
        ("BOX(0, 0, 2.2, 0.2, 0)", "middle east west"),
        ("box(0, 0, 1.8, 0.2, 0)", "middle"),
        ("ellipse(0, 0, 1.1, 0.1, 45)", "middle northwest"),
        ("circle(0,0,5); -circle(0,1,0.9)", "middle east west"),
        ("circle(0,0,5)\ncircle(0,1,0.9) # include=False", "middle east west"),
        ("circle(0,1,0.9) # color=#f00 INCLUDE = 0\ncircle(0,0,5)", "middle east west"),
        ("circle(0,0,5) # include=True; circle(0,1,0.9) # include=0", "middle east west"),
        ("\nglobal color=#f00 include=0\n+circle(0,0,5)\ncircle(0,1,0.9)", "middle east west"),
        ("\nglobal include=0\ncircle(0,0,5) # include=1\ncircle(0,1,0.9)", "middle east west"),
        ("\nglobal include=1\ncircle(0,0,5)\n-circle(0,1,0.9)", "middle east west"),
        ("circle(0,0,0.5) # tag={include=0; circle(0,1,1)}", "middle"),
    ],
)
def test_each_shape_holds_the_sources_inside_it(tmp_path, shape, inside):
    sky, notices = read(tmp_path, CROSS, f"icrs; {shape}")
    assert members(sky) == {"D1": inside.split()}
    assert "in no direction" in notices


def test_a_polygon_may_surround_the_pole(tmp_path):
    catalogue = "#format: name ra_d dec_d i\npole 33 89 1\nlow 33 70 1"
    sky, _ = read(tmp_path, catalogue, "fk5\npolygon(0,80, 90,80, 180,80, 270,80)")
    assert members(sky) == {"D1": ["pole"]}


def test_points_alone_take_the_nearest_sources(tmp_path):
    sky, _ = read(tmp_path, SAGECAL, "fk5\npoint(350,0) # text='a'\ncross point 100 40")
    assert members(sky) == {"a": ["P3"], "D2": ["P1", "G2"]}


@pytest.mark.parametrize("point", ["-point(100,40)", "point(100,40) # include=False"])
def test_a_point_that_excludes_is_said_to_do_nothing(tmp_path, point):
    sky, notices = read(tmp_path, SAGECAL, f"fk5\npoint(350,0)\n{point}")
    assert members(sky) == {"D1": ["P1", "G2", "P3"]}
    assert "excludes no source" in notices


def test_points_listed_last_find_their_areas(tmp_path):
    regions = "fk5\ncircle(120,45,3)\ncircle(345,0,3)\npoint(120,45)#text=a\npoint(345,0)#text=b"
    assert members(read(tmp_path, SAGECAL, regions)[0]) == {"a": ["P1", "G2"], "b": ["P3"]}


@pytest.mark.parametrize("stray", ['circle(1,0,0.000")', "ellipse(1,0,1,0,0)", "-box(1,0,0,0,0)"])
@pytest.mark.parametrize("wanted", ["circle(0,0,3)", "point(0,0)"])
def test_a_stray_click_is_left_out_with_a_warning(tmp_path, stray, wanted):
    sky, notices = read(tmp_path, CROSS, f"fk5\n{wanted}\n{stray}")
    assert [len(each.sources) for each in sky.directions] == [5]
    assert "line 3: the" in notices
    assert "holds no source and is left out" in notices


def test_overlapping_and_empty_regions_get_a_warning(tmp_path):
    sky, notices = read(tmp_path, CROSS, "fk5\ncircle(0,0,0.1)\ncircle(0,0,3)\ncircle(9,9,1)")
    assert [len(each.sources) for each in sky.directions] == [1, 4]
    assert "several regions" in notices
    assert 'line 4: region "D3" has no source' in notices


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ("image\ncircle(10,10,3)", "line 1: .* image coordinates"),
        ("fk5\npolygon(0,0,1,1,2)", "line 2: .* incomplete"),
        ("fk5\npolygon(0,0,1,1,2,0", "line 2: .* incomplete"),
        ("fk5\ncircle(0,95,1)", "line 2: .* not on the sky"),
        ("fk5\ncircle(0,0,5p)", "line 2: .* not a size"),
        ("fk5\npolygn(0,0,1,1,2,0)", 'Did you mean "polygon"'),
        ("fk5\npolygon(0,0,120,0,240,0)", "hemisphere"),
        ("fk5\ncircle(90,0,1)", "no region holds a source"),
        ("fk5", "has no region"),
        ("global include=False\nfk5\ncircle(0,0,1)", "has no region"),
        ("fk5\ncircle(0,0,1) # include=maybe", "line 2: include"),
        ("fk5\ncircle(0,0,-1)", "line 2: .* negative size"),
    ],
)
def test_regions_that_cannot_be_used_are_refused(tmp_path, regions, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, CROSS, regions)


@pytest.mark.parametrize("radius", ["0.995°", "0.995deg", "59.7arcmin", "3582''", "0:59:42"])
def test_spellings_of_a_size_under_a_title(tmp_path, radius):
    sky, _ = read(tmp_path, CROSS, f"My regions (v2)\nfk5\ncircle(0, 0, {radius})")
    assert members(sky) == {"D1": ["middle", "northwest"]}
