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
OSKAR = """\
# RA, Dec, I, Q, U, V, frequency, index, RM, major, minor, angle
120 45.5 10 0 0 0 150e6 -0.7
121.5 45 4 0 0 0 150e6 -0.8 0 36 18 30
345 -0.5 2.5
"""
OSKAR_NAMED = """\
Format = RaD, DecD, StokesI, RefFreq='150e6', SpectralIndex, Major, Minor, PositionAngle
120, 45.5, 10, , -0.7
121.5, 45, 4, 150e6, [-0.8], 36, 18, 30
23:00:00, -0.5, 2.5
"""
PYBDSF = """\
# Gaussian list for field.fits
# Reference frequency of the detection ("ch0") image: 1.50000e+08 Hz
# Equinox : 2000.0

# Gaus_id Isl_id Source_id RA DEC Total_flux Maj DC_Maj DC_Min DC_PA S_Code Spec_Indx
0 0 0 120 45.5 10 0.1 0 0 77 M -0.7
1 0 0 121.5 45 4 0.1 0.01 0.005 30 M -0.8
2 1 1 -15 -0.5 2.5 0.1 0 0 0 S 0
"""
HYPERDRIVE = """\
A:
- ra: 120
  dec: 45.5
  comp_type: point
  flux_type:
    power_law:
      si: -0.7
      fd: {freq: 150e6, i: 10}
- ra: 121.5
  dec: 45
  comp_type:
    gaussian: {maj: 36, min: 18, pa: 30}
  flux_type:
    list:
    - {freq: 150e6, i: 4}
B:
- ra: 345
  dec: -0.5
  comp_type: point
  flux_type:
    list: [{freq: 200e6, i: 2.5}, {freq: 100e6, i: 2.5}]
"""


def html_item(kind, *values, name=None):
    """Return Tigger's markup for an object. Its values are numbers, or markup already."""
    inner = (v if isinstance(v, str) else f'<A mdltype=float mdlval="{v}"></A>' for v in values)
    return f"<TD mdltype={kind} {f'mdlattr={name}' * bool(name)}>{''.join(inner)}</TD>"


def html_model(*sources):
    """Each source is a name, RA and Dec in degrees, and then markup."""
    rows = (
        f"""<TR mdltype=Source ><TD mdltype=str mdlval="'{name}'"><A>name:{name}</A></TD>"""
        f"{html_item('Position', np.radians(ra), np.radians(dec))}{''.join(more)}</TR>\n"
        for name, ra, dec, *more in sources
    )
    return f"<HTML><BODY mdltype=SkyModel>\n<TABLE>\n{''.join(rows)}</TABLE>\n</BODY></HTML>\n"


_IN_A = """<TD mdltype=str mdlattr="cluster" mdlval="'A'"></TD>"""
TIGGER_HTML = html_model(
    (
        *("P1", 120, 45.5, html_item("Flux", 10), _IN_A),
        html_item("SpectralIndex", -0.7, 150e6, name="spectrum"),
    ),
    (
        *("G2", 121.5, 45, html_item("Polarization", 4, 0, 0, 0), _IN_A),
        html_item("Gaussian", *np.radians([0.01, 0.005, 30]), name="shape"),
        html_item("SpectralIndex", html_item("list", -0.8, 0), 150e6, name="spectrum"),
    ),
    ("P3", 345, -0.5, html_item("Flux", 2.5)),
)
#: The same sky in the formats that are not rows with a name each.
OTHER_CATALOGUES = {
    "oskar": OSKAR,
    "oskar-named": OSKAR_NAMED,
    "pybdsf": PYBDSF,
    "hyperdrive": HYPERDRIVE,
    "tigger-html": TIGGER_HTML,
}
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
