"""Our visibilities against those of DP3 6.6.0 and SAGECal 0.8.5, from the same catalogues."""

from pathlib import Path

import numpy as np
import pytest

from sagecal_cli.io.catalogues.read import read_sky
from tests.model.reference import SITE_M, error, golden_sampling, observation_of, predicted

GOLDEN = Path(__file__).parents[1] / "golden"
# Ten times the peers' own distance from a float64 sum.
SHAPES, SPECTRA, SMEARING = 6e-7, 5e-7, 2e-6


def ours(name, catalogue, smearing):
    data = np.load(GOLDEN / f"{name}.npz")
    path = GOLDEN / catalogue
    sky = read_sky(path, path.with_suffix(".cluster") if path.suffix == ".lsm" else None)
    sampling = golden_sampling(data)
    # The peers know no horizon, and stations at the Earth's centre have none.
    observation = observation_of(sampling, np.tile(0 * SITE_M, (7, 1)), data["phase_centre"])
    return predicted(sky, observation, sampling, smearing).sum(axis=0).reshape(-1, 4, 4), data


@pytest.mark.parametrize(
    ("name", "variant", "tolerance"),
    [
        ("point", "", SHAPES),
        ("gauss_near", "", SHAPES),
        ("gauss_far", "", SHAPES),
        ("gauss_near", "_absolute", SHAPES),
        ("gauss_far", "_absolute", SHAPES),
        ("spectrum_log", "", SPECTRA),
        ("spectrum_ordinary", "", SPECTRA),
        ("spectrum_rm", "", SPECTRA),
    ],
)
def test_makesourcedb_catalogues_give_what_dp3_gives(name, variant, tolerance):
    vis, data = ours(name, f"{name}{variant}.skymodel", "none")
    assert error(vis, data[f"vis_dp3{variant}"]) < tolerance


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("point", SHAPES),
        ("gauss_near", SHAPES),
        ("gauss_far", SHAPES),
        ("spectrum_log", SPECTRA),
        ("spectrum_one_term", SPECTRA),
        ("shapelet_near", SPECTRA),
        ("shapelet_far", SPECTRA),
        ("ring", SPECTRA),
    ],
)
def test_sagecal_catalogues_give_what_sagecal_gives(name, tolerance):
    vis, data = ours(name, f"{name}.lsm", "channel")
    assert error(vis, data["vis_sagecal"]) < tolerance


@pytest.mark.parametrize(
    ("catalogue", "smearing", "key"),
    [
        ("smearing.skymodel", "channel", "vis_dp3_freq"),
        ("smearing.skymodel", "both", "vis_dp3_both"),
        ("smearing.lsm", "channel", "vis_sagecal"),
    ],
)
def test_smearing_is_the_peers_but_keeps_the_sign_of_the_sinc(catalogue, smearing, key):
    vis, data = ours("smearing", catalogue, smearing)
    sharp, _ = ours("smearing", catalogue, "none")
    sign = np.sign((vis * sharp.conj()).real)
    assert (sign < 0).any()
    assert error(vis * sign, data[key]) < SMEARING


def test_time_smearing_alone_is_that_of_dp3():
    (both, data), (channel, _), (sharp, _) = (
        ours("smearing", "smearing.skymodel", smearing) for smearing in ("both", "channel", "none")
    )
    assert error(abs(both * sharp), abs(channel * data["vis_dp3_time"])) < SMEARING
