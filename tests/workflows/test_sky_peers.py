"""Other programs read the catalogues that we write."""

import os
import shutil
import subprocess

import numpy as np
import pytest
from casacore import tables

from sagecal_cli.io.catalogues.read import read_sky
from sagecal_cli.workflows.simulate import simulate
from sagecal_cli.workflows.sky import convert_sky
from tests.io.catalogues.samples import saved

MIXED = """\
format = Name, Type, Ra, Dec, I, Q, U, V, ReferenceFrequency, SpectralIndex, LogarithmicSI, \
MajorAxis, MinorAxis, Orientation, OrientationIsAbsolute, RotationMeasure
flat one, POINT, 120deg, 45deg, 3, 0.5, 0, 0.1
rotating, POINT, 120.5deg, 45.2deg, 4, 0.6, -0.3, 0, 130e6, [-0.8], true, , , , , -2.5
blob, GAUSSIAN, 121deg, 44deg, 5, 0, 0, 0, 140e6, [-2, 1], false, 120, 45, 30, true
"""
SAGECAL = """\
P1 8 0 0 45 0 0 10 2 -1.5 0 -0.8 0.13 -0.09 0 0 0 0 130e6
G2 8 2 0 45 30 0 4 0 0 0 0 0 0 0 5e-4 2e-4 -1 130e6
"""


@pytest.fixture(params=["patchless", "clustered", "sagecal"])
def written(request, tmp_path):
    """A catalogue, and the makesourcedb file that is made of it."""
    source = saved(tmp_path, SAGECAL if request.param == "sagecal" else MIXED)
    options = {
        "patchless": {},
        "clustered": {"directions": 2},
        "sagecal": {"clusters": saved(tmp_path, "-1 1 P1\n2 1 G2", "clusters")},
    }[request.param]
    return source, convert_sky(source, tmp_path / "out.skymodel", **options)[0]


def test_lsmtool_reads_what_we_write(written):
    model = pytest.importorskip("lsmtool").load(str(written[1]))
    sources = read_sky(written[1]).sources
    assert list(model.getColValues("Name")) == list(sources.name)
    assert model.getColValues("Ra") == pytest.approx(np.degrees(sources.ra_rad))
    assert model.getColValues("Dec") == pytest.approx(np.degrees(sources.dec_rad))
    assert model.getColValues("I") == pytest.approx(sources.stokes_jy[:, 0])


def test_dp3_predicts_from_what_we_write_as_we_do_from_the_original(written, tmp_path):
    dp3 = shutil.which("DP3") or shutil.which("DP3.py")
    if not dp3:
        pytest.skip("DP3 is not installed")
    ms = tmp_path / "obs.ms"
    clean = {"gain_scatter": 0, "phase_scatter": 0, "noise_rms": 0, "smearing": "none"}
    simulate(ms, sky=written[0], station_count=5, duration=2, channel_width="5MHz", **clean)
    keys = (
        f"msin={ms} msout=. msout.datacolumn=THEIRS steps=[predict] predict.sourcedb={written[1]}"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([dp3, *keys.split()], check=True, capture_output=True, env=environment)
    with tables.table(str(ms), ack=False) as table:
        # Single precision, on some 10 Jy.
        np.testing.assert_allclose(table.getcol("THEIRS"), table.getcol("DATA"), atol=1e-4)
