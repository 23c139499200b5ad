"""A small catalogue in every format, and ways to read and compare them."""

import dataclasses
import json
from pathlib import Path

import numpy as np

from sagecal_cli.io.catalogues.read import read_sky

GOLDEN = Path(__file__).parents[2] / "golden"

MAKESOURCEDB = """\
format = Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency='150e6', \
SpectralIndex='[]', MajorAxis, MinorAxis, Orientation
, , A, 08:00:00, +45.30.00
P1, POINT, A, 08:00:00, +45.30.00, 10, 0, 0, 0, , [-0.7, 0]
G2, GAUSSIAN, A, 08:06:00, +45.00.00, 4, 0, 0, 0, 150e6, [-0.8], 36, 18, 30
, , B, 23:00:00, -00.30.00
P3, POINT, B, 23:00:00, -00.30.00, 2.5
"""
SAGECAL = """\
# name h m s d m s I Q U V s0 s1 s2 RM eX eY eP f0
P1 8 0 0 45 30 0 10 0 0 0 -0.7 0 0 0 0 0 0 150e6
G2 8 6 0 45 0 0 4 0 0 0 -0.8 0 0 0 1.745329252e-4 8.72664626e-5 -1.047197551 150e6
P3 23 0 0 -0 30 0 2.5 0 0 0 0 0 0 0 0 0 0 150e6
"""
TIGGER = """\
#format: name ra_d dec_d i q u v spi rm emaj_s emin_s pa_d freq0
P1 120 45.5 10 0 0 0 -0.7 0 0 0 0 150e6
G2 121.5 45 4 0 0 0 -0.8 0 36 18 30 150e6
P3 345 -0.5 2.5
"""
SKA = """\
# (component_id,source_id,ra_deg,dec_deg,a_arcsec,b_arcsec,pa_deg,spec_idx,log_spec_idx,\
i_pol_jy,ref_freq_hz,epoch) = format
P1,A,120,45.5,0,0,0,"[-0.7,0]",true,10,1.5e+08,J2000
G2,A,121.5,45,36,18,30,"[-0.8,,]",true,4,1.5e+08,J2000
P3,B,345,-0.5,0,0,0,"[]",true,2.5,1.5e+08,J2000
"""
CATALOGUES = {"makesourcedb": MAKESOURCEDB, "sagecal": SAGECAL, "tigger": TIGGER, "ska": SKA}
CLUSTERS = "# id chunks sources\n-1 2 P1 G2\n7 1 P3\n"
REGIONS = """\
# Region file format: DS9 version 4.1
global color=green font="helvetica 10 normal"
fk5
polygon(118,44, 123,44, 123,47, 118,47)
point(120.5,45.2) # text={North field}
circle(23:00:00,-00:30:00,600") # color=red text=South
"""


def saved(folder, content, name="sky"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(folder, content, clusters=None, **options):
    """Return the sky of some text, and all the notices as one string."""
    notices = []
    grouping = None if clusters is None else saved(folder, clusters, "groups")
    sky = read_sky(saved(folder, content), grouping, listener=notices.append, **options)
    assert all(notice.code and json.dumps(notice.values) for notice in notices)
    return sky, "\n".join(notice.text for notice in notices)


def members(sky):
    return {each.name: list(sky.sources.name[each.sources]) for each in sky.directions}


def assert_same_sources(found, expected):
    for field in dataclasses.fields(expected):
        np.testing.assert_array_equal(getattr(found, field.name), getattr(expected, field.name))
