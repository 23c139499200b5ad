"""Which weights a column gets, in sets that CASA has calibrated and in others."""

import numpy as np
import pytest
from casacore import tables

import sagecal_cli
from tests.cli.dp3.lines import SOLVE, printed
from tests.ms_builder import put_rows
from tests.observations import stop_after

pytestmark = pytest.mark.slow

ROW = ("WEIGHT", "SIGMA")
SPECTRUM = ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM")


def put(obs, **columns):
    with tables.table(str(obs.ms), readonly=False, ack=False) as table:
        for name, values in columns.items():
            if name not in table.colnames():
                kind = "complex" if np.iscomplexobj(values) else "float"
                table.addcols(tables.makearrcoldesc(name, 0, ndim=2, valuetype=kind))
            table.putcol(name, values)


def fill(obs, names, weight, sigma):
    """Put weights and sigmas by row into the first two columns named, and any spectrum of them."""
    for name, values in zip(names, (weight, sigma), strict=True):
        shape = obs["DATA"].shape if name in SPECTRUM else obs["WEIGHT"].shape
        put(obs, **{name: np.broadcast_to(values, shape[::-1]).T.astype(np.float32).copy()})
    if obs.has("WEIGHT_SPECTRUM") and names == ROW:
        fill(obs, SPECTRUM[:1] * 2, weight, weight)


def applycal(obs, names=ROW, placeholder=False, history=()):
    """Leave the set as CASA would. Return the weights by row of CORRECTED_DATA and of DATA."""
    rng = np.random.default_rng(0)
    sigma = np.ones(len(obs["TIME"])) if placeholder else rng.uniform(0.5, 2, len(obs["TIME"]))
    gain = rng.uniform(0.3, 3, 12)
    weight = (gain[obs["ANTENNA1"]] * gain[obs["ANTENNA2"]] / sigma) ** 2
    put(obs, CORRECTED_DATA=obs["DATA"])
    fill(obs, names, weight, sigma)
    put_rows(obs.ms / "HISTORY", [{"ORIGIN": origin} for origin in history])
    return weight, sigma**-2


def solve(obs, **options):
    """Return the residual, and the codes of the notices about weights."""
    events = []
    obs.calibrate(noise="gaussian", corrected_column="OURS", listener=events.append, **options)
    codes = {getattr(event, "code", "") for event in events}
    return obs["RESIDUAL_DATA"], {code for code in codes if code.startswith("weights-")}


@pytest.fixture
def assert_weighted(pristine_observation, tmp_path):
    def check(residual, weight):
        plain = pristine_observation.copy(tmp_path / "plain")
        fill(plain, ROW, weight, np.ones(1))
        # Other weights move the residual by the noise, 0.1 Jy; rounding and convergence by less.
        np.testing.assert_allclose(residual, solve(plain)[0], atol=1e-3)

    return check


@pytest.mark.parametrize(
    ("made", "options", "by_sigma", "codes"),
    [
        ({}, {}, True, {"weights-from-sigma"}),
        ({"names": SPECTRUM}, {}, True, {"weights-from-sigma"}),
        ({"placeholder": True, "history": ["applycal"]}, {}, True, {"weights-from-sigma"}),
        ({}, {"data_column": "CORRECTED_DATA"}, False, set()),
        ({}, {"weights": "weight"}, False, set()),
        ({}, {"data_column": "CORRECTED_DATA", "weights": "sigma"}, True, set()),
        ({}, {"data_column": "COPY"}, False, {"weights-in-doubt"}),
        ({"placeholder": True}, {}, False, set()),
        ({"placeholder": True, "history": ["DP3 6.6.0", "applycal"]}, {}, False, set()),
    ],
)
def test_a_column_gets_its_own_weights(obs, assert_weighted, made, options, by_sigma, codes):
    weights = applycal(obs, **made)
    put(obs, COPY=obs["DATA"])
    residual, told = solve(obs, **options)
    assert told == codes
    assert_weighted(residual, weights[by_sigma])


@pytest.mark.parametrize(
    ("history", "codes"),
    [([], set()), (["applycal", "split"], set()), (["applycal"], {"weights-from-sigma"})],
)
def test_a_corrected_column_of_ours_is_no_sign_of_applycal(obs, history, codes):
    obs.calibrate(corrected_column="CORRECTED_DATA")
    applycal(obs, history=history)
    assert solve(obs)[1] == codes


def test_overwriting_the_corrected_column_leaves_the_weights_as_they_were(obs):
    applycal(obs)
    obs.calibrate(noise="gaussian", corrected_column="CORRECTED_DATA")
    first = obs["RESIDUAL_DATA"]
    np.testing.assert_array_equal(solve(obs)[0], first)


def test_a_sigma_that_is_not_positive_is_no_weight(obs, assert_weighted):
    weight, by_sigma = applycal(obs)
    sigma = by_sigma**-0.5
    sigma[::7], sigma[1::7] = -1, 0
    fill(obs, ROW, weight, sigma)
    assert_weighted(solve(obs)[0], by_sigma * (sigma > 0))


@pytest.mark.parametrize(("first", "then"), [("weight", "auto"), ("auto", "weight")])
def test_a_job_keeps_its_weights_unless_others_are_named(obs, assert_weighted, first, then):
    weights = applycal(obs)
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(
            noise="gaussian",
            corrected_column="OURS",
            weights=first,
            threads=1,
            listener=stop_after(1),
        )
    residual, codes = solve(obs, weights=then)
    assert ("weights-kept" in codes) == (then == "auto")
    assert_weighted(residual, weights[0])


@pytest.mark.parametrize("column", ["DATA", "RESIDUAL_DATA"])
def test_a_chain_that_is_stopped_in_its_first_step_has_one_kind_of_weights(obs, tmp_path, column):
    applycal(obs)
    (tmp_path / "chain.toml").write_text('[[step]]\nmode = "scalar"\n[[step]]\ninterval = 30')
    options = {"config": tmp_path / "chain.toml", "interval": None, "residual_column": column}
    options |= {"corrected_column": "none", "threads": 1}
    unbroken = obs.copy(tmp_path / "unbroken")
    unbroken.calibrate(weights="weight" if column == "DATA" else "sigma", **options)
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(weights="weight", listener=stop_after(1), **options)
    obs.calibrate(weights="sigma", **options)
    np.testing.assert_array_equal(obs[column], unbroken[column])


def test_an_image_of_data_is_weighted_by_sigma(obs):
    pytest.importorskip("ducc0")
    applycal(obs)
    auto, sigma, weight = (
        sagecal_cli.image(obs.ms, size=32, weights=name).pixels
        for name in ("auto", "sigma", "weight")
    )
    np.testing.assert_allclose(auto, sigma, atol=1e-12)  # The gridder's threads add in any order.
    assert not np.allclose(auto, weight)


def test_a_column_that_is_named_gives_the_weights(obs, assert_weighted, monkeypatch):
    weight = np.random.default_rng(0).uniform(0.1, 3, len(obs["TIME"]))
    put(obs, SOLVE=np.broadcast_to(weight[:, None, None], obs["DATA"].shape).astype(np.float32))
    with pytest.raises(KeyboardInterrupt):
        obs.calibrate(noise="gaussian", corrected_column="OURS", threads=1, listener=stop_after(1))
    assert_weighted(solve(obs, weights="SOLVE")[0], weight)
    monkeypatch.chdir(obs.folder)
    assert "--weights SOLVE" in printed(f"{SOLVE} msin.weightcolumn=SOLVE")
    for name in ("DATA", "UVW", "TIME", "ABSENT"):
        with pytest.raises(sagecal_cli.InputError, match=r"one of: auto, .*SOLVE"):
            obs.calibrate(weights=name)
    with pytest.raises(sagecal_cli.InputError, match="reads its --weights"):
        obs.calibrate(weights="SOLVE", weight_column="SOLVE")
