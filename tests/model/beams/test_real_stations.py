"""The beam of real LOFAR stations, read from a Measurement Set, against DP3's."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from casacore import tables

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.catalogues.read import read_sky
from sagecal_cli.io.ms.lofar import open_beam
from sagecal_cli.sky.coordinates import unit_vectors
from tests.model.beams.test_lofar import needs_everybeam
from tests.model.reference import error, golden_sampling, observation_of, observe, predicted

SKY = Path(__file__).parents[2] / "golden" / "beam.skymodel"
APPLIED_RAD = (0.44, 0.59)
APPLIED = {
    "type": "direction",
    "refer": "J2000",
    "m0": {"value": APPLIED_RAD[0], "unit": "rad"},
    "m1": {"value": APPLIED_RAD[1], "unit": "rad"},
}


@pytest.fixture
def lofar(shared, real_ms):
    """The Measurement Set that the golden vectors come from, its observation, and the vectors."""
    (path,) = real_ms("tNDPPP-generic").glob("*.MS")
    data = np.load(shared / "golden" / "beam.npz")
    observation = observation_of(
        golden_sampling(data), data["phase_reference"], data["phase_centre"]
    )
    return path, observation, data


def set_keywords(path, **keywords):
    with tables.table(str(path), readonly=False, ack=False) as table:
        for name, value in keywords.items():
            table.putcolkeyword("DATA", f"LOFAR_APPLIED_BEAM_{name}", value)


@pytest.mark.parametrize(
    ("mode", "key", "tolerance"),
    [
        ("none", "vis_dp3_nobeam", 6e-7),
        # DP3 allows for aberration, which moves these by 3e-5.
        ("array", "vis_dp3_array_factor", 3e-4),
        pytest.param("full", "vis_dp3_full", 3e-4, marks=needs_everybeam),
    ],
)
def test_the_beam_is_that_of_dp3(lofar, capfd, mode, key, tolerance):
    path, observation, data = lofar
    beam = open_beam(path, observation, mode, "DATA")
    vis = predicted(read_sky(SKY), observation, golden_sampling(data), "none", beam=beam)
    assert error(vis.sum(axis=0).reshape(-1, 8, 4), data[key]) < tolerance
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("written", "column", "is_unity"),
    [
        ("Full", "DATA", True),
        ("ArrayFactor", "DATA", True),
        ("None", "DATA", False),
        ("Full", None, False),
    ],
)
def test_the_keywords_of_the_data_column_are_respected(lofar, written, column, is_unity):
    path, observation, _ = lofar
    set_keywords(path, MODE=written, DIR=APPLIED)
    factor = open_beam(path, observation, "array", column).array_factor(
        unit_vectors(*APPLIED_RAD)[None], observation.slot_time_s, observation.freq_hz
    )
    assert np.allclose(factor[:, :, 0] + 1j * factor[:, :, 1], 1) == is_unity


@pytest.mark.parametrize(("written", "message"), [("Half", "BEAM_MODE"), ("Full", "BEAM_DIR")])
def test_unusable_keywords_are_refused(lofar, written, message):
    path, observation, _ = lofar
    set_keywords(path, MODE=written)
    with pytest.raises(InputError, match=f"column DATA.*{message}"):
        open_beam(path, observation, "array", "DATA")


def test_a_misspelt_column_is_not_taken_for_one_without_a_beam(lofar):
    path, observation, _ = lofar
    with pytest.raises(InputError, match="no column DATTA"):
        open_beam(path, observation, "array", "DATTA")


@needs_everybeam
def test_a_casarc_without_measures_data_is_named_as_the_fault(lofar, tmp_path):
    (tmp_path / "casarc").write_text(f"measures.directory: {tmp_path}\n")
    result = subprocess.run(
        [sys.executable, "-m", "sagecal_cli", "predict", lofar[0], "--sky", SKY, "--beam", "full"],
        env=os.environ | {"CASARCFILES": str(tmp_path / "casarc")},
        capture_output=True,
        text=True,
    )
    if result.returncode == 0:
        pytest.skip("casacore found measures data elsewhere on this machine")
    assert result.returncode == 2
    assert "measures.directory" in result.stderr


def test_a_station_without_a_field_is_named(lofar):
    path, observation, _ = lofar
    with tables.table(f"{path}/LOFAR_ANTENNA_FIELD", readonly=False, ack=False) as table:
        table.putcell("ANTENNA_ID", 3, 2)
    with pytest.raises(InputError, match="no row describes station ST3"):
        open_beam(path, observation, "array", "DATA")


def test_another_telescope_is_refused_by_the_name_of_the_missing_table(tmp_path):
    path, (observation, _) = tmp_path / "dishes.ms", observe()
    tables.default_ms(str(path)).close()
    assert open_beam(path, observation, "none", "DATA") is None
    with pytest.raises(InputError, match=r"dishes\.ms has no table LOFAR_ANTENNA_FIELD"):
        open_beam(path, observation, "array", "DATA")


def test_a_station_whose_elements_are_all_flagged_is_named(lofar):
    path, observation, _ = lofar
    notices = []
    open_beam(path, observation, "array", "DATA", notices.append)
    assert not notices
    with tables.table(f"{path}/LOFAR_ANTENNA_FIELD", readonly=False, ack=False) as table:
        table.putcell("ELEMENT_FLAG", 3, np.ones_like(table.getcell("ELEMENT_FLAG", 3)))
    open_beam(path, observation, "array", "DATA", notices.append)
    assert "every element of ST3" in notices[0].text
