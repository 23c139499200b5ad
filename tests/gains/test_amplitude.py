"""Gains that are real and positive, from the solvers to the files."""

import h5py
import numpy as np
import pytest

import sagecal_cli
from tests.solvers.cells import make_case

MODES = ["scalar-amplitude", "diagonal-amplitude"]


def amplitudes(case, mode):
    """Make the case's data from real gains, and return those."""
    shape = (*case.jones.shape[:2], 1 + mode.startswith("diagonal"), 1)
    jones = np.random.default_rng(3).uniform(0.3, 3, shape) * np.eye(2)
    case.jones, case.vis = jones, case.model(jones)
    return jones


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "options",
    [{"engine": "samples"}, {}, {"step": "lm"}, {"algorithm": "joint"}, {"algorithm": "em"}],
    ids=str,
)
def test_true_amplitudes_are_found(mode, options):
    case = make_case()
    jones = amplitudes(case, mode)
    result = case.solve(mode=mode, **options)
    assert (result.status, result.mode) == ("solved", mode)
    assert result.unknown_count == np.ceil(27 * (1 + mode.startswith("diagonal")) / 2)
    np.testing.assert_allclose(result.jones[0], jones, atol=2e-3)


@pytest.mark.parametrize("engine", ["sums", "samples"])
def test_a_station_of_opposite_sign_gets_no_negative_gain(engine):
    case = make_case()
    jones = amplitudes(case, "scalar-amplitude")
    jones[2, 1] *= -1
    case.vis = case.model(jones)
    found = case.solve(mode="scalar-amplitude", engine=engine).jones[0, :, :, 0, 0]
    assert not found.imag.any()
    assert 0 < found[2, 1].real == found.real.min() < 1e-6


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["gains.h5", "gains.txt"])
def test_saved_amplitudes_give_the_residual(obs, mode, name):
    path = obs.folder / name
    obs.calibrate(mode=mode, solutions=path)
    jones = sagecal_cli.read_solutions(path).jones
    assert (jones[..., [0, 1], [0, 1]].real > 0).all()
    assert not jones.imag.any()
    sagecal_cli.predict(
        obs.ms, sky=obs.sky, solutions=path, operation="subtract", output_column="AGAIN"
    )
    np.testing.assert_allclose(obs["AGAIN"], obs["RESIDUAL_DATA"], atol=1e-4)
    if name.endswith(".h5"):
        with h5py.File(path) as file:
            assert ("pol" in file["sol000/amplitude000"]) == mode.startswith("diagonal")
