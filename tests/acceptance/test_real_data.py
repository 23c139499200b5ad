"""Whole calibrations of real observations."""

import json
import shutil
import sys

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from sagecal_cli.workflows.inspect import inspect
from tests.observations import get_column
from tests.programs import run_program

pytestmark = pytest.mark.slow

ARCHIVES = [
    *("alma_two_corr", "alma_two_spw", "evla_circular", "lofar_dysco", "lwasv", "ovro_lwa"),
    *("tDemix", "tNDPPP-bda", "tNDPPP-generic", "tNDPPP", "tOSKAR"),
]
OUTPUTS = ("RESIDUAL_DATA", "CORRECTED_DATA")


def only_ms(folder):
    return min((path.parent for path in folder.rglob("ANTENNA")), key=lambda p: len(p.parts))


def weighted_power(ms, column):
    used = (
        ~get_column(ms, "FLAG")
        & (get_column(ms, "ANTENNA1") != get_column(ms, "ANTENNA2"))[:, None, None]
    )
    return np.sum(
        get_column(ms, "WEIGHT_SPECTRUM")[used]
        * abs(get_column(ms, column)[used].astype(complex)) ** 2
    )


@pytest.mark.parametrize(
    ("name", "options", "percent"),
    [
        ("se607", {}, 50.70),
        ("se607_16", {}, 40.15),
        ("se607_16", {"step": "lm"}, 40.15),
        ("se607_16", {"algorithm": "em"}, 40.15),
        ("se607_16", {"algorithm": "joint"}, 40.15),
    ],
)
def test_cas_a_and_cyg_a_are_subtracted_as_well_as_by_the_peers(
    shared, real_ms, name, options, percent
):
    """SAGECal and DP3 reach 50.65% and 40.09% at best."""
    ms = only_ms(real_ms(name))
    sagecal_cli.calibrate(ms, sky=ms.parent / "sky.skymodel", interval=1, uv_min=4, **options)
    scorer = shared / "yardstick" / "score_station.py"
    words = [scorer, ms, "--column", "RESIDUAL_DATA", "--uvmin", 4]
    assert json.loads(run_program(sys.executable, *words, cwd=ms.parent))["rms_percent"] <= percent


@pytest.mark.parametrize("name", ["tDDECal", "lofar_dysco_circular"])
def test_lofar_data_get_lossless_columns_and_are_otherwise_unchanged(shared, real_ms, name):
    ms = only_ms(real_ms(name))
    original = shutil.copytree(ms, ms.with_name("original.ms"))
    sky = ms / "sky.txt" if name == "tDDECal" else shared / "real" / "ms" / f"{name}.skymodel"
    (band,) = sagecal_cli.calibrate(ms, sky=sky)["observations"]
    assert weighted_power(ms, "RESIDUAL_DATA") < weighted_power(ms, "DATA")
    assert weighted_power(ms, "RESIDUAL_DATA") == pytest.approx(band["cost_after"], rel=1e-3)
    with (
        tables.table(str(ms), ack=False) as after,
        tables.table(str(original), ack=False) as before,
    ):
        assert all(after.getdminfo(column)["TYPE"].startswith("Tiled") for column in OUTPUTS)
        for column in set(before.colnames()) - set(OUTPUTS):
            if before.iscelldefined(column, 0) and column != "FLAG_CATEGORY":
                np.testing.assert_array_equal(after.getcol(column), before.getcol(column), column)


def point_at_phase_centre(ms):
    sky = ms.with_name("point.skymodel")
    ra_rad, dec_rad = get_column(ms / "FIELD", "PHASE_DIR")[0, 0]
    sky.write_text(f"format = Name, Type, Ra, Dec, I\np, POINT, {ra_rad}rad, {dec_rad}rad, 1\n")
    return sky


@pytest.mark.parametrize("name", ARCHIVES)
def test_every_telescope_is_inspected_and_calibrated(real_ms, name):
    ms = only_ms(real_ms(name))
    json.dumps(inspect(ms), allow_nan=False)
    summary = sagecal_cli.calibrate(ms, sky=point_at_phase_centre(ms))
    assert summary["status"] == "ok"
    assert any(band["cost_after"] < band["cost_before"] for band in summary["observations"])
    for band in summary["observations"]:
        if band["status_counts"]["solved"]:
            assert np.isfinite(sagecal_cli.read_solutions(band["solutions"]).jones).any()


def test_wholly_flagged_observation_is_refused(real_ms):
    ms = only_ms(real_ms("tDish"))
    with pytest.raises(sagecal_cli.InputError, match="all flagged"):
        sagecal_cli.calibrate(ms, sky=point_at_phase_centre(ms))
